"""An observable that falls below its noise, with and without what lowers that."""

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from thimble_blackjax._core import checks
from thimble_blackjax.plots._axes import axes, color, literal, marker
from thimble_blackjax.plots.gains import LIMIT_SIGMAS, UPPER_LIMIT
from thimble_blackjax.results.container import Run, description_of
from thimble_blackjax.results.estimate import estimate

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def signal(
    idata: Run,
    observable: str | None = None,
    *,
    at: ArrayLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """The size of each element of an observable on a logarithmic axis, beside the exact curve.

    The plain means are shown too, if contours of its own or control variates have improved on them.
    A mean within two errors of zero is drawn as an upper limit.

    Parameters
    ----------
    idata
        A run, as for `estimate`.
    observable
        One with a single axis, such as a correlator; by default the first.
    at
        The area or the time of each element; by default its label, or else its index.
    ax
        The axes to draw on, which are returned.

    Examples
    --------
    >>> waves = {"wave": lambda x: jnp.exp(1j * jnp.arange(4) * x)}
    >>> idata = tb.sample(tb.Model(lambda x: x**2 / 2, 0.0, waves), seed=0, num_draws=500)
    >>> ax = tb.plots.signal(idata)
    """
    estimates, names = estimate(idata), list(description_of(idata)["observables"])
    name = checks.choice("observable", observable or next(iter(names), ""), names)
    if np.ndim((entry := estimates[name]).value) != 1:
        raise ValueError(
            f"observable {name!r} must have one axis, but has the shape {np.shape(entry.value)}; "
            "stack its values for several areas or times."
        )
    ((dim, labels),) = estimates.to_xarray(name).coords.items()
    places = np.asarray(labels if at is None else at)
    if places.shape != entry.value.shape:
        raise ValueError(
            f"at must hold {len(entry.value)} values, one for each element; pass those."
        )
    if places.dtype.kind not in "iuf":
        places = np.array([literal(x) for x in places])
    ax = axes(ax)
    if entry.exact is not None:
        ax.plot(places, np.abs(entry.exact), color="black", linewidth=1, label="exact")
    series = {"estimate": (entry.value, entry.error)}
    if entry.gain is not None:
        series["plain mean"] = entry.plain_value, entry.plain_error
    for index, (label, (value, error)) in enumerate(series.items()):
        size, error = abs(value), np.maximum(error.real, error.imag)
        is_clear = size > LIMIT_SIGMAS * error * 2**0.5
        style: dict = {"color": color(index), "zorder": 4 - index}
        if is_clear.any():
            points = places[is_clear], size[is_clear], error[is_clear]
            ax.errorbar(*points, fmt=marker(index), markersize=4 + 2 * index, label=label, **style)
        if (is_limit := ~is_clear & np.isfinite(error)).any():
            limits = places[is_limit], (size + LIMIT_SIGMAS * error)[is_limit]
            ax.plot(*limits, markersize=14, label=f"{label}, upper limit", **style, **UPPER_LIMIT)
    is_named = at is None and not str(dim).endswith("_dim_0")
    ax.set(
        yscale="log", ylabel=f"|{literal(name)}|", xlabel=literal(dim) if is_named else "element"
    )
    ax.legend()
    return ax
