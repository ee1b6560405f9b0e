"""Turn Ctrl-C and SIGTERM into a request to stop at the next whole segment."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType


@contextmanager
def deferred(*, terminate: bool) -> Iterator[list[int]]:
    """Collect SIGINT, and SIGTERM if ``terminate``, in the list yielded, while in the block.

    Python allows handlers on the main thread only; elsewhere the list stays empty.
    """
    received: list[int] = []

    def note(number: int, frame: FrameType | None) -> None:
        # Schedulers and launchers may repeat SIGTERM, but a second Ctrl-C means "now".
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM) if terminate else (signal.SIGINT,):
            if signal.getsignal(number) not in (None, signal.SIG_IGN):
                previous[number] = signal.signal(number, note)
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def resume(number: int) -> None:
    """Let a deferred signal take its course, so that a script does not go on to its next run."""
    if number == signal.SIGINT:
        raise KeyboardInterrupt
    handler = signal.getsignal(number)
    if callable(handler):
        handler(number, None)
    raise SystemExit(128 + number)
