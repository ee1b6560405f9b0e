"""Which entries of a function's Jacobian can differ from zero, read from its code.

Values at sample points would miss a dependence that shows only in some region. The code cannot hide
one, and an operation that is not known here ends the reading.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its subpackages load on first use
from jax.extend import core

from thimble_blackjax._core.jaxprs import opened
from thimble_blackjax.geometry import operations
from thimble_blackjax.geometry.primitives import BRANCHED, LAYOUT, is_inexact
from thimble_blackjax.tracing.functions import Program

Pattern: TypeAlias = "scipy.sparse.csr_array"

_MAX_ENTRIES = 2**24  # of any pattern on the way
_MAX_PASSES = 256  # of a loop
_ELEMENTWISE = set(BRANCHED) | set(
    """
    add add_any sub mul div rem neg abs sign max min clamp floor ceil round nextafter
    square one_minus_square integer_pow cbrt fma fmuladd polynomial exp exp2 exp2m1 expm1
    logistic sin cos tan sinh cosh tanh sinpi cospi tanpi atan2 erf erfc erf_inv lgamma digamma
    polygamma bessel_i0e bessel_i1e complex real imag conj select_n convert_element_type
    stop_gradient name
    """.split()  # noqa: SIM905
)
# These only rearrange their first so many operands. Any others are indices.
_REARRANGING = dict.fromkeys(LAYOUT, 1) | {"pad": 2, "dynamic_update_slice": 2}
_REARRANGING |= dict.fromkeys(("concatenate", "stack", "optimization_barrier"), 2**31)


class _UnreadableError(Exception):
    """An operation may mix all its elements, or the patterns have grown too large."""


class _Varying(NamedTuple):
    """An array that depends on the input. ``rows`` has a row for each element."""

    rows: Pattern
    shape: tuple[int, ...]

    def numbers(self) -> np.ndarray:
        return np.arange(math.prod(self.shape)).reshape(self.shape)


def _shape(variable: core.Var | core.Literal) -> tuple[int, ...]:
    return getattr(variable.aval, "shape", ())


def _routed(shape: tuple[int, ...], routes: Sequence[tuple[Any, Any, _Varying]]) -> _Varying:
    """An array whose elements ``targets`` depend on the elements ``sources`` of each ``value``.

    A negative number in either stands for no element.
    """
    parts = []
    for targets, sources, value in routes:
        targets, sources = (x.ravel() for x in np.broadcast_arrays(targets, sources))
        targets, sources = (x[(targets >= 0) & (sources >= 0)] for x in (targets, sources))
        if np.diff(value.rows.indptr)[sources].sum() > _MAX_ENTRIES:
            raise _UnreadableError
        sizes = math.prod(shape), value.rows.shape[0]
        links = scipy.sparse.csr_array((np.ones(len(targets), bool), (targets, sources)), sizes)
        parts.append(links @ value.rows)
    return _Varying(sum(parts[1:], parts[0]), shape)


def _merged(shape: tuple[int, ...], values: Sequence, is_used: Any = True) -> _Varying:
    """An array whose elements depend on the matching ones of each value."""
    targets = np.where(is_used, np.arange(math.prod(shape)).reshape(shape), -1)
    return _routed(shape, [(targets, x.numbers(), x) for x in values if isinstance(x, _Varying)])


def _rearranged(equation: core.JaxprEqn, operands: list, count: int) -> list[_Varying]:
    """The operation itself is applied to the elements' numbers, which start at 1."""
    data, indices = operands[:count], operands[count:]
    if any(isinstance(index, _Varying) for index in indices):
        raise _UnreadableError
    varying = [x for x in data if isinstance(x, _Varying)]
    stacked = scipy.sparse.vstack([x.rows for x in varying], format="csr")
    starts = iter(np.cumsum([1, *(x.rows.shape[0] for x in varying)]))
    numbers: list[Any] = [
        x.numbers() + float(next(starts)) if isinstance(x, _Varying) else np.zeros(np.shape(x))
        for x in data
    ]
    if "fill_value" in equation.params:
        equation = equation.replace(params=equation.params | {"fill_value": 0})
    whole, results = _Varying(stacked, ()), operations.bind(equation, [*numbers, *indices])
    return [
        _routed(x.shape, [(np.arange(x.size), np.ravel(x).astype(int) - 1, whole)])
        for x in map(np.asarray, results)
    ]


def _scattered(equation: core.JaxprEqn, operands: list) -> _Varying:
    """Each element depends on its old value, and on every update that is sent to it."""
    (old, indices, updates), shape = operands, _shape(equation.outvars[0])
    if isinstance(indices, _Varying):
        raise _UnreadableError
    numbers = np.arange(math.prod(shape)).reshape(shape)
    routes = [(numbers, numbers, old)] * isinstance(old, _Varying)
    if isinstance(updates, _Varying):
        options = {key: equation.params[key] for key in ("dimension_numbers", "mode")}
        back = jax.vjp(
            lambda x: jax.lax.scatter_add(jnp.zeros(shape), indices, x, **options),
            np.zeros(updates.shape),
        )[1]
        routes.append((np.asarray(back(numbers + 1.0)[0], int) - 1, updates.numbers(), updates))
    return _routed(shape, routes)


def _multiplied(equation: core.JaxprEqn, operands: list) -> _Varying:
    """A product of matrices, in which the zeros of a constant one cut the dependence."""
    (summed, batch), shape = equation.params["dimension_numbers"], _shape(equation.outvars[0])

    def folded(side: int, array: np.ndarray) -> np.ndarray:
        """As (batch, free, summed)."""
        free = [axis for axis in range(array.ndim) if axis not in (*batch[side], *summed[side])]
        groups = batch[side], free, summed[side]
        sizes = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose([axis for group in groups for axis in group]).reshape(sizes)

    masks = [
        folded(side, np.ones(x.shape, bool) if isinstance(x, _Varying) else np.asarray(x) != 0)
        for side, x in enumerate(operands)
    ]
    targets = np.arange(math.prod(shape)).reshape(len(masks[0]), masks[0].shape[1], -1)
    routes = []
    for side, value in enumerate(operands):
        if isinstance(value, _Varying):
            if masks[1 - side].sum() * masks[side].shape[1] > _MAX_ENTRIES:
                raise _UnreadableError
            group, other, inner = np.nonzero(masks[1 - side])
            ends = (targets.swapaxes(1, 2) if side else targets)[group, :, other]
            routes.append((ends, folded(side, value.numbers())[group, :, inner], value))
    return _routed(shape, routes)


def _convolved(equation: core.JaxprEqn, operands: list) -> _Varying:
    """A convolution with a constant, which is linear, so its matrix is the same everywhere."""
    shape, flags = _shape(equation.outvars[0]), [isinstance(x, _Varying) for x in operands]
    value = operands[flags.index(True)]
    if all(flags) or math.prod(shape) * (count := value.rows.shape[0]) > _MAX_ENTRIES:
        raise _UnreadableError

    def image(unit: jax.Array) -> jax.Array:
        inputs = [unit if flag else x for x, flag in zip(operands, flags, strict=True)]
        return operations.bind(equation, inputs)[0].ravel()

    units = jnp.eye(count, dtype=jnp.result_type(operands[flags.index(False)]))
    sources, targets = np.nonzero(jax.vmap(image)(units.reshape(count, *value.shape)))
    return _routed(shape, [(targets, sources, value)])


def _looped(equation: core.JaxprEqn, operands: list) -> list:
    """A loop that only carries a state, pass by pass."""
    start, end = operations.carried_operands(equation)
    state, stacks, length = operands[start:end], operands[end:], equation.params["length"]
    is_stacking = len(equation.outvars) > len(state) or any(type(x) is _Varying for x in stacks)
    if is_stacking or length > _MAX_PASSES:
        raise _UnreadableError
    for index in range(length)[:: -1 if equation.params["reverse"] else 1]:
        slices = [np.asarray(x)[index] for x in stacks]
        state = _read(equation.params["jaxpr"], [*operands[:start], *state, *slices])
    return state


def _results(equation: core.JaxprEqn, operands: list) -> list:
    name, shape = equation.primitive.name, _shape(equation.outvars[0])
    varying = [x for x in operands if isinstance(x, _Varying)]
    # A whole number, such as a place in a table, has no slope. Nor has what follows from it alone.
    if not any(x.rows.nnz for x in varying) or not any(
        is_inexact(x.aval) for x in equation.outvars
    ):
        size = varying[0].rows.shape[1]
        return [
            _Varying(scipy.sparse.csr_array((math.prod(own), size), dtype=bool), own)
            for own in map(_shape, equation.outvars)
        ]
    if name == "cond":
        branches = [_read(branch, operands[1:]) for branch in equation.params["branches"]]
        # The choice may vary even if no branch does.
        nothing = [(np.array(-1), np.array(-1), varying[0])]
        return [
            _merged(own, [_routed(own, nothing), *values])
            for own, *values in zip(map(_shape, equation.outvars), *branches, strict=True)
        ]
    if (body := operations.call_body(equation, [x.aval for x in equation.invars])) is not None:
        return _read(body, operands)
    if name in _ELEMENTWISE:
        masks = [np.asarray(x) != 0 for x in operands if name == "mul" and type(x) is not _Varying]
        return [_merged(shape, operands, *masks)]
    if name in _REARRANGING:
        return _rearranged(equation, operands, _REARRANGING[name])
    if name.startswith("reduce_") and "axes" in equation.params:
        targets = np.expand_dims(
            np.arange(math.prod(shape)).reshape(shape), equation.params["axes"]
        )
        return [_routed(shape, [(targets, operands[0].numbers(), operands[0])])]
    if name.startswith("scatter"):
        return [_scattered(equation, operands)]
    if name == "dot_general":
        return [_multiplied(equation, operands)]
    if name == "conv_general_dilated":
        return [_convolved(equation, operands)]
    if name == "scan":
        return _looped(equation, operands)
    raise _UnreadableError


def _read(closed: core.Jaxpr | core.ClosedJaxpr, inputs: Sequence) -> list:
    """The outputs: the value of each that is constant, and the pattern of each other."""
    jaxpr = opened(closed)
    values = dict(zip(jaxpr.constvars, getattr(closed, "consts", ()), strict=True))
    values |= dict(zip(jaxpr.invars, inputs, strict=True))

    def value(x: Any) -> Any:
        return values[x] if isinstance(x, core.Var) else np.asarray(x.val, x.aval.dtype)

    for index in sorted(operations.needed_equations(jaxpr)):
        equation = jaxpr.eqns[index]
        operands = list(map(value, equation.invars))
        if equation.effects:
            raise _UnreadableError
        rule = _results if any(isinstance(x, _Varying) for x in operands) else operations.bind
        values |= dict(zip(equation.outvars, rule(equation, operands), strict=True))
    return list(map(value, jaxpr.outvars))


def jacobian_pattern(program: Program, size: int) -> "Pattern | None":
    """All entries of a map's Jacobian that are not zero everywhere; None if they cannot be told."""
    identity = scipy.sparse.csr_array(scipy.sparse.identity(size, bool))
    inputs = [*program.inputs(np.zeros(size))[:-1], _Varying(identity, (size,))]
    try:
        (output,) = _read(program.code.jaxpr, inputs)
    except _UnreadableError:
        return None
    return output.rows + identity if isinstance(output, _Varying) else None
