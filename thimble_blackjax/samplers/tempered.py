"""Tempering over a ladder of flow times: by tempered transitions, or in parallel."""

from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp

from thimble_blackjax._core.types import Count, Flag, PRNGKey, RealScalar, RealVector
from thimble_blackjax._core.value import stored
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.contours.flow import Flow
from thimble_blackjax.contours.surface import Point
from thimble_blackjax.mcmc import parallel_tempering, tempered_sweep
from thimble_blackjax.samplers import surface_steps
from thimble_blackjax.samplers.base import Record, Sampler, State
from thimble_blackjax.samplers.family import SurfaceMoves
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.samplers.jumps import Modes
from thimble_blackjax.samplers.records import record_point, statistics
from thimble_blackjax.tracing.flat import FlatModel


@stored("ladder")
class Ladder(NamedTuple):
    """Flow times, target first, and the steps on each."""

    flow_times: RealVector  # padded, so that most ladders share one compilation
    num_rungs: Count
    step_sizes: RealVector
    num_steps: Count

    def arguments(self) -> tuple:
        """The arguments of a tempering kernel, from ``ladder`` to ``num_rungs``."""
        parameters = {"flow_time": self.flow_times, "step_size": self.step_sizes}
        return self.flow_times, parameters, self.num_steps, self.num_rungs


class LadderSampler(Sampler):
    """What the samplers on a ladder share. `SurfaceMoves` explains the other fields."""

    ladder: Ladder
    width: RealScalar
    keep_start: Flag
    hmc: HMC | None

    step_fn: ClassVar[surface_steps.Step] = surface_steps.langevin

    def moves(self, model: FlatModel, contour: Contour) -> SurfaceMoves:
        assert isinstance(contour, Flow)
        surfaces, step_fn = contour.surfaces(model), type(self).step_fn
        return SurfaceMoves(surfaces, self.width, self.keep_start, self.hmc, step_fn)


@stored("tempered")
class Tempered(LadderSampler):
    """A draw is local Langevin steps, then one tempered transition."""

    num_local_steps: Count
    modes: Modes | None = None  # of the flowed surface, if no rung of the ladder joins them
    local_share: RealScalar | None = None  # of the draws that take the local steps; None for all

    label = "tempered"

    def step(
        self, rng_key: PRNGKey, state: State, model: FlatModel, contour: Contour
    ) -> tuple[State, Record]:
        moves = self.moves(model, contour)
        kernel = tempered_sweep.build_kernel(moves.step, moves.init, moves.transport)
        point, solves = Point(**state), 0
        if self.modes is not None:
            rng_key, key = jax.random.split(rng_key)
            point = surface_steps.jumps(
                key, point, moves.surfaces, self.ladder.flow_times[0], self.modes
            )
            solves = surface_steps.NUM_JUMPS
        num_local_steps = self.num_local_steps
        if self.local_share is not None:
            rng_key, key = jax.random.split(rng_key)
            num_local_steps = jax.random.bernoulli(key, self.local_share) * num_local_steps
        start = tempered_sweep.init(point, moves.logdensity, self.ladder.flow_times)
        end, info = kernel(
            rng_key, start, moves.logdensity, *self.ladder.arguments(), num_local_steps
        )
        point = moves.surfaces.wrap(end.position)
        counts = statistics(info.acceptance_rate, info.num_evaluations + solves, info.num_failures)
        return point._asdict(), record_point(model, point) | counts | {
            "proposal": jnp.where(info.is_valid, moves.surfaces.wrap(info.proposal).field, jnp.nan),
            "rung_acceptance": info.rung_acceptance,
            # With a fixed start, a walk that ends on a zero is an ordinary rejection.
            "transition_failed": (~info.is_valid & ~self.keep_start).astype(int),
        }


@stored("paper")
class TemperedRandomWalk(Tempered):
    """The same with the random-walk steps of arXiv:1703.02414."""

    label = "paper"
    step_fn = surface_steps.random_walk


@stored("parallel")
class ParallelTempered(LadderSampler):
    """A draw is steps on every rung, and one attempt to swap across every gap."""

    label = "parallel"

    def step(
        self, rng_key: PRNGKey, state: State, model: FlatModel, contour: Contour
    ) -> tuple[State, Record]:
        moves = self.moves(model, contour)
        kernel = parallel_tempering.build_kernel(moves.step, moves.init, moves.transport)
        replicas = Point(*(state[name] for name in Point._fields))
        start = parallel_tempering.init_replicas(replicas, moves.logdensity, self.ladder.flow_times)
        start = start._replace(headings=state["headings"])
        end, info = kernel(rng_key, start, moves.logdensity, *self.ladder.arguments())
        replicas = jax.vmap(moves.surfaces.wrap)(end.replicas)
        record = record_point(model, moves.surfaces.wrap(end.position))
        counts = statistics(info.acceptance_rate, info.num_evaluations, info.num_failures)
        return replicas._asdict() | {"headings": end.headings}, record | counts | {
            "rung_acceptance": info.rung_acceptance,
            "round_trips": info.round_trips,
            "barrier": info.barrier,
        }
