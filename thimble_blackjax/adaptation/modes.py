"""Finding the separate modes of a weight, weighing them, and joining them for the sampler."""

import numpy as np
from scipy import special
from scipy.sparse.csgraph import connected_components

from thimble_blackjax._arrays import nearest_image
from thimble_blackjax._types import Positions, Reals
from thimble_blackjax.adaptation import heating
from thimble_blackjax.adaptation.clock import is_past
from thimble_blackjax.adaptation.density import Evaluation, evaluate
from thimble_blackjax.adaptation.descent import descend
from thimble_blackjax.adaptation.notes import Note, note
from thimble_blackjax.adaptation.pilot import FAST, MEDIUM, SLOW, PilotChains, r_hat
from thimble_blackjax.adaptation.summary import observables_at
from thimble_blackjax.flat import FlatModel
from thimble_blackjax.geometry.obstacle import show
from thimble_blackjax.samplers.jumps import Modes

MAX_MODES = 16
_MAX_AXES = 48  # along which the action is scanned for valleys
_SCAN = np.geomspace(1, 3e4, 44)  # in widths; a large model takes every third
_BARRIER = 2.0  # of Re S_eff between two minima, above the higher, that makes them two modes
_NEGLIGIBLE = 20.0  # of a mode's log-weight below the best, beside the estimate's own error
_SPLIT = ((24, 1.2), (96, 1.1))  # lengths of runs, and the R-hat that both must exceed
_JOINED = 1.25  # R-hat
_COPY = 0.2  # of a result's standard deviation, within which two minima count as one
_DENSE = 12  # variables; up to here a mode's shape includes the correlations
_SMALL = 32  # variables
_DESCENT_STEPS = 40
_MAX_SEARCHES = 3
_KEPT_SHARE = 4  # one in so many chains stays where it is during a search

CUT_SHORT = note(
    "warm_up_cut_short",
    "Time ran out before the warm-up could look for separate modes of the weight.",
    "Raise max_seconds.",
)


def join_modes(chains: PilotChains) -> list[Note]:
    """Spread the chains over every mode that matters, and give them the moves between those."""
    if is_past(chains.deadline):
        return [CUT_SHORT]
    chains.modes = chains.heating = None
    _spread(chains)
    if not all(_disagreement(chains, chains.run(count, SLOW)) > limit for count, limit in _SPLIT):
        return []
    labels = _basins(chains)
    count = labels.max() + 1
    if count == 1:  # slow, as in a heavy tail, but with nothing to cross
        return []
    is_complete = False
    for _ in range(_MAX_SEARCHES):  # from the modes just found, which may have further neighbours
        if is_complete or count > len(labels) // _KEPT_SHARE:
            break
        chains.keep(np.unique(labels, return_index=True)[1][::-1])
        _spread(chains)
        labels = _basins(chains)
        is_complete, count = labels.max() < count, labels.max() + 1
    centers = chains.state.position[np.unique(labels, return_index=True)[1]]
    if count <= MAX_MODES:
        chains.modes = _fit(chains, labels)
        centers = np.asarray(chains.modes.centers)[:count]
    is_joined = (
        chains.modes is not None
        and _disagreement(chains, chains.run(96).take(np.s_[:, 32:])) < _JOINED
    )
    # While each search finds new modes there are more, which only heating would reach.
    if not (is_complete and is_joined) and heating.add_heating(chains, _disagreement):
        return []
    return (
        []
        if is_joined
        else [separate_modes(chains.model, centers, "The weight has separate modes")]
    )


def separate_modes(model: FlatModel, centers: Positions, opening: str) -> Note:
    """The finding for modes that the chains do not move between, with their places."""
    order = np.argsort(-np.ptp(centers, axis=0) / model.widths)
    places = "; ".join(
        [show(model, center, order, digits=1) for center in centers[:4]]
        + ["..."] * (len(centers) > 4)
    )
    return note(
        "separate_modes",
        f"{opening} (near {places}) between which the chains rarely move, so their shares may be "
        "wrong.",
        "Change variables so that the modes have like shapes and lie closer, or treat them one by "
        "one.",
    )


def _disagreement(chains: PilotChains, draws: Evaluation) -> float:
    """The largest R-hat of the action and of the coordinates, with angles as points of a circle.

    In a large model the observables and the phase take the place of the coordinates. Its chains may
    drift along a symmetry for long, and no result depends on that.
    """
    period, columns = chains.model.period, [draws.position]
    if chains.model.size > _SMALL:
        columns = [*observables_at(chains, draws), np.exp(1j * draws.action.imag)[..., None]]
    elif np.isfinite(period).any():
        turns = np.exp(2j * np.pi * draws.position / period)
        columns = [np.where(np.isfinite(period), turns, draws.position)]
    heights = draws.action.real - np.median(draws.action.real)
    return max(r_hat(series) for series in (*columns, heights[..., None]) if series.size)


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
def _spread(chains: PilotChains) -> None:
    """Send most chains to other valleys or far out; recall those that land where nothing weighs."""
    model, random, total = chains.model, chains.random, len(chains.step_sizes)
    variances, positions = chains.variances[0], chains.state.position.copy()
    bottom = descend(model, chains.contour, positions[:1], variances, _DESCENT_STEPS).position[0]
    valleys = _valleys(chains, bottom, total // 2)
    kept = total // _KEPT_SHARE
    reach = np.geomspace(2, 100, total - kept - len(valleys))[:, None] * np.sqrt(variances)
    noise = random.normal(size=reach.shape) * (
        random.uniform(size=reach.shape) < random.uniform(0.2, 2, (len(reach), 1))
    )
    starts = np.vstack([valleys, bottom + np.minimum(reach, model.period) * noise])
    starts[-1] = -bottom
    lows = descend(model, chains.contour, starts, variances, _DESCENT_STEPS, flat_enough=1.0)
    positions[kept:] = np.where(np.isfinite(lows.action)[:, None], lows.position, positions[kept:])
    chains.state, usual = evaluate(model, chains.contour, positions), np.median(chains.step_sizes)
    chains.run(16, FAST)
    draws = chains.run(12, MEDIUM)
    # A mode counts by its volume as well as its height: a high one may be wide.
    widths = np.fmin(
        np.mean(draws.slope**2, axis=1) ** -0.5, np.minimum(1e3 * np.sqrt(variances), model.period)
    )
    log_weights = np.log(widths).sum(axis=1) - draws.action.real.mean(axis=1)
    doubt = _NEGLIGIBLE + 3 * np.sqrt(model.size) + 0.1 * model.size
    is_kept = log_weights > np.nanmax(log_weights) - doubt
    is_kept &= (np.ptp(draws.action.real, axis=1) > 0) | (np.arange(total) < kept)
    chains.keep(np.flatnonzero(is_kept) if is_kept.any() else np.arange(kept))
    chains.step_sizes = np.minimum(chains.step_sizes, 10 * usual)


@np.errstate(all="ignore")
def _basins(chains: PilotChains) -> np.ndarray:
    """A label for each chain. Two have the same if no barrier parts the minima below them."""
    model = chains.model
    lows = descend(
        model, chains.contour, chains.state.position, chains.variances, 3 * _DESCENT_STEPS
    )
    heights, total = lows.action.real, len(chains.step_sizes)
    is_linked = np.eye(total, dtype=bool) if model.size <= _SMALL else _are_copies(chains, lows)
    shares = np.linspace(0, 1, 11)[1:-1, None]
    for first in range(total):
        labels = connected_components(is_linked)[1]
        if len(others := np.flatnonzero((labels != labels[first]) & (np.arange(total) > first))):
            moves = np.asarray(
                nearest_image(lows.position[others] - lows.position[first], model.period)
            )
            points = (lows.position[first] + shares * moves[:, None]).reshape(-1, model.size)
            tops = (
                evaluate(model, chains.contour, points).action.real.reshape(len(others), -1).max(1)
            )
            is_linked[first, others] = tops < np.maximum(heights[first], heights[others]) + _BARRIER
    return connected_components(is_linked)[1]


def _are_copies(chains: PilotChains, lows: Evaluation) -> np.ndarray:
    """Which pairs of minima have the same weight and observables, as a symmetry's copies do."""

    def results(points: Evaluation) -> np.ndarray:
        weights = np.stack([points.action.real, np.exp(1j * points.action.imag)], axis=-1)
        return np.concatenate([weights, *observables_at(chains, points)], axis=-1)

    values, spreads = results(lows.take(np.s_[:, None])), results(chains.run(8)).std(axis=1)
    allowed = _COPY * np.median(spreads, axis=0) + 1e-12 * abs(values)
    return np.all(abs(values - values.swapaxes(0, 1)) <= allowed, axis=2)


def _fit(chains: PilotChains, labels: np.ndarray) -> Modes:
    """Share the chains evenly among the modes, measure each, and tune one sampler for all."""
    firsts = np.unique(labels, return_index=True)[1]
    groups = np.resize(np.arange(len(firsts)), len(labels))
    chains.keep(firsts)
    chains.settle(3, groups)
    draws = chains.run(48, SLOW)
    owned = [draws.take(groups == group) for group in range(len(firsts))]
    modes = modes_of(
        chains.model, [own.position for own in owned], [-own.action.real.mean() for own in owned]
    )
    chains.variances = np.tile(np.exp(np.log(chains.variances).mean(axis=0)), (len(labels), 1))
    chains.run(16, FAST)
    chains.run(8, MEDIUM)
    # The narrowest mode sets the step; in the wider ones the jumps make up for it.
    step_size = min(np.median(chains.step_sizes[groups == group]) for group in range(len(firsts)))
    chains.step_sizes = np.full(len(labels), step_size)
    return modes


def modes_of(model: FlatModel, draws: list[Positions], mean_logdensities: list[float]) -> Modes:
    """Fit a Gaussian to each mode's draws. The list is padded to share compilations."""
    centers, scales = [], []
    for own in (positions.reshape(-1, model.size) for positions in draws):
        offsets = np.asarray(nearest_image(own - own[-1], model.period))
        centers.append(own[-1] + offsets.mean(axis=0))
        offsets = offsets - offsets.mean(axis=0)
        widths = offsets.std(axis=0) + 1e-14 * abs(centers[-1]) + 1e-30
        if model.size <= _DENSE:
            ridge = 2 * model.size / len(own)
            correlations = (offsets / widths).T @ (offsets / widths) / len(own) + ridge * np.eye(
                model.size
            )
            widths = widths[:, None] * np.linalg.cholesky(correlations / (1 + ridge))
        scales.append(widths)
    roots = np.array(scales)
    log_volumes = np.log(np.diagonal(roots, 0, 1, 2) if roots.ndim == 3 else roots).sum(axis=1)
    # Half of the proposals go evenly to all modes, in case an estimate is far off.
    shares = (special.softmax(log_volumes + mean_logdensities) + 1 / len(roots)) / 2
    padded = np.minimum(np.arange(len(roots) + -len(roots) % 4), len(roots) - 1)
    log_shares = np.append(np.log(shares), np.full(len(padded) - len(roots), -np.inf))
    inverses = np.linalg.inv(roots) if roots.ndim == 3 else 1 / roots
    return Modes(
        np.array(centers)[padded], roots[padded], inverses[padded], log_volumes[padded], log_shares
    )
