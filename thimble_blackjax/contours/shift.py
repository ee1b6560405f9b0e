"""The constant shift, as a family whose weights the lattice's sites share."""

from typing import Self

import numpy as np

from thimble_blackjax._core.types import ComplexScalar, Field, Position, Positions, RealVector
from thimble_blackjax.contours.layer import Layer
from thimble_blackjax.contours.plane import Plane
from thimble_blackjax.geometry.lattice import Lattice
from thimble_blackjax.model.model import Model
from thimble_blackjax.tracing.flat import FlatModel


class Shift(Layer):
    """x + ib, with one b for each channel. Its determinant is 1. A curved one has no scale."""

    keeps_domains = True

    @classmethod
    def identity(cls, model: FlatModel, lattice: Lattice, draws: Positions) -> Self:
        center, scale, *rest = cls.frame(model, lattice, draws)
        is_flat = ~model.space.is_curved[lattice.indices()[:, 0]]
        return cls(np.zeros(lattice.num_channels), center, is_flat * scale, *rest)

    def for_model(self, model: Model) -> Self:
        layer = super().for_model(model)
        Plane(np.asarray(layer.vector())).for_model(model)
        return layer

    def vector(self) -> RealVector:
        """The shift of every variable."""
        ones = np.ones((1, *self.lattice.shape))
        return self.lattice.join(self.per_channel(self.weights * self.scale) * ones)

    def transform_and_log_det(
        self, position: Position, model: FlatModel
    ) -> tuple[Field, ComplexScalar]:
        return position + 1j * self.vector(), 0.0
