"""Short chains on a preconditioned flow, which tune its matrix and their own masses."""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.arrays import nearest_image
from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.precision import float64
from thimble_blackjax._core.types import Fields, Positions, RealMatrix, Reals
from thimble_blackjax.contours.binding import transform_many
from thimble_blackjax.contours.preconditioned import PreconditionedFlow
from thimble_blackjax.geometry import newton
from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.samplers.base import State
from thimble_blackjax.samplers.guided import GuidedHMC, state_at
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.outcome import PilotRun
from thimble_blackjax.warmup.pilot.summary import average_phase

Arrays = dict[str, np.ndarray]

_NUM_STEPS = 3  # of the flow. With 8 an oscillator's phase was no better
_NUM_CHAINS, _ROUND = 4, 64
_NUM_HESSIANS = 24
_FITTING_ROUNDS, _SETTLING_ROUNDS, _MEASURING_ROUNDS, _MAX_MEASURING_ROUNDS = 4, 6, 4, 12
_TARGET_ACCEPTANCE = 0.8  # of the first test
_TRAJECTORY, _MAX_INTEGRATION_STEPS = 1.5, 32
_FLATTEST = 1e-10  # of a matrix's largest eigenvalue
_CLEAR_PHASE = 6.0  # errors from zero


class Trial(NamedTuple):
    """Chains at one flow time, and how they fared."""

    flow: PreconditionedFlow
    sampler: GuidedHMC
    positions: Positions  # (chain, draw, variable)
    average_phase: float = 0.0  # zero if it is lost in noise
    autocorrelation: float = math.inf  # in draws


def _matrix_power(matrix: Reals, exponent: float) -> Reals:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, _FLATTEST * values[-1]) ** exponent @ vectors.T


def powers(matrix: RealMatrix, gradients: Fields) -> Reals:
    """How fast the flow raises Re S, at rows of gradients."""
    return np.sum(gradients @ matrix * gradients.conj(), axis=1).real


@np.errstate(all="ignore")
def preconditioner(model: FlatModel, fields: Fields) -> Reals:
    """The inverse root of the mean of H†H over some fields. Its real part does as well."""
    chosen = fields[np.linspace(0, len(fields) - 1, _NUM_HESSIANS).astype(int)]
    hessians = np.array([newton.hessian(model, field) for field in chosen])
    hessians = np.nan_to_num(hessians, posinf=0, neginf=0)
    # Beside a zero of the weight one Hessian would outweigh all the others.
    norms = np.linalg.norm(hessians, axis=(1, 2))
    hessians *= np.fmin(1, 2 * np.median(norms) / norms)[:, None, None]
    squares = np.mean((hessians.conj() @ hessians).real, axis=0) + 1e-12 * np.eye(model.size)
    return _matrix_power(squares, -0.5) * np.outer(model.widths, model.widths)


def _refitted(root: RealMatrix, positions: Positions, model: FlatModel) -> Reals:
    """The root of the draws' covariance, drawn towards the old shape as far as they are few."""
    offsets = np.asarray(nearest_image(positions - positions[:, -1:], model.period))
    centred = (offsets - offsets.mean(axis=1, keepdims=True)).reshape(-1, model.size)
    covariance = np.cov(np.linalg.solve(root, centred.T))
    usual, weight = np.median(np.diag(covariance)), 4 * model.size / len(centred)
    blend = (covariance + weight * usual * np.eye(model.size)) / (1 + weight)
    return np.asarray(root @ _matrix_power(blend, 0.5) if usual > 0 else root)


def _autocorrelation(series: Reals) -> float:
    """Of (chain, draw), in draws, from the scatter of the rounds' means."""
    if not series.std() > 1e-6:
        return 1.0
    return max(1.0, float(_ROUND * series.reshape(-1, _ROUND).mean(axis=1).var() / series.var()))


@jit
def _round(
    seed: int, position: jax.Array, model: FlatModel, flow: PreconditionedFlow, sampler: GuidedHMC
) -> tuple[State, jax.Array]:
    """Draws of one chain. The first passes the second test for certain, to spare compiling one."""

    def draw(state: State, key: jax.Array) -> tuple:
        state, chances = sampler.move(key, state, model, flow)
        return state, (state, chances)

    start = jax.tree.map(jnp.zeros_like, jax.eval_shape(state_at, position, model, flow))
    start |= {"position": position, "logdensity": -jnp.inf}
    return jax.lax.scan(draw, start, jax.random.split(jax.random.key(seed), _ROUND))[1]


class GuidedPilot:
    """Runs the chains, from the draws of a pilot run on the flow's base."""

    def __init__(self, base: PilotRun, random: np.random.Generator, deadline: float | None) -> None:
        self.base, self.model, self.random, self.deadline = base, base.model, random, deadline
        self._is_compiled = False

    def _run(self, trial: Trial) -> tuple[Arrays, Reals]:
        """One round of every chain: its states and acceptances, as (chain, draw, ...)."""

        @float64()
        def chain(seed: int, position: Positions) -> tuple:
            return jax.device_get(_round(seed, position, self.model, trial.flow, trial.sampler))

        seeds = self.random.integers(2**62, size=_NUM_CHAINS)
        # Threads that met an empty cache would each compile.
        with ThreadPoolExecutor(2 if self._is_compiled else 1) as pool:
            chains = list(pool.map(chain, seeds, trial.positions[:, -1]))
        self._is_compiled = True
        return jax.tree.map(lambda *parts: np.stack(parts), *chains)

    def _flow(self, time: float, fields: Fields) -> PreconditionedFlow:
        matrix = preconditioner(self.model, fields)
        # A weight that only oscillates falls no further than the limit lets the flow raise Re S.
        limit = 10.0 * self.model.size + 60
        if self.base.is_normalisable:
            limit = 2 * np.nanmedian(powers(matrix, probe(self.model, fields).gradient)) + 4
        durations = np.full(_NUM_STEPS, time / _NUM_STEPS)
        return PreconditionedFlow(self.base.contour, matrix, durations, np.float64(limit))

    def first(self, time: float) -> Trial:
        """Untuned chains, with masses that would suit a Gaussian."""
        positions, size = self.base.positions, self.model.size
        if not self.base.is_normalisable and self.base.stationary is not None:
            positions = positions[:: len(self.base.stationary.positions)]  # about the flattest
        flow = self._flow(time, transform_many(self.base.contour, self.model, positions)[0])
        root = np.linalg.cholesky(flow.matrix)
        sampler = GuidedHMC(np.float64(0.3 * size**-0.25), root, np.float64(6))
        return Trial(flow, sampler, np.resize(positions, (_NUM_CHAINS, 1, size)))

    def at(self, time: float, last: Trial) -> Trial:
        """Adapt everything to this flow time, then measure with the tuning frozen."""
        flow = last.flow.replace(durations=np.full(_NUM_STEPS, time / _NUM_STEPS))
        trial, visited = Trial(flow, last.sampler, last.positions), []
        for index in range(_SETTLING_ROUNDS):
            states, chances = self._run(trial)
            acceptance, root = np.median(chances[..., 0].mean(axis=1)), trial.sampler.root
            if index < _FITTING_ROUNDS and acceptance > _TARGET_ACCEPTANCE / 2:
                visited.append(states["position"])
                parts = states["field_parts"].reshape(-1, 2, self.model.size)
                flow = self._flow(time, parts[:, 0] + 1j * parts[:, 1])
                root = _refitted(root, np.hstack(visited), self.model)
            step_size = trial.sampler.step_size * np.exp(2 * (acceptance - _TARGET_ACCEPTANCE))
            num_steps = np.clip(_TRAJECTORY / step_size, 2, _MAX_INTEGRATION_STEPS)
            trial = Trial(flow, GuidedHMC(step_size, root, num_steps), states["position"])
            if is_past(self.deadline):
                break
        return self._measured(trial)

    @np.errstate(all="ignore")
    def _measured(self, trial: Trial) -> Trial:
        rounds: list[Arrays] = []
        while len(rounds) < _MAX_MEASURING_ROUNDS:
            rounds.append(self._run(trial)[0])
            states = {name: np.hstack([each[name] for each in rounds]) for name in rounds[0]}
            trial = trial._replace(positions=states["position"])
            phase, error = average_phase(1j * states["phase"])
            is_clear = phase > _CLEAR_PHASE * error and len(rounds) >= _MEASURING_ROUNDS
            if is_clear or is_past(self.deadline):
                break
        series = states["logdensity"], states["logdensity"] - states["guide"]
        slowness = max(map(_autocorrelation, series))
        is_finite = np.isfinite(states["logdensity"]).all()
        return trial._replace(
            average_phase=phase, autocorrelation=slowness if is_finite else math.inf
        )

    def states(self, trial: Trial, num_chains: int) -> Arrays:
        """First states for any number of chains, a round apart on the pilot chains."""
        found: list[Arrays] = []
        while len(found) * _NUM_CHAINS < num_chains:
            found.append(self._run(trial)[0])
            trial = trial._replace(positions=found[-1]["position"])
        ends = {name: [each[name][:, -1] for each in found] for name in found[0]}
        return {name: np.concatenate(parts)[:num_chains] for name, parts in ends.items()}
