"""HMC over all flow times at once, with Jacobians only to measure."""

import math

import jax
import jax.numpy as jnp

from thimble_blackjax._core.types import Position, PRNGKey, RealScalar, RealVector
from thimble_blackjax._core.value import stored
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.contours.euler_flow import EulerFlow
from thimble_blackjax.contours.worldvolume import Worldvolume
from thimble_blackjax.mcmc import worldvolume_hmc
from thimble_blackjax.mcmc.worldvolume_hmc import WorldvolumeInfo, WorldvolumeState
from thimble_blackjax.samplers.base import Record, Sampler, State, for_arviz
from thimble_blackjax.samplers.moves import Target, make_moves
from thimble_blackjax.samplers.records import record_field, statistics
from thimble_blackjax.tracing.flat import FlatModel

MAX_INTEGRATION_STEPS = 32
_VARIABLES_PER_TRAJECTORY = 128  # a measurement costs N³, so a larger model moves further first


def trajectories(
    rng_keys: PRNGKey,
    position: RealVector,
    volume: Worldvolume,
    step_size: RealScalar,
    length: RealScalar,
) -> tuple[WorldvolumeState, WorldvolumeInfo]:
    """Run one trajectory for each key, and return all their states and infos."""
    kernel = worldvolume_hmc.build_kernel()
    num_steps = jnp.clip(jnp.round(length / step_size), 1, MAX_INTEGRATION_STEPS).astype(int)

    def step(state: WorldvolumeState, rng_key: PRNGKey) -> tuple:
        size_key, kernel_key = jax.random.split(rng_key)
        # Random lengths avoid resonances, and the rare short steps reach the rims of thimbles.
        draw = jax.random.uniform(size_key)
        factor = jnp.where(draw < 0.1, 0.7 * (10 * draw) ** 2 + 1e-2, 0.65 + 0.6 * draw)
        state, info = kernel(kernel_key, state, volume, factor * step_size, num_steps)
        return state, (state, info)

    return jax.lax.scan(step, worldvolume_hmc.init(jnp.asarray(position), volume), rng_keys)[1]


@stored("worldvolume")
class WorldvolumeHMC(Sampler):
    """A draw is one trajectory for every 128 variables, then one measurement.

    The chain moves over the contour's surfaces from ``min_flow_time`` to the contour's own time.
    """

    min_flow_time: RealScalar
    radius: RealScalar
    potential: RealVector
    step_size: RealScalar
    trajectory_length: RealScalar

    label = "worldvolume"

    def volume(self, model: FlatModel, contour: Contour) -> Worldvolume:
        assert isinstance(contour, EulerFlow)
        return Worldvolume(
            model,
            contour.shift,
            jnp.stack([self.min_flow_time, contour.time]),
            contour.flow_steps,
            contour.speed_limit,
            self.radius,
            self.potential,
            contour.acceleration_limit,
        )

    def after_moves(
        self, rng_key: PRNGKey, state: State, model: FlatModel, contour: Contour
    ) -> tuple[State, jax.Array]:
        """They keep the flow time. Unlike a trajectory, each needs the volume element."""
        volume, position, arc = self.volume(model, contour), *jnp.split(state["position"], [-1])

        def logdensity_fn(position: Position) -> jax.Array:
            point, push = jax.linearize(volume.embed, jnp.append(position, arc))
            tangents = jax.vmap(push)(jnp.eye(model.size + 1))
            value = volume.logdensity(point) + jnp.linalg.slogdet(tangents @ tangents.T)[1] / 2
            return jnp.where(jnp.isfinite(value), value, -jnp.inf)

        target = Target(
            logdensity_fn, lambda x: {"position": jnp.asarray(x), "logdensity": logdensity_fn(x)}
        )
        end, rates = make_moves(self.moves, rng_key, {"position": position}, model, target)
        return {"position": jnp.append(end["position"], arc)}, rates

    def step(
        self, rng_key: PRNGKey, state: State, model: FlatModel, contour: Contour
    ) -> tuple[State, Record]:
        volume = self.volume(model, contour)
        keys = jax.random.split(rng_key, math.ceil(model.size / _VARIABLES_PER_TRAJECTORY))
        states, info = trajectories(
            keys, state["position"], volume, self.step_size, self.trajectory_length
        )
        position = states.position[-1]
        measured = volume.measure(position)
        record = record_field(
            model, position[:-1], measured.field, states.logdensity[-1], measured.phase
        )
        has_failed = info.is_unsolved | info.is_irreversible
        num_solves = info.flow_evaluations.sum() + model.size + 2
        counts = statistics(info.acceptance_rate.mean(), num_solves, has_failed.sum())
        counts |= for_arviz(info.energy[-1], self.step_size, info.num_integration_steps.sum())
        return {"position": position}, record | counts | {
            "log_weight": measured.log_weight,
            "flow_time": measured.flow_time * model.time_unit,
            "num_trajectories": jnp.asarray(len(keys)),
            # The probability underflows from an error in the energy of about 700.
            "diverging": jnp.any((info.acceptance_rate == 0) & ~has_failed),
            "irreversible_solves": jnp.sum(info.is_irreversible),
        }
