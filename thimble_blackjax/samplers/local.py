"""Langevin steps on one flowed surface, with no tempering: a chain keeps to its thimble."""

import functools

import jax
import jax.numpy as jnp

from thimble_blackjax._core.types import Count, PRNGKey, RealScalar
from thimble_blackjax._core.value import stored
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.contours.flow import Flow
from thimble_blackjax.contours.surface import Point
from thimble_blackjax.samplers import surface_steps
from thimble_blackjax.samplers.base import Record, Sampler, State
from thimble_blackjax.samplers.records import StepInfo, record_point, statistics
from thimble_blackjax.tracing.flat import FlatModel


@stored("local")
class Local(Sampler):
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
        return point._asdict(), record_point(model, point) | statistics(*info)
