"""Weighing the separate modes of a weight, and joining them for the sampler."""

import numpy as np
from scipy import special

from thimble_blackjax._core.arrays import nearest_image
from thimble_blackjax._core.types import Positions
from thimble_blackjax.geometry.obstacle import show
from thimble_blackjax.samplers.jumps import Modes
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup.clock import OutOfTime, check_time, is_past
from thimble_blackjax.warmup.modes import heating
from thimble_blackjax.warmup.modes.search import KEPT_SHARE, SMALL, basins, spread
from thimble_blackjax.warmup.notes import Note, note
from thimble_blackjax.warmup.pilot.chains import FAST, MEDIUM, SLOW, PilotChains, r_hat
from thimble_blackjax.warmup.pilot.density import Evaluation
from thimble_blackjax.warmup.pilot.summary import observables_at

MAX_MODES = 16
_SPLIT = ((24, 1.2), (96, 1.1))  # lengths of runs, and the R-hat that both must exceed
_UNEVEN = 10.0
_JOINED = 1.25  # R-hat
_DENSE = 12  # variables; up to here a mode's shape includes the correlations
_MAX_SEARCHES = 3

CUT_SHORT = note(
    "warm_up_cut_short",
    "Time ran out before the warm-up could search the weight for separate modes.",
    "Raise max_seconds.",
)


def join_modes(chains: PilotChains) -> list[Note]:
    """Spread the chains over every mode that matters, and give them the moves between those."""
    before = vars(chains) | {"variances": chains.variances.copy()}
    try:
        check_time(chains.deadline)
        notes = _join_modes(chains)
    except OutOfTime:
        # Chains that are on their way from far out would spoil the first draws.
        if chains.modes is None:
            vars(chains).update(before)
        return [CUT_SHORT]
    # Past the deadline, runs are too short for their R-hat to tell.
    return notes + [CUT_SHORT] * is_past(chains.deadline)


def _join_modes(chains: PilotChains) -> list[Note]:
    had_modes, chains.modes, chains.heating = chains.modes is not None, None, None
    spread(chains)
    check_time(chains.deadline)
    # One chain in a narrow mode hardly moves R-hat, but its step size stands out.
    is_uneven = chains.step_sizes.min() < np.median(chains.step_sizes) / _UNEVEN
    tests = (_disagreement(chains, chains.run(count, SLOW)) > limit for count, limit in _SPLIT)
    if not (had_modes or is_uneven or all(tests)):
        return []
    labels = basins(chains)
    count = labels.max() + 1
    if count == 1:
        # There is nothing to cross, but the chains are slow, as between a spike and a broad tail.
        if chains.model.size <= _DENSE:
            chains.modes = _fit(
                chains, np.argsort(np.argsort(chains.step_sizes)) // (len(labels) // 2)
            )
        return []
    is_complete = False
    for _ in range(_MAX_SEARCHES):  # from the modes just found, which may have further neighbours
        if is_complete or count > len(labels) // KEPT_SHARE:
            break
        chains.keep(np.unique(labels, return_index=True)[1][::-1])
        spread(chains)
        labels = basins(chains)
        is_complete, count = labels.max() < count, labels.max() + 1
    centers = chains.state.position[np.unique(labels, return_index=True)[1]]
    if count <= MAX_MODES:
        chains.modes = _fit(chains, labels)
        centers = np.asarray(chains.modes.centers)[:count]
    is_joined = False
    if chains.modes is not None:
        draws = chains.run(96)  # or fewer, for lack of time or memory
        is_joined = (
            _disagreement(chains, draws.take(np.s_[:, draws.action.shape[1] // 3 :])) < _JOINED
        )
    # While each search finds new modes there are more, which only heating would reach.
    check_time(chains.deadline)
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
    if chains.model.size > SMALL:
        columns = [*observables_at(chains, draws), np.exp(1j * draws.action.imag)[..., None]]
    elif np.isfinite(period).any():
        turns = np.exp(2j * np.pi * draws.position / period)
        columns = [np.where(np.isfinite(period), turns, draws.position)]
    heights = draws.action.real - np.median(draws.action.real)
    return max(r_hat(series) for series in (*columns, heights[..., None]) if series.size)


def _fit(chains: PilotChains, labels: np.ndarray) -> Modes:
    """Share the chains evenly among the modes, measure each, and tune one sampler for all."""
    members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    turns, groups = np.divmod(np.arange(len(labels)), len(members))
    chains.keep(
        np.array(
            [members[g][turn % len(members[g])] for turn, g in zip(turns, groups, strict=True)]
        )
    )
    chains.settle(3, groups)
    check_time(chains.deadline)
    draws = chains.run(48, SLOW)
    owned = [draws.take(groups == group) for group in range(len(members))]
    modes = modes_of(
        chains.model, [own.position for own in owned], [-own.action.real.mean() for own in owned]
    )
    chains.variances = np.tile(np.exp(np.log(chains.variances).mean(axis=0)), (len(labels), 1))
    chains.run(16, FAST)
    chains.run(8, MEDIUM)
    # The narrowest mode sets the step; in the wider ones the jumps make up for it.
    step_size = min(np.median(chains.step_sizes[groups == group]) for group in range(len(members)))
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
