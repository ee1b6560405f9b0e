"""The images of a mode under swaps, changes of sign and shifts by half a period."""

import itertools
from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.types import Positions, Reals
from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.tracing.flat import FlatModel

_SMALL = 32  # variables; up to here every simple move is tried
_MAX_GROUPED = 256  # variables, among which groups that move together are looked for
_SAME = 1e-9  # relative difference of two values that a symmetry relates


class Moves(NamedTuple):
    """Each row is the map ``x -> signs * x[sources] + shifts``."""

    sources: np.ndarray
    signs: Reals
    shifts: Reals

    def __call__(self, position: Reals) -> Positions:
        return self.signs * position[self.sources] + self.shifts


def _simple_moves(model: FlatModel) -> list[Moves]:
    """Flips and half turns of all variables; in a small model of one or two, and swaps of two."""
    size, halves = model.size, model.space.turn / 2
    masks = np.kron(np.eye(2), np.ones(size))  # the first half of a row flips, and the second turns
    pairs = list(itertools.combinations(range(size), 2)) if size <= _SMALL else []
    if size <= _SMALL:
        singles = np.eye(2 * size)[np.append(np.ones(size), halves) > 0]
        doubles = map(sum, itertools.combinations(singles, 2)) if size <= _SMALL // 2 else ()
        masks = np.vstack([masks, singles, *doubles])
    sources = np.tile(np.arange(size), (len(masks) + len(pairs), 1))
    for row, (first, second) in zip(sources[len(masks) :], pairs, strict=True):
        row[[first, second]] = second, first
    masks = np.pad(masks, [(0, len(pairs)), (0, 0)])
    return [Moves(sources, 1 - 2 * masks[:, :size], halves * masks[:, size:])]


def _group_moves(model: FlatModel, level: float) -> Moves:
    """Swaps and flips that take other variables along, whatever their layout.

    Where all variables are at ``level``, two that can swap have equal gradients. Two copies of that
    point, nudged in opposite ways, stay images of each other as they follow the gradient. Every
    variable then has a value of its own, which shows where the symmetry takes it.
    """

    def slopes(points: Positions) -> Positions:
        gradients = np.nan_to_num(probe(model, points).gradient.real, posinf=0.0, neginf=0.0)
        return gradients / (abs(gradients).max(axis=-1, keepdims=True) + 1e-300)

    own = np.arange(model.size)
    order = np.argsort(colours := abs(slopes(np.full((1, model.size), level))[0]))
    alike = np.stack([order[:-1], order[1:]])[
        :, np.diff(colours[order]) <= _SAME * colours[order][1:]
    ]
    flips = np.flatnonzero((colours <= _SAME) & (level == 0))
    first, second = np.hstack([alike[:, : 2 * _SMALL], [flips[:_SMALL]] * 2])[..., None] == own
    points = level + np.stack([0.3 * first - 0.2 * second, 0.3 * second - 0.2 * first])
    points[1] *= np.where((first & second).any(axis=1, keepdims=True), -1, 1)
    for step in (0.31, 0.23, 0.17):
        points = points + step * slopes(points)
    misfits = abs(abs(points[1])[:, :, None] - abs(points[0])[:, None])
    sources = np.argmin(misfits - 1e-13 * np.eye(model.size), axis=2)
    signs = np.where(points[1] * np.take_along_axis(points[0], sources, 1) < -(_SAME**2), -1.0, 1.0)
    return Moves(sources, signs, 0 * signs)


@np.errstate(all="ignore")
def images(
    model: FlatModel, centers: Positions, widths: Reals, is_lattice: bool, limit: int
) -> tuple[Positions, Positions]:
    """The centres' exact images, until there are over ``limit`` in all; and the first's others."""
    if model.curved:  # a flip or a swap would lead off the domain
        return centers[:0], model.space.images(centers[0])
    parts = _simple_moves(model)
    if 2 < model.size <= _MAX_GROUPED and not is_lattice:
        parts += [_group_moves(model, 0.0), _group_moves(model, 0.37)]
    moves = Moves(*map(np.vstack, zip(*parts, strict=True)))
    point = centers[0] + widths * np.cos(np.arange(1, model.size + 1) ** 2)
    here, *there = probe(model, np.vstack([point, moves(point)])).action.real
    is_exact = abs(np.array(there) - here) <= _SAME * (1 + abs(here))
    symmetries, orbit = Moves(*(part[is_exact] for part in moves)), list(centers)
    for center in orbit:
        for image in symmetries(center) if len(orbit) <= limit else ():
            offsets = np.asarray(model.space.nearest(image - np.array(orbit)))
            if (abs(offsets) > 2 * widths).any(axis=1).all():
                orbit.append(image)
    nearest = np.argsort(np.where(is_exact, np.inf, there))[: np.count_nonzero(~is_exact)]
    return np.array(orbit)[len(centers) : limit + 1], moves(centers[0])[nearest]
