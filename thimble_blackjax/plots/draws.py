"""Pictures of a run's draws."""

from typing import TYPE_CHECKING

import numpy as np

from thimble_blackjax._core import checks, formatting
from thimble_blackjax.plots._axes import axes, color
from thimble_blackjax.results.container import (
    Run,
    check_of,
    datasets,
    description_of,
    field_of,
    weights_in,
)
from thimble_blackjax.results.estimate import average_phase, runs_in
from thimble_blackjax.results.thimbles import label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_THIMBLES_SHOWN = 7


def phase(idata: Run, *, bins: int = 60, ax: "Axes | None" = None) -> "Axes":
    """The distribution of the phase Im S_eff. The flatter it is, the worse the sign problem.

    Examples
    --------
    >>> idata = tb.sample(tb.models.one_link(), seed=0, flow_time=0, num_draws=500)
    >>> ax = tb.plots.phase(idata)
    """
    bins, rows = checks.integer("bins", bins), weights_in(idata)
    value, error, _, _ = average_phase(rows, runs_in(idata))
    ax = axes(ax)
    text = f"average phase {formatting.complex_with_error(complex(value), complex(error))}"
    ax.hist(
        -np.angle(rows.singles).ravel(),
        np.linspace(-np.pi, np.pi, bins + 1).tolist(),
        weights=np.abs(rows.singles).ravel(),
        density=True,
        alpha=0.7,
        color=color(len(ax.containers)),
        label=text,
    )
    ax.axhline(1 / (2 * np.pi), color="0.4", linewidth=0.8, linestyle=":")
    ax.set_xticks(np.pi * np.linspace(-1, 1, 5), ["−π", "−π/2", "0", "π/2", "π"])
    ax.set(xlim=(-np.pi, np.pi), xlabel="phase", ylabel="density")
    ax.margins(y=0.2)
    ax.legend()
    return ax


def thimbles(idata: Run, *, ax: "Axes | None" = None) -> "Axes":
    """Each chain's share of draws on each thimble. Chains that mix have like bars.

    Examples
    --------
    >>> idata = tb.sample(tb.models.one_link(), seed=0, flow_time=0.1, num_draws=200)
    >>> ax = tb.plots.thimbles(idata)
    """
    weights_in(idata)
    critical_action = check_of(idata, "critical_action")
    if critical_action is None:
        raise ValueError("idata has no thimble labels; sample at a flow_time above 0.")
    labels, actions = label(critical_action)
    shares = {}
    for index, action in enumerate(actions[:_MAX_THIMBLES_SHOWN]):
        turn = np.angle(np.exp(1j * action.imag))
        shares[f"{index}: S = {action.real:z.2f} {turn:+z.2f}i"] = np.mean(labels == index, axis=1)
    shares["others"] = np.mean(labels >= _MAX_THIMBLES_SHOWN, axis=1)
    shares["not identified"] = np.mean(labels < 0, axis=1)

    ax = axes(ax)
    chains = [str(chain) for chain in datasets(idata)["sample_stats"]["chain"].values]
    bottom = np.zeros(len(chains))
    for index, (name, share) in enumerate(shares.items()):
        if share.any():
            shade = {"others": "0.5", "not identified": "0.85"}.get(name, color(index))
            ax.bar(chains, share, bottom=bottom, label=name, color=shade)
            bottom = bottom + share
    ax.set(ylim=(0, 1), xlabel="chain", ylabel="share of draws")
    ax.legend(title="thimble", loc="lower right", fontsize="small", framealpha=1)
    return ax


def proposals(idata: Run, *, bins: int = 80, ax: "Axes | None" = None) -> "Axes":
    """Histograms of the flowed field's mean real part: where tempering proposed, and the draws.

    Examples
    --------
    >>> idata = tb.sample(tb.models.one_link(), seed=0, flow_time=0.1, num_draws=200)
    >>> ax = tb.plots.proposals(idata)
    """
    bins = checks.integer("bins", bins)
    weights_in(idata)
    fields = {"proposals": field_of(idata, "proposal"), "draws": field_of(idata, "field")}
    means = {name: x.real.mean(axis=2).ravel() for name, x in fields.items() if x is not None}
    if "draws" not in means:
        raise ValueError("idata holds no fields; sample again and store them.")
    if "proposals" not in means:
        ax = axes(ax)
        ax.set_title("no tempered proposals are stored", fontsize="small")
    means = {name: values[np.isfinite(values)] for name, values in means.items()}
    edges = np.histogram_bin_edges(np.concatenate(list(means.values())), bins).tolist()
    ax = axes(ax)
    for name, values in means.items():
        style: dict = {"alpha": 0.6} if name == "draws" else {"histtype": "step", "zorder": 3}
        ax.hist(values, edges, log=True, label=name, color=color(name != "draws"), **style)
    ax.set(xlabel="Re z, averaged over the variables", ylabel="count, not reweighted")
    ax.legend()
    return ax


def ladder(idata: Run, *, ax: "Axes | None" = None) -> "Axes":
    """The acceptance rate on each rung of the ladder, and that of moves across it.

    Examples
    --------
    >>> idata = tb.sample(tb.models.one_link(), seed=0, flow_time=0.1, num_draws=200)
    >>> ax = tb.plots.ladder(idata)
    """
    weights_in(idata)
    groups = datasets(idata)
    stats = groups["sample_stats"]
    if "rung_acceptance" not in stats:
        raise ValueError(
            "idata has no ladder; sample with tempering at a flow_time above 0, or give "
            "to_inference_data a tempering kernel's info."
        )
    has_levels = "ladder" in groups.get("tuning", ())
    ax = axes(ax)
    merged = "runs" in description_of(groups)
    for run, (own, _) in enumerate(runs_in(groups)):
        rates = stats["rung_acceptance"].isel(chain=own).mean(("chain", "draw")).values
        times = np.arange(len(rates))
        if has_levels:
            times = groups["tuning"].isel(run=run, missing_dims="ignore")["ladder"].values
        count = min(len(rates), len(times))
        name = f"run {run}" if merged else "each rung"
        ax.plot(times[:count], rates[:count], "o-", color=color(run), label=name)
    overall = float(stats["acceptance_rate"].mean())
    ax.axhline(overall, color="0.3", linestyle="--", label="across the ladder")
    # A loop of one's own may temper something else than the flow time.
    is_flow = np.isclose(times[0], runs_in(groups)[-1][1].get("flow_time", times[0]))
    xlabel = "rung" if not has_levels else "flow time" if is_flow else "level"
    ax.set(ylim=(0, 1.03), xlabel=xlabel, ylabel="acceptance rate")
    ax.legend()
    return ax
