"""Argument checks. Each error is one line: the argument, the rule and the remedy."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np


def _plain(value: Any) -> Any:
    """Unwrap NumPy and JAX scalars, so that they are checked like Python's."""
    return value.item() if getattr(value, "shape", None) == () else value


def integer(name: str, value: Any, minimum: int = 1, maximum: int | None = None) -> int:
    """Return ``value`` as an int within the bounds, or raise."""
    value = _plain(value)
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if isinstance(value, bool) or not whole or value < minimum or value > (maximum or math.inf):
        rule = f"of at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
        raise ValueError(f"{name} must be a whole number {rule}, got {value!r}; pass one in range.")
    if value >= 2**63:
        raise ValueError(f"{name} must fit in 64 bits, got {value!r}; pass a smaller number.")
    return int(value)


def number(name: str, value: Any, minimum: float = -math.inf, *, strict: bool = False) -> float:
    """Return ``value`` as a finite float of at least (``strict``: above) ``minimum``, or raise."""
    value = _plain(value)
    if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise ValueError(f"{name} must be a finite real number, got {value!r}; pass a float.")
    if float(value) < minimum or (strict and value == minimum):
        rule = "greater than" if strict else "at least"
        raise ValueError(f"{name} must be {rule} {minimum:g}, got {value!r}; pass a larger value.")
    return float(value)


def suggestion(word: Any, options: Iterable[str]) -> str:
    """The remedy for a name that is not among ``options``."""
    options = list(options)
    nearest = difflib.get_close_matches(str(word), options, n=1)
    listing = f"choose from {', '.join(options)}."
    return f"did you mean {nearest[0]!r}? Otherwise {listing}" if nearest else listing


def choice(name: str, value: Any, options: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``options``, or raise with the nearest."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} {value!r} is unknown; {suggestion(value, options)}")
    return value


def ladder(name: str, levels: Any) -> np.ndarray:
    """Return ``levels`` as a strictly monotonic float vector of two rungs or more, or raise."""
    try:
        values = np.asarray(levels, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or values.size < 2 or not np.isfinite(values).all():
        raise ValueError(f"{name} must hold two or more finite numbers; pass a list, target first.")
    steps = np.diff(values)
    if not ((steps > 0).all() or (steps < 0).all()):
        raise ValueError(
            f"{name} is out of order: it must run strictly one way from the target; "
            "sort it and drop repeats."
        )
    return values
