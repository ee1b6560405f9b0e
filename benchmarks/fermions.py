"""What a user waits for a lattice of fermions, from process start and with no compilation cache.

Run on an idle machine: python benchmarks/fermions.py [CASE ...] [--seeds 0 1 2]
The two cases past exact diagonalisation run only if they are named, for --seconds each.
With --qmc it runs ordinary determinant QMC on the Hubbard cases instead, on one core.
It exits with status 1 if a result is over 3 sigma from its exact value, or has a finding.
"""

import argparse
import json
import os
import subprocess
import sys
import time
import warnings

import determinant_qmc
import numpy as np

import thimble_blackjax as tb
from thimble_blackjax._core.formatting import complex_with_error

models = tb.models
# The model's arguments, the goal for the error of the first observable, and its exact value.
HUBBARD = {
    "ring": ((models.ring(4), 4, 4, 2, 16), 0.002, 0.436669),
    "tetrahedron": ((models.triangular(2, 2), 3, 6, 0, 16), 0.003, -0.156046),
    "cube": ((models.honeycomb(2, 2), 2, 8, 1.5, 16), 0.003, 0.370581),
    "honeycomb-18": ((models.honeycomb(3, 3), 2, 8, 1.5, 16), None, None),
    "square-4x4": ((models.square(4, 4), 4, 4, 1, 16), None, None),
}
THIRRING = {
    "thirring-6x6": (((6, 6), 0.05, 1, 1), 0.003, 0.722912),
    "thirring-16x6": (((16, 6), 0.05, 1, 1), 0.01, 0.828776),
}
CASES = HUBBARD | THIRRING


def show(value, error):
    return complex_with_error(complex(np.real(value)), complex(np.real(error)))


def sample(case, seed, seconds, share):
    arguments, goal, exact = CASES[case]
    if case in HUBBARD:
        model = models.hubbard(*arguments, charge_share=share or "auto")
    else:
        model = models.staggered_thirring(*arguments)
    first, second = list(model.observables)[:2]
    options = {"target_error": {first: goal}} if goal else {"max_seconds": seconds}
    warnings.simplefilter("ignore", tb.SamplingWarning)  # the findings go into the table
    idata = tb.sample(model, seed=seed, progress_bar=False, **options)
    estimates = tb.estimate(idata)
    results = [estimates[name] for name in (first, second)]
    pull = abs(results[0].value.real - exact) / results[0].error.real if exact else 0.0
    findings = sorted({finding.code for finding in tb.diagnose(idata).findings})
    cells = [idata.attrs["contour"], f"{abs(estimates['average_phase'].value):.2f}"]
    cells += [show(result.value, result.error) for result in results]
    cells += [f"{pull:.1f}σ" if exact else "", ", ".join(findings) or "none"]
    return [*cells, f"{time.process_time():.0f}"], bool(pull > 3 or findings)


def compare_lattices(arguments):
    print("| case | seed | contour | phase | first | second | pull | findings | CPU s | seconds |")
    print("|---" * 10 + "|")
    misses, environment = [], os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    for case in arguments.cases or [name for name, (_, goal, _) in CASES.items() if goal]:
        for seed in arguments.seeds:
            start, job = time.perf_counter(), [case, seed, arguments.seconds, arguments.share]
            command = [sys.executable, __file__, "--one", json.dumps(job)]
            output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE)
            cells, is_missed = json.loads(output.stdout)
            row = [case, str(seed), *cells, f"{time.perf_counter() - start:.0f}"]
            print("| " + " | ".join(row) + " |", flush=True)
            misses += [case] * is_missed
    sys.exit(f"Missed: {', '.join(misses)}" if misses else 0)


def compare_qmc(arguments):
    print("| case | sign | charge | double occupancy | CPU s |\n" + "|---" * 5 + "|")
    for case in [name for name in arguments.cases or HUBBARD if name in HUBBARD]:
        start = time.process_time()
        results = determinant_qmc.run(*HUBBARD[case][0], arguments.seconds, arguments.seeds[0])
        cells = [show(*result) for result in results.values()]
        print("| " + " | ".join([case, *cells, f"{time.process_time() - start:.0f}"]) + " |")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--seconds", type=float, help="(default: 1800, or 30 with --qmc)")
    parser.add_argument("--share", type=float, help="the Hubbard model's charge_share")
    parser.add_argument("--qmc", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"{unknown.pop()!r} is no case; choose from {', '.join(CASES)}.")
    arguments.seconds = arguments.seconds or (30 if arguments.qmc else 1800)
    (compare_qmc if arguments.qmc else compare_lattices)(arguments)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--one"]:
        print(json.dumps(sample(*json.loads(sys.argv[2]))))
    else:
        main()
