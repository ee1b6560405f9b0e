"""Many small matrices at once, as (row, column, ...).

By hand, because the libraries take them one by one, which is 5 to 20 times slower at 3 × 3.
"""

import functools
import operator

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.arrays import library_of
from thimble_blackjax._core.types import Array

_ORDER, _SQUARINGS = 12, 6  # which is exact to rounding up to a norm of 20


def kept(array: Array) -> Array:
    """Computed once. XLA would fuse it into each use, which makes a chain of products very slow."""
    return jax.lax.optimization_barrier(array) if isinstance(array, jax.Array) else array


def product(left: Array, right: Array) -> Array:
    return (left[:, :, None] * right).sum(axis=1)


def trace(matrix: Array) -> Array:
    return functools.reduce(operator.add, (matrix[k, k] for k in range(len(matrix))))


def identity(like: Array) -> np.ndarray:
    return np.eye(len(like)).reshape(len(like), len(like), *[1] * (like.ndim - 2))


def solved(matrix: Array, right: Array) -> tuple[Array, list[Array]]:
    """``inverse(matrix) @ right``, and factors of the determinant that are never negative.

    The Hermitian part must be positive definite. Every pivot then has a positive real part, so no
    rows need swapping, and the product of two never crosses the logarithm's cut.
    """
    pivots, rows = [], kept(library_of(matrix, right).concatenate([matrix, right], axis=1))
    for k, unit in enumerate(identity(matrix)):
        pivots.append(pivot := rows[k, 0])
        inverse = kept(1 / pivot)
        rows = kept(rows[:, 1:] - (rows[:, 0] - unit)[:, None] * (rows[k, 1:] * inverse))
    return rows, [
        functools.reduce(operator.mul, pivots[k : k + 2]) for k in range(0, len(pivots), 2)
    ]


def determinant(matrix: Array) -> Array:
    if len(matrix) == 2:
        return matrix[0, 0] * matrix[1, 1] - matrix[0, 1] * matrix[1, 0]
    if len(matrix) == 3:
        a, b, c = matrix
        return sum(a[k] * (b[k - 2] * c[k - 1] - b[k - 1] * c[k - 2]) for k in range(3))  # type: ignore[return-value]
    library = library_of(matrix)
    return library.linalg.det(library.moveaxis(matrix, (0, 1), (-2, -1)))


def exponential(matrix: Array) -> jax.Array:
    """Holomorphic, with a fixed number of operations, unlike JAX's own."""
    small, one = jnp.asarray(matrix) * 0.5**_SQUARINGS, identity(matrix)

    def step(total: jax.Array, order: jax.Array) -> tuple[jax.Array, None]:
        """A term of Horner's scheme, or else a squaring."""
        left = jnp.where(order > 0, small / jnp.maximum(order, 1), total)
        return jnp.asarray(product(left, total) + (order > 0) * one), None

    return jax.lax.scan(step, one + 0 * small, jnp.arange(_ORDER, -_SQUARINGS, -1.0))[0]
