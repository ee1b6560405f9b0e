"""The unitary groups. A matrix is A + iB, and the entries of A and B are its coordinates.

On a contour those are complex. The matrix then lies in GL(n, C) or SL(n, C), and A - iB is its
inverse transposed, so a function that is continued in the coordinates has the inverse for a dagger.
"""

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core import checks
from thimble_blackjax._core.arrays import library_of
from thimble_blackjax._core.types import Array
from thimble_blackjax.domains import matrices
from thimble_blackjax.domains.base import Curved
from thimble_blackjax.domains.matrices import identity, kept, product, solved, trace

_MAX_ORDER = 16


def _dagger(both: Array) -> Array:
    return (both.conj() if both.shape[2] == 1 else both[:, :, ::-1]).swapaxes(0, 1)


def _coordinates(both: Array) -> Array:
    """The inverse of `_Group._matrices`."""
    first, last = both[:, :, 0], both[:, :, -1]
    parts = first.real, first.imag
    if both.shape[2] == 2:
        parts = (first + last) * 0.5, (first - last) * -0.5j
    return library_of(both).stack(parts, axis=2).reshape(-1, *both.shape[3:])


@dataclasses.dataclass(frozen=True)
class _Group(Curved):
    n: int
    is_special: ClassVar[bool]

    def __post_init__(self) -> None:
        object.__setattr__(self, "n", checks.integer("n", self.n, 1 + self.is_special, _MAX_ORDER))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.n})"

    @property
    def shape(self) -> tuple[int, ...]:
        return self.n, self.n

    @property
    def is_complex(self) -> bool:
        return True

    @property
    def dimension(self) -> int:
        return self.n**2 - self.is_special

    @property
    def squared_radius(self) -> float:
        return self.n

    def _matrices(self, points: Array) -> Array:
        """As (row, column, 1, ...). Complex points have 2 there: A + iB and A - iB."""
        parts = points.reshape(self.n, self.n, 2, *points.shape[1:])
        signs = np.array([1j, -1j][: 1 + (points.dtype.kind == "c")])
        return parts[:, :, :1] + signs.reshape(-1, *[1] * (points.ndim - 1)) * parts[:, :, 1:]

    def _generator(self, matrix: Array, vectors: Array) -> Array:
        """The element X of the algebra for which X U is nearest to a vector."""
        raw = product(self._matrices(vectors), _dagger(matrix))
        skew = (raw - _dagger(raw)) * 0.5
        return skew - identity(skew) * (trace(skew) / self.n) if self.is_special else skew

    def retracted(self, points: Array) -> Array:
        library = library_of(points)
        rows: list[Array] = []
        for row in self._matrices(points):
            for other in rows:  # Gram and Schmidt
                row = row - other * (other.conj() * row).sum(axis=0)
            rows.append(kept(row * kept(1 / library.sqrt((row.real**2 + row.imag**2).sum(axis=0)))))
        if self.is_special:
            rows[-1] = rows[-1] * kept(matrices.determinant(library.stack(rows)).conj())
        return _coordinates(library.stack(rows))

    def tangent(self, points: Array, vectors: Array) -> Array:
        matrix = self._matrices(points)
        return _coordinates(product(self._generator(matrix, vectors), matrix))

    def glided(self, points: Array, momenta: Array, time: Array) -> tuple[Array, Array]:
        # Cayley's transform stands in for the exponential: it too is unitary, and cheaper.
        matrix = self._matrices(points)
        generator = self._generator(matrix, momenta)
        middle, factors = solved(identity(matrix) - generator * (time / 2), matrix)
        end = 2 * middle - matrix
        if self.is_special and self.n > 2:
            library = library_of(end)
            angle = kept(library.angle(library.stack(factors)).sum(axis=0) * (2 / self.n))
            end = end * kept(library.cos(angle) + 1j * library.sin(angle))
        return _coordinates(end), _coordinates(product(generator, end))

    def images(self, points: Array) -> list[Array]:
        count = self.n if self.is_special else 2
        turns = np.exp(2j * np.pi * np.arange(1, count) / count)
        return [_coordinates(turn * self._matrices(points)) for turn in turns]

    @functools.cached_property
    def _basis(self) -> np.ndarray:
        """Hermitian and orthonormal, with the diagonal ones first."""
        units = np.eye(self.n)
        diagonals = [units[:k].sum(axis=0) - k * units[k] for k in range(1, self.n)]
        basis: list[np.ndarray] = [*map(np.diag, diagonals), *[units] * (not self.is_special)]
        for (row, column), factor in itertools.product(itertools.combinations(units, 2), (1, 1j)):
            basis.append(factor * np.outer(row, column) + np.outer(column, row) / factor)
        return np.array([each / np.linalg.norm(each) for each in basis], complex)

    @property
    def multiplier_counts(self) -> tuple[int, int]:
        return 2 * (self.n - self.is_special), 2 * self.dimension

    def multiplied(self, fields: jax.Array, weights: jax.Array) -> jax.Array:
        both, sides = self._matrices(fields), weights.reshape(2, -1, *weights.shape[1:])
        if len(weights) == self.multiplier_counts[0]:
            diagonals = np.diagonal(self._basis[: sides.shape[1]], 0, 1, 2)
            logs = jnp.einsum("ki,sk...->si...", diagonals, sides)
            left, right = jnp.exp(jnp.stack([logs, -logs], axis=2))
            return jnp.asarray(_coordinates(left[:, None] * both * right))
        logs = jnp.einsum("kij,sk...->ijs...", self._basis, sides)
        factors = matrices.exponential(jnp.stack([logs, -logs.swapaxes(0, 1)], axis=3))
        return jnp.asarray(_coordinates(product(product(factors[:, :, 0], both), factors[:, :, 1])))

    def num_bends(self, num_neighbours: int) -> int:
        return 2

    def bent(
        self, points: jax.Array, weights: jax.Array, neighbours: Sequence[jax.Array]
    ) -> tuple[jax.Array, jax.Array]:
        """U -> (U + a)/(1 + bU), which lifts each eigenvalue's angle by a wave of itself."""
        both, (real, imaginary) = self._matrices(points + 0j), weights
        # With |a| < 1 and b = -conj(a) it has no pole on the group.
        pair = jnp.stack([real + 1j * imaginary, 1j * imaginary - real])
        pair *= (1 + real**2 + imaginary**2) ** -0.5
        one, (a, b) = identity(both), pair
        end, factors = solved(one + pair[::-1] * both, both + pair * one)
        logs = kept(jnp.log(jnp.stack(factors)).sum(axis=0))
        log_det = self.n * (self.n * jnp.log(1 - a * b) - logs[0] - logs[1])
        if self.is_special:
            end *= kept(jnp.exp((logs - logs[::-1]) / self.n))
            traces = trace(both)
            log_det += jnp.log((1 + a * b + (b * traces[0] + a * traces[1]) / self.n) / (1 - a * b))
        return jnp.asarray(_coordinates(end)), log_det


class U(_Group):
    """Unitary n × n matrices, with the Haar measure; n is at most 16."""

    is_special = False
    rule = "unitary matrices"


class SU(_Group):
    """Unitary n × n matrices of determinant 1, with the Haar measure; n is from 2 to 16.

    Examples
    --------
    >>> action = lambda u: -(1 + 2j) * jnp.trace(u)
    >>> tb.Model(action, np.eye(2), {"trace": jnp.trace}, domain=tb.domains.SU(2))
    Model('model'; 8 variables; ['trace'])
    """

    is_special = True
    rule = "unitary matrices of determinant 1"
