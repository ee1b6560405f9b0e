"""Points of a flowed surface, each holding all that the kernels need from its one flow solve."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.types import (
    ComplexMatrix,
    Field,
    Flag,
    Position,
    RealScalar,
    RealVector,
)
from thimble_blackjax.contours.base import effective_action, log_det
from thimble_blackjax.contours.flow_equation import flow_rate
from thimble_blackjax.contours.integrator import Frame, Solution, integrate
from thimble_blackjax.contours.plane import Plane
from thimble_blackjax.tracing.flat import FlatModel


class Point(NamedTuple):
    """A position, and what the flow made of it."""

    position: Position  # on the start plane
    field: Field
    jacobian: ComplexMatrix
    logdensity: RealScalar  # -Re S_eff; -inf if the flow diverged
    phase: RealScalar  # Im S_eff
    slope: RealVector  # of Re S with respect to `position`
    is_lift: Flag  # known to be what `transport.lift` finds above its own projection

    @classmethod
    def blank(cls, size: int) -> "Point":
        """Zeros of the right shapes and types."""
        vector, number, matrix = np.zeros(size), np.zeros(()), np.zeros((size, size), complex)
        return cls(vector, vector + 0j, matrix, number, number, vector, np.False_)


class Surfaces(NamedTuple):
    """The surfaces that one flow makes of one plane, at every flow time."""

    model: FlatModel
    plane: Plane
    speed_limit: RealScalar | None = None
    tolerance: RealScalar = 1e-8

    def unsolved(self, position: Position) -> Solution:
        """A solution that has not left the plane; its rates are placeholders."""
        start = Frame(self.plane.embed(position), self.plane.tangents())
        return Solution(start, start, start, jnp.array(False), jnp.zeros((), int), None)

    def solve(self, position: Position, flow_time: RealScalar, *, record: bool = False) -> Solution:
        rate = flow_rate(self.model.action, self.speed_limit)
        return integrate(
            rate, self.unsolved(position).end, flow_time, self.tolerance, record=record
        )

    def point(self, position: Position, flow_time: RealScalar) -> Point:
        return self.point_from(position, self.solve(position, flow_time))

    def point_from(self, position: Position, solution: Solution) -> Point:
        field, jacobian = solution.end
        effective = effective_action(self.model.action(field), log_det(jacobian))
        slope = (self.model.gradient(field) @ jacobian).real
        diverged = solution.diverged | ~jnp.isfinite(effective)
        logdensity = jnp.where(diverged, -jnp.inf, -effective.real)
        return Point(position, field, jacobian, logdensity, effective.imag, slope, jnp.array(False))

    def unflowed(self, position: Position) -> Point:
        """The point at flow time zero, which needs no solve."""
        return self.point_from(position, self.unsolved(position))._replace(is_lift=jnp.array(True))

    def wrap(self, point: Point) -> Point:
        position = self.plane.wrapped(point.position, self.model)
        return point._replace(position=position, field=point.field + (position - point.position))
