"""How far to flow: the scales of the flow, and the levels that measure each flow time."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.flows.flow_paths import FlowLimit
from thimble_blackjax.warmup.flows.particles import NUM_PARTICLES, NUM_STEPS, Level, Particles
from thimble_blackjax.warmup.outcome import PilotRun
from thimble_blackjax.warmup.score import work_left

GOOD_PHASE = 0.7  # no longer flow is tried
_MAX_FAILED_LIFTS = 0.25  # beyond this share the surface counts as no graph over the plane
_MAX_FAILED_AUTO_LIFTS = 0.05  # on a level that is chosen automatically
_RATIO, _MAX_LEVELS = 1.7, 10  # of one level's flow time to the last one's
_FIRST_TIME = 0.1  # of an automatic flow, in units of the squared width of a thimble
_NOISE = 50.0  # draws' worth of work; levels that leave more show no trend


def thimble_width(pilot: PilotRun) -> np.float64:
    """The inverse root of the action's typical curvature."""
    fields = np.asarray(pilot.plane.embed(pilot.positions[:NUM_PARTICLES]))
    if pilot.stationary is not None:  # pairs about one point, since others may be far away
        fields = fields[:: len(pilot.stationary.positions)]
    gradients = probe(pilot.model, fields).gradient
    with np.errstate(all="ignore"):
        rises, runs = (np.linalg.norm(np.diff(x, axis=0), axis=1) for x in (gradients, fields))
        rates = (rises / runs)[np.isfinite(rises / runs)]
    return np.float64(max(np.median(rates), 1e-12) if rates.size else 1.0) ** -0.5


def lowest_time(pilot: PilotRun) -> float:
    """The first to be tried. The ladder of a weight that only oscillates ends there."""
    return float(_FIRST_TIME * (1 if pilot.is_normalisable else 2) * thimble_width(pilot) ** 2)


def auto_speed_limit(pilot: PilotRun) -> float | None:
    """A limit that typical points of the plane stay well below."""
    if not pilot.is_normalisable:
        return None  # the far field must keep flowing, or it would not decay
    middle, high = np.quantile(np.linalg.norm(pilot.gradients, axis=1), [0.5, 0.9])
    # The plane's tails stay behind unflowed. The worse its phase, the rarer they have to be.
    rarity = -math.log(pilot.average_phase or 1e-4)
    return float(max(2 * middle, 1.5 * high) * math.sqrt(1 + 2 * rarity / (pilot.model.size + 1)))


def _levels(particles: Particles, pilot: PilotRun, times: Iterable[float]) -> Iterator[Level]:
    """The levels at ``times``, the plane's first if its weight is finite, as far as they exist."""
    count = NUM_PARTICLES if pilot.model.size <= 32 else NUM_PARTICLES // 2
    level = particles.on_plane(pilot.positions[:count]).resized(count)
    if pilot.is_normalisable:
        yield level
    for time in times:
        if level.flow_time or pilot.is_normalisable:
            above = particles.anneal(level, time, NUM_STEPS * (1 if level.length < 1 else 2))
        else:
            above = particles.spread(level, time, 6 * NUM_STEPS)
        if above is None:
            return
        yield (level := above)


def _times_up_to(flow_time: float, lowest: float) -> np.ndarray:
    count = int(np.clip(math.log(flow_time / lowest, _RATIO) + 1, 2, _MAX_LEVELS))
    return flow_time * _RATIO ** np.arange(1.0 - count, 1)


def levels_to(particles: Particles, pilot: PilotRun, flow_time: float) -> list[Level]:
    """Levels towards ``flow_time``; with fixed starts if the transport fails on the way."""
    times = _times_up_to(flow_time, 3 * _FIRST_TIME * particles.width**2)
    every = _levels(particles, pilot, times)
    levels = list(itertools.takewhile(lambda level: level.failed_share <= _MAX_FAILED_LIFTS, every))
    if levels and levels[-1].flow_time == flow_time:
        return levels
    particles.keep_start = np.True_
    # A fixed start's density collapses fast, so it needs closer levels.
    times = np.union1d(times[times < flow_time / 2], np.linspace(flow_time / 2, flow_time, 5))
    return list(_levels(particles, pilot, times))


def _levels_to_best(
    particles: Particles, pilot: PilotRun, to_beat: float, longest: float = math.inf
) -> list[Level]:
    """Levels up to the one that leaves the least work, if that is under ``to_beat`` rough draws."""
    times = lowest_time(pilot) * _RATIO ** np.arange(_MAX_LEVELS - 1)
    times = _times_up_to(longest, times[0]) if longest < times[-1] else times
    levels: list[Level] = []
    left: list[float] = []
    for level in _levels(particles, pilot, times):
        if level.failed_share > _MAX_FAILED_AUTO_LIFTS and len(levels) > 1:
            break
        levels.append(level)
        work = (level.lift_solves + 3) / 10 * math.sqrt(1 + level.flow_time / particles.width**2)
        left.append(work_left(work, max(level.average_phase - 2 * level.phase_error, 0.0)))
        is_over = min(left) < min(*left[-2:], _NOISE)
        is_enough = level.average_phase > GOOD_PHASE or is_past(particles.task.deadline)
        if len(levels) > 1 and (is_enough or is_over):
            break
    if pilot.is_normalisable:
        return levels[: int(np.argmin(left)) + 1] if min(left) < to_beat else []
    if len(levels) < 2:
        raise ValueError(
            "action gives a weight that does not decay on any plane tried, and its flow diverges "
            "at once; check that the integral exists, or declare the period of its variables."
        )
    # With no phase in sight, the furthest flow is the best guess.
    return levels[: max(2, int(np.argmin(left)) + 1)] if min(left) < math.inf else levels


def safe_levels(
    particles: Particles, pilot: PilotRun, to_beat: float, limit: FlowLimit
) -> list[Level]:
    """The same, short of anything that would change the integral."""
    levels = _levels_to_best(particles, pilot, to_beat)
    if levels and (longest := limit.shortened(levels[-1].flow_time)) < levels[-1].flow_time:
        return _levels_to_best(particles, pilot, to_beat, longest) if longest else []
    return levels
