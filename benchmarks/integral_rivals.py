"""The time to 1% of `tb.integrate`, VEGAS and SciPy, as an oscillating integral grows.

The integrand is exp(-S) on a ring, S = sum(x²/2 + x⁴/4 + (x - next x)²/4 - i k x). Its exact value
comes from a transfer matrix. Every run is a process of its own, and is timed from its start.

Run on an idle machine, after ``pip install vegas``: python benchmarks/integral_rivals.py
"""

import argparse

import fresh
import numpy as np

TARGET = 0.01
REACH = 3.5  # the rivals integrate over a box, outside which the weight is below 1e-18
MAX_CUBATURE = 4  # variables; beyond, SciPy's quasi-Monte Carlo takes over


def action(x, k, library=np):
    """Along the last axis."""
    square, link = x * x, x - library.roll(x, 1, axis=-1)
    real = library.sum(square * (0.5 + square / 4) + link * link / 4, axis=-1)
    return real - 1j * k * library.sum(x, axis=-1)


def exact(size, k):
    """Along a shifted line, so that the trace does not cancel."""
    x = np.linspace(-5, 5, 161) + 0.5j * k
    site = np.exp(-(x**2 / 2 + x**4 / 4 - 1j * k * x) / 2)
    kernel = site[:, None] * np.exp(-((x[:, None] - x) ** 2) / 4) * site * (x[1] - x[0])
    return np.trace(np.linalg.matrix_power(kernel, size)).real


def parts(x, k):
    """The modulus, to which VEGAS adapts, and the real part; the imaginary one integrates to 0."""
    value = action(x, k)
    modulus = np.exp(-value.real)
    return np.stack([modulus, modulus * np.cos(value.imag)], axis=-1)


def by_thimble(size, k):
    import jax.numpy as jnp

    import thimble_blackjax as tb

    model = tb.Model(lambda x: action(x, k, jnp), np.zeros(size))
    result = tb.integrate(model, seed=0, target_error=TARGET, progress_bar=False)
    return result.value.real, result.error.real


def by_vegas(size, k):
    import vegas

    random = np.random.default_rng(0)
    integrator = vegas.Integrator([[-REACH, REACH]] * size, ran_array_generator=random.random)
    integrand = vegas.lbatchintegrand(lambda x: parts(x, k))
    # Heating lets the grid find the peak, which in many variables no uniform point would hit.
    for power in (0.1, 0.3, 1.0):
        warm = vegas.lbatchintegrand(lambda x, power=power: np.exp(-power * action(x, 0).real))
        integrator(warm, nitn=4, neval=500 * size, alpha=1.0)
    count = 1000 * size
    while True:
        value = integrator(integrand, nitn=5, neval=count, adapt=False)[1]
        if value.sdev < TARGET * abs(value.mean):
            return value.mean, value.sdev
        count *= int(np.clip(1.2 * (value.sdev / TARGET / value.mean) ** 2 + 1, 2, 8))


def by_scipy(size, k):
    from scipy import integrate, special, stats

    if size <= MAX_CUBATURE:
        low, high = np.full(size, -REACH), np.full(size, REACH)
        found = integrate.cubature(lambda x: parts(x, k)[:, 1], low, high, rtol=TARGET)
        return found.estimate, found.error

    def mapped(uniform, width=0.6):  # onto a Gaussian of about the weight's own width
        normal = special.ndtri(uniform.T.clip(1e-16, 1 - 1e-16))
        log_density = np.sum(stats.norm.logpdf(normal) - np.log(width), axis=-1)
        return np.exp(-action(width * normal, k) - log_density).real

    estimates, engines = [], np.random.default_rng(0)
    while True:
        box = np.zeros(size), np.ones(size)
        sobol = stats.qmc.Sobol(size, seed=engines)
        estimates.append(integrate.qmc_quad(mapped, *box, n_points=2**15, qrng=sobol))
        value, errors = np.mean(estimates, axis=0)[0], np.array(estimates)[:, 1]
        if (error := np.linalg.norm(errors) / len(errors)) < TARGET * abs(value):
            return value, error


METHODS = {"tb.integrate": by_thimble, "VEGAS": by_vegas, "SciPy": by_scipy}


def measure(method, size, k):
    value, error = METHODS[method](int(size), float(k))
    return {"value": float(value), "error": float(error)}


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--sizes", nargs="+", type=int, default=[1, 4, 8, 16, 32, 64])
    parser.add_argument("--k", type=float, default=1.0)
    parser.add_argument("--limit", type=float, default=30.0, help="seconds for each rival")
    arguments = parser.parse_args()
    fresh.heading("variables", "phase on the real plane", *METHODS)
    for size in arguments.sizes:
        truth, cells = exact(size, arguments.k), []
        for method, function in METHODS.items():
            limit = None if function is by_thimble else arguments.limit
            if found := fresh.timed(__file__, method, size, arguments.k, limit=limit):
                cells.append(f"{found['seconds']:.1f} s, off by {found['value'] / truth - 1:z.1%}")
            else:
                cells.append(f"over {limit:g} s")
        fresh.row(size, f"{truth / exact(size, 0):.1g}", *cells)


if __name__ == "__main__":
    fresh.serve(measure, main)
