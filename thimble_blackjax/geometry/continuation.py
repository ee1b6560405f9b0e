"""The analytic continuation of a function that was traced on real positions.

Its jaxpr is evaluated on complex positions. A complex value f is carried with its reflection,
conj f(conj z), so that ``conj`` swaps the two and ``real`` is their mean. A branch is chosen by
real parts, in a comparison that the search for singularities then tests. Whatever `primitives` does
not list raises `NoRule`.
"""

import dataclasses
import itertools
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core, source_info_util

from thimble_blackjax._core.jaxprs import opened
from thimble_blackjax.geometry import library, operations, ranges, rules
from thimble_blackjax.geometry.primitives import is_complex, is_inexact
from thimble_blackjax.geometry.ranges import Range
from thimble_blackjax.geometry.rules import Doubt, Step, Value
from thimble_blackjax.linalg.sealing import SEALED

_AnyJaxpr = core.Jaxpr | core.ClosedJaxpr


class Continued(NamedTuple):
    """A function of complex arrays, and what may be singular on the real domain."""

    function: Callable[..., jax.Array]
    doubt: Doubt


class _Place(NamedTuple):
    """The call of a library that the equations belong to. Its body is shared by all callers."""

    call: core.JaxprEqn | None = None
    functions: tuple[str, ...] = ()


def continued(closed: core.ClosedJaxpr, domain: Sequence[Range]) -> Continued:
    """The continuation of a jaxpr with one result, whose inputs lie in these ranges."""
    doubts = []

    def function(*arrays: jax.Array) -> jax.Array:
        inputs = [Value(z, True, range=within) for z, within in zip(arrays, domain, strict=True)]
        (value,) = _run(closed, inputs, _Place())
        doubts.append(value.doubt)
        return jnp.asarray(value.z, complex)

    traced = jax.make_jaxpr(function)(
        *(jax.ShapeDtypeStruct(x.shape, complex) for x in closed.in_avals)
    )
    jaxpr = opened(traced)  # most reflections are never read
    jaxpr = jaxpr.replace(eqns=[jaxpr.eqns[i] for i in sorted(operations.needed_equations(jaxpr))])
    return Continued(lambda *z: jax.core.eval_jaxpr(jaxpr, traced.consts, *z)[0], doubts[0])


def _run(closed: _AnyJaxpr, inputs: Sequence[Value], place: _Place) -> list[Value]:
    jaxpr = operations.rejoined(opened(closed))
    values = dict(
        zip(jaxpr.constvars, map(rules.constant, getattr(closed, "consts", ())), strict=True)
    )
    values |= dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: core.Var | core.Literal) -> Value:
        if isinstance(atom, core.Literal):
            return rules.constant(np.asarray(atom.val, cast(jax.core.ShapedArray, atom.aval).dtype))
        return values[atom]

    for index in sorted(operations.needed_equations(jaxpr)):
        equation = jaxpr.eqns[index]
        source = (place.call or equation).source_info.traceback
        with source_info_util.user_context(source):
            results = _equation(equation, list(map(read, equation.invars)), place)
        values |= dict(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _equation(equation: core.JaxprEqn, operands: list[Value], place: _Place) -> list[Value]:
    name, moves = equation.primitive.name, any(x.moves for x in operands)
    step = Step(name, equation, place.call or equation, place.functions)
    if any(operations.is_reference(x.aval) for x in (*equation.invars, *equation.outvars)):
        raise step.no_rule("a mutable array")
    if name == "jit" and equation.params["name"].startswith(SEALED):
        return rules.apply(step._replace(name=SEALED), operands)
    if moves and (whole := library.whole_function(equation)):
        if (plain := library.WHOLE[whole][1]) is None:
            return rules.apply(step._replace(name=whole), operands)
        return _run(jax.make_jaxpr(plain)(*_examples(equation)), operands, _within(step, whole))
    is_call = not moves and name == "jit" and equation.params["name"] in ("_where", "clip")
    if (moves or is_call) and (body := operations.call_body(equation, _examples(equation))):
        return _call(step, body, operands, place)
    if moves and name in _CONTROL:
        return _CONTROL[name](step, operands, place)
    return rules.apply(step, operands)


def _examples(equation: core.JaxprEqn) -> list[jax.core.AbstractValue]:
    return [atom.aval for atom in equation.invars]


def _within(step: Step, function: str) -> _Place:
    return _Place(step.source, (*step.functions, function))


def _call(step: Step, body: _AnyJaxpr, operands: list[Value], place: _Place) -> list[Value]:
    if step.name in ("remat2", "checkpoint"):
        packing = _Packing(step.equation.outvars)
        return packing.unpack(jax.checkpoint(lambda: packing.pack(_run(body, operands, place)))())
    function = library.function_of(step.equation)
    results = _run(body, operands, _within(step, function) if function else place)
    if function == "diagonal" and operands[0].is_factor:
        matrix, diagonal = operands[0].z.shape, results[0].z.shape
        if diagonal == matrix[:-1] and matrix[-1] not in matrix[:-2]:
            return [dataclasses.replace(results[0], range=ranges.POSITIVE)]
    return results


class _Packing:
    """Values as the arrays that cross the border of a loop or a branch, in one form throughout."""

    def __init__(self, variables: Sequence, moving: Sequence[bool] | None = None) -> None:
        flags = moving or [True] * len(variables)
        self.kinds = [
            (flag and is_inexact(x.aval), is_complex(x.aval))
            for x, flag in zip(variables, flags, strict=True)
        ]
        self.seen: list[Sequence[Value]] = []

    def pack(self, values: Sequence[Value]) -> list[tuple]:
        self.seen.append(values)
        return [
            (x.lifted, x.reflected if has_mirror else None) if moves else (x.z, None)
            for x, (moves, has_mirror) in zip(values, self.kinds, strict=True)
        ]

    def unpack(self, arrays: Sequence[tuple], is_known: bool = True) -> list[Value]:
        """With what was known of the values that were packed, unless more are yet to come."""
        doubt = max((x.doubt for values in self.seen for x in values), default=Doubt.NONE)
        known = [ranges.hull(x.range for x in each) for each in zip(*self.seen, strict=True)]
        return [
            Value(z, moves, mirror, within if is_known else ranges.ANY, doubt)
            for (z, mirror), (moves, _), within in zip(arrays, self.kinds, known, strict=True)
        ]


def _cond(step: Step, operands: list[Value], place: _Place) -> list[Value]:
    (index, *rest), branches = operands, step.equation.params["branches"]
    if platforms := step.equation.params.get("branches_platforms"):
        fits = (names is None or jax.default_backend() in names for names in platforms)
        return _run(next(itertools.compress(branches, fits)), rest, place)
    packing = _Packing(step.equation.outvars)
    calls = [lambda body=body: packing.pack(_run(body, rest, place)) for body in branches]
    return _doubted(packing.unpack(lax.switch(index.z, calls)), [index])


def _doubted(results: Sequence[Value], operands: Sequence[Value]) -> list[Value]:
    doubt = max(x.doubt for x in (*operands, *results))
    return [dataclasses.replace(x, doubt=doubt) for x in results]


def _reached(jaxpr: _AnyJaxpr, flags: Sequence[bool]) -> list[bool]:
    """Which results depend on the flagged inputs."""
    jaxpr = opened(jaxpr)
    moving = operations.moving_variables(jaxpr, itertools.compress(jaxpr.invars, flags))
    return [id(x) in moving for x in jaxpr.outvars]


def _carried(body: _AnyJaxpr, *groups: Sequence[Value]) -> list[bool]:
    """Which parts of a loop's state ever move, given its constants, first state and slices."""
    before, state, after = ([x.moves for x in group] for group in groups)
    while True:
        grown = list(map(operator.or_, state, _reached(body, before + state + after)))
        if grown == state:
            return state
        state = grown


def _scan(step: Step, operands: list[Value], place: _Place) -> list[Value]:
    equation, (start, end) = step.equation, operations.carried_operands(step.equation)
    body, count = equation.params["jaxpr"], end - start
    fixed, first, stacks = operands[:start], operands[start:end], operands[end:]
    state = _Packing(equation.outvars[:count], _carried(body, fixed, first, stacks))
    slices = _Packing(equation.invars[end:], [x.moves for x in stacks])
    outputs = _Packing(equation.outvars[count:])

    def advance(carry: list[tuple], each: list[tuple]) -> tuple[list[tuple], list[tuple]]:
        results = _run(body, [*fixed, *state.unpack(carry, False), *slices.unpack(each)], place)
        return state.pack(results[:count]), outputs.pack(results[count:])

    options = {key: equation.params[key] for key in ("length", "reverse", "unroll")}
    last, stacked = lax.scan(advance, state.pack(first), slices.pack(stacks), **options)
    return _doubted([*state.unpack(last), *outputs.unpack(stacked)], operands)


def _while(step: Step, operands: list[Value], place: _Place) -> list[Value]:
    given = step.equation.params
    start, end = given["cond_nconsts"], given["cond_nconsts"] + given["body_nconsts"]
    tested, fixed, first = operands[:start], operands[start:end], operands[end:]
    moving = _carried(given["body_jaxpr"], fixed, first, [])
    # A test of convergence would see only real parts, and could stop anywhere.
    if _reached(given["cond_jaxpr"], [x.moves for x in tested] + moving)[0]:
        raise step.no_rule("a while_loop whose end depends on the position")
    state = _Packing(step.equation.outvars, moving)

    def run(name: str, constants: list[Value], carry: list[tuple]) -> list[Value]:
        return _run(given[name], [*constants, *state.unpack(carry, False)], place)

    def goes_on(carry: list[tuple]) -> jax.Array:
        if (flag := run("cond_jaxpr", tested, carry)[0].z).ndim:
            raise step.no_rule("a while_loop under vmap")
        return flag

    last = lax.while_loop(
        goes_on, lambda x: state.pack(run("body_jaxpr", fixed, x)), state.pack(first)
    )
    return _doubted(state.unpack(last), operands)


def _linear_solve(step: Step, operands: list[Value], place: _Place) -> list[Value]:
    """The solver itself, without the rule for its derivative."""
    counts = step.equation.params["const_lengths"]
    start = counts.matvec + counts.vecmat
    inputs = [*operands[start : start + counts.solve], *operands[sum(counts) :]]
    return _run(step.equation.params["jaxprs"].solve, inputs, place)


_CONTROL = {"cond": _cond, "scan": _scan, "while": _while, "custom_linear_solve": _linear_solve}
