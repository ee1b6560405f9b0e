"""The XY model at a chemical potential under the default call, against a transfer matrix.

Run: python benchmarks/angles.py [--seeds 1] [--first 0] [case ...]
"""

import argparse
import itertools
import time
import warnings

import jax.numpy as jnp
import numpy as np
from fresh import heading, row, serve, timed
from scipy.special import iv

import thimble_blackjax as tb

# The lattice with time first, beta, mu, and the error that is asked of the density.
CASES = {
    "16x4": ((16, 4), 0.7, 0.8, 0.0033),
    "15x3": ((15, 3), 1.0, 0.7, 0.003),
    "32x4": ((32, 4), 0.7, 0.8, 0.007),
    "8x8": ((8, 8), 0.7, 0.8, 0.0033),
    "6x4x4": ((6, 4, 4), 0.4, 0.9, 0.003),
}


def exact_density(n_time, n_space, beta, mu):
    """The states are the currents on a slice's links in time, whose sum is the conserved charge."""
    states = np.array(list(itertools.product(range(-4, 6), repeat=n_space)))
    bessel, charges, weights = iv(np.arange(64), beta), np.unique(states.sum(axis=1)), []
    for charge in charges:
        own = states[states.sum(axis=1) == charge]
        # The change between two slices fixes the currents in space, but for one round the ring.
        across = np.cumsum(own[:, None] - own, axis=2)
        matrix = sum(bessel[abs(across + winding)].prod(axis=2) for winding in range(-8, 9))
        roots = np.sqrt(bessel[abs(own)].prod(axis=1) * np.exp(mu * charge))
        weights.append(np.sum(np.linalg.eigvalsh(roots[:, None] * matrix * roots) ** n_time))
    return np.average(charges, weights=weights) / n_space


def xy(shape, beta, mu):
    def links(theta, axis):
        return theta - jnp.roll(theta, -1, axis) - 1j * mu * (axis == 0)

    return tb.Model(
        lambda theta: -beta * sum(jnp.cos(links(theta, axis)).sum() for axis in range(len(shape))),
        np.zeros(shape),
        {"density": lambda theta: 1j * beta * jnp.sin(links(theta, 0)).mean()},
        period=2 * np.pi,
    )


def measure(case, seed):
    warnings.simplefilter("ignore", tb.SamplingWarning)
    *parameters, error = CASES[case]
    run = tb.sample(xy(*parameters), seed=int(seed), target_error=error, progress_bar=False)
    estimates, findings = tb.estimate(run), tb.diagnose(run).findings
    return {
        name: f"{estimates[name].value.real:.4f} ± {estimates[name].error.real:.4f}"
        for name in ("density", "average_phase")
    } | {
        "contour": run.attrs["contour"],
        "findings": ", ".join(finding.code for finding in findings) or "none",
        "cpu": round(time.process_time()),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--first", type=int, default=0)
    arguments = parser.parse_args()
    heading("case", "exact", "density", "phase", "contour", "findings", "CPU seconds", "seconds")
    for case in arguments.cases:
        shape, beta, mu, _ = CASES[case]
        is_known = len(shape) == 2 and shape[1] <= 4
        exact = f"{exact_density(*shape, beta, mu):.4f}" if is_known else ""
        for seed in range(arguments.first, arguments.first + arguments.seeds):
            *cells, seconds = timed(__file__, case, seed).values()
            row(case, exact, *cells, round(seconds))


if __name__ == "__main__":
    serve(measure, main)
