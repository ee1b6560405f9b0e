"""Tempering over a ladder of flow times: by tempered transitions, or in parallel."""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from thimble_blackjax._core.types import Count, Flag, PRNGKey, RealScalar, RealVector
from thimble_blackjax._core.value import stored
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.contours.flow import Flow
from thimble_blackjax.contours.surface import Point
from thimble_blackjax.mcmc import parallel_tempering, tempered_sweep
from thimble_blackjax.samplers import surface_steps
from thimble_blackjax.samplers.base import Record, State
from thimble_blackjax.samplers.family import SurfaceMoves
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.samplers.jumps import Modes
from thimble_blackjax.samplers.local import SurfaceSampler
from thimble_blackjax.samplers.moves import Move
from thimble_blackjax.samplers.records import StepInfo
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


class LadderSampler(SurfaceSampler):
    """What the samplers on a ladder share. `SurfaceMoves` explains the other fields."""

    ladder: Ladder
    width: RealScalar
    keep_start: Flag
    hmc: HMC | None

    step_fn: ClassVar[surface_steps.Step] = surface_steps.langevin

    def parts(self, model: FlatModel, contour: Contour) -> SurfaceMoves:
        assert isinstance(contour, Flow)
        surfaces, step_fn = contour.surfaces(model), type(self).step_fn
        return SurfaceMoves(surfaces, self.width, self.keep_start, self.hmc, step_fn)

    def with_moves(self, moves: tuple[Move, ...]) -> Self:
        return self.replace(moves=moves, hmc=self.hmc and self.hmc.with_moves(()))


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
        parts = self.parts(model, contour)
        kernel = tempered_sweep.build_kernel(parts.step, parts.init, parts.transport)
        point, solves = Point(**state), 0
        if self.modes is not None:
            rng_key, key = jax.random.split(rng_key)
            point = surface_steps.jumps(
                key, point, parts.surfaces, self.ladder.flow_times[0], self.modes
            )
            solves = surface_steps.NUM_JUMPS
        num_local_steps = self.num_local_steps
        if self.local_share is not None:
            rng_key, key = jax.random.split(rng_key)
            num_local_steps = jax.random.bernoulli(key, self.local_share) * num_local_steps
        start = tempered_sweep.init(point, parts.logdensity, self.ladder.flow_times)
        end, info = kernel(
            rng_key, start, parts.logdensity, *self.ladder.arguments(), num_local_steps
        )
        point = parts.surfaces.wrap(end.position)
        counts = StepInfo(info.acceptance_rate, info.num_evaluations + solves, info.num_failures)
        return point._asdict(), self.record(model, point, self.ladder.step_sizes[0], counts) | {
            "proposal": jnp.where(info.is_valid, parts.surfaces.wrap(info.proposal).field, jnp.nan),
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

    def after_moves(
        self, rng_key: PRNGKey, state: State, model: FlatModel, contour: Contour
    ) -> tuple[State, jax.Array]:
        """They move the replica at the target."""
        first = {name: state[name][0] for name in Point._fields}
        first, rates = super().after_moves(rng_key, first, model, contour)
        return state | {n: jnp.asarray(state[n]).at[0].set(x) for n, x in first.items()}, rates

    def step(
        self, rng_key: PRNGKey, state: State, model: FlatModel, contour: Contour
    ) -> tuple[State, Record]:
        parts = self.parts(model, contour)
        kernel = parallel_tempering.build_kernel(parts.step, parts.init, parts.transport)
        replicas = Point(*(state[name] for name in Point._fields))
        start = parallel_tempering.init_replicas(replicas, parts.logdensity, self.ladder.flow_times)
        start = start._replace(headings=state["headings"])
        end, info = kernel(rng_key, start, parts.logdensity, *self.ladder.arguments())
        replicas = jax.vmap(parts.surfaces.wrap)(end.replicas)
        counts = StepInfo(info.acceptance_rate, info.num_evaluations, info.num_failures)
        point = parts.surfaces.wrap(end.position)
        record = self.record(model, point, self.ladder.step_sizes[0], counts)
        return replicas._asdict() | {"headings": end.headings}, record | {
            "rung_acceptance": info.rung_acceptance,
            "round_trips": info.round_trips,
            "barrier": info.barrier,
        }
