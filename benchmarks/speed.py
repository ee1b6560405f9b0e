"""Speed beside what a user would pick instead; prints the table of docs/performance.md.

Run on an idle Linux machine with two cores or more, and gcc:

    python benchmarks/speed.py [--python OTHER_PYTHON] [--plot error-time.png] [--only ROW ...]

Each ``--python`` adds a column for another environment that has the package installed.
"""

import argparse
import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np

PAPER_COST = 26_400  # error² × flow solves in arXiv:1703.02414
CORES = sorted(os.sched_getaffinity(0))[:2]
SIZES = (16, 32, 64, 160)


class Stack:
    """One Python environment, and what has been measured in it."""

    def __init__(self, python):
        self.python, self.version, self.results = python, "", {}

    def measure(self, *case, cores):
        environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
        script = Path(__file__).with_name("speed_cases.py")
        command = ["taskset", "-c", ",".join(map(str, cores)), self.python, script, *map(str, case)]
        output = subprocess.run(command, env=environment, check=True, stdout=subprocess.PIPE).stdout
        self.version, result = json.loads(output)
        print(f"JAX {self.version}", *case, result, file=sys.stderr)
        return result

    def tempered(self, cores):
        run = self.results["tempered"] = self.measure("tempered", cores=cores)
        seconds, error = run["curve"][-1]
        ours, paper = error**2 * seconds, PAPER_COST * run["paper solve"]
        return {
            "error² × solves, T = 0.5 | 15 or less": f"{error**2 * run['solves']:.1f}",
            "error² × CPU s there, against the paper's protocol | 1000× better": (
                f"{paper / ours:,.0f}× ({ours:.2g} s against {paper:.2g} s; "
                f"compiling {run['compile']:.0f} s)"
            ),
        }

    def defaults(self, cores):
        runs = self.results["defaults"] = self.measure("defaults", cores=cores)
        rows = {}
        for point, label in (("paper", "the paper's point"), ("hard", "g² = 1/2, μ = 1.7")):
            cost = {name: _cost(run) for name, run in runs[point].items()}
            compiling = f"compiling {runs[point]['defaults']['compile']:.0f} s"
            rows[f"error² × CPU s with defaults, {label} |"] = (
                f"{cost['defaults']:.2g} s ({compiling})"
            )
            for name, target in (("real", "ahead"), ("shifted", "within 1.5×")):
                ratio = cost[name] / cost["defaults"]
                text = f"{ratio:.3g}× better" if ratio >= 1 else f"{1 / ratio:.2g}× worse"
                rows[f"… against NUTS on the {name} plane, {label} | {target}"] = (
                    "NUTS gives no answer"
                    if np.isinf(ratio)
                    else f"{text} (compiling {runs[point][name]['compile']:.0f} s)"
                )
        return rows

    def solve(self, cores):
        runs = {size: self.measure("solve", size, cores=cores) for size in SIZES}
        rows = {
            f"one solve with Jacobian against C, N = {size} | within 3×": (
                f"{run['jax'] / run['c']:.1f}× ({run['jax'] * 1e3:.2g} ms against "
                f"{run['c'] * 1e3:.2g} ms; compiling {run['compile']:.0f} s)"
            )
            for size, run in runs.items()
            if size in (16, 64)
        }
        seconds, working = ([run[key] for run in runs.values()] for key in ("jax", "working"))
        return rows | {
            "time of a solve, N = 16 … 160 | N³": (
                f"{_growth(seconds)}, to {seconds[-1] * 1e3:.0f} ms"
            ),
            "memory of a solve, N = 16 … 160 | N², 2 GB": (
                f"{_growth(working)}, to {working[-1]:.0f} MB; process {runs[160]['peak']:.0f} MB"
            ),
        }

    def memory(self, cores):
        few, many = (self.measure("memory", draws, cores=cores) for draws in (40_000, 400_000))
        peak, stored = (many[key] - few[key] for key in ("peak", "stored"))
        text = f"peak +{peak:.0f} MB for +{stored:.0f} MB stored"
        return {"memory at ten times the draws | the stored draws": text}

    def cores(self, cores):
        one, two = (self.measure("cores", cores=cores[:count]) for count in (1, 2))
        same = "the same" if one["draws"] == two["draws"] else "DIFFERENT"
        text = f"{one['seconds'] / two['seconds']:.2f}×, {same} draws"
        return {"4 chains on 2 cores against 1, after warm-up | 1.8× faster": text}


def _growth(values):
    """The fitted power of N, over all sizes and between the two largest."""
    whole, end = (np.polyfit(np.log(SIZES[i:]), np.log(values[i:]), 1)[0] for i in (0, -2))
    return f"N^{whole:.1f} (N^{end:.1f} from {SIZES[-2]})"


def _cost(run):
    seconds, error = run["curve"][-1]
    return np.inf if error is None else error**2 * seconds


def plot(stack, path):
    import matplotlib.pyplot as plt

    runs, tempered = stack.results["defaults"]["paper"], stack.results["tempered"]
    curves = {
        "NUTS, real plane": runs["real"],
        "tempered, flow time 0.5": tempered,
        "NUTS, shifted plane": runs["shifted"],
        "tb.sample with defaults": runs["defaults"],
    }
    figure, ax = plt.subplots(figsize=(7, 4.2), layout="constrained")
    seconds = np.array([1e3, 1e5])
    errors = np.sqrt(PAPER_COST * tempered["paper solve"] / seconds)
    ax.loglog(seconds, errors, "k--", label="the paper's protocol (extrapolated)")
    for label, run in curves.items():
        ax.loglog(*np.array(run["curve"], float).T, "o-", markersize=4, label=label)
    ax.set(xlabel="CPU seconds, without compiling", ylabel="error of the condensate")
    ax.set_title(f"Thirring model at the paper's point (JAX {stack.version})")
    ax.legend(frameon=False, loc="lower right")
    figure.savefig(path, dpi=110)


def main():
    one_core, two_cores = ["tempered", "defaults", "solve", "memory"], ["cores"]
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--python", action="append", default=[])
    parser.add_argument("--plot")
    parser.add_argument("--only", nargs="+", choices=one_core + two_cores)
    arguments = parser.parse_args()
    stacks = [Stack(python) for python in (sys.executable, *arguments.python)]
    chosen = arguments.only or one_core + two_cores
    if arguments.plot and not {"tempered", "defaults"} <= set(chosen):
        parser.error("--plot needs the rows tempered and defaults; add them to --only.")

    def column(stack, names, cores):
        rows = (getattr(stack, name)(cores) for name in names if name in chosen)
        return {label: text for row in rows for label, text in row.items()}

    with ThreadPoolExecutor(len(CORES)) as pool:  # one stack on each core
        cores = [[CORES[index % len(CORES)]] for index in range(len(stacks))]
        columns = list(pool.map(column, stacks, [one_core] * len(stacks), cores))
    for stack, cells in zip(stacks, columns, strict=True):
        cells |= column(stack, two_cores, CORES)
    print("| work | target | " + " | ".join(f"JAX {stack.version}" for stack in stacks) + " |")
    print("|---" * (2 + len(stacks)) + "|")
    for label in columns[0]:
        print(f"| {label} | " + " | ".join(cells[label] for cells in columns) + " |")
    if arguments.plot:
        plot(stacks[0], arguments.plot)


if __name__ == "__main__":
    main()
