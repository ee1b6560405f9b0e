"""Does ten times the size cost at most about ten times as much? Each job has a fresh process.

Run: python benchmarks/growth.py [job ...]
The times leave out the imports. It exits with status 1 if a job passes its limit.
"""

import resource
import sys
import time

import fresh
import jax
import jax.numpy as jnp
import lattice_actions
import numpy as np
from growth_runs import run_seconds

import thimble_blackjax as tb

MAX_FACTOR = 12  # on the time, for ten times the size
MAX_GIGABYTES = 1.0


def logistic(rows):
    random = np.random.default_rng(0)
    data = random.normal(size=(rows, 3))
    outcomes = 1.0 * (random.logistic(size=rows) < data @ [1.0, -0.5, 0.3])

    def action(b):
        return b @ b / 2 + jnp.sum(jax.nn.softplus(data @ b) - outcomes * (data @ b))

    tb.Model(action, np.zeros(3), {"b": lambda b: b})


def observables(count):
    named = {f"o{i}": lambda x, i=i: x[i % 10] * x[i // 10 % 10] + i for i in range(count)}
    tb.Model(lambda x: jnp.sum(x**2 / 2 - 0.5j * x), np.zeros(10), named)


def spins(sites):
    """The SU(3) spin model in eigenvalue angles, whose weight has zeros on every site."""
    lattice_actions.su3_spins((sites // 100, 10, 10))


def hubbard(sites):
    model = tb.models.hubbard(f"square:{sites // 10}x10", u=2, beta=1, mu=0, n_time=4)
    assert model.fingerprint


def leaves(count):
    return run_seconds(num_leaves=count)["load"]


# For each job: what is timed, its sizes, and the limit in seconds at the largest.
JOBS = {
    "logistic": ("making a logistic regression, by rows", (1000, 10_000, 100_000), 10),
    "observables": ("making a model, by named observables", (10, 100, 1000), 10),
    "spins": ("making the SU(3) spin model, by sites", (100, 1000), None),
    "hubbard": ("making a square Hubbard model, by sites", (100,), None),
    "leaves": ("loading a run, by leaves", (20, 200), 2),
}


def measure(job, size):
    jax.config.update("jax_enable_x64", True)
    assert tb.Model and tb.models
    start = time.perf_counter()
    own = globals()[job](int(size)) or time.perf_counter() - start
    return {"own": own, "gigabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20}


def main():
    misses = []
    fresh.heading("job", "size", "seconds", "peak GB")
    for job in sys.argv[1:] or JOBS:
        label, sizes, limit = JOBS[job]
        before = np.inf
        for size in sizes:
            found = fresh.timed(__file__, job, size)
            fresh.row(label, f"{size:,}", f"{found['own']:.1f}", f"{found['gigabytes']:.2f}")
            is_over = limit and (found["own"] > limit or found["gigabytes"] > MAX_GIGABYTES)
            if is_over or found["own"] > MAX_FACTOR * before:
                misses.append(f"{job} at {size}")
            before = found["own"]
    sys.exit(f"Missed: {', '.join(misses)}" if misses else 0)


if __name__ == "__main__":
    fresh.serve(measure, main)
