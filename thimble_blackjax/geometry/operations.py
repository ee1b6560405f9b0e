"""A walk through a function's jaxpr that gathers the markers of `primitives`."""

import collections
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.extend import core

from thimble_blackjax._core.jaxprs import opened
from thimble_blackjax._core.types import PyTree
from thimble_blackjax.geometry import library
from thimble_blackjax.geometry.primitives import (
    ENTIRE,
    EXTREMES,
    LOGARITHMS,
    Kind,
    Markers,
    is_complex,
    is_inexact,
    singular_points,
)
from thimble_blackjax.geometry.special import SPECIAL
from thimble_blackjax.linalg.sealing import HARMLESS, SEALED


class Site(NamedTuple):
    """One operation that depends on the position."""

    operation: str  # as the user wrote it
    kind: Kind
    size: int
    tap: int | None = None  # its place among the logarithms that `evaluate` can nudge
    source: core.JaxprEqn | None = None  # the equation that the user's own line made


Rule = Callable[[core.JaxprEqn, str, str, Sequence[jax.Array], Sequence[jax.Array]], Markers]
_Marked = list[tuple[Site, jax.Array]]
_AnyJaxpr = core.Jaxpr | core.ClosedJaxpr

# Operations that only call the jaxpr which they hold, under one of these keys.
_CALLS = frozenset(
    "jit call closed_call eval_jaxpr custom_jvp_call custom_vjp_call custom_vmap_call "  # noqa: SIM905
    "composite remat2 checkpoint".split()
)
_BODIES = ("jaxpr", "call_jaxpr", "call")
NAMES = {"div": "a division", "integer_pow": "a negative power", "pow": "a power"}
NAMES |= dict.fromkeys(("lt", "le", "gt", "ge"), "a comparison")
NAMES |= {"max": "maximum", "min": "minimum", "reduce_max": "max", "reduce_min": "min"}
NAMES |= {"lgamma": "gammaln", "convert_element_type": "a cast", "rem": "a remainder"}
LABEL = "tb:"  # begins a name scope that tells which operation was continued
_PARTS = ("abs", "conj", "real", "imag", "sign", "eigh", "cholesky", "svd", "qr")
_REJOINING = {*library.WHOLE, *library.SHIFTED, "slogdet"} - {"hypot"}


def located(operation: str, line: str) -> str:
    return f"{operation}, at {line}" if line else operation


def _label(equation: core.JaxprEqn) -> str:
    scopes = (scope.name for scope in equation.source_info.name_stack.stack)
    return next((name.removeprefix(LABEL) for name in scopes if name.startswith(LABEL)), "")


def _name(equation: core.JaxprEqn) -> str:
    """The primitive's name, or that of a function which is known as a whole."""
    name = equation.primitive.name
    if name == "jit" and equation.params["name"].startswith(SEALED):
        return equation.params["name"]
    if name == "jit" and equation.params["name"].startswith(SPECIAL):
        return equation.params["name"].removeprefix(SPECIAL)
    if name == "custom_jvp_call" and library.function_of(equation) == "logaddexp":
        return "logaddexp"
    return name


def _scope(equation: core.JaxprEqn, scope: str) -> str:
    """The outermost function of JAX, or of `tb.linalg`, that a call's body belongs to."""
    if scope or equation.primitive.name != "jit":
        return scope
    name = equation.params["name"]
    return name.lstrip("_") if name.startswith(SEALED) or library.function_of(equation) else ""


def body_of(equation: core.JaxprEqn, operands: Sequence) -> _AnyJaxpr | None:
    """The jaxpr that an equation stands for, if there is one."""
    return None if _name(equation) != equation.primitive.name else call_body(equation, operands)


def call_body(equation: core.JaxprEqn, operands: Sequence) -> _AnyJaxpr | None:
    """The same, even for a function that is known as a whole."""
    if equation.primitive.name in _CALLS:
        return next((equation.params[key] for key in _BODIES if key in equation.params), None)
    if equation.primitive.name != "call_hi_primitive":
        return None
    return jax.make_jaxpr(lambda *x: equation.primitive.to_lojax(*x, **equation.params))(*operands)


def needed_equations(jaxpr: core.Jaxpr, ignored: str = "") -> set[int]:
    """The equations that the outputs rest on, other than through the operation ``ignored``."""
    wanted, needed = set(map(id, jaxpr.outvars)), set()
    for index, equation in reversed(list(enumerate(jaxpr.eqns))):
        may_write = any(is_reference(variable.aval) for variable in equation.invars)
        is_wanted = may_write or wanted.intersection(map(id, equation.outvars))
        if is_wanted and equation.primitive.name != ignored:
            wanted.update(map(id, equation.invars))
            needed.add(index)
    return needed


def is_reference(kind: jax.core.AbstractValue) -> bool:
    """Whether it is that of a mutable array."""
    return hasattr(kind, "inner_aval")


class _Walk:
    """Evaluates a jaxpr, and applies ``rule`` to each equation that has a varying input."""

    def __init__(self, rule: Rule, nudges: Sequence[jax.Array] | None) -> None:
        self.rule, self.nudges, self.num_taps, self.depth = rule, nudges, 0, 0

    def run(
        self, closed: _AnyJaxpr, inputs: Sequence, varying: Sequence[bool], scope: str
    ) -> tuple[list[jax.Array], _Marked]:
        jaxpr = opened(closed)
        values = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
        values |= dict(zip(jaxpr.invars, inputs, strict=True))
        moving = {variable for variable, flag in zip(jaxpr.invars, varying, strict=True) if flag}
        needed, differentiated = needed_equations(jaxpr), needed_equations(jaxpr, "stop_gradient")
        marked: _Marked = []

        def read(variable: core.Var | core.Literal) -> jax.Array:
            if isinstance(variable, core.Literal):
                return jnp.asarray(variable.val, cast(jax.core.ShapedArray, variable.aval).dtype)
            return values[variable]

        for index, equation in enumerate(jaxpr.eqns):
            operands = list(map(read, equation.invars))
            # Anything may have been written to a mutable array.
            flags = [
                isinstance(v, core.Var) and (v in moving or is_reference(v.aval))
                for v in equation.invars
            ]
            # As in logsumexp. If this real part changed a value, that would not be holomorphic.
            is_stabiliser = (
                equation.primitive.name in EXTREMES
                and index not in differentiated
                and not is_complex(operands[0])
            )
            if any(flags) and index in needed and not is_stabiliser:
                results, found = self._equation(equation, operands, flags, scope)
                # The body of a library's function is shared by all the lines that call it.
                is_whole = bool(library.function_of(equation)) and not equation.params.get("length")
                label = _label(equation)
                marked += [
                    (site._replace(operation=label or site.operation, source=source), marker)
                    for site, marker in found
                    for source in [equation if is_whole else site.source or equation]
                ]
            else:
                results = bind(equation, operands)
            values |= dict(zip(equation.outvars, results, strict=True))
            moving.update(equation.outvars if any(flags) else ())
        return list(map(read, jaxpr.outvars)), marked

    def _equation(
        self, equation: core.JaxprEqn, operands: list, flags: Sequence[bool], scope: str
    ) -> tuple[list[jax.Array], _Marked]:
        name = _name(equation)
        if (body := body_of(equation, operands)) is not None:
            return self.run(body, operands, flags, _scope(equation, scope))
        if name == "stop_gradient":  # the search needs the slope of every marker
            return operands, []
        if name == "scan":
            return self._scan(equation, operands, flags, scope)
        results = bind(equation, operands)
        if name == "cond":
            runs = [(branch, operands[1:], flags[1:]) for branch in equation.params["branches"]]
            return results, self._aside(runs, scope)
        # Whole numbers change only where a switch before them does. Of the next three, only the
        # divisor, the base or the matrix can make them singular.
        watched = {"div": [1], "pow": [0], "triangular_solve": [0]}.get(name, range(len(flags)))
        if name != "while" and not any(flags[i] and is_inexact(operands[i]) for i in watched):
            return results, []
        if name in ENTIRE:
            return results, []
        is_mutable = [is_reference(variable.aval) for variable in equation.invars]
        arrays = [
            x[...] if flag else jnp.asarray(x) for x, flag in zip(operands, is_mutable, strict=True)
        ]
        written = itertools.compress(arrays, is_mutable)
        markers = self.rule(equation, name, scope, arrays, [*results, *written])
        tap = None
        if name in LOGARITHMS and markers and is_complex(results[0]) and not self.depth:
            tap, self.num_taps = self.num_taps, self.num_taps + 1
            if self.nudges is not None:
                results = [results[0] + self.nudges[tap].reshape(results[0].shape)]
        label = scope or NAMES.get(name, name)
        found = [(Site(label, kind, 0, tap), marker) for kind, marker in markers]
        if name == "while":  # only its first and its last state can be looked into
            rest = operands[equation.params["cond_nconsts"] :]
            last = [*rest[: equation.params["body_nconsts"]], *results]
            loop = equation.params["body_jaxpr"]
            found += self._aside([(loop, x, [True] * len(x)) for x in (rest, last)], scope)
        return results, found

    def _aside(self, runs: Sequence[tuple], scope: str) -> _Marked:
        """The markers of jaxprs whose results are not used."""
        self.depth += 1
        marked = []
        for jaxpr, operands, flags in runs:
            copies = [jax.new_ref(x[...]) if is_reference(jax.typeof(x)) else x for x in operands]
            marked += self.run(jaxpr, copies, flags, scope)[1]
        self.depth -= 1
        return marked

    def _scan(
        self, equation: core.JaxprEqn, operands: Sequence, flags: Sequence[bool], scope: str
    ) -> tuple[list[jax.Array], _Marked]:
        """The loop again, with its markers as further outputs."""
        body = equation.params["jaxpr"]
        start, end = carried_operands(equation)
        num_carried = end - start
        sites: list[Site] = []

        def step(carry: PyTree, slices: PyTree) -> tuple[PyTree, PyTree]:
            varying = [*flags[:start], *[True] * num_carried, *flags[end:]]
            outputs, marked = self.run(body, [*operands[:start], *carry, *slices], varying, scope)
            sites[:] = [site for site, _ in marked]
            return outputs[:num_carried], (outputs[num_carried:], [x for _, x in marked])

        options = {key: equation.params[key] for key in ("length", "reverse")}
        self.depth += 1
        carry, (stacks, markers) = jax.lax.scan(
            step, operands[start:end], operands[end:], **options
        )
        self.depth -= 1
        return [*carry, *stacks], list(zip(sites, markers, strict=True))


def carried_operands(scan: core.JaxprEqn) -> tuple[int, int]:
    """Where the state begins and ends among a scan's operands."""

    def count_unstacked(outer: Sequence, inner: Sequence) -> int:
        return sum(a.aval.ndim == b.aval.ndim for a, b in zip(outer, inner, strict=True))

    body = opened(scan.params["jaxpr"])
    end = count_unstacked(scan.invars, body.invars)
    return end - count_unstacked(scan.outvars, body.outvars), end


def bind(equation: core.JaxprEqn, operands: Sequence[jax.Array]) -> list[jax.Array]:
    primitive = equation.primitive
    with equation.ctx.manager:
        results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return list(results) if primitive.multiple_results else [results]


def evaluate(
    jaxpr: _AnyJaxpr,
    inputs: Sequence,
    rule: Rule = singular_points,
    nudges: Sequence[jax.Array] | None = None,
) -> tuple[list[jax.Array], list[Site], list[jax.Array]]:
    """The outputs of a function of its last input, its sites, and their flat complex markers.

    ``nudges`` are added to the results of the logarithms that have a ``tap``.
    """
    varying = [False] * (len(inputs) - 1) + [True]
    outputs, marked = _Walk(rule, nudges).run(jaxpr, inputs, varying, "")
    marked = [(s, x) for s, x in marked if x.size or s.tap is not None or HARMLESS in s.operation]
    sites = [site._replace(size=marker.size) for site, marker in marked]
    return outputs, sites, [marker.ravel().astype(complex) for _, marker in marked]


def is_plainly_entire(jaxpr: core.Jaxpr) -> bool:
    """A quick test, which spares most models the walk."""
    return all(
        _name(equation) in ENTIRE
        or _name(equation) in _CALLS
        or (_name(equation) == "integer_pow" and equation.params["y"] >= 0)
        or not any(is_inexact(variable.aval) for variable in equation.invars)
        for equation, _ in equations(jaxpr)
    )


def equations(jaxpr: core.Jaxpr, scope: str = "") -> Iterator[tuple[core.JaxprEqn, str]]:
    """Every equation at any depth, with the name of the function of JAX that it belongs to."""
    for equation in jaxpr.eqns:
        yield equation, scope
        for inner in core.jaxprs_in_params(equation.params):
            yield from equations(inner, _scope(equation, scope))


def moving_variables(jaxpr: core.Jaxpr, inputs: Iterable[core.Var] | None = None) -> set[int]:
    """The ids of the variables that depend on these inputs, or on the last."""
    moving = set(map(id, jaxpr.invars[-1:] if inputs is None else inputs))
    for equation in jaxpr.eqns:
        if moving.intersection(map(id, equation.invars)):
            moving.update(map(id, equation.outvars))
    return moving


def rejoined(jaxpr: core.Jaxpr) -> core.Jaxpr:
    """The jaxpr with one equation of mixed types, where JAX took a complex operand apart.

    It does so to combine it with a real one, which is no use of ``real`` by the user.
    """
    makers = {id(x): equation for equation in jaxpr.eqns for x in equation.outvars}

    def operands(atom: object, name: str) -> Sequence:
        """Those of the equation that made an atom, if it is this operation."""
        maker = makers.get(id(atom))
        return maker.invars if maker and maker.primitive.name == name else (None, None)

    def is_same(first: object, second: object) -> bool:
        if isinstance(first, core.Literal) and isinstance(second, core.Literal):
            return bool(first.val == second.val)
        return first is not None and first is second

    def joined(equation: core.JaxprEqn) -> core.JaxprEqn:
        first = makers.get(id(equation.invars[0])) if equation.primitive.name == "complex" else None
        if first is None or (name := first.primitive.name) not in ("add", "sub", "mul", "div"):
            return equation
        for side in (0,) if name == "div" else (0, 1):
            whole, other = operands(first.invars[side], "real")[0], first.invars[1 - side]
            part: object = equation.invars[1]
            if name in ("mul", "div"):
                factors = operands(part, name)
                part = factors[side] if is_same(factors[1 - side], other) else None
            elif name == "sub" and side:
                part = operands(part, "neg")[0]
            if is_same(whole, operands(part, "imag")[0]):
                pair = [other, whole] if side else [whole, other]
                return first.replace(invars=pair, outvars=equation.outvars)
        return equation

    equations = list(map(joined, jaxpr.eqns))
    return (
        jaxpr
        if all(a is b for a, b in zip(equations, jaxpr.eqns, strict=True))
        else jaxpr.replace(eqns=equations)
    )


def takes_apart(jaxpr: core.Jaxpr, inputs: Iterable[core.Var] | None = None) -> list[bool]:
    """For each result, whether a modulus, a conjugate or a part of a complex value flows into it.

    A comparison ends the flow. Some of JAX's functions put the parts together again, and it takes
    both parts by itself to combine a value with a real one, so only a lone part counts.
    """
    signs, excess = {"real": 1, "imag": -1}, collections.Counter[int]()
    for equation in jaxpr.eqns:
        if equation.primitive.name in signs:
            excess[id(equation.invars[0])] += signs[equation.primitive.name]
    moving, parts = moving_variables(jaxpr, inputs), set[int]()
    for equation in jaxpr.eqns:
        name, operands = _name(equation), list(map(id, equation.invars))
        if not moving.intersection(operands) or name == "stop_gradient":
            continue
        is_cast = name == "convert_element_type" and not is_complex(equation.outvars[0].aval)
        is_part = (name in _PARTS or is_cast) and is_complex(equation.invars[0].aval)
        is_part &= name not in signs or signs[name] * excess[operands[0]] > 0
        if name == equation.primitive.name and library.function_of(equation) not in _REJOINING:
            for body in core.jaxprs_in_params(equation.params):
                is_aligned = name in _CALLS and len(body.invars) == len(operands)
                flags = [x in moving for x in operands] if is_aligned else itertools.repeat(True)
                is_part |= any(takes_apart(body, itertools.compress(body.invars, flags)))
        if is_part or parts.intersection(operands):
            parts.update(id(x) for x in equation.outvars if is_inexact(x.aval))
    return [id(x) in parts for x in jaxpr.outvars]
