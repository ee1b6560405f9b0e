"""Pictures of a model's contours. They need no run."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from numpy.typing import ArrayLike

from thimble_blackjax._core import checks, sizes
from thimble_blackjax._core.precision import float64
from thimble_blackjax._core.types import PyTree
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.contours.binding import ContourLike, bound
from thimble_blackjax.model.model import Model, check_model
from thimble_blackjax.plots import _slice
from thimble_blackjax.plots._axes import axes, color, literal, ordered_colors
from thimble_blackjax.plots._slice import Span

if TYPE_CHECKING:
    from matplotlib.axes import Axes


Contours = ContourLike | Sequence[ContourLike]


class _Curve(NamedTuple):
    starts: np.ndarray  # real
    ends: np.ndarray  # complex
    action: np.ndarray  # Re S at the ends
    label: str
    color: str


def _flow_times(flow_time: ArrayLike) -> list[float]:
    given = np.ravel(flow_time)
    if any(isinstance(time, Contour) or callable(time) for time in given):
        raise ValueError("flow_time must hold numbers, not a contour; pass that as contour=.")
    times = [checks.number("flow_time", time, 0.0) for time in given]
    if not times:
        raise ValueError("flow_time is empty; pass a number or a list of them.")
    return times


def _contours(contour: Contours, model: Model) -> list[Contour]:
    given = contour if isinstance(contour, list | tuple) else [contour]
    if not given:
        raise ValueError("contour is empty; pass a contour, a function, or a list of them.")
    return [bound(cast(ContourLike, one), model) for one in given]


def _curves(
    model: Model,
    flow_time: ArrayLike | None,
    contour: Contours | None,
    direction: PyTree,
    shift: PyTree,
    span: Span | None,
) -> tuple[list[_Curve], _slice.Slice, float, np.ndarray]:
    """The flows and then the contours, followed by what `slice_of` returns."""
    check_model(model)
    if flow_time is None and contour is None:
        raise ValueError("flow_time or contour must be given; pass flow_time=0.1, say.")
    times = [] if flow_time is None else _flow_times(flow_time)
    if times:
        sizes.FLOW.check("model", model.size)
    contours = [] if contour is None else _contours(contour, model)
    window = _slice.slice_of(model, direction, shift, span)
    points = [_slice.flowed(*window, time) for time in times]
    points += [_slice.deformed(*window, one) for one in contours]
    names = [literal(one.label) for one in contours]
    labels = [f"T = {time:g}" for time in times] + [
        f"{name} {names[: index + 1].count(name)}" if names.count(name) > 1 else name
        for index, name in enumerate(names)
    ]
    # Beside flows, other contours take the warm colours, which no flow time has.
    shades = ordered_colors(times) + [
        color((1, 3, 4, 6)[i % 4] if times else i) for i in range(len(names))
    ]
    curves = [
        _Curve(starts, ends, action, label, shade)
        for (starts, ends, action), label, shade in zip(points, labels, shades, strict=True)
    ]
    return curves, *window


def _variable(model: Model) -> str:
    return "z" if model.size == 1 else "z along the slice"


def _shade_action(ax: "Axes", line: _slice.Slice, span: np.ndarray, heights: np.ndarray) -> None:
    grid = (
        np.linspace(span[0], span[1], 160) + 1j * np.linspace(heights[0], heights[1], 90)[:, None]
    )
    action = np.ma.masked_invalid(np.real(_slice.actions(line, grid.ravel())).reshape(grid.shape))
    levels = np.unique(np.quantile(action.compressed(), np.linspace(0, 1, 17)))
    if len(levels) > 1:
        greys = [str(shade) for shade in np.linspace(1.0, 0.7, len(levels) - 1)]
        ax.contourf(grid.real, grid.imag, action, levels, colors=greys, zorder=0)


@float64()
def contour(
    model: Model,
    flow_time: ArrayLike | None = None,
    *,
    contour: Contours | None = None,
    direction: PyTree = 1.0,
    shift: PyTree = None,
    span: Span | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Contours in the complex plane, with critical points and zeros of the weight.

    The background darkens as Re S rises. With several variables, a line through the initial
    position is deformed and projected back onto its direction, and the critical points are those
    of the action along that line.

    Parameters
    ----------
    model
        A `Model`.
    flow_time
        One flow time, or several. It may be left out if ``contour`` is given.
    contour
        One of `contours`, a function from a real position to a complex one, or a list of them.
    direction
        The line's direction, shaped like a position. The default moves all variables together.
    shift
        The imaginary part of the slice, where ``flow_time`` starts; ``model.shift`` by default.
    span
        The range of the real part; by default where the weight is visible.
    ax
        The axes to draw on, which are returned.

    Examples
    --------
    >>> model = tb.models.one_link()
    >>> ax = tb.plots.contour(model, 0.2, contour=lambda x: x + 1j * (1 + 0.5 * jnp.cos(x)))
    """
    curves, line, height, span = _curves(model, flow_time, contour, direction, shift, span)
    ax = axes(ax)
    width = span[1] - span[0]
    reached = [0.0, height]
    for _, ends, _, label, shade in curves:
        ax.plot(ends.real, ends.imag, label=label, color=shade)
        reached += list(ends.imag[(span[0] <= ends.real) & (ends.real <= span[1])])
    reached = list(np.clip(reached, height - width / 2, height + width / 2))
    margin = max(np.ptp(reached) / 3, width / 30) if np.ptp(reached) else width / 4
    heights = np.array([min(reached) - margin, max(reached) + margin])

    _shade_action(ax, line, span, heights)
    ax.axhline(0.0, color="0.4", linewidth=0.8, linestyle=":")
    critical, zeros = _slice.landmarks(line, span, heights)
    for points, style, name in ((critical, "ko", "critical points"), (zeros, "kx", "zeros")):
        if len(points):
            ax.plot(points.real, points.imag, style, markersize=5, label=name)
    variable = _variable(model)
    ax.set(xlim=span, ylim=heights, xlabel=f"Re {variable}", ylabel=f"Im {variable}")
    ax.legend()
    return ax


@float64()
def action_slice(
    model: Model,
    flow_time: ArrayLike | None = None,
    *,
    contour: Contours | None = None,
    direction: PyTree = 1.0,
    shift: PyTree = None,
    span: Span | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Re S on a contour against the real starting point: barriers grow with the flow time.

    A curve breaks where the flow diverges. The arguments are those of `contour`.

    Examples
    --------
    >>> ax = tb.plots.action_slice(tb.models.one_link(), [0, 0.2], contour=tb.contours.Plane(1.0))
    """
    curves, _, _, span = _curves(model, flow_time, contour, direction, shift, span)
    ax = axes(ax)
    bottoms = []
    for starts, _, action, label, shade in curves:
        ax.plot(starts, action, label=label, color=shade)
        if np.isfinite(action).any():
            bottoms.append(np.nanmin(action))
    if bottoms and ax.get_ylim()[1] > max(bottoms) + _slice.ACTION_RANGE:
        ax.set_ylim(min(bottoms) - 1, max(bottoms) + _slice.ACTION_RANGE)
    change = "flow" if contour is None else "deformation"
    ax.set(xlim=span, xlabel=f"Re {_variable(model)}, before the {change}", ylabel="Re S")
    ax.legend()
    return ax
