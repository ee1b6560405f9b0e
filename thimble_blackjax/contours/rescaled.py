"""A flow that worked in units of its own, as a contour of the user's variables."""

import jax
import numpy as np

from thimble_blackjax._core.types import ComplexScalar, Field, Position, RealVector
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.contours.euler_flow import EulerFlow
from thimble_blackjax.contours.flow import Flow
from thimble_blackjax.tracing.flat import FlatModel, time_unit


class RescaledFlow(Flow):
    """The flow of the variables ``x / units``. Its other fields are in the user's units."""

    units: RealVector = None  # type: ignore[assignment]

    @property
    def label(self) -> str:
        return "flow"

    def in_own_units(self) -> Flow:
        unit, limit = time_unit(self.units), self.speed_limit
        limit = None if limit is None else limit * unit**0.5
        return Flow(self.time / unit, self.plane.rescaled(self.units), limit, self.tolerance)

    def transform_and_log_det(
        self, position: Position, model: FlatModel
    ) -> tuple[Field, ComplexScalar]:
        own = position / self.units, model.rescaled(self.units)
        field, log_det = self.in_own_units().transform_and_log_det(*own)
        return field * self.units, log_det

    def logdensity(self, position: Position, model: FlatModel) -> jax.Array:
        return self.in_own_units().logdensity(position / self.units, model.rescaled(self.units))


class Rescaled(Contour):
    """Any other contour of the variables ``x / units``."""

    contour: Contour
    units: RealVector

    def transform(self, position: Position, model: FlatModel) -> Field:
        own = position / self.units, model.rescaled(self.units)
        return self.contour.transform(*own) * self.units

    @property
    def label(self) -> str:
        return self.contour.label


def in_user_units(contour: Contour, units: RealVector | None) -> Contour:
    """The surface of a contour of ``x / units``. Only the flows work in units of their own."""
    if units is None:
        return contour
    if isinstance(contour, EulerFlow):
        return Rescaled(contour, units)
    assert isinstance(contour, Flow)
    unit, limit = time_unit(units), contour.speed_limit
    limit = None if limit is None else limit / unit**0.5
    fields = contour.time * unit, contour.plane.rescaled(1 / units), limit, contour.tolerance
    return RescaledFlow(*fields, units) if np.ptp(units) else Flow(*fields)
