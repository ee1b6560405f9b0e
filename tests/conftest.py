import signal

import jax
import matplotlib

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")
# A shell's background job ignores Ctrl-C, and the package respects that. The tests need it heard.
if signal.getsignal(signal.SIGINT) is signal.SIG_IGN:
    signal.signal(signal.SIGINT, signal.default_int_handler)
