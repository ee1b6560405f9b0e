"""Frozen topology: <Q²> of models whose sectors no small step connects, against Fourier sums.

Run: python benchmarks/topology.py [--seeds 1] [case ...]
"""

import argparse
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from fresh import heading, row

import thimble_blackjax as tb


def exact(count, beta):
    """For ``count`` angles of weight exp(beta cos), whose sum is a multiple of 2 pi."""
    angles = np.linspace(-np.pi, np.pi, 4096, endpoint=False)
    waves = np.exp(beta * np.cos(angles) + 1j * np.arange(-60, 61)[:, None] * angles)
    one, sine, square = (waves @ np.sin(angles) ** k / abs(waves[0]).sum() for k in range(3))
    terms = square * one ** (count - 1) + (count - 1) * sine**2 * one ** (count - 2)
    return count * (terms.sum() / np.sum(one**count)).real / (2 * np.pi) ** 2


def model_of(angles, shape, count, beta):
    return tb.Model(
        lambda x: beta * jnp.sum(1 - jnp.cos(angles(x))),
        np.zeros(shape),
        {"Q2": lambda x: (jnp.sin(angles(x)).sum() / (2 * np.pi)) ** 2},
        period=2 * np.pi,
        exact={"Q2": exact(count, beta)},
    )


def rotor(sites, beta):
    return model_of(lambda x: jnp.roll(x, -1) - x, sites, sites, beta)


def gauge(side, beta):
    def plaquettes(x):
        return x[0] + jnp.roll(x[1], -1, 0) - jnp.roll(x[0], -1, 1) - x[1]

    return model_of(plaquettes, (2, side, side), side**2, beta)


def wind(rng_key, x):
    return x + jax.random.rademacher(rng_key, ()) * 2 * np.pi * jnp.arange(x.size) / x.size, 0.0


# The model, the user's moves and the relative error that is asked for.
CASES = {
    "rotor-move": (lambda: rotor(64, 8.0), [wind], 0.01),
    "rotor": (lambda: rotor(64, 8.0), None, 0.01),
    "rotor-1000": (lambda: rotor(1000, 8.0), None, 0.03),
    "u1-16": (lambda: gauge(16, 5.555), None, 0.03),
    "u1-12": (lambda: gauge(12, 12.0), None, 0.03),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--seeds", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tb.SamplingWarning)
    heading("case", "seed", "<Q²>", "exact", "CPU seconds", "findings")
    for case in arguments.cases:
        build, moves, precision = CASES[case]
        for seed in range(arguments.seeds):
            start, model = time.process_time(), build()
            value = model.exact["Q2"].real
            options = {"moves": moves, "target_error": precision * value, "progress_bar": False}
            run = tb.sample(model, seed=seed, **options)
            seconds = time.process_time() - start
            codes = ", ".join(finding.code for finding in tb.diagnose(run).findings) or "none"
            row(case, seed, tb.estimate(run)["Q2"], f"{value:.4f}", f"{seconds:.0f}", codes)


if __name__ == "__main__":
    main()
