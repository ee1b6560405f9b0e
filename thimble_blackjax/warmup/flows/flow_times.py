"""How far to flow: the scales of the flow, and the annealing that measures each flow time."""

import itertools
import math
from collections.abc import Iterable, Iterator

import numpy as np

from thimble_blackjax.contours import Plane
from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.warmup import score
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.flows.particles import Level, Particles
from thimble_blackjax.warmup.outcome import PilotRun

_MAX_FAILED_LIFTS = 0.25  # beyond this share the surface counts as no graph over the plane
_MAX_FAILED_AUTO_LIFTS = 0.05  # on a level that is chosen automatically
_RATIO = 1.7  # of one level's flow time to the last one's
_MAX_LEVELS = 10
# Flow times of the lowest level, in units of the squared width of a thimble.
_LOWEST, _LOWEST_AUTO, _LOWEST_OSCILLATORY = 0.3, 0.1, 0.2
_SMALL = 32  # variables; up to here there are twice as many particles
_NUM_PARTICLES = 32
_NUM_STEPS = 10  # on each level; twice as many after a long stride
_SPREADING_STEPS = (8, 32, 64)  # for particles that do not start from draws
_GOOD_PHASE = 0.7  # no longer flow is tried
_LEAST_SCORE = 0.02  # below it the scores are noise, and show no peak
_RATES_PER_DRAW = 240  # eight solves of five steps
_UNSEEN_PHASE = 1e-4  # stands in for an average phase that is too small to measure


def thimble_width(pilot: PilotRun) -> float:
    """The inverse root of the action's typical curvature."""
    fields = np.asarray(pilot.plane.embed(pilot.positions[:64]))
    if pilot.stationary is not None:  # pairs about one point, since others may be far away
        fields = fields[:: len(pilot.stationary.positions)]
    gradients = probe(pilot.model, fields).gradient
    with np.errstate(all="ignore"):
        rises, runs = (np.linalg.norm(np.diff(x, axis=0), axis=1) for x in (gradients, fields))
        rates = (rises / runs)[np.isfinite(rises / runs)]
    return float(max(np.median(rates), 1e-12) if rates.size else 1.0) ** -0.5


def lowest_time(pilot: PilotRun) -> float:
    """The flow time at which the ladder of a weight that only oscillates ends."""
    return _LOWEST_OSCILLATORY * thimble_width(pilot) ** 2


def auto_speed_limit(pilot: PilotRun) -> float | None:
    """A limit that typical points of the plane stay well below."""
    if not pilot.is_normalisable:
        return None  # the far field must keep flowing, or it would not decay
    middle, high = np.quantile(np.linalg.norm(pilot.gradients, axis=1), [0.5, 0.9])
    # The plane's tails stay behind unflowed. The worse its phase, the rarer they have to be.
    rarity = -math.log(pilot.average_phase or _UNSEEN_PHASE)
    return float(max(2 * middle, 1.5 * high) * math.sqrt(1 + 2 * rarity / (pilot.model.size + 1)))


def draw_work(pilot: PilotRun) -> float:
    """Of one independent draw of a tempered flow, roughly. Each rate flows the Jacobian too."""
    plane = Plane(np.zeros(pilot.model.size))
    return _RATES_PER_DRAW * (pilot.model.size + 2) * score.step_work(pilot.model, plane)


def _anneal(particles: Particles, pilot: PilotRun, times: Iterable[float]) -> Iterator[Level]:
    """The levels at ``times``, the plane's first if its weight is finite, as far as they exist."""
    size = pilot.model.size
    count = _NUM_PARTICLES * (2 if size <= _SMALL else 1)
    level: Level | None = particles.on_plane(np.resize(pilot.positions, (count, size)))
    if pilot.is_normalisable and level:
        yield level
    for time in times:
        if level and level.flow_time == 0 and not pilot.is_normalisable:
            # No draws to start from: find the step size, then let the particles spread out.
            for num_steps in _SPREADING_STEPS:
                level = level and particles.anneal(level, time, num_steps, reweight=False)
        elif level:
            level = particles.anneal(level, time, _NUM_STEPS * (1 if level.length < 1 else 2))
        if level is None:
            return
        yield level


def anneal_to(particles: Particles, pilot: PilotRun, flow_time: float) -> list[Level]:
    """Levels towards ``flow_time``; with fixed starts if the transport fails on the way."""
    lowest = _LOWEST * particles.width**2
    count = int(np.clip(math.log(flow_time / lowest, _RATIO) + 1, 2, _MAX_LEVELS))
    times = flow_time * _RATIO ** np.arange(1.0 - count, 1)
    if not particles.keep_start:
        levels = list(itertools.takewhile(_is_lifted, _anneal(particles, pilot, times)))
        if levels and levels[-1].flow_time == flow_time:
            return levels
        particles.keep_start = np.True_
    # A fixed start's density collapses fast, so it needs closer levels.
    times = np.union1d(times[times < flow_time / 2], np.linspace(flow_time / 2, flow_time, 5))
    return list(_anneal(particles, pilot, times))


def _is_lifted(level: Level) -> bool:
    return level.failed_share <= _MAX_FAILED_LIFTS


def anneal_to_best(
    particles: Particles, pilot: PilotRun, to_beat: float, longest: float = math.inf
) -> list[Level]:
    """Levels up to the flow time that promises the least time to a given error; none for zero."""
    unit = particles.width**2
    lowest = _LOWEST_AUTO if pilot.is_normalisable else _LOWEST_OSCILLATORY
    times = unit * _RATIO ** np.arange(_MAX_LEVELS - 1) * lowest
    if longest < times[-1]:
        times = longest * _RATIO ** np.arange(1.0 - max(2, int(np.sum(times < longest))), 1)
    levels: list[Level] = []
    scores: list[float] = []
    for level in _anneal(particles, pilot, times):
        if level.failed_share > _MAX_FAILED_AUTO_LIFTS and len(levels) > 1:
            break
        levels.append(level)
        cost = (level.lift_solves + 3) * math.sqrt(1 + level.flow_time / unit) / 10
        scores.append(max(level.average_phase - 2 * level.phase_error, 0.0) ** 2 / cost)
        is_over = len(scores) > 2 and max(scores[-2:]) < max(scores) > _LEAST_SCORE
        is_enough = level.average_phase > _GOOD_PHASE or is_past(particles.deadline)
        if len(levels) > 1 and (is_enough or is_over):
            break
    if pilot.is_normalisable:
        plane = draw_work(pilot) / to_beat
        return levels[: int(np.argmax(scores)) + 1] if max(scores) > plane else []
    if len(levels) < 2:
        raise ValueError(
            "action gives a weight that does not decay on any plane tried, and its flow diverges "
            "at once; check that the integral exists, or declare the period of its variables."
        )
    # With no phase in sight, the furthest flow is the best guess.
    return levels[: max(2, int(np.argmax(scores)) + 1)] if max(scores) else levels
