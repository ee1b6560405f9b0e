"""From the measured levels to a ladder, with a step size and a number of steps for each rung."""

import math

import numpy as np

from thimble_blackjax.samplers.tempered import Ladder, ParallelTempered
from thimble_blackjax.warmup.flows.ladder import equalize
from thimble_blackjax.warmup.flows.particles import Level
from thimble_blackjax.warmup.settings import Settings

_PADDING = 32  # ladders are padded to a multiple of this, so that most share one compilation
_SHORT_LENGTH = 1.5  # the thermodynamic length that one gap can span
BLANK = Ladder(np.ones(_PADDING), np.int64(2), np.ones(_PADDING), np.int64(1))


def is_long(levels: list[Level]) -> bool:
    return sum(level.length for level in levels[1:]) > _SHORT_LENGTH


def times_of(levels: list[Level], settings: Settings, time_unit: float) -> np.ndarray:
    """Flow times, target first. Unless ``settings`` fix them, all gaps are of equal length."""
    times, count = [level.flow_time for level in levels[::-1]], settings.num_rungs
    if settings.ladder is not None:
        if settings.ladder[-1] == 0 < times[-1]:
            raise ValueError(
                "ladder ends at 0, where this weight does not decay and cannot be sampled; end "
                f"it near {times[-1] * time_unit:.2g}, or leave it out."
            )
        return np.array(settings.ladder)
    if protocol := settings.preset.protocol:
        return np.linspace(times[0], times[-1], count or protocol.num_rungs)
    lengths = np.array([level.length for level in levels[:0:-1]])
    if times[-1] > 0:  # short of the plane, the lowest levels add more length than mixing
        lengths = lengths[: max(1, int(np.count_nonzero(np.cumsum(lengths) <= _SHORT_LENGTH)))]
    # A walk's log-weight has a variance near 2 length^2 / gaps; a swap crosses one gap only.
    for_swaps = settings.preset.sampler is ParallelTempered
    gaps = 1.3 * lengths.sum() + 0.5 if for_swaps else lengths.sum() ** 2 / 1.5
    count = count or 1 + int(np.clip(round(gaps), 1, 4 * _PADDING - 1))
    return equalize(times[: len(lengths) + 1], lengths, count)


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
