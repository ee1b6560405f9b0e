"""A user's function as a pytree: its code is static, its numbers are leaves.

Passed to a jitted function, a `Program` recompiles only when its code changes. A scan over a
coupling therefore compiles once, although every point has its own Python closure.
"""

import dataclasses
import functools
import hashlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

_SINGLE = (np.float16, np.float32, np.complex64, jnp.bfloat16)


@dataclasses.dataclass(frozen=True)
class _Code:
    """A jaxpr whose first inputs are its constants; two are equal if they compile alike."""

    digest: str
    slots: tuple[tuple[str, int], ...]  # where each constant is kept: a field of Program, an index
    evaluate: Callable[..., Any] = dataclasses.field(compare=False, repr=False)


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["reals", "complexes", "arrays"],
    meta_fields=["code"],
)
@dataclasses.dataclass(frozen=True)
class Program:
    """A function of one complex vector. Scalars are packed, as each argument costs time."""

    code: _Code
    reals: Any
    complexes: Any
    arrays: tuple[Any, ...]

    def __call__(self, field: Any) -> list[jax.Array]:
        constants = [getattr(self, home)[index] for home, index in self.code.slots]
        return self.code.evaluate(*constants, jnp.asarray(field, complex))


def _hoist(closed: Any) -> tuple[Any, list[np.ndarray]]:
    """Make inputs of a jaxpr's floating-point constants and literals."""
    jaxpr, inputs, values, equations = closed.jaxpr, [], [], []
    kept = {}
    for variable, value in zip(jaxpr.constvars, closed.consts, strict=True):
        if jnp.issubdtype(variable.aval.dtype, jnp.inexact):
            inputs.append(variable)
            values.append(np.asarray(value))
        else:
            kept[variable] = value
    for equation in jaxpr.eqns:
        operands = list(equation.invars)
        for index, operand in enumerate(operands):
            # XLA turns a known power into products, so exponents stay in the code.
            is_exponent = equation.primitive.name == "pow" and index == 1
            is_literal = isinstance(operand, core.Literal) and not is_exponent
            if is_literal and jnp.issubdtype(operand.aval.dtype, jnp.inexact):
                operands[index] = core.Var(operand.aval)
                inputs.append(operands[index])
                values.append(np.asarray(operand.val, operand.aval.dtype))
        equations.append(equation.replace(invars=operands))
    invars = [*kept, *inputs, *jaxpr.invars]
    opened = core.Jaxpr([], invars, jaxpr.outvars, equations, jaxpr.effects, _unnamed(jaxpr))
    return functools.partial(jax.core.eval_jaxpr, opened, [], *kept.values()), values


def _unnamed(jaxpr: Any) -> Any:
    """The jaxpr's debugging record without its argument names, which hoisting outdates."""
    return jaxpr.debug_info.with_unknown_names()


def _check_precision(name: str, jaxpr: Any, constants: list[np.ndarray]) -> None:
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
            stacklevel=4,
        )


def _parts(values: list[np.ndarray]) -> list[np.ndarray]:
    return [part for value in values for part in (value.real, value.imag)]


def trace(name: str, function: Callable[[Any], list[Any]], size: int, order: int) -> Program:
    """Trace ``function`` on complex vectors; ``order`` derivatives of it will be taken."""
    example = jax.ShapeDtypeStruct((size,), np.complex128)
    closed = jax.make_jaxpr(function)(example)
    evaluate, constants = _hoist(closed)
    _check_precision(name, closed.jaxpr, constants)

    homes: dict[str, list[np.ndarray]] = {"reals": [], "complexes": [], "arrays": []}
    packed = {np.dtype(float): "reals", np.dtype(complex): "complexes"}
    slots = []
    for value in constants:
        home = packed.get(value.dtype, "arrays") if value.ndim == 0 else "arrays"
        slots.append((home, len(homes[home])))
        homes[home].append(value)

    def derivatives(field: Any, values: list[Any]) -> Any:
        if order == 0:
            return evaluate(*values, field)
        return jax.jvp(lambda point: evaluate(*values, point), (field,), (field,))

    # The lowered text, unlike the jaxpr's, shows nested constants and custom derivative rules.
    text = jax.jit(derivatives, keep_unused=True).lower(example, constants).as_text()
    if "callback" in text:  # Python code that the text does not show
        text += str(id(closed))
    code = _Code(hashlib.sha256(text.encode()).hexdigest(), tuple(slots), evaluate)
    reals, complexes = np.array(homes["reals"], float), np.array(homes["complexes"], complex)
    return Program(code, reals, complexes, tuple(homes["arrays"]))
