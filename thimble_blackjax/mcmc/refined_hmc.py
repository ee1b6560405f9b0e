"""HMC that runs a trajectory again with shorter steps wherever the tuned ones are unstable.

No one step size suits both the mouth and the neck of a funnel, and a chain whose trajectories
diverge in the neck never enters it. Here the proposal is the end of the first stable trajectory
in a series of ever finer ones, all of one duration. It may be accepted only if the way back would
need the same steps, which keeps detailed balance. This is delayed rejection (Modi, Barnett and
Carpenter, arXiv:2110.00610) with a yes-or-no test in place of the earlier acceptances.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc import hmc
from blackjax.mcmc.integrators import IntegratorState
from blackjax.mcmc.proposal import safe_energy_diff, static_binomial_sampling

from thimble_blackjax._core.arrays import select
from thimble_blackjax._core.types import Count, Flag, PRNGKey, RealScalar
from thimble_blackjax.domains.space import Space
from thimble_blackjax.mcmc import geodesic

NO_REFINEMENTS, MAX_REFINEMENTS = np.int64(0), np.int64(5)
FACTOR = 4  # by which one refinement shortens the steps
_UNSTABLE = 4.0  # an error in the energy at which a trajectory is nearly always rejected


class _Search(NamedTuple):
    """Up the levels until a trajectory is stable, then down again from its end."""

    level: Count  # of the next trajectory
    is_returning: Flag
    end: IntegratorState  # with its momentum reversed; the start, until one is found
    error: RealScalar  # of the trajectory that led there
    is_reversible: Flag
    num_steps: Count


def build_kernel(max_refinements: Count, space: Space | None = None) -> Callable:
    """BlackJAX's HMC kernel with refinement; with none allowed, it makes the very same draws.

    ``is_divergent`` in its info says that even the shortest steps diverged. Without refinement it
    is never set, since the tuned steps alone also diverge on harmless things, such as a steep tail.
    Its ``energy`` is that of the state kept, as in Stan, and not that of the proposal.
    """
    proposal = functools.partial(_build_proposal, max_refinements)
    if space is None or not space.parts:
        return hmc.build_kernel(build_proposal=proposal)
    proposal = functools.partial(proposal, prepared=functools.partial(geodesic.along, space))
    return hmc.build_kernel(functools.partial(geodesic.leapfrog, space), build_proposal=proposal)


def _integrate(
    integrator: Callable,
    kinetic_energy: Callable,
    start: IntegratorState,
    step_size: RealScalar,
    num_steps: Count,
    limit: RealScalar,
) -> tuple[IntegratorState, RealScalar, Count]:
    """The end, the error and the steps of a trajectory that stops once its error passes ``limit``.

    The error is the range of (step size × force)² / 8. For a Gaussian that is the range of the
    energy, and it is the same in both directions. Unlike the energy it ignores a jump or an edge of
    the density, which no shorter step would mend.
    """

    def kick(state: IntegratorState) -> jax.Array:
        size = step_size**2 / 4 * kinetic_energy(state.logdensity_grad)
        return jnp.where(jnp.isfinite(state.logdensity), size, jnp.nan)

    def step(carry: tuple) -> tuple:
        count, state, low, high = carry
        state = integrator(state, step_size)
        size = kick(state)
        return count + 1, state, jnp.fmin(low, size), jnp.fmax(high, size)

    def goes_on(carry: tuple) -> Flag:
        count, _, low, high = carry
        return (count < num_steps) & ~(high - low > limit)

    # Stable steps have less than 1 a variable, so a huge first force counts even if NaN follows.
    first = kick(start)
    carry = jnp.zeros((), int), start, jnp.fmin(first, jnp.size(start.position)), first
    count, end, low, high = jax.lax.while_loop(goes_on, step, carry)
    return end, high - low, count


def _build_proposal(
    max_refinements: Count,
    integrator: Callable,
    kinetic_energy: Callable,
    step_size: RealScalar,
    num_integration_steps: Count,
    divergence_threshold: float,
    prepared: Callable[[IntegratorState], IntegratorState] = lambda state: state,
) -> Callable:
    """What takes the place of ``blackjax.mcmc.hmc.hmc_proposal``."""
    energy = hmc.hmc_energy(kinetic_energy)

    # One loop serves every level and both directions, so that the density compiles once.
    def attempt(search: _Search) -> _Search:
        factor = FACTOR**search.level
        limit = jnp.where(search.level < max_refinements, _UNSTABLE, jnp.inf)
        steps = step_size / factor, num_integration_steps * factor
        end, error, count = _integrate(integrator, kinetic_energy, search.end, *steps, limit)
        is_stable = ~(error > limit)
        is_found, is_returning = is_stable & ~search.is_returning, is_stable | search.is_returning
        return _Search(
            search.level + jnp.where(is_returning, -1, 1),
            is_returning,
            *select(is_found, (hmc.flip_momentum(end), error), (search.end, search.error)),
            ~(is_stable & search.is_returning),
            search.num_steps + count,
        )

    def generate(rng_key: PRNGKey, start: IntegratorState) -> tuple:
        zero, start = jnp.zeros((), int), prepared(start)
        search = jax.lax.while_loop(
            lambda search: (search.level >= 0) & search.is_reversible,
            attempt,
            _Search(zero, jnp.array(False), start, jnp.zeros(()), jnp.array(True), zero),
        )
        end, end_energy = search.end, energy(search.end)
        change = safe_energy_diff(start_energy := energy(start), end_energy)
        log_ratio = jnp.where(search.is_reversible, change, -jnp.inf)
        state, (is_accepted, rate, _) = static_binomial_sampling(rng_key, log_ratio, start, end)
        is_divergent = (search.error > divergence_threshold) & ~is_accepted & (max_refinements > 0)
        kept_energy = jnp.where(is_accepted, end_energy, start_energy)
        outcome = rate, is_accepted, is_divergent, kept_energy, end, search.num_steps
        return state, hmc.HMCInfo(start.momentum, *outcome), None

    return generate
