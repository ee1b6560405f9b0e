"""Coverage of the error bars, and false findings, on chains whose every property is known.

The action is x²/2 + ikx on the real line, and the chains are exact autoregressive Gaussians.
Run: python benchmarks/error_bars.py
"""

import sys
from pathlib import Path

import numpy as np

import thimble_blackjax as tb

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from synthetic_runs import as_run, gaussian_records  # noqa: E402

NUM_SEEDS = 1000
CASES = [(300, 0.0, 1.0), (300, 0.5, 1.0), (300, 0.5, 1.6), (2000, 0.9, 1.0), (300, 0.95, 1.0)]


def measure(draws: int, correlation: float, k: float) -> str:
    covered, flagged = [], []
    for seed in range(NUM_SEEDS):
        run = as_run(gaussian_records(seed, 4, draws, k, correlation))
        estimates = tb.estimate(run)
        x, square = estimates["x"], estimates["x2"]
        pulls = [
            (x.value.imag + k) / x.error.imag,
            (square.value.real - 1 + k**2) / square.error.real,
        ]
        covered.append(np.abs(pulls) < 2)
        flagged.append(not tb.diagnose(run).ok)
    shares = " | ".join(f"{share:.1%}" for share in (*np.mean(covered, axis=0), np.mean(flagged)))
    return f"| {draws} | {correlation} | {np.exp(-(k**2) / 2):.2f} | {shares} |"


if __name__ == "__main__":
    print("| draws a chain | lag-1 correlation | average phase | covers x | covers x² | flagged |")
    print("|---|---|---|---|---|---|")
    for case in CASES:
        print(measure(*case), flush=True)
