"""The continuation of each single operation."""

import dataclasses
import enum
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend import core

from thimble_blackjax.geometry import library, operations, ranges, special
from thimble_blackjax.geometry.primitives import (
    BRANCHED,
    COMPARISONS,
    ENTIRE,
    LAYOUT,
    MEROMORPHIC,
    SPECIAL,
    STEPS,
    is_complex,
    is_inexact,
)
from thimble_blackjax.geometry.ranges import Range
from thimble_blackjax.linalg.sealing import SEALED, marked

_EPSILON = 2.0**-50
_ARITHMETIC: dict[str, Callable] = {
    "add": jnp.add,
    "sub": jnp.subtract,
    "mul": jnp.multiply,
    "div": jnp.divide,
}
_SCATTERS = ("scatter-add", "scatter-sub", "scatter-mul")
_SOLVERS = {"solve", "lu_factor"}  # whose results do not depend on the pivots that lu takes


class Doubt(enum.IntEnum):
    """What could make a value singular somewhere on the real domain."""

    NONE = 0
    FACTOR = 1  # only a matrix under `cholesky` that ceases to be positive definite
    ANY = 2


class NoRule(Exception):
    """Its text is the operation that cannot be continued, with the user's line."""


@dataclasses.dataclass(frozen=True)
class Value:
    """A variable of the real jaxpr, at a complex position."""

    z: jax.Array  # of its own type if it does not move, and complex otherwise
    moves: bool = False  # a whole number or a step does not: it is constant between its switches
    mirror: jax.Array | None = None  # the reflection of a complex value that moves
    range: Range = ranges.ANY
    doubt: Doubt = Doubt.NONE
    square: "Value | None" = None  # of a modulus or a root, without its kink
    is_factor: bool = False  # a Cholesky factor, whose diagonal is positive

    @property
    def lifted(self) -> jax.Array:
        return lax.convert_element_type(self.z, complex) if is_inexact(self.z) else self.z

    @property
    def reflected(self) -> jax.Array:
        if self.mirror is not None:
            return self.mirror
        return jnp.conj(self.lifted) if is_complex(self.z) and not self.moves else self.lifted

    @property
    def real(self) -> jax.Array:
        """What chooses a branch."""
        return lax.real(self.z) if self.moves else self.z


class Step(NamedTuple):
    """An operation, and where it comes from."""

    name: str
    equation: core.JaxprEqn
    source: core.JaxprEqn  # the equation that the user's own line made
    functions: tuple[str, ...]  # the calls of JAX's functions from there to here

    @property
    def label(self) -> str:
        own = self.functions[0] if self.functions else library.function_of(self.equation)
        return own or operations.NAMES.get(self.name, self.name)

    def no_rule(self, label: str = "") -> NoRule:
        return NoRule(operations.located(label or self.label, library.user_line(self.source)))

    def is_in(self, forms: Mapping[str, Sequence[str]]) -> bool:
        callers = (*self.functions, *library.callers(self.source))
        return any(self.name in forms.get(function, ()) for function in callers)

    def bind(self, *arrays: jax.Array) -> list[jax.Array]:
        return operations.bind(self.equation, arrays)


def constant(array: jax.Array | np.ndarray) -> Value:
    is_known = not isinstance(array, jax.core.Tracer)
    return Value(cast(jax.Array, array), range=Range.of(array) if is_known else ranges.ANY)


def apply(step: Step, operands: Sequence[Value]) -> list[Value]:
    """The results of one operation, with their ranges and doubts."""
    name, equation = step.name, step.equation
    if name == "select_n" and (index := operands[0].range.point) is not None:
        return [operands[1 + int(index)]]
    within = ranges.result(name, equation, [x.range for x in operands])
    if name in (*COMPARISONS, "eq", "ne") and within.point is not None:
        shape = cast(jax.core.ShapedArray, equation.outvars[0].aval).shape
        return [Value(lax.full(shape, bool(within.point)), range=within)]
    if name in _ARITHMETIC and is_complex(equation.outvars[0].aval):  # perhaps of mixed types
        results = _arithmetic(step, *operands)
    elif not any(x.moves for x in operands):
        results = [Value(z) for z in step.bind(*(x.z for x in operands))]
    else:
        if any(
            getattr(x.aval, "dtype", None) in ("float32", "complex64") for x in equation.outvars
        ):
            raise step.no_rule("single precision")
        if (root := _without_root(step, operands)) is not None:
            return [root]
        with jax.named_scope(operations.LABEL + step.label):
            results = _moved(step, operands)
    doubt = max((x.doubt for x in operands), default=Doubt.NONE)
    return [
        dataclasses.replace(
            x, range=within if x.range is ranges.ANY else x.range, doubt=max(doubt, x.doubt)
        )
        for x in results
    ]


def _moved(step: Step, operands: Sequence[Value]) -> list[Value]:
    name = step.name
    try:
        if name in _RULES:
            return _RULES[name](step, *operands)
        if name in ENTIRE or name in MEROMORPHIC or name in SPECIAL:
            return _analytic(step, *operands)
        if name in BRANCHED:
            return _branched(step, *operands)
        if name in (*COMPARISONS, *STEPS) or step.is_in(library.CHECKS):
            return _switch(step, *operands)
    except (TypeError, NotImplementedError) as error:  # JAX has it for real numbers only
        raise step.no_rule() from error
    raise step.no_rule()


def _doubt(is_proved: bool) -> Doubt:
    return Doubt.NONE if is_proved else Doubt.ANY


def _on_both(step: Step, function: Callable, operands: Sequence[Value]) -> list[Value]:
    """A function with real Taylor coefficients acts alike on values and on their reflections."""
    variables, results = (
        step.equation.outvars,
        jax.tree.leaves(function(*(x.lifted for x in operands))),
    )
    mirrors: list = [None] * len(results)
    if any(is_complex(x.aval) for x in variables):
        mirrors = jax.tree.leaves(function(*(x.reflected for x in operands)))
    return [
        Value(z, is_inexact(x.aval), mirror if is_complex(x.aval) else None)
        for x, z, mirror in zip(variables, results, mirrors, strict=True)
    ]


def _analytic(step: Step, *operands: Value) -> list[Value]:
    name, given, x = step.name, dict(step.equation.params), operands[0]
    if "preferred_element_type" in given:
        given["preferred_element_type"] = np.dtype(complex)
    if given.get("conjugate_a"):
        if is_complex(step.equation.invars[0].aval):
            operands = (_conjugate(x), *operands[1:])
        given["conjugate_a"] = False
    function = SPECIAL.get(name, step._replace(equation=step.equation.replace(params=given)).bind)
    if name in _SCATTERS:  # the equation holds a function of real numbers
        options = {key: given[key] for key in ("indices_are_sorted", "unique_indices", "mode")}
        function = functools.partial(
            getattr(lax, name.replace("-", "_")),
            dimension_numbers=given["dimension_numbers"],
            **options,
        )
    elif given.get("update_jaxpr") is not None:
        raise step.no_rule()
    elif name == "lu" and (x.mirror is not None or not _SOLVERS.intersection(step.functions)):
        raise step.no_rule()  # other positions, and a reflection, take other pivots
    results = _on_both(step, function, operands)
    is_real = not is_complex(step.equation.outvars[0].aval)
    match name:
        case "integer_pow":
            is_smooth = given["y"] >= 0 or x.range.avoids(0)
        case "triangular_solve":
            is_smooth = x.is_factor or not x.moves
        case "digamma" | "gamma_real":
            is_smooth = x.range.is_above(0)
        case "tanh" | "logistic" | "logaddexp" | "log_ndtr":
            is_smooth = is_real
        case _:
            is_smooth = name in ENTIRE
    squares: list = [None] * len(results)
    if name in LAYOUT and x.square is not None and not any(is_inexact(y.z) for y in operands[1:]):
        squares = apply(step, [x.square, *operands[1:]])
    is_factor = x.is_factor and name in ("broadcast_in_dim", "reshape", "squeeze")
    is_factor = is_factor and x.z.shape[-2:] == results[0].z.shape[-2:]
    is_factor |= operands[-1].is_factor and step.is_in({"cholesky": ("select_n",)})  # its tril
    return [
        dataclasses.replace(y, doubt=_doubt(is_smooth), square=square, is_factor=is_factor)
        for y, square in zip(results, squares, strict=True)
    ]


def _arithmetic(step: Step, x: Value, y: Value) -> list[Value]:
    """Real constants stay real, which halves the work."""
    function, moves = _ARITHMETIC[step.name], x.moves or y.moves
    value = Value(function(x.z, y.z), moves)
    if step.name == "mul" and x.z is y.mirror and y.z is x.mirror:  # a squared modulus
        return [Value(value.z, True, value.z, Range(0.0, math.inf))]
    if moves and is_complex(step.equation.outvars[0].aval):
        sides = (each.reflected if is_complex(each.z) else each.z for each in (x, y))
        value = dataclasses.replace(value, mirror=function(*sides))
    is_smooth = step.name != "div" or not y.moves or y.range.avoids(0)
    square = None
    if step.name in ("mul", "div") and value.mirror is None and (x.square or y.square):
        (square,) = apply(step, [each.square or _power(each, 2) for each in (x, y)])
    return [dataclasses.replace(value, doubt=_doubt(is_smooth), square=square)]


def _dot(step: Step, x: Value, y: Value) -> list[Value]:
    """A real matrix of data multiplies the two parts of a vector, and is never made complex."""
    data, moving = (y, x) if x.moves else (x, y)
    if data.moves or is_complex(step.equation.outvars[0].aval):
        return _analytic(step, x, y)
    parts = lax.real(moving.z), lax.imag(moving.z)
    products = (step.bind(*((part, y.z) if x.moves else (x.z, part)))[0] for part in parts)
    return [Value(lax.complex(*products), True)]


def _power(x: Value, power: int) -> Value:
    if power == 1:
        return x
    mirror = None if x.mirror is None else x.mirror**power
    doubt = max(x.doubt, _doubt(power >= 0 or x.range.avoids(0)))
    within = ranges.ANY if x.mirror is not None else x.range**power
    z = x.z if is_inexact(x.z) else x.z.astype(float)
    return Value(z**power, x.moves, mirror, within, doubt)


def _without_root(step: Step, operands: Sequence[Value]) -> Value | None:
    """A whole power. An even one of a modulus or a root has none of their branch points."""
    x, y, power = operands[0], operands[-1], None
    if step.name == "pow" and not y.moves:
        power = y.range.point
    elif step.name == "square" or (step.name == "mul" and x is y):
        power = 2
    elif step.name == "integer_pow":
        power = step.equation.params["y"]
    if power is None or not float(power).is_integer():
        return None
    with jax.named_scope(operations.LABEL + step.label):
        is_even = x.square is not None and power % 2 == 0
        value = _power(x.square, int(power) // 2) if x.square and is_even else _power(x, int(power))
    shape = cast(jax.core.ShapedArray, step.equation.outvars[0].aval).shape
    return (
        value
        if value.z.shape == shape
        and (x.mirror is None) != is_complex(step.equation.outvars[0].aval)
        else None
    )


def _or_nan(is_bad: jax.Array, z: jax.Array) -> jax.Array:
    return jnp.where(is_bad, np.nan, z)


def _branched(step: Step, *operands: Value) -> list[Value]:
    """A function with a cut. As a real one it is NaN there, and so must its continuation be."""
    x, argument = operands[0], BRANCHED[step.name]
    (value,) = _on_both(step, step.bind, operands)
    if value.mirror is not None:
        return [
            dataclasses.replace(value, mirror=_same_branch(step, operands, value), doubt=Doubt.ANY)
        ]
    inside = argument(x.range)
    if not inside.low >= 0:
        is_outside = argument(x.real) < 0 if step.name != "pow" else _has_no_power(*operands)
        value = dataclasses.replace(value, z=_or_nan(is_outside, value.z), range=ranges.UNDEFINED)
    is_smooth = inside.is_above(0) or (not x.moves and inside.low >= 0)
    square = x if step.name == "sqrt" and x.range.low >= 0 else None
    return [dataclasses.replace(value, doubt=_doubt(is_smooth), square=square)]


def _has_no_power(base: Value, exponent: Value) -> jax.Array:
    return (base.real < 0) & (exponent.moves or exponent.z != jnp.round(exponent.z))


def _turns(logarithm: jax.Array, reflection: jax.Array) -> jax.Array:
    return jnp.round((logarithm + reflection).imag / (2 * np.pi))


def _same_branch(step: Step, operands: Sequence[Value], value: Value) -> jax.Array:
    """The reflection's branch that makes it the conjugate at real positions, even on the cut."""
    x, mirror = operands[0], cast(jax.Array, value.mirror)
    if step.name in ("log", "log1p"):
        return mirror - 2j * np.pi * _turns(value.z, mirror)
    if step.name in ("sqrt", "rsqrt"):
        return jnp.where((value.z * mirror).real < 0, -mirror, mirror)
    turns = _turns(*(jnp.log(BRANCHED[step.name](z)) for z in (x.lifted, x.reflected)))
    if step.name == "pow":
        return mirror * jnp.exp(-2j * np.pi * turns * operands[1].reflected)
    return _or_nan(turns != 0, mirror)


def _logarithmic(step: Step, *operands: Value) -> list[Value]:
    """A function whose first result is a logarithm, known only up to whole turns."""
    first, *rest = _sealed(step, *operands) if step.name == SEALED else _analytic(step, *operands)
    if first.mirror is not None:
        mirror = first.mirror - 2j * np.pi * _turns(first.z, first.mirror)
        first = dataclasses.replace(first, mirror=mirror)
    return [first, *rest]


def _sealed(step: Step, *operands: Value) -> list[Value]:
    """A call of `tb.linalg`. The reflected determinant has zeros of its own to be marked."""
    kinds = [x.aval for x in (*step.equation.invars, *step.equation.outvars)]
    if step.equation.params["name"] != SEALED:  # the mark itself
        return [Value(step.bind(operands[0].z)[0])]
    if len(operands) > 1 or not all(map(is_complex, kinds)):  # a derivative has changed it
        raise step.no_rule(f"a derivative of {SEALED}")
    mirrors = marked("log_det", step.bind(operands[0].reflected))
    pairs = zip(step.bind(operands[0].z), mirrors, strict=True)
    return [Value(z, True, mirror, doubt=Doubt.ANY) for z, mirror in pairs]


def _conjugate(x: Value) -> Value:
    if not x.moves:
        return Value(jnp.conj(x.z))
    return Value(x.reflected, True, x.z)


def _real(x: Value) -> Value:
    if x.mirror is x.z:
        return Value(x.z, True, range=x.range)
    return Value((x.z + x.reflected) * 0.5, True)


def _imaginary(x: Value) -> Value:
    return Value((x.z - x.reflected) * -0.5j, True)


def _complex(_: Step, x: Value, y: Value) -> list[Value]:
    turned = 1j * y.z
    return [Value(x.z + turned, True, x.z - turned)]


def _convert(step: Step, x: Value) -> list[Value]:
    wanted = step.equation.outvars[0].aval
    if is_complex(wanted):
        return [Value(x.z, True, x.reflected)]
    if x.mirror is not None:
        x = _real(x)
    return [x] if is_inexact(wanted) else _switch(step, x)


def _fft(step: Step, x: Value) -> list[Value]:
    """The transform is linear over the real numbers, but has complex coefficients."""
    if x.mirror is None:
        first, second = (step.bind(part)[0] for part in (lax.real(x.z), lax.imag(x.z)))
        return [Value(first + 1j * second, True, jnp.conj(first) + 1j * jnp.conj(second))]
    other = jnp.conj(x.mirror)
    if is_complex(step.equation.outvars[0].aval):
        return [Value(step.bind(x.z)[0], True, jnp.conj(step.bind(other)[0]))]
    parts = (step.bind(part)[0] for part in ((x.z + other) * 0.5, (x.z - other) * -0.5j))
    return [Value(lax.complex(*parts), True)]


def _switch(step: Step, *operands: Value) -> list[Value]:
    """A step, which the real parts decide."""
    if any(x.mirror is not None for x in operands):
        raise step.no_rule()
    if step.name in ("lt", "gt") and (step.is_in(library.GUARDED) or step.is_in(library.SOFTPLUS)):
        x, y = operands if step.name == "lt" else operands[::-1]
        return [Value(special.is_below(x.z - y.z))]
    is_proved = step.name == "sign" and operands[0].range.avoids(0)
    if is_proved:
        return [Value(jnp.full(operands[0].z.shape, math.copysign(1, operands[0].range.low)))]
    return [Value(z, doubt=Doubt.ANY) for z in step.bind(*(x.real for x in operands))]


def _is_negative(step: Step, gap: jax.Array) -> tuple[jax.Array, Doubt]:
    if step.is_in(library.SOFTPLUS):
        return special.is_negative(gap), Doubt.NONE
    return lax.real(gap) < 0, Doubt.ANY


def _abs(step: Step, x: Value) -> list[Value]:
    if x.mirror is not None:
        square = Value(x.z * x.mirror, True, range=Range(0.0, math.inf), doubt=x.doubt)
        return [Value(lax.sqrt(square.z), True, None, square.range, Doubt.ANY, square)]
    if x.range.low >= 0 or x.range.high <= 0:
        return [x if x.range.low >= 0 else Value(-x.z, True)]
    is_negative, doubt = _is_negative(step, x.z)
    square = x.square or _power(x, 2)
    return [Value(lax.select(is_negative, -x.z, x.z), True, doubt=doubt, square=square)]


def _sign(step: Step, x: Value) -> list[Value]:
    if x.mirror is None:
        return _switch(step, x)
    modulus = _abs(step, x)[0].z
    return [Value(x.z / modulus, True, x.mirror / modulus, doubt=Doubt.ANY)]


def _extreme(step: Step, x: Value, y: Value) -> list[Value]:
    if is_complex(step.equation.outvars[0].aval):
        raise step.no_rule()
    x, y = (x, y) if x.moves else (y, x)  # a tie goes to x, as in abs
    lead = x.range - y.range if step.name == "max" else y.range - x.range
    first, second = jnp.broadcast_arrays(x.lifted, y.lifted)
    if lead.low >= 0 or y.range.point == (-math.inf if step.name == "max" else math.inf):
        return [Value(first, True, range=x.range)]
    if not y.moves and (limit := y.range.point) is not None:
        # A clip that only keeps a probability from rounding to 0 or 1.
        slack = max(_EPSILON * abs(limit), 1e-300)
        if lead.low >= -slack:
            is_clipped = special.is_rounding((first - second) * (1 / slack))
            return [Value(lax.select(is_clipped, second, first), True, range=x.range)]
    is_second, doubt = _is_negative(step, first - second if step.name == "max" else second - first)
    return [Value(lax.select(is_second, second, first), True, doubt=doubt)]


def _clamp(step: Step, low: Value, x: Value, high: Value) -> list[Value]:
    for name, end in (("max", low), ("min", high)):
        end = dataclasses.replace(end, z=end.lifted, moves=True) if not x.moves else end
        (clipped,) = _extreme(step._replace(name=name), x, end)
        x = dataclasses.replace(clipped, doubt=max(x.doubt, clipped.doubt))
    return [x]


def _reduce_extreme(step: Step, x: Value) -> list[Value]:
    if x.mirror is not None:
        if not step.is_in(library.SHIFTED):
            raise step.no_rule()
        x = _real(x)
    if step.is_in(library.SHIFTED):  # any shift gives the same result
        peak = lax.stop_gradient(step.bind(x.real)[0])
        return [Value(peak.astype(cast(jax.core.ShapedArray, step.equation.outvars[0].aval).dtype))]
    axes = step.equation.params["axes"]
    rows = jnp.moveaxis(x.z, axes, range(-len(axes), 0))
    rows = rows.reshape(*rows.shape[: rows.ndim - len(axes)], -1)
    pick = lax.argmax if step.name == "reduce_max" else lax.argmin
    index = pick(lax.real(rows), rows.ndim - 1, np.int32)
    return [Value(jnp.take_along_axis(rows, index[..., None], -1)[..., 0], True, doubt=Doubt.ANY)]


def _sort(step: Step, *operands: Value) -> list[Value]:
    given = step.equation.params
    if any(x.mirror is not None for x in operands):
        raise step.no_rule()
    keys = [x.real for x in operands[: given["num_keys"]]]
    arrays = lax.sort([*keys, *(x.z for x in operands)], given["dimension"], True, len(keys))
    return [
        Value(z, x.moves, doubt=Doubt.ANY)
        for x, z in zip(operands, arrays[len(keys) :], strict=True)
    ]


def _remainder(step: Step, x: Value, y: Value) -> list[Value]:
    count = jnp.round((x.real - step.bind(x.real, y.real)[0]) / y.real)
    return [Value(x.z - count * y.z, True, doubt=Doubt.ANY)]


def _angle(step: Step, y: Value, x: Value) -> list[Value]:
    """The angle of the real parts, and the small turn from there."""
    if is_complex(step.equation.outvars[0].aval):
        raise step.no_rule()
    b, a = lax.stop_gradient(y.real), lax.stop_gradient(x.real)
    turn = lax.atan((y.z * a - x.z * b) / (x.z * a + y.z * b))
    return [Value(step.bind(b, a)[0] + turn, True, doubt=_doubt(x.range.is_above(0)))]


def _lgamma(_: Step, x: Value) -> list[Value]:
    """The logarithm of the modulus, which is another function between each two poles."""
    if x.range.is_above(0):
        return [Value(special.loggamma(x.z), True)]
    count = lax.ceil(lax.max(-x.real, -0.5))
    phase = np.pi * count * jnp.where(special.is_below(-1j * x.z), -1, 1)
    return [Value(special.loggamma(x.z) + 1j * phase, True, doubt=Doubt.ANY)]


def _polygamma(step: Step, order: Value, x: Value) -> list[Value]:
    if order.moves or order.range.point is None or not 0 <= order.range.point <= 8:
        raise step.no_rule()
    z = jnp.broadcast_to(x.z, jnp.broadcast_shapes(order.z.shape, x.z.shape))
    return [
        Value(special.polygamma(int(order.range.point))(z), True, doubt=_doubt(x.range.is_above(0)))
    ]


def _bessel(step: Step, x: Value) -> list[Value]:
    order, (modulus,) = int(step.name == "bessel_i1e"), _abs(step, x)
    value = special.bessel(order)(modulus.z)
    value = (
        value
        * _switch(
            step._replace(name="sign", equation=step.equation.replace(primitive=lax.sign_p)), x
        )[0].z
        if order
        else value
    )
    return [Value(value, True, doubt=modulus.doubt)]


def _cholesky(step: Step, x: Value) -> list[Value]:
    if x.mirror is not None:
        raise step.no_rule("cholesky of a complex matrix")
    factor = special.cholesky(x.z)
    is_indefinite = jnp.any(lax.real(jnp.diagonal(factor, 0, -2, -1) ** 2) < 0, axis=-1)
    return [
        Value(
            _or_nan(is_indefinite[..., None, None], factor),
            True,
            doubt=Doubt.FACTOR,
            is_factor=True,
        )
    ]


def _slogdet(step: Step, x: Value) -> list[Value]:
    sign, modulus = jnp.linalg.slogdet(x.z)
    if x.mirror is None:
        real = jnp.where(lax.real(sign) < 0, -1.0, 1.0)
        return [
            Value(real, doubt=Doubt.ANY),
            Value(modulus + jnp.log(sign * real), True, doubt=Doubt.ANY),
        ]
    other_sign, other = jnp.linalg.slogdet(x.mirror)
    mean = (modulus + other + jnp.log(sign * other_sign)) / 2
    phases = sign * jnp.exp(modulus - mean), other_sign * jnp.exp(other - mean)
    return [Value(phases[0], True, phases[1], doubt=Doubt.ANY), Value(mean, True, doubt=Doubt.ANY)]


def _cumlogsumexp(step: Step, x: Value) -> list[Value]:
    options = {key: step.equation.params[key] for key in ("axis", "reverse")}
    if x.mirror is not None:
        raise step.no_rule()
    return [Value(lax.associative_scan(jnp.logaddexp, x.z, **options), True)]


_RULES: dict[str, Callable[..., list[Value]]] = {
    **dict.fromkeys(_ARITHMETIC, _arithmetic),
    **dict.fromkeys(("max", "min"), _extreme),
    **dict.fromkeys(("reduce_max", "reduce_min"), _reduce_extreme),
    **dict.fromkeys(("bessel_i0e", "bessel_i1e"), _bessel),
    **dict.fromkeys((SEALED, "logaddexp"), _logarithmic),
    "abs": _abs,
    "atan2": _angle,
    "cholesky": _cholesky,
    "clamp": _clamp,
    "complex": _complex,
    "conj": lambda _, x: [_conjugate(x)],
    "convert_element_type": _convert,
    "cumlogsumexp": _cumlogsumexp,
    "dot_general": _dot,
    "fft": _fft,
    "imag": lambda _, x: [_imaginary(x)],
    "is_finite": lambda _, x: [Value(lax.is_finite(x.real))],
    "lgamma": _lgamma,
    "polygamma": _polygamma,
    "real": lambda _, x: [_real(x)],
    "rem": _remainder,
    "sign": _sign,
    "slogdet_lu": _slogdet,
    "sort": _sort,
    "stop_gradient": lambda _, x: [x],  # the weight is the value, whatever its slope was to be
}
