"""-Re S_eff as a plain BlackJAX log-density, with a gradient."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from thimble_blackjax import _sizes, layout
from thimble_blackjax._precision import float64, require_float64
from thimble_blackjax.contour.flow import checked_flow_time, finish, flow_rate
from thimble_blackjax.contour.integrator import Frame, Solution, fixed_step
from thimble_blackjax.contour.plane import Plane
from thimble_blackjax.contour.surface import Surfaces
from thimble_blackjax.model import FlatModel, Model, check_model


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
            return _compiled(model.flat, shift, vector.astype(float), jnp.float64(flow_time))

    return logdensity_fn


def _value(flat: FlatModel, solution: Solution, time: Any) -> jax.Array:
    result = finish(flat.action, solution)
    value = (result.log_det_jacobian - result.action).real
    return jnp.where(result.diverged | ~(time >= 0), -jnp.inf, value)


@jax.custom_jvp
def _logdensity(flat: FlatModel, shift: Any, position: Any, time: Any) -> jax.Array:
    return _value(flat, Surfaces(flat, Plane(shift)).solve(position, time), time)


@_logdensity.defjvp
def _logdensity_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    """The discrete adjoint: a while loop has no reverse mode, so replay its steps backwards."""
    flat, shift, position, time = primals
    solution = Surfaces(flat, Plane(shift)).solve(position, time, record=True)
    value = _value(flat, solution, time)
    step_fn = functools.partial(fixed_step, flow_rate(flat.action))

    def back(count: Any, adjoint: Frame) -> Frame:
        frame, step = jax.tree.map(lambda t: t[solution.num_steps - 1 - count], solution.tape)
        return jax.vjp(lambda frame: step_fn(frame, step), frame)[1](adjoint)[0]

    last = Frame(-flat.gradient(solution.end.field), jnp.linalg.inv(solution.end.jacobian).T)
    first = jax.lax.fori_loop(0, jnp.where(value > -jnp.inf, solution.num_steps, 0), back, last)
    by_time = sum(jnp.sum(a * k).real for a, k in zip(last, solution.end_rate, strict=True))
    slopes = jnp.append(first.field.real, by_time)
    slopes = jnp.where((value > -jnp.inf) & jnp.isfinite(slopes).all(), slopes, 0.0)
    return value, slopes[:-1] @ tangents[2] + slopes[-1] * tangents[3]


_compiled = jax.jit(_logdensity)
