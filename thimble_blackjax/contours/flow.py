"""The surface that the holomorphic flow makes of a plane, as a contour."""

import functools
from typing import Self

import jax
import jax.numpy as jnp

from thimble_blackjax._core import checks, sizes
from thimble_blackjax._core.precision import is_traced
from thimble_blackjax._core.types import ComplexScalar, Field, Position, RealScalar
from thimble_blackjax._core.value import stored
from thimble_blackjax.contours.base import Contour, log_det
from thimble_blackjax.contours.flow_equation import checked_flow_time, flow_rate
from thimble_blackjax.contours.integrator import Frame, Solution, fixed_step
from thimble_blackjax.contours.plane import Plane
from thimble_blackjax.contours.surface import Surfaces
from thimble_blackjax.model.model import Model
from thimble_blackjax.tracing.flat import FlatModel


@stored("flow")
class Flow(Contour):
    """A plane carried along the holomorphic flow.

    Parameters
    ----------
    time
        How long to flow; zero or more.
    base
        The `Plane` to start from; by default that of ``model.shift``.
    speed_limit
        The size of the gradient above which the flow slows down; None for the plain flow.
    tolerance
        The error allowed in each step of the solver.

    Examples
    --------
    >>> logdensity_fn = tb.logdensity(tb.models.quartic(), tb.contours.Flow(0.1))
    >>> bool(jnp.isfinite(logdensity_fn(0.5)))
    True
    """

    time: RealScalar
    base: Plane | None = None
    speed_limit: RealScalar | None = None
    tolerance: RealScalar = 1e-8

    def for_model(self, model: Model) -> Self:
        refuse_flow(model.flat)
        sizes.FLOW.check("model", model.size)
        base = Plane(model.shift) if self.base is None else self.base
        if not isinstance(base, Plane):
            raise ValueError(f"base must be a tb.contours.Plane, got {type(base).__name__}.")
        limit = self.speed_limit
        kink = model._barrier if is_traced(self.time) or self.time else None
        if kink and not (kink.may_be_overruled and "contour" in model.assume):
            raise ValueError(f"model cannot be flowed, since {kink}; make that function analytic.")
        return self.replace(
            time=checked_flow_time(self.time),
            base=base.for_model(model),
            speed_limit=limit
            if limit is None
            else checks.number("speed_limit", limit, 0, strict=True),
            tolerance=checks.number("tolerance", self.tolerance, 1e-14),
        )

    @property
    def plane(self) -> Plane:
        assert self.base is not None, "for_model has not been called"
        return self.base

    def surfaces(self, model: FlatModel) -> Surfaces:
        """The surfaces of this flow at every flow time."""
        return Surfaces(model, self.plane, self.speed_limit, self.tolerance)

    def transform_and_log_det(
        self, position: Position, model: FlatModel
    ) -> tuple[Field, ComplexScalar]:
        solution = self.surfaces(model).solve(position, self.time)
        field, jacobian = solution.end
        return field, jnp.where(solution.diverged, jnp.nan, log_det(jacobian))

    def logdensity(self, position: Position, model: FlatModel) -> jax.Array:
        return _logdensity(self.surfaces(model), position, jnp.asarray(self.time, float))

    def wrap(self, position: Position, period: Position) -> Position:
        return self.plane.wrap(position, period)


def refuse_flow(model: FlatModel, name: str = "the flow") -> None:
    model.space.refuse_curved(name, "call tb.sample with its defaults, which trains a contour.")


def _value(
    surfaces: Surfaces, position: Position, solution: Solution, time: jax.Array
) -> jax.Array:
    return jnp.where(time >= 0, surfaces.point_from(position, solution).logdensity, -jnp.inf)


@jax.custom_jvp
def _logdensity(surfaces: Surfaces, position: Position, time: jax.Array) -> jax.Array:
    return _value(surfaces, position, surfaces.solve(position, time), time)


@_logdensity.defjvp
def _logdensity_jvp(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    """The discrete adjoint: a while loop has no reverse mode, so replay its steps backwards."""
    surfaces, position, time = primals
    solution = surfaces.solve(position, time, record=True)
    value = _value(surfaces, position, solution, time)
    step_fn = functools.partial(fixed_step, flow_rate(surfaces.model.action, surfaces.speed_limit))

    def back(count: jax.Array, adjoint: Frame) -> Frame:
        frame, step = jax.tree.map(lambda t: t[solution.num_steps - 1 - count], solution.tape)
        return jax.vjp(lambda frame: step_fn(frame, step), frame)[1](adjoint)[0]

    field, jacobian = solution.end
    last = Frame(-surfaces.model.gradient(field), jnp.linalg.inv(jacobian).T)
    first = jax.lax.fori_loop(0, jnp.where(value > -jnp.inf, solution.num_steps, 0), back, last)
    by_time = sum(jnp.sum(a * k).real for a, k in zip(last, solution.end_rate, strict=True))
    slopes = jnp.append(surfaces.plane.along(first.field.conj()), by_time)
    slopes = jnp.where((value > -jnp.inf) & jnp.isfinite(slopes).all(), slopes, 0.0)
    return value, slopes[:-1] @ tangents[1] + slopes[-1] * tangents[2]
