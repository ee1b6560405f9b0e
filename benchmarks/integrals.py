"""`tb.integrate` on integrals with known values: the wait, and the honesty of the error bar.

Run on an idle machine: python benchmarks/integrals.py [CASE ...] [--seed 0]
With ``--coverage 100`` it repeats each case with so many seeds instead, in one process.
It exits with status 1 if a single run is over 3 sigma from the exact value, or has a finding.
"""

import argparse
import sys
import warnings

import fresh
import jax.numpy as jnp
import numpy as np
from scipy import special

import thimble_blackjax as tb


def known(action, start, value, **options):
    return tb.Model(action, start, exact_log_integral=np.log(value + 0j), **options)


def caustic():
    t = np.linspace(-6, 6, 4001) * np.exp(1j * np.pi / 8)  # a line on which it decays
    value = np.exp(1j * (t**4 - 4 * t**2 + 2 * t)).sum() * (t[1] - t[0])
    return known(lambda t: -1j * (t**4 - 4 * t**2 + 2 * t), 0.0, value)


def polymer():
    n = np.arange(80)
    value = np.exp(n * np.log(20) - special.gammaln(n + 1) - n**2 / 4).sum()
    return known(lambda w: w**2 - 20 * jnp.exp(-1j * w) + np.log(np.pi) / 2, 0.0, value)


def one_sided():
    return known(lambda x: (1 - 30j) * x, 1.0, 1 / (1 - 30j), bounds=(0, None))


def aperture():
    low, high = np.array([-1.0, -1.5]), np.array([2.0, 1.0])
    nodes, weights = special.roots_legendre(64)
    x, y = low[:, None] + (high - low)[:, None] * (nodes + 1) / 2
    values = np.exp(4j * np.sqrt(1 + x[:, None] ** 2 + y**2)) * np.prod(high - low) / 4
    value = weights @ values @ weights
    return known(lambda p: -4j * jnp.sqrt(1 + p @ p), np.zeros(2), value, bounds=(low, high))


def lens():
    def action(p):
        r, angle = p["r"], p["angle"]
        return -1j * (r**2 - r * jnp.cos(angle) + 0.25) + (2j - 1) * jnp.log(r)

    k = np.arange(20)  # Kummer's series
    series = np.sum(special.gamma(1 - 1j + k) * (-0.25j) ** k / special.factorial(k) ** 2)
    value = np.pi * np.exp(0.25j) * (-1j) ** (1j - 1) * series
    options = {"period": {"angle": 2 * np.pi}, "bounds": {"r": (0, None)}}
    return known(action, {"r": 1.0, "angle": 0.0}, value, **options)


def gaussian(size=100):
    random = np.random.default_rng(0)
    first, second = random.normal(size=(2, size, size)) / np.sqrt(size)
    matrix = np.eye(size) + first @ first.T + 0.15j * (second + second.T)
    source = 1j * random.normal(size=size)
    exact = np.log(2 * np.pi / np.linalg.eigvals(matrix)).sum() / 2
    exact += source @ np.linalg.solve(matrix, source) / 2
    return tb.Model(
        lambda x: x @ matrix @ x / 2 - source @ x, np.zeros(size), exact_log_integral=exact
    )


def double_wells(size=10):
    """Its 1,024 modes are too many for a mixture, so the passes take steps."""
    t = np.linspace(-4, 4, 2001)
    value = np.exp(-2 * (t**2 - 1) ** 2 + 0.3j * t).sum() * (t[1] - t[0])
    return known(lambda x: jnp.sum(2 * (x**2 - 1) ** 2 - 0.3j * x), np.ones(size), value**size)


# The model, and the error wanted on the logarithm of its integral.
CASES = {
    "caustic": (caustic, 0.01),
    "polymer": (polymer, 0.01),
    "one-sided": (one_sided, 0.01),
    "aperture": (aperture, 0.01),
    "airy(-5)": (lambda: tb.models.airy(-5), 0.01),
    "airy(3)": (lambda: tb.models.airy(3), 0.01),
    "lens": (lens, 0.01),
    "double-wells": (double_wells, 0.05),
    "gaussian": (gaussian, 0.02),
    "thirring": (tb.models.thirring, 0.02),
    "bose-gas": (lambda: tb.models.bose_gas(64, mu=1.2), 0.02),
    "tetrahedron": (lambda: tb.models.hubbard("triangular:2x2", 3, 6, 0, 16), 0.02),
}


def run(model, target, seed):
    """The result, the pulls of its two parts, and its findings."""
    warnings.simplefilter("ignore")  # the findings go into the table
    result = tb.integrate(model, seed=seed, target_error=target, progress_bar=False)
    miss, error = np.log(np.exp(result.log_value - model.exact_log_integral)), result.log_error
    pulls = [miss.real / error.real, miss.imag / (error.imag + 1e-12)]
    return result, pulls, [finding.code for finding in tb.diagnose(result).findings]


def measure(case, seed):
    make, target = CASES[case]
    model = make()
    result, pulls, findings = run(model, target, int(seed))
    estimates, exact = tb.estimate(result), model.exact_log_integral
    cells = [model.size, estimates["log_integral"], f"{exact.real:.4f}{exact.imag:+z.4f}i"]
    cells += [result.run.attrs["contour"], f"{abs(estimates['average_phase'].value):.2f}"]
    return {"cells": list(map(str, cells)), "pull": np.abs(pulls).max(), "findings": findings}


def coverage(cases, num_seeds):
    fresh.heading("case", "covers Re", "covers Im", "mean pull", "spread", "flagged")
    for case in cases:
        make, target = CASES[case]
        model = make()
        pulls, findings = zip(*(run(model, target, s)[1:] for s in range(num_seeds)), strict=True)
        covered = [f"{share:.0%}" for share in np.mean(np.abs(pulls) < 2, axis=0)]
        moments = (", ".join(f"{x:.2f}" for x in f(pulls, axis=0)) for f in (np.mean, np.std))
        fresh.row(case, *covered, *moments, sum(map(bool, findings)))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--coverage", type=int, metavar="SEEDS")
    arguments, misses = parser.parse_args(), []
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"{unknown.pop()!r} is no case; choose from {', '.join(CASES)}.")
    if arguments.coverage:
        coverage(arguments.cases or CASES, arguments.coverage)
        return
    names = "case", "variables", "log Z", "exact", "contour", "phase", "pull", "seconds", "findings"
    fresh.heading(*names)
    for case in arguments.cases or CASES:
        found = fresh.timed(__file__, case, arguments.seed)
        verdict = f"{found['pull']:.1f}σ", f"{found['seconds']:.0f}", ", ".join(found["findings"])
        fresh.row(case, *found["cells"], *verdict)
        misses += [case] * bool(found["pull"] > 3 or found["findings"])
    sys.exit(f"Missed: {', '.join(misses)}" if misses else 0)


if __name__ == "__main__":
    fresh.serve(measure, main)
