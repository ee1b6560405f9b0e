"""What a contour gains: the average phase during training, and as the model grows."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, cast

import numpy as np
import xarray as xr

from thimble_blackjax._core.types import Json, Reals
from thimble_blackjax.plots._axes import axes, color, literal, marker
from thimble_blackjax.results.container import Run, description_of, weights_in
from thimble_blackjax.results.estimate import average_phase, runs_in
from thimble_blackjax.stats.ratio import is_resolved

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("contour", "log_gain", "average_phase")
LIMIT_SIGMAS = 2
_ARROW = [(-1, 0), (1, 0), (0, 0), (0, -3), (-0.7, -2), (0, -3), (0.7, -2)]  # down from a bar
UPPER_LIMIT: Json = {"marker": _ARROW, "fillstyle": "none", "linestyle": ""}


def _is_run(value: object) -> bool:
    if isinstance(value, Mapping):
        is_groups = all(isinstance(group, xr.Dataset) for group in value.values())
        return isinstance(value, xr.DataTree) or (is_groups and "sample_stats" in value)
    return False


def _history(source: xr.Dataset | Run | Sequence[Json]) -> tuple[list[str], Reals, Reals]:
    """The contour's label, the gain and the measured phase at each step."""
    if _is_run(source):
        reports = [report for _, report in runs_in(cast(Run, source)) if report.get("training")]
        if not reports:
            raise ValueError(
                "history_or_idata is a run that trained no contour; sample without method, "
                "flow_time and contour, or pass the history of tb.optimize_contour."
            )
        source = reports[0]["training"]
    try:
        labels, gains, phases = (
            source[name].values
            if isinstance(source, xr.Dataset)
            else [step[name] for step in cast(Sequence[Json], source)]
            for name in _COLUMNS
        )
        return [str(label) for label in labels], np.array(gains, float), np.array(phases, float)
    except (LookupError, TypeError, ValueError):
        raise ValueError(
            f"history_or_idata must hold {', '.join(_COLUMNS)} for each step; pass a run, or the "
            "second result of tb.optimize_contour."
        ) from None


def training(
    history_or_idata: xr.Dataset | Run | Sequence[Json], ax: "Axes | None" = None
) -> "Axes":
    """The average phase at each step of training a contour, on a logarithmic axis.

    The points are measured, and cannot fall below the noise of a step's few draws. The line is
    inferred from the gain, which is known even there. It passes through the last point, so it lies
    too high if that point is noise too. Its colour shows the families in use, including those that
    were tried and dropped.

    Parameters
    ----------
    history_or_idata
        The history from `optimize_contour`, or a run that trained its contour. Of merged runs, the
        first that trained is shown.
    ax
        The axes to draw on, which are returned.

    Examples
    --------
    >>> _, history = tb.optimize_contour(tb.models.one_link(), seed=0, families=["sitewise"])
    >>> ax = tb.plots.training(history)
    """
    labels, gains, phases = _history(history_or_idata)
    measured = np.flatnonzero(np.isfinite(gains + phases) & (phases > 0))
    if not len(measured):
        raise ValueError(
            "history_or_idata must hold a step with a phase above 0; pass the whole history."
        )
    inferred = phases[measured[-1]] * np.exp(gains - gains[measured[-1]])
    ax, families = axes(ax), list(dict.fromkeys(labels))
    for family, stretch in itertools.groupby(range(len(labels)), labels.__getitem__):
        own = list(stretch)
        steps = np.arange(max(own[0] - 1, 0), own[-1] + 1)  # from the step before, to join up
        if len(steps) > 1 or len(labels) == 1:
            is_named = literal(family) in ax.get_legend_handles_labels()[1]
            name, shade = None if is_named else literal(family), color(families.index(family))
            ax.plot(steps, inferred[steps], color=shade, linewidth=2, label=name)
    ax.plot(measured, phases[measured], "o", color="0.25", markersize=3.5, label="measured")
    ax.set(yscale="log", xlabel="step of training", ylabel="average phase")
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax


def _phase_of(run: Run) -> tuple[int, float, float]:
    """The number of variables, the phase's modulus and its error; or an upper limit and NaN."""
    size = sum(math.prod(shape) for _, shape in description_of(run)["layout"])
    value, error = map(complex, average_phase(weights_in(run), runs_in(run))[:2])
    if not is_resolved(value, error):
        limit = abs(value) + LIMIT_SIGMAS * max(error.real, error.imag)
        return size, float(np.fmin(limit, 1.0)), math.nan
    along = math.hypot(value.real * error.real, value.imag * error.imag) / abs(value)
    return size, abs(value), along


def phase_against_volume(runs: Mapping[str, Sequence[Run]], ax: "Axes | None" = None) -> "Axes":
    """The modulus of the average phase, on a logarithmic axis, against the number of variables.

    A phase that falls exponentially with the volume gives a straight line. One that is compatible
    with zero is drawn as an upper limit, two errors above its value, with an arrow pointing down.

    Parameters
    ----------
    runs
        For each series, its name in the legend and a list of runs.
    ax
        The axes to draw on, which are returned.

    Examples
    --------
    >>> models = [tb.Model(lambda x: jnp.sum(x**2 / 2 - 1j * x), np.zeros(n)) for n in (1, 2)]
    >>> runs = [tb.sample(m, seed=0, flow_time=0, plane="real", num_draws=500) for m in models]
    >>> ax = tb.plots.phase_against_volume({"real plane": runs})
    """
    if not isinstance(runs, Mapping) or _is_run(runs) or not runs:
        raise ValueError('runs must map labels to lists of runs; pass {"shift": [small, large]}.')
    series = []
    for label, own in runs.items():
        if not isinstance(own, list | tuple) or not own or not all(map(_is_run, own)):
            raise ValueError(
                f"runs[{label!r}] must be a list of one run or more; pass results of tb.sample."
            )
        series.append((literal(label), np.array(sorted(map(_phase_of, own))).T))
    ax = axes(ax)
    # Calling it again adds series in new colours.
    for index, (label, (sizes, phases, errors)) in enumerate(series, len(ax.containers)):
        known, shade = np.isfinite(errors), color(index)
        line = f"{marker(index)}-"
        ax.errorbar(sizes[known], phases[known], errors[known], fmt=line, color=shade, label=label)
        ax.plot(sizes[~known], phases[~known], color=shade, markersize=24, **UPPER_LIMIT)
    is_limited = any(np.isnan(errors).any() for _, (_, _, errors) in series)
    if is_limited and "upper limit" not in ax.get_legend_handles_labels()[1]:
        ax.plot([], [], color="0.25", label="upper limit", markersize=13, **UPPER_LIMIT)
    ax.set(yscale="log", xlabel="number of variables", ylabel="|average phase|")
    ax.margins(y=0.1)  # room for the arrows
    ax.locator_params(axis="x", integer=True)
    ax.legend()
    return ax
