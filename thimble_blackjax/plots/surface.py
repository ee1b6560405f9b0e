"""Pictures of a model's flowed surface. They need no run."""

from typing import Any

import numpy as np

from thimble_blackjax import _checks
from thimble_blackjax._precision import float64
from thimble_blackjax.plots import _slice
from thimble_blackjax.plots._axes import axes


def _flow_times(flow_time: Any) -> list[float]:
    times = [_checks.number("flow_time", time, 0.0) for time in np.ravel(flow_time)]
    if not times:
        raise ValueError("flow_time is empty; pass a number or a list of them.")
    return times


def _variable(model: Any) -> str:
    return "z" if model.size == 1 else "z along the slice"


def _shade_action(ax: Any, line: _slice.Slice, span: np.ndarray, heights: np.ndarray) -> None:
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
    model: Any,
    flow_time: Any,
    *,
    direction: Any = 1.0,
    shift: Any = None,
    span: Any = None,
    ax: Any = None,
) -> Any:
    """The flowed contour in the complex plane, with critical points and zeros of the weight.

    The background darkens as Re S rises. With several variables, a line through the initial
    position is flowed and projected back onto its direction, and the critical points are those of
    the action along that line.

    Parameters
    ----------
    model
        A `Model`.
    flow_time
        One flow time, or several.
    direction
        The line's direction, shaped like a position. The default moves all variables together.
    shift
        The imaginary part of the start plane; ``model.shift`` by default.
    span
        The range of the real part; by default where the weight is visible.
    ax
        The axes to draw on, which are returned.
    """
    times = _flow_times(flow_time)
    line, height, span = _slice.slice_of(model, direction, shift, span)
    ax = axes(ax)
    width = span[1] - span[0]
    reached = [0.0, height]
    for time in times:
        _, ends, _ = _slice.flowed(line, height, span, time)
        ax.plot(ends.real, ends.imag, label=f"T = {time:g}")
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
    model: Any,
    flow_time: Any,
    *,
    direction: Any = 1.0,
    shift: Any = None,
    span: Any = None,
    ax: Any = None,
) -> Any:
    """Re S of the flowed field against its starting point: barriers grow with the flow time.

    A curve breaks where the flow diverges. The arguments are those of `contour`.
    """
    times = _flow_times(flow_time)
    line, height, span = _slice.slice_of(model, direction, shift, span)
    ax = axes(ax)
    bottoms = []
    for time in times:
        starts, _, action = _slice.flowed(line, height, span, time)
        ax.plot(starts, action, label=f"T = {time:g}")
        if np.isfinite(action).any():
            bottoms.append(np.nanmin(action))
    if bottoms and ax.get_ylim()[1] > max(bottoms) + _slice.ACTION_RANGE:
        ax.set_ylim(min(bottoms) - 1, max(bottoms) + _slice.ACTION_RANGE)
    ax.set(xlim=span, xlabel=f"Re {_variable(model)}, before the flow", ylabel="Re S")
    ax.legend()
    return ax
