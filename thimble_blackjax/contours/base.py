"""What every contour is, and the effective action that it defines."""

import dataclasses
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.arrays import nearest_image
from thimble_blackjax._core.types import ComplexMatrix, ComplexScalar, Field, Position, RealVector
from thimble_blackjax._core.value import Value
from thimble_blackjax.model.model import Model
from thimble_blackjax.tracing.flat import FlatModel

Action = TypeVar("Action", jax.Array, np.ndarray)


@jax.custom_jvp
def _finite(value: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


# With a slope that is always 1, the gradient's constant factors leave the loop of a trajectory.
_finite.defjvps(lambda tangent, *_: tangent)


class Contour(Value):
    """A map from the real domain into complex space, over whose image we integrate.

    To add a kind of contour, subclass this, declare its parameters as annotated fields, and define
    `transform`. The determinant then comes from autodiff at a cost of up to N³; define
    `transform_and_log_det` as well if you know a cheaper one. Both methods see the model's
    variables as one flat vector.

    Examples
    --------
    >>> class Tilted(tb.contours.Contour):
    ...     slope: float
    ...
    ...     def transform(self, position, model):
    ...         return position + 1j * self.slope * jnp.tanh(position)
    >>> model = tb.models.quartic(sigma=1 + 2j)
    >>> idata = tb.sample(model, seed=0, contour=Tilted(-0.4), num_draws=1000)
    """

    def transform(self, position: Position, model: FlatModel) -> Field:
        """The complex point to which a real position is carried."""
        if type(self).transform_and_log_det is Contour.transform_and_log_det:
            raise ValueError(
                f"contour {type(self).__name__} has no map; define transform(position, model)."
            )
        return self.transform_and_log_det(position, model)[0]

    def transform_and_log_det(
        self, position: Position, model: FlatModel
    ) -> tuple[Field, ComplexScalar]:
        """That point, and the complex logarithm of the map's Jacobian determinant there."""
        field, push = jax.linearize(lambda x: self.transform(x, model), position)
        return field, log_det(jax.vmap(push)(jnp.eye(model.size)))

    def logdensity(self, position: Position, model: FlatModel) -> jax.Array:
        """The log-density that is sampled: -Re S_eff, or -inf where that is not finite."""
        field, log_det_jacobian = self.transform_and_log_det(position, model)
        return _finite(-effective_action(model.action(field), log_det_jacobian).real)

    def for_model(self, model: Model) -> Self:
        """This contour with its parameters checked against ``model`` and laid out for it."""
        return self

    def wrap(self, position: Position, period: RealVector) -> Position:
        """The same point with each periodic coordinate within half a period of zero."""
        return nearest_image(position, period)

    def wrapped(self, position: Position, model: FlatModel) -> Position:
        """The same with the rounding undone that has moved it off a group or a sphere."""
        return model.space.retracted(self.wrap(position, model.period))

    @property
    def label(self) -> str:
        """What a result calls this contour."""
        return type(self).__name__.lower()

    @property
    def fields(self) -> dict[str, object]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}  # type: ignore[arg-type]


def effective_action(action: Action, log_det_jacobian: ComplexScalar) -> Action:
    """S_eff = S - log det J. Its real part is minus the log-density, its imaginary the phase."""
    return action - log_det_jacobian  # type: ignore[return-value]


def log_det(matrix: ComplexMatrix) -> jax.Array:
    """The complex logarithm of a determinant, modulo 2 pi i."""
    sign, log_modulus = jnp.linalg.slogdet(matrix)
    return log_modulus + 1j * jnp.angle(sign)
