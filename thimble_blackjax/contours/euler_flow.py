"""A contour defined by a few Euler steps of the holomorphic flow."""

import jax

from thimble_blackjax._core.arrays import squared_norm
from thimble_blackjax._core.types import Field, Position, RealScalar, RealVector
from thimble_blackjax._core.value import stored
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.tracing.flat import FlatModel


@stored("euler_flow")
class EulerFlow(Contour):
    """The surfaces of the worldvolume.

    The flow dies away beside zeros of the weight, so the map is smooth. By Cauchy's theorem it then
    keeps every integral, however coarse the steps are. Among many variables a zero hardly shows in
    the gradient, so the acceleration brakes too; else a step would jump it and fold the surface.
    """

    time: RealScalar
    shift: RealVector
    flow_steps: RealVector  # each Euler step's share of the flow time
    speed_limit: RealScalar
    acceleration_limit: RealScalar | None = None  # None spares a Hessian-vector product a step

    def transform(self, position: Position, model: FlatModel) -> Field:
        def advance(field: Field, duration: RealScalar) -> tuple[Field, None]:
            gradient, hessian_times = jax.linearize(model.gradient, field)
            slowing = 1 + (squared_norm(gradient) / self.speed_limit**2) ** 2
            if self.acceleration_limit is not None:
                slowing += squared_norm(hessian_times(gradient.conj())) / self.acceleration_limit**2
            return field + duration / slowing * gradient.conj(), None

        return jax.lax.scan(advance, position + 1j * self.shift, self.time * self.flow_steps)[0]

    @property
    def label(self) -> str:
        return "worldvolume"
