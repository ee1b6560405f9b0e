"""The warm-up of the samplers that carry the flow's Jacobian."""

import math

import numpy as np

from thimble_blackjax._core import sizes
from thimble_blackjax.contours import Flow, Plane
from thimble_blackjax.contours.surface import Point, Surfaces
from thimble_blackjax.geometry.obstacle import Obstacle
from thimble_blackjax.samplers.base import Sampler, Setup
from thimble_blackjax.samplers.local import Local
from thimble_blackjax.samplers.tempered import ParallelTempered, Tempered
from thimble_blackjax.warmup import score
from thimble_blackjax.warmup.flows import flow_times, oscillatory, rungs
from thimble_blackjax.warmup.flows.census import census, is_one_thimble
from thimble_blackjax.warmup.flows.flow_paths import FlowLimit
from thimble_blackjax.warmup.flows.particles import NUM_PARTICLES, NUM_STEPS, Level, Particles
from thimble_blackjax.warmup.flows.rounds import stacked
from thimble_blackjax.warmup.notes import note
from thimble_blackjax.warmup.outcome import PilotRun, Tuned
from thimble_blackjax.warmup.settings import Settings
from thimble_blackjax.warmup.task import Task

States = dict[str, np.ndarray]

# Of a solve. Without a speed limit the rims of thimbles are so narrow that they need finer ones,
# and the transport a finer one still to reach most of each rim.
_TOLERANCE, _CLASSIC_TOLERANCE, _RIM_TOLERANCE = 1e-5, 1e-6, 1e-8
_RUNG_STEPS = 3  # on the plane, enough for the field to forget its thimble
_RARE_LOCAL_STEPS, _RARE_FAILURES = 0.125, 0.02

_FALLBACK = note(
    "transport_fallback",
    "The flowed surface is not a graph over the start plane, so the tempering keeps each point's "
    "start fixed instead. That is valid, but moves between thimbles are far rarer.",
    'Lower flow_time, or pass flow_time="auto".',
)


def draw_work(pilot: PilotRun) -> float:
    """Of one independent draw, roughly: 8 solves of 30 rates, each of which flows the Jacobian."""
    model = pilot.model
    return 8 * 30 * (model.size + 2) * score.step_work(model, Plane(np.zeros(model.size)))


def surfaces_of(pilot: PilotRun, settings: Settings) -> Surfaces:
    """The flow that ``settings`` ask for, from the pilot's plane."""
    sizes.FLOW.check("model", pilot.model.size)
    limit, is_classic = settings.speed_limit, settings.preset.is_classic
    tolerance = _RIM_TOLERANCE if limit is None and not is_classic else _CLASSIC_TOLERANCE
    if isinstance(limit, str):
        limit = None if is_classic else flow_times.auto_speed_limit(pilot)
    if limit:
        return Surfaces(pilot.model, pilot.plane, np.float64(limit), np.float64(_TOLERANCE))
    return Surfaces(pilot.model, pilot.plane, None, np.float64(tolerance))


def tune(task: Task, pilot: PilotRun, to_beat: float = math.inf) -> Tuned | Obstacle | None:
    """Tune the sampler that the settings ask for.

    If flow_time is "auto" and leaves more work than ``to_beat``, return any obstacle to it.
    """
    settings, kind = task.settings, task.settings.preset.sampler
    flow_time, surfaces = settings.fixed_flow_time, surfaces_of(pilot, settings)
    particles = Particles(task, surfaces, flow_times.thimble_width(pilot))
    limit = FlowLimit.of_flow(task.guard, pilot, surfaces.speed_limit)
    lowest = min(flow_times.lowest_time(pilot), flow_time or math.inf)
    is_split = not oscillatory.are_joined(pilot, lowest)
    # Left to choose, a long flow would part the points again, and the ladder stops short of them.
    may_jump = kind is Tempered and settings.ladder is None
    is_split |= may_jump and flow_time is None and oscillatory.are_several(pilot, lowest)

    if (flow_time or not pilot.is_normalisable) and kind is Tempered and not is_split:
        task.hooks.foresee(*_likely_run(surfaces, pilot))
    if flow_time is not None:
        limit.check(flow_time)
    if is_split and may_jump:  # the ladder has the target alone
        flow_time = flow_time or limit.shortened(oscillatory.flow_time_for_jumps(pilot))
        modes, levels, notes = oscillatory.measure_modes(particles, pilot, flow_time)
        _check_reached(levels, flow_time, pilot)
        ladder = rungs.ladder_of(levels, np.array([flow_time]), 1)
        num_steps = np.int64(settings.num_local_steps or _RUNG_STEPS)
        sampler: Sampler = Tempered(ladder, particles.width, np.True_, None, num_steps, modes)
    else:
        if flow_time is None:
            levels = flow_times.safe_levels(particles, pilot, to_beat / draw_work(pilot), limit)
            if not levels:
                return limit.obstacle
            flow_time = levels[-1].flow_time
        elif kind is not Local:
            levels = flow_times.levels_to(particles, pilot, flow_time)
            _check_reached(levels, flow_time, pilot)
        notes = [_FALLBACK] * bool(particles.keep_start and not settings.preset.is_classic)
        notes += [oscillatory.unjoined(pilot, lowest)] if is_split else []
        if kind is Local:
            levels = [_trapped(particles, flow_time)]
            num_steps = np.int64(settings.num_local_steps or NUM_STEPS)
            sampler = Local(np.float64(levels[0].step_size), num_steps)
        else:
            sampler = _on_ladder(particles, pilot, levels)

    states = levels[-1].resized(settings.num_chains).particles.point._asdict()
    if isinstance(sampler, ParallelTempered):
        states = _replicas(particles, levels, sampler)
    report = {"flow_time": flow_time, "notes": notes, "warmup_flow_evaluations": particles.solves}
    if pilot.is_normalisable and particles.keep_start:  # else the cheap transitions meet them all
        report["thimbles"] = census(pilot)
    if limit.obstacle:
        report["obstacle"] = str(limit.obstacle)
    flow = Flow(np.float64(flow_time), *surfaces[1:])
    return Tuned(Setup(pilot.model, flow, sampler), states, report)


def _likely_run(surfaces: Surfaces, pilot: PilotRun) -> tuple[Setup, States]:
    """A tempered run with the shapes and types of the real one, but not its numbers."""
    one = np.float64(1)
    sampler = Tempered(rungs.BLANK, one, np.False_, pilot.hmc, np.int64(1), local_share=one)
    states = stacked([Point.blank(pilot.model.size)])._asdict()
    return Setup(pilot.model, Flow(one, *surfaces[1:]), sampler), states


def _check_reached(levels: list[Level], flow_time: float, pilot: PilotRun) -> None:
    reached, unit = levels[-1].flow_time if levels else 0.0, pilot.model.time_unit
    if reached != flow_time:
        raise ValueError(
            f"flow_time={flow_time * unit:g} is too long for this action: every point tried "
            f'diverged beyond {reached * unit:.3g}; pass a smaller one, or "auto".'
        )


def _on_ladder(particles: Particles, pilot: PilotRun, levels: list[Level]) -> Sampler:
    settings, preset, width = (
        particles.task.settings,
        particles.task.settings.preset,
        particles.width,
    )
    if preset.sampler is ParallelTempered:
        times = rungs.times_of(levels, settings, pilot.model.time_unit)
        num_steps = settings.num_rung_steps or settings.num_local_steps or _RUNG_STEPS
        ladder = rungs.ladder_of(levels, times, num_steps, padded=False)
        return ParallelTempered(ladder, width, particles.keep_start, pilot.hmc)
    is_free = pilot.is_normalisable and not (
        preset.protocol or settings.ladder or settings.num_rungs
    )
    # A long way to the plane is wasted if there is no other thimble to move to.
    if is_free and rungs.is_long(levels) and is_one_thimble(pilot, levels[-1], width):
        levels = levels[min(1, len(levels) - 2) :]
    times = rungs.times_of(levels, settings, pilot.model.time_unit)
    is_direct = list(times[1:]) == [0]
    rung_steps, local_steps = _RUNG_STEPS + (not is_direct), rungs.num_local_steps(levels, times)
    if preset.protocol:
        (_, rung_steps, local_steps), particles.keep_start = preset.protocol, np.True_
    # If one lift from the plane renews the whole field, local steps serve only to reach folds. And
    # they are dear, since the transition after them must check that it can be undone.
    is_direct &= not (particles.keep_start or settings.num_local_steps)
    is_direct &= max(level.failed_share for level in levels) <= _RARE_FAILURES
    assert issubclass(preset.sampler, Tempered)
    return preset.sampler(
        rungs.ladder_of(levels, times, settings.num_rung_steps or rung_steps),
        width,
        particles.keep_start,
        None if preset.is_classic else pilot.hmc,
        np.int64(settings.num_local_steps or local_steps),
        local_share=np.float64(_RARE_LOCAL_STEPS if is_direct else 1),
    )


def _replicas(particles: Particles, levels: list[Level], sampler: ParallelTempered) -> States:
    """For each chain a point on every rung, from the nearest level."""
    points, unit, num_chains = (
        [],
        particles.task.model.time_unit,
        particles.task.settings.num_chains,
    )
    for time, step_size in np.transpose([sampler.ladder.flow_times, sampler.ladder.step_sizes]):
        nearest = min(levels, key=lambda level: abs(level.flow_time - time))
        starts = nearest._replace(step_size=step_size)
        # Most rungs are reached by the first few particles.
        tries = (particles.anneal(x, time, 5, False) for x in (starts.resized(num_chains), starts))
        if (level := next(filter(None, tries), None)) is None:
            raise ValueError(
                f"ladder holds {time * unit:g}, where every flow diverges; lower that rung."
            )
        points.append(level.resized(num_chains).particles.point)
    states = {name: x.swapaxes(0, 1) for name, x in stacked(points)._asdict().items()}
    return states | {"headings": np.zeros((num_chains, len(points)), int)}


def _trapped(particles: Particles, flow_time: float) -> Level:
    """Particles that start at the initial position, and so on its thimble."""
    model, particles.keep_start = particles.surfaces.model, np.True_
    starts = particles.on_plane(np.tile(model.start, (NUM_PARTICLES // 2, 1)))
    if (level := particles.spread(starts, flow_time, 3 * NUM_STEPS)) is None:
        raise ValueError(
            f"initial_position diverges before flow_time={flow_time * model.time_unit:g}, and "
            'method="local" starts there; move it nearer to a critical point, or lower flow_time.'
        )
    return level
