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

import blackjax
import jax
import jax.numpy as jnp
import numpy as np

import thimble_blackjax as tb
from thimble_blackjax._blas import single_threaded
from thimble_blackjax._compile import jit
from thimble_blackjax.contours.plane import Plane
from thimble_blackjax.contours.surface import Surfaces
from thimble_blackjax.results.container import datasets, observables_of
from thimble_blackjax.results.estimate import weights_in
from thimble_blackjax.stats.ratio import is_resolved, reweight

POINTS = {"paper": {}, "hard": {"g2": 0.5, "mu": 1.7}}
ACCURACY = 1e-6  # of the field and of log det J, in both solvers
# The baseline's best. On periodic variables a fast trajectory never turns, so the default depth of
# 10 costs ten times as much or more.
NUTS_DEPTH = 3


def timed(function, *arguments, clock=time.process_time, **keywords):
    start = clock()
    result = jax.block_until_ready(function(*arguments, **keywords))
    return result, clock() - start


def sample(model, seed=0, **options):
    return tb.sample(model, seed=seed, progress_bar=False, **options)


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def error_curve(condensate, weights, seconds):
    """The condensate's error after growing shares of a run; None while the phase is unresolved."""
    curve = []
    for share in 2.0 ** np.arange(-5, 1):
        w, o = (array[:, : int(share * weights.shape[1])] for array in (weights, condensate))
        resolved = is_resolved(*reweight(w, abs(w))[:2])
        curve.append([share * seconds, float(reweight(w * o, w).error.real) if resolved else None])
    return curve


def summary(idata, seconds):
    groups = datasets(idata)
    curve = error_curve(observables_of(groups)["condensate"], weights_in(groups), seconds)
    return {"curve": curve, "solves": int(groups["sample_stats"]["flow_evaluations"].sum())}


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


def nuts(model, shift, num_draws=50_000):
    def logdensity(x):
        return -model.action(x + 1j * shift).real

    @jax.jit
    def chain(key):
        warm_key, key = jax.random.split(key)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, logdensity, max_num_doublings=NUTS_DEPTH
        )
        (state, parameters), _ = adaptation.run(warm_key, jnp.zeros(model.size), 500)

        def draw(state, key):
            state, _ = blackjax.nuts(logdensity, **parameters).step(key, state)
            field = state.position + 1j * shift
            weight = jnp.exp(-1j * model.action(field).imag)
            return state, (model.observables["condensate"](field), weight)

        return jax.lax.scan(draw, state, jax.random.split(key, num_draws))[1]

    keys = jax.random.split(jax.random.key(0), 4)
    compiled, compile_seconds = timed(lambda: chain.lower(keys[0]).compile())
    draws, seconds = timed(lambda: [compiled(key) for key in keys])
    return {"curve": error_curve(*np.swapaxes(draws, 0, 1), seconds), "compile": compile_seconds}


def defaults():
    results = {}
    for name, parameters in POINTS.items():
        model = tb.models.thirring(**parameters)
        results[name] = {
            "defaults": compiled_run(model),
            "real": nuts(model, 0.0),
            "shifted": nuts(model, model.shift),
        }
    return results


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
        print(json.dumps([jax.__version__, globals()[sys.argv[1]](*sys.argv[2:])]))
