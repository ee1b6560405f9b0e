"""Double precision without touching JAX's global flag."""

import functools
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

import jax

Result = TypeVar("Result")
_first_process = functools.cache(os.getpid)


@contextmanager
def float64() -> Iterator[None]:
    """Run a block, or a decorated function, in double precision on this thread."""
    if _first_process() != os.getpid():  # every use of JAX begins here
        raise RuntimeError(
            "this process was forked after JAX had started, so JAX would hang in it; start "
            'workers with spawn, as in multiprocessing.get_context("spawn").Pool().'
        )
    with jax.enable_x64(True):
        yield


def eagerly(function: Callable[[], Result]) -> Result:
    """Call ``function`` in double precision, on a thread outside the caller's trace, if any."""
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(float64()(function)).result()


def is_traced(*values: object) -> bool:
    """Whether any leaf is being traced by ``jit``, ``vmap``, ``grad`` or the like."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def require_float64(name: str, *values: object) -> None:
    """Refuse values that the caller's own JAX transformation holds in single precision."""
    if is_traced(*values) and not jax.config.read("jax_enable_x64"):
        raise ValueError(
            f"{name} needs float64, but is being traced in float32; call "
            'jax.config.update("jax_enable_x64", True) at the top of the program.'
        )
