"""Whether the pilot chains sample one distribution."""

from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.types import Reals
from thimble_blackjax.warmup.clock import check_time
from thimble_blackjax.warmup.pilot.chains import MEDIUM, SLOW, PilotChains, r_hat
from thimble_blackjax.warmup.pilot.density import Evaluation
from thimble_blackjax.warmup.pilot.summary import observables_at

SMALL = 32  # variables; up to here the chains are compared in each
_JOINED, SLOW_R_HAT = 1.25, 1.5  # R-hat of chains that agree, and of those that soon will
_SPLIT = ((0, 1.3), (24, 1.2), (96, 1.1))  # lengths of further runs, and the R-hat to exceed
_PATIENCE, _CLOSER = 3, 0.9  # so many long runs must shrink a gap by this factor


class Verdict(NamedTuple):
    r_hat: float  # the largest; infinite if some chains stand apart
    are_crossing: bool  # whether the disagreement falls with time, as that of slow chains does

    @property
    def is_joined(self) -> bool:
        return self.r_hat < _JOINED


def beyond_gap(series: Reals) -> np.ndarray:
    """Of (chain, draw, column), the chains above a stretch of some column that none has entered."""
    low, high = series.min(axis=1), series.max(axis=1)
    margin = np.median(high - low, axis=0) / 2 + 1e-9 * abs(series).max() + 1e-12
    # Below a gap, as many ranges have ended as have begun.
    begins, ends = np.sort(low, axis=0)[1:], np.sort(high, axis=0)[:-1]
    return np.any(low >= np.min(begins, 0, where=begins > ends + margin, initial=np.inf), axis=1)


@np.errstate(all="ignore")
def compare(chains: PilotChains, draws: Evaluation) -> Verdict:
    """Compare the action and the coordinates, with angles as points of a circle.

    In a large model the observables and the phase take the place of the coordinates. Its chains may
    drift along a symmetry for long, and no mean depends on that.
    """
    space = chains.model.space
    columns: list[np.ndarray] = [draws.position]
    if chains.model.size > SMALL:
        columns = [*observables_at(chains, draws), np.exp(1j * draws.action.imag)[..., None]]
    elif space.is_angle.any():
        turns = np.exp(1j * space.frequency * draws.position)
        columns = [np.where(space.is_angle, turns, draws.position)]
    columns = [x for x in columns if x.size] + [
        draws.action.real[..., None] - draws.action.real.min()
    ]
    parts = [part for x in columns for part in (x.real, x.imag)]
    for center in () if chains.modes is None else np.unique(chains.modes.centers, axis=0):
        squares = space.nearest(draws.position - center) ** 2 / chains.variances[0]
        parts.append(np.log(np.sum(squares + 1, axis=2, keepdims=True)))
    if any(beyond_gap(part).any() for part in parts):  # R-hat hardly notices one chain among many
        return Verdict(np.inf, False)
    length = draws.action.shape[1]
    whole, quarter = (max(r_hat(x[:, :n]) for x in columns) for n in (length, length // 4 + 1))
    return Verdict(whole, whole**2 - 1 < 0.4 * (quarter**2 - 1))


def are_split(chains: PilotChains, draws: Evaluation) -> bool:
    """Whether the chains disagree on these draws, and still do on longer runs."""
    if chains.step_sizes.min() < np.median(chains.step_sizes) / 10:
        return True  # a narrow mode may lie within the range of a wide one
    for count, limit in _SPLIT:
        verdict = compare(chains, chains.run(count, SLOW) if count else draws)
        if verdict.r_hat < limit:
            return False
        if verdict.r_hat < np.inf:  # no chain stands apart, so any of them can go
            resize(chains)
    # In a large model that is only slow, jumps and heating would cost more than they save.
    return not (verdict.are_crossing and verdict.r_hat < SLOW_R_HAT and chains.model.size > SMALL)


def long_verdict(chains: PilotChains) -> Verdict:
    """The verdict on chains that have had time to leave the modes in which they were put."""
    for count in (96, 384):  # or fewer, for lack of time or memory
        draws = chains.run(count)
        verdict = compare(chains, draws.take(np.s_[:, draws.action.shape[1] // 3 :]))
        if verdict.is_joined:
            break
    return verdict


def have_melted(chains: PilotChains) -> bool:
    """Whether the chains agree, after as long as their actions keep coming together.

    Near a transition, a scout that sets out from an ordered minimum is slow to leave it.
    """
    least, idle = np.inf, 0
    while idle < _PATIENCE:
        check_time(chains.deadline)
        # A scout's step must grow as it warms, and a large model's few draws must lie far apart.
        draws = chains.run(96, MEDIUM, stride=2 + idle)
        draws = draws.take(np.s_[:, draws.action.shape[1] // 3 :])
        heights = draws.action.real.mean(axis=1)
        if compare(chains, draws).r_hat < SLOW_R_HAT:  # none stands apart, though all may be slow
            typical = np.argsort(abs(heights - np.median(heights)))
            chains.select(typical[: chains.count(chains.model)])
            return True
        gap = float(np.ptp(heights))
        least, idle = (gap, 0) if gap < _CLOSER * least else (least, idle + 1)
    return False


def resize(chains: PilotChains) -> None:
    """Return to the usual number of chains."""
    if (count := len(chains.step_sizes)) != (total := chains.count(chains.model)):
        chains.select(np.resize(chains.random.permutation(count), total))
