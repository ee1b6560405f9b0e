"""How the Hubbard model's free parameter changes the work for a given error.

python benchmarks/charge_share.py [CASE ...] [--shares 0.03 0.1 1] [--seed 0]
Each cell is the average phase, and the millions of gradients that an error of 0.001 on the charge
would take. Work is counted and not timed, so the machine may be busy. A share of 1 is the usual
form with one field.
"""

import argparse
import warnings

import numpy as np

import thimble_blackjax as tb

CASES = {  # hopping, u, beta, mu, n_time
    "ring": ("ring:4", 4, 4, 2, 16),
    "tetrahedron": ("triangular:2x2", 3, 6, 0, 16),
    "cold-triangle": ("ring:3", 3, 12, 0.5, 24),
    "strong-ring": ("ring:4", 8, 4, 3, 32),
    "cube": ("honeycomb:2x2", 2, 8, 1.5, 16),
}
NUM_DRAWS, NUM_CHAINS = 4000, 4
MEASURING = 3  # what a draw's observables cost, in gradients


def cell(arguments, share, seed):
    model = tb.models.hubbard(*arguments, charge_share=share)
    options = {"num_draws": NUM_DRAWS, "num_chains": NUM_CHAINS, "flow_time": 0}
    idata = tb.sample(model, seed=seed, progress_bar=False, **options)
    estimates, tuning = tb.estimate(idata), idata["tuning"]
    charge, gradients = estimates["charge"], float(tuning["plane_num_steps"]) + MEASURING
    if "plane_num_powers" in tuning:  # half of the draws climb a ladder and come back
        gradients *= int(tuning["plane_num_powers"])
    error = max(charge.error.real, charge.error.imag)
    work = gradients * NUM_DRAWS * NUM_CHAINS * (error / 0.001) ** 2 / 1e6
    remarks = sorted({finding.code for finding in tb.diagnose(idata).findings})
    if len(model.initial_position[0, 0]) <= 6:
        pull = abs(charge.value.real - model.exact["charge"]) / charge.error.real
        remarks += [f"{pull:.0f}σ off"] * int(pull > 3)
    text = f"{abs(estimates['average_phase'].value):.2f}, {work:.2g}" if np.isfinite(work) else "-"
    return text + "".join(f" ({remark})" for remark in remarks)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--shares", nargs="+", type=float, default=[0.01, 0.03, 0.1, 0.3, 1])
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"{unknown.pop()!r} is no case; choose from {', '.join(CASES)}.")
    warnings.simplefilter("ignore", tb.SamplingWarning)  # the findings go into the table
    print("| case | " + " | ".join(f"{share:g}" for share in arguments.shares) + " |")
    print("|---" * (1 + len(arguments.shares)) + "|")
    for case in arguments.cases or CASES:
        cells = [cell(CASES[case], share, arguments.seed) for share in arguments.shares]
        print("| " + " | ".join([case, *cells]) + " |", flush=True)


if __name__ == "__main__":
    main()
