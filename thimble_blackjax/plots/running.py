"""Each chain's phase, and its reweighted estimates as they settle."""

import itertools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from thimble_blackjax._core import checks
from thimble_blackjax.plots._axes import color, literal
from thimble_blackjax.results.container import Run, batch_size_of, records_of
from thimble_blackjax.results.estimate import checked_groups, estimate
from thimble_blackjax.stats.ratio import MIN_DRAWS, reweight

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_ROWS, _MAX_CHAINS = 6, 8
_NUM_LENGTHS, _MAX_DOTS = 48, 2000  # of each chain
_PARTS = {"Re": np.real, "Im": np.imag}


def _elements(shapes: dict[str, tuple[int, ...]]) -> list[tuple[str, tuple[int, ...]]]:
    """The first few, with one of every observable before the second of any."""
    own = [
        [(name, i) for i in itertools.islice(np.ndindex(shape), _MAX_ROWS)]
        for name, shape in shapes.items()
    ]
    chosen = [x for layer in itertools.zip_longest(*own) for x in layer if x][:_MAX_ROWS]
    return [x for elements in own for x in elements if x in chosen]


def _draw_running(ax: "Axes", draws: np.ndarray, values: np.ndarray, errors: np.ndarray) -> None:
    """``values`` and ``errors`` are (chain, length)."""
    for chain, (value, error) in enumerate(zip(values, errors, strict=True)):
        ax.plot(draws, value, color=color(chain), linewidth=1)
        ax.fill_between(draws, value - error, value + error, color=color(chain), alpha=0.15, lw=0)
    # The first ratios may be wild, so the later ones set the scale.
    late = np.array([values - errors, values + errors])[..., len(draws) // 6 :]
    late = late[np.isfinite(late)]
    if late.size:
        margin = max(np.ptp(late) / 4, 1e-3 * abs(late).max(), 1e-12)
        ax.set_ylim(late.min() - margin, late.max() + margin)
    ax.ticklabel_format(axis="y", useOffset=False)


def trace(idata: Run, observables: str | Sequence[str] | None = None) -> np.ndarray:
    """For each chain, its phase and its running reweighted estimates, with bands of one error.

    Unlike ArviZ's traces, which show the unweighted draws, these lines converge to the answer.
    The black line is that of `estimate`. At most eight chains and six elements are drawn.

    Parameters
    ----------
    idata
        A run.
    observables
        The names of those to show; by default all.

    Returns
    -------
    The axes of a new figure, in two columns: the phase and the running average phase, then the
    real and the imaginary part of each element.

    Examples
    --------
    >>> idata = tb.sample(tb.models.one_link(), seed=0, flow_time=0, num_draws=500)
    >>> axes = tb.plots.trace(idata)
    """
    import matplotlib.pyplot as plt

    groups = checked_groups(idata)
    rows, estimates = records_of(groups), estimate(groups)
    asked = [observables] if isinstance(observables, str) else observables
    names = [checks.choice("observable", name, rows.observables) for name in asked or ()]
    weighted = {name: rows.weighted(name) for name in names or rows.observables}
    elements = _elements({name: values.shape[2:] for name, values in weighted.items()})
    chains, count = groups["sample_stats"]["chain"].values[:_MAX_CHAINS], rows.weights.shape[1]
    lengths = np.unique(
        np.linspace(0, count, _NUM_LENGTHS + 1).astype(int).clip(min(MIN_DRAWS, count))
    )
    draws = (groups["sample_stats"]["draw"].values + 1) * batch_size_of(groups)

    def running(numerators: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The values and the errors, each as (chain, length)."""
        ratios = [
            [reweight(numerators[[chain], :n], weights[[chain], :n])[:2] for n in lengths]
            for chain in range(len(chains))
        ]
        return np.moveaxis(np.array(ratios), 2, 0)

    size = (8, 0.7 + 1.7 * (len(elements) + 1))
    figure, axes = plt.subplots(
        len(elements) + 1, 2, sharex=True, squeeze=False, figsize=size, layout="constrained"
    )
    shown = slice(None, None, 1 + count // _MAX_DOTS)
    for row, chain in enumerate(chains):
        phases = -np.angle(rows.singles[row, shown])
        style: dict = {"color": color(row), "label": f"chain {chain}", "rasterized": True}
        axes[0, 0].plot(draws[shown], phases, ".", markersize=1.5, alpha=0.5, **style)
    axes[0, 0].set_yticks([-np.pi, 0, np.pi], ["−π", "0", "π"])
    axes[0, 0].set(title="phase of each draw", ylim=(-3.3, 3.3))
    values, errors = running(rows.weights, rows.moduli)
    _draw_running(axes[0, 1], draws[lengths - 1], abs(values), abs(errors))
    axes[0, 1].set_title("|average phase| so far")
    for pair, (name, index) in zip(axes[1:], elements, strict=True):
        values, errors = running(np.moveaxis(weighted[name], (0, 1), (-2, -1))[index], rows.weights)
        title = literal(estimates._elements.name(name, index))
        for ax, (text, part) in zip(pair, _PARTS.items(), strict=True):
            _draw_running(ax, draws[lengths - 1], part(values), part(errors))
            final = part(np.asarray(estimates[name].value)[index])
            ax.axhline(final, color="black", linestyle="--", linewidth=0.8, label="estimate")
            ax.set_title(f"{text} {title}, reweighted so far")
    for ax in axes[-1]:
        ax.set_xlabel("draw")
        ax.locator_params(axis="x", nbins=4)
    handles = axes[0, 0].lines + axes[-1, 0].lines[len(chains) :]
    figure.legend(
        handles=handles, loc="outside upper center", ncols=5, markerscale=6, frameon=False
    )
    return axes
