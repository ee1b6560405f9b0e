"""``jax.jit`` with compiler options that suit many tiny operations on a CPU."""

import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any

import jax

from thimble_blackjax._core import whole_loops
from thimble_blackjax._core.types import PyTree

# A chain is one thread of small matrix products: XLA's own thread pool and library fusions only
# add hand-over time, and its default vectors are narrower than recent processors'.
_CPU_OPTIONS: dict[str, bool | int | str] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}
_PROGRAMS_KEPT = 12  # of each function


@functools.cache
def _options() -> dict[str, bool | int | str]:
    """The options above if this JAX knows them; they change the speed only."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0).lower().compile(_CPU_OPTIONS)
    except Exception:  # the type differs between versions
        return {}
    return _CPU_OPTIONS


def jit(function: Callable, **jit_arguments: Any) -> Callable[..., PyTree]:
    """Like ``jax.jit``, for outermost calls: JAX refuses compiler options on nested ones.

    Only the programs that were used last are kept, as each takes several megabytes.
    """

    # Deferred, because asking for the backend starts it, which an import must not do.
    @functools.lru_cache(_PROGRAMS_KEPT)
    def compiled(*_form: Hashable) -> Callable:
        # JAX keeps a program for as long as its function lives, so each gets one of its own.
        @functools.wraps(function)
        def own(*arguments: PyTree, **keywords: PyTree) -> PyTree:
            return function(*arguments, **keywords)

        is_marked = whole_loops.IS_NEEDED and _options()
        body = whole_loops.with_whole_loops(own) if is_marked else own
        return jax.jit(body, compiler_options=_options(), **jit_arguments)

    lock = threading.Lock()  # or chains that start together would each compile

    @functools.wraps(function)
    def call(*arguments: PyTree, **keywords: PyTree) -> PyTree:
        leaves, structure = jax.tree.flatten((arguments, keywords))
        with lock:
            program = compiled(structure, *[getattr(leaf, "shape", ()) for leaf in leaves])
        return program(*arguments, **keywords)

    return call
