"""The search for poles, cuts and kinks in the region that a deformation sweeps.

The markers of `operations` are followed on sheets. Where one vanishes or jumps, the cell is halved
until it is tiny, and a circle round it tells a true singularity from a harmless one, such as a
zero of the weight under a logarithm.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thimble_blackjax._types import Complexes, Fields, Positions, Reals
from thimble_blackjax.flat import FlatModel
from thimble_blackjax.geometry import cauchy
from thimble_blackjax.geometry.far_field import along
from thimble_blackjax.geometry.obstacle import Cause, Obstacle, Paths, show, subject
from thimble_blackjax.geometry.operations import Kind
from thimble_blackjax.geometry.probe import inspect, sites
from thimble_blackjax.geometry.sheets import sheet

_NEGLIGIBLE = 40.0  # of Re S above the contour's, for each variable that the sheet moves
_NEAR_ZERO = 0.6  # a change of a logarithm within a cell that may mean a zero
# Sizes of cells, in widths: where a circle is drawn round a zero or a cut, and round a switch,
# whose kink may be of high order; and where a zero has proved to be inside the sheet.
_SMALL, _SMALL_SWITCH, _TINY = 1e-3, 1e-2, 1e-10
_MAX_HALVINGS = 120
_FEW = 2  # variables; up to here the search can afford to follow everything that it sees
_NUM_SHEETS, _SOME = 7, 6  # three times as many sheets for up to so many variables
_BENT = 0.3  # of a logarithm across a cell; among many variables a straighter one is not followed
_MAX_NUMBERS = 2**20  # markers or coordinates on one sheet
_PROOFS = 8  # harmless cases, for each of up to as many elements, after which a site is trusted
_NUDGE, _NOISY = 1e-9, 1e-6  # in widths, and the rounding error of S that hides everything
_CAUSES = {Kind.ZERO: Cause.POLE, Kind.CUT: Cause.CUT, Kind.SWITCH: Cause.KINK}


class _Cells(NamedTuple):
    """Quadrilaterals of a sheet, each followed for one marker."""

    corners: Fields  # (cell, 4, N), in order round the cell
    marker: np.ndarray
    origin: np.ndarray  # the cell of the sheet's grid that it came from

    def take(self, chosen: np.ndarray) -> "_Cells":
        return _Cells(*(part[chosen] for part in self))

    def sides(self, widths: Reals) -> tuple[Fields, Reals]:
        """The two mean sides (cell, 2, N), and their lengths in widths."""
        a, b, c, d = np.moveaxis(self.corners, 1, 0)
        sides = np.stack([b - a + c - d, d - a + c - b], axis=1) / 2
        return sides, np.linalg.norm(sides / widths, axis=2)

    def halved(self, widths: Reals) -> "_Cells":
        """Both halves of each cell, cut across its longer side."""
        is_tall = np.argmax(self.sides(widths)[1], axis=1)[:, None, None]
        a, b, c, d = np.moveaxis(np.where(is_tall, np.roll(self.corners, 1, 1), self.corners), 1, 0)
        low, high = (a + b) / 2, (c + d) / 2
        halves = np.concatenate([np.stack([a, low, high, d], 1), np.stack([low, b, c, high], 1)])
        return _Cells(halves, np.tile(self.marker, 2), np.tile(self.origin, 2))


def _wrapped(change: Complexes) -> Complexes:
    return change - 2j * np.pi * np.round(change.imag / (2 * np.pi))


def _suspicion(kinds: np.ndarray, corners: Complexes, center: Complexes) -> Reals:
    """Positive where a marker may vanish or jump; ``corners`` has the four along its first axis."""
    offsets, steps = _wrapped(corners - center), corners - np.roll(corners, 1, axis=0)
    winding = abs(_wrapped(steps).imag.sum(axis=0)) > np.pi
    bend = np.nan_to_num(np.maximum(*abs(offsets[:2] + offsets[2:])), nan=0.0, posinf=9.0)
    near_zero = (abs(offsets).max(axis=0) > _NEAR_ZERO) * (
        1e-3 + np.minimum(bend, 9) + 10 * winding
    )
    on_cut = (abs(steps - _wrapped(steps)) > np.pi).any(axis=0)
    return np.choose(kinds, [near_zero, on_cut, (abs(steps) > 0).any(axis=0)])


def _best(groups: np.ndarray, scores: Reals, count: int) -> np.ndarray:
    """The indices of the ``count`` highest scores in each group."""
    order = np.lexsort((-scores, groups))
    ranks = np.arange(len(order)) - np.searchsorted(groups[order], groups[order])
    return order[ranks < count]


class Search:
    """Looks for singularities of one model, along as many deformations as it is given."""

    def __init__(self, model: FlatModel) -> None:
        self.model, self._sites = model, sites(model)
        self._widths = np.asarray(model.widths)
        sizes = np.array([site.size for site in self._sites], int)
        self._site_of = np.repeat(np.arange(len(sizes)), sizes)
        self._kinds = np.array([site.kind for site in self._sites], int)[self._site_of]
        self._is_thorough = model.size <= _FEW
        self._least_score = 0.0 if self._is_thorough else _BENT
        self._doubts = np.minimum(sizes, _PROOFS) * float(_PROOFS)
        if self._is_thorough:
            self._doubts[sizes > 0] = np.inf

    @np.errstate(all="ignore")
    def along(
        self, paths: Paths, typical: Positions, weight_has_poles: bool = True
    ) -> Obstacle | None:
        """The first singularity found between the ends of ``paths``."""
        if not np.any(self._doubts > 0):
            return None
        heights = inspect(self.model, paths(typical[:16])[:, -1]).action.real
        level = np.median(heights[np.isfinite(heights)]) if np.isfinite(heights).any() else np.inf
        count = int(np.clip(_MAX_NUMBERS / 8 / max(self.model.size, len(self._kinds)), 24, 64))
        count *= 3 if self.model.size == 1 else 1
        closest, least, usual = typical[0], np.inf, None
        for base, direction in self._lines(typical):
            base = closest if base is None else base
            marks = (typical[:16, 0] - base) / direction if self.model.size == 1 else np.empty(0)
            corners = sheet(self.model, paths, base, direction, count, marks)
            limit = level + _NEGLIGIBLE * np.count_nonzero(direction)
            cells, depths = self._suspects(corners, level, limit)
            usual = (
                np.nan_to_num(np.sort(depths, axis=0)[len(depths) // 8], posinf=0.0)
                if usual is None
                else usual
            )
            depths = np.nan_to_num(depths - usual, nan=np.inf).min(axis=1)
            if depths.min() < least:
                line, least = np.argmin(depths), depths.min()
                closest = corners[line : line + 2, 0].real.mean(axis=0)
            if obstacle := self._examine(cells, level, limit, weight_has_poles):
                return obstacle
            if not np.any(self._doubts > 0):
                break
        return None

    def _lines(self, typical: Positions) -> Iterator[tuple[Reals | None, Reals]]:
        """Bases and directions. A line with no base starts where the last came nearest a zero.

        That is a line search, which finds singular sets that are too small to hit by chance.
        """
        size, random = self.model.size, np.random.default_rng(0)
        if size == 1:
            yield typical[0], self._widths
            return
        for index in range(_NUM_SHEETS * (3 if size <= _SOME else 1)):
            direction = random.choice([-1.0, 1.0], size) * random.uniform(0.7, 1.3, size)
            if size <= _SOME and index < 2 * size:
                direction = np.eye(size)[index % size]
            elif index % _NUM_SHEETS == 1:
                direction = np.ones(size)
            base = (
                None
                if index % 3 == 2 or index >= _NUM_SHEETS - 2 + 2 * size * (size <= _SOME)
                else typical[index % len(typical)]
            )
            yield base, direction * self._widths

    def _suspects(self, corners: Fields, level: float, limit: float) -> tuple[_Cells, Reals]:
        """The most suspicious cells of a sheet, and how near each line comes to each zero."""
        nodes = along(corners, np.linspace(0, 1, max(corners.shape[1], 4)))
        turn = [np.s_[:-1, :-1], np.s_[1:, :-1], np.s_[1:, 1:], np.s_[:-1, 1:]]
        quadrilaterals = np.stack([nodes[part] for part in turn], axis=2)
        _, markers, action = inspect(self.model, nodes)
        centers = quadrilaterals.mean(axis=2)
        _, middles, inside = inspect(self.model, centers)
        heights = np.fmin.reduce([inside.real, *(action.real[part] for part in turn)])
        is_open = heights < limit
        is_open &= ~self._is_noise(centers, np.where(is_open, inside, np.nan), level)
        is_open = is_open[..., None] & (self._doubts > 0)[self._site_of]
        scores = is_open * _suspicion(self._kinds, np.stack([markers[p] for p in turn]), middles)
        line, stage, marker = np.nonzero(scores > self._least_score)
        ranks = scores[line, stage, marker] - 1e-3 * (heights[line, stage] - limit) / _NEGLIGIBLE
        chosen = _best(self._site_of[marker], ranks, 48 if self._is_thorough else _PROOFS)
        cells = _Cells(quadrilaterals[line[chosen], stage[chosen]], marker[chosen], chosen)

        depths = np.where(is_open & (self._kinds == Kind.ZERO), middles.real, np.inf).min(axis=1)
        return cells, depths

    def _is_noise(self, points: Fields, action: Complexes, level: float) -> np.ndarray:
        """The points of no weight at which the action has lost its digits.

        A product of matrices does so at large fields, and its rounding errors look like poles.
        """
        is_noise = np.isfinite(action) & (action.real > level + _NEGLIGIBLE)
        if is_noise.any():
            nudges, action = _NUDGE * np.array([[[1]], [[-1]]]) * self._widths, action[is_noise]
            nudged = inspect(self.model, points[is_noise] + nudges).action
            bends = abs(_wrapped(nudged - action).sum(axis=0))
            is_noise[is_noise] = ~(bends < _NOISY + 1e-13 * abs(action))
        return is_noise

    def _narrow(self, cells: _Cells, sizes: Reals, limit: float) -> _Cells:
        """Halve cells down to the size for their kind, keeping those that stay suspicious."""
        done = []
        for _ in range(_MAX_HALVINGS):
            is_small = cells.sides(self._widths)[1].max(axis=1) < sizes[self._kinds[cells.marker]]
            done.append(cells.take(is_small))
            if is_small.all():
                break
            cells = cells.take(~is_small).halved(self._widths)
            points = np.concatenate([cells.corners, cells.corners.mean(axis=1, keepdims=True)], 1)
            _, markers, action = inspect(self.model, points)
            own = markers[np.arange(len(points)), :, cells.marker].T
            kinds = self._kinds[cells.marker]
            scores = _suspicion(kinds, own[:4], own[4])
            (kept,) = np.nonzero(
                (scores > self._least_score) & (np.fmin.reduce(action.real, axis=1) < limit)
            )
            # The cell that holds a zero may not show it best, so its neighbours are kept too.
            ranks = 100 * (scores[kept] >= 10) - np.nan_to_num(own[4].real[kept])
            cells = cells.take(
                kept[_best(cells.origin[kept], ranks, 4 if self._is_thorough else 3)]
            )
            first = _best(cells.origin, -np.arange(len(cells.origin), dtype=float), 1)
            is_kept = self._kinds[cells.marker] == Kind.ZERO
            is_kept[first] = True
            cells = cells.take(is_kept)
        return _Cells(*map(np.concatenate, zip(*done, strict=True)))

    def _examine(
        self, cells: _Cells, level: float, limit: float, weight_has_poles: bool
    ) -> Obstacle | None:
        """Follow suspicious cells to what is in them."""
        cells = self._narrow(cells, np.array([_SMALL, _SMALL, _SMALL_SWITCH]), limit)
        if len(cells.origin):
            action = inspect(self.model, cells.corners).action
            cells = cells.take(~self._is_noise(cells.corners, action, level).any(axis=1))
        if not len(cells.origin):
            return None
        first = cells.take(np.unique(cells.origin, return_index=True)[1])
        sides, lengths = first.sides(self._widths)
        radii = 4 * sides * (lengths.max(axis=1, keepdims=True) / (lengths + 1e-300))[..., None]
        centers = np.repeat(first.corners.mean(axis=1), 2, axis=0)
        columns = cauchy.is_singular(self.model, centers, radii.reshape(centers.shape))
        columns = columns.reshape(len(sides), 2, -1).any(axis=1)
        is_harmful = columns.any(axis=1)
        np.subtract.at(self._doubts, self._site_of[first.marker[~is_harmful]], 1)
        if not weight_has_poles:
            is_harmful &= ~columns[:, 0] | (self._kinds[first.marker] != Kind.ZERO)
        # A pole just beside the sheet is in nobody's way.
        inside = self._narrow(
            cells.take(np.isin(cells.origin, first.origin[is_harmful])), np.full(3, _TINY), np.inf
        )
        if not len(inside.origin):
            return None
        found = inside.take(np.argmin(self._kinds[inside.marker], keepdims=True))
        return self._describe(found, int(np.argmax(columns[first.origin == found.origin][0])))

    def _describe(self, cell: _Cells, column: int) -> Obstacle:
        point, (marker,) = cell.corners[0].mean(axis=0), cell.marker
        site = self._sites[self._site_of[marker]]
        # Nudging each variable in turn shows which ones the singularity depends on.
        nudged = np.arange(min(self.model.size, 256))
        nudges = _SMALL * self._widths * (np.arange(self.model.size) == nudged[:, None])
        _, markers, action = inspect(self.model, np.vstack([point + nudges, point - nudges]))
        changes = np.nan_to_num(abs(np.subtract(*np.split(markers[:, marker], 2))), nan=1.0)
        variables = np.flatnonzero(changes > 0.1 * changes.max()) if changes.any() else None
        cause = Cause.EDGE if np.any(action.real == np.inf) else _CAUSES[site.kind]
        place = f"at {show(self.model, point, variables)}"
        return Obstacle(cause, subject(self.model, column), place, site.operation)
