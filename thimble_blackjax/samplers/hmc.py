"""BlackJAX's HMC on any contour with a cheap Jacobian, tempered if the weight has modes."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import hmc, metrics

from thimble_blackjax._core.types import (
    Count,
    Flag,
    Position,
    Positions,
    PRNGKey,
    PyTree,
    RealMatrix,
    Reals,
    RealScalar,
    RealVector,
)
from thimble_blackjax._core.value import stored
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.domains.space import Space
from thimble_blackjax.mcmc import refined_hmc, tempered_sweep
from thimble_blackjax.samplers.base import Record, Sampler, State, for_arviz
from thimble_blackjax.samplers.jumps import Modes, metropolis
from thimble_blackjax.samplers.records import StepInfo, record_position, trajectory_statistics
from thimble_blackjax.tracing.flat import FlatModel

HOTTEST_STEPS = 4  # trajectories on the last rung, where the chain changes mode
_SHORT_SHARE = 0.1  # of the trajectories take short steps
_LONGEST = 256  # of the long trajectories, in usual lengths


@stored("heating")
class Heating(NamedTuple):
    """A ladder of inverse temperatures, which are powers of the weight's modulus."""

    inverse_temperatures: RealVector  # padded, so that most ladders share one compilation
    num_rungs: Count
    step_sizes: RealVector


@stored("stretch")
class Stretch(NamedTuple):
    """Directions that are wider or narrower than the diagonal mass matrix says."""

    directions: RealMatrix  # (N, k), orthonormal
    variances: RealVector  # as factors


class Step(NamedTuple):
    """Where one move led, and how it went."""

    position: Position
    acceptance_rate: RealScalar
    is_divergent: Flag
    energy: RealScalar
    num_steps: Count  # of the leapfrog


def jitter(size: RealVector, length: RealVector) -> tuple[RealVector, RealVector]:
    """Factors on the step size and on the number of steps, from two uniform numbers.

    Varied lengths avoid resonances, and the rare short step gets in and out of steep corners.
    """
    is_short = size < _SHORT_SHARE
    return is_short * (0.1 + 5 * size) + ~is_short * (0.6 + 0.6 * size), 0.4 + length


@stored("hmc")
class HMC(Sampler):
    """Hamiltonian Monte Carlo on the real coordinates of a contour."""

    step_size: RealScalar
    inverse_mass_matrix: RealVector  # its diagonal
    num_integration_steps: RealScalar  # on average
    heating: Heating | None = None
    modes: Modes | None = None
    stretch: Stretch | None = None
    max_refinements: Count = refined_hmc.NO_REFINEMENTS  # older checkpoints store none
    long_share: RealScalar = np.float64(0)  # of the trajectories, for a weight with wide outskirts

    label = "hmc"

    def step(
        self, rng_key: PRNGKey, state: State, model: FlatModel, contour: Contour
    ) -> tuple[State, Record]:
        start = hmc.HMCState(**state) if "logdensity" in state else None
        end = self.move(rng_key, state["position"], model, contour, start)
        record, slope = record_position(model, contour, contour.wrapped(end.position, model))
        # The record needs the gradient anyway. Keeping it saves one, and a third of the compiling.
        known = hmc.HMCState(record["position"], record["lp"], -slope)._asdict()
        counts = trajectory_statistics(end.acceptance_rate, end.is_divergent)
        energy = end.energy if self.heating is None else -record["lp"]
        counts |= for_arviz(energy, self.step_size, end.num_steps)
        return {name: known[name] for name in state}, record | counts

    def state_at(self, position: Position, model: FlatModel, contour: Contour) -> State:
        return dict(hmc.init(position, lambda x: contour.logdensity(x, model))._asdict())

    def first_states(
        self, positions: Positions, logdensities: Reals, slopes: Reals
    ) -> dict[str, Reals]:
        """The chains' states, with the log-density and its gradient if a draw can use them."""
        if self.heating is None:
            return hmc.HMCState(positions, logdensities, -slopes)._asdict()
        return {"position": positions}

    def move(
        self,
        rng_key: PRNGKey,
        position: Position,
        model: FlatModel,
        contour: Contour,
        start: hmc.HMCState | None = None,
    ) -> Step:
        """One reversible move.

        ``start`` holds the log-density and its gradient at the position, if those are known.
        """

        def logdensity_fn(position: Position) -> jax.Array:
            return contour.logdensity(position, model)

        def local_move(key: PRNGKey) -> Step:
            if self.heating is not None:
                return self._tempered(model.space, key, position, logdensity_fn, self.heating)
            first = start or hmc.init(position, logdensity_fn)
            tuning = self.step_size, self.max_refinements
            state, info = self.trajectory(model.space, key, first, logdensity_fn, *tuning)
            outcome = info.acceptance_rate, info.is_divergent
            return Step(state.position, *outcome, info.energy, info.num_integration_steps)

        if (modes := self.modes) is None:
            return local_move(rng_key)
        noise_key, key = jax.random.split(rng_key)
        noise = jax.random.normal(noise_key, (modes.noise_size + 1,))

        def jump(key: PRNGKey) -> Step:
            proposal, log_bias = modes.propose(noise[1:], position, model.space)
            if start is None:  # one loop, so that the action compiles once
                before, after = jax.lax.map(logdensity_fn, jnp.stack([position, proposal]))
            else:
                before, after = start.logdensity, logdensity_fn(proposal)
            places = (position, before), (proposal, after)
            (end, height), rate = metropolis(key, after - before + log_bias, *places)
            # A momentum, as if drawn and left unused, keeps the energy on one scale.
            kinetic = jnp.sum(noise[-model.size :] ** 2) / 2
            return Step(end, rate, False, kinetic - height, jnp.zeros((), int))

        # A random choice keeps the move reversible, as a rung of tempered transitions must be.
        return jax.lax.cond(noise[0] > 0, local_move, jump, key)

    def rescaled(self, units: RealVector) -> "HMC":
        """The same sampler in the variables ``x / units``."""
        modes = self.modes and self.modes.rescaled(units)
        return self.replace(inverse_mass_matrix=self.inverse_mass_matrix / units**2, modes=modes)

    def trajectory(
        self,
        space: Space,
        rng_key: PRNGKey,
        state: hmc.HMCState,
        logdensity_fn: Callable,
        step_size: RealScalar,
        max_refinements: Count,
    ) -> tuple[hmc.HMCState, hmc.HMCInfo]:
        jitter_key, key = jax.random.split(rng_key)
        uniforms = jax.random.uniform(jitter_key, (2,))
        size, length = jitter(*uniforms)
        # Each doubling of the length gets as much work, so a region w times wider than the rest is
        # crossed in about w draws, and not w². What a trajectory has in length it lacks in depth.
        factor = jnp.clip(self.long_share / (1 - uniforms[1]), 1, _LONGEST)
        spent = jnp.floor(jnp.log(factor) / np.log(refined_hmc.FACTOR)).astype(int)
        num_steps = jnp.ceil(self.num_integration_steps * length * factor).astype(int)
        if any(move.replaces_trajectory for move in self.moves):
            num_steps = jnp.ones_like(num_steps)
        metric = self.inverse_mass_matrix
        if self.stretch is not None:
            metric = metrics.gaussian_euclidean_low_rank(jnp.sqrt(metric), *self.stretch)
        kernel = refined_hmc.build_kernel(jnp.maximum(max_refinements - spent, 0), space)
        state, info = kernel(key, state, logdensity_fn, step_size * size, metric, num_steps)
        return state, info._replace(is_divergent=info.is_divergent & (spent == 0))

    def _tempered(
        self,
        space: Space,
        rng_key: PRNGKey,
        position: Position,
        logdensity_fn: Callable,
        heating: Heating,
    ) -> Step:
        """A plain trajectory or a tempered transition, at random."""

        def family(position: Position, inverse_temperature: jax.Array) -> jax.Array:
            return inverse_temperature * logdensity_fn(position)

        def inner(*arguments: PyTree, **tuning: PyTree) -> tuple[hmc.HMCState, StepInfo]:
            """With the steps and the divergences under names that the tempering kernel adds up."""
            state, info = self.trajectory(space, *arguments, **tuning)
            counts = info.num_integration_steps, info.is_divergent
            return state, StepInfo(info.acceptance_rate, *counts)

        coin_key, key = jax.random.split(rng_key)
        is_plain = jax.random.bernoulli(coin_key)
        ladder, count, step_sizes = heating
        state, info = tempered_sweep.build_kernel(inner, hmc.init)(
            key,
            tempered_sweep.init(position, family, ladder),
            family,
            ladder,
            # The hot rungs only guide, so a divergence on them costs time but biases nothing.
            {"step_size": step_sizes, "max_refinements": is_plain * self.max_refinements},
            num_mcmc_steps=jnp.where(jnp.arange(len(ladder)) == count - 1, HOTTEST_STEPS, 1),
            num_rungs=jnp.where(is_plain, 1, count),
            num_local_steps=is_plain.astype(int),
        )
        rate = jnp.where(is_plain, info.local_acceptance_rate, info.acceptance_rate)
        is_divergent = is_plain & (info.num_failures > 0)
        return Step(state.position, rate, is_divergent, -state.logdensity, info.num_evaluations)
