"""Warm-up of the preconditioned flow: how far it goes, whether it is sound, and whether it pays."""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np

from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.types import Fields, Positions, RealScalar
from thimble_blackjax.contours.binding import transform_many
from thimble_blackjax.contours.preconditioned import PreconditionedFlow
from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.geometry.probe import in_batches, over_rows, probe
from thimble_blackjax.geometry.stationary import Stationary, find_stationary
from thimble_blackjax.geometry.work import work
from thimble_blackjax.mcmc.refined_hmc import MAX_REFINEMENTS
from thimble_blackjax.samplers.base import Setup
from thimble_blackjax.samplers.guided import state_at
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup import score
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.flows import guided
from thimble_blackjax.warmup.flows.flow_times import GOOD_PHASE
from thimble_blackjax.warmup.flows.guided import Trial
from thimble_blackjax.warmup.flows.oscillatory import NEGLIGIBLE
from thimble_blackjax.warmup.flows.rounds import far_apart
from thimble_blackjax.warmup.outcome import PilotRun, Tuned
from thimble_blackjax.warmup.task import Task

# In these units of time every direction grows at a rate near 1.
_OSCILLATORY_TIMES, _TIMES = (0.8, 1.2, 1.7, 2.3), (0.25, 0.5, 0.9, 1.4)
_MAX_AUTOCORRELATION = 40.0  # in draws; a trial this short cannot vouch for slower chains


def _work_fn(base: PilotRun) -> Callable[[RealScalar], float]:
    """The work of a draw, by its number of leapfrog steps. Only the last needs a determinant."""
    model = base.model
    flow = PreconditionedFlow(base.contour, np.eye(model.size), guided.STEP_SHARES, 1.0)
    step = score.step_work(model, base.contour) + work(flow.guide, model.start, model)
    determinant = score.step_work(model, flow)
    return lambda num_steps: float((num_steps + 1) * step + determinant)


def draw_work(pilot: PilotRun) -> float:
    """Of one independent draw, roughly: 5 trajectories of 6 steps."""
    return 5 * _work_fn(pilot)(6)


def _is_one_region(model: FlatModel, points: Stationary | None, trial: Trial) -> bool:
    """Whether each stationary point lies among the chains' draws, or else weighs nothing."""
    if points is None:
        return True
    draws = trial.states["position"].reshape(-1, model.size)
    actions, gradients = probe(model, transform_many(trial.flow.base, model, points.positions)[0])
    # Half of the rise to first order, since the lowest place may be a little beside the point.
    rises = np.sum(trial.flow.durations) / 2 * guided.powers(trial.flow.matrix, gradients)
    heights = actions.real + np.minimum(rises, points.heights)
    for point in points.positions[1:][heights[1:] < heights[0] + NEGLIGIBLE]:
        along = (draws - point) @ (point - points.positions[0])
        if not np.quantile(along, 0.05) < 0 < np.quantile(along, 0.95):
            return False
    return True


@jit
def _corners(flow: PreconditionedFlow, model: FlatModel, positions: jax.Array) -> tuple:
    return over_rows(lambda position: (flow.corners(position, model),), positions)


def _is_sound(guard: Guard, trial: Trial) -> bool:
    def paths(positions: Positions) -> Fields:
        (corners,) = in_batches(functools.partial(_corners, trial.flow, guard.model), positions)
        return np.concatenate([positions[:, None], corners], axis=1)

    return not guard.singularity(paths, trial.states["position"].reshape(-1, guard.model.size)[::8])


def tune(task: Task, base: PilotRun, to_beat: float = math.inf) -> Tuned | None:
    """The best flow from the pilot's contour; None unless one is sound and beats ``to_beat``."""
    if score.work_left(draw_work(base), GOOD_PHASE) > to_beat:
        return None
    model, points, work_fn = base.model, base.stationary, _work_fn(base)
    if base.is_normalisable:  # on the plane that lies nearest to its contour
        fields = transform_many(base.contour, model, base.positions)[0]
        points = find_stationary(model, fields.imag.mean(axis=0))
    trial, best = guided.untuned(base), None
    shapes = jax.eval_shape(state_at, model.start, model, trial.flow)
    states = {name: np.zeros((1, *shape.shape)) for name, shape in shapes.items()}
    task.hooks.foresee(Setup(model, trial.flow, trial.sampler), states)
    for time in _TIMES if base.is_normalisable else _OSCILLATORY_TIMES:
        trial = guided.tuned(task, base, trial, time)
        if best is None and trial.autocorrelation > _MAX_AUTOCORRELATION:
            trial = guided.tuned(task, base, trial, time)  # a chain may have been slow to settle
        cost = trial.autocorrelation * work_fn(trial.sampler.num_integration_steps)
        left = score.work_left(cost, trial.average_phase)
        is_slow = trial.autocorrelation > _MAX_AUTOCORRELATION
        if is_slow or (best and left > to_beat) or not _is_sound(task.guard, trial):
            break
        # A longer flow may make a stationary point negligible, so that one is still tried.
        if left < to_beat and _is_one_region(model, points, trial):
            best, to_beat = trial, left
        if trial.average_phase > GOOD_PHASE or is_past(task.deadline):
            break
    if best is None:
        return None
    report = {"flow_time": 0.0, "notes": list(base.notes), "warmup_flow_evaluations": 0}
    # Only now, since refined trajectories would hide a step that is too long from its tuning.
    sampler = best.sampler.replace(max_refinements=MAX_REFINEMENTS)
    states = {
        name: far_apart(draws, task.settings.num_chains) for name, draws in best.states.items()
    }
    return Tuned(Setup(model, best.flow, sampler), states, report)
