"""The leapfrog on groups and spheres, as one of BlackJAX's integrators."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from blackjax.mcmc.integrators import IntegratorState

from thimble_blackjax._core.types import RealScalar
from thimble_blackjax.domains.space import Space


def along(space: Space, state: IntegratorState) -> IntegratorState:
    """With the momentum and the gradient tangent to the domain, as a trajectory must begin."""
    vectors = jnp.stack([state.momentum, state.logdensity_grad])
    momentum, gradient = space.tangent(jnp.stack([state.position] * 2), vectors)
    return state._replace(momentum=momentum, logdensity_grad=gradient)


def leapfrog(space: Space, logdensity_fn: Callable, kinetic_energy_fn: Callable) -> Callable:
    """Kicks with free motion between. The masses are diagonal, and equal within an element."""

    def step(state: IntegratorState, step_size: RealScalar) -> IntegratorState:
        times = step_size * jax.grad(kinetic_energy_fn)(jnp.ones_like(state.momentum))
        momentum = state.momentum + step_size / 2 * state.logdensity_grad
        position, momentum = space.glided(state.position, momentum, times)
        logdensity, gradient = jax.value_and_grad(logdensity_fn)(position)
        gradient = space.tangent(position, gradient)
        return IntegratorState(position, momentum + step_size / 2 * gradient, logdensity, gradient)

    return step
