"""The flowed surfaces as a family for the tempering kernels, with their step and transport."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from thimble_blackjax._core.types import Flag, Position, PRNGKey, RealScalar
from thimble_blackjax.contours.surface import Point, Surfaces
from thimble_blackjax.mcmc.transport import TransportInfo
from thimble_blackjax.samplers import surface_steps
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.samplers.records import StepInfo
from thimble_blackjax.samplers.transport import transport

_FREE_MOVES = 3  # on the plane, in place of one step that would cost a solve


class InnerState(NamedTuple):
    position: Point


class SurfaceMoves(NamedTuple):
    """The parts that a tempering kernel takes. Its positions are `Point`s, which hold a solve."""

    surfaces: Surfaces
    width: RealScalar  # of a thimble, which sets the transport's tolerances
    keep_start: Flag  # whether the transport keeps the start fixed, and not the real part
    hmc: HMC | None  # for the rung at flow time zero
    step_fn: surface_steps.Step = surface_steps.langevin

    def logdensity(self, point: Point, flow_time: RealScalar) -> RealScalar:
        """The family. The transport has already solved for this flow time."""
        return point.logdensity

    def init(self, point: Point, logdensity_fn: object = None) -> InnerState:
        """The inner kernel's state."""
        return InnerState(point)

    def step(
        self,
        rng_key: PRNGKey,
        state: InnerState,
        logdensity_fn: object,
        flow_time: RealScalar,
        step_size: RealScalar,
    ) -> tuple[InnerState, StepInfo]:
        """The inner kernel: a step along the surface, or HMC if the surface is the plane."""

        def on_surface(rng_key: PRNGKey, point: Point) -> tuple[Point, StepInfo]:
            point, info = self.step_fn(
                rng_key, point, lambda x: self.surfaces.point(x, flow_time), step_size
            )
            return point, info._replace(num_evaluations=jax.numpy.asarray(flow_time > 0, int))

        if self.hmc is None:
            point, info = on_surface(rng_key, state.position)
        else:
            branches = on_surface, self._on_plane
            point, info = jax.lax.cond(flow_time > 0, *branches, rng_key, state.position)
        return InnerState(point), info

    def transport(
        self, point: Point, from_time: RealScalar, to_time: RealScalar
    ) -> tuple[Point, TransportInfo]:
        """Carry a point to another flow time."""
        return transport(self.surfaces, self.width, self.keep_start, point, from_time, to_time)

    def _on_plane(self, rng_key: PRNGKey, point: Point) -> tuple[Point, StepInfo]:
        def move(position: Position, key: PRNGKey) -> tuple[Position, RealScalar]:
            assert self.hmc is not None
            return self.hmc.move(key, position, self.surfaces.model, self.surfaces.plane)[:2]

        position, rates = jax.lax.scan(move, point.position, jax.random.split(rng_key, _FREE_MOVES))
        return self.surfaces.unflowed(position), StepInfo.without_flow(jnp.mean(rates))
