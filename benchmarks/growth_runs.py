"""How the cost of handling a run grows with its leaves and its named observables."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import thimble_blackjax as tb
from thimble_blackjax.results.container import from_datasets, to_datasets

DRAWS = (4, 200)


def run_seconds(num_leaves: int = 1, num_observables: int = 1) -> dict[str, float]:
    """CPU seconds of each step on a made-up run, whose leaves and observables have two elements."""
    random, seconds = np.random.default_rng(0), {}

    def timed(step: str, function: Callable, *arguments: object) -> object:
        start = time.process_time()
        result = function(*arguments)
        seconds[step] = time.process_time() - start
        return result

    position = random.normal(size=(*DRAWS, 2 * num_leaves))
    records = {"position": position, "field": position + 0.1j, "phase": 0.3 * position[..., 0]}
    records |= {"lp": -(position**2).sum(axis=2) / 2}
    records |= {key: np.zeros(DRAWS) for key in ("log_weight", "failed_solves", "flow_evaluations")}
    for index in range(num_observables):
        records[f"observable/o{index}"] = random.normal(size=(*DRAWS, 2)) * (1 + 1j)
    description = {
        "name": "growth",
        "fingerprint": "",
        "layout": [[f"x{index}", [2]] for index in range(num_leaves)],
        "report": {"flow_time": 0.0},
    }
    run = timed("convert", lambda: from_datasets(to_datasets(records, description, {})))
    with tempfile.TemporaryDirectory() as folder:
        timed("save", tb.save, run, Path(folder, "run.nc"))
        run = timed("load", tb.load, Path(folder, "run.nc"))
    timed("estimate", tb.estimate, run)
    timed("diagnose", tb.diagnose, run)
    return seconds


if __name__ == "__main__":
    run_seconds()  # the imports
    for name, counts in {"num_leaves": (20, 200), "num_observables": (100, 1000)}.items():
        for count in counts:
            steps = run_seconds(**{name: count})
            print(f"{name}={count}:", ", ".join(f"{key} {x:.2f} s" for key, x in steps.items()))
