"""``jax.jit`` with compiler options that suit many tiny operations on a CPU."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from thimble_blackjax import _whole_loops
from thimble_blackjax._types import PyTree

# A chain is one thread of small matrix products: XLA's own thread pool and library fusions only
# add hand-over time, and its default vectors are narrower than recent processors'.
_CPU_OPTIONS: dict[str, bool | int | str] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    "xla_cpu_experimental_ynn_fusion_type": "",
    "xla_cpu_prefer_vector_width": 512,
}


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
    """Like ``jax.jit``, for outermost calls: JAX refuses compiler options on nested ones."""

    # Deferred, because asking for the backend starts it, which an import must not do.
    @functools.cache
    def compiled() -> Callable:
        is_marked = _whole_loops.IS_NEEDED and _options()
        body = _whole_loops.with_whole_loops(function) if is_marked else function
        return jax.jit(body, compiler_options=_options(), **jit_arguments)

    @functools.wraps(function)
    def call(*arguments: PyTree, **keywords: PyTree) -> PyTree:
        return compiled()(*arguments, **keywords)

    return call
