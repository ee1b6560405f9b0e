"""A model along one line through its initial position, continued to a complex plane."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core import checks, compiling
from thimble_blackjax._core.types import Array, ComplexScalar, Field, PyTree, RealVector
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.contours.binding import transform_many
from thimble_blackjax.contours.flow_equation import flow
from thimble_blackjax.model.model import Model
from thimble_blackjax.tracing.flat import FlatModel

_POINTS = 180
_STAGES = np.array([0.03, 0.1, 0.2, 0.3, 0.4, 0.55, 0.7, 0.85, 1.0, 1.0, 1.0])
_NEWTON_STEPS = 40
_REFINEMENTS = 3
ACTION_RANGE = 15.0  # of Re S above its least value; beyond, the weight is invisible

Span = Sequence[float] | np.ndarray  # the lowest and the highest value


class Slice(NamedTuple):
    """The points ``origin + t * direction``; t is a field's component along ``direction``."""

    model: FlatModel
    origin: Field
    direction: RealVector

    def point(self, t: ComplexScalar) -> Field:
        return self.origin + t * self.direction

    def component(self, field: Field) -> Array:
        return field @ self.direction / (self.direction @ self.direction)


def _vector(name: str, model: Model, value: PyTree) -> np.ndarray:
    """A number, or values shaped like the position, as a flat real vector."""
    leaves = jax.tree.leaves(value)
    if len(leaves) == 1 and np.ndim(leaves[0]) == 0:
        return np.full(model.size, checks.number(name, leaves[0]))
    vector = np.concatenate([np.ravel(leaf) for leaf in leaves] or [np.empty(0)])
    if vector.size != model.size or vector.dtype.kind not in "fiu" or not np.isfinite(vector).all():
        raise ValueError(
            f"{name} must hold {model.size} finite real numbers; shape it as a position."
        )
    return vector.astype(float)


def _natural_span(line: Slice, centre: complex) -> np.ndarray:
    """Where the weight on the start plane is visible, within one period."""
    moving = line.direction != 0
    extents, speeds = np.asarray(line.model.space.extent)[moving], abs(line.direction[moving])
    period = float((extents / speeds).min())
    offsets = np.linspace(-1, 1, 2001) * (period / 2 if np.isfinite(period) else 50.0)
    action = np.nan_to_num(np.real(actions(line, centre + offsets)), nan=np.inf)
    visible = offsets[action <= action.min() + ACTION_RANGE]
    if np.isinf(period) and np.abs(visible).max() == offsets[-1]:  # it oscillates without decay
        return centre.real + np.array([-3.0, 3.0])
    margin = offsets[1] - offsets[0]
    return centre.real + np.array([visible[0] - margin, visible[-1] + margin])


def slice_of(
    model: Model, direction: PyTree, shift: PyTree, span: Span | None
) -> tuple[Slice, float, np.ndarray]:
    """The slice, the height Im t of the start plane in it, and the range of Re t to show."""
    model.flat.space.refuse_curved("a slice of the complex plane", "plot the draws instead.")
    direction = _vector("direction", model, direction)
    if not direction.any():
        raise ValueError("direction must not be zero; pass 1.0 for constant fields.")
    shift = _vector("shift", model, model.shift if shift is None else shift)
    start = np.asarray(model.flat.start) + 1j * shift
    centre = complex(Slice(model.flat, start, direction).component(start))
    line = Slice(model.flat, start - centre * direction, direction)
    if span is None:
        span = _natural_span(line, centre)
    if np.shape(span) != (2,):
        raise ValueError(f"span must be two numbers, got {span!r}; pass (low, high).")
    low = checks.number("span[0]", span[0])
    span = np.array([low, checks.number("span[1]", span[1], low, strict=True)])
    return line, centre.imag, span


@compiling.jit
def actions(line: Slice, t: jax.Array) -> jax.Array:
    """S at each t, without flowing."""
    return jax.lax.map(lambda t: line.model.action(line.point(t)), t)


@compiling.jit
def _flow(line: Slice, t: jax.Array, flow_time: jax.Array) -> tuple[jax.Array, jax.Array]:
    def one(t: jax.Array) -> tuple[jax.Array, jax.Array]:
        end = flow(line.model.action, line.point(t), flow_time, tolerance=1e-6)
        blank = jnp.where(end.diverged, jnp.nan, 1.0)
        return blank * line.component(end.field), blank * end.action.real

    return jax.lax.map(one, t)


def flowed(line: Slice, height: float, span: np.ndarray, flow_time: float) -> list[np.ndarray]:
    """Re t at the start, t after the flow and Re S there; NaN where the flow diverges.

    The flow stretches tiny intervals over whole thimbles. So the flow time is raised in stages,
    and after each the points are spread evenly along the flowed curve again.
    """
    added, lost = np.linspace(span[0], span[1], _POINTS), np.empty(0)
    for time in flow_time * _STAGES if flow_time else [0.0]:
        starts = np.append(added, lost)
        order = np.argsort(starts)
        ends, action = (
            np.append(values, lost * np.nan)[order]
            for values in _flow(line, added + 1j * height, time)
        )
        starts, diverged = starts[order], np.isnan(action)
        lost = starts[diverged]  # they diverge at any later time too
        if not len(added := _respread(starts, ends - 1j * height, diverged, span)):
            break
    return [starts, ends, action]


def _respread(
    starts: np.ndarray, ends: np.ndarray, diverged: np.ndarray, span: np.ndarray
) -> np.ndarray:
    """Starts whose ends lie evenly along the visible curve; none if there is no such curve."""
    width = span[1] - span[0]
    shown = np.clip(ends.real, *span) + 1j * np.clip(ends.imag, -width, width)
    gaps = np.nan_to_num(np.abs(np.diff(shown)) + np.diff(starts) / 4)
    gaps[np.diff(diverged)] = width / 50  # the rim of a thimble
    if not gaps.any():
        return np.empty(0)
    return np.interp(np.linspace(0, gaps.sum(), _POINTS), np.append(0, gaps.cumsum()), starts)


def deformed(line: Slice, height: float, span: np.ndarray, contour: Contour) -> list[np.ndarray]:
    """As `flowed`, for the image of the slice's real positions under any contour."""
    starts, added = np.empty(0), np.linspace(span[0], span[1], _POINTS)
    ends, action = np.empty(0, complex), np.empty(0)
    for _ in range(_REFINEMENTS):
        positions = np.asarray(line.point(added[:, None])).real
        fields, log_dets = transform_many(contour, line.model, positions)
        # A flow that diverges says so by its determinant.
        fields = np.where(np.isnan(log_dets)[:, None], complex(np.nan, np.nan), fields)
        starts, order = np.unique(np.append(starts, added), return_index=True)
        ends = np.append(ends, line.component(fields))[order]
        action = np.append(action, np.real(_actions_at(line.model, fields)))[order]
        if not len(added := _respread(starts, ends - 1j * height, np.isnan(ends), span)):
            break
    return [starts, ends, action]


@compiling.jit
def _actions_at(model: FlatModel, fields: jax.Array) -> jax.Array:
    return jax.lax.map(model.action, fields)


@compiling.jit
def _newton(line: Slice, t: jax.Array, sign: jax.Array, reach: jax.Array) -> tuple[jax.Array, ...]:
    """Roots of dS/dt (sign -1) or of its inverse (sign +1), with dS/dt and d²S/dt² beside them."""

    def derivatives(t: jax.Array) -> tuple[jax.Array, jax.Array]:
        def slope(t: jax.Array) -> jax.Array:
            return line.model.gradient(line.point(t)) @ line.direction

        return jax.jvp(slope, (t,), (jnp.ones_like(t),))

    def step(_: int, t: jax.Array) -> jax.Array:
        move = sign * jnp.divide(*derivatives(t))
        # Stop just short of a zero, where the derivatives still exist.
        going = jnp.isfinite(move) & (jnp.abs(move) > 1e-6 * reach)
        return jnp.where(going, t + 0.9 * move * jnp.minimum(1, reach / jnp.abs(move)), t)

    def one(t: jax.Array) -> tuple[jax.Array, ...]:
        t = jax.lax.fori_loop(0, _NEWTON_STEPS, step, t)
        return t, *derivatives(t)

    return jax.lax.map(one, t)


def _roots(line: Slice, guesses: np.ndarray, sign: float, reach: float) -> np.ndarray:
    t, slope, curvature = map(np.asarray, _newton(line, guesses, sign, reach))
    with np.errstate(all="ignore"):
        found = np.abs(slope) <= 1e-4 * reach * np.abs(curvature)
        found &= curvature != 0
        if sign > 0:  # near a zero of order n, S = -n log t; a pole of e^(-S) has n < 0
            found &= (slope**2 / curvature).real > 0.1
    roots: list[complex] = []
    for root in t[found]:
        if all(abs(root - other) > 1e-2 * reach for other in roots):
            roots.append(root)
    return np.array(roots, dtype=complex)


def landmarks(line: Slice, span: np.ndarray, heights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Critical points of the action along the slice, and zeros of its weight, within a window."""
    guesses = (
        np.linspace(span[0], span[1], 47)[:, None] + 1j * np.linspace(heights[0], heights[1], 16)
    ).ravel()
    reach = (span[1] - span[0]) / 20
    return _roots(line, guesses, -1.0, reach), _roots(line, guesses, 1.0, reach)
