"""The warm-up for a weight that only oscillates, whose modes are its stationary points."""

import jax
import numpy as np

from thimble_blackjax.contours import Plane
from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.geometry.stationary import Stationary, find_stationary
from thimble_blackjax.samplers.jumps import Modes
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.flows.particles import NUM_PARTICLES, NUM_STEPS, Level, Particles
from thimble_blackjax.warmup.flows.rounds import stacked
from thimble_blackjax.warmup.modes.join import CUT_SHORT, MAX_MODES, modes_of, separate_modes
from thimble_blackjax.warmup.notes import Note
from thimble_blackjax.warmup.outcome import PilotRun

_BARRIER = 3.0  # of the flowed action, below which a chain walks from one point to the next
NEGLIGIBLE = 15.0  # of the flowed action at a point
# Flow times, in units of the inverse curvature: enough for the widest mode, and the most that the
# narrowest bears, which shrinks on the start plane as exp(-time).
_WIDEST_TIME, _NARROWEST_TIME = 0.6, 3.0


def oscillatory_run(model: FlatModel, plane: Plane, random: np.random.Generator) -> PilotRun:
    """What stands in for a pilot run: points about each stationary point."""
    centers = np.asarray(getattr(plane, "center", model.start))[None]
    stationary, widths = None, np.asarray(model.widths)[None]
    if type(plane) is Plane:
        stationary = find_stationary(model, plane.shift)
        centers = stationary.positions
        if model.size == 1:
            widths = np.minimum(widths, stationary.curvatures**-0.5)
    chosen = np.resize(np.arange(len(centers)), NUM_PARTICLES)
    noise = random.normal(size=(NUM_PARTICLES, model.size)) / 2
    positions = centers[chosen] + np.broadcast_to(widths, centers.shape)[chosen] * noise
    return PilotRun(model, plane, positions, stationary=stationary)


def _relevant(pilot: PilotRun, flow_time: float) -> Stationary:
    points = pilot.stationary
    assert points is not None
    heights = points.flowed_heights(flow_time)
    return Stationary._make(part[heights < heights.min() + NEGLIGIBLE] for part in points)


@np.errstate(all="ignore")
def are_joined(pilot: PilotRun, flow_time: float) -> bool:
    """Whether a chain at this flow time walks between all the stationary points that matter."""
    if pilot.stationary is None:
        return True
    first, *others = _relevant(pilot, flow_time).positions
    shares = np.linspace(0, 1, 33)[:, None]
    lines = (first + shares * (other - first) + 1j * pilot.plane.shift for other in others)
    slopes = (np.linalg.norm(probe(pilot.model, line).gradient, axis=1) for line in lines)
    return all(flow_time * np.max(slope) ** 2 < _BARRIER for slope in slopes)


def are_several(pilot: PilotRun, flow_time: float) -> bool:
    return pilot.stationary is not None and len(_relevant(pilot, flow_time).positions) > 1


def unjoined(pilot: PilotRun, flow_time: float) -> Note:
    """The finding for stationary points that this run does not move between."""
    centers = _relevant(pilot, flow_time).positions
    return separate_modes(pilot.model, centers, "The phase is stationary at several points") | {
        "remedy": "Leave method, ladder and flow_time out, so that the run jumps between them; "
        "if you did, lower the frequency or treat them one by one."
    }


def census(pilot: PilotRun) -> list[list[float]]:
    """Re S, Im S and the share by Laplace's method for each real stationary point."""
    points = pilot.stationary
    assert points is not None
    is_real = points.slopes**2 < 1e-8 * points.curvatures[:, 0]
    actions = probe(pilot.model, points.positions + 1j * pilot.plane.shift).action
    weights = is_real * np.prod(points.curvatures + 1e-300, axis=1) ** -0.5
    rows = np.column_stack([actions.real, actions.imag, weights / (weights.sum() or 1)])
    return rows[is_real].tolist()


def flow_time_for_jumps(pilot: PilotRun) -> float:
    """A flow time that suits all the stationary points at once."""
    assert pilot.stationary is not None
    rates = np.maximum(pilot.stationary.curvatures[:, 0], np.max(pilot.model.widths) ** -2.0)
    return float(min(_WIDEST_TIME / rates.min(), _NARROWEST_TIME / rates.max()))


def measure_modes(
    particles: Particles, pilot: PilotRun, flow_time: float
) -> tuple[Modes | None, list[Level], list[Note]]:
    """The modes of the flowed surface, particles on all of them, and what could not be included."""
    model, points = pilot.model, _relevant(pilot, flow_time)
    particles.keep_start, count = np.True_, NUM_PARTICLES // 2
    levels, is_complete = [], len(points.positions) <= MAX_MODES
    for center, height, curvatures in zip(
        points.positions[:MAX_MODES], points.heights, points.curvatures, strict=False
    ):
        width = min(curvatures[0] ** -0.5, float(np.max(model.widths)))
        # The flow narrows a mode on the start plane.
        scatter = width * np.exp(-min(curvatures[0] * flow_time, NEGLIGIBLE))
        starts = center + scatter * particles.task.random.normal(size=(count, model.size))
        level = particles.spread(particles.on_plane(starts, width), flow_time, 2 * NUM_STEPS)
        # Once time is up only a few particles are moved, so copies no longer show a failure.
        least = 1 if is_past(particles.task.deadline) else count / 2
        if level and len(np.unique(level.particles.base[:, 0])) > least:
            levels.append(level)
        # A complex saddle may have no thimble through the plane. A short flow would have shown one.
        elif np.isinf(height) or curvatures[0] * flow_time > 1.01 * _NARROWEST_TIME:
            is_complete = False
    notes = [] if is_complete else [unjoined(pilot, flow_time)]
    notes += [CUT_SHORT] if is_past(particles.task.deadline) else []
    if not levels:
        return None, [], notes
    every = stacked([level.particles for level in levels])
    modes = modes_of(model, list(np.asarray(every.base)), np.mean(every.height, axis=1).tolist())
    order = np.argsort(-np.asarray(modes.log_shares)[: len(levels)])
    mixed = jax.tree.map(lambda x: np.concatenate(x[order].swapaxes(0, 1)), every)
    return modes, [levels[order[0]]._replace(particles=mixed)], notes
