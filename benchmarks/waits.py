"""What a user waits for an answer: from process start, with no compilation cache.

Run on an idle machine: python benchmarks/waits.py [CASE ...] [--seeds 0 1 2] [--langevin]
Each run is a process of its own. ``--langevin`` also gives complex Langevin the same goal,
and ``--against FOLDER`` gives it to the package in another checkout, such as an earlier release.
It exits with status 1 if a result is over 3 sigma from its reference, or has a finding.
"""

import argparse
import resource
import sys
import time
import warnings

import fresh
import jax.numpy as jnp
import langevin
import lattice_actions as lattices
import numpy as np

import thimble_blackjax as tb
from thimble_blackjax.run import job


def half_line():
    observables, exact = {"x": jnp.exp}, {"x": 1 / (1 - 30j)}
    return tb.Model(lambda u: (1 - 30j) * jnp.exp(u) - u, 0.0, observables, exact=exact)


def readme():
    def action(x):
        return jnp.sum(x**2 / 2 + x**4 / 4 + (x - jnp.roll(x, 1)) ** 2 / 4 - 1j * x)

    return tb.Model(action, jnp.zeros(64), {"x": jnp.mean}, exact={"x": ring_mean(64)})


def ring_mean(num_sites):
    """The mean of the README's example, by a transfer matrix on the line Im x = 0.5."""
    x = np.linspace(-5, 5, 121) + 0.5j
    half = np.exp(-(x**2 / 2 + x**4 / 4 - 1j * x) / 2)
    transfer = half[:, None] * np.exp(-((x[:, None] - x) ** 2) / 4) * half
    weights = np.diag(np.linalg.matrix_power(transfer / abs(transfer).sum(1).max(), num_sites))
    return weights @ x / weights.sum()


def gas(shape, mu, error, layout="first", **options):
    known = lattices.BOSE_GAS_ESTIMATES.get((shape, mu))
    goal = {"target_error": {"phi2": error}}
    return lambda: lattices.bose_gas(shape, mu, layout), "phi2", goal | options, known


# The model, the observable, the options, and a reference with its error if there is no exact one.
CASES = {
    "readme": (readme, "x", {}, None),
    "paper": (tb.models.thirring, "condensate", {"flow_time": 0.5, "target_error": 0.01}, None),
    "hubbard": (lattices.hubbard_ring, "charge", {"target_error": 0.01}, None),
    "quartic": (tb.models.quartic, "x2", {}, None),
    "half-line": (half_line, "x", {}, None),
    "gas-64": gas((64,), 1.2, 0.003),
    "gas-700": gas((700,), 1.0, 0.001),
    "gas-8x8": gas((8, 8), 1.5, 0.002, "dict"),
    "gas-4^4": gas((4,) * 4, 1.3, 0.002, "flat"),
    "gas-8^4": gas((8,) * 4, 1.0, 0.0005),
    "gas-10^4": gas((10,) * 4, 1.0, 0.0005, num_draws=4000),
    "thirring-8x4": (lattices.thirring, "density", {"target_error": {"density": 0.005}}, None),
    # From Mercado and Gattringer, Nucl. Phys. B 862, 737.
    "su3-spins": (lattices.su3_spins, "P", {"target_error": 0.002}, (0.2416, 0.0011)),
    "oscillator": (
        lambda: tb.models.oscillator(10, 4, 0.2, 1, 6),
        "correlator",
        {"target_error": 0.03, "max_seconds": 600},
        None,
    ),
    "u1-8x8": (lattices.u1_gauge, "plaquette", {}, None),
}
HOPELESS = {"u1-8x8"}
SECONDS = "seconds to start + to sample"


def describe(value, error, model, name, known):
    """The first element with its error, the largest pull and the largest error."""
    reference, uncertainty = known[:2] if known else (model.exact.get(name, np.nan), 0.0)
    miss, error = np.ravel(value - reference), np.ravel(error)
    pulls = (
        abs(miss.real) / np.hypot(error.real, uncertainty),
        abs(miss.imag) / (error.imag + 1e-14),
    )
    largest = np.max([error.real, error.imag])
    return {"value": f"{np.ravel(value)[0].real:.5f}", "error": largest, "pull": np.max(pulls)}


def stopwatch(module, name):
    """A function that gives the seconds since this one of the module was first called."""
    starts, function = [], getattr(module, name)
    setattr(module, name, lambda *given: starts.append(time.perf_counter()) or function(*given))
    return lambda: {"sampling": time.perf_counter() - min(starts, default=time.perf_counter())}


def measure(case, seed, method):
    make, name, options, known = CASES[case]
    model = make()
    if method == "langevin":
        target = options.get("target_error", 0.01 * np.max(np.abs(model.exact.get(name, 1.0))))
        target = target[name] if isinstance(target, dict) else target
        sampling = stopwatch(langevin, "_fill_bin")
        value, error, _ = langevin.run(model, name, target, seed, 120)
        return describe(value, error, model, name, known) | sampling()
    warnings.simplefilter("ignore")  # the findings go into the table
    sampling = stopwatch(job, "segments")
    idata = tb.sample(model, seed=seed, progress_bar=False, **options)
    estimates = tb.estimate(idata)
    return describe(estimates[name].value, estimates[name].error, model, name, known) | {
        **sampling(),
        "contour": idata.attrs["contour"],
        "phase": abs(estimates["average_phase"].value),
        "findings": sorted({finding.code for finding in tb.diagnose(idata).findings}),
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }


def cells(result):
    return [
        f"{result['value']} ± {result['error']:.2g}",
        f"{result['pull']:.1f}σ",
        f"{result['seconds'] - result['sampling']:.1f} + {result['sampling']:.1f}",
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--langevin", action="store_true")
    parser.add_argument("--against", metavar="FOLDER")
    arguments, misses = parser.parse_args(), []
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"{unknown.pop()!r} is no case; choose from {', '.join(CASES)}.")
    names = ["case", "seed", "contour", "phase", "result", "pull", SECONDS, "MB", "findings"]
    names += ["Langevin", "pull", SECONDS] * arguments.langevin
    names += ["other checkout", "pull", SECONDS, "share"] * bool(arguments.against)
    print("| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|")
    for case in arguments.cases or CASES:
        for seed in arguments.seeds:
            ours = fresh.timed(__file__, case, seed, "sample")
            row = [case, str(seed), ours["contour"], f"{ours['phase']:.2f}", *cells(ours)]
            row += [f"{ours['megabytes']:.0f}", ", ".join(ours["findings"]) or "none"]
            row += (
                cells(fresh.timed(__file__, case, seed, "langevin")) if arguments.langevin else []
            )
            if arguments.against:
                other = fresh.timed(__file__, case, seed, "sample", checkout=arguments.against)
                row += [*cells(other), f"{ours['seconds'] / other['seconds']:.2f}"]
            print("| " + " | ".join(row) + " |", flush=True)
            if ours["pull"] > 3 or bool(ours["findings"]) != (case in HOPELESS):
                misses.append(case)
    sys.exit(f"Missed: {', '.join(misses)}" if misses else 0)


if __name__ == "__main__":
    fresh.serve(lambda case, seed, method: measure(case, int(seed), method), main)
