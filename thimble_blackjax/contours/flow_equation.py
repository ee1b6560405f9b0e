"""The holomorphic flow: d(field)/dt = conj(dS/d(field)), with its Jacobian."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from thimble_blackjax._core import checks, sizes
from thimble_blackjax._core.arrays import squared_norm
from thimble_blackjax._core.jaxprs import opened
from thimble_blackjax._core.precision import float64, is_traced, require_float64
from thimble_blackjax._core.types import ComplexMatrix, Field, PyTree, RealScalar
from thimble_blackjax.contours.base import log_det
from thimble_blackjax.contours.integrator import Frame, Hold, Rate, integrate
from thimble_blackjax.geometry import operations
from thimble_blackjax.tracing import layout

_SINGULAR, _NUDGE = 1e-11, 1e-8  # a ratio of pivots, and the way out from there
_SHARPNESS = 4  # of the speed limit: at half the limit the flow is slowed by 0.4%


class FlowResult(NamedTuple):
    """Where the flow took a point. If it ``diverged``, the other fields are NaN."""

    field: PyTree
    action: jax.Array
    log_det_jacobian: jax.Array
    diverged: jax.Array


def flow_rate(action: Callable[[Field], jax.Array], speed_limit: RealScalar | None = None) -> Rate:
    """The right-hand side of the flow, slowed where the gradient exceeds ``speed_limit``.

    Without a limit, points fall into zeros of the weight in finite time and a thimble's rim has
    almost no width on the start plane. With one, they stall beside the zero and the surface stays
    smooth. The Jacobian is that of the slowed flow, so the integral is the same.
    """

    def rate(frame: Frame, hold: Hold) -> Frame:
        gradient_fn, field = jax.grad(action, holomorphic=True), _off_singular(action, frame.field)
        gradient, hessian_times = hold(lambda: jax.linearize(gradient_fn, field))
        change_fn = functools.partial(jax.vmap(hessian_times, 1, 1), frame.jacobian)
        if speed_limit is None:
            return Frame(gradient.conj(), change_fn().conj())
        return jax.tree.map(jnp.conj, _regularised(gradient, hold(change_fn), speed_limit))

    return rate


def _off_singular(action: Callable[[Field], jax.Array], field: Field) -> Field:
    """``field``, moved very slightly if ``jnp.linalg.det`` meets a singular matrix there.

    JAX's derivatives of ``det`` are wrong at such a point, although the action may be smooth.
    """
    closed = jax.make_jaxpr(action)(field)
    if not any(scope == "det" for _, scope in operations.equations(opened(closed))):
        return field

    def is_singular(
        equation: core.JaxprEqn, name: str, scope: str, inputs: Sequence, outputs: Sequence
    ) -> list:
        if (scope, name) != ("det", "lu"):
            return []
        pivots = abs(jnp.diagonal(outputs[0], 0, -2, -1))
        return [(operations.Kind.SWITCH, pivots.min(-1) <= _SINGULAR * pivots.max(-1))]

    flags = operations.evaluate(closed, [jax.lax.stop_gradient(field)], is_singular)[2]
    nudge = _NUDGE * jnp.exp(1j * np.arange(1, field.size + 1) ** 1.5)
    return field + nudge * jnp.concatenate([*flags, jnp.zeros(0)]).any()


def _regularised(gradient: Field, change: ComplexMatrix, speed_limit: RealScalar) -> Frame:
    excess = squared_norm(gradient) / speed_limit**2
    slowing = 1 / (1 + excess**_SHARPNESS)
    slope = -2 * _SHARPNESS * slowing * excess ** (_SHARPNESS - 1) / speed_limit**2
    slowing_change = slope * jnp.sum((gradient.conj()[:, None] * change).real, axis=0)
    return Frame(slowing * gradient, slowing * (change + gradient[:, None] * slowing_change))


def checked_flow_time(flow_time: RealScalar) -> RealScalar:
    return flow_time if is_traced(flow_time) else checks.number("flow_time", flow_time, 0)


def flow(
    action: Callable[[PyTree], jax.Array],
    point: PyTree,
    flow_time: RealScalar,
    *,
    tolerance: float = 1e-8,
) -> FlowResult:
    """Carry a complex point along the holomorphic flow. Works under ``jit`` and ``vmap``.

    Parameters
    ----------
    action
        A holomorphic JAX function from a position to a scalar.
    point
        Where to start: an array or a pytree, real or complex.
    flow_time
        How long to flow; zero or more.
    tolerance
        The error allowed in each step, on the field and, relative, on the Jacobian.

    Returns
    -------
    FlowResult
        The flowed ``field``, the ``action`` there, the complex ``log_det_jacobian`` (modulo
        2 pi i), and ``diverged``: whether the point reached a zero of the weight or infinity.

    Examples
    --------
    >>> end = tb.flow(lambda z: z**2 / 2, 1 + 1j, 0.5)
    >>> print(f"{complex(end.field):.4f}")
    1.6487+0.6065j
    """
    require_float64("flow", point, flow_time)
    flow_time = checked_flow_time(flow_time)
    tolerance = checks.number("tolerance", tolerance, 1e-14)
    with float64():
        point = layout.lists_to_arrays(point)
        field = jnp.asarray(layout.ravel(point), complex)
        sizes.FLOW.check("point", field.size)

        def flat_action(field: Field) -> jax.Array:
            value = jnp.asarray(action(layout.unravel(field, point)), complex)
            if value.size != 1:
                raise ValueError(f"action must return a scalar, got shape {value.shape}; sum it.")
            return value.reshape(())

        start = Frame(field, jnp.eye(field.size, dtype=complex))
        duration = jnp.asarray(flow_time, float)
        solution = integrate(flow_rate(flat_action), start, duration, tolerance)
        end, jacobian = solution.end
        result = end, flat_action(jnp.asarray(end)), log_det(jacobian)
        diverged = ~jnp.isfinite(result[1] + result[2]) | solution.diverged | ~(duration >= 0)
        field, value, determinant = (jnp.where(diverged, jnp.nan, part) for part in result)
        return FlowResult(layout.unravel(field, point), value, determinant, diverged)
