"""A move that makes its trajectories on a cheaper contour with nearly the same modulus."""

import jax
from blackjax.mcmc import hmc

from thimble_blackjax._core.types import Count, Position, PRNGKey
from thimble_blackjax._core.value import stored
from thimble_blackjax.contours import Plane
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.samplers.moves import LogDensity, Move, Proposal
from thimble_blackjax.tracing.flat import FlatModel


@stored("excursion")
class Excursion(Move):
    """Trajectories that are reversible under a plane's density, so that its ratio is their bias."""

    plane: Plane
    sampler: HMC  # with neither heating nor jumps
    num_trajectories: Count

    replaces_trajectory = True

    def statistic(self, index: int) -> str:
        return "excursion_acceptance_rate"

    def propose(
        self, rng_key: PRNGKey, position: Position, model: FlatModel, logdensity_fn: LogDensity
    ) -> Proposal:
        def plane_fn(position: Position) -> jax.Array:
            return self.plane.logdensity(position, model)

        def step(index: Count, state: hmc.HMCState) -> hmc.HMCState:
            key, own = jax.random.fold_in(rng_key, index), self.sampler
            return own.trajectory(model.space, key, state, plane_fn, own.step_size, 0)[0]

        start = hmc.init(position, plane_fn)
        end = jax.lax.fori_loop(0, self.num_trajectories, step, start)
        return Proposal(end.position, start.logdensity - end.logdensity)
