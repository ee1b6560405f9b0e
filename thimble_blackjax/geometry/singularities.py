"""The search for poles, cuts and kinks in the region that a deformation sweeps.

Two ways lead to places where a marker vanishes or jumps. Sheets show every marker at once, but meet
only large singular sets; Newton's method finds small ones, for a few markers at a time. A circle
round such a place then tells a true singularity from a harmless one, such as a zero of the weight.
Where switches are too many for either way, `switches` tests them together.

The budget is counted in evaluations of the model, of which a dear model gets few. So the work grows
no faster than the model, and depends on no clock.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from thimble_blackjax._core.types import Fields, Positions, Reals
from thimble_blackjax.geometry import cauchy
from thimble_blackjax.geometry.cells import (
    Cells,
    Heights,
    best,
    is_noise,
    narrowed,
    sheet,
    suspects,
    wrapped,
)
from thimble_blackjax.geometry.chase import USUAL_STEPS, Hits, chase
from thimble_blackjax.geometry.far_field import along
from thimble_blackjax.geometry.markers import Markers, describe_site
from thimble_blackjax.geometry.obstacle import Cause, Obstacle, Paths, show, subject
from thimble_blackjax.geometry.primitives import Kind
from thimble_blackjax.geometry.switches import harmful_switch
from thimble_blackjax.tracing.flat import FlatModel

# Each of the two ways gets this work in one check, in multiplications, or else so many evaluations.
_WORK, _LEAST_EVALUATIONS = 5e8, 64
_RESERVE = 40  # times as much, for all checks together, clears harmless markers one by one
_MAX_NUMBERS = 2**21  # markers or coordinates that are held at once
_LANES, _LEAST_LANES = 32, 4
_EVALUATIONS_PER_CELL = 400
# By kind, in widths: the size of a cell round which a circle is drawn. A switch may have a kink of
# high order. In a tiny cell, a zero has proved to be inside the sheet.
_SMALL, _TINY = np.array([1e-3, 1e-3, 1e-2, 1e-3]), np.full(len(Kind), 1e-10)
_FEW = 2  # variables; up to here the sheets can afford to follow everything that they see
_NUM_SHEETS, _SOME = 5, 6  # up to so many variables, each has two sheets of its own too
_NUM_LINES = 3
_BENT = 0.3  # of a logarithm across a cell; among many variables a straighter one is not followed
_PROOFS = 8  # harmless cases, for each of up to as many elements, after which sheets trust a site
_CAUSES = [Cause.POLE, Cause.CUT, Cause.KINK, Cause.CUT]


def _from_domain(model: FlatModel, paths: Paths, positions: Positions) -> Fields:
    """The search moves in straight lines, which leave a group or a sphere."""
    return paths(np.asarray(model.space.retracted(positions)))


class Search:
    """Looks for singularities of one model, along as many deformations as it is given.

    ``doubt`` names an operation for which the budget ran out, on a deformation that passed.
    """

    def __init__(self, model: FlatModel, has_reserve: bool = True) -> None:
        self.model, self._markers = model, Markers(model)
        self.doubt: str | None = None
        self._reserve = float(_RESERVE * has_reserve)
        sizes = np.array([site.size for site in self._markers.sites], int)
        self._is_thorough = model.size <= _FEW
        self._least_score = 0.0 if self._is_thorough else _BENT
        self._proofs_due = np.minimum(sizes, _PROOFS) * (2**30 if self._is_thorough else _PROOFS)
        self._is_cleared = np.zeros(sizes.sum(), bool)
        is_switch = np.array([site.kind == Kind.SWITCH for site in self._markers.sites], bool)
        self._has_crowd = bool(np.any(is_switch & (sizes > _PROOFS)))  # yet to be tested as one
        self._operation = functools.cache(functools.partial(describe_site, model))

    @functools.cached_property
    def _is_wanted(self) -> np.ndarray:
        is_wanted = ~self._markers.harmless()
        if is_wanted.any():
            self._markers.compile_both()
        return is_wanted

    @functools.cached_property
    def _allowance(self) -> int:
        return int(max(_WORK / self._markers.work, _LEAST_EVALUATIONS))

    @np.errstate(all="ignore")
    def along(
        self, paths: Paths, typical: Positions, weight_has_poles: bool = True
    ) -> Obstacle | None:
        """The first singularity found between the ends of ``paths``."""
        if not self._is_wanted.any():
            return None
        paths = functools.partial(_from_domain, self.model, paths)
        count = min(_MAX_NUMBERS // (3 * len(self._is_wanted)), self._allowance // 16)
        typical = typical[: int(np.clip(count, 4, 16))]
        values, action = self._markers(along(paths(typical), np.linspace(0, 1, 3)))
        ends = action.real[np.isfinite(action[:, -1]), -1]
        level = np.median(ends) if len(ends) else np.inf
        obstacle = self._by_sheets(paths, typical, level, weight_has_poles)
        if obstacle is None and self.model.size > 1:
            obstacle = self._by_newton(paths, typical, values, level, weight_has_poles)
        return obstacle or (self._by_lines(typical, level) if self._has_crowd else None)

    def _by_lines(self, typical: Positions, level: float) -> Obstacle | None:
        """Kinks on the real domain, among more switches than could be followed one by one."""
        limit = Heights.above(level, self.model.size).limit
        count = min(self._allowance // 100, _MAX_NUMBERS // (64 * self.model.size))
        count = min(count, _MAX_NUMBERS // len(self._is_wanted))
        for base, direction in itertools.islice(self._lines(typical), _NUM_LINES):
            found = harmful_switch(self._markers, base, direction, np.clip(count, 8, 48), limit)
            if found:
                center, radii, marker = found[0], found[1][None], found[2]
                (columns,) = self._harm(
                    center[None], radii[None], np.array([marker]), level, True, cauchy.SMALL_GAP
                )
                if columns.any():
                    return self._describe(center, radii, marker, columns)
        self._has_crowd = False
        return None

    def _by_sheets(
        self, paths: Paths, typical: Positions, level: float, weight_has_poles: bool
    ) -> Obstacle | None:
        markers, size = self._markers, self.model.size
        end = markers.num_evaluations + self._allowance
        count = int(np.clip(min(_MAX_NUMBERS / 16 / size, self._allowance / 35), 16, 64))
        count *= 3 if size == 1 else 1
        for base, direction in self._lines(typical):
            is_wanted = self._is_wanted & (self._proofs_due > 0)[markers.site_of]
            if size > 1 and self._allowance < _EVALUATIONS_PER_CELL:
                is_wanted &= markers.kinds != Kind.ZERO  # Newton's method reaches them sooner
            if markers.num_evaluations >= end or not is_wanted.any():
                break
            marks = (typical[:, 0] - base) / direction if size == 1 else np.empty(0)
            corners = sheet(self.model, paths, base, direction, count, marks)
            is_short = np.all(abs(corners[:, -1] - corners[:, 0]) < _SMALL[0] * markers.widths)
            nodes = along(corners, np.linspace(0, 1, 2 if is_short else max(corners.shape[1], 4)))
            heights = Heights.above(level, int(np.count_nonzero(direction)))
            per_site = 48 if self._is_thorough else _PROOFS
            cells = suspects(markers, nodes, is_wanted, heights, self._least_score, per_site)
            cells = cells.take(np.s_[: 1 + self._allowance // _EVALUATIONS_PER_CELL])
            if obstacle := self._examine(cells, heights, weight_has_poles):
                return obstacle
        return None

    def _lines(self, typical: Positions) -> Iterator[tuple[Reals, Reals]]:
        """The bases and the directions of the sheets."""
        size, widths, random = self.model.size, self._markers.widths, np.random.default_rng(0)
        shape = (_NUM_SHEETS, size)
        directions = [*(random.choice([-1.0, 1.0], shape) * random.uniform(0.7, 1.3, shape))]
        directions[1] = np.ones(size)
        if size <= _SOME:
            directions = [*directions, *np.eye(size), *np.eye(size)] if size > 1 else [np.ones(1)]
        for index, direction in enumerate(directions):
            yield typical[index % len(typical)], direction * widths

    def _examine(self, cells: Cells, heights: Heights, weight_has_poles: bool) -> Obstacle | None:
        """Follow suspicious cells to what is in them."""
        markers = self._markers
        cells = narrowed(markers, cells, _SMALL, heights.limit, self._least_score)
        if not len(cells.origin):
            return None
        first = cells.take(np.unique(cells.origin, return_index=True)[1])
        sides, lengths = first.sides(markers.widths)
        radii = 4 * sides * (lengths.max(axis=1, keepdims=True) / (lengths + 1e-300))[..., None]
        centers = first.corners.mean(axis=1)
        columns = self._harm(centers, radii, first.marker, heights.level, weight_has_poles)
        is_harmful = columns.any(axis=1)
        np.subtract.at(self._proofs_due, markers.site_of[first.marker[~is_harmful]], 1)
        # A pole just beside the sheet is in nobody's way, nor is a harmless cut that ends in it.
        harmful = cells.take(np.isin(cells.origin, first.origin[is_harmful]))
        inside = narrowed(markers, harmful, _TINY, np.inf, self._least_score)
        points, indices = inside.corners.mean(axis=1), np.searchsorted(first.origin, inside.origin)
        if (is_cut := markers.kinds[inside.marker] == Kind.CUT).any():
            tiny = points[is_cut], radii[indices[is_cut]] * (_TINY / _SMALL)[Kind.CUT]
            is_cut[is_cut] = ~cauchy.is_singular(markers, *tiny).any(axis=1)
        if is_cut.all():
            return None
        found = np.argmin(np.where(is_cut, len(Kind), markers.kinds[inside.marker]))
        index = indices[found]
        return self._describe(points[found], radii[index], first.marker[index], columns[index])

    def _by_newton(
        self, paths: Paths, typical: Positions, values: Fields, level: float, weight_has_poles: bool
    ) -> Obstacle | None:
        """Chase the likeliest markers, from the points at which ``values`` show them nearest."""
        markers, limit = self._markers, Heights.above(level, np.sqrt(self.model.size)).limit
        chosen, draws, stages, is_stirred = self._starts(values)
        end, done, is_clearing = markers.num_evaluations + self._allowance, 0, False
        # Every site gets a lane, however dear the model.
        owed = len(np.unique(markers.site_of[chosen]))
        while done < len(chosen):
            begun = markers.num_evaluations
            if done >= owed and not is_clearing and (begun >= end or not is_stirred[done:].any()):
                break
            if begun >= end and self._reserve <= 0:
                self.doubt = markers.sites[markers.site_of[chosen[done]]].operation
                break
            affordable = self._allowance // (USUAL_STEPS * (1 + markers.evaluations_per_slope))
            count = np.clip(affordable, min(owed, _LEAST_LANES), _LANES * (1 + bool(done)))
            lanes = slice(done, done + int(count))
            starts, shares = typical[draws[lanes]], stages[lanes] / 2
            hits = chase(markers, paths, starts, shares, chosen[lanes], limit)
            if obstacle := self._judge(hits, level, weight_has_poles):
                return obstacle
            # While lanes arrive at markers never seen before, the rest are likely crossed too.
            is_clearing = not self._is_cleared[hits.marker].all()
            self._is_cleared[hits.marker], done = True, lanes.stop
            if begun >= end:
                self._reserve -= (markers.num_evaluations - begun) / self._allowance
        return None

    def _starts(self, values: Fields) -> tuple[np.ndarray, ...]:
        """The lanes in order: marker, draw, stage, and whether the deformation stirs the marker."""
        markers = self._markers
        (chosen,) = np.nonzero(self._is_wanted & (markers.kinds != Kind.JUMP))
        kinds, values = markers.kinds[chosen], values[..., chosen]
        turns = abs(wrapped(values - values[:, :1]).imag)
        depths = np.where(kinds == Kind.SWITCH, np.log(abs(values.real) + 1e-300), values.real)
        depths = np.where(kinds == Kind.CUT, -abs(values.imag), depths - depths.mean(axis=(0, 1)))
        turns = np.where(kinds == Kind.SWITCH, np.pi * (values.imag != values.imag[0, 0]), turns)
        scores = np.nan_to_num(turns - depths, posinf=0.0, neginf=0.0)
        # With few markers, each gets several starts.
        count = int(np.clip(_LANES // max(len(chosen), 1), 1, len(values)))
        draws = np.argsort(-scores.max(axis=1), axis=0)[:count].ravel()
        columns = np.tile(np.arange(len(chosen)), count)
        scores = scores[draws, :, columns]
        # Every site takes its turn, and a marker that has proved harmless waits for the others.
        ranks = scores.max(axis=1) - 1e3 * self._is_cleared[chosen[columns]]
        order = best(markers.site_of[chosen[columns]], ranks, len(draws))
        is_stirred = (turns.max(axis=(0, 1)) > 1) & ~self._is_cleared[chosen]
        lanes = chosen[columns], draws, scores.argmax(axis=1), is_stirred[columns]
        return tuple(x[order] for x in lanes)

    def _judge(self, hits: Hits, level: float, weight_has_poles: bool) -> Obstacle | None:
        if not len(hits.marker):
            return None
        kinds = self._markers.kinds[hits.marker]
        # The circle round a cut leaves out the zero at its end, which may be beyond the contour.
        sizes = np.minimum(4 * _SMALL[kinds], np.where(kinds == Kind.CUT, hits.reach / 8, 1))
        radii = (sizes[:, None] * hits.directions)[:, None]
        columns = self._harm(hits.fields, radii, hits.marker, level, weight_has_poles)
        if not columns.any():
            return None
        index = np.argmin(np.where(columns.any(axis=1), kinds, len(Kind)))
        return self._describe(hits.fields[index], radii[index], hits.marker[index], columns[index])

    def _harm(
        self,
        centers: Fields,
        radii: Fields,
        chosen: np.ndarray,
        level: float,
        weight_has_poles: bool,
        gap: float = cauchy.GAP,
    ) -> np.ndarray:
        """For each place, whether the weight or an observable is singular in any of its circles."""
        markers = self._markers
        columns = cauchy.is_singular(markers, centers, radii, gap)
        if not weight_has_poles:
            columns &= ~columns[:, :1] | (markers.kinds[chosen, None] != Kind.ZERO)
        if (is_harmful := columns.any(axis=1)).any():
            points = cauchy.circles(centers[is_harmful], radii[is_harmful, 0], 4)
            action = markers(points, np.zeros((), int))[1]
            columns[is_harmful] &= ~is_noise(markers, points, action, level).any(1, keepdims=True)
        return columns

    def _describe(self, point: Fields, radii: Fields, marker: int, columns: np.ndarray) -> Obstacle:
        markers, column = self._markers, int(np.argmax(columns))
        site = markers.sites[markers.site_of[marker]]
        # The slopes just beside it show which variables the singularity depends on.
        offsets = np.random.default_rng(0).normal(size=(_PROOFS, self.model.size))
        near = point + 1e-4 * markers.widths * offsets
        chosen = np.full(len(near), marker)
        slopes = markers.slopes(near, chosen, markers(near, chosen)[0], np.full(len(near), 1e-8))
        slopes = np.nan_to_num(slopes / np.linalg.norm(slopes, axis=1, keepdims=True))
        sizes = abs(slopes).max(axis=0)
        variables = np.flatnonzero(sizes > 0.1 * sizes.max()) if sizes.any() else None
        rim = cauchy.circles(np.tile(point, (len(radii), 1)), radii, 4)
        is_edge = np.any(markers(rim, np.zeros((), int))[1].real == np.inf)
        cause, diverges = Cause.EDGE if is_edge else _CAUSES[site.kind], False
        if cause is Cause.POLE:
            # A pole is integrable if its order is below the number of directions that leave it.
            leaving = np.linalg.matrix_rank(np.vstack([slopes.real, slopes.imag]), tol=0.03)
            orders = cauchy.orders(markers, point.real, 1e-3 * markers.widths * offsets[0])
            if diverges := bool(max(leaving, 1) - 0.02 < orders.max() and leaving < _PROOFS):
                column = int(np.argmax(orders > orders.max() - 0.02))
        place = f"at {show(self.model, point, variables)}"
        operation = self._operation(int(markers.site_of[marker]))
        return Obstacle(cause, subject(self.model, column), place, operation, diverges)
