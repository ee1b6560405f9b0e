"""-Re S_eff as a plain BlackJAX log-density, with a gradient."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from thimble_blackjax import _sizes, layout
from thimble_blackjax._precision import float64, require_float64
from thimble_blackjax.contours import Contour, Flow
from thimble_blackjax.contours.flow_equation import checked_flow_time
from thimble_blackjax.contours.plane import Plane
from thimble_blackjax.flat import FlatModel
from thimble_blackjax.model import Model, check_model


def flowed_logdensity(model: Model, flow_time: Any) -> Callable[[Any], jax.Array]:
    """The log-density of real positions on the surface flowed for ``flow_time``.

    Parameters
    ----------
    model
        The surface starts from the real plane moved by ``1j * model.shift``.
    flow_time
        Zero or more. It may be traced, so ``lambda x, t: flowed_logdensity(model, t)(x)`` is a
        family for the tempering kernels.

    Returns
    -------
    Callable
        ``logdensity_fn(position)``, which is -Re S + log|det J|. Where the flow diverges it is
        -inf with a zero gradient; it is never NaN or +inf.
    """
    check_model(model)
    _sizes.FLOW.check("model", model.size)
    flow_time = checked_flow_time(flow_time)
    shift = model.ravel(model.shift)

    def logdensity_fn(position: Any) -> jax.Array:
        require_float64("flowed_logdensity", position, flow_time)
        with float64():
            vector = jnp.asarray(layout.ravel(layout.lists_to_arrays(position)))
            if vector.size != model.size or jnp.iscomplexobj(vector):
                raise ValueError(
                    f"position must hold {model.size} real numbers, got {vector.size} of type "
                    f"{vector.dtype}; give it the structure of model.initial_position."
                )
            return _compiled(model.flat, Flow(flow_time, Plane(shift)), vector.astype(float))

    return logdensity_fn


@jax.jit
def _compiled(model: FlatModel, contour: Contour, position: jax.Array) -> jax.Array:
    return contour.logdensity(position, model)
