"""What control variates gain, what they cost, and whether their errors are honest.

Run: python benchmarks/controls.py {targets,langevin,gains,growth,coverage} [CASE ...]
``targets`` times fresh processes, and wants an idle machine. The others count CPU seconds.
"""

import argparse
import functools
import resource
import time
import timeit
import warnings

import fresh
import jax
import jax.numpy as jnp
import langevin
import lattice_actions as lattices
import numpy as np
from scipy import special

import thimble_blackjax as tb
from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.measure.controls import measurement
from thimble_blackjax.measure.controls.basis import widest_basis
from thimble_blackjax.measure.controls.residuals import block_for, in_blocks
from thimble_blackjax.run import job
from thimble_blackjax.samplers.chains import Raw

# The shape, mu, the layout, and the goal for phi2.
GASES = {
    "8x8": ((8, 8), 1.5, "dict", 1e-4),
    "4^4": ((4,) * 4, 1.3, "flat", 2e-5),
    "700": ((700,), 1.0, "first", 5e-5),
    "8^4": ((8,) * 4, 1.0, "last", 5e-6),
}
LANGEVIN_SECONDS = 8  # of CPU, for each of its two runs
STEPS_PER_CORRECTION = 16  # of Langevin, which then spends about half its time on residuals


def sampled(model, seed, **options):
    """A run, its CPU seconds from the first draw on, and its control variates."""
    starts, fits, segments, fitted = [], [None], job.segments, measurement.fitted
    job.segments = lambda *given: starts.append(time.process_time()) or segments(*given)
    measurement.fitted = lambda *given: fits.append(fitted(*given)) or fits[-1]
    try:
        with warnings.catch_warnings(action="ignore"):  # the findings go into the tables
            run = tb.sample(model, seed=seed, progress_bar=False, **options)
    finally:
        job.segments, measurement.fitted = segments, fitted
    return run, time.process_time() - starts[0], fits[-1]


def largest(error):
    return max(error.real, error.imag)


def by_langevin(model, seed, controls=None):
    """Its phi2, extrapolated from its first two steps, with the error and the CPU seconds."""

    def correction(fields, gradients):
        blank = np.zeros(len(fields))
        raw = Raw(fields.real, fields, gradients, blank, blank)
        return controls.entry(model.flat, raw)[:, model.flat.names.index("phi2")]

    steps = langevin.STEPS_PER_MEASUREMENT if controls is None else STEPS_PER_CORRECTION
    if controls is not None:
        controls = controls.replace(block_size=langevin.noise_shape(model.size, steps)[1])
    (pair,), _ = langevin.prepare(model, "phi2", seed, 1, steps, controls and correction)
    step = pair[0].tune(np.inf)
    pair[1].state, bins, start = pair[0].state, [], time.process_time()
    while time.process_time() < start + LANGEVIN_SECONDS or len(bins) < 16:
        bins.append(langevin._fill_bin(step, 1, pair))
    means, errors, _ = zip(*map(langevin.average, np.swapaxes(bins, 0, 1)), strict=True)
    value, error = (4 * means[1] - means[0]) / 3, np.hypot(4 * errors[1], errors[0]) / 3
    return value[0], error.max(), 0.9 * (time.process_time() - start)  # a tenth is left out


def one_gas(case, seed, with_langevin):
    shape, mu, layout, target = GASES[case]
    model = lattices.bose_gas(shape, mu, layout)
    run, seconds, controls = sampled(model, int(seed), target_error={"phi2": target})
    entry = tb.estimate(run)["phi2"]
    return {
        "ours": [entry.value.real, largest(entry.error), seconds],
        "gain": entry.gain or 1,
        "findings": sorted({finding.code for finding in tb.diagnose(run).findings}),
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "cpu": time.process_time(),
        "rivals": [by_langevin(model, 0, x) for x in (None, controls) if with_langevin == "True"],
    }


def gases(cases, seed, with_langevin):
    names = ["seconds"] if not with_langevin else ["Langevin", "share", "with ours", "share"]
    fresh.heading("gas", "phi2", "gain", "CPU seconds", "of sampling", "MB", "findings", *names)
    for case in cases or GASES:
        found = fresh.timed(__file__, case, seed, with_langevin)
        value, error, seconds = found["ours"]
        cells = [] if with_langevin else [f"{found['seconds']:.0f}"]
        for theirs, noise, spent in found["rivals"]:
            cells += [f"{theirs:.7f} ± {noise:.2g}", f"{error**2 * seconds / noise**2 / spent:.2g}"]
        numbers = (f"{x:.0f}" for x in (found["gain"], found["cpu"], seconds, found["megabytes"]))
        findings = ", ".join(found["findings"]) or "none"
        fresh.row(case, f"{value:.7f} ± {error:.2g}", *numbers, findings, *cells)


def ring(size, mass, observables, coupling=0.0, **options):
    """A quartic chain; ``coupling`` makes its sites interact."""

    def action(x):
        steps = (x - jnp.roll(x, 1)) ** 2
        return jnp.sum(mass * x**2 / 2 + x**4 / 12 + steps / 2 + coupling * steps**2)

    return tb.Model(action, np.zeros(size), observables, **options)


def exact_ring(size, mass, function, coupling=0.0):
    """`ring` with the mean of one site's ``function``, known from a transfer matrix."""
    x = np.linspace(-7, 7, 281)
    half, steps = np.exp(-mass * x**2 / 4 - x**4 / 24), (x[:, None] - x) ** 2
    transfer = half[:, None] * np.exp(-steps / 2 - coupling * steps**2) * half
    weights = np.diag(np.linalg.matrix_power(transfer / abs(transfer).sum(1).max(), size))
    exact = {"o": weights @ np.asarray(function(x)) / weights.sum()}
    return ring(size, mass, {"o": lambda x: jnp.mean(function(x))}, coupling, exact=exact)


def rotor(size, beta=1.2, mu=0.3):
    """The XY ring at a chemical potential, whose energy is a sum over its current."""
    n = np.arange(-30, 31)
    weights = (special.iv(n, beta) * np.exp(n * mu)) ** size
    exact = weights @ (special.ivp(n, beta) / special.iv(n, beta)) / weights.sum()

    def links(x):
        return jnp.cos(x - jnp.roll(x, 1) - 1j * mu)

    observables = {"o": lambda x: jnp.mean(links(x))}
    return tb.Model(
        lambda x: -beta * jnp.sum(links(x)),
        np.zeros(size),
        observables,
        2 * np.pi,
        exact={"o": exact},
    )


def angles(size):
    """A ring of angles in a field with a chemical potential, and a transfer matrix for cos x."""
    x = np.linspace(0, 2 * np.pi, 48, endpoint=False)
    transfer = np.exp(1.5 * np.cos(x - 0.3j) + 0.2 * np.cos(x[:, None] - x))
    weights = np.diag(np.linalg.matrix_power(transfer, size))
    return tb.Model(
        lambda x: -jnp.sum(1.5 * jnp.cos(x - 0.3j) + 0.2 * jnp.cos(x - jnp.roll(x, 1))),
        np.zeros(size),
        {"o": lambda x: jnp.mean(jnp.cos(x))},
        2 * np.pi,
        exact={"o": weights @ np.cos(x) / weights.sum()},
    )


def logistic(size, num_data=40):
    """A logistic regression. For two coefficients, quadrature gives the mean of the second."""
    random = np.random.default_rng(0)
    inputs = np.column_stack([np.ones(num_data), random.normal(size=(num_data, size - 1))])
    labels = 1.0 * (random.logistic(size=num_data) < inputs @ np.cos(np.arange(size)))

    def action(b):
        return jnp.sum(jnp.log1p(jnp.exp(inputs @ b)) - labels * (inputs @ b)) + b @ b / 8

    if size > 2:
        return tb.Model(action, np.zeros(size), {"o": lambda b: b})
    grid = np.stack(np.meshgrid(*[np.linspace(-6, 8, 281)] * 2), axis=-1).reshape(-1, 2)
    exact = special.softmax(-np.asarray(jax.vmap(action)(grid))) @ grid[:, 1]
    return tb.Model(action, np.zeros(2), {"o": lambda b: b[1]}, exact={"o": exact})


def disordered(size):
    masses = np.random.default_rng(0).uniform(0.3, 1.7, size)
    return ring(size, masses, {"o": lambda x: jnp.mean(x * x)})


def correlator(x):
    return jnp.stack([jnp.mean(x * jnp.roll(x, distance)) for distance in (2, 8)])


GAINS = {
    "complex mass, 40 sites, x²": lambda: exact_ring(40, 1 + 0.5j, jnp.square),
    "40 sites, cos x": lambda: exact_ring(40, 0.5, jnp.cos),
    "40 sites, correlator": lambda: ring(40, 0.5, {"o": correlator}),
    "40 sites that interact, x²": lambda: exact_ring(40, 1.0, jnp.square, 0.1),
    "disorder, 300 sites, x²": lambda: disordered(300),
    "XY ring of 30, energy": lambda: rotor(30),
    "logistic regression, 10 coefficients": lambda: logistic(10, 200),
}
# Each with a goal that makes a run long enough for control variates.
COVERAGE = {
    "complex": (lambda: exact_ring(6, 1 + 1j, jnp.square), 4e-4),
    "real": (lambda: exact_ring(3, 0.5, jnp.cos, 0.1), 3e-4),
    "angles": (lambda: angles(4), 5e-4),
    "posterior": (lambda: logistic(2, 16), 8e-4),
}


def gains(cases, seed):
    fresh.heading("model", "gain", "pull")
    for case in cases or GAINS:
        entry = tb.estimate(sampled(GAINS[case](), seed, num_draws=8000)[0])["o"]
        known = np.nan if entry.exact is None else entry.exact
        pull = abs(np.real(entry.value - known) / entry.error.real).max()
        fresh.row(case, f"{np.min(1 if entry.gain is None else entry.gain):.0f}", f"{pull:.1f}")


def growth(seed):
    fresh.heading("variables", "CPU µs of a draw's residuals")
    sizes, costs = 2 * np.array([4, 8, 16, 32, 64]) ** 2, []
    for side in np.sqrt(sizes // 2).astype(int):
        model = lattices.bose_gas((side, side), 0.0).flat
        fields = np.random.default_rng(seed).normal(size=(128, model.size)) / 3 + 0j
        gradients, weights = probe(model, fields).gradient, np.ones(len(fields), complex)
        basis = widest_basis(model, fields, gradients, weights, np.arange(len(model.names)))
        block = min(block_for(model, 1.0), len(fields))
        residuals = functools.partial(in_blocks, basis.residuals(model), fields, gradients, block)
        costs.append(min(timeit.repeat(residuals, timer=time.process_time, repeat=3, number=1)))
        fresh.row(model.size, f"{1e6 * costs[-1] / len(fields):.0f}")
    print(f"They grow as the power {np.polyfit(np.log(sizes), np.log(costs), 1)[0]:.2f}.")


def coverage(cases, seed, count):
    fresh.heading(
        "model", "corrected runs", "findings", "median gain", "2σ covers", "worst", "mean"
    )
    covered = []
    for case in cases or COVERAGE:
        make, target = COVERAGE[case]
        model, entries, findings = make(), [], 0
        for own in range(seed, seed + count):
            with warnings.catch_warnings(record=True, action="always") as caught:
                run = tb.sample(model, seed=own, target_error=target, progress_bar=False)
            entries.append(tb.estimate(run)["o"])
            findings += bool(caught)
        misses = np.array([x.value - x.exact for x in entries]).view(float).reshape(-1, 2)
        errors = np.array([x.error for x in entries]).view(float).reshape(-1, 2)
        misses, errors = (x[:, errors.min(axis=0) > 1e-12] for x in (misses, errors))
        covered.append(abs(misses / errors) < 2)
        noise = misses.std(axis=0) / np.sqrt(count)
        fresh.row(
            case,
            f"{sum(x.gain is not None for x in entries)} of {count}",
            findings,
            f"{np.median([x.gain or 1 for x in entries]):.0f}",
            f"{covered[-1].mean():.1%}",
            f"{abs(misses / errors).max():.1f}σ",
            ", ".join(
                f"{a:.1e} ± {b:.1e}" for a, b in zip(misses.mean(axis=0), noise, strict=True)
            ),
        )
    print(f"Two errors cover {np.mean([x.mean() for x in covered]):.1%} of all runs.")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("what", choices=["targets", "langevin", "gains", "growth", "coverage"])
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--seed", type=int, default=1000, help="the first one")
    parser.add_argument("--count", type=int, default=200, help="of seeds, for the coverage")
    what, cases, seed, count = vars(parser.parse_args()).values()
    jax.config.update("jax_enable_x64", True)
    if what == "coverage":
        coverage(cases, seed, count)
    elif what == "gains":
        gains(cases, seed)
    elif what == "growth":
        growth(seed)
    else:
        gases(cases, seed, what == "langevin")


if __name__ == "__main__":
    fresh.serve(one_gas, main)
