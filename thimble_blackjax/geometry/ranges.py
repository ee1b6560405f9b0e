"""Interval arithmetic: what an array's elements can be, anywhere on the real domain.

It proves that a scale is positive or a probability below one. A library's check of the support then
drops out of the continued function, and nobody has to search for a kink in it.
"""

import dataclasses
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from jax.extend import core
from jax.typing import ArrayLike

INF = math.inf


End = tuple[float, bool]  # a limit, and whether it is open: never reached, but for underflow


@dataclasses.dataclass(frozen=True)
class Range:
    """Ends that are NaN say that an element may be NaN, of which nothing can be proved."""

    low: float
    high: float
    is_open: tuple[bool, bool] = False, False

    @classmethod
    def of(cls, value: ArrayLike) -> "Range":
        if getattr(getattr(value, "dtype", None), "kind", "") not in ("b", "i", "u", "f"):
            return ANY
        array = np.asarray(value)
        return cls(float(array.min()), float(array.max())) if array.size else ANY

    @property
    def ends(self) -> tuple[End, End]:
        return (self.low, self.is_open[0]), (self.high, self.is_open[1])

    @property
    def point(self) -> float | None:
        return self.low if self.low == self.high else None

    def is_above(self, bound: float) -> bool:
        return self.low > bound or (self.low == bound and self.is_open[0])

    def avoids(self, value: float) -> bool:
        return self.is_above(value) or (-self).is_above(-value)

    def __neg__(self) -> "Range":
        return Range(-self.high, -self.low, self.is_open[::-1])

    def __add__(self, other: "Range | float") -> "Range":
        other = other if isinstance(other, Range) else Range(other, other)
        pairs = zip(self.ends, other.ends, strict=True)
        return _spanned((a + b, is_a or is_b) for (a, is_a), (b, is_b) in pairs)

    def __sub__(self, other: "Range | float") -> "Range":
        return self + -other

    def __rsub__(self, other: float) -> "Range":
        return -self + other

    def __mul__(self, other: "Range") -> "Range":
        def product(*ends: End) -> End:
            if zeros := [is_open for x, is_open in ends if x == 0]:
                return 0.0, all(zeros)
            return ends[0][0] * ends[1][0], ends[0][1] or ends[1][1]

        if math.isnan(self.low) or math.isnan(other.low):
            return UNDEFINED
        return _spanned(product(a, b) for a in self.ends for b in other.ends)

    def __abs__(self) -> "Range":
        zero = [(0.0, False)] * (self.low < 0 < self.high)
        return _spanned([*zero, *((abs(x), is_open) for x, is_open in self.ends)])

    def __pow__(self, power: int) -> "Range":
        if power < 0:
            inverse = abs(self).through(np.reciprocal) if self.avoids(0) else UNDEFINED
            return (inverse if self.low >= 0 else -inverse) ** -power
        return (self if power % 2 else abs(self)).through(lambda x: x**power)

    __radd__ = __add__

    @np.errstate(all="ignore")
    def through(self, monotonic: Callable[[np.ndarray], np.ndarray]) -> "Range":
        ends = monotonic(np.array([self.low, self.high]) + 0.0)
        return _spanned(zip(ends.tolist(), self.is_open, strict=True))


def between(low: float, high: float) -> Range:
    return Range(low, high, (True, True))


ANY, UNDEFINED, TRUTH = Range(-INF, INF), Range(math.nan, math.nan), Range(0.0, 1.0)
FINITE, POSITIVE = between(-INF, INF), between(0.0, INF)


def _spanned(ends: Iterable[End]) -> Range:
    ends = list(ends)
    if any(math.isnan(x) for x, _ in ends):
        return UNDEFINED
    low, high = min(ends)[0], max(ends)[0]
    below, above = (low < high and (limit, False) not in ends for limit in (low, high))
    return Range(low, high, (below, above))


def hull(ranges: Iterable[Range]) -> Range:
    return _spanned(end for each in ranges for end in each.ends)


def _is_below(first: Range, second: Range) -> bool:
    is_open = first.is_open[1] or second.is_open[0]
    return first.high < second.low or (first.high == second.low and is_open)


def compared(name: str, first: Range, second: Range) -> Range:
    """The truth of a comparison."""
    a, b = (second, first) if name in ("gt", "ge") else (first, second)
    if name in ("eq", "ne"):
        holds, fails = (
            a.point is not None and a.point == b.point,
            _is_below(a, b) or _is_below(b, a),
        )
        holds, fails = (holds, fails) if name == "eq" else (fails, holds)
    elif name in ("lt", "gt"):
        holds, fails = _is_below(a, b), b.high <= a.low
    else:
        holds, fails = a.high <= b.low, _is_below(b, a)
    return Range(float(holds), float(not fails))


def _repeated(term: Range, fewest: int, most: int, is_product: bool) -> Range:
    """Of a sum or a product with between so many terms."""
    if not is_product:
        return term * Range(fewest, most)
    return hull([term**fewest, term**most]) if term.low >= 0 else ANY


_MOVES = frozenset(
    """
    broadcast_in_dim broadcast_to reshape squeeze transpose rev slice split stack unstack tile
    concatenate pad copy stop_gradient reduce_max reduce_min reduce_and reduce_or
    """.split()  # noqa: SIM905
)
_MONOTONIC: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    **{name: getattr(np, name) for name in "exp exp2 expm1 log log2 log1p sqrt sinh tanh".split()},  # noqa: SIM905
    "rsqrt": lambda x: x**-0.5,
    "atan": np.arctan,
    "asinh": np.arcsinh,
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
}
_FIXED = dict.fromkeys(("sin", "cos", "sign"), Range(-1.0, 1.0))
_FIXED |= dict.fromkeys(("erfcx", "bessel_i0e"), POSITIVE)
_FIXED |= {"erf": between(-1.0, 1.0), "erfc": between(0.0, 2.0)}
_FIXED |= {"cosh": Range(1.0, INF), "log_ndtr": -POSITIVE, "lgamma": FINITE}


def result(name: str, equation: core.JaxprEqn, operands: Sequence[Range]) -> Range:
    """The range of an operation's real results."""
    given, outcome = equation.params, equation.outvars[0].aval
    kind = getattr(getattr(outcome, "dtype", None), "kind", "")
    if name == "iota":
        return Range(0.0, max(given["shape"][given["dimension"]] - 1.0, 0.0))
    if not operands or kind not in ("b", "i", "u", "f"):
        return ANY
    x, y, is_twice = operands[0], operands[-1], equation.invars[0] is equation.invars[-1]
    if name in _MOVES:
        return hull(operands)
    match name:
        case "lt" | "le" | "gt" | "ge" | "eq" | "ne":
            return compared(name, x, y)
        case "select_n":
            return hull(operands[1:]) if x.point is None else operands[1 + int(x.point)]
        case "and" | "or" if kind == "b":
            pick = min if name == "and" else max
            return Range(pick(x.low, y.low), pick(x.high, y.high))
        case "not" if kind == "b":
            return 1 - x
        case _ if kind == "b":
            return TRUTH
        case "gather" | "dynamic_slice":
            fill = given.get("fill_value")
            return x if fill is None or np.isnan(fill) else hull([x, Range(fill, fill)])
        case "add" | "sub" if kind == "i" and np.dtype(getattr(outcome, "dtype", int)).itemsize > 2:
            total = x + y if name == "add" else x - y
            return total if abs(total).high < 2**31 else ANY
        case _ if kind != "f":  # whole numbers may wrap round
            return ANY
        case "convert_element_type":
            return x
        case _ if any(math.isnan(each.low) for each in operands):
            return UNDEFINED
        case "add" | "add_any":
            return x + y
        case "sub":
            return x - y
        case "neg":
            return -x
        case "abs":
            return abs(x)
        case "mul" | "square":
            return x**2 if is_twice else x * y
        case "div":
            return x * y**-1
        case "integer_pow":
            return x ** given["y"]
        case "pow" if y.point is not None and y.point.is_integer():
            return x ** int(y.point)
        case "pow":
            return (x.through(np.log) * y).through(np.exp)
        case "max" | "min":
            pick = max if name == "max" else min
            limits = pick(x.low, y.low), pick(x.high, y.high)
            return _spanned(end for end in (*x.ends, *y.ends) if end[0] in limits)
        case "logaddexp":
            return (
                (x.through(np.exp) + y.through(np.exp)).through(np.log) if _is_modest(x, y) else ANY
            )
        case "reduce_sum" | "reduce_prod" | "cumsum" | "cumprod":
            shape = getattr(equation.invars[0].aval, "shape", ())
            count = math.prod(shape[axis] for axis in given.get("axes", [given.get("axis")]))
            return _repeated(x, count if "axes" in given else 1, count, name.endswith("prod"))
        case "dot_general":
            (left, right), (left_batch, right_batch) = given["dimension_numbers"]
            shape = getattr(equation.invars[0].aval, "shape", ())
            is_square = is_twice and (left, left_batch) == (right, right_batch)
            is_square &= len(left) + len(left_batch) == len(shape)
            count = math.prod(shape[axis] for axis in left)
            return _repeated(x**2 if is_square else x * y, count, count, False)
    return x.through(_MONOTONIC[name]) if name in _MONOTONIC else _FIXED.get(name, ANY)


def _is_modest(*ranges: Range) -> bool:
    """Whether the exponential of no finite end overflows or underflows."""
    return all(math.isinf(end) or abs(end) < 700 for x in ranges for end in (x.low, x.high))
