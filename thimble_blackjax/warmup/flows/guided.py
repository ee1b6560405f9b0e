"""Fitting a preconditioned flow's matrix, and the masses of guided HMC on it, to their draws."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.types import Fields, Positions, PRNGKey, RealMatrix, Reals
from thimble_blackjax.contours.binding import transform_many
from thimble_blackjax.contours.preconditioned import PreconditionedFlow
from thimble_blackjax.geometry import newton
from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.samplers.guided import GuidedHMC, state_at
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.flows import rounds
from thimble_blackjax.warmup.outcome import PilotRun
from thimble_blackjax.warmup.pilot.summary import average_phase
from thimble_blackjax.warmup.task import Task

STEP_SHARES = np.full(3, 1 / 3)  # of the flow time. With 8 an oscillator's phase was no better
_ROUND = 64  # draws


class Trial(NamedTuple):
    """Chains at one flow time, and how they fared."""

    flow: PreconditionedFlow
    sampler: GuidedHMC
    states: dict[str, np.ndarray]  # (chain, draw, ...)
    average_phase: float = 0.0  # zero if it is lost in noise
    autocorrelation: float = math.inf  # in draws


def _matrix_power(matrix: Reals, exponent: float) -> Reals:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-10 * values[-1]) ** exponent @ vectors.T


def powers(matrix: RealMatrix, gradients: Fields) -> Reals:
    """How fast the flow raises Re S, at rows of gradients."""
    return np.sum(gradients @ matrix * gradients.conj(), axis=1).real


@np.errstate(all="ignore")
def _fitted_flow(base: PilotRun, fields: Fields, time: float) -> PreconditionedFlow:
    """Its matrix is the inverse root of the mean of H†H, whose real part does as well."""
    model = base.model
    hessians = np.array([newton.hessian(model, x) for x in rounds.far_apart(fields[None], 24)])
    hessians = np.nan_to_num(hessians, posinf=0, neginf=0)
    # Beside a zero of the weight one Hessian would outweigh all the others.
    norms = np.linalg.norm(hessians, axis=(1, 2))
    hessians *= np.fmin(1, 2 * np.median(norms) / norms)[:, None, None]
    squares = np.mean((hessians.conj() @ hessians).real, axis=0) + 1e-12 * np.eye(model.size)
    matrix = _matrix_power(squares, -0.5) * np.outer(model.widths, model.widths)
    # A weight that only oscillates falls no further than the limit lets the flow raise Re S.
    limit = 10.0 * model.size + 60
    if base.is_normalisable:
        limit = 2 * np.nanmedian(powers(matrix, probe(model, fields).gradient)) + 4
    return PreconditionedFlow(base.contour, matrix, time * STEP_SHARES, np.float64(limit))


def _fitted_root(root: RealMatrix, positions: Positions, model: FlatModel) -> Reals:
    """The root of the draws' covariance, drawn towards the old shape as far as they are few."""
    offsets = np.asarray(model.space.nearest(positions - positions[:, -1:]))
    centred = np.vstack(offsets - offsets.mean(axis=1, keepdims=True))
    covariance = np.cov(np.linalg.solve(root, centred.T))
    usual, weight = np.median(np.diag(covariance)), 4 * model.size / len(centred)
    blend = (covariance + weight * usual * np.eye(model.size)) / (1 + weight)
    return np.asarray(root @ _matrix_power(blend, 0.5) if usual > 0 else root)


def _autocorrelation(series: Reals) -> float:
    """Of (chain, draw), in draws, from the scatter of the rounds' means."""
    if not series.std() > 1e-6:
        return 1.0 if np.isfinite(series).all() else math.inf
    return max(1.0, float(_ROUND * series.reshape(-1, _ROUND).mean(axis=1).var() / series.var()))


def _moves(
    keys: PRNGKey, position: jax.Array, model: FlatModel, flow: PreconditionedFlow, hmc: GuidedHMC
) -> tuple:
    """Draws of one chain. The first passes the second test for certain, to spare compiling one."""

    def draw(state: dict, key: PRNGKey) -> tuple:
        state, chances = hmc.move(key, state, model, flow)
        return state, (state, chances[0])

    start = jax.tree.map(jnp.zeros_like, jax.eval_shape(state_at, position, model, flow))
    return jax.lax.scan(draw, start | {"position": position, "logdensity": -jnp.inf}, keys)[1]


def untuned(base: PilotRun) -> Trial:
    """Chains at the pilot's draws, with masses that would suit a Gaussian."""
    positions, size = base.positions, base.model.size
    if base.stationary is not None:
        positions = positions[:: len(base.stationary.positions)]  # about the flattest
    flow = _fitted_flow(base, transform_many(base.contour, base.model, positions)[0], 0.0)
    hmc = GuidedHMC(np.float64(0.3 * size**-0.25), np.linalg.cholesky(flow.matrix), np.float64(6))
    return Trial(flow, hmc, {"position": np.resize(positions, (rounds.NUM_CHAINS, 1, size))})


@np.errstate(all="ignore")
def tuned(task: Task, base: PilotRun, last: Trial, time: float) -> Trial:
    """Adapt everything to this flow time, then measure with the tuning frozen."""
    model, chains = base.model, rounds.Rounds(_moves, _ROUND, task.random)
    flow, hmc, states = last.flow.replace(durations=time * STEP_SHARES), last.sampler, last.states
    step_size, visited = rounds.StepSize(float(hmc.step_size)), []
    for may_fit in [True] * 4 + [False] * 2:
        (states, acceptances), root = chains.run(states["position"], model, flow, hmc), hmc.root
        if may_fit and acceptances.mean() > rounds.TARGET_ACCEPTANCE / 2:
            visited.append(states["position"])
            flow = _fitted_flow(base, np.array([1, 1j]) @ np.vstack(states["field_parts"]), time)
            root = _fitted_root(root, np.hstack(visited), model)
        size = np.float64(step_size.update_from_round(acceptances))
        hmc = GuidedHMC(size, root, np.clip(1.5 / size, 2, 32))
        if is_past(task.deadline):
            break
    measured: list[dict[str, np.ndarray]] = []
    while len(measured) < rounds.MAX_ROUNDS:
        measured.append(chains.run(states["position"], model, flow, hmc)[0])
        states = rounds.joined(measured)
        phase, error = average_phase(1j * states["phase"])
        is_clear = phase > rounds.CLEAR_PHASE * error and len(measured) >= rounds.MIN_ROUNDS
        if is_clear or is_past(task.deadline):
            break
    series = states["logdensity"], states["logdensity"] - states["guide"]
    return Trial(flow, hmc, states, phase, max(map(_autocorrelation, series)))
