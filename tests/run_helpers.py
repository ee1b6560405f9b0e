"""What the tests of runs share: the cheapest model, and real processes that start quickly."""

import importlib
import multiprocessing
import os
import sys
import time
import warnings
from contextlib import contextmanager

import jax
import numpy as np
import xarray as xr

import thimble_blackjax as tb
from thimble_blackjax.results.container import datasets

OPTIONS = {"seed": 3, "flow_time": 0, "progress_bar": False}
PATIENCE = 120  # seconds; reached only by a test that hangs
# Not BlackJAX, whose import starts JAX's threads: a process must not fork after that.
_PRELOADED = ["jax.scipy.stats", "optax", "scipy.stats", "xarray", "h5netcdf", "h5py", "pytest"]


def gaussian(twist=0.5):
    """exp(-(1 + i twist) x^2 / 2), whose phase no shift of the plane removes."""
    if twist > 100:
        raise ValueError("twist is too large")
    stiffness = 1 + 1j * twist
    return tb.Model(
        lambda x: stiffness * x * x / 2,
        np.zeros(()),
        {"square": lambda x: x * x, "=odd": lambda x: x},
        exact={"square": 1 / stiffness, "=odd": 0.0},
        name="gaussian",
        parameters={"twist": twist},
    )


def sample(model=None, **options):
    """`tb.sample` without the findings that short runs have."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ finding")
        return tb.sample(model or gaussian(), **{**OPTIONS, **options})


def num_draws(idata):
    return datasets(idata)["sample_stats"].sizes.get("draw", 0)


def assert_same_run(first, second):
    first, second = datasets(first), datasets(second)
    assert first.keys() == second.keys()
    for name in first:
        xr.testing.assert_equal(first[name], second[name])


def _child(module, name, cache, log, arguments):
    descriptor = os.open(log, os.O_WRONLY | os.O_CREAT | os.O_TRUNC)
    os.dup2(descriptor, 2)
    jax.config.update("jax_compilation_cache_dir", cache)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    try:
        getattr(importlib.import_module(module), name)(*arguments)
    finally:
        sys.stderr.flush()


@contextmanager
def process(folder, function, *arguments):
    """Run ``function`` in a process forked from one that has imported, but not started, JAX."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(_PRELOADED)
    log = folder / f"stderr-{time.monotonic_ns()}"
    cache = str(folder.parent / "compiled")
    names = (function.__module__, function.__name__)  # imported only once the child is set up
    child = context.Process(target=_child, args=(*names, cache, log, arguments))
    child.start()
    child.log = log
    try:
        yield child
    finally:
        child.kill()
        child.join()


def wait_until(condition, child):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert child.is_alive(), child.log.read_text()
        assert time.monotonic() < deadline
        time.sleep(0.01)


def exit_code(child):
    child.join(PATIENCE)
    return child.exitcode


def parts(path):
    return sorted(path.with_name(f"{path.name}.parts").glob("draws-*.nc"))


def last_saves(path):
    """Changes whenever a piece is written."""
    return [(part.name, part.stat().st_ino, part.stat().st_size) for part in parts(path)]


def wait_for_saves(count, path, child):
    for _ in range(count):
        before = last_saves(path)
        wait_until(lambda before=before: last_saves(path) != before, child)


def save_often():
    """In a child: short segments, each saved, so that most of the time goes into writing."""
    from thimble_blackjax.samplers import chains
    from thimble_blackjax.storage import checkpoint

    chains._SEGMENT_SECONDS = 1e-3
    checkpoint._SAVE_INTERVAL = (0.0, 0.0)
