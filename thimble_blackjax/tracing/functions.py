"""A user's function as a pytree: its code is static, its numbers are leaves.

Passed to a jitted function, a `Program` recompiles only when its code changes. A scan over a
coupling therefore compiles once, although every point has its own Python closure.
"""

import dataclasses
import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.typing import ArrayLike

from thimble_blackjax._core import jaxprs
from thimble_blackjax.tracing import callbacks
from thimble_blackjax.tracing.contents import Contents
from thimble_blackjax.tracing.vectorise import vectorised

MANY_RESULTS = 64  # up to here the code stays as written, as stored signatures know it
_SINGLE = (np.float16, np.float32, np.complex64, jnp.bfloat16)
_FURTHER_DERIVATIVES = 2  # for a flow's Jacobian, and for the gradient of that


@dataclasses.dataclass(frozen=True)
class _Code:
    """A jaxpr whose first inputs are its constants; two are equal if they compile alike."""

    digest: str
    slots: tuple[tuple[str, int], ...]  # where each constant is kept: a field of Program, an index
    jaxpr: core.Jaxpr = dataclasses.field(compare=False, repr=False)
    # Integer, boolean and key constants are compiled in, which lets XLA simplify indexing.
    tables: tuple[ArrayLike, ...] = dataclasses.field(compare=False, repr=False)
    # For a signature: the digest without any constant's value, and the constants compiled in.
    structure: str = dataclasses.field(compare=False, repr=False)
    fixed: tuple[np.ndarray, ...] = dataclasses.field(compare=False, repr=False)


class Numbers(NamedTuple):
    """What a function had captured when it was traced."""

    structure: str
    hoisted: list[np.ndarray]
    fixed: tuple[np.ndarray, ...]


def _is_close(first: np.ndarray, second: np.ndarray) -> bool:
    """Equal, but for the rounding with which another process may have computed a constant."""
    if first.dtype.kind not in "fc":
        return np.array_equal(first, second)
    return np.allclose(first, second, rtol=1e-12, atol=0, equal_nan=True)


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["reals", "complexes", "arrays"],
    meta_fields=["code"],
)
@dataclasses.dataclass(frozen=True)
class Program:
    """A function of one complex vector. Scalars are packed, as each argument costs time."""

    code: _Code
    reals: np.ndarray | jax.Array
    complexes: np.ndarray | jax.Array
    arrays: tuple[np.ndarray | jax.Array, ...]

    def _hoisted(self) -> list[ArrayLike]:
        return [getattr(self, home)[index] for home, index in self.code.slots]

    def inputs(self, field: ArrayLike) -> list[ArrayLike]:
        """The arguments of ``code.jaxpr``, of which the field is the last."""
        return [*self.code.tables, *self._hoisted(), jnp.asarray(field, complex)]

    def every_constant(self) -> list[np.ndarray]:
        """The numbers that the function closes over, at any depth."""
        return [*map(np.asarray, self._hoisted()), *self.code.fixed]

    def numbers(self) -> Numbers:
        """The part of this program that can be pickled."""
        hoisted = [np.asarray(value) for value in self._hoisted()]
        return Numbers(self.code.structure, hoisted, self.code.fixed)

    def with_numbers(self, numbers: Numbers) -> "Program | None":
        """The program that ``numbers`` came from; None if this is not the code for it."""
        if numbers.structure != self.code.structure:
            return None
        if not all(map(_is_close, numbers.fixed, self.code.fixed)):
            return None
        return Program(self.code, *_packed(numbers.hoisted)[1:])

    def __call__(self, field: ArrayLike) -> list[jax.Array]:
        return jax.core.eval_jaxpr(self.code.jaxpr, [], *self.inputs(field))


def _own(value: ArrayLike) -> ArrayLike:
    """A copy of a NumPy array, which the user may go on to change in place for the next model."""
    return value if isinstance(value, jax.Array) or np.ndim(value) == 0 else np.array(value)


def _with_own_constants(equation: core.JaxprEqn) -> core.JaxprEqn:
    """The equation with copies of the constants of the jaxprs within it."""
    return jaxprs.with_parameters(
        equation, lambda node: jaxprs.rewritten(node, _with_own_constants, _own)
    )


def _is_float(atom: core.Var | core.Literal) -> bool:
    return jnp.issubdtype(getattr(atom.aval, "dtype", bool), jnp.inexact)


def _hoist(closed: core.ClosedJaxpr) -> tuple[core.Jaxpr, list[ArrayLike], list[np.ndarray]]:
    """Make inputs of a jaxpr's constants: the tables first, then floats, literals included."""
    jaxpr, inputs, values, equations = jaxprs.opened(closed), [], [], []
    kept = {}
    for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
        if _is_float(variable):
            inputs.append(variable)
            values.append(np.array(value))
        else:
            kept[variable] = _own(value)
    for equation in jaxpr.eqns:
        operands = list(equation.invars)
        for index, operand in enumerate(operands):
            # XLA turns a known power into products, so exponents stay in the code.
            is_exponent = equation.primitive.name == "pow" and index == 1
            if isinstance(operand, core.Literal) and _is_float(operand) and not is_exponent:
                operands[index] = variable = core.Var(operand.aval)
                inputs.append(variable)
                values.append(np.array(operand.val, getattr(operand.aval, "dtype", None)))
        equations.append(callbacks.precise(_with_own_constants(equation)).replace(invars=operands))
    invars = [*kept, *inputs, *jaxpr.invars]
    opened = core.Jaxpr([], invars, jaxpr.outvars, equations, jaxpr.effects, _unnamed(jaxpr))
    return opened, list(kept.values()), values


def _unnamed(jaxpr: core.Jaxpr) -> "core.DebugInfo":
    """The jaxpr's debugging record without its argument names, which hoisting outdates."""
    return jaxpr.debug_info.with_unknown_names()


def _check_precision(name: str, jaxpr: core.Jaxpr, constants: list[np.ndarray]) -> None:
    varying = set(jaxpr.invars)
    for equation in jaxpr.eqns:
        if any(isinstance(operand, core.Var) and operand in varying for operand in equation.invars):
            varying.update(equation.outvars)
    if any(getattr(variable.aval, "dtype", None) in _SINGLE for variable in varying):
        raise ValueError(
            f"{name} computes in single precision, but the flow needs float64; "
            "remove casts to float32 and complex64."
        )
    # Small integers, halves and the like are exact in any precision.
    if any(value.dtype in _SINGLE and np.any(value * 1024 % 1) for value in _parts(constants)):
        warnings.warn(
            f"{name} uses float32 constants, rounded to 7 digits before the calculation in "
            'float64; build them with NumPy, or call jax.config.update("jax_enable_x64", True).',
            stacklevel=6,
        )


def _parts(values: list[np.ndarray]) -> list[np.ndarray]:
    return [part for value in values for part in (value.real, value.imag)]


def _packed(constants: list[np.ndarray]) -> tuple:
    """The constants' slots, and then the leaves of a `Program`."""
    homes: dict[str, list[np.ndarray]] = {"reals": [], "complexes": [], "arrays": []}
    packed = {np.dtype(float): "reals", np.dtype(complex): "complexes"}
    slots = []
    for value in constants:
        home = packed.get(value.dtype, "arrays") if value.ndim == 0 else "arrays"
        slots.append((home, len(homes[home])))
        homes[home].append(value)
    reals, complexes = np.array(homes["reals"], float), np.array(homes["complexes"], complex)
    return tuple(slots), reals, complexes, tuple(homes["arrays"])


def trace(
    name: str, function: Callable[[jax.Array], list[jax.Array]], size: int, order: int
) -> Program:
    """Trace ``function`` on complex vectors; the flow takes ``order`` derivatives of it."""
    example = jax.ShapeDtypeStruct((size,), np.complex128)
    return program(name, jax.make_jaxpr(function)(example), order)


def program(name: str, closed: core.ClosedJaxpr, order: int) -> Program:
    """The same for a function that is already traced."""
    if len(closed.out_avals) > MANY_RESULTS:
        closed = vectorised(closed)
    jaxpr, tables, constants = _hoist(closed)
    _check_precision(name, jaxprs.opened(closed), constants)

    contents = Contents()
    for table in tables:
        contents.add_constant(table)
    contents.add_jaxpr(jaxpr, order + _FURTHER_DERIVATIVES)
    structure, fixed = contents.structure(), tuple(contents.constants)
    slots, *leaves = _packed(constants)
    code = _Code(contents.digest(), slots, jaxpr, tuple(tables), structure, fixed)
    return Program(code, *leaves)
