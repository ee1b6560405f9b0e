"""Signals below the noise: the wait for each from process start, and whether the errors cover.

python benchmarks/faint_signals.py waits [CASE ...] [--seeds 0 1 2]
python benchmarks/faint_signals.py coverage [CASE ...] [--runs 200] [--first 1000]
"""

import argparse
import resource
import warnings

import faint_models as models
import fresh
import numpy as np

import thimble_blackjax as tb

WAITS = {
    "loop-8x8": (lambda: models.wilson_loops(16, 5.555, 8), "2%"),
    "loop-6x6": (lambda: models.wilson_loops(16, 2.0, 6), "5%"),
    "characteristic": (lambda: models.characteristic(50, 1.2), "1%"),
    "correlator": (lambda: models.correlator(32, 12), "3%"),
}
COVERAGE = {
    "loop": (lambda: models.wilson_loops(4, 0.5, 2), "5%"),
    "characteristic": (lambda: models.characteristic(12, 1.4), "4%"),
    "correlator": (lambda: models.correlator(10, 4), "1%"),
}


def run(model, target, seed):
    warnings.simplefilter("ignore")  # the findings go into the table
    idata = tb.sample(model, seed=seed, target_error=target, progress_bar=False)
    entry = tb.estimate(idata)[next(iter(model.observables))]
    miss, error = np.ravel(entry.value - entry.exact), np.ravel(entry.error)
    gains = np.ravel(1.0 if entry.gain is None else entry.gain)
    return {
        "last": f"{np.ravel(entry.value)[-1].real:.4g} ± {error[-1].real:.2g}",
        "exact": f"{np.ravel(entry.exact)[-1].real:.5g}",
        "pulls": np.column_stack(
            [miss.real / error.real, miss.imag / (error.imag + 1e-300)]
        ).tolist(),
        "gain": gains[-1],
        "findings": sorted({finding.code for finding in tb.diagnose(idata).findings}),
    }


def measure(case, seed):
    make, target = WAITS[case]
    return run(make(), target, int(seed)) | {
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    }


def waits(arguments):
    fresh.heading(
        "case", "seed", "last element", "exact", "largest pull", "gain", "s", "MB", "findings"
    )
    for case in arguments.cases or WAITS:
        for seed in arguments.seeds:
            found = fresh.timed(__file__, case, seed)
            pull, findings = np.abs(found["pulls"]).max(), ", ".join(found["findings"]) or "none"
            costs = f"{found['seconds']:.0f}", f"{found['megabytes']:.0f}"
            values = found["last"], found["exact"], f"{pull:.1f}σ", f"{found['gain']:.1g}"
            fresh.row(case, seed, *values, *costs, findings)


def coverage(arguments):
    fresh.heading("case", "runs", "on a contour", "flagged", "2σ covers", "mean pulls", "largest")
    for case in arguments.cases or COVERAGE:
        make, target = COVERAGE[case]
        model = make()
        runs = [run(model, target, arguments.first + n) for n in range(arguments.runs)]
        pulls = np.array([one["pulls"][-1] for one in runs])  # both parts of the faintest element
        counts = sum(one["gain"] > 1 for one in runs), sum(bool(one["findings"]) for one in runs)
        means = ", ".join(f"{mean:+.2f}" for mean in pulls.mean(axis=0))
        covered = f"{np.mean(abs(pulls) < 2):.1%}"
        fresh.row(case, len(runs), *counts, covered, means, f"{abs(pulls).max():.1f}σ")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("part", choices=["waits", "coverage"])
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--first", type=int, default=1000, help="seed of the coverage's runs")
    arguments = parser.parse_args()
    {"waits": waits, "coverage": coverage}[arguments.part](arguments)


if __name__ == "__main__":
    fresh.serve(measure, main)
