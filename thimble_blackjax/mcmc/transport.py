"""Carrying a position from one level of a family of densities to another.

A transport is a function ``transport_fn(position, from_level, to_level)`` that returns the new
position and a `TransportInfo`. It is deterministic, and swapping its two levels undoes it: where
one direction is valid, the other must be valid too and lead back to the start.
"""

from collections.abc import Callable
from typing import NamedTuple

from blackjax.types import Array, ArrayTree
from jax.typing import ArrayLike


class TransportInfo(NamedTuple):
    """What a transport reports beside the new position.

    Attributes
    ----------
    log_det_jacobian
        Logarithm of the absolute determinant of d(new position) / d(position).
    is_valid
        False if the map failed or cannot be undone here. The move is then rejected.
    num_evaluations
        The work done, in a unit of the transport's choosing. The kernels add it up.

    Examples
    --------
    >>> def stretch(x, from_width, to_width):
    ...     ratio = to_width / from_width
    ...     return ratio * x, tb.TransportInfo(x.size * jnp.log(ratio))
    >>> moved, info = stretch(jnp.ones(3), 1.0, 2.0)
    >>> print(f"{info.log_det_jacobian:.3f}")
    2.079
    """

    log_det_jacobian: ArrayLike
    is_valid: ArrayLike = True
    num_evaluations: ArrayLike = 0


TransportFn = Callable[[ArrayTree, Array, Array], tuple[ArrayTree, TransportInfo]]


def identity(
    position: ArrayTree, from_level: ArrayLike, to_level: ArrayLike
) -> tuple[ArrayTree, TransportInfo]:
    """Leave the position where it is, as classical tempering does."""
    return position, TransportInfo(0.0)
