"""A rough count of the work in a jaxpr, for choices that must not depend on a clock."""

import math
from collections.abc import Callable

import jax
from jax.extend import core

from thimble_blackjax.tracing.functions import Program

_OVERHEAD = 10  # of any operation, in multiplications
_FREE = frozenset({"reshape", "squeeze", "broadcast_in_dim", "convert_element_type", "slice"})
_TRANSCENDENTAL = frozenset({"exp", "log", "sin", "cos", "tanh", "sinh", "cosh", "pow", "sqrt"})
_TRANSCENDENTAL |= {"log1p", "expm1", "logistic"}
_FACTORISATIONS = frozenset({"lu", "qr", "geqrf", "triangular_solve"})

_BUDGET = 3e8  # of one check, in complex multiplications: a second or so


def _shape(variable: core.Var | core.Literal) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def work(function: Callable[..., object], *arguments: object) -> float:
    """Of one call, in complex multiplications."""
    return work_of(jax.make_jaxpr(function)(*arguments))


def work_of(jaxpr: core.Jaxpr | core.ClosedJaxpr) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        size = sum(math.prod(_shape(variable)) for variable in equation.outvars)
        if inner := list(core.jaxprs_in_params(equation.params)):
            total += equation.params.get("length", 1) * sum(map(work_of, inner))
        elif name == "dot_general":
            summed = equation.params["dimension_numbers"][0][0]
            total += 100 + size * math.prod(_shape(equation.invars[0])[axis] for axis in summed) / 2
        elif name in _FACTORISATIONS:
            total += 500 + size * _shape(equation.invars[0])[-1]
        elif name not in _FREE:
            total += _OVERHEAD + size * (20 if name in _TRANSCENDENTAL else 1)
    return total


def affordable(program: Program, points: int, fewest: int, most: int) -> int:
    """How many groups of so many ``points`` the budget allows, within these two limits."""
    count = _BUDGET / (1 + points * work_of(program.code.jaxpr))
    return min(max(int(count), fewest), most)
