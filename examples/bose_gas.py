"""Draw the README's picture: a Bose gas with and without a better contour.

python examples/bose_gas.py [--sites 32] [--out bose-gas.png]
"""

import argparse
import warnings

import matplotlib.pyplot as plt
import numpy as np

import thimble_blackjax as tb

WAYS = {
    "tb.sample": ({}, "o", "C0"),
    "plain reweighting": ({"flow_time": 0, "plane": "real"}, "s", "C1"),
}


def real_parts(scan, name):
    chosen = scan.sel(observable=name)
    return chosen["value_re"].values, chosen["error_re"].values


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", default="bose-gas.png")
    parser.add_argument("--sites", type=int, default=32)
    arguments = parser.parse_args()
    fixed = {"n_time": arguments.sites}
    warnings.simplefilter("ignore", tb.SamplingWarning)  # the picture marks what they report
    plt.style.use("thimble_blackjax.plots.style")
    figure, (left, right) = plt.subplots(1, 2, sharex=True, figsize=(8.4, 3.4))

    mus, fine = np.linspace(0.4, 1.6, 7), np.linspace(0.4, 1.6, 61)
    exact = [tb.models.bose_gas(mu=mu, **fixed).exact["density"] for mu in fine]
    right.plot(fine, exact, color="black", linewidth=1, label="exact")
    for label, (options, marker, color) in WAYS.items():
        scan = tb.scan(
            tb.models.bose_gas, {"mu": mus}, fixed=fixed, seed=0, num_draws=10_000, **options
        )
        (phase, noise), (density, error) = (
            real_parts(scan, x) for x in ("average_phase", "density")
        )
        is_known = np.isfinite(error)
        style = {"fmt": marker, "color": color, "markersize": 5}
        left.errorbar(mus, phase, noise, linestyle=":", **style)
        right.errorbar(mus[is_known], density[is_known], error[is_known], label=label, **style)
        if not is_known.all():
            edge = {"transform": right.get_xaxis_transform(), "label": f"{label}: undetermined"}
            right.plot(mus[~is_known], 0.04 + 0 * mus[~is_known], "x", color=color, **edge)
        print(label, "points without a finding:", scan["ok"].values.sum())

    left.set(title="What survives the cancellation", ylabel="average phase", ylim=(-0.05, 1.05))
    right.set(title="The answer", ylabel="density")
    right.margins(y=0.15)
    for ax in (left, right):
        ax.set_xlabel("chemical potential μ")
    entries = sorted(zip(*right.get_legend_handles_labels(), strict=True), key=lambda x: len(x[1]))
    right.legend(*zip(*entries, strict=True))
    figure.savefig(arguments.out)


if __name__ == "__main__":
    main()
