"""Argument checks. Each error is one line: the argument, the rule and the remedy."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike


def _plain(value: object) -> Any:
    """Unwrap NumPy and JAX scalars, so that they are checked like Python's."""
    return cast(np.generic, value).item() if getattr(value, "shape", None) == () else value


def integer(name: str, value: object, minimum: int = 1, maximum: int | None = None) -> int:
    """Return ``value`` as an int within the bounds, or raise."""
    given = _plain(value)
    whole = isinstance(given, numbers.Integral) or (isinstance(given, float) and given.is_integer())
    if isinstance(given, bool) or not whole or given < minimum or given > (maximum or math.inf):
        rule = f"of at least {minimum}" if maximum is None else f"from {minimum} to {maximum}"
        raise ValueError(f"{name} must be a whole number {rule}, got {given!r}; pass one in range.")
    if given >= 2**63:
        raise ValueError(f"{name} must fit in 64 bits, got {given!r}; pass a smaller number.")
    return int(given)


def number(name: str, value: object, minimum: float = -math.inf, *, strict: bool = False) -> float:
    """Return ``value`` as a finite float of at least (``strict``: above) ``minimum``, or raise."""
    given = _plain(value)
    if isinstance(given, bool) or not isinstance(given, numbers.Real) or not math.isfinite(given):
        raise ValueError(f"{name} must be a finite real number, got {given!r}; pass a float.")
    if float(given) < minimum or (strict and given == minimum):
        rule = "greater than" if strict else "at least"
        raise ValueError(f"{name} must be {rule} {minimum:g}, got {given!r}; pass a larger value.")
    return float(given)


def suggestion(word: object, options: Iterable[str]) -> str:
    """The remedy for a name that is not among ``options``."""
    options = list(options)
    nearest = difflib.get_close_matches(str(word), options, n=1)
    listing = f"choose from {', '.join(options)}."
    return f"did you mean {nearest[0]!r}? Otherwise {listing}" if nearest else listing


def flag(name: str, value: object) -> bool:
    """Return ``value`` as a bool if it is one, or raise."""
    if not isinstance(value, bool | np.bool_):
        raise ValueError(f"{name} must be True or False, got {value!r}; pass one of them.")
    return bool(value)


def choice(name: str, value: object, options: Iterable[str]) -> str:
    """Return ``value`` if it is one of ``options``, or raise with the nearest."""
    options = list(options)
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} {value!r} is unknown; {suggestion(value, options)}")
    return value


def ladder(name: str, levels: ArrayLike) -> np.ndarray:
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
