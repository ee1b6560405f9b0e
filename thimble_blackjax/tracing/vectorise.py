"""Many alike operations as one.

XLA takes tens of milliseconds to compile each operation, however small. A thousand observables
that differ only in an index or a constant would take a minute, and as one array they take a second.
"""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from thimble_blackjax._core.arrays import library_of
from thimble_blackjax._core.jaxprs import opened
from thimble_blackjax._core.types import Array
from thimble_blackjax.tracing.callbacks import has_callback

_MAX_ELEMENTS = 1024  # of a result; larger ones are not worth stacking


class _Place(NamedTuple):
    """Where a value is kept: in a row of ``array``, or as all of it."""

    array: Array
    row: int | None = None

    def value(self) -> Array:
        if self.row is None or isinstance(self.array, np.ndarray):
            return self.array if self.row is None else self.array[self.row]
        return jax.lax.index_in_dim(self.array, self.row, keepdims=False)


def _shaped(atom: core.Var | core.Literal) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, atom.aval)


def _is_window(equation: core.JaxprEqn) -> bool:
    return equation.primitive.name == "slice" and not equation.params["strides"]


def _kind(equation: core.JaxprEqn) -> Hashable:
    """What equations must share to be done as one."""
    avals = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    is_plain = all(isinstance(aval, jax.core.ShapedArray) for aval in avals) and all(
        isinstance(_shaped(x).dtype, np.dtype) for x in (*equation.invars, *equation.outvars)
    )
    if not is_plain or has_callback(equation):
        return id(equation)
    if any(_shaped(result).size > _MAX_ELEMENTS for result in equation.outvars):
        return id(equation)
    # A large operand must be the very same, and so must an exponent, which stays in the code.
    same = [id(x) if _shaped(x).size > _MAX_ELEMENTS else None for x in equation.invars]
    exponent = equation.invars[-1] if equation.primitive.name == "pow" else None
    parameters = () if _is_window(equation) else tuple(sorted(equation.params.items()))
    kind = equation.primitive, parameters, *avals, *same, repr(getattr(exponent, "val", None))
    try:
        hash(kind)
    except TypeError:
        return id(equation)
    return kind


def _groups(jaxpr: core.Jaxpr) -> list[list[core.JaxprEqn]]:
    """Alike equations, in an order in which each group needs only earlier ones."""
    depths: dict[int, int] = {}
    moving = set(map(id, jaxpr.invars))
    groups: dict[tuple, list[core.JaxprEqn]] = defaultdict(list)
    for equation in jaxpr.eqns:
        operands = list(map(id, equation.invars))
        depth = 1 + max((depths.get(x, 0) for x in operands), default=0)
        depths.update(dict.fromkeys(map(id, equation.outvars), depth))
        # Constants stay apart from what depends on the position, so that they are still known.
        is_moving = [x in moving for x in operands]
        moving.update(map(id, equation.outvars) if any(is_moving) else ())
        groups[depth, _kind(equation), *is_moving].append(equation)
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


def _stacked(places: Sequence[_Place]) -> Array:
    """The values as the rows of one array."""
    starts, parts, count = {}, [], 0
    for array, row in places:
        if id(array) not in starts:
            starts[id(array)] = count
            parts.append(array[None] if row is None else array)
            count += len(parts[-1])
    rows = np.array([starts[id(array)] + (row or 0) for array, row in places])
    joined = parts[0] if len(parts) == 1 else library_of(*parts).concatenate(parts)
    return jnp.asarray(joined if np.array_equal(rows, np.arange(count)) else joined[rows])


def _apply(
    group: list[core.JaxprEqn], operands: list[list[_Place]], whole: core.Jaxpr
) -> tuple[list[Array], bool]:
    """The results of a group, and whether they have a row for each of its equations."""
    first = group[0]
    inputs = [core.Var(atom.aval) for atom in first.invars]
    names = whole.debug_info.with_unknown_names()
    alone = core.Jaxpr(
        [], inputs, first.outvars, [first.replace(invars=[*inputs])], first.effects, names
    )

    def call(*values: Array) -> list[Array]:
        return jax.core.eval_jaxpr(alone, [], *values)

    def window(array: Array, corner: Array) -> list[Array]:
        return [jax.lax.dynamic_slice(array, corner, _shaped(first.outvars[0]).shape)]

    differs = [len({(id(array), row) for array, row in places}) > 1 for places in operands]
    if first.primitive.name == "pow" and isinstance(first.invars[1], core.Literal):
        differs[1] = False
    values = [
        _stacked(x) if many else x[0].value() for x, many in zip(operands, differs, strict=True)
    ]
    axes = [0 if many else None for many in differs]
    if _is_window(first) and len({each.params["start_indices"] for each in group}) > 1:
        corners = np.array([each.params["start_indices"] for each in group])
        return jax.vmap(window, (axes[0], 0))(values[0], corners), True
    return (jax.vmap(call, axes)(*values), True) if any(differs) else (call(*values), False)


def vectorised(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    """A jaxpr with the same inputs and results, in which alike operations are done at once."""
    jaxpr = opened(closed)
    if any(equation.effects for equation in jaxpr.eqns):  # their order matters
        return closed

    def evaluate(*arguments: jax.Array) -> list[jax.Array]:
        given = zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arguments], strict=True)
        places = {variable: _Place(value) for variable, value in given}

        def find(atom: core.Var | core.Literal) -> _Place:
            if isinstance(atom, core.Literal):
                return _Place(np.array(atom.val, _shaped(atom).dtype))
            return places[atom]

        for group in _groups(jaxpr):
            operands = [[*map(find, x)] for x in zip(*(each.invars for each in group), strict=True)]
            results, has_rows = _apply(group, operands, jaxpr)
            for row, equation in enumerate(group):
                for variable, result in zip(equation.outvars, results, strict=True):
                    places[variable] = _Place(result, row if has_rows else None)
        return [jnp.asarray(find(atom).value()) for atom in jaxpr.outvars]

    return jax.make_jaxpr(evaluate)(*closed.in_avals)
