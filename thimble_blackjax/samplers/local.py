"""Langevin steps on one flowed surface, with no tempering: a chain keeps to its thimble."""

import functools

import jax
import jax.numpy as jnp

from thimble_blackjax._core.types import Count, Position, PRNGKey, RealScalar
from thimble_blackjax._core.value import stored
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.contours.flow import Flow
from thimble_blackjax.contours.surface import Point
from thimble_blackjax.samplers import surface_steps
from thimble_blackjax.samplers.base import Record, Sampler, State, for_arviz
from thimble_blackjax.samplers.records import StepInfo, record_point, statistics
from thimble_blackjax.tracing.flat import FlatModel


class SurfaceSampler(Sampler):
    """A sampler on a flow, whose state is a `Point`."""

    def state_at(self, position: Position, model: FlatModel, contour: Contour) -> State:
        assert isinstance(contour, Flow)
        return contour.surfaces(model).point(position, contour.time)._asdict()

    def record(
        self, model: FlatModel, point: Point, step_size: RealScalar, info: StepInfo
    ) -> Record:
        """Each move costs a solve too. A failed solve is counted, and nothing else diverges."""
        counts = statistics(*info._replace(num_evaluations=info.num_evaluations + len(self.moves)))
        counts |= for_arviz(-point.logdensity, step_size, info.num_evaluations)
        return record_point(model, point) | counts | {"diverging": jnp.array(False)}


@stored("local")
class Local(SurfaceSampler):
    """A draw is ``num_steps`` steps at the contour's own flow time."""

    step_size: RealScalar
    num_steps: Count

    label = "local"

    def step(
        self, rng_key: PRNGKey, state: State, model: FlatModel, contour: Contour
    ) -> tuple[State, Record]:
        assert isinstance(contour, Flow)
        surfaces = contour.surfaces(model)
        point_fn = functools.partial(surfaces.point, flow_time=contour.time)

        def step(index: jax.Array, carry: tuple[Point, StepInfo]) -> tuple[Point, StepInfo]:
            key = jax.random.fold_in(rng_key, index)
            point, info = surface_steps.langevin(key, carry[0], point_fn, self.step_size)
            return point, jax.tree.map(jnp.add, carry[1], info)

        start = Point(**state), StepInfo(0.0, 0, 0)
        point, sums = jax.lax.fori_loop(0, self.num_steps, step, start)
        point = surfaces.wrap(point)
        info = sums._replace(acceptance_rate=sums.acceptance_rate / self.num_steps)
        return point._asdict(), self.record(model, point, self.step_size, info)
