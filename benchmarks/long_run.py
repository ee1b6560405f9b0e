"""What saving costs, and how much memory a checkpointed run holds, at ten times the length.

python benchmarks/long_run.py [--draws 100000]
"""

import argparse
import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def peak_megabytes():
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit / 1e6


def measure(num_draws):
    """One run, in a process of its own so that its peak memory is its own."""
    import thimble_blackjax as tb
    from thimble_blackjax.storage.checkpoint import Checkpoint

    saves, peaks = [], []
    keep, finish = Checkpoint._keep, Checkpoint.finish

    def timed_keep(self, piece):
        start = time.thread_time()
        keep(self, piece)
        saves.append(time.thread_time() - start)

    def noted_finish(self, *arguments):
        peaks.append(peak_megabytes())
        return finish(self, *arguments)

    Checkpoint._keep, Checkpoint.finish = timed_keep, noted_finish
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        path = Path(folder, "run.nc")
        tb.sample(
            tb.models.one_link(),
            seed=0,
            flow_time=0,
            num_draws=num_draws,
            thin_fields=1,
            checkpoint=path,
            progress_bar=False,
        )
        size = path.stat().st_size / 1e6
    late = statistics.median(saves[len(saves) // 2 :]) if saves else float("nan")
    return (
        f"| {num_draws:,} | {size:.0f} | {len(saves)} | {late:.2f} "
        f"| {peaks[-1]:.0f} | {peak_megabytes():.0f} |"
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=100_000, help="of the shorter run, a chain")
    draws = parser.parse_args().draws
    print(
        "| draws a chain | file, MB | saves | CPU seconds of a late save "
        "| peak while drawing, MB | peak at the end, MB |"
    )
    print("|---:" * 6 + "|")
    for num_draws in (draws, 10 * draws):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            print(pool.submit(measure, num_draws).result(), flush=True)


if __name__ == "__main__":
    main()
