"""The warm-up of the samplers that carry the flow's Jacobian."""

import math
from typing import TypeVar

import jax
import numpy as np

from thimble_blackjax._core import sizes
from thimble_blackjax.contours import Flow
from thimble_blackjax.contours.surface import Point, Surfaces
from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.geometry.obstacle import Obstacle
from thimble_blackjax.samplers import surface_steps
from thimble_blackjax.samplers.base import Sampler, Setup
from thimble_blackjax.samplers.local import Local
from thimble_blackjax.samplers.tempered import ParallelTempered, Tempered
from thimble_blackjax.warmup.flows import flow_times, oscillatory, rungs
from thimble_blackjax.warmup.flows.census import census, is_one_thimble
from thimble_blackjax.warmup.flows.flow_paths import FlowLimit
from thimble_blackjax.warmup.flows.particles import Level, Particle, Particles
from thimble_blackjax.warmup.hooks import Foresee
from thimble_blackjax.warmup.notes import Note, note
from thimble_blackjax.warmup.outcome import PilotRun, Tuned
from thimble_blackjax.warmup.settings import Settings

Tree = TypeVar("Tree")
States = dict[str, np.ndarray]

# Of a solve. Without a speed limit the rims of thimbles are so narrow that they need finer ones,
# and the transport a finer one still to reach most of each rim.
_TOLERANCE, _CLASSIC_TOLERANCE, _RIM_TOLERANCE = 1e-5, 1e-6, 1e-8
_RUNG_STEPS, _SWAP_STEPS, _LOCAL_STEPS = 4, 3, 10

_PLANE_STEPS = 3  # cheap beside a lift, and enough for the field to forget its thimble
_RARE_LOCAL_STEPS, _RARE_FAILURES = 0.125, 0.02

_FALLBACK = note(
    "transport_fallback",
    "The flowed surface is not a graph over the start plane, so the tempering keeps each point's "
    "start fixed instead. That is valid, but moves between thimbles are far rarer.",
    'Lower flow_time, or pass flow_time="auto".',
)


draw_work = flow_times.draw_work


def surfaces_of(pilot: PilotRun, settings: Settings) -> Surfaces:
    """The flow that ``settings`` ask for, from the pilot's plane."""
    sizes.FLOW.check("model", pilot.model.size)
    limit, tolerance = settings.speed_limit, _CLASSIC_TOLERANCE
    if limit is None and not settings.preset.is_classic:
        tolerance = _RIM_TOLERANCE
    if isinstance(limit, str):
        limit = None if settings.preset.is_classic else flow_times.auto_speed_limit(pilot)
    if limit:
        return Surfaces(pilot.model, pilot.plane, np.float64(limit), np.float64(_TOLERANCE))
    return Surfaces(pilot.model, pilot.plane, None, np.float64(tolerance))


def tune(
    pilot: PilotRun,
    settings: Settings,
    guard: Guard,
    random: np.random.Generator,
    deadline: float | None,
    foresee: Foresee,
    to_beat: float = math.inf,
) -> Tuned | Obstacle | None:
    """Tune the sampler of ``settings``.

    If flow_time is "auto" and leaves more work than ``to_beat``, return any obstacle to it.
    """
    preset, flow_time = settings.preset, settings.fixed_flow_time
    surfaces = surfaces_of(pilot, settings)
    step_fn = getattr(preset.sampler, "step_fn", surface_steps.langevin)
    particles = Particles(surfaces, flow_times.thimble_width(pilot), step_fn, random, deadline)
    limit = FlowLimit(guard, pilot, surfaces.speed_limit)
    lowest = min(flow_times.lowest_time(pilot), flow_time or math.inf)
    notes: list[Note] = []
    is_split = not oscillatory.are_joined(pilot, lowest)
    # Left to choose, a long flow would part the points again, and the ladder stops short of them.
    may_jump = preset.sampler is Tempered and settings.ladder is None
    is_split |= may_jump and flow_time is None and oscillatory.are_several(pilot, lowest)

    is_certain = flow_time is not None or not pilot.is_normalisable
    if is_certain and preset.sampler is Tempered and not is_split:
        foresee(*_likely_run(particles, pilot))
    if flow_time is not None:
        limit.check(flow_time)
    if is_split and may_jump:
        flow_time = flow_time or limit.shortened(oscillatory.flow_time_for_jumps(pilot))
        sampler, states = _jumping(particles, pilot, settings, flow_time, notes)
    else:
        if flow_time is None:
            levels = flow_times.anneal_to_best(particles, pilot, to_beat)
            if levels and (longest := limit.shortened(levels[-1].flow_time)) < levels[-1].flow_time:
                levels = (
                    flow_times.anneal_to_best(particles, pilot, to_beat, longest) if longest else []
                )
            if not levels:
                return limit.obstacle
            flow_time = levels[-1].flow_time
        elif preset.sampler is not Local:
            levels = flow_times.anneal_to(particles, pilot, flow_time)
            _check_reached(levels, flow_time, pilot)
        notes += [_FALLBACK] * bool(particles.keep_start and not preset.is_classic)
        notes += [oscillatory.unjoined(pilot, lowest)] if is_split else []
        if preset.sampler is Local:
            sampler, states = _local(particles, settings, flow_time)
        elif preset.sampler is ParallelTempered:
            sampler, states = _parallel(particles, pilot, settings, levels)
        else:
            sampler, states = _tempered(particles, pilot, settings, levels)

    report = {
        "flow_time": flow_time,
        "notes": notes,
        "warmup_flow_evaluations": particles.num_solves,
    }
    if pilot.is_normalisable and particles.keep_start:  # else the cheap transitions meet them all
        report["thimbles"] = census(pilot)
    if limit.obstacle:
        report["obstacle"] = str(limit.obstacle)
    flow = Flow(np.float64(flow_time), pilot.plane, surfaces.speed_limit, surfaces.tolerance)
    return Tuned(Setup(pilot.model, flow, sampler), states, report)


def _likely_run(particles: Particles, pilot: PilotRun) -> tuple[Setup, States]:
    """A tempered run with the shapes and types of the real one, but not its numbers."""
    size, one = pilot.model.size, np.float64(1)
    ladder = rungs.ladder_of(
        [Level(1.0, 1.0, 0.0, 0.0, 0.0, 0.0, 0.0, [])], np.array([1.0, 0.0]), 1
    )
    sampler = Tempered(ladder, one, np.False_, pilot.hmc, np.int64(1), local_share=one)
    vector, number = np.zeros((1, size)), np.zeros(1)
    point = Point(
        vector, vector + 0j, np.zeros((1, size, size), complex), number, number, vector, number > 0
    )
    return Setup(pilot.model, Flow(one, *particles.surfaces[1:]), sampler), point._asdict()


def _jumping(
    particles: Particles, pilot: PilotRun, settings: Settings, flow_time: float, notes: list[Note]
) -> tuple[Sampler, States]:
    """Jumps between stationary points that no ladder joins. The ladder has the target alone."""
    modes, level, missed = oscillatory.measure_modes(particles, pilot, flow_time)
    _check_reached([level] if level else [], flow_time, pilot)
    assert level is not None
    notes += missed
    ladder = rungs.ladder_of([level], np.array([flow_time]), 1)
    steps = np.int64(settings.num_local_steps or _SWAP_STEPS)
    return Tempered(ladder, particles.width, np.True_, None, steps, modes), _starts(
        level, settings.num_chains
    )


def _check_reached(levels: list[Level], flow_time: float, pilot: PilotRun) -> None:
    reached = levels[-1].flow_time if levels else 0.0
    if reached != flow_time:
        unit = pilot.model.time_unit
        raise ValueError(
            f"flow_time={flow_time * unit:g} is too long for this action: every point tried "
            f'diverged beyond {reached * unit:.3g}; pass a smaller one, or "auto".'
        )


def _stack(trees: list[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _cycle(level: Level, count: int) -> list[Particle]:
    return [level.particles[index % len(level.particles)] for index in range(count)]


def _starts(level: Level, count: int) -> States:
    return _stack([particle.point._asdict() for particle in _cycle(level, count) if particle.point])


def _flow_times(settings: Settings, levels: list[Level], time_unit: float) -> np.ndarray:
    floor, target = levels[0].flow_time, levels[-1].flow_time
    if settings.ladder is not None:
        if settings.ladder[-1] == 0 < floor:
            raise ValueError(
                "ladder ends at 0, where this weight does not decay and cannot be sampled; end "
                f"it near {floor * time_unit:.2g}, or leave it out."
            )
        return np.array(settings.ladder)
    if protocol := settings.preset.protocol:
        return np.linspace(target, floor, settings.num_rungs or protocol.num_rungs)
    for_swaps = settings.preset.sampler is ParallelTempered
    return rungs.space(levels, settings.num_rungs, for_swaps)


def _tempered(
    particles: Particles, pilot: PilotRun, settings: Settings, levels: list[Level]
) -> tuple[Sampler, States]:
    preset = settings.preset
    if not (preset.protocol or settings.ladder or settings.num_rungs) and pilot.is_normalisable:
        # A long way to the plane is wasted if there is no other thimble to move to.
        is_long = rungs.length(levels) > rungs.SHORT_LENGTH
        if is_long and is_one_thimble(pilot, levels[-1], particles.width):
            levels = levels[min(1, len(levels) - 2) :]
    times = _flow_times(settings, levels, pilot.model.time_unit)
    if preset.protocol:
        _, rung_steps, local_steps = preset.protocol
        particles.keep_start = np.True_
    else:
        rung_steps = _PLANE_STEPS if len(times) == 2 and times[-1] == 0 else _RUNG_STEPS
        local_steps = rungs.num_local_steps(levels, times)
    # If one lift from the plane renews the whole field, local steps serve only to reach folds. And
    # they are dear, since the transition after them must check that it can be undone.
    is_direct = list(times[1:]) == [0] and not (particles.keep_start or settings.num_local_steps)
    is_direct &= max(level.failed_share for level in levels) <= _RARE_FAILURES
    assert issubclass(preset.sampler, Tempered)
    sampler = preset.sampler(
        rungs.ladder_of(levels, times, settings.num_rung_steps or rung_steps),
        particles.width,
        particles.keep_start,
        None if preset.is_classic else pilot.hmc,
        np.int64(settings.num_local_steps or local_steps),
        local_share=np.float64(_RARE_LOCAL_STEPS if is_direct else 1),
    )
    return sampler, _starts(levels[-1], settings.num_chains)


def _parallel(
    particles: Particles, pilot: PilotRun, settings: Settings, levels: list[Level]
) -> tuple[Sampler, States]:
    times, unit = _flow_times(settings, levels, pilot.model.time_unit), pilot.model.time_unit
    num_steps = settings.num_rung_steps or settings.num_local_steps or _SWAP_STEPS
    ladder = rungs.ladder_of(levels, times, num_steps, padded=False)

    def replica(chain: int, time: float, step_size: float) -> Point:
        nearest = min(levels, key=lambda level: abs(level.flow_time - time))
        for particle in _cycle(nearest, chain + len(nearest.particles))[chain:]:
            move = particles.move(particle.base, time, step_size, 5)
            if np.isfinite(move.first_height) and move.particle.point:
                return move.particle.point
        raise ValueError(
            f"ladder holds {time * unit:g}, where every flow diverges; lower that rung."
        )

    pairs = list(zip(times, np.asarray(ladder.step_sizes), strict=True))
    chains = [_stack([replica(c, *pair) for pair in pairs]) for c in range(settings.num_chains)]
    states = _stack(chains)._asdict() | {"headings": np.zeros((len(chains), len(times)), int)}
    return ParallelTempered(ladder, particles.width, particles.keep_start, pilot.hmc), states


def _local(particles: Particles, settings: Settings, flow_time: float) -> tuple[Sampler, States]:
    """Every chain starts at the initial position, and so on its thimble."""
    model = particles.surfaces.model
    particles.keep_start = np.True_
    level: Level | None = particles.on_plane(np.tile(model.start, (32, 1)))
    for num_steps in (_LOCAL_STEPS, 3 * _LOCAL_STEPS):
        level = level and particles.anneal(level, flow_time, num_steps, reweight=False)
    if level is None:
        raise ValueError(
            f"initial_position diverges before flow_time={flow_time * model.time_unit:g}, and "
            'method="local" starts there; move it nearer to a critical point, or lower flow_time.'
        )
    sampler = Local(np.float64(level.step_size), np.int64(settings.num_local_steps or _LOCAL_STEPS))
    return sampler, _starts(level, settings.num_chains)
