"""The effective action of a contour at many positions, for the pilot chains on the host.

The contour is compiled apart from the action, so trying another one never compiles that again.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.types import Complexes, Field, Fields, Positions, Reals
from thimble_blackjax.contours import Contour, Plane
from thimble_blackjax.contours.base import effective_action
from thimble_blackjax.contours.binding import transform_many
from thimble_blackjax.contours.layer import Layer
from thimble_blackjax.contours.linear import Linear
from thimble_blackjax.contours.shift import Shift
from thimble_blackjax.contours.trained import Trained
from thimble_blackjax.domains.space import Space
from thimble_blackjax.geometry.probe import Values, in_batches, over_rows, probe
from thimble_blackjax.tracing.flat import FlatModel

ActionFn = Callable[[FlatModel, Fields], Values]

_LARGE = 1024  # variables


class Evaluation(NamedTuple):
    """Positions with what a chain needs to know of them. All have the same leading axes."""

    position: Positions
    action: Complexes  # S_eff; its real part is +inf where anything is not finite
    slope: Reals  # of Re S_eff by the position
    gradient: Fields  # of S by the field

    def take(self, index: object) -> "Evaluation":
        return Evaluation(*(part[index] for part in self))  # type: ignore[call-overload]

    def where(self, is_chosen: np.ndarray, otherwise: "Evaluation") -> "Evaluation":
        pairs = zip(self, otherwise, strict=True)
        return Evaluation(*(np.where(is_chosen, new.T, old.T).T for new, old in pairs))


def _linearised(
    contour: Contour, model: FlatModel, position: Field, gradient: jax.Array
) -> jax.Array:
    """S_eff with S replaced by its tangent, which has the same first derivatives."""
    field, log_det = contour.transform_and_log_det(position, model)
    return effective_action(jnp.sum(gradient * field), log_det)


@jit
def _slopes(
    contour: Contour, model: FlatModel, positions: jax.Array, gradients: jax.Array
) -> tuple:
    def one(position: jax.Array, gradient: jax.Array) -> tuple:
        return (jax.grad(lambda x: _linearised(contour, model, x, gradient).real)(position),)

    return over_rows(one, positions, gradients)


@functools.cache
def _compiled(method: Callable) -> Callable:
    def rows_fn(model: FlatModel, *rows: jax.Array) -> tuple:
        return over_rows(lambda *row: tuple(jax.tree.leaves(method(model.space, *row))), *rows)

    return jit(rows_fn)


def on_rows(method: Callable, model: FlatModel, *rows: Reals) -> list[Reals]:
    """The results of a method of `Space`. Only for a large model does compiling it pay."""
    if not model.curved or model.size < _LARGE:
        return jax.tree.leaves(method(model.space, *rows))
    return in_batches(functools.partial(_compiled(method), model), *rows)


@np.errstate(all="ignore")
def evaluate(
    model: FlatModel, contour: Contour, positions: Positions, action_fn: ActionFn = probe
) -> Evaluation:
    """The evaluation at the domain's points near some rows, for the model's action or another."""
    return evaluate_at(model, contour, on_rows(Space.retracted, model, positions)[0], action_fn)


@np.errstate(all="ignore")
def evaluate_at(
    model: FlatModel, contour: Contour, positions: Positions, action_fn: ActionFn
) -> Evaluation:
    """The same for rows that lie on the domain."""
    fields, log_dets = transform_many(contour, model, positions)
    action, gradient = action_fn(model, fields)
    if isinstance(contour, Plane):
        slope = np.asarray(contour.along(gradient.conj().T)).T
    else:
        (slope,) = in_batches(functools.partial(_slopes, contour, model), positions, gradient)
    (slope,) = on_rows(Space.tangent, model, positions, slope)
    action = np.asarray(effective_action(action, log_dets))
    is_finite = np.isfinite(action + slope.sum(axis=1))
    slope = slope if is_finite.all() else np.where(is_finite[:, None], slope, 0.0)
    return Evaluation(positions, np.where(is_finite, action, np.inf), slope, gradient)


def _is_nonlinear(layer: Layer) -> bool:
    return not isinstance(layer, Linear | Shift)


@jit
def _by_weights(
    contour: Trained, model: FlatModel, positions: jax.Array, gradients: jax.Array
) -> tuple:
    """The derivatives by the weights of the nonlinear layers, and the field that these make."""
    own = [*filter(_is_nonlinear, contour.layers)]
    rest = Trained(contour.layers[len(own) :])

    def one(position: jax.Array, gradient: jax.Array) -> tuple:
        def action(weights: list[jax.Array]) -> tuple[jax.Array, Field]:
            layers = (layer.replace(weights=x) for layer, x in zip(own, weights, strict=True))
            field, log_det = Trained(tuple(layers)).transform_and_log_det(position, model)
            return effective_action(_linearised(rest, model, field, gradient), log_det), field

        # The action is holomorphic in the weights, so one pass gives both parts' derivatives.
        start = [layer.weights + 0j for layer in own]
        slopes, field = jax.grad(action, holomorphic=True, has_aux=True)(start)
        return jnp.concatenate([x.ravel() for x in slopes]), field

    return over_rows(one, positions, gradients)


def sensitivities(model: FlatModel, contour: Trained, draws: Evaluation) -> Complexes:
    """The derivative of S_eff by each weight, as (chain, draw, weight)."""
    fields, gradients = (x.reshape(-1, model.size) for x in (draws.position, draws.gradient))
    *layers, shift = contour.layers
    parts = []
    if any(map(_is_nonlinear, layers)):
        slopes, fields = in_batches(
            functools.partial(_by_weights, contour, model), fields, gradients
        )
        parts.append(slopes)
    if layers and isinstance(linear := layers[-1], Linear):
        chains = (np.split(x, len(draws.action)) for x in (fields, gradients))  # to spare memory
        parts.append(np.concatenate([*map(linear.sensitivities, *chains)]))
    parts.append(1j * np.asarray(shift.scale) * gradients[:, shift.lattice.indices()].sum(axis=-1))
    return np.hstack(parts).reshape(*draws.action.shape, -1)
