"""The search for other valleys of the action, and which of them the chains are in."""

import functools

import numpy as np
from scipy.sparse.csgraph import connected_components

from thimble_blackjax._core.arrays import nearest_image
from thimble_blackjax._core.types import Positions, Reals
from thimble_blackjax.geometry.obstacle import show
from thimble_blackjax.warmup.clock import check_time
from thimble_blackjax.warmup.pilot.chains import FAST, MEDIUM, PilotChains
from thimble_blackjax.warmup.pilot.density import Evaluation, evaluate
from thimble_blackjax.warmup.pilot.descent import descend, is_sloping
from thimble_blackjax.warmup.pilot.summary import observables_at

_MAX_AXES = 48  # along which the action is scanned for valleys
_SCAN = np.geomspace(1, 3e4, 44)  # in widths; a large model takes every third
_BARRIER = 2.0  # of Re S_eff between two minima, above the higher, that makes them two modes
_NEGLIGIBLE = 20.0  # of a mode's log-weight below the best, beside the estimate's own error
_COPY = 0.2  # of a result's standard deviation, within which two minima count as one
SMALL = 32  # variables
_DESCENT_STEPS = 40
_SHARES = np.linspace(0, 1, 11)[1:-1, None]  # of the way between two minima, where it is tested
_BOTTOM = 1e-4  # a slope, in widths, that a descent reaches only at a minimum
KEPT_SHARE = 4  # one in so many chains stays where it is during a search
_DEEP, _STEEP = 30.0, 1e3  # a valley this far below the chains must end in a slope less than that


class Unbounded(Exception):
    """The weight grows without bound along a valley of the contour, which the text names."""


@np.errstate(all="ignore")
def _valleys(chains: PilotChains, center: Reals, count: int) -> Positions:
    """The lowest dips of the action along lines through ``center``, other than its own."""
    model, widths = chains.model, np.sqrt(chains.variances[0])
    # A variable unlike the others, such as an order parameter, is the likeliest to have two wells.
    oddity = abs(np.log(widths / np.median(widths))) + abs(center - np.median(center)) / widths
    axes = np.argsort(-oddity, kind="stable")[: _MAX_AXES if model.size <= 1024 else 4]
    directions = [widths * (np.arange(model.size) == axis) for axis in axes]
    if model.size > 1:
        directions += [widths, center / np.max(abs(center) / widths + 1e-300)]
    scan = _SCAN[:: 1 if model.size <= 16 else 3]
    dips = []
    for direction in directions:
        check_time(chains.deadline)
        reach = np.min(model.period / abs(direction))
        steps = scan if np.isinf(reach) else np.linspace(0, reach / 2, len(scan) + 1)[1:] * 1.1
        points = center + np.concatenate([-steps[::-1], [0], steps])[:, None] * direction
        heights = evaluate(model, chains.contour, points).action.real
        is_dip = (heights[1:-1] < heights[:-2]) & (heights[1:-1] <= heights[2:])
        is_dip[len(steps) - 2 : len(steps) + 1] = False
        dips += [(heights[1 + index], points[1 + index]) for index in np.flatnonzero(is_dip)]
    dips.sort(key=lambda dip: dip[0])
    return np.array([point for _, point in dips[:count]]).reshape(-1, model.size)


@np.errstate(all="ignore")
def spread(chains: PilotChains) -> None:
    """Send most chains to other valleys or far out; recall those that land where nothing weighs."""
    model, random, total = chains.model, chains.random, len(chains.step_sizes)
    variances, positions = chains.variances[0], chains.state.position.copy()
    downhill = functools.partial(descend, model, chains.contour, deadline=chains.deadline)
    bottom = downhill(positions[:1], variances, _DESCENT_STEPS).position[0]
    valleys = _valleys(chains, bottom, total // 2)
    kept = total // KEPT_SHARE
    reach = np.geomspace(2, 100, total - kept - len(valleys))[:, None] * np.sqrt(variances)
    noise = random.normal(size=reach.shape) * (
        random.uniform(size=reach.shape) < random.uniform(0.2, 2, (len(reach), 1))
    )
    starts = np.vstack([valleys, bottom + np.minimum(reach, model.period) * noise])
    starts[-1] = -bottom
    lows = downhill(starts, variances, _DESCENT_STEPS, flat_enough=1.0)
    is_deep = lows.action.real < chains.state.action.real.min() - _DEEP - 2 * model.size
    if is_deep.any():
        deep = downhill(lows.position[is_deep], variances, 10 * _DESCENT_STEPS, 1.0)
        if np.any(is_steep := np.max(abs(deep.slope) * np.sqrt(variances), axis=1) > _STEEP):
            raise Unbounded(show(model, deep.position[is_steep][0], digits=1))
        lows.position[is_deep] = deep.position
    positions[kept:] = np.where(np.isfinite(lows.action)[:, None], lows.position, positions[kept:])
    check_time(chains.deadline)
    chains.state, usual = evaluate(model, chains.contour, positions), np.median(chains.step_sizes)
    chains.run(16, FAST)
    draws = chains.run(12, MEDIUM)
    # A mode counts by its volume as well as its height: a high one may be wide.
    widths = np.fmin(
        np.mean(draws.slope**2, axis=1) ** -0.5, np.minimum(1e3 * np.sqrt(variances), model.period)
    )
    log_weights = np.log(widths).sum(axis=1) - draws.action.real.mean(axis=1)
    doubt = _NEGLIGIBLE + 3 * np.sqrt(model.size) + 0.1 * model.size
    is_sound = (np.ptp(draws.action.real, axis=1) > 0) | (np.arange(total) < kept)
    log_weights = np.where(is_sound, np.nan_to_num(log_weights, nan=-np.inf), -np.inf)
    chains.keep(np.flatnonzero(log_weights >= log_weights.max() - doubt))
    chains.step_sizes = np.minimum(chains.step_sizes, 10 * usual)


@np.errstate(all="ignore")
def basins(chains: PilotChains) -> np.ndarray:
    """A label for each chain. Two have the same if no barrier parts the minima below them."""
    model = chains.model
    lows = descend(
        model,
        chains.contour,
        chains.state.position,
        chains.variances,
        3 * _DESCENT_STEPS,
        deadline=chains.deadline,
    )
    heights, total = lows.action.real, len(chains.step_sizes)
    is_linked = np.eye(total, dtype=bool) if model.size <= SMALL else _are_copies(chains, lows)
    for first in range(total):
        labels = connected_components(is_linked)[1]
        if len(others := np.flatnonzero((labels != labels[first]) & (np.arange(total) > first))):
            check_time(chains.deadline)
            moves = np.asarray(
                nearest_image(lows.position[others] - lows.position[first], model.period)
            )
            points = (lows.position[first] + _SHARES * moves[:, None]).reshape(-1, model.size)
            tops = (
                evaluate(model, chains.contour, points).action.real.reshape(len(others), -1).max(1)
            )
            is_linked[first, others] = tops < np.maximum(heights[first], heights[others]) + _BARRIER
    return _without_bends(chains, lows, connected_components(is_linked)[1])


def _without_bends(chains: PilotChains, lows: Evaluation, labels: np.ndarray) -> np.ndarray:
    """Recall each group of chains that only lies further up another's valley; return the labels.

    A descent stalls in a curved valley, such as a funnel, and straight lines cross its walls. Such
    a group has no minimum, and a line to a lower one finds no barrier if it may slide sideways.
    """
    if not labels.any():
        return labels
    model, heights, variances = chains.model, lows.action.real, chains.variances
    order, is_kept = np.argsort(heights), np.ones(len(labels), bool)
    lowest = order[np.sort(np.unique(labels[order], return_index=True)[1])][1:]
    slide = functools.partial(
        descend, model, chains.contour, max_steps=3 * _DESCENT_STEPS, deadline=chains.deadline
    )
    bottoms = slide(lows.position[lowest], variances[lowest], flat_enough=_BOTTOM)
    for chain in lowest[is_sloping(bottoms.slope, variances[lowest], _BOTTOM)]:
        below = (heights < heights[chain]) & (labels != labels[chain])
        moves = np.asarray(nearest_image(lows.position[below] - lows.position[chain], model.period))
        if below.any():
            move = moves[np.argmin(np.sum(moves**2 / variances[chain], axis=1))]
            path = slide(lows.position[chain] + _SHARES * move, variances[chain], across=move[None])
            if path.action.real.max() < heights[chain] + _BARRIER:
                is_kept &= labels != labels[chain]
    chains.keep(np.flatnonzero(is_kept))
    return np.resize(np.unique(labels[is_kept], return_inverse=True)[1], len(labels))


def _are_copies(chains: PilotChains, lows: Evaluation) -> np.ndarray:
    """Which pairs of minima have the same weight and observables, as a symmetry's copies do."""

    def results(points: Evaluation) -> np.ndarray:
        weights = np.stack([points.action.real, np.exp(1j * points.action.imag)], axis=-1)
        return np.concatenate([weights, *observables_at(chains, points)], axis=-1)

    values, spreads = results(lows.take(np.s_[:, None])), results(chains.run(8)).std(axis=1)
    allowed = _COPY * np.median(spreads, axis=0) + 1e-12 * abs(values)
    return np.all(abs(values - values.swapaxes(0, 1)) <= allowed, axis=2)
