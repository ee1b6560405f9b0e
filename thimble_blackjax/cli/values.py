"""Numbers and grids as people type them."""

import cmath
import re
from argparse import ArgumentTypeError
from fractions import Fraction
from typing import Any

MAX_GRID_POINTS = 10_000


def number(word: str) -> Any:
    """Read ``3``, ``1e-2``, ``1/6`` or ``1+1j`` as an int, a float or a complex number."""
    if "," in word:
        raise ArgumentTypeError(
            f"{word!r} has a comma; write decimals with a point, as in 0.5, "
            "and put spaces between several values."
        )
    # Text copied from a paper has a typographic minus, and i for the imaginary unit.
    typed = re.sub(r"\s*([-+/])\s*", r"\1", word.strip().replace("\N{MINUS SIGN}", "-"))
    for read in (int, float, _fraction, lambda z: complex(re.sub("i$", "j", z))):
        try:
            value = read(typed)
            if cmath.isfinite(value):
                return value
        except (ValueError, ArithmeticError):
            continue
    raise ArgumentTypeError(
        f"{word!r} is not a finite number; write one such as 2, 0.5, 1e-2, 1/6 or 1+1j."
    )


def number_or_word(word: str) -> complex | str:
    """Read a number if it is one, and else leave the word for the model to judge."""
    try:
        return number(word)
    except ArgumentTypeError:
        return word


def _fraction(word: str) -> float:
    numerator, denominator = word.split("/")
    return float(numerator) / float(denominator)


def truth(word: str) -> bool:
    """Read ``true`` or ``false``."""
    if word.lower() not in ("true", "false"):
        raise ArgumentTypeError(f"{word!r} is not a truth value; write true or false.")
    return word.lower() == "true"


def numbers(word: str) -> list[Any]:
    """Read one number, or ``first:last:count`` evenly spaced ones with both ends included."""
    values = [number(piece) for piece in word.split(":")]
    if len(values) == 1:
        return values
    *ends, count = values
    has_ends = len(ends) == 2 and not any(isinstance(end, complex) for end in ends)
    if not (has_ends and isinstance(count, int) and 2 <= count <= MAX_GRID_POINTS):
        raise ArgumentTypeError(
            f"{word!r} is not a range; write first:last:count with real ends and a whole count "
            f"from 2 to {MAX_GRID_POINTS}, as in 0.8:1.4:7."
        )
    # In decimal fractions, so that 0.8:1.4:7 holds the very 1.1 that one would type.
    first, last = (Fraction(str(end)) for end in ends)
    step = (last - first) / (count - 1)
    whole = all(isinstance(end, int) for end in ends) and step.denominator == 1
    return [(int if whole else float)(first + index * step) for index in range(count)]


def text(value: object) -> str:
    """A value as one would type it: ``1/6`` for 0.1666..., ``1+1j`` for ``(1+1j)``."""
    if isinstance(value, float) and cmath.isfinite(value):
        short, ratio = f"{value:.6g}", Fraction(value).limit_denominator(100)
        if float(short) == value:
            return short
        return str(ratio) if float(ratio) == value else repr(value)
    if isinstance(value, list | tuple):
        return " ".join(map(text, value))
    return str(value).strip("()") if isinstance(value, complex) else str(value)
