"""A few long steps of a flow in which all directions grow at about one rate."""

import jax
import jax.numpy as jnp

from thimble_blackjax._core.types import Field, Position, RealMatrix, RealScalar, RealVector
from thimble_blackjax._core.value import stored
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.tracing.flat import FlatModel


@stored("preconditioned_flow")
class PreconditionedFlow(Contour):
    """Euler steps of dz/dt = A conj(dS/dz), from any contour with a cheap map.

    The plain flow is stiff, since its directions grow at the rates of the Hessian's singular
    values. With a positive matrix A near (H†H)^(-1/2) they are all near 1, and three steps do the
    work of hundreds. The map is smooth and its determinant is exact, so coarse steps bias nothing.
    """

    base: Contour
    matrix: RealMatrix
    durations: RealVector  # of the steps
    power_limit: RealScalar  # the flow slows down where Re S would rise faster than this

    def corners(self, position: Position, model: FlatModel) -> jax.Array:
        """The field on the base contour and after each step, as rows."""

        def advance(field: jax.Array, duration: RealScalar) -> tuple[jax.Array, jax.Array]:
            gradient = model.gradient(field)
            # Two real products take half the time of a complex one.
            velocity = jax.lax.complex(self.matrix @ gradient.real, -self.matrix @ gradient.imag)
            power = jnp.sum(gradient * velocity).real
            return field + duration / jnp.hypot(1, power / self.power_limit) * velocity, field

        start = jnp.asarray(self.base.transform(position, model), complex)
        end, earlier = jax.lax.scan(advance, start, self.durations)
        return jnp.vstack([earlier, end])

    def transform(self, position: Position, model: FlatModel) -> Field:
        return self.corners(position, model)[-1]

    def guide(self, position: Position, model: FlatModel) -> jax.Array:
        """The log-density without the flow's own determinant, which costs N times as much."""
        log_det = self.base.transform_and_log_det(position, model)[1]
        value = (log_det - model.action(self.transform(position, model))).real
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    @property
    def label(self) -> str:
        return f"{self.base.label} + preconditioned flow".removeprefix("real plane + ")
