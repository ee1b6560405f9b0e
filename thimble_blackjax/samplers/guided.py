"""HMC on a contour whose determinant is dear: it enters the acceptance, but not the forces."""

import jax
import jax.numpy as jnp
from blackjax.mcmc import hmc

from thimble_blackjax._core.types import Count, Position, PRNGKey, RealMatrix, RealScalar
from thimble_blackjax._core.value import stored
from thimble_blackjax.contours.base import Contour, effective_action
from thimble_blackjax.contours.preconditioned import PreconditionedFlow
from thimble_blackjax.mcmc import refined_hmc
from thimble_blackjax.samplers.base import Record, Sampler, State, for_arviz
from thimble_blackjax.samplers.hmc import jitter
from thimble_blackjax.samplers.records import record_field, trajectory_statistics
from thimble_blackjax.tracing.flat import FlatModel


def state_at(position: Position, model: FlatModel, contour: PreconditionedFlow) -> State:
    """All that a chain keeps of its position, in real numbers."""
    position = contour.wrapped(position, model)
    field, log_det = contour.transform_and_log_det(position, model)
    action = effective_action(model.action(field), log_det)
    guide = (contour.base.transform_and_log_det(position, model)[1] - model.action(field)).real
    return {
        "position": jnp.asarray(position),
        "logdensity": jnp.where(jnp.isfinite(action), -action.real, -jnp.inf),
        "guide": jnp.asarray(guide),
        "phase": action.imag,
        "field_parts": jnp.stack([field.real, field.imag]),
    }


def log_correction(proposal: State, state: State) -> jax.Array:
    """The logarithm of the second test's ratio."""
    return proposal["logdensity"] - proposal["guide"] - state["logdensity"] + state["guide"]


@stored("guided")
class GuidedHMC(Sampler):
    """Delayed acceptance: BlackJAX's HMC under the contour's guide, then a second test.

    The first move is reversible under the guide. Accepting it with the change of the true density
    over the guide therefore leaves the true density invariant.
    """

    step_size: RealScalar
    root: RealMatrix  # of the inverse mass matrix, which is root @ root.T
    num_integration_steps: RealScalar  # on average
    max_refinements: Count = refined_hmc.NO_REFINEMENTS

    label = "guided hmc"

    def state_at(self, position: Position, model: FlatModel, contour: Contour) -> State:
        assert isinstance(contour, PreconditionedFlow)
        return state_at(position, model, contour)

    def move(
        self, rng_key: PRNGKey, state: State, model: FlatModel, contour: PreconditionedFlow
    ) -> tuple[State, jax.Array]:
        """One move; returns the state and the acceptance probabilities of both tests."""
        return self._move(rng_key, state, model, contour)[:2]

    def _move(
        self, rng_key: PRNGKey, state: State, model: FlatModel, contour: PreconditionedFlow
    ) -> tuple[State, jax.Array, hmc.HMCInfo]:
        jitter_key, hmc_key, test_key = jax.random.split(rng_key, 3)
        size, length = jitter(*jax.random.uniform(jitter_key, (2,)))

        # BlackJAX would factorise a dense mass matrix in every draw, so it gets unit masses.
        def guide_fn(offset: Position) -> jax.Array:
            return contour.guide(state["position"] + self.root @ offset, model)

        end, info = refined_hmc.build_kernel(self.max_refinements)(
            hmc_key,
            hmc.init(jnp.zeros(model.size), guide_fn),
            guide_fn,
            self.step_size * size,
            jnp.ones(model.size),
            jnp.ceil(self.num_integration_steps * length).astype(int),
        )
        proposal = state_at(state["position"] + self.root @ end.position, model, contour)
        log_ratio = jnp.nan_to_num(log_correction(proposal, state), nan=-jnp.inf)
        chance = jnp.exp(jnp.minimum(log_ratio, 0.0))
        is_accepted = jax.random.uniform(test_key) < chance
        state = {name: jnp.where(is_accepted, proposal[name], state[name]) for name in state}
        return state, jnp.stack([info.acceptance_rate, chance]), info

    def step(
        self, rng_key: PRNGKey, state: State, model: FlatModel, contour: Contour
    ) -> tuple[State, Record]:
        assert isinstance(contour, PreconditionedFlow)
        start = state if "guide" in state else state_at(state["position"], model, contour)
        end, chances, info = self._move(rng_key, start, model, contour)
        field = jax.lax.complex(*end["field_parts"])
        record = record_field(model, end["position"], field, end["logdensity"], end["phase"])
        counts = trajectory_statistics(chances.prod(), info.is_divergent)
        counts |= for_arviz(info.energy, self.step_size, info.num_integration_steps)
        return {name: end[name] for name in state}, record | counts
