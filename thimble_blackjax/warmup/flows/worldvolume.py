"""Warm-up of Worldvolume HMC: how far its interval of flow time reaches, and whether it pays."""

import math

import numpy as np

from thimble_blackjax._core.types import Fields, Positions
from thimble_blackjax.contours import Plane
from thimble_blackjax.contours.binding import fields_on
from thimble_blackjax.contours.worldvolume import MAX_FLOW_STEPS
from thimble_blackjax.geometry.obstacle import Obstacle
from thimble_blackjax.samplers.base import Setup
from thimble_blackjax.samplers.worldvolume import WorldvolumeHMC
from thimble_blackjax.warmup import score
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.flows.flow_paths import FlowLimit
from thimble_blackjax.warmup.flows.flow_times import GOOD_PHASE
from thimble_blackjax.warmup.flows.intervals import MAX_FAILED_SHARE, Interval, Intervals
from thimble_blackjax.warmup.flows.oscillatory import are_joined, unjoined
from thimble_blackjax.warmup.flows.rounds import MAX_ROUNDS, far_apart
from thimble_blackjax.warmup.notes import Note, note
from thimble_blackjax.warmup.outcome import PilotRun, Tuned
from thimble_blackjax.warmup.task import Task

# In units of the inverse curvature of the action.
_FIRST_TIMES = (0.1, 0.02, 0.004)  # the first that is sound
_EULER_STEP, _AMPLE_TIME = 0.2, 0.8
_HOPELESS_VARIANCE = 20.0  # of the phase. A Bose gas at 5 had an average phase of 0.16


def draw_work(pilot: PilotRun) -> float:
    """Of one independent draw, roughly: some 400 flowed vectors, and a Jacobian."""
    model = pilot.model
    return (400 + model.size) * score.step_work(model, Plane(np.zeros(model.size)))


def _reach(intervals: Intervals, flow_time: float) -> Interval:
    """Tune for a given upper wall, widening the interval gradually."""
    needed = flow_time / intervals.width**2 / _EULER_STEP
    low, interval = 0.0 if intervals.start.is_normalisable else flow_time / 4, intervals.first
    for left in range(min(int(math.log2(max(needed, 1))), MAX_ROUNDS), -1, -1):
        walls = low, low + (flow_time - low) / 2**left
        interval = intervals.widened(interval, *walls, min(math.ceil(needed), MAX_FLOW_STEPS))
    return intervals.settled(interval)


def _choose(intervals: Intervals, is_optional: bool) -> Interval:
    """Double the upper wall, with more Euler steps if need be, for as long as that pays."""
    start, unit = intervals.start, intervals.width**2
    best = intervals.first if start.is_normalisable else _reach(intervals, _AMPLE_TIME * unit)
    for time in _FIRST_TIMES if start.is_normalisable else ():
        best = intervals.widened(intervals.first, 0.0, time * unit, 1, may_give_up=True)
        if best.is_sound or is_past(intervals.deadline):
            break
    # By an ample time, flows that cure the phase had cut its variance to a quarter or less.
    hopeless = max(_HOPELESS_VARIANCE, best.phase_variance / 2)
    num_steps = len(best.volume.flow_steps)
    for _ in range(2 * MAX_ROUNDS):
        low, high = np.asarray(best.volume.walls)
        if is_optional and high > 0.99 * _AMPLE_TIME * unit and best.phase_variance > hopeless:
            return best
        # The phase cannot exceed 1, which bounds the gain; more steps must repay their cost.
        phase = best.average_phase / GOOD_PHASE or start.average_phase * best.gain
        is_finer = num_steps > len(best.volume.flow_steps)
        is_enough = phase > (0.5 if is_finer else 0.95) or num_steps > MAX_FLOW_STEPS
        if is_enough or is_past(intervals.deadline):
            break
        trial = intervals.widened(best, low, 2 * high, num_steps, may_give_up=True)
        if trial.is_sound and trial.work_left < best.work_left:
            best = trial
        elif trial.is_sound or is_finer:  # nothing that shorter steps would mend
            break
        else:
            num_steps *= 2
    return intervals.settled(best)


def tune(task: Task, start: PilotRun, to_beat: float = math.inf) -> Tuned | Obstacle | None:
    """Tune the interval (if flow_time is "auto"), its weight and the step size.

    If it leaves more work than ``to_beat``, return what limited it, or None. The start plane's
    phase may be too small to measure, so both scores take it for 1.
    """
    flow_time, is_optional = task.settings.fixed_flow_time, to_beat < math.inf
    intervals = Intervals(task, start)
    best = _choose(intervals, is_optional) if flow_time is None else _reach(intervals, flow_time)
    if is_optional and best.phase_variance > _HOPELESS_VARIANCE:
        return None

    def paths(time: float, positions: Positions) -> Fields:
        """Along the worldvolume's own surfaces, which only resemble the flow's."""
        surfaces = map(best.volume.surface, np.linspace(0, time, 5))
        return np.stack([fields_on(each, start.model, positions) for each in surfaces], axis=1)

    limit, high = FlowLimit(task.guard, start, paths), float(best.volume.walls[1])
    if flow_time is not None:
        limit.check(flow_time)
    while flow_time is None and (safe := limit.shortened(high)) < high:
        if not safe and is_optional:
            return limit.obstacle
        limit.check(safe or high)
        best, high = _reach(intervals, safe), safe
    if is_optional and not (best.is_sound and best.work_left < to_beat):
        return limit.obstacle
    volume, low = best.volume, best.volume.walls[0]
    sampler = WorldvolumeHMC(low, volume.radius, volume.potential, best.step_size, best.length)
    notes = _notes(best) + ([] if are_joined(start, float(low)) else [unjoined(start, float(low))])
    report = {"flow_time": high, "notes": notes, "warmup_flow_evaluations": intervals.solves}
    states = {"position": far_apart(best.positions, task.settings.num_chains)}
    return Tuned(Setup(start.model, volume.surface(np.float64(high)), sampler), states, report)


def _notes(interval: Interval) -> list[Note]:
    trapped = note(
        "flow_time_not_crossed",
        "The pilot chains did not cross the interval of flow time, so they may be trapped.",
        'Lower flow_time, allow the warm-up more time, or use method="tempered".',
    )
    failing = note(
        "failed_solves",
        f"Constraint solves failed in {interval.failed_share:.0%} of pilot trajectories. Each is "
        "a rejection, but so many can keep the chains from the rims of thimbles.",
        'Lower flow_time, or pass flow_time="auto".',
    )
    is_failing = interval.failed_share > 2 * MAX_FAILED_SHARE
    return [trapped] * (not interval.is_spread) + [failing] * is_failing
