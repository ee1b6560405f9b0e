"""Sheets, and the cells of one in which a marker vanishes or jumps, halved until they are tiny.

A sheet is a line of positions, together with their paths to the contour. A singular set has two
real dimensions fewer than the region that a deformation sweeps, so a sheet meets it in points.
"""

from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.types import Complexes, Fields, Reals
from thimble_blackjax.geometry.markers import Markers
from thimble_blackjax.geometry.obstacle import Paths
from thimble_blackjax.geometry.primitives import Kind
from thimble_blackjax.tracing.flat import FlatModel

_NEAR_ZERO = 0.6  # a change of a logarithm within a cell that may mean a zero
_WINDING = 10.0  # the score of a cell round which a logarithm turns
_MAX_HALVINGS = 120
_MAX_NUMBERS = 2**20  # markers that are held at once
_TURN = [np.s_[:-1, :-1], np.s_[1:, :-1], np.s_[1:, 1:], np.s_[:-1, 1:]]
_NEGLIGIBLE = 40.0  # a rise of Re S
_NUDGE, _NOISY = 1e-9, 1e-6  # in widths, and the rounding error of S that hides everything

_NEAR, _FAR = 4.0, 1e5  # in widths: even spacing up to the first, geometric up to the second
_MAX_BEND = 3e-3  # in widths: how far the contour may stray from the sheet's edge
_MAX_REFINEMENTS, _FEWER_REFINEMENTS = 12, 2  # the latter among more variables than a few
_FEW = 4


class Heights(NamedTuple):
    """Values of Re S: the usual one on the contour, and that above which nothing matters."""

    level: float
    limit: float

    @classmethod
    def above(cls, level: float, num_moved: float) -> "Heights":
        return cls(level, level + _NEGLIGIBLE * num_moved)


class Cells(NamedTuple):
    """Quadrilaterals of a sheet, each followed for one marker."""

    corners: Fields  # (cell, 4, N), in order round the cell
    marker: np.ndarray
    origin: np.ndarray  # the cell of the sheet's grid that it came from

    def take(self, chosen: np.ndarray | slice) -> "Cells":
        return Cells(*(part[chosen] for part in self))

    def sides(self, widths: Reals) -> tuple[Fields, Reals]:
        """The two mean sides (cell, 2, N), and their lengths in widths."""
        a, b, c, d = np.moveaxis(self.corners, 1, 0)
        sides = np.stack([b - a + c - d, d - a + c - b], axis=1) / 2
        return sides, np.linalg.norm(sides / widths, axis=2)

    def halved(self, widths: Reals) -> "Cells":
        """Both halves of each cell, cut across its longer side."""
        is_tall = np.argmax(self.sides(widths)[1], axis=1)[:, None, None]
        a, b, c, d = np.moveaxis(np.where(is_tall, np.roll(self.corners, 1, 1), self.corners), 1, 0)
        low, high = (a + b) / 2, (c + d) / 2
        halves = np.concatenate([np.stack([a, low, high, d], 1), np.stack([low, b, c, high], 1)])
        return Cells(halves, np.tile(self.marker, 2), np.tile(self.origin, 2))


def _steps(count: int) -> Reals:
    near = np.linspace(-_NEAR, _NEAR, count // 2) + 0.0137  # off round numbers
    far = np.geomspace(_NEAR, _FAR, count // 4 + 1)[1:]
    return np.concatenate([-far[::-1], near, far])


@np.errstate(all="ignore")
def sheet(
    model: FlatModel, paths: Paths, base: Reals, direction: Reals, count: int, marks: Reals
) -> Fields:
    """The corners (line, path, N) of a sheet through ``base``, with about ``count`` lines.

    ``marks`` are further distances along ``direction`` that get a line.
    """
    steps = np.union1d(_steps(count), marks)
    reach = np.min(model.space.extent / abs(direction))
    if np.isfinite(reach):  # beyond one period there is nothing new for the angles
        even = np.linspace(-0.51, 0.52, count // 2) * reach
        is_closed = not model.space.is_open[direction != 0].any()
        steps = even if is_closed else np.union1d(steps, even)
    corners = paths(base + steps[:, None] * direction)
    # Halve the gaps in which the contour bends.
    gaps = np.arange(len(steps) - 1)
    for _ in range(_MAX_REFINEMENTS if model.size <= _FEW else _FEWER_REFINEMENTS):
        middles = (steps[gaps] + steps[gaps + 1]) / 2
        added = paths(base + middles[:, None] * direction)
        bends = abs(added[:, -1] - (corners[gaps, -1] + corners[gaps + 1, -1]) / 2) / model.widths
        bends = np.nan_to_num(bends.max(axis=1)) / (1 + abs(middles) / _NEAR) ** 2
        chosen = np.sort(np.argsort(-bends)[: min(np.sum(bends > _MAX_BEND), count // 2)])
        if not len(chosen) or len(steps) > 4 * count:
            break
        steps = np.insert(steps, gaps[chosen] + 1, middles[chosen])
        corners = np.insert(corners, gaps[chosen] + 1, added[chosen], axis=0)
        places = gaps[chosen] + np.arange(len(chosen))
        gaps = np.union1d(places, places + 1)
    return corners


def wrapped(change: Complexes) -> Complexes:
    return change - 2j * np.pi * np.round(change.imag / (2 * np.pi))


def best(groups: np.ndarray, scores: Reals, count: int) -> np.ndarray:
    """The indices of the ``count`` highest scores in each group, every group's best first."""
    order = np.lexsort((-scores, groups))
    ranks = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    order, ranks = order[ranks < count], ranks[ranks < count]
    return order[np.lexsort((-scores[order], ranks))]


def _suspicion(kinds: np.ndarray, corners: Complexes, center: Complexes) -> Reals:
    """Positive where a marker may vanish or jump; ``corners`` has the four along its first axis."""
    raw, steps = corners - center, corners - np.roll(corners, 1, axis=0)
    offsets = wrapped(raw)
    winding = abs(wrapped(steps).imag.sum(axis=0)) > np.pi
    bend = np.nan_to_num(np.maximum(*abs(offsets[:2] + offsets[2:])), nan=0.0, posinf=9.0)
    near_zero = (abs(offsets).max(axis=0) > _NEAR_ZERO) * (
        1e-3 + np.minimum(bend, _WINDING - 1) + _WINDING * winding
    )
    on_cut = (abs(steps - wrapped(steps)) > np.pi).any(axis=0)
    # Across a smaller and smaller cell a smooth function becomes linear, and a jump does not.
    unevenness = np.maximum(*abs(raw[:2] + raw[2:])) / (abs(raw).max(axis=0) + 1e-9 * abs(center))
    jumps = np.where(unevenness > 0.05, unevenness, 0.0)
    return np.choose(kinds, [near_zero, on_cut, (abs(steps.imag) > 0).any(axis=0), jumps])


def is_noise(markers: Markers, points: Fields, action: Complexes, level: float) -> np.ndarray:
    """The points of no weight at which the action has lost its digits.

    A product of matrices does so at large fields, and its rounding errors look like poles.
    """
    is_high = np.isfinite(action) & (action.real > level + _NEGLIGIBLE)
    if is_high.any():
        nudges, action = _NUDGE * np.array([[[1]], [[-1]]]) * markers.widths, action[is_high]
        nudged = markers(points[is_high] + nudges, np.zeros((), int))[1]
        bends = abs(wrapped(nudged - action).sum(axis=0))
        # Beside an essential singularity the action bends too, but far less than it changes.
        allowed = _NOISY + 1e-13 * abs(action) + 1e-3 * abs(wrapped(nudged[0] - nudged[1]))
        is_high[is_high] = ~(bends < allowed)
    return is_high


def suspects(
    markers: Markers,
    nodes: Fields,
    is_wanted: np.ndarray,
    heights: Heights,
    least: float,
    count: int,
) -> Cells:
    """Each site's ``count`` most suspicious cells in a grid of nodes (line, stage, N)."""
    quadrilaterals = np.stack([nodes[part] for part in _TURN], axis=2)
    step = max(_MAX_NUMBERS // (nodes.shape[1] * len(is_wanted)), 4)
    found: list[list[np.ndarray]] = []
    for first in range(0, len(quadrilaterals), step):
        values, action = markers(nodes[first : first + step + 1])
        centers = quadrilaterals[first : first + step].mean(axis=2)
        middles, inside = markers(centers)
        lowest = np.fmin.reduce([inside.real, *(action.real[part] for part in _TURN)])
        is_open = lowest < heights.limit
        is_open &= ~is_noise(markers, centers, np.where(is_open, inside, np.nan), heights.level)
        corners, middles = np.stack([values[part][is_open] for part in _TURN]), middles[is_open]
        # Most markers hardly change across most cells, and need no closer look.
        is_lively = ~(abs(corners - middles).max(axis=0) <= _NEAR_ZERO)
        cell, marker = np.nonzero((is_lively | (markers.kinds == Kind.JUMP)) & is_wanted)
        scores = _suspicion(markers.kinds[marker], corners[:, cell, marker], middles[cell, marker])
        cell, marker, scores = cell[scores > least], marker[scores > least], scores[scores > least]
        ranks = scores - 1e-3 * (lowest[is_open][cell] - heights.limit) / _NEGLIGIBLE
        line, stage = np.argwhere(is_open)[cell].T
        kept = best(markers.site_of[marker], ranks, count)
        found.append([x[kept] for x in (first + line, stage, marker, ranks)])
    line, stage, marker, ranks = map(np.concatenate, zip(*found, strict=True))
    kept = best(markers.site_of[marker], ranks, count)
    return Cells(quadrilaterals[line[kept], stage[kept]], marker[kept], kept)


def narrowed(markers: Markers, cells: Cells, sizes: Reals, limit: float, least: float) -> Cells:
    """Halve cells down to the size for their kind, keeping those that stay suspicious."""
    done = []
    for _ in range(_MAX_HALVINGS):
        is_small = cells.sides(markers.widths)[1].max(axis=1) < sizes[markers.kinds[cells.marker]]
        done.append(cells.take(is_small))
        if is_small.all():
            break
        cells = cells.take(~is_small).halved(markers.widths)
        points = np.concatenate([cells.corners, cells.corners.mean(axis=1, keepdims=True)], 1)
        own, action = markers(points, cells.marker[:, None])
        kinds = markers.kinds[cells.marker]
        scores = _suspicion(kinds, own.T[:4], own[:, 4])
        depths = 100 * (scores >= _WINDING) - np.nan_to_num(own[:, 4].real)
        ranks = np.where(kinds == Kind.ZERO, depths, scores)
        (kept,) = np.nonzero((scores > least) & (np.fmin.reduce(action.real, axis=1) < limit))
        # The cell that holds a zero may not show it best, so its neighbours are kept too.
        zeros, others = kept[kinds[kept] == Kind.ZERO], kept[kinds[kept] != Kind.ZERO]
        groups = ((zeros, 3 if least else 4), (others, 1))
        cells = cells.take(
            np.concatenate([x[best(cells.origin[x], ranks[x], n)] for x, n in groups])
        )
    return Cells(*map(np.concatenate, zip(*done, strict=True)))
