"""-Re S_eff as a plain BlackJAX log-density, with a gradient."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.precision import eagerly, float64, is_traced, require_float64
from thimble_blackjax._core.types import PyTree, RealScalar
from thimble_blackjax.contours import Contour, Flow
from thimble_blackjax.contours.binding import ContourLike, bound
from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.model.model import Model, check_model
from thimble_blackjax.tracing import layout
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup.pilot.start import near_start, refuse_if_unsound

LogDensity = Callable[[PyTree], jax.Array]


def logdensity(model: Model, contour: ContourLike) -> LogDensity:
    """The log-density of real positions on any contour, for BlackJAX's samplers.

    The draws lack the phase: `to_inference_data` adds it, and `estimate` reweights them.

    Parameters
    ----------
    model
        The integral.
    contour
        One of `contours`, or a function from a real position to a complex one. It is refused if
        it would change the integral; a flow is checked by `to_inference_data`.

    Returns
    -------
    Callable
        ``logdensity_fn(position)``, which is -Re S + log|det J|, and is never NaN or +inf. It works
        under ``jit``, ``grad`` and ``vmap``.

    Examples
    --------
    >>> model = tb.Model(lambda x: x**2 / 2 - 2j * x, 0.0)
    >>> float(tb.logdensity(model, lambda x: x + 2j)(1.0))
    -2.5
    """
    check_model(model)
    model.flat.space.refuse_curved(
        "logdensity, whose samplers move in straight lines,",
        "use tb.warm_up and tb.tuned_step for a loop of your own, and moves= for your proposals.",
    )
    if isinstance(contour, Flow):  # its time may be traced
        return _on_positions(model, contour.for_model(model), "logdensity")
    if is_traced(contour):
        raise ValueError("contour must be concrete, to be checked; call logdensity outside jit.")

    def checked() -> Contour:
        laid_out, typical = bound(contour, model), near_start(model.flat, np.random.default_rng(0))
        refuse_if_unsound(Guard(model.flat, model.assume), model._kink, laid_out, typical)
        return laid_out

    return _on_positions(model, eagerly(checked), "logdensity")


def flowed_logdensity(model: Model, flow_time: RealScalar) -> LogDensity:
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

    Examples
    --------
    >>> logdensity_fn = tb.flowed_logdensity(tb.Model(lambda x: x**2 / 2, 0.0), 0.5)
    >>> print(f"{logdensity_fn(0.0):.4f}")
    0.5000
    """
    check_model(model)
    return _on_positions(model, Flow(flow_time).for_model(model), "flowed_logdensity")


def flat_position(model: Model, position: PyTree) -> jax.Array:
    """A user's real position as a vector of free variables, or an error."""
    vector = jnp.asarray(layout.ravel(layout.lists_to_arrays(position)))
    if vector.size != model.size or jnp.iscomplexobj(vector):
        raise ValueError(
            f"position must hold {model.size} real numbers, got {vector.size} of type "
            f"{vector.dtype}; give it the structure of model.initial_position."
        )
    bounds = model.flat.bounds
    return vector.astype(float) if bounds is None else jnp.asarray(bounds.free(vector + 0.0))


def _on_positions(model: Model, contour: Contour, name: str) -> LogDensity:
    def logdensity_fn(position: PyTree) -> jax.Array:
        require_float64(name, position, contour)
        with float64():
            return _compiled(model.flat, contour, flat_position(model, position))

    return logdensity_fn


@jax.jit
def _compiled(model: FlatModel, contour: Contour, position: jax.Array) -> jax.Array:
    if model.bounds is None:
        return contour.logdensity(position, model)
    # The density is that of the user's variables, and outside their bounds a free one is NaN.
    inside = jnp.nan_to_num(position, posinf=0.0, neginf=0.0)
    value = contour.logdensity(inside, model) - model.bounds.log_det(inside)
    return jnp.where(jnp.isfinite(position).all() & jnp.isfinite(value), value, -jnp.inf)
