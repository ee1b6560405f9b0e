"""The three flows as candidates."""

import math

import numpy as np

from thimble_blackjax.contours import Plane
from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.geometry.markers import sites
from thimble_blackjax.geometry.obstacle import Obstacle
from thimble_blackjax.geometry.widths import units_for
from thimble_blackjax.warmup import score
from thimble_blackjax.warmup.flows import (
    flow_times,
    oscillatory,
    preconditioned,
    tempered,
    worldvolume,
)
from thimble_blackjax.warmup.outcome import PilotRun, Tuned
from thimble_blackjax.warmup.pilot.start import search_notes
from thimble_blackjax.warmup.pilot.summary import cross_checks
from thimble_blackjax.warmup.search import Best, Offer
from thimble_blackjax.warmup.task import Task

_HOPED_PHASE = 0.5
_PROGRAMS = 4  # of the size of the draws' own, that a flow compiles
_TUNING_DRAWS = 1000


def _offer(pilot: PilotRun, draw_work: float) -> Offer:
    price = _PROGRAMS * score.compile_work(pilot.model) + _TUNING_DRAWS * draw_work
    return Offer(price, draw_work, _HOPED_PHASE)


def tempered_offer(pilot: PilotRun) -> Offer:
    return _offer(pilot, tempered.draw_work(pilot))


def preconditioned_offer(pilot: PilotRun) -> Offer:
    return _offer(pilot, preconditioned.draw_work(pilot))


def worldvolume_offer(pilot: PilotRun) -> Offer:
    return _offer(pilot, worldvolume.draw_work(pilot))


def _to_beat(pilot: PilotRun) -> float:
    """For one independent draw. A phase that is lost in noise counts as half its error."""
    return score.work_left(pilot.draw_work, pilot.average_phase or pilot.phase_error / 2)


def _must_stay(task: Task, best: Best) -> bool:
    return bool(task.given._kink) and best.pilot.is_normalisable


def _in_flow_units(task: Task, pilot: PilotRun) -> tuple[Task, PilotRun]:
    """The pilot run in variables of like widths, since a flow is stiff in any others."""
    task.check_movable()
    task.hooks.announce("flow")
    settings = task.settings
    is_given = settings.fixed_flow_time is not None or isinstance(settings.speed_limit, float)
    widths = task.model.widths if pilot.hmc is None else np.sqrt(pilot.hmc.inverse_mass_matrix)
    units = units_for(np.asarray(widths), is_given or type(pilot.contour) is not Plane)
    units = np.array(settings.units) if settings.units else units
    if units is None:
        return task, pilot
    pilot = pilot.rescaled(units)
    settings = settings.rescaled(math.sqrt(pilot.model.time_unit))
    guard = Guard(pilot.model, task.given.assume)
    return task._replace(model=pilot.model, settings=settings, guard=guard), pilot


def _with_flow(best: Best, tuned: Tuned | Obstacle | None, guard: Guard) -> Best:
    if not isinstance(tuned, Tuned):
        return best._replace(obstacle=tuned or best.obstacle)
    setup, states, report = tuned
    if hmc := best.pilot.hmc:
        tuned = tuned._replace(setup=setup._replace(sampler=setup.sampler.with_moves(hmc.moves)))
    report["flow_time"] *= setup.model.time_unit
    doubts = search_notes(guard, None, setup.contour)
    report["notes"] = [*best.plane.notes, *report["notes"], *doubts]
    report["cross_checks"] = cross_checks(best.plane_chains)
    return best._replace(flow=tuned)


def take_tempered(task: Task, best: Best, to_beat: float = math.inf) -> Best:
    task, pilot = _in_flow_units(task, best.plane)
    return _with_flow(best, tempered.tune(task, pilot, to_beat), task.guard)


def try_tempered(task: Task, best: Best) -> Best:
    return best if _must_stay(task, best) else take_tempered(task, best, _to_beat(best.pilot))


def take_worldvolume(task: Task, best: Best, to_beat: float = math.inf) -> Best:
    task, pilot = _in_flow_units(task, best.plane)
    return _with_flow(best, worldvolume.tune(task, pilot, to_beat), task.guard)


def try_worldvolume(task: Task, best: Best) -> Best:
    pilot, plane = best.pilot, best.plane
    if pilot.is_normalisable:  # both phases are lost in noise, so only their ratio is known
        to_beat = score.work_left(pilot.draw_work, math.exp(pilot.log_gain - plane.log_gain))
        return best if _must_stay(task, best) else take_worldvolume(task, best, to_beat)
    # One chain must reach every stationary point.
    is_one_region = oscillatory.are_joined(plane, flow_times.lowest_time(plane))
    return take_worldvolume(task, best) if is_one_region else best


def try_preconditioned(task: Task, best: Best) -> Best:
    """A few steps of a flow from the best contour so far."""
    pilot, model = best.pilot, task.model
    if hmc := pilot.hmc:
        # Nothing would carry chains between the thimbles that modes, angles and zeros make.
        has_modes = pilot.notes or hmc.modes is not None or hmc.heating is not None
        if has_modes or _must_stay(task, best) or model.space.is_angle.any() or sites(model):
            return best
    task.hooks.announce("preconditioned flow")
    return _with_flow(best, preconditioned.tune(task, pilot, _to_beat(pilot)), task.guard)
