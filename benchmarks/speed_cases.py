"""The measurements of speed.py. Each runs in a process of its own and prints one line of JSON."""

import ctypes
import hashlib
import json
import resource
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import thimble_blackjax as tb
from thimble_blackjax._core.blas import single_threaded
from thimble_blackjax._core.compiling import jit
from thimble_blackjax.contours.plane import Plane
from thimble_blackjax.contours.surface import Surfaces
from thimble_blackjax.results.container import datasets

ACCURACY = 1e-6  # of the field and of log det J, in both solvers


def timed(function, *arguments, clock=time.process_time, **keywords):
    start = clock()
    result = jax.block_until_ready(function(*arguments, **keywords))
    return result, clock() - start


def sample(model, seed=0, **options):
    return tb.sample(model, seed=seed, progress_bar=False, **options)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def summary(idata, seconds):
    error = tb.estimate(idata)["condensate"].error.real
    solves = int(idata["sample_stats"]["flow_evaluations"].sum())
    return {"error": error, "seconds": seconds, "solves": solves}


def compiled_run(model, **options):
    """A run with its warm-up, timed after a first one has compiled it."""
    _, first = timed(sample, model, 1, **options | {"num_draws": 4})
    _, again = timed(sample, model, 1, **options | {"num_draws": 4})
    return summary(*timed(sample, model, **options)) | {"compile": max(first - again, 0.0)}


def tempered():
    model, options = tb.models.thirring(), {"flow_time": 0.5, "num_draws": 2500}
    result = compiled_run(model, **options)
    # The paper's protocol, cut to two transitions; only its time for each solve is used.
    options |= {"method": "paper", "num_chains": 1, "num_rungs": 400}
    sample(model, **options | {"num_draws": 1})
    (short, few), (long, many) = (
        timed(sample, model, **options | {"num_draws": n}) for n in (1, 4)
    )
    solves = [int(run.sample_stats["flow_evaluations"].sum()) for run in (short, long)]
    return result | {"paper solve": (many - few) / (solves[1] - solves[0])}


def c_solver(folder):
    library = Path(folder) / "thirring_flow.so"
    source = Path(__file__).with_name("thirring_flow.c")
    flags = ["-O3", "-march=native", "-shared", "-fPIC"]
    subprocess.run(["gcc", *flags, source, "-o", library, "-lm"], check=True)
    function = ctypes.CDLL(str(library)).thirring_flow
    function.argtypes = [ctypes.c_int, *[ctypes.c_double] * 5, *[ctypes.c_void_p] * 3]

    def solve(starts, tolerance):
        size = starts.shape[1]
        ends = np.zeros((len(starts), size + 1), complex)
        for start, end in zip(starts, ends, strict=True):
            out = end.ctypes.data
            function(
                size, 1, 1 / 6, 1, 8 / size, tolerance, start.ctypes.data, out, out + 16 * size
            )
        return ends

    return solve


@jit
def jax_solver(flat, shift, positions, tolerance):
    def solve(position):
        point = Surfaces(flat, Plane(shift), None, tolerance).point(position, 8 / flat.size)
        log_det = flat.action(point.field) + point.logdensity - 1j * point.phase
        return jnp.append(point.field, log_det)

    return jax.lax.map(solve, positions)


def solve(size):
    """Seconds for one solve to flow time 8 / N, each at its loosest sufficient tolerance."""
    model = tb.models.thirring(int(size))
    half = np.random.default_rng(0).normal(0, 0.12, (4 + 640 // model.size, model.size // 2))
    positions = np.hstack([half, -half])  # by symmetry, on the central thimble
    flat, shift = jax.device_put((model.flat, model.shift))
    before = peak_megabytes()
    with tempfile.TemporaryDirectory() as folder:
        c_solve = c_solver(folder)
    solvers = {
        "jax": lambda tolerance: np.asarray(jax_solver(flat, shift, positions, tolerance)),
        "c": lambda tolerance: c_solve(positions + 1j * model.shift, tolerance),
    }
    reference = solvers["c"](1e-12)
    result = {"compile": timed(solvers["jax"], 1e-3)[1]}
    for name, solver in solvers.items():
        for tolerance in np.geomspace(1e-5, 1e-11, 19).tolist():
            if abs(np.expm1(solver(tolerance) - reference)).max() < ACCURACY:
                break
        else:
            raise RuntimeError(f"The {name} solver does not reach {ACCURACY}.")
        result[name] = min(timed(solver, tolerance)[1] for _ in range(5)) / len(positions)
    lowered = jax.jit(jax_solver.__wrapped__).lower(flat, shift, positions[:1], 1e-7)
    working = lowered.compile().memory_analysis().temp_size_in_bytes
    return result | {"working": working / 1e6, "peak": max(before, peak_megabytes())}


def cores():
    model, options = tb.models.thirring(), {"flow_time": 0.5, "clock": time.perf_counter}
    timed(sample, model, num_draws=1, **options)
    (_, few), (idata, many) = (timed(sample, model, num_draws=n, **options) for n in (1, 1000))
    draws = hashlib.sha256(idata.sample_stats["phase"].values.tobytes()).hexdigest()
    return {"seconds": many - few, "draws": draws}


def memory(num_draws):
    idata = sample(tb.models.thirring(), num_draws=int(num_draws), thin_fields=1)
    stored = sum(group.nbytes for group in datasets(idata).values())
    return {"peak": peak_megabytes(), "stored": stored / 2**20}


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    with single_threaded():
        print(json.dumps(globals()[sys.argv[1]](*sys.argv[2:])))
