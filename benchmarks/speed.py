"""The cost of the flow: against the paper's protocol, against C, and on two cores.

Run on an idle Linux machine with two cores or more, and gcc:

    python benchmarks/speed.py [tempered] [solve] [memory] [cores]   (default: all)
"""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
from fresh import heading, row

PAPER_COST = 26_400  # error² × flow solves in arXiv:1703.02414
SIZES = (16, 32, 64, 160)


def measure(*case, num_cores=1):
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    chosen = ",".join(map(str, sorted(os.sched_getaffinity(0))[:num_cores]))
    script = Path(__file__).with_name("speed_cases.py")
    command = ["taskset", "-c", chosen, sys.executable, script, *map(str, case)]
    return json.loads(subprocess.check_output(command, env=environment))


def tempered():
    run = measure("tempered")
    ours, paper = run["error"] ** 2 * run["seconds"], PAPER_COST * run["paper solve"]
    row("error² × flow solves at T = 0.5", f"{run['error'] ** 2 * run['solves']:.1f}")
    row("error² × CPU seconds there", f"{ours:.2g} s; the paper's protocol {paper:.2g} s")
    row("compiling that run", f"{run['compile']:.0f} s")


def growth(values):
    return f"N^{np.polyfit(np.log(SIZES), np.log(values), 1)[0]:.1f}"


def solve():
    runs = {size: measure("solve", size) for size in SIZES}
    for size in (16, 64):
        ours, c = runs[size]["jax"], runs[size]["c"]
        row(f"one solve, N = {size}", f"{ours * 1e3:.2g} ms, {ours / c:.1f} times that of C")
    seconds, working = ([run[key] for run in runs.values()] for key in ("jax", "working"))
    row("its time, N = 16 to 160", f"{growth(seconds)}, to {seconds[-1] * 1e3:.0f} ms")
    row("its memory", f"{growth(working)}, to {working[-1]:.0f} MB")


def memory():
    few, many = (measure("memory", draws) for draws in (40_000, 400_000))
    peak, stored = (many[key] - few[key] for key in ("peak", "stored"))
    row("ten times the draws", f"{peak:.0f} MB more at the peak, for {stored:.0f} MB more stored")


def cores():
    one, two = (measure("cores", num_cores=count) for count in (1, 2))
    same = "the same" if one["draws"] == two["draws"] else "DIFFERENT"
    row(
        "two cores against one",
        f"{one['seconds'] / two['seconds']:.1f} times as fast, {same} draws",
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (tempered, solve, memory, cores)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"{unknown.pop()!r} is no part; choose from {', '.join(parts)}.")
    heading("work", "cost")
    for name in sys.argv[1:] or parts:
        parts[name]()
