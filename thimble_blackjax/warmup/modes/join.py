"""Joining the separate modes of a weight for the sampler, or naming them if that fails."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from scipy import special

from thimble_blackjax._core.types import Positions
from thimble_blackjax.geometry.obstacle import show
from thimble_blackjax.samplers.jumps import Modes
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup.clock import OutOfTime, check_time, is_past
from thimble_blackjax.warmup.modes import sectors
from thimble_blackjax.warmup.modes.agreement import (
    SLOW_R_HAT,
    SMALL,
    are_split,
    compare,
    have_melted,
    long_verdict,
    resize,
)
from thimble_blackjax.warmup.modes.basins import basins, downhill
from thimble_blackjax.warmup.modes.heating import add_heating
from thimble_blackjax.warmup.modes.search import MAX_SEARCHES, spread
from thimble_blackjax.warmup.notes import Note, note
from thimble_blackjax.warmup.pilot.chains import FAST, MEDIUM, SLOW, PilotChains

MAX_MODES = 16  # between which chains jump; a small model, with its many chains, may have more
_DENSE = 16  # variables; up to here a mode's shape includes the correlations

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
        minima = sectors.quenched_minima(chains)
        if len(minima) and not len(sectors.translations_of(chains)):
            sectors.add_translations(chains, minima)
        notes = _join_modes(chains)
        if len(minima) and not notes:
            notes = sectors.frozen_notes(chains, minima)
    except OutOfTime:
        # Chains that are on their way from far out would spoil the first draws.
        if chains.modes is None:
            vars(chains).update(before, moves=chains.moves)
        notes = []
    resize(chains)
    sectors.mix(chains)
    # Past the deadline, runs are too short for their R-hat to tell.
    return notes + [CUT_SHORT] * is_past(chains.deadline)


@contextmanager
def _without_moves(chains: PilotChains) -> Iterator[None]:
    """For as long as each chain has to stay in its mode."""
    moves, chains.moves = chains.moves, ()
    try:
        yield
    finally:
        chains.moves = moves


def _basins(chains: PilotChains, joins_copies: bool) -> np.ndarray:
    sectors.fold(chains)
    with _without_moves(chains):
        return basins(chains, joins_copies)


def _centers(chains: PilotChains, labels: np.ndarray) -> Positions:
    firsts = np.unique(labels, return_index=True)[1]
    return downhill(chains, chains.state.position[firsts], chains.variances[firsts]).position


def _join_modes(chains: PilotChains) -> list[Note]:
    had_modes, chains.modes, chains.heating = chains.modes is not None, None, None
    size, total = chains.model.size, chains.count(chains.model)
    limit = max(MAX_MODES, 3 * total // 4)
    draws, has_images = spread(chains, 1, limit)
    sectors.mix(chains)
    joins_copies = size > SMALL and not has_images
    if joins_copies and chains.model.curved:  # descents there are dear, so wait for the scouts
        if compare(chains, draws).is_joined or have_melted(chains):
            return []
    elif not (had_modes or has_images or are_split(chains, draws)):
        return []
    labels, is_complete = _basins(chains, joins_copies), False
    # A jump or a translation would lead off a group or a sphere, so only heating joins their modes.
    is_flat = not chains.model.curved
    if not labels.any():
        if size <= _DENSE and is_flat:  # the chains are slow, as between a spike and a broad tail
            chains.modes = _fit(chains, chains.step_sizes.argsort().argsort() < len(labels) / 2)
        return []
    centers = _centers(chains, labels)
    if sectors.are_one_mode(chains, centers):  # some scouts are only slow to come down
        chains.keep(np.argsort(chains.state.action.real)[: len(labels) // 2])
        return []
    # Among many variables a fitted shape is too rough for a jump, but a translation needs none.
    may_translate = is_flat and size > _DENSE and not len(sectors.translations_of(chains))
    if may_translate and sectors.add_translations(chains, centers, are_rough=True):
        resize(chains)
        return _join_modes(chains)
    for _ in range(MAX_SEARCHES - 1):  # from the modes just found, which may have more neighbours
        if is_complete or (count := labels.max() + 1) > limit:
            break
        _share(chains, -labels, max(total, count))
        spread(chains, count, limit)
        labels = _basins(chains, joins_copies)
        is_complete = labels.max() < count
    centers = _centers(chains, labels)
    # Many minima may be copies of a few, along which a continuous symmetry lets the chains drift.
    kinds = _basins(chains, joins_copies=True) if (are_many := len(centers) > limit) else labels
    if is_flat and (0 < kinds.max() < limit or not are_many):
        chains.modes = _fit(chains, kinds)
    else:
        _share(chains, labels, max(total, len(centers)))
    verdict = long_verdict(chains)
    # While each search finds new modes there are more, which jumps would not reach.
    if verdict.is_joined and (is_complete or are_many):
        return []
    chains.modes = None if are_many else chains.modes
    # The run's own checks see slow chains, unless all of them are likely to start in one mode.
    is_slow = verdict.are_crossing and (verdict.r_hat < SLOW_R_HAT or len(centers) > MAX_MODES / 2)
    resize(chains)
    check_time(chains.deadline)
    if (is_slow and size > SMALL) or add_heating(chains):
        return []
    if verdict.is_joined or is_slow:
        chains.heating = None
        return []
    finding = separate_modes(chains.model, centers, "The weight has separate modes")
    are_alike = chains.model.names and not _basins(chains, joins_copies=True).any()
    return [finding | {"spoils": "integral"} if are_alike else finding]


def separate_modes(model: FlatModel, centers: Positions, opening: str) -> Note:
    """The finding for modes that the chains do not move between, with their places."""
    centers = np.asarray(model.space.nearest(centers))  # as in the draws
    order = np.argsort(-np.ptp(centers, axis=0) / model.widths)
    places = "; ".join(
        [show(model, center, order, digits=1) for center in centers[:4]]
        + ["..."] * (len(centers) > 4)
    )
    return note(
        "separate_modes",
        f"{opening} (near {places}) between which the chains rarely move, so their shares may be "
        "wrong.",
        "Pass a move between them in moves=, change variables so that they have like shapes and "
        "lie closer, or treat them one by one.",
    )


def _share(chains: PilotChains, labels: np.ndarray, total: int) -> np.ndarray:
    """Give ``total`` chains to the modes in turn; returns their labels."""
    members = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    turns, groups = np.divmod(np.arange(total), len(members))
    pairs = zip(turns, groups, strict=True)
    chains.select(np.array([members[group][turn % len(members[group])] for turn, group in pairs]))
    return groups


def _fit(chains: PilotChains, labels: np.ndarray) -> Modes:
    """Share the chains evenly among the modes, measure each, and tune one sampler for all."""
    count = len(np.unique(labels))
    groups = _share(chains, labels, max(chains.count(chains.model), 4 * count))
    with _without_moves(chains):
        chains.settle(3, groups)
        check_time(chains.deadline)
        draws = chains.run(48, SLOW)
    owned = [draws.take(groups == group) for group in range(count)]
    modes = modes_of(
        chains.model, [own.position for own in owned], [-own.action.real.mean() for own in owned]
    )
    chains.variances = np.tile(np.exp(np.log(chains.variances).mean(axis=0)), (len(groups), 1))
    with _without_moves(chains):
        chains.run(16, FAST)
        chains.run(8, MEDIUM)
    # The narrowest mode sets the step; in the wider ones the jumps make up for it.
    step_size = min(np.median(chains.step_sizes[groups == group]) for group in range(count))
    chains.step_sizes = np.full(len(groups), step_size)
    return modes


def modes_of(model: FlatModel, draws: list[Positions], mean_logdensities: list[float]) -> Modes:
    """Fit a Gaussian to each mode's draws. The list is padded to share compilations."""
    centers, scales = [], []
    for own in (positions.reshape(-1, model.size) for positions in draws):
        offsets = np.asarray(model.space.nearest(own - own[-1]))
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
