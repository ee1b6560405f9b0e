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
from thimble_blackjax._core.formatting import with_error

POINT = {"n_sites": 16, "mass": 1.0, "g2": 1 / 6}
FLOW_TIME = 0.5
FLOW_TIMES = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5)
# The paper starts from the tangent plane of the main thimble, even where it does not flow.
OPTIONS = {"plane": "shifted", "progress_bar": False}
PUBLISHED = {"trapped": "0.470(2)", "tempered": "0.602(20)"}
MEAN_FIELD = "Re φ, averaged over the sites"
BINS = np.linspace(-1, 1, 101)
SPACING = 2 * np.pi / POINT["n_sites"]  # of the thimbles, in the mean field
COLORS = {"trapped": "C1", "tempered": "C2"}  # as in the figure of the condensate


def mean_field(idata, group="flowed_field"):
    """The real part of the site-averaged field, as (chain, draw)."""
    field = idata[group]["x"].sel(part="re").values
    return field.mean(axis=-1)


def draw_action(model):
    """The barriers between thimbles rise with the flow time."""
    ax = tb.plots.action_slice(model, (0.0, 0.05, 0.2, FLOW_TIME), span=(-0.8, 0.8))
    ax.set_xlabel("constant field, before the flow")
    ax.legend(loc="upper left", bbox_to_anchor=(1, 1))
    return ax.figure


def draw_trapping(runs):
    """Without tempering, the side thimbles are lost as the flow time grows."""
    figure, axes = plt.subplots(2, 3, sharex=True, sharey=True, figsize=(7.5, 4.2))
    shades = plt.colormaps["viridis"](np.linspace(0.8, 0, len(runs)))
    for ax, shade, (flow_time, idata) in zip(axes.flat, shades, runs.items(), strict=True):
        ax.hist(mean_field(idata).ravel(), BINS, density=True, log=True, color=shade)
        ax.set_title(f"T = {flow_time:g}")
    figure.supxlabel(MEAN_FIELD)
    figure.supylabel("density")
    return figure


def draw_condensate(scans):
    """The trapped chain misses the exact curve, and the tempered one follows it."""
    ax = plt.subplots(figsize=(6.8, 5))[1]

    def exact(mu):
        return np.interp(mu, grid, curve)

    grid = np.linspace(*scans["T = 0"]["mu"].values[[0, -1]], 41)
    curve = [tb.models.thirring(mu=mu, **POINT).exact["condensate"] for mu in grid]
    for label, scan in scans.items():
        tb.plots.against_exact(scan, "condensate", exact=exact, label=label, ax=ax)
    return ax.figure


def draw_tempering(runs):
    """Tempering brings the side thimbles back."""
    figure, axes = plt.subplots(1, 2, sharey=True, figsize=(7.5, 3.2))
    for ax, (name, idata) in zip(axes, runs.items(), strict=True):
        ax.hist(mean_field(idata).ravel(), BINS, density=True, log=True, color=COLORS[name])
        ax.set(title=name, xlabel=MEAN_FIELD)
    axes[0].set_ylabel("density")
    return figure


def draw_proposals(tempered):
    """Where the tempered transitions led, accepted or not."""
    figure, (trace, side) = plt.subplots(1, 2, sharey=True, width_ratios=(3, 1), figsize=(7.5, 3.6))
    proposals = mean_field(tempered, "proposal")
    for height in SPACING * np.arange(-1.5, 2):  # the zeros between the thimbles
        for ax in (trace, side):
            ax.axhline(height, color="0.8", linewidth=0.8, zorder=0)
    trace.plot(proposals[0, :200], "o", markersize=3.5)
    trace.set(title="200 proposals of one chain", xlabel="transition", ylabel=MEAN_FIELD)
    side.hist(proposals[np.isfinite(proposals)], BINS, orientation="horizontal", log=True)
    side.set(title="all proposals", xlabel="count", ylim=BINS[[0, -1]])
    return figure


def table(model, runs):
    """The condensate of each run beside the paper's, in Markdown."""
    lines = [
        "| run | paper | here | draws off the main thimble | flow solves | findings |",
        "|---|---|---|---|---|---|",
        f"| exact | 0.575 | {model.exact['condensate']:.4f} | | | |",
    ]
    for name, idata in runs.items():
        entry = tb.estimate(idata)["condensate"]
        away = np.mean(abs(mean_field(idata)) > SPACING / 2)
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
    plt.style.use("thimble_blackjax.plots.style")

    def save(name, figure):
        path = arguments.out / f"paper-{name}.png"
        figure.savefig(path)
        print(f"{time.monotonic() - began:4.0f} s  {path}", flush=True)

    def sample(seed, method, flow_time, draws):
        options = {"method": method, "flow_time": flow_time, "num_draws": round(scale * draws)}
        return tb.sample(model, seed=seed, **options, **OPTIONS)

    def scan(seed, method, flow_time, draws):
        grid = {"mu": np.linspace(0.8, 1.4, points)}
        options = {"method": method, "flow_time": flow_time, "num_draws": round(scale * draws)}
        return tb.scan(tb.models.thirring, grid, seed=seed, fixed=POINT, **options, **OPTIONS)

    model = tb.models.thirring(mu=1.0, **POINT)
    save("action", draw_action(model))

    local = {t: sample(seed, "local", t, 1500) for seed, t in enumerate(FLOW_TIMES)}
    trapped = local[FLOW_TIME]
    save("trapping", draw_trapping(local))

    scans = {
        "T = 0": scan(6, "local", 0.0, 10_000),
        "T = 0.5, trapped": scan(7, "local", FLOW_TIME, 120),
        "T = 0.5, tempered": scan(9, "tempered", FLOW_TIME, 1000),
    }
    save("condensate", draw_condensate(scans))

    tempered = sample(8, "tempered", FLOW_TIME, 3000)
    runs = {"trapped": trapped, "tempered": tempered}
    save("tempering", draw_tempering(runs))
    save("proposals", draw_proposals(tempered))
    print(f"\n{table(model, runs)}")
    print(f"\n{time.monotonic() - began:.0f} s in all, {time.process_time():.0f} s of CPU.")


if __name__ == "__main__":
    main()
