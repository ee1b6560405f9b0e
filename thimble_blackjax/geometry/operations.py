"""The operations through which a function can fail to be entire, read from its jaxpr.

Sums, products and exponentials are analytic everywhere. So a pole, a cut or a kink can only come
from a few operations, and their arguments say where to look for it.
"""

import enum
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.extend import core

from thimble_blackjax.linalg.sealing import HARMLESS, SEALED


class Kind(enum.IntEnum):
    """What to look for in a marker."""

    ZERO = 0  # it is the logarithm of something that may vanish
    CUT = 1  # it is a logarithm, whose imaginary part may jump
    SWITCH = 2  # it is a whole number that says which branch was taken


class Site(NamedTuple):
    """One operation that depends on the position."""

    operation: str  # as the user wrote it
    kind: Kind
    size: int


Markers = list[tuple[Kind, jax.Array]]
Rule = Callable[[core.JaxprEqn, str, Sequence[jax.Array], Sequence[jax.Array]], Markers]
_Marked = list[tuple[str, Kind, jax.Array]]

_CALLS = ("jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "remat2", "checkpoint")
_OPAQUE = ("while", "pure_callback", "ffi_call", "tridiagonal_solve", "eig", "schur")
_NOT_HOLOMORPHIC = frozenset(
    "abs conj real imag sign stop_gradient max min reduce_max reduce_min sort "  # noqa: SIM905
    "eigh cholesky svd qr".split()
)
_NAMES = {"div": "a division", "integer_pow": "a negative power", "pow": "a power"}
_NAMES |= dict.fromkeys(("lt", "le", "gt", "ge"), "a comparison")
_NAMES |= {"max": "maximum", "min": "minimum", "reduce_max": "max", "reduce_min": "min"}
CAST = "a cast to real numbers"


def _is_complex(value: jax.Array | jax.core.AbstractValue) -> bool:
    return jnp.issubdtype(cast(jax.Array, value).dtype, jnp.complexfloating)


def _inner(equation: core.JaxprEqn) -> list[core.Jaxpr]:
    return list(core.jaxprs_in_params(equation.params))


def _name(equation: core.JaxprEqn, scope: str) -> str:
    """The function of JAX that the user called, or else the operation itself."""
    name = equation.primitive.name
    return scope or _sealed_name(equation) or _NAMES.get(name, name)


def _scope(equation: core.JaxprEqn, scope: str) -> str:
    if scope or equation.primitive.name != "jit" or _sealed_name(equation):
        return scope or _sealed_name(equation)
    source = (_inner(equation)[0].debug_info.func_src_info or "").replace("\\", "/")
    return equation.params["name"].lstrip("_") if "/jax/_src/" in source else ""


def _sealed_name(equation: core.JaxprEqn) -> str:
    """The name of a call that `tb.linalg` made, and else nothing."""
    name = equation.params["name"] if equation.primitive.name == "jit" else ""
    return name if name.startswith(SEALED) else ""


def _branch(argument: jax.Array) -> Markers:
    return [(Kind.ZERO, jnp.log(argument)), (Kind.CUT, jnp.log(argument))]


def _log_cosh(x: jax.Array) -> Markers:
    return [(Kind.ZERO, jnp.log(jnp.cosh(jnp.clip(x.real, -30, 30) + 1j * x.imag)))]


def _log_det(factors: jax.Array, pivots: jax.Array) -> jax.Array:
    swaps = jnp.sum(pivots != jnp.arange(pivots.shape[-1]), axis=-1)
    return jnp.log(jnp.diagonal(factors, 0, -2, -1)).sum(axis=-1) + 1j * jnp.pi * swaps


def singular_points(
    equation: core.JaxprEqn, scope: str, inputs: Sequence[jax.Array], outputs: Sequence[jax.Array]
) -> Markers:
    """The markers of one equation. They may be harmless: `cauchy.is_singular` has the last word."""
    name, x = equation.primitive.name, inputs[0]
    if sealed := _sealed_name(equation):  # x is a log-determinant, unless this is the work itself
        if sealed.endswith(HARMLESS):  # the weight has zeros, but there is nothing to search for
            return [(Kind.ZERO, jnp.zeros(0))]
        has_cut = sealed.endswith("log_det")
        return [] if sealed == SEALED else [(Kind.ZERO, x)] + [(Kind.CUT, x)] * has_cut
    is_iterative = name == "custom_linear_solve" and "triangular_solve" not in str(equation)
    if name in _OPAQUE or is_iterative:  # a pole also shows as a winding of the result
        return [(Kind.ZERO, jnp.log(out)) for out in outputs if _is_complex(out)]
    if not jnp.issubdtype(x.dtype, jnp.inexact) or (scope in ("slogdet", "det") and name != "lu"):
        return []
    match name, _is_complex(x):
        case "div", True:
            return [(Kind.ZERO, jnp.log(inputs[1]))]
        case "integer_pow", True:
            return [(Kind.ZERO, jnp.log(x))] * (equation.params["y"] < 0)
        case (("log" | "log2" | "sqrt" | "rsqrt" | "cbrt" | "pow"), True):
            return _branch(x)
        case "log1p", True:
            return _branch(1 + x)
        case (("atan" | "asinh"), True):
            return _branch(1 + x * x)
        case (("atanh" | "asin" | "acos"), True):
            return _branch(1 - x * x)
        case "acosh", True:
            return _branch(x - 1) + _branch(x + 1)
        case "atan2", is_complex:
            turn = inputs[1] + 1j * x
            return _branch(turn) + (_branch(x * x + inputs[1] ** 2) if is_complex else [])
        case (("tan" | "tanh" | "logistic"), True):
            return _log_cosh(x * {"tan": 1j, "tanh": 1, "logistic": 0.5}[name])
        case "lu", True if x.shape[-1] == x.shape[-2]:
            return [(Kind.ZERO, _log_det(*outputs[:2]))]
        case "triangular_solve", True:
            return [(Kind.ZERO, jnp.log(jnp.diagonal(x, 0, -2, -1)))]
        case (("lt" | "le" | "gt" | "ge" | "floor" | "ceil" | "round" | "argmax" | "argmin"), _):
            return [(Kind.SWITCH, outputs[0])]
        case (("max" | "min"), _):
            return [(Kind.SWITCH, x.real > inputs[1].real)]
        case (("abs" | "sign"), False):
            return [(Kind.SWITCH, x > 0)]
        case "clamp", False:
            return [(Kind.SWITCH, 1 * (inputs[1] > x) + (inputs[1] > inputs[2]))]
        case "rem", False:
            return [(Kind.SWITCH, jnp.floor(x / inputs[1]))]
        case (("reduce_max" | "reduce_min" | "sort" | "cummax" | "cummin" | "top_k"), _):
            return [(Kind.SWITCH, jnp.argsort(x.real.ravel()) @ jnp.arange(x.size) ** 2)]
        case "convert_element_type", _ if jnp.issubdtype(outputs[0].dtype, jnp.integer):
            return [(Kind.SWITCH, outputs[0])]
    return []


def _run(
    rule: Rule, closed: core.ClosedJaxpr, inputs: Sequence, varying: Sequence[bool], scope: str
) -> tuple[list[jax.Array], _Marked]:
    """Evaluate a jaxpr, and apply ``rule`` to each equation that has a varying input."""
    jaxpr = getattr(closed, "jaxpr", closed)
    values = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
    values |= dict(zip(jaxpr.invars, inputs, strict=True))
    moving = {variable for variable, flag in zip(jaxpr.invars, varying, strict=True) if flag}
    marked: _Marked = []

    def read(variable: core.Var | core.Literal) -> jax.Array:
        if isinstance(variable, core.Literal):
            return jnp.asarray(variable.val, cast(jax.core.ShapedArray, variable.aval).dtype)
        return values[variable]

    for equation in jaxpr.eqns:
        operands = list(map(read, equation.invars))
        flags = [isinstance(v, core.Var) and v in moving for v in equation.invars]
        name = equation.primitive.name
        if any(flags) and name in _CALLS and not _sealed_name(equation):
            body = equation.params.get("jaxpr") or equation.params["call_jaxpr"]
            results, found = _run(rule, body, operands, flags, _scope(equation, scope))
        elif any(flags) and name == "scan":
            results, found = _scan(rule, equation, operands, flags, scope)
        else:
            results, found = _bind(equation, operands), []
            # Only the divisor, or the base of a power, can make these singular.
            if flags[{"div": 1}.get(name, 0)] if name in ("div", "pow") else any(flags):
                markers = rule(equation, scope, [jnp.asarray(x) for x in operands], results)
                found = [(_name(equation, scope), *marker) for marker in markers]
                found += _within(rule, equation, operands, results, flags, scope)
        marked += found
        values |= dict(zip(equation.outvars, results, strict=True))
        moving.update(equation.outvars if any(flags) else ())
    return list(map(read, jaxpr.outvars)), marked


def _bind(equation: core.JaxprEqn, operands: Sequence[jax.Array]) -> list[jax.Array]:
    """Evaluate one equation, in the way of whichever JAX this is."""
    inputs = [core.Var(variable.aval) for variable in equation.invars]
    outputs = [core.Var(variable.aval) for variable in equation.outvars]
    alone = equation.replace(invars=[*inputs], outvars=outputs)
    record = jax.api_util.debug_info("operation", lambda *_: None, (), {}).with_unknown_names()
    jaxpr = core.Jaxpr([], inputs, outputs, [alone], equation.effects, record)
    return jax.core.eval_jaxpr(jaxpr, [], *operands)


def _within(
    rule: Rule,
    equation: core.JaxprEqn,
    operands: Sequence[jax.Array],
    results: Sequence[jax.Array],
    flags: Sequence[bool],
    scope: str,
) -> _Marked:
    """The markers of every branch of a ``cond``, and of a ``while`` loop's first and last state."""
    if equation.primitive.name == "cond":
        runs = [(branch, operands[1:], flags[1:]) for branch in equation.params["branches"]]
    elif equation.primitive.name == "while":
        rest = operands[equation.params["cond_nconsts"] :]
        last = [*rest[: equation.params["body_nconsts"]], *results]
        runs = [(equation.params["body_jaxpr"], x, [True] * len(x)) for x in (rest, last)]
    else:
        return []
    return [entry for run in runs for entry in _run(rule, *run, scope)[1]]


def _scan(
    rule: Rule, equation: core.JaxprEqn, operands: Sequence, flags: Sequence[bool], scope: str
) -> tuple[list[jax.Array], _Marked]:
    """The loop again, with its markers as further outputs."""
    body = equation.params["jaxpr"]
    jaxpr = getattr(body, "jaxpr", body)

    def count_unstacked(outer: Sequence, inner: Sequence) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    num_carried = count_unstacked(equation.outvars, jaxpr.outvars)
    end = count_unstacked(equation.invars, jaxpr.invars)
    start = end - num_carried
    labels: list[tuple[str, Kind]] = []

    def step(carry: Sequence, slices: Sequence) -> tuple[Sequence, Sequence[list]]:
        varying = [*flags[:start], *[True] * num_carried, *flags[end:]]
        outputs, marked = _run(rule, body, [*operands[:start], *carry, *slices], varying, scope)
        labels[:] = [entry[:2] for entry in marked]
        return outputs[:num_carried], (outputs[num_carried:], [entry[2] for entry in marked])

    options = {key: equation.params[key] for key in ("length", "reverse")}
    carry, stacked = jax.lax.scan(step, operands[start:end], operands[end:], **options)
    stacks, markers = stacked
    return [*carry, *stacks], [(*label, x) for label, x in zip(labels, markers, strict=True)]


def evaluate(
    jaxpr: core.Jaxpr | core.ClosedJaxpr, inputs: Sequence, rule: Rule = singular_points
) -> tuple[list[jax.Array], list[Site], list[jax.Array]]:
    """The outputs of a function of its last input, its sites, and their flat complex markers."""
    varying = [False] * (len(inputs) - 1) + [True]
    outputs, marked = _run(rule, jaxpr, inputs, varying, "")
    marked = [entry for entry in marked if entry[2].size or entry[0].endswith(HARMLESS)]
    sites = [Site(operation, kind, marker.size) for operation, kind, marker in marked]
    return outputs, sites, [marker.ravel().astype(complex) for _, _, marker in marked]


def equations(jaxpr: core.Jaxpr, scope: str = "") -> Iterator[tuple[core.JaxprEqn, str]]:
    """Every equation at any depth, with the name of the function of JAX that it belongs to."""
    for equation in jaxpr.eqns:
        yield equation, scope
        for inner in _inner(equation):
            yield from equations(inner, _scope(equation, scope))


def non_holomorphic(jaxpr: core.Jaxpr, output: int = 0) -> list[str]:
    """The operations between the last input and one output that are not holomorphic alone."""
    moving, wanted, path = {jaxpr.invars[-1]}, {id(jaxpr.outvars[output])}, []
    for equation in jaxpr.eqns:
        if any(isinstance(v, core.Var) and v in moving for v in equation.invars):
            moving.update(equation.outvars)
            path.append(equation)
    needed = []
    for equation in reversed(path):
        if wanted.intersection(map(id, equation.outvars)):
            wanted.update(map(id, equation.invars))
            needed.append(equation)
    names = []
    for equation, scope in equations(jaxpr.replace(eqns=needed[::-1])):
        name = equation.primitive.name
        if scope == SEALED or not equation.invars or not _is_complex(equation.invars[0].aval):
            continue
        if name == "convert_element_type" and not _is_complex(equation.outvars[0].aval):
            names.append(scope or CAST)
        elif name in _NOT_HOLOMORPHIC:
            names.append(_name(equation, scope))
    return list(dict.fromkeys(names))
