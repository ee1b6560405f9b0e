"""The points of a scan, each with a seed and a file name of its own."""

import hashlib
import itertools
import math
import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

MAX_POINTS = 100_000

Point = dict[str, Any]


def _text(value: object) -> str:
    """One spelling for 1 and 1.0, and for 0.3 and 0.1 + 0.2."""
    return f"{value + 0.0:.12g}" if isinstance(value, float) else str(value)


def checked_axes(grid: object) -> dict[str, list[Any]]:
    """``grid`` as lists of plain values, or a one-line error."""
    if not isinstance(grid, Mapping) or not grid or not all(isinstance(n, str) for n in grid):
        raise ValueError('grid must map parameter names to values; pass {"mu": [0.8, 1.0]}, say.')
    axes = {}
    for name, values in grid.items():
        listed = isinstance(values, Iterable) and not isinstance(values, str | Mapping | set)
        if not listed or getattr(values, "ndim", 1) != 1:
            raise ValueError(f"grid[{name!r}] must be a list; put a single value in `fixed`.")
        axis = [
            value.item() if getattr(value, "shape", None) == () else value
            for value in itertools.islice(values, MAX_POINTS + 1)
        ]
        finite = all(
            isinstance(value, numbers.Real) and np.isfinite(float(value)) for value in axis
        )
        if not axis or not (finite or all(isinstance(value, str) for value in axis)):
            raise ValueError(
                f"grid[{name!r}] must hold finite real numbers or else strings; pass at least one."
            )
        axis = [value if isinstance(value, int | str) else float(value) for value in axis]
        if len(set(map(_text, axis))) < len(axis):
            raise ValueError(f"grid[{name!r}] repeats a value; give each once.")
        axes[name] = axis
    if math.prod(map(len, axes.values())) > MAX_POINTS:
        raise ValueError(f"grid has more than the limit of {MAX_POINTS} points; split the scan.")
    return axes


def points(axes: Mapping[str, list[Any]]) -> list[Point]:
    """Every combination, the last axis varying fastest."""
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*axes.values())]


def label(point: Point) -> str:
    """Such as ``mu=0.8,n_sites=16``."""
    return ",".join(f"{name}={_text(point[name])}" for name in sorted(point))


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode(errors="surrogatepass")).hexdigest()


def point_seed(seed: int, point: Point) -> int:
    """From the point's values and not its place, so that a finer grid reuses what is done."""
    return int(_digest(f"{seed} {label(point)}")[:13], 16)  # 52 bits: exact as a float too


def file_name(point: Point) -> str:
    """Readable and safe on any file system; the digest tells apart what the cleaning does not."""
    readable = re.sub(r"[^A-Za-z0-9_=,.+-]", "_", label(point))[:100].lstrip(".")
    return f"{readable}.{_digest(label(point))[:8]}.nc"
