"""From the measured levels to a ladder, with a step size and a number of steps for each rung."""

import math

import numpy as np

from thimble_blackjax.samplers.tempered import Ladder
from thimble_blackjax.warmup.flows.ladder import equalize
from thimble_blackjax.warmup.flows.particles import Level

_PADDING = 32  # ladders are padded to a multiple of this, so that most share one compilation
_MAX_TUNED_RUNGS = 128
SHORT_LENGTH = 1.5  # what one gap can span


def length(levels: list[Level]) -> float:
    """The thermodynamic length from the lowest level to the highest."""
    return sum(level.length for level in levels[1:])


def space(levels: list[Level], num_rungs: int | None, for_swaps: bool) -> np.ndarray:
    """Flow times, target first, with equal thermodynamic length between neighbours."""
    levels = levels[::-1]
    lengths = np.array([level.length for level in levels[:-1]])
    if levels[-1].flow_time > 0:
        # Short of the plane, the lowest levels add more length than they add mixing.
        lengths = lengths[: max(1, int(np.count_nonzero(np.cumsum(lengths) <= SHORT_LENGTH)))]
    if num_rungs is None:
        # A walk's log-weight has a variance near 2 length^2 / gaps; a swap crosses one gap only.
        gaps = 1.3 * lengths.sum() + 0.5 if for_swaps else lengths.sum() ** 2 / 1.5
        num_rungs = 1 + int(np.clip(round(gaps), 1, _MAX_TUNED_RUNGS - 1))
    return equalize([level.flow_time for level in levels[: len(lengths) + 1]], lengths, num_rungs)


def ladder_of(
    levels: list[Level], times: np.ndarray, num_steps: int, padded: bool = True
) -> Ladder:
    """Rungs at these flow times, with step sizes interpolated between the levels."""
    count = len(times)
    times = np.pad(times, (0, -count % _PADDING if padded else 0), mode="edge")
    flowed = [level for level in levels if level.flow_time > 0]
    known, sizes = np.transpose([(level.flow_time, level.step_size) for level in flowed])
    step_sizes = np.exp(np.interp(times, known, np.log(sizes)))
    return Ladder(times, np.int64(count), step_sizes, np.int64(num_steps))


def num_local_steps(levels: list[Level], ladder: np.ndarray) -> int:
    """Local steps for a fair share of a draw's solves."""
    lifts = 2 + 4 * (len(ladder) - 2) + 2 * (ladder[-1] > 0)
    # A visit to the plane renews the whole field; without one, the local steps have to.
    share = 0.25 if ladder[-1] == 0 else 1.0
    return int(np.clip(math.ceil(share * lifts * levels[-1].lift_solves), 3, 500))
