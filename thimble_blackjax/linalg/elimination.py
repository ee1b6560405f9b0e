"""The one factorisation behind every function here, with derivatives that reuse it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

Factors = tuple[jax.Array, jax.Array, jax.Array, jax.Array]

# Up to these sizes plain loops beat a library call for each matrix.
_TINY_PRODUCT = 6
_TINY_FACTORISATION = 8


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """``left @ right``."""
    size = left.shape[-1]
    if size > _TINY_PRODUCT:
        return left @ right
    return jnp.sum(left[..., :, :, None] * right[..., None, :, :], axis=-2)


def _by_loops(panel: jax.Array) -> Factors:
    """Gauss-Jordan elimination by columns. It returns the pivots, then as `_factorise` does."""
    height, size = panel.shape

    def eliminate(work: jax.Array, index: jax.Array) -> tuple[jax.Array, tuple]:
        column = work[:, index]
        # A row that has been a pivot is exactly zero in all later columns.
        row = jnp.argmax(abs(column[:height].real) + abs(column[:height].imag))
        pivot = column[row]
        ratios = work[row] / pivot
        is_own = jnp.arange(size) == index
        work = jnp.where(is_own, column[:, None] / pivot, work - column[:, None] * ratios)
        return jnp.where(jnp.arange(len(work))[:, None] == row, is_own, work), (pivot, row)

    start = jnp.concatenate([panel, np.eye(size)])
    work, (pivots, rows) = jax.lax.scan(eliminate, start, jnp.arange(size))
    return pivots, work[height:], work[:height], rows


def _by_lapack(panel: jax.Array) -> Factors:
    size = panel.shape[1]
    factors, _, order = jax.lax.linalg.lu(panel)
    # The other rows and the identity's, each divided by the factors of the chosen rows.
    solve = functools.partial(jax.lax.linalg.triangular_solve, factors[:size])
    lower = jnp.concatenate([solve(jnp.eye(size, dtype=complex)), factors[size:]])
    inverse, others = jnp.split(solve(lower, lower=True, unit_diagonal=True), [size])
    mixed = jnp.concatenate([np.eye(size), others])[_places(order)]
    return jnp.diagonal(factors), inverse, mixed, order[:size].astype(int)


def _factorise(panel: jax.Array) -> Factors:
    """Choose well-conditioned ``rows`` of a tall or square matrix, as many as it has columns.

    Returns the log-determinant of ``panel[rows]``, its inverse, the panel times that, and ``rows``.
    """
    is_tiny = panel.shape[1] <= _TINY_FACTORISATION
    pivots, inverse, mixed, rows = (_by_loops if is_tiny else _by_lapack)(panel)
    # The pivots after a zero one are not numbers.
    log_det = jnp.where(jnp.any(pivots == 0), -jnp.inf, jnp.sum(jnp.log(pivots)))
    return log_det, inverse, mixed, rows


# With these rules the derivatives of every order are matrix products with one inverse. JAX's own
# solve triangular systems again for each of them.
@jax.custom_jvp
@jax.jit
def normalise(panel: jax.Array) -> Factors:
    """Mix the columns of a tall matrix so that its best rows become the identity."""
    return _factorise(panel)


@normalise.defjvp
def _normalise_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (change,), results = tangents, normalise(*primals)
    _, inverse, mixed, rows = results
    chosen = change.at[rows].get(mode="promise_in_bounds")
    # Going through the inverse's derivative would square the panel's condition number.
    of_mixed = product(change - product(mixed, chosen), inverse)
    of_rows = np.zeros(rows.shape, jax.dtypes.float0)
    return results, (*_slopes(inverse, chosen), of_mixed, of_rows)


def _slopes(inverse: jax.Array, change: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The changes of a log-determinant and of an inverse."""
    return jnp.sum(inverse.T * change), -product(product(inverse, change), inverse)


@jax.custom_jvp
@jax.jit
def log_det_and_inverse(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Of one square matrix. The logarithm is on no particular branch."""
    log_det, inverse, _, rows = _factorise(matrix)
    swaps = jnp.sum(jnp.triu(rows[:, None] > rows))
    return log_det + 1j * jnp.pi * (swaps % 2), inverse[:, _places(rows)]


def _places(rows: jax.Array) -> jax.Array:
    """The inverse of a permutation."""
    indices = jnp.arange(len(rows))
    return jnp.sum((rows == indices[:, None]) * indices, axis=1)


@log_det_and_inverse.defjvp
def _log_det_and_inverse_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    log_det, inverse = log_det_and_inverse(*primals)
    return (log_det, inverse), _slopes(inverse, *tangents)


def principal(log_det: jax.Array) -> jax.Array:
    """The branch whose imaginary part lies within pi of zero, whichever pivots were taken."""
    turns = jnp.round(jax.lax.stop_gradient(log_det).imag / (2 * jnp.pi))
    return log_det - 2j * jnp.pi * turns
