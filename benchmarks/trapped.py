"""What a chain that is trapped on the paper's main thimble should give, and what it gives.

Run: python benchmarks/trapped.py [--seeds 12]
"""

import argparse
import warnings

import numpy as np
from fresh import heading, row

import thimble_blackjax as tb
from thimble_blackjax.results.formatting import with_error
from thimble_blackjax.stats.ratio import reweight

SITES, MASS, G2, MU = 16, 1.0, 1 / 6, 1.0


def by_quadrature(cut=np.pi, num_thimbles=1):
    """The condensate of the central thimbles, with every angle within ``cut`` of zero.

    The determinant depends on the angles' sum alone, and a thimble reaches from one of its zeros
    to the next. The density of that sum is a power of one site's Fourier transform.
    """
    gap = SITES * np.arcsinh(MASS)
    nodes, weights = np.polynomial.legendre.leggauss(400)
    sums = num_thimbles * np.pi * nodes + 1j * (SITES * MU - gap)
    angles, waves = cut * nodes + 1j * sums[0].imag / SITES, np.linspace(-12, 12, 2401)
    site = (weights * np.exp(np.cos(angles) / (2 * G2))) @ np.exp(1j * np.outer(angles, waves))
    density = weights * (np.exp(-1j * np.outer(sums, waves)) @ site**SITES)
    determinant = np.cosh(SITES * MU + 1j * sums) + np.cosh(gap)
    return (density.sum() * np.sinh(gap) / np.hypot(1, MASS) / (density @ determinant)).real


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=12)
    seeds = range(parser.parse_args().seeds)
    warnings.simplefilter("ignore", tb.SamplingWarning)  # these runs are trapped on purpose
    model = tb.models.thirring(SITES, MASS, G2, MU)
    heading("route", "condensate")
    row("closed form, all thimbles", f"{model.exact['condensate']:.4f}")
    row("quadrature, five thimbles", f"{by_quadrature(num_thimbles=5):.4f}")
    for cut in (np.pi, 2.8, 2.5):
        row(f"quadrature, main thimble, angles within {cut:.2f}", f"{by_quadrature(cut):.4f}")

    options = {"method": "local", "flow_time": 0.5, "num_draws": 2000, "progress_bar": False}
    runs = []
    for seed in seeds:
        runs.append(tb.sample(model, seed=seed, **options))
        row(f"trapped, seed {seed}", tb.estimate(runs[-1])["condensate"])
    merged = tb.merge(runs)
    stats, posterior = merged["sample_stats"], merged["posterior"]
    values = posterior["unweighted_condensate_re"] + 1j * posterior["unweighted_condensate_im"]
    angles = np.angle(np.exp(1j * merged["flowed_field"]["x"].sel(part="re").values))
    is_main = abs(angles.sum(axis=-1)) < np.pi
    for name, is_counted in (("all draws", is_main | True), ("main thimble's draws", is_main)):
        weights = is_counted * np.exp(-1j * stats["phase"].values)
        value, error, _, _ = reweight(weights * values.values, weights)
        row(f"trapped, {name} ({is_counted.mean():.2%})", with_error(value.real, error.real))
    return merged


if __name__ == "__main__":
    main()
