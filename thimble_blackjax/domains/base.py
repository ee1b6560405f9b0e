"""What every domain is: a surface among the real coordinates of one element.

The methods take arrays as (coordinate, ...), so that the long axes come last and are vectorised.
Those that move real points work in NumPy and in JAX alike.
"""

import dataclasses
import math
from collections.abc import Sequence

import jax

from thimble_blackjax._core.types import Array


@dataclasses.dataclass(frozen=True)
class Domain:
    """The set in which each element of a leaf lies. As it stands, it is the real line."""

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one element, as the user's functions see it."""
        return ()

    @property
    def is_complex(self) -> bool:
        """If so, each entry is two coordinates: its real and its imaginary part."""
        return False

    @property
    def size(self) -> int:
        """The coordinates of one element."""
        return math.prod(self.shape) * (1 + self.is_complex)

    @property
    def dimension(self) -> int:
        return self.size

    @property
    def length(self) -> float:
        """The period of its coordinates."""
        return math.inf

    @property
    def ends(self) -> tuple[float, float]:
        """Those that `Bounds` moves to infinity."""
        return -math.inf, math.inf


class Curved(Domain):
    """A compact domain whose invariant measure is its area among the coordinates.

    Complex coordinates that obey its equations make up its complexification.
    """

    rule: str  # what an element must be, in words

    @property
    def squared_radius(self) -> float:
        """The sum of an element's squared coordinates."""
        raise NotImplementedError

    def retracted(self, points: Array) -> Array:
        """Points of the domain near these real ones."""
        raise NotImplementedError

    def tangent(self, points: Array, vectors: Array) -> Array:
        """The parts of ``vectors`` along the domain. It is holomorphic in both."""
        raise NotImplementedError

    def glided(self, points: Array, momenta: Array, time: Array) -> tuple[Array, Array]:
        """Free motion, to second order in ``time``. It is reversible, and keeps energy and area."""
        raise NotImplementedError

    def images(self, points: Array) -> list[Array]:
        """The points times each element of the centre, but for 1."""
        return [-points]

    @property
    def multiplier_counts(self) -> tuple[int, int]:
        """The weights of `multiplied`: for the multipliers that commute, and for all."""
        raise NotImplementedError

    def multiplied(self, fields: jax.Array, weights: jax.Array) -> jax.Array:
        """Constant multipliers from the complexified symmetry group. The determinant is 1."""
        raise NotImplementedError

    def num_bends(self, num_neighbours: int) -> int:
        """The weights of `bent`."""
        raise NotImplementedError

    def bent(
        self, points: jax.Array, weights: jax.Array, neighbours: Sequence[jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        """A map that depends on the point itself, and its log-determinant at fixed neighbours."""
        raise NotImplementedError
