"""The effective action of a contour at many positions, for the pilot chains on the host.

The contour is compiled apart from the action, so trying another one never compiles that again.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.types import Complexes, Fields, Positions, Reals
from thimble_blackjax.contours import Contour, Plane
from thimble_blackjax.contours.base import effective_action
from thimble_blackjax.contours.binding import transform_many
from thimble_blackjax.contours.trained import Trained
from thimble_blackjax.geometry.probe import in_batches, over_rows, probe
from thimble_blackjax.tracing.flat import FlatModel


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
    contour: Contour, model: FlatModel, position: jax.Array, gradient: jax.Array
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


@np.errstate(all="ignore")
def evaluate(model: FlatModel, contour: Contour, positions: Positions) -> Evaluation:
    """The evaluation at rows of positions."""
    fields, log_dets = transform_many(contour, model, positions)
    action, gradient = probe(model, fields)
    if isinstance(contour, Plane):
        slope = np.asarray(contour.along(gradient.conj().T)).T
    else:
        (slope,) = in_batches(functools.partial(_slopes, contour, model), positions, gradient)
    action = np.asarray(effective_action(action, log_dets))
    is_finite = np.isfinite(action + slope.sum(axis=1))
    slope = slope if is_finite.all() else np.where(is_finite[:, None], slope, 0.0)
    return Evaluation(positions, np.where(is_finite, action, np.inf), slope, gradient)


@jit
def _by_weights(
    contour: Trained, model: FlatModel, positions: jax.Array, gradients: jax.Array
) -> tuple:
    def one(position: jax.Array, gradient: jax.Array) -> tuple:
        def action(weights: list[jax.Array]) -> jax.Array:
            pairs = zip(contour.layers, weights, strict=True)
            layers = tuple(layer.with_traced_weights(own) for layer, own in pairs)
            return _linearised(Trained(layers), model, position, gradient)

        # The action is holomorphic in the weights, so one pass gives both parts' derivatives.
        start = [layer.weights + 0j for layer in contour.layers]
        return (jnp.concatenate([x.ravel() for x in jax.grad(action, holomorphic=True)(start)]),)

    return over_rows(one, positions + 0j, gradients)


def sensitivities(model: FlatModel, contour: Trained, draws: Evaluation) -> Complexes:
    """The derivative of S_eff by each weight, as (chain, draw, weight)."""
    shift = contour.layers[-1]
    if len(contour.layers) == 1:
        return (
            1j * np.asarray(shift.scale) * draws.gradient[..., shift.lattice.indices()].sum(axis=-1)
        )
    rows = (x.reshape(-1, model.size) for x in (draws.position, draws.gradient))
    (slopes,) = in_batches(functools.partial(_by_weights, contour, model), *rows)
    constants = [
        np.broadcast_to(each.constant_slopes(), each.weights.size) for each in contour.layers
    ]
    return (slopes - np.concatenate(constants)).reshape(*draws.action.shape, -1)
