"""The log-determinant and the inverse of a matrix."""

import jax
from jax.typing import ArrayLike

from thimble_blackjax.linalg import sealing
from thimble_blackjax.linalg.elimination import log_det_and_inverse, principal


def _both(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    value, inverted = log_det_and_inverse(matrix)
    return principal(value), inverted


def log_det(matrix: ArrayLike) -> jax.Array:
    """The complex logarithm of a determinant, which is holomorphic and does not overflow.

    Its derivatives of every order share one factorisation.

    Parameters
    ----------
    matrix
        Of shape ``(..., n, n)``.

    Returns
    -------
    jax.Array
        Of shape ``(...)``, with an imaginary part between -pi and pi. It is ``-inf`` for a
        singular matrix.

    Examples
    --------
    >>> print(np.round(complex(tb.linalg.log_det([[2, 1], [1, 1 + 1j]])), 4))
    (0.8047+1.1071j)
    """
    return sealing.evaluate("log_det", _both, matrix, 2)[0]


def inverse(matrix: ArrayLike) -> jax.Array:
    """The inverse of a matrix. Its derivatives of every order are products with itself.

    Parameters
    ----------
    matrix
        Of shape ``(..., n, n)``.

    Returns
    -------
    jax.Array
        Complex, and of the same shape. It is not finite for a singular matrix.

    Examples
    --------
    >>> np.asarray(tb.linalg.inverse([[2, 1], [1, 1]])).real.tolist()
    [[1.0, -1.0], [-1.0, 2.0]]
    """
    return sealing.evaluate("inverse", _both, matrix, 2)[1]
