"""Points of a flowed surface, each holding all that the kernels need from its one flow solve."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp

from thimble_blackjax.contour.flow import finish, flow_rate
from thimble_blackjax.contour.integrator import Frame, Solution, integrate
from thimble_blackjax.contour.plane import Plane
from thimble_blackjax.model import FlatModel


class Point(NamedTuple):
    position: Any  # real coordinates on the start plane
    field: Any
    jacobian: Any
    logdensity: Any  # -Re S_eff; -inf if the flow diverged
    phase: Any  # Im S_eff
    slope: Any  # of Re S with respect to `position`
    is_lift: Any  # known to be what `transport.lift` finds above its own projection


class Surfaces(NamedTuple):
    """The surfaces that one flow makes of one plane, at every flow time."""

    flat: FlatModel
    plane: Plane
    speed_limit: Any = None
    tolerance: Any = 1e-8

    @classmethod
    def of(cls, flat: FlatModel, tuning: Mapping[str, Any]) -> "Surfaces":
        return cls(flat, Plane.of(tuning), tuning.get("speed_limit"), tuning["tolerance"])

    def unsolved(self, position: Any) -> Solution:
        """A solution that has not left the plane; its rates are placeholders."""
        start = Frame(self.plane.embed(position), self.plane.tangents())
        return Solution(start, start, start, jnp.array(False), jnp.zeros((), int), None)

    def solve(self, position: Any, flow_time: Any, *, record: bool = False) -> Solution:
        rate = flow_rate(self.flat.action, self.speed_limit)
        return integrate(
            rate, self.unsolved(position).end, flow_time, self.tolerance, record=record
        )

    def point(self, position: Any, flow_time: Any) -> Point:
        return self.point_from(position, self.solve(position, flow_time))

    def point_from(self, position: Any, solution: Solution) -> Point:
        field, action, log_det_jacobian, diverged = finish(self.flat.action, solution)
        jacobian, effective = solution.end.jacobian, action - log_det_jacobian
        slope = (self.flat.gradient(field) @ jacobian).real
        logdensity = jnp.where(diverged, -jnp.inf, -effective.real)
        return Point(position, field, jacobian, logdensity, effective.imag, slope, jnp.array(False))

    def unflowed(self, position: Any) -> Point:
        """The point at flow time zero, which needs no solve."""
        return self.point_from(position, self.unsolved(position))._replace(is_lift=jnp.array(True))

    def wrap(self, point: Point) -> Point:
        position = self.plane.wrap(point.position, self.flat.period)
        return point._replace(position=position, field=point.field + (position - point.position))
