"""JAX's operations: which are analytic, and where each can fail to be.

The continuation and the search for singularities both read this table, and both fail closed: an
operation that is not listed has no continuation, and is searched by its results alone.
"""

import enum
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax.extend import core

from thimble_blackjax.geometry import special
from thimble_blackjax.linalg.sealing import HARMLESS, SEALED


class Kind(enum.IntEnum):
    """What to look for in a marker."""

    ZERO = 0  # it is the logarithm of something that may vanish
    CUT = 1  # it is a logarithm, whose imaginary part may jump
    SWITCH = 2  # its imaginary part numbers the branch taken; its real part is 0 where that changes
    JUMP = 3  # it is the result of an unknown operation


Markers = list[tuple[Kind, jax.Array]]

# These only rearrange their first operand.
LAYOUT = frozenset(
    """
    broadcast_in_dim broadcast_to reshape squeeze transpose rev slice split unstack tile gather
    dynamic_slice copy
    """.split()  # noqa: SIM905
)
# None of these adds a singularity. The check of holomorphy judges those that take a number apart.
ENTIRE = LAYOUT | frozenset(
    """
    add add_any sub mul neg square one_minus_square fma fmuladd polynomial dot_general
    conv_general_dilated fft exp exp2 exp2m1 expm1 sin cos sinh cosh sinpi cospi erf erfc
    reduce_sum reduce_prod reduce_window_sum cumsum cumprod erfcx bessel sinc det expm guard
    real imag conj complex eq ne is_finite select_n stop_gradient
    stack concatenate pad scatter scatter-add scatter-sub scatter-mul
    dynamic_update_slice device_put name tie optimization_barrier zeros_like
    sharding_constraint reshard new_ref get swap addupdate freeze free_ref
    """.split()  # noqa: SIM905
)
MEROMORPHIC = ("div", "integer_pow", "tan", "tanh", "logistic", "lu", "triangular_solve")
# Each of these has a cut where this function of its first operand, or of a range, is negative.
BRANCHED: dict[str, Callable] = {
    **dict.fromkeys(("log", "log2", "sqrt", "rsqrt", "pow"), lambda x: x),
    **dict.fromkeys(("atan", "asinh"), lambda x: 1 + x**2),
    **dict.fromkeys(("atanh", "asin", "acos"), lambda x: 1 - x**2),
    "log1p": lambda x: 1 + x,
    "acosh": lambda x: x - 1,
}
# The complex form of what JAX has for real numbers only, or writes with branches.
SPECIAL: dict[str, Callable] = {
    **{name: getattr(special, name) for name in ("erf", "erfc", "erfcx", "log_ndtr")},
    **{name: getattr(jnp.linalg, name) for name in ("det", "solve")},
    "digamma": special.polygamma(0),
    "gamma_real": lambda z: jnp.exp(special.loggamma(z)),
    "expm": jax.scipy.linalg.expm,
    "logaddexp": jnp.logaddexp,
    "sinc": jnp.sinc,
    "exp2m1": lambda z: jnp.expm1(z * math.log(2)),
    "sinpi": lambda z: jnp.sin(jnp.pi * z),
    "cospi": lambda z: jnp.cos(jnp.pi * z),
}
COMPARISONS = ("lt", "le", "gt", "ge")
STEPS = ("floor", "ceil", "round", "argmax", "argmin")
EXTREMES = ("max", "min", "reduce_max", "reduce_min")
RANKINGS = ("argmax", "argmin", "reduce_max", "reduce_min", "cummax", "cummin", "sort", "top_k")
LOGARITHMS = ("log", "log1p", "logaddexp")


def is_inexact(value: object) -> bool:
    return jnp.issubdtype(getattr(value, "dtype", bool), jnp.inexact)


def is_complex(value: object) -> bool:
    return jnp.issubdtype(getattr(value, "dtype", bool), jnp.complexfloating)


def _log(x: jax.Array) -> jax.Array:
    return jnp.log(x.astype(complex))


def _branch(logarithm: jax.Array) -> Markers:
    return [(Kind.ZERO, logarithm), (Kind.CUT, logarithm)]


def _switch(gap: jax.Array, branch: jax.Array) -> Markers:
    parts = jnp.broadcast_arrays(gap.real.astype(float), branch.astype(float))
    return [(Kind.SWITCH, jax.lax.complex(*parts))]


def _power(base: jax.Array, exponent: jax.Array) -> Markers:
    is_whole = exponent == jnp.round(exponent.real)
    zero = jnp.where(is_whole & (exponent.real >= 0), 0, _log(base))
    return [(Kind.ZERO, zero), (Kind.CUT, jnp.where(is_whole, 0, zero))]


def _order(equation: core.JaxprEqn, x: jax.Array) -> Markers:
    """The gaps between neighbours in rank, or only that to the one which is picked."""
    name, given = equation.primitive.name, equation.params
    axes = given.get("axes", (given.get("dimension", given.get("axis", -1)),))
    rows = jnp.moveaxis(x.real, axes, range(-len(axes), 0))
    rows = rows.reshape(*rows.shape[: x.ndim - len(axes)], -1)
    order = jnp.argsort(rows if name.endswith("min") else -rows)
    order = order[..., :2] if "axes" in given else order
    return _switch(jnp.diff(jnp.take_along_axis(rows, order, -1)), order[..., :-1])


def _log_det(factors: jax.Array, pivots: jax.Array) -> jax.Array:
    swaps = jnp.sum(pivots != jnp.arange(pivots.shape[-1]), axis=-1)
    return _log(jnp.diagonal(factors, 0, -2, -1)).sum(axis=-1) + 1j * jnp.pi * swaps


def _unknown(results: Sequence[jax.Array]) -> Markers:
    """A pole of a result is a zero of its inverse."""
    markers: Markers = []
    for x in results:
        is_smooth = is_inexact(x)
        markers += [(Kind.ZERO, -_log(x)), (Kind.JUMP, x)] if is_smooth else _switch(1 + 0 * x, x)
    return markers


def singular_points(
    equation: core.JaxprEqn,
    name: str,
    scope: str,
    inputs: Sequence[jax.Array],
    outputs: Sequence[jax.Array],
) -> Markers:
    """The markers of one equation. They may be harmless: `cauchy.is_singular` has the last word."""
    x, y = inputs[0], inputs[-1]
    if name.startswith(SEALED):  # x is a log-determinant, unless this is the work itself
        if name.endswith(HARMLESS):  # the weight has zeros, but there is nothing to search for
            return [(Kind.ZERO, jnp.zeros(0))]
        return [] if name == SEALED else _branch(x)[: 1 + name.endswith("log_det")]
    if scope in ("slogdet", "det") and name != "lu":
        return []
    match name:
        case "div":
            return [(Kind.ZERO, _log(y))]
        case "integer_pow":
            return [(Kind.ZERO, _log(x))] * (equation.params["y"] < 0)
        case "pow":
            return _power(x, y)
        case "cbrt":
            return _branch(_log(x))
        case "log1p" | "logaddexp":
            return _branch(outputs[0])
        case "acosh":
            return _branch(_log(x - 1)) + _branch(_log(x + 1))
        case _ if name in BRANCHED:
            return _branch(_log(BRANCHED[name](x)))
        case "gammaln" | "digamma":
            pole = (Kind.ZERO, _log(x - jnp.minimum(jnp.round(x.real), 0)))
            return [pole, (Kind.CUT, _log(x))][: 1 + (name == "gammaln")]
        case "log_ndtr":  # without the steep fall on the left, where it has no zeros
            return _branch(outputs[0] + jnp.where(x.real < 0, x * x / 2, 0))
        case "softplus":
            return [(Kind.CUT, _log(1 + (x / jnp.pi) ** 2))]
        case "cholesky" if equation.primitive.name == "jit":  # ours
            return _branch(_log(jnp.diagonal(outputs[0], 0, -2, -1) ** 2))
        case "atan2":
            return _branch(_log(y + 1j * x)) + _branch(_log(x * x + y * y)) * is_complex(x)
        case "tan" | "tanh" | "logistic":
            x = x * {"tan": 1j, "tanh": 1, "logistic": 0.5}[name]
            return [(Kind.ZERO, _log(jnp.cosh(jnp.clip(x.real, -30, 30) + 1j * x.imag)))]
        case "lu" if x.shape[-1] == x.shape[-2]:
            return [(Kind.ZERO, _log_det(*outputs[:2]))]
        case "triangular_solve":
            return [(Kind.ZERO, _log(jnp.diagonal(x, 0, -2, -1)))]
        case "custom_linear_solve" if scope and "triangular_solve" in str(equation):
            return []  # JAX's own direct solvers, whose factorisation is an equation of its own
        case _ if name in COMPARISONS:
            return _switch(x - y, outputs[0])
        case "max" | "min":
            return _switch(x - y, x.real > y.real)
        case "abs" | "sign" if is_complex(x):
            return [(Kind.ZERO, _log(x))] * (name == "sign")
        case "abs" | "sign" | "bitcast_convert_type":
            return _switch(x, x.real > 0)
        case "clamp":
            return [m for end in (x, y) for m in _switch(inputs[1] - end, inputs[1] > end)]
        case "convert_element_type" if not jnp.issubdtype(outputs[0].dtype, jnp.integer):
            return []
        case "floor" | "ceil" | "convert_element_type":
            return _switch(x.real - jnp.round(x.real), outputs[0])
        case "round":
            return _switch(x - jnp.floor(x) - 0.5, outputs[0])
        case "rem":
            return _switch(x / y - jnp.round(x / y), jnp.floor(x / y))
        case _ if name in RANKINGS:
            return _order(equation, x)
    return _unknown(outputs)
