"""Redraw the five figures and the table of arXiv:1703.02414 from real runs.

    python examples/paper.py [--out FOLDER] [--quick]

The figures go to FOLDER (docs/figures renews the manual's), and the table to standard output.
"""

import argparse
import time
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import thimble_blackjax as tb
from thimble_blackjax.results.formatting import with_error

POINT = {"n_sites": 16, "mass": 1.0, "g2": 1 / 6}
FLOW_TIME = 0.5
FLOW_TIMES = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5)
# The paper starts from the tangent plane of the main thimble, even where it does not flow.
OPTIONS = {"plane": "shifted", "progress_bar": False}
PUBLISHED = {"trapped": "0.470(2)", "tempered": "0.602(20)"}
MEAN_FIELD = "Re φ, averaged over the sites"
BINS = np.linspace(-1, 1, 101)


def mean_field(idata, group="flowed_field"):
    """The real part of the site-averaged field, as (chain, draw)."""
    field = idata[group]["x"].sel(part="re").values
    return field.mean(axis=-1)


def histogram(ax, values, label, filled=False):
    style = {"alpha": 0.45} if filled else {"histtype": "step", "linewidth": 1.3}
    ax.hist(values[np.isfinite(values)], BINS, density=True, log=True, label=label, **style)
    ax.set(xlabel=MEAN_FIELD, ylabel="density")
    ax.legend()


def draw_action(model):
    """The barriers between thimbles rise with the flow time."""
    ax = tb.plots.action_slice(model, (0.0, 0.05, 0.2, FLOW_TIME), span=(-0.8, 0.8))
    ax.set_xlabel("constant field, before the flow")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax.figure


def draw_trapping(runs):
    """Without tempering, the side thimbles are lost as the flow time grows."""
    figure, axes = plt.subplots(2, 3, sharex=True, sharey=True, figsize=(7.5, 4))
    for ax, (flow_time, idata) in zip(axes.flat, runs.items(), strict=True):
        ax.hist(mean_field(idata).ravel(), BINS, density=True, log=True)
        ax.set_title(f"T = {flow_time:g}", fontsize="medium")
    figure.supxlabel(MEAN_FIELD, fontsize="medium")
    figure.supylabel("density", fontsize="medium")
    return figure


def draw_condensate(scans):
    """The trapped chain misses the exact curve."""
    ax = plt.subplots(figsize=(6.4, 4.6))[1]

    def exact(mu):
        return np.interp(mu, grid, curve)

    grid = np.linspace(*scans["T = 0"]["mu"].values[[0, -1]], 41)
    curve = [tb.models.thirring(mu=mu, **POINT).exact["condensate"] for mu in grid]
    for label, scan in scans.items():
        tb.plots.against_exact(scan, "condensate", exact=exact, label=label, ax=ax)
    return ax.figure


def draw_tempering(trapped, tempered):
    """Tempering brings the side thimbles back."""
    figure, ax = plt.subplots()
    histogram(ax, mean_field(tempered), "tempered", filled=True)
    histogram(ax, mean_field(trapped), "without tempering")
    return figure


def draw_proposals(tempered):
    """Where the tempered transitions led, accepted or not."""
    figure, (trace, side) = plt.subplots(1, 2, sharey=True, width_ratios=(3, 1), figsize=(7.5, 3.6))
    proposals, draws = mean_field(tempered, "proposal"), mean_field(tempered)
    trace.plot(proposals.ravel(), ".", markersize=1.5)
    trace.set(xlabel="transition, one chain after another", ylabel=MEAN_FIELD, ylim=BINS[[0, -1]])
    style = {"bins": BINS, "orientation": "horizontal", "log": True}
    side.hist(proposals[np.isfinite(proposals)], alpha=0.45, label="proposals", **style)
    side.hist(draws.ravel(), histtype="step", label="draws", **style)
    side.set_xlabel("count")
    side.legend(fontsize="small", loc="upper right")
    return figure


def table(model, runs):
    """The condensate of each run beside the paper's, in Markdown."""
    spacing = 2 * np.pi / POINT["n_sites"]  # of the thimbles, in the mean field
    lines = [
        "| run | paper | here | draws off the main thimble | flow solves | findings |",
        "|---|---|---|---|---|---|",
        f"| exact | 0.575 | {model.exact['condensate']:.4f} | | | |",
    ]
    for name, idata in runs.items():
        entry = tb.estimate(idata)["condensate"]
        away = np.mean(abs(mean_field(idata)) > spacing / 2)
        solves = int(idata["sample_stats"]["flow_evaluations"].sum())
        codes = ", ".join(f"`{finding.code}`" for finding in tb.diagnose(idata).findings)
        cells = name, PUBLISHED[name], with_error(entry.value.real, entry.error.real)
        lines.append(f"| {' | '.join(cells)} | {away:.1%} | {solves:,} | {codes or 'none'} |")
    return "\n".join(lines)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", type=Path, default=Path("paper"), help="folder for the figures")
    parser.add_argument("--quick", action="store_true", help="few draws: only a rough sketch")
    arguments = parser.parse_args()
    arguments.out.mkdir(parents=True, exist_ok=True)
    scale, points = (0.05, 3) if arguments.quick else (1, 13)
    began = time.monotonic()

    # Most of these runs are trapped on purpose; the table gives the findings that matter.
    warnings.simplefilter("ignore", tb.SamplingWarning)
    plt.rcParams.update({"figure.constrained_layout.use": True, "figure.figsize": (6.4, 3.6)})

    def save(name, figure):
        path = arguments.out / f"paper-{name}.png"
        figure.savefig(path, dpi=110, bbox_inches="tight")
        print(f"{time.monotonic() - began:4.0f} s  {path}", flush=True)

    def sample(seed, method, flow_time, draws):
        options = {"method": method, "flow_time": flow_time, "num_draws": round(scale * draws)}
        return tb.sample(model, seed=seed, **options, **OPTIONS)

    def scan(seed, flow_time, draws):
        grid = {"mu": np.linspace(0.8, 1.4, points)}
        options = {"method": "local", "flow_time": flow_time, "num_draws": round(scale * draws)}
        return tb.scan(tb.models.thirring, grid, seed=seed, fixed=POINT, **options, **OPTIONS)

    model = tb.models.thirring(mu=1.0, **POINT)
    save("action", draw_action(model))

    local = {t: sample(seed, "local", t, 1500) for seed, t in enumerate(FLOW_TIMES)}
    trapped = local[FLOW_TIME]
    save("trapping", draw_trapping(local))

    scans = {"T = 0": scan(6, 0.0, 10_000), "T = 0.5, trapped": scan(7, FLOW_TIME, 120)}
    save("condensate", draw_condensate(scans))

    tempered = sample(8, "tempered", FLOW_TIME, 3000)
    save("tempering", draw_tempering(trapped, tempered))
    save("proposals", draw_proposals(tempered))
    print(f"\n{table(model, {'trapped': trapped, 'tempered': tempered})}")
    print(f"\n{time.monotonic() - began:.0f} s in all, {time.process_time():.0f} s of CPU.")


if __name__ == "__main__":
    main()
