"""The domains of all a model's variables together, on flat vectors with any leading axes."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.arrays import library_of, nearest_image
from thimble_blackjax._core.types import Array, Positions, Reals, RealVector
from thimble_blackjax.domains.base import Curved

_CURVED_EXTENT = 3.2  # a little more than the way from a unit vector to its opposite


class Part(NamedTuple):
    """Consecutive elements of one curved domain."""

    domain: Curved
    start: int
    num_elements: int

    @property
    def span(self) -> slice:
        return slice(self.start, self.start + self.num_elements * self.domain.size)

    def of(self, vectors: Array) -> Array:
        """Its coordinates as (coordinate, ..., element)."""
        own = vectors[..., self.span].reshape(*vectors.shape[:-1], -1, self.domain.size)
        moved = library_of(own).moveaxis(own, -1, 0)
        return np.ascontiguousarray(moved) if isinstance(moved, np.ndarray) else moved


class Space(NamedTuple):
    """Lines and circles differ only in a number, so one array serves them all at once.

    A bounded variable is sampled as a free one, and so is a line here.
    """

    period: RealVector  # infinite but for a circle
    parts: tuple[Part, ...] = ()

    def _spread(self, value: Callable[[Curved], float | Reals]) -> Reals:
        """Something of each curved variable's domain, and zero for the others."""
        values = np.zeros(len(self.period))
        for part in self.parts:
            values[part.span].reshape(part.num_elements, -1)[:] = value(part.domain)
        return values

    @property
    def is_curved(self) -> np.ndarray:
        return self._spread(lambda _: 1.0) > 0

    @property
    def is_angle(self) -> np.ndarray:
        return np.isfinite(np.asarray(self.period))

    @property
    def is_open(self) -> np.ndarray:
        """Which variables run to infinity."""
        return np.isinf(np.asarray(self.extent))

    @property
    def extent(self) -> RealVector:
        """How far each variable goes before it meets nothing new."""
        if not self.parts:
            return self.period
        return library_of(self.period).where(self.is_curved, _CURVED_EXTENT, self.period)

    @property
    def turn(self) -> Reals:
        """The change of each angle that changes nothing; zero for other variables."""
        return np.where(self.is_angle, self.period, 0.0)

    @property
    def frequency(self) -> Reals:
        return 2 * np.pi / np.asarray(self.period)

    @property
    def dimension(self) -> int:
        lost = (
            part.num_elements * (part.domain.size - part.domain.dimension) for part in self.parts
        )
        return len(self.period) - sum(lost)

    @property
    def labels(self) -> Reals:
        """A number for each variable that is the same for those which may take its place."""
        kinds = [part.domain for part in self.parts]
        places = self._spread(lambda x: kinds.index(x) + len(kinds) * np.arange(1, x.size + 1.0))
        return np.where(places > 0, -places, self.period)

    def within(self, variables: np.ndarray) -> "Space":
        """That of some variables, in order and with whole elements, such as a lattice site's."""
        parts = []
        for part in self.parts:
            first, last = np.searchsorted(variables, [part.start, part.span.stop]).tolist()
            parts.append(Part(part.domain, first, (last - first) // part.domain.size))
        return Space(self.period[variables], tuple(part for part in parts if part.num_elements))

    def nearest(self, offsets: Array) -> Array:
        """The same offsets with each angle's within half a period of zero."""
        return nearest_image(offsets, self.period)

    def joined(self, vectors: Array, pieces: Sequence[Array]) -> Array:
        """``vectors`` with the coordinates of each part replaced, as `Part.of` lays them out."""
        columns: list[Array] = []
        library, end = library_of(vectors, *pieces), 0
        for part, piece in zip(self.parts, pieces, strict=True):
            own = library.moveaxis(piece, 0, -1).reshape(*vectors.shape[:-1], -1)
            columns, end = [*columns, vectors[..., end : part.start], own], part.span.stop
        columns = [x for x in (*columns, vectors[..., end:]) if x.shape[-1]]
        return columns[0] if len(columns) == 1 else library.concatenate(columns, axis=-1)

    def retracted(self, points: Array) -> Array:
        """Real points of the domain near these."""
        if not self.parts:
            return points
        return self.joined(points, [x.domain.retracted(x.of(points)) for x in self.parts])

    def distance(self, point: Array) -> Array:
        """How far a real point is from the domain."""
        return library_of(point).abs(self.retracted(point) - point).max(axis=-1)

    def tangent(self, points: Array, vectors: Array) -> Array:
        """The parts of ``vectors`` along the domain, or along its complexification."""
        if not self.parts:
            return vectors
        return self.joined(
            vectors, [x.domain.tangent(x.of(points), x.of(vectors)) for x in self.parts]
        )

    def force(self, fields: Array, gradients: Array) -> Array:
        """G in the identities <g·G - div g> = 0, with the divergence taken along the domain.

        It is the action's Lie derivative, and the domain's curvature.
        """
        if not self.parts:
            return gradients
        bends = self._spread(lambda x: x.dimension / x.squared_radius)
        return self.tangent(fields, gradients) + bends * fields

    def glided(self, points: Array, momenta: Array, times: Array) -> tuple[Array, Array]:
        """The points and momenta after free motion. An element's variables share their time."""
        if not self.parts:
            return points + times * momenta, momenta
        pairs = [x.domain.glided(x.of(points), x.of(momenta), x.of(times)[0]) for x in self.parts]
        ends, carried = zip(*pairs, strict=True)
        return self.joined(points + times * momenta, ends), self.joined(momenta, carried)

    def pooled(self, values: Reals) -> Reals:
        """With the variables of each element given their mean."""
        if not self.parts:
            return values
        means = [0 * x.of(values) + x.of(values).mean(axis=0) for x in self.parts]
        return np.asarray(self.joined(values, means))

    def images(self, point: Reals) -> Positions:
        """The point with one part at a time multiplied by an element of its centre."""
        own = [part.of(point) for part in self.parts]
        found = [
            self.joined(point, [*own[:index], image, *own[index + 1 :]])
            for index, part in enumerate(self.parts)
            for image in part.domain.images(own[index])
        ]
        return np.reshape(found, (-1, len(point)))

    def refuse_curved(self, what: str, remedy: str) -> None:
        if self.parts:
            raise ValueError(f"{what} takes no variables in {self.parts[0].domain}; {remedy}")
