"""Estimates beside an exact curve."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from thimble_blackjax._core import checks
from thimble_blackjax.plots._axes import axes, color, literal, marker
from thimble_blackjax.stats.pairs import from_pairs

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PARTS = {"real": np.real, "imag": np.imag}
_RESIDUALS = "residuals"


def _one_observable(scan: xr.Dataset, observable: str | None) -> xr.Dataset:
    """One observable of a scan, along its single parameter."""
    if not {"value_re", "error_re", "observable"} <= set(scan.variables):
        raise ValueError("scan is not a scan's Dataset; pass what tb.scan returns.")
    names = [str(name) for name in np.atleast_1d(scan["observable"].values)]
    name = checks.choice("observable", names[0] if observable is None else observable, names)
    chosen = scan.sel(observable=name) if "observable" in scan.dims else scan
    varied = [dim for dim, size in chosen["value_re"].sizes.items() if size > 1]
    varied = varied or list(chosen["value_re"].dims[:1])
    if len(varied) != 1:
        raise ValueError(f"scan must vary one parameter, not {varied}; select with scan.sel(...).")
    return chosen.isel({dim: 0 for dim in chosen["value_re"].dims if dim not in varied})


def _residual_axes(ax: "Axes") -> "Axes":
    """The panel under ``ax``, which repeated calls share."""
    from mpl_toolkits.axes_grid1 import make_axes_locatable

    for sibling in ax.get_shared_x_axes().get_siblings(ax):
        if sibling.get_gid() == f"{_RESIDUALS}-{id(ax)}":
            return sibling
    if (cell := ax.get_subplotspec()) is None:
        panel = make_axes_locatable(ax).append_axes("bottom", "30%", pad=0.08, sharex=ax)
    else:  # a layout engine leaves room only for the labels of axes in a grid
        rows = cell.subgridspec(2, 1, height_ratios=[3, 1], hspace=0.04)
        ax.set_subplotspec(rows[0])
        panel = ax.figure.add_subplot(rows[1], sharex=ax)
    panel.set(gid=f"{_RESIDUALS}-{id(ax)}", ylabel="minus exact")
    panel.axhline(0.0, color="black", linewidth=1)
    ax.tick_params(labelbottom=False)
    return panel


def against_exact(
    scan: xr.Dataset | ArrayLike,
    observable: str | None = None,
    *,
    value: ArrayLike | None = None,
    error: ArrayLike | None = None,
    exact: ArrayLike | Callable[[float], complex] | None = None,
    part: str = "real",
    label: str = "estimate",
    ax: "Axes | None" = None,
) -> "Axes":
    """Estimates against a parameter, with the exact curve, and their residuals in a panel below.

    Points of unbounded error are marked on the lower edge. Calling it again adds a series.

    Parameters
    ----------
    scan
        The Dataset of `scan` over one parameter; or the parameter's values, with ``value``,
        ``error`` and ``exact`` as arrays of their length.
    observable
        Which of a Dataset's observables to show, by default the first; otherwise the axis label.
    exact
        Exact values at the points, or a function of the parameter; by default the Dataset's.
    part
        ``"real"`` or ``"imag"``.
    label
        The series' name in the legend.
    ax
        The axes to draw on, which are returned.

    Examples
    --------
    >>> table = tb.scan(tb.models.one_link, {"mu": [2.5, 3.0]}, seed=0, flow_time=0, num_draws=500)
    >>> ax = tb.plots.against_exact(table, "plaquette")
    """
    take, parameter = _PARTS[checks.choice("part", part, _PARTS)], "parameter"
    if isinstance(scan, xr.Dataset):
        chosen = _one_observable(scan, observable)
        observable, parameter = chosen["observable"].item(), str(chosen["value_re"].dims[0])
        value, error, stored = (
            from_pairs(np.stack([chosen[f"{key}_re"], chosen[f"{key}_im"]], axis=-1))
            for key in ("value", "error", "exact")
        )
        scan, exact = chosen[parameter], stored if exact is None else exact
    points = np.asarray(scan)
    known = [exact(point) for point in points.tolist()] if callable(exact) else exact
    if points.ndim != 1 or any(np.asarray(x).shape != points.shape for x in (value, error, known)):
        raise ValueError("value, error and exact must each hold one number for each point of scan.")
    order = np.argsort(points)
    points = points[order]
    value, error, known = (take(np.asarray(x))[order] for x in (value, error, known))
    if np.isnan(known).all():
        raise ValueError(f"{observable!r} has no exact values; pass them as exact=.")

    ax = axes(ax)
    panel = _residual_axes(ax)
    if "exact" not in ax.get_legend_handles_labels()[1]:
        grid, curve = points, known
        if callable(exact) and points.dtype.kind == "f":
            grid = np.linspace(points[0], points[-1], 200)
            curve = take(np.array([exact(point) for point in grid.tolist()]))
        ax.plot(grid, curve, color="black", linewidth=1, label="exact")
    sound = np.isfinite(value) & np.isfinite(error)
    shade, shape = color(len(ax.containers)), marker(len(ax.containers))
    style: dict = {"yerr": error[sound], "fmt": shape, "markersize": 4, "color": shade}
    ax.errorbar(points[sound], value[sound], label=literal(label), **style)
    panel.errorbar(points[sound], (value - known)[sound], **style)
    if not sound.all():
        edge: dict = {"transform": ax.get_xaxis_transform(), "color": shade}
        name = f"{literal(label)}, undetermined"
        ax.plot(points[~sound], np.full((~sound).sum(), 0.03), "x", label=name, **edge)
    ax.set_ylabel(f"{'Re' if part == 'real' else 'Im'} {literal(observable or 'value')}")
    panel.set_xlabel(literal(parameter))
    ax.legend()
    return ax
