"""Domains with edges, as maps from free variables that run over the whole line.

A half line is the image of an exponential and an interval that of a logistic function. Each edge
lies at infinity in the free variable, so every contour keeps its end points.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.arrays import library_of
from thimble_blackjax._core.types import Array, Field, Position, PyTree, Reals, RealVector
from thimble_blackjax._core.value import Value, static
from thimble_blackjax.tracing import layout

_FREE, _ABOVE, _BELOW, _BETWEEN = range(4)
# Beyond this free coordinate rounding hides the distance from an edge, so a user's contour goes on
# there with the displacement that it has reached.
_REACH = 18.0
_NOISY = 1e-9  # of an edge's own size
_KEPT = 1e-3  # of the domain's scale: how near to an edge a contour must be at that coordinate


class Bounds(Value):
    """The lower and upper end of each variable. The methods take any leading axes."""

    low: RealVector
    high: RealVector
    kinds: bytes = static()

    def _groups(self) -> Iterator[tuple[int, tuple, RealVector, RealVector]]:
        """Each kind of bounded variable, with the index and the ends of its members."""
        kinds = np.frombuffer(self.kinds, np.uint8)
        for kind in sorted(set(self.kinds) - {_FREE}):
            members = slice(None) if np.all(kinds == kind) else np.flatnonzero(kinds == kind)
            yield kind, (..., members), self.low[members], self.high[members]

    def _each(self, vector: Array, maps: Mapping[int, Callable]) -> Array:
        result = library_of(vector, self.low).array(vector)
        for kind, index, low, high in self._groups():
            values = maps[kind](vector[index], low, high)
            if isinstance(result, jax.Array):
                result = result.at[index].set(values)
            else:
                result[index] = values
        return result

    def bounded(self, free: Field) -> Field:
        """The user's variables."""
        exp = library_of(free, self.low).exp
        maps = {
            _ABOVE: lambda u, low, _: low + exp(u),
            _BELOW: lambda u, _, high: high - exp(-u),
            _BETWEEN: lambda u, low, high: low + (high - low) / (1 + exp(-u)),
        }
        return self._each(free, maps)

    def free(self, field: Field) -> Field:
        """The inverse of `bounded`."""
        log = library_of(field, self.low).log
        maps = {
            _ABOVE: lambda x, low, _: log(x - low),
            _BELOW: lambda x, _, high: -log(high - x),
            _BETWEEN: lambda x, low, high: log((x - low) / (high - x)),
        }
        return self._each(field, maps)

    def log_det(self, free: Field) -> jax.Array:
        """The logarithm of the Jacobian determinant of `bounded`, at one point."""
        maps = {
            _ABOVE: lambda u, *_: u,
            _BELOW: lambda u, *_: -u,
            _BETWEEN: lambda u, low, high: jnp.log(high - low) - u - 2 * jnp.log(1 + jnp.exp(-u)),
        }
        terms = [maps[kind](free[index], *ends).sum() for kind, index, *ends in self._groups()]
        return jnp.asarray(sum(terms))

    def contains(self, position: Position) -> Array:
        """For each variable, whether it lies strictly between its ends."""
        return (self.low < position) & (position < self.high)

    def is_rounded(self, free: np.ndarray) -> np.ndarray:
        """For each point, whether rounding blurs some variable's distance from an edge."""
        field, low, high = self.bounded(free), np.asarray(self.low), np.asarray(self.high)
        sizes = [np.where(np.isfinite(end), abs(end), 0.0) for end in (low, high)]
        is_low = abs(field - low) < _NOISY * sizes[0]
        # An interval's upper edge is reached from its lower one, with that rounding too.
        return np.any(is_low | (abs(field - high) < _NOISY * np.maximum(*sizes)), axis=-1)

    @property
    def is_bounded(self) -> np.ndarray:
        return np.frombuffer(self.kinds, np.uint8) != _FREE

    def inner_start(self, start: Position) -> Reals:
        """``start`` with each variable that lies on an edge moved inside."""
        return np.where(self.contains(start), start, self.bounded(np.zeros(len(start))))

    def free_map(self, transform: Callable[[Position], Field]) -> Callable[[Position], Field]:
        """A contour of the user's variables as one of the free variables."""

        def free_transform(position: Position) -> Field:
            within = jnp.where(self.is_bounded, jnp.clip(position, -_REACH, _REACH), position)
            return self.free(transform(self.bounded(within))) + (position - within)

        return free_transform

    def check_ends(self, transform: Callable[[Position], Field], start: Position) -> None:
        """Refuse a contour of the user's variables that moves an edge."""
        low, high = np.asarray(self.low), np.asarray(self.high)
        length, distance = high - low, np.exp(abs(np.asarray(start)))
        scale = np.where(np.isfinite(length), length, np.maximum(distance, 1))
        for ends, reach in ((low, -_REACH), (high, _REACH)):
            points = np.where(np.isfinite(ends), reach, start)
            gaps = abs(np.asarray(transform(self.bounded(points))) - ends)
            if (moved := np.flatnonzero(np.isfinite(ends) & ~(gaps < _KEPT * scale))).size:
                raise ValueError(
                    f"contour would change the integral, since it moves the bound "
                    f"{ends[moved[0]]:g} of variable {moved[0]}; make its imaginary part vanish "
                    "there, as in x + 1j * x * (1 - x), or pass a Plane, which keeps the bounds."
                )


def _is_pair(node: object) -> bool:
    return isinstance(node, tuple | list) and len(node) == 2


def _readings(bounds: PyTree, position: PyTree) -> Iterator[tuple[PyTree, PyTree]]:
    """The lows and highs that ``bounds`` may mean: as (low, high), or as a pair for each part."""
    if _is_pair(bounds) or (isinstance(bounds, np.ndarray) and bounds.shape[:1] == (2,)):
        yield bounds[0], bounds[1]

    def side(node: PyTree, part: PyTree, index: int) -> PyTree:
        if isinstance(node, dict):
            return {key: side(entry, part[key], index) for key, entry in node.items()}
        return None if node is None else node[index]

    if isinstance(bounds, dict) and isinstance(position, dict):
        with contextlib.suppress(LookupError, TypeError):
            if all(x is None or _is_pair(x) for x in jax.tree.leaves(bounds, _is_pair)):
                yield side(bounds, position, 0), side(bounds, position, 1)
    elif isinstance(bounds, tuple | list) and all(x is None or _is_pair(x) for x in bounds):
        sides = [[side(pair, None, index) for pair in bounds] for index in (0, 1)]
        kind = tuple if isinstance(position, tuple) else list
        yield kind(sides[0]), kind(sides[1])


def checked_bounds(bounds: PyTree, position: PyTree, period: Reals) -> Bounds | None:
    """``bounds`` laid out for ``position``; None if no variable has an edge."""
    if bounds is None:
        return None
    start, fitting = layout.ravel(position), []
    for low, high in _readings(bounds, position):
        with contextlib.suppress(TypeError, ValueError):
            ends = layout.spread(low, position, -np.inf), layout.spread(high, position, np.inf)
            fitting.append(np.stack(ends))
    if not fitting:
        raise ValueError(
            "bounds must be (low, high), or such a pair for each leaf of initial_position; pass "
            'real numbers or arrays, and None for an open end, as in {"r": (0, None)}.'
        )
    ordered = [ends for ends in fitting if np.all(ends[0] < ends[1])]
    if not ordered:
        raise ValueError("bounds must have each low end below its high end; pass (low, high).")
    holding = [ends for ends in ordered if np.all((ends[0] <= start) & (start <= ends[1]))]
    if not holding:
        low, high = ordered[0]
        index = np.argmax((start < low) | (start > high))
        raise ValueError(
            f"initial_position must lie within bounds, but variable {index} is {start[index]:g}, "
            f"outside ({low[index]:g}, {high[index]:g}); start inside."
        )
    if not np.array_equal(holding[0], holding[-1]):
        raise ValueError(
            "bounds could mean (low, high) or a pair for each of two variables; pass "
            "(np.array(lows), np.array(highs)), or name the variables in a dict."
        )
    low, high = holding[0]
    kinds = (_ABOVE * np.isfinite(low) + _BELOW * np.isfinite(high)).astype(np.uint8)
    if np.any((kinds != _FREE) & np.isfinite(period)):
        raise ValueError(
            "bounds and period both apply to one variable; give an angle a period alone, and a "
            "part of a circle bounds alone."
        )
    return Bounds(low, high, kinds.tobytes()) if kinds.any() else None
