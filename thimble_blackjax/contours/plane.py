"""Flat contours: the real plane, moved by an imaginary constant and perhaps rotated."""

from typing import Self

import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.types import (
    ComplexMatrix,
    ComplexScalar,
    Field,
    Position,
    PyTree,
    RealMatrix,
    RealScalar,
    RealVector,
)
from thimble_blackjax._core.value import stored
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.model.model import Model
from thimble_blackjax.tracing import layout
from thimble_blackjax.tracing.flat import FlatModel


@stored("plane")
class Plane(Contour):
    """The real plane moved by ``1j * shift``.

    Parameters
    ----------
    shift
        One number for all variables, or values shaped like the model's position.

    Examples
    --------
    >>> model = tb.models.one_link()
    >>> idata = tb.sample(model, seed=0, contour=tb.contours.Plane(1.0), num_draws=500)
    """

    shift: PyTree = 0.0

    def for_model(self, model: Model) -> Self:
        try:
            shift = layout.ravel(layout.real_position(self.shift))
        except ValueError:
            raise ValueError("shift must hold finite real numbers; pass a position.") from None
        if shift.size not in (1, model.size):
            raise ValueError(
                f"plane holds {shift.size} shifts for {model.size} variables; pass one number, "
                "or one for each variable."
            )
        if np.any(shift * model.flat.space.is_curved):
            model.flat.space.refuse_curved("a shift", "leave it out, and a contour is trained.")
        return self.replace(shift=np.broadcast_to(shift, model.size).astype(float))

    def transform_and_log_det(
        self, position: Position, model: FlatModel
    ) -> tuple[Field, ComplexScalar]:
        return self.embed(position), 0.0

    def embed(self, position: Position) -> Field:
        """The complex points with these real coordinates, for any leading axes."""
        return position + 1j * self.shift

    def tangents(self) -> ComplexMatrix:
        """The derivative of `embed`."""
        return jnp.eye(self.shift.shape[0], dtype=complex)

    def along(self, vectors: ComplexMatrix) -> RealMatrix:
        """The components along the plane of complex vectors, given as columns."""
        return vectors.real

    def project(self, field: Field) -> Position:
        """The coordinates of the point of the plane that is nearest to ``field``."""
        return field.real

    def rescaled(self, units: RealVector) -> Self:
        """The same plane in the variables ``x / units``."""
        return self.replace(shift=self.shift / units)

    @property
    def label(self) -> str:
        return "shift" if np.any(self.shift) else "real plane"


@stored("rotated_plane")
class RotatedPlane(Plane):
    """A plane that is also turned about ``center`` by the unitary matrix ``rotation``."""

    rotation: ComplexMatrix = None  # type: ignore[assignment]
    center: Position = None  # type: ignore[assignment]
    angle: RealScalar = 0.0  # of the rotation's determinant

    def transform_and_log_det(
        self, position: Position, model: FlatModel
    ) -> tuple[Field, ComplexScalar]:
        return self.embed(position), 1j * self.angle

    def embed(self, position: Position) -> Field:
        return self.center + (position - self.center) @ self.rotation.T + 1j * self.shift

    def tangents(self) -> ComplexMatrix:
        return self.rotation

    def along(self, vectors: ComplexMatrix) -> RealMatrix:
        return (self.rotation.conj().T @ vectors).real

    def project(self, field: Field) -> Position:
        return self.center + self.along(field - self.center - 1j * self.shift)

    def wrap(self, position: Position, period: RealVector) -> Position:
        return position  # a periodic variable is never rotated

    def rescaled(self, units: RealVector) -> Self:
        """As for a plane; a rotation stays unitary only if all the units are equal."""
        return self.replace(shift=self.shift / units, center=self.center / units)

    @property
    def label(self) -> str:
        return "tangent plane"
