"""The translations that leave an action as it is, found by trying them."""

import functools
import math
from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.types import Complexes, ComplexMatrix, Field, Reals
from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.tracing.flat import FlatModel

Offset = tuple[int, ...]

_SAME = 1e-9  # of the action's change from the start
_NUDGE = 1e-4  # in widths
_WEAK = 1e-3  # of the strongest coupling


class Lattice(NamedTuple):
    """The flat vector as an array of shape ``dims``, which may be rolled along ``axes``.

    The other axes count the fields at a site, or *channels*. With no symmetry there is one site,
    and every variable is a channel.
    """

    dims: tuple[int, ...]
    axes: tuple[int, ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.dims[axis] for axis in self.axes)

    @property
    def num_channels(self) -> int:
        return math.prod(self.dims) // math.prod(self.shape)

    def _order(self) -> list[int]:
        return [axis for axis in range(len(self.dims)) if axis not in self.axes] + [*self.axes]

    def split(self, vector: Field) -> ComplexMatrix:
        """A flat vector as (channel, *shape)."""
        return vector.reshape(self.dims).transpose(self._order()).reshape(-1, *self.shape)

    def join(self, sites: ComplexMatrix) -> Field:
        """The inverse of `split`."""
        order = self._order()
        unfolded = sites.reshape([self.dims[axis] for axis in order])
        return unfolded.transpose(np.argsort(order).tolist()).ravel()

    def indices(self) -> np.ndarray:
        """The variables of each channel, as (channel, site)."""
        variables = np.arange(math.prod(self.dims))
        return np.asarray(self.split(variables)).reshape(self.num_channels, -1)

    def nearest(self, offset: np.ndarray | tuple) -> Offset:
        """An offset taken the short way round."""
        shape = np.array(self.shape, int)
        half = (shape - 1) // 2
        return tuple(((np.array(offset, int) + half) % shape - half).tolist())


def _generic_point(model: FlatModel, seed: int) -> Complexes:
    real, imaginary = np.random.default_rng(seed).normal(size=(2, model.size))
    point = np.asarray(model.start + model.widths * (0.7 * real + 0.1j * imaginary))
    return np.where(model.space.is_curved, model.space.retracted(point.real), point)


@np.errstate(all="ignore")
def _symmetric_axes(model: FlatModel) -> list[tuple[int, int]]:
    """Each (stride, length) of an axis along which a roll by one keeps the weight and domains."""
    divisors = [count for count in range(1, model.size + 1) if model.size % count == 0]
    axes = [(s, n) for s in divisors for n in divisors[1:] if model.size % (s * n) == 0]

    def roll(vector: np.ndarray, axis: tuple[int, int]) -> np.ndarray:
        return np.roll(vector.reshape(-1, axis[1], axis[0]), 1, axis=1).ravel()

    labels = model.space.labels
    axes = [axis for axis in axes if np.array_equal(roll(labels, axis), labels)]
    for seed in range(2):
        point = _generic_point(model, seed)
        fields = np.array([model.start, point, *(roll(point, axis) for axis in axes)])
        first, here, *rolled = probe(model, fields).action
        allowed = _SAME * (1 + abs(here - first)) + 1e-14 * abs(here)
        axes = [a for a, s in zip(axes, rolled, strict=True) if abs(np.expm1(s - here)) < allowed]
    return axes


def find_lattice(model: FlatModel) -> Lattice:
    """The largest group of translations that a reshaping of the flat vector shows.

    A symmetry of two steps, as of staggered fermions, is an axis of half the length.
    """
    found = _symmetric_axes(model)

    @functools.cache
    def best(below: int) -> tuple[tuple[int, int], ...]:
        """The axes with the most sites, and fewest among equals, with strides above ``below``."""
        chains = [((s, n), *best(s * n)) for s, n in found if s % below == 0]
        return max([(), *chains], key=lambda c: (math.prod(n for _, n in c), -len(c)))

    parts: list[tuple[int, bool]] = []  # a size, and whether it may be rolled
    covered = 1
    for stride, length in (*best(1), (model.size, 1)):
        parts = [(length, True), (stride // covered, False), *parts]
        covered = stride * length
    dims, is_axis = zip(*([part for part in parts if part[0] > 1] or [(1, False)]), strict=True)
    return Lattice(dims, tuple(axis for axis, flag in enumerate(is_axis) if flag))


@np.errstate(all="ignore")
def _hessian_rows(model: FlatModel, point: Reals, variables: np.ndarray) -> Complexes:
    """Those of some variables, in widths."""
    nudges = _NUDGE * (variables[:, None] == np.arange(model.size))
    gradients = probe(model, np.vstack([point, point + nudges * model.widths])).gradient
    return np.nan_to_num((gradients[1:] - gradients[0]) * model.widths / _NUDGE)


def _channel_rows(model: FlatModel, lattice: Lattice) -> Complexes:
    """The Hessian's rows at the first site, as (channel, channel, site)."""
    indices = lattice.indices()
    return _hessian_rows(model, _generic_point(model, 0).real, indices[:, 0])[:, indices]


def couplings(model: FlatModel, lattice: Lattice) -> dict[Offset, complex]:
    """How strongly the action ties a site to the one at each offset, in its modulus and its phase.

    Of an offset and its opposite only one is listed. The strongest comes first.
    """
    rows = _channel_rows(model, lattice)
    strengths = abs(rows.real).max(axis=(0, 1)) + 1j * abs(rows.imag).max(axis=(0, 1))
    found: dict[Offset, complex] = {}
    for site in np.argsort(-abs(strengths), kind="stable"):
        if site and abs(strengths[site]) > _WEAK * abs(strengths).max():
            offset = shortest(np.unravel_index(site, lattice.shape), lattice)
            found.setdefault(offset, complex(strengths[site]))
    return found


def neighbours(model: FlatModel, lattice: Lattice) -> list[list[tuple[int, ...]]]:
    """For each channel, the channel and offset of all that the action ties it to, by strength."""
    found = []
    for channel, row in enumerate(abs(_channel_rows(model, lattice))):
        row[channel, 0] = 0
        order = np.argsort(-row.ravel(), kind="stable")[: np.sum(row > _WEAK * row.max())]
        places = np.transpose(np.unravel_index(order, (len(row), *lattice.shape))).tolist()
        found.append([(other, *lattice.nearest(site)) for other, *site in places])
    return found


def _turn(model: FlatModel) -> Reals:
    """A move of all the angles by the same share of their periods."""
    return 0.137 * model.space.turn


@np.errstate(all="ignore")
def turns_freely(model: FlatModel) -> bool:
    """Whether all variables are angles, and the action stays the same if they turn together."""
    if not model.space.is_angle.all():
        return False
    point = _generic_point(model, 0)
    before, after = probe(model, np.stack([point, point + _turn(model)])).gradient * model.widths
    return bool(abs(after - before).max() < _SAME * abs(before).max())


def has_difference_links(model: FlatModel) -> bool:
    """Whether angles are tied to each other, in a way that turning them all leaves as it is."""
    angles = np.flatnonzero(model.space.is_angle)
    if len(angles) < 2:
        return False
    point, some = _generic_point(model, 0).real, angles[:: 1 + len(angles) // 3]
    before, after = (
        _hessian_rows(model, x, some)[:, angles] * (some[:, None] != angles)
        for x in (point, point + _turn(model))
    )
    return bool(abs(after - before).max() < _WEAK * abs(before).max())


def shortest(offset: tuple, lattice: Lattice) -> Offset:
    """An offset or its opposite, taken the short way round the lattice."""
    return max(lattice.nearest(offset), lattice.nearest(np.negative(offset)))
