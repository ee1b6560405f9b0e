"""What a chain that is trapped on the paper's main thimble should give, and what it gives.

Run: python benchmarks/trapped.py [--seeds 12]
"""

import argparse
import warnings

import numpy as np
from fresh import heading, row

import thimble_blackjax as tb
from thimble_blackjax._core.formatting import with_error
from thimble_blackjax.stats.ratio import reweight

SITES, MASS, G2, MU = 16, 1.0, 1 / 6, 1.0


def by_quadrature(edge, num_thimbles=1):
    """The condensate of the central thimbles, with each angle running from -conj(edge) to edge.

    The determinant depends on the angles' sum alone, and a thimble reaches from one of its zeros
    to the next. The density of that sum is a power of one site's Fourier transform.
    """
    gap = SITES * np.arcsinh(MASS)
    nodes, weights = np.polynomial.legendre.leggauss(400)
    sums = num_thimbles * np.pi * nodes + 1j * (SITES * MU - gap)
    angles, waves = edge.real * nodes + 1j * edge.imag, np.linspace(-5, 5, 1001)
    site = (weights * np.exp(np.cos(angles) / (2 * G2))) @ np.exp(1j * np.outer(angles, waves))
    density = weights * (np.exp(-1j * np.outer(sums, waves)) @ site**SITES)
    determinant = np.cosh(SITES * MU + 1j * sums) + np.cosh(gap)
    return (density.sum() * np.sinh(gap) / np.hypot(1, MASS) / (density @ determinant)).real


def report(run):
    """The draws on the main thimble beside quadrature, and how many chains left it."""
    posterior, field = run["posterior"], run["flowed_field"]["x"]
    values = posterior["unweighted_condensate_re"] + 1j * posterior["unweighted_condensate_im"]
    angles = np.angle(np.exp(1j * field.sel(part="re").values))
    is_main = abs(angles.sum(axis=-1)) < np.pi
    weights = is_main * np.exp(-1j * run["sample_stats"]["phase"].values)
    value, error, _, _ = reweight(weights * values.values, weights)
    # Where the flowed surface meets Re φ = ±π, beyond which an angle leads to the next thimble.
    height = field.sel(part="im").values[is_main[..., None] & (abs(angles) > 3)].mean()

    heading("route", "condensate")
    row("closed form", f"{paper_model().exact['condensate']:.4f}")
    row("quadrature, five thimbles", f"{by_quadrature(np.pi, 5):.4f}")
    for edge in (np.pi + 1j * height, np.pi + 0j, 2.8 + 0j):
        row(f"quadrature, main thimble, angles up to {edge:.2f}", f"{by_quadrature(edge):.4f}")
    row("draws on the main thimble", with_error(value.real, error.real))
    away = 1 - is_main.mean(axis=1)
    print(f"Of {len(away)} chains, {np.sum(away > 0)} left it, {np.sum(away > 0.1)} for over 10%.")


def paper_model():
    return tb.models.thirring(SITES, MASS, G2, MU)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seeds", type=int, default=12)
    warnings.simplefilter("ignore", tb.SamplingWarning)  # these runs are trapped on purpose
    options = {"method": "local", "flow_time": 0.5, "num_draws": 2000}
    seeds = range(parser.parse_args().seeds)
    report(tb.merge([tb.sample(paper_model(), seed=seed, **options) for seed in seeds]))


if __name__ == "__main__":
    main()
