"""How these functions appear in a jaxpr, to the search for singularities.

Inside, they compare and divide by pivots, which looks like kinks and poles although the result has
none. So the work is sealed in a call that the search does not enter. A second call hands it the
log-determinant, whose zeros are the only places where the result can be singular.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from thimble_blackjax._core.precision import float64, is_traced, require_float64

SEALED = "tb.linalg"  # the name of the first call; the second adds a dot and the function's name
HARMLESS = "harmless"  # takes the place of that name within `harmless_zeros`
_is_harmless = contextvars.ContextVar("is_harmless", default=False)


@contextlib.contextmanager
def harmless_zeros() -> Iterator[None]:
    """Trace a model whose weight, alone and times each observable, is known to be entire.

    The search would take many seconds to find that out on a large lattice.
    """
    token = _is_harmless.set(True)
    try:
        yield
    finally:
        _is_harmless.reset(token)


def _named(function: Callable, name: str) -> Callable:
    def call(*arguments: jax.Array) -> object:
        return function(*arguments)

    call.__name__ = name
    return jax.jit(call)


@functools.cache
def _sealed(function: Callable, num_batch_axes: int, options: tuple) -> Callable:
    def batched(array: jax.Array) -> tuple:
        return function(array, *options)

    for _ in range(num_batch_axes):
        batched = jax.vmap(batched)
    return _named(batched, SEALED)


@functools.cache
def _marker(name: str) -> Callable:
    return _named(lambda log_det: log_det == log_det, f"{SEALED}.{name}")


def evaluate(
    name: str, function: Callable, array: ArrayLike, rank: int, *options: int
) -> tuple[jax.Array, ...]:
    """Map ``function``, whose first result is a log-determinant, over all but ``rank`` axes."""
    require_float64(f"{SEALED}.{name}", array)
    with float64():
        array = _checked(array, rank)
        results = _sealed(function, array.ndim - rank, options)(array)
        if is_traced(results):
            results = marked(HARMLESS if _is_harmless.get() else name, results)
    return results


def marked(name: str, results: Sequence[jax.Array]) -> tuple[jax.Array, ...]:
    """The same results, of which the search is handed the first, a log-determinant."""
    is_number = _marker(name)(results[0])
    # JAX drops a call that no result and no derivative depends on.
    return tuple(jnp.where(_aligned(is_number, x), x, jnp.nan) for x in results)


def _aligned(flags: jax.Array, values: jax.Array) -> jax.Array:
    return flags.reshape(flags.shape + (1,) * (values.ndim - flags.ndim))


def _checked(given: ArrayLike, rank: int) -> jax.Array:
    name, wanted = ("matrix", "(..., n, n)") if rank == 2 else ("slices", "(..., n_time, n, n)")
    try:
        array = jnp.asarray(given, complex)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be an array of numbers, got {type(given).__name__}; pass one of shape "
            f"{wanted}."
        ) from None
    shape = array.shape
    if len(shape) < rank or shape[-1] != shape[-2] or not np.all(shape[-rank:]):
        raise ValueError(
            f"{name} must have shape {wanted} with no empty axis, got {shape}; put the rows and "
            "columns last."
        )
    return array
