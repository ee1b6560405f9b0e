"""Worldvolume HMC against known answers, beside plain reweighting, and its cost against size.

Run: python benchmarks/worldvolume.py [quadrature] [thirring] [repeats] [stephanov] [bose] [scaling]
With no case named, all run. The exit status is 1 if a target is missed.
"""

import argparse
import resource
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import jax
import numpy as np
from scipy import special

import thimble_blackjax as tb
from thimble_blackjax._core.blas import single_threaded
from thimble_blackjax._core.compiling import jit
from thimble_blackjax.contours.worldvolume import Worldvolume
from thimble_blackjax.results.container import description_of
from thimble_blackjax.samplers.worldvolume import trajectories

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import worldvolume_quadrature as small  # noqa: E402

Verdicts = Iterator[tuple[str, bool]]
BUDGET = 1800  # seconds
LIMITS = {"max_seconds": BUDGET}
BOSE_MU = 1.2
PLANES = {"real plane": {"plane": "real"}, "best shifted plane": {}}


def run(label: str, model: tb.Model, seed: int, **options) -> tuple:
    """Sample and print; return the estimates, the draws and the CPU seconds, warm-up included."""
    start = time.process_time()
    with warnings.catch_warnings(action="ignore"):
        idata = tb.sample(model, seed=seed, progress_bar=False, thin_fields=0, **LIMITS, **options)
    seconds = time.process_time() - start
    stats, estimates = idata["sample_stats"], tb.estimate(idata)
    print(
        f"\n{label}: flow time {description_of(idata)['report']['flow_time']:.3g}, "
        f"{stats['phase'].size} draws, {seconds:.0f} CPU s, "
        f"acceptance {float(stats['acceptance_rate'].mean()):.2f}, "
        f"failed solves {float(stats['failed_solves'].mean()):.2%}, "
        f"findings {[finding.code for finding in tb.diagnose(idata).findings]}\n{estimates}",
        flush=True,
    )
    return estimates, stats["phase"].size, seconds


def agreement(model: tb.Model, estimates, errors: dict[str, float], seconds: float) -> Verdicts:
    for name, exact in model.exact.items():
        entry = estimates[name]
        yield f"{name} within 3 sigma", abs(entry.value.real - exact) < 3 * entry.error.real
    for name, error in errors.items():
        yield f"error of {name} at most {error:.3g}", estimates[name].error.real <= error
    yield "within 30 minutes of two cores", seconds < 2 * BUDGET


def quadrature(seed: int) -> Verdicts:
    """The distribution over flow time and field, walls included, in one and two variables."""
    for size, nodes in ((1, 4096), (2, 128)):
        positions, info, measured = small.run_chain(small.volume_of(size), 100_000, 0.9, seed)
        shares = small.exact_shares(size, nodes)
        pulls, errors = small.share_pulls(positions, shares)
        (value, error), exact = small.cosine(measured), small.exact_cosine(size).real
        by_time = (pulls * errors).reshape(small.TIME_BINS, -1).sum(axis=1)
        print(
            f"\n{size} variable(s): chi² a cell {np.mean(pulls**2):.2f} over {pulls.size} cells, "
            f"largest pull {np.abs(pulls).max():.1f}, median error {np.median(errors / shares):.1%}"
            f"\nshare of each flow-time bin, sampled minus exact: {by_time.round(4)}"
            f"\n<cos x> {value.real:.4f} ± {error:.4f}, exact {exact:.4f}; unsolved "
            f"{info.is_unsolved.mean():.1%}, irreversible {info.is_irreversible.mean():.2%}"
        )
        yield f"distribution in {size} variable(s)", np.abs(pulls).max() < 4
        yield f"average in {size} variable(s)", abs(value.real - exact) < 3 * error


def thirring(seed: int) -> Verdicts:
    """The paper's point, with its flow time as the upper wall."""
    model, errors = tb.models.thirring(16, mass=1.0, g2=1 / 6, mu=1.0), {"condensate": 0.005}
    options = {"flow_time": 0.5, "target_error": errors}
    estimates, _, seconds = run("worldvolume", model, seed, method="worldvolume", **options)
    yield from agreement(model, estimates, errors, seconds)


def repeats(seed: int) -> Verdicts:
    """The same with twelve seeds: their mean would show a bias from the rims, as one run cannot."""
    model = tb.models.thirring(16, mass=1.0, g2=1 / 6, mu=1.0)
    options = {"method": "worldvolume", "flow_time": 0.5, "num_draws": 15_000}
    entries = [run(f"seed {s}", model, s, **options)[0]["condensate"] for s in seed + np.arange(12)]
    values, errors = np.real([(entry.value, entry.error) for entry in entries]).T
    mean, error = values.mean(), np.linalg.norm(errors) / len(errors)
    print(
        f"\nmean {mean:.4f} ± {error:.4f}; scatter {values.std(ddof=1) / errors.mean():.2f} errors"
    )
    yield "mean within 3 sigma", abs(mean - model.exact["condensate"]) < 3 * error


def stephanov(seed: int) -> Verdicts:
    """72 variables, where the Fortran code published error² × trajectories of 0.94 and 1,670."""
    model, errors = tb.models.stephanov(6, mass=0.004, mu=0.6), {"condensate": 0.002}
    options = {"target_error": errors}
    estimates, draws, seconds = run("worldvolume", model, seed, method="worldvolume", **options)
    for name in model.exact:
        print(f"error² × trajectories, {name}: {estimates[name].error.real ** 2 * draws:.3g}")
    yield from agreement(model, estimates, errors, seconds)
    for label, plane in PLANES.items():
        run(label, model, seed, flow_time=0, **plane, **options)


def bose_log_partition(n_time: int, hopping: float, mu: float) -> float:
    """log Z of the one-dimensional gas at mass and coupling 1, by its transfer matrix."""
    nodes, weights = special.roots_legendre(80)
    r = 1.75 * (nodes + 1)
    site = np.sqrt(weights * r * np.exp(-3 * r**2 - r**4))
    terms = []
    for charge in range(-20, 21):
        kernel = np.outer(site, site) * special.iv(charge, 2 * hopping * np.outer(r, r))
        levels = np.linalg.eigvalsh(kernel)[-10:]
        terms.append(special.logsumexp(n_time * (np.log(np.abs(levels)) + mu * charge)))
    return special.logsumexp(terms)


def bose(seed: int) -> Verdicts:
    """128 variables. On the real plane the weight's modulus is a gas with hopping cosh(mu)."""
    model = tb.models.bose_gas(n_time=64, dimension=1, mass=1.0, coupling=1.0, mu=BOSE_MU)
    phase = np.exp(bose_log_partition(64, 1, BOSE_MU) - bose_log_partition(64, np.cosh(BOSE_MU), 0))
    print(f"\nexact average phase on the real plane: {phase:.2g}")
    yield "average phase below 1e-4", phase < 1e-4
    errors = {"phi2": 0.05 * model.exact["phi2"]}
    options = {"target_error": {"phi2": errors["phi2"] / 2}}
    estimates, _, seconds = run("worldvolume", model, seed, method="worldvolume", **options)
    yield from agreement(model, estimates, errors, seconds)
    for label, plane in PLANES.items():
        run(label, model, seed, flow_time=0, num_draws=50_000, **plane)


def timed(function, *arguments) -> tuple:
    """A call's result and CPU seconds, once it is compiled."""
    jax.block_until_ready(function(*arguments))
    start = time.process_time()
    return jax.block_until_ready(function(*arguments)), time.process_time() - start


def scaling(seed: int) -> Verdicts:
    """The Bose gas at a fixed flow time and trajectory length, with a step that shrinks."""
    sizes, costs = (64, 128, 256, 512, 1024), []
    advance, measure = jit(trajectories), jit(Worldvolume.measure)
    keys = jax.random.split(jax.random.key(seed), 50)
    print("\n| variables | step | accepted | vectors flowed | trajectory, ms | measurement, ms |")
    for size in sizes:
        model = tb.models.bose_gas(n_time=size // 2, dimension=1, mu=BOSE_MU)
        # An interval so narrow that it needs no weight keeps every trajectory at its dearest.
        volume = Worldvolume(
            model.flat,
            shift=np.zeros(size),
            walls=np.array([0.13, 0.13 + 0.5 / size]),
            flow_steps=np.ones(1),
            speed_limit=5.5 * size**0.5,
            radius=0.5,
            potential=np.zeros(1),
        )
        lengths = 0.24 * (128 / size) ** 0.25, 0.88  # as tuned at 128, scaled for equal acceptance
        position = np.random.default_rng(seed).normal(scale=0.3, size=size + 1)
        position = advance(keys, position, volume, *lengths)[0].position[-1]
        (_, info), seconds = timed(advance, keys, position, volume, *lengths)
        costs.append(seconds / len(keys))
        measuring = timed(measure, volume, position)[1]
        print(
            f"| {size} | {lengths[0]:.3f} | {info.acceptance_rate.mean():.2f} | "
            f"{info.flow_evaluations.mean():.0f} | {1e3 * costs[-1]:.2f} | {1e3 * measuring:.1f} |",
            flush=True,
        )
    power = np.polyfit(np.log(sizes), np.log(costs), 1)[0]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"a trajectory costs N^{power:.2f}; peak memory {peak:.2f} GB")
    yield "no faster than N^1.5", power <= 1.5
    yield "under 4 GB", peak < 4


CASES = {case.__name__: case for case in (quadrature, thirring, repeats, stephanov, bose, scaling)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="case", help=", ".join(CASES))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--seconds", type=float, default=BUDGET, help="wall time for each run")
    arguments = parser.parse_args()
    LIMITS["max_seconds"] = arguments.seconds
    if unknown := set(arguments.cases) - set(CASES):
        parser.error(f"unknown case {unknown.pop()!r}; choose from {', '.join(CASES)}")
    jax.config.update("jax_enable_x64", True)
    missed = False
    with single_threaded():
        for name in arguments.cases or CASES:
            for target, is_met in CASES[name](arguments.seed):
                print(f"{'met' if is_met else 'MISSED'}: {name}, {target}", flush=True)
                missed |= not is_met
    sys.exit(int(missed))
