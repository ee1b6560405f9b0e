"""Reading and rewriting jaxprs. JAX 0.10 wraps one with its constants, and JAX 0.12 does not."""

import operator
from collections.abc import Callable
from typing import Any

from jax.extend import core
from jax.typing import ArrayLike


def opened(jaxpr: core.Jaxpr | core.ClosedJaxpr) -> core.Jaxpr:
    """The jaxpr within its wrapper, if it has one."""
    return jaxpr if isinstance(jaxpr, core.Jaxpr) else jaxpr.jaxpr


def rewritten(
    node: Any,  # a jaxpr or any other parameter of an equation; the result is of the same kind
    equation: Callable[[core.JaxprEqn], core.JaxprEqn],
    constant: Callable[[ArrayLike], ArrayLike] = lambda value: value,
) -> Any:
    """``node`` with these two functions applied to the equations and constants of its jaxprs.

    What does not change keeps its identity, by which JAX's caches know it.
    """
    if type(node) is tuple:
        items = tuple(rewritten(item, equation, constant) for item in node)
        return node if all(map(operator.is_, items, node)) else items
    if not isinstance(node, core.Jaxpr | core.ClosedJaxpr):
        return node
    old = list(getattr(node, "consts", ()))
    equations, constants = list(map(equation, node.eqns)), list(map(constant, old))
    if all(map(operator.is_, [*equations, *constants], [*node.eqns, *old])):
        return node
    changes = {"consts": constants} if constants else {}
    if isinstance(node, core.Jaxpr):
        return node.replace(eqns=equations, **changes)
    return node.replace(jaxpr=opened(node).replace(eqns=equations), **changes)


def with_parameters(equation: core.JaxprEqn, change: Callable[[object], object]) -> core.JaxprEqn:
    """The equation with ``change`` applied to each parameter; itself if that changes none."""
    parameters = {key: change(value) for key, value in equation.params.items()}
    is_same = all(map(operator.is_, parameters.values(), equation.params.values()))
    return equation if is_same else equation.replace(params=parameters)
