"""Unit vectors. On a contour they are complex, and their squares still sum to 1."""

import dataclasses
import itertools
import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core import checks
from thimble_blackjax._core.types import Array
from thimble_blackjax.domains import matrices
from thimble_blackjax.domains.base import Curved

_MAX_TURNED = 16  # components; longer vectors get no multipliers
_SMALL = 1e-4  # a square below which a series is better than a quotient


def _dot(left: Array, right: Array) -> Array:
    return (left * right).sum(axis=0)


@jax.custom_jvp
def _cosine_and_sinc(square: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Of the root of ``square``. Both are entire functions of that."""
    root = jnp.sqrt(square)
    wave, is_small = jnp.exp(1j * root), abs(square) < _SMALL
    series = 1 - square * (1 / 6 - square / 120)
    return (wave + 1 / wave) / 2, jnp.where(is_small, series, (wave - 1 / wave) / (2j * root))


@_cosine_and_sinc.defjvp
def _with_slopes(squares: tuple[jax.Array], changes: tuple[jax.Array]) -> tuple:
    (square,), (change,) = squares, changes
    cosine, sinc = _cosine_and_sinc(square)
    slope = jnp.where(abs(square) < _SMALL, square / 60 - 1 / 6, (cosine - sinc) / (2 * square))
    return (cosine, sinc), (-sinc / 2 * change, slope * change)


@dataclasses.dataclass(frozen=True)
class Sphere(Curved):
    """Real unit vectors of n components, with the measure that rotations keep; n is 2 or more."""

    n: int

    rule = "real unit vectors"

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", checks.integer("n", self.n, 2))

    def __repr__(self) -> str:
        return f"Sphere({self.n})"

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.n,)

    @property
    def dimension(self) -> int:
        return self.n - 1

    @property
    def squared_radius(self) -> float:
        return 1.0

    def retracted(self, points: Array) -> Array:
        return points * _dot(points, points) ** -0.5

    def tangent(self, points: Array, vectors: Array) -> Array:
        return vectors - points * _dot(points, vectors)

    def glided(self, points: Array, momenta: Array, time: Array) -> tuple[Array, Array]:
        momenta = self.tangent(points, momenta)
        squared_speed = _dot(momenta, momenta)
        factor = 1 / (1 + squared_speed * time**2 / 4)  # Cayley's turn in their plane
        cosine, sinc = 2 * factor - 1, time * factor
        end = self.retracted(cosine * points + sinc * momenta)
        return end, cosine * momenta - sinc * squared_speed * points

    @property
    def multiplier_counts(self) -> tuple[int, int]:
        return (self.n // 2, math.comb(self.n, 2)) if self.n <= _MAX_TURNED else (0, 0)

    def multiplied(self, fields: jax.Array, weights: jax.Array) -> jax.Array:
        """Rotations by imaginary angles."""
        planes = sorted(
            itertools.combinations(range(self.n), 2), key=lambda x: x[0] % 2 or x[1] != x[0] + 1
        )
        basis = np.zeros((len(weights), self.n, self.n), complex)
        for generator, plane in zip(basis, planes, strict=False):
            generator[plane], generator[plane[::-1]] = -1j, 1j
        turn = matrices.exponential(jnp.einsum("kij,k...->ij...", basis, weights))
        return jnp.asarray(matrices.product(turn, fields[:, None])[:, 0])

    def num_bends(self, num_neighbours: int) -> int:
        return self.n * (1 + self.n * num_neighbours)

    def bent(
        self, points: jax.Array, weights: jax.Array, neighbours: Sequence[jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        """Along the great circle towards an imaginary vector that is linear in the neighbours."""
        inputs = jnp.concatenate([jnp.ones_like(points[:1]), *neighbours])
        pull = 1j * _dot(weights.reshape(-1, self.n, *weights.shape[1:]), inputs[:, None])
        height = _dot(pull, points)
        cosine, sinc = _cosine_and_sinc(_dot(pull, pull) - height**2)
        end = cosine * points + sinc * (pull - height * points)
        # The circle is stretched, and the n - 2 directions across it follow its sine.
        return end, jnp.log((1 - height) * (cosine - height * sinc) ** (self.n - 2))
