"""The one factorisation behind every function here, with derivatives that reuse it."""

import jax
import jax.numpy as jnp
import numpy as np

# Up to these sizes plain loops beat a library call for each matrix.
_TINY_PRODUCT = 6
_TINY_FACTORISATION = 8


def product(left: jax.Array, right: jax.Array) -> jax.Array:
    """``left @ right``."""
    size = left.shape[-1]
    if size > _TINY_PRODUCT:
        return left @ right
    return jnp.sum(left[..., :, :, None] * right[..., None, :, :], axis=-2)


def _by_loops(panel: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Gauss-Jordan elimination by columns: the pivots, their rows, and the inverse of those."""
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
    return pivots, rows, work[height:]


def _by_lapack(panel: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    size = panel.shape[1]
    factors, _, order = jax.lax.linalg.lu(panel)
    inverse = jax.scipy.linalg.lu_solve((factors[:size], np.arange(size)), np.eye(size) + 0j)
    return jnp.diagonal(factors), order[:size].astype(int), inverse


@jax.custom_jvp
@jax.jit
def factorise(panel: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """Choose well-conditioned ``rows`` of a tall or square matrix, as many as it has columns.

    Returns the log-determinant of ``panel[rows]``, its inverse, and ``rows``.
    """
    is_tiny = panel.shape[1] <= _TINY_FACTORISATION
    pivots, rows, inverse = (_by_loops if is_tiny else _by_lapack)(panel)
    # The pivots after a zero one are not numbers.
    log_det = jnp.where(jnp.any(pivots == 0), -jnp.inf, jnp.sum(jnp.log(pivots)))
    return log_det, inverse, rows


@factorise.defjvp
def _factorise_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    # Derivatives of every order are matrix products with one inverse. JAX's own rules solve
    # triangular systems again for each of them.
    log_det, inverse, rows = factorise(*primals)
    change = tangents[0].at[rows].get(mode="promise_in_bounds")
    of_inverse = -product(product(inverse, change), inverse)
    of_rows = np.zeros(rows.shape, jax.dtypes.float0)
    return (log_det, inverse, rows), (jnp.sum(inverse.T * change), of_inverse, of_rows)


@jax.custom_jvp
@jax.jit
def log_det_and_inverse(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Of one square matrix. The logarithm is on no particular branch."""
    log_det, inverse, rows = factorise(matrix)
    swaps = jnp.sum(jnp.triu(rows[:, None] > rows))
    return log_det + 1j * jnp.pi * (swaps % 2), inverse[:, _places(rows)]


def _places(rows: jax.Array) -> jax.Array:
    """The inverse of a permutation."""
    indices = jnp.arange(len(rows))
    return jnp.sum((rows == indices[:, None]) * indices, axis=1)


@log_det_and_inverse.defjvp
def _log_det_and_inverse_jvp(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (change,), (log_det, inverse) = tangents, log_det_and_inverse(*primals)
    of_inverse = -product(product(inverse, change), inverse)
    return (log_det, inverse), (jnp.sum(inverse.T * change), of_inverse)


def principal(log_det: jax.Array) -> jax.Array:
    """The branch whose imaginary part lies within pi of zero, whichever pivots were taken."""
    turns = jnp.round(jax.lax.stop_gradient(log_det).imag / (2 * jnp.pi))
    return log_det - 2j * jnp.pi * turns
