"""What automatic continuation costs, beside the same action continued by hand.

The gradients are timed in turn, in CPU time, within a compiled loop as a trajectory has them.
Run: python benchmarks/continuation.py [gradients] [gas] [distributions]
"""

import os
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from fresh import heading, row
from jax.scipy import stats

import thimble_blackjax as tb
from thimble_blackjax._core.compiling import jit

MASS, COUPLING, MU = 1.0, 1.0, 1.0
NUM_ROUNDS = 15


def gases(side, dimension):
    """Continued by hand, term by term; as in a textbook; and the shipped model, which is tuned."""

    def field(x):
        return (x[0] + 1j * x[1]) / np.sqrt(2)

    def time_links(phi):
        later = jnp.roll(phi, -1, 0)
        return np.exp(-MU) * jnp.vdot(phi, later), np.exp(MU) * jnp.vdot(later, phi)

    def action(x):
        phi = field(x)
        total = jnp.sum((2 * dimension + MASS**2) * abs(phi) ** 2 + COUPLING * abs(phi) ** 4)
        for axis in range(1, dimension):
            total -= 2 * jnp.vdot(phi, jnp.roll(phi, -1, axis)).real
        return total - sum(time_links(phi))

    def by_hand(x):
        phi, bar = field(x), (x[0] - 1j * x[1]) / np.sqrt(2)
        total = jnp.sum((2 * dimension + MASS**2) * (phi * bar) + COUPLING * (phi * bar) ** 2)
        for axis in range(dimension):
            forward = bar.ravel() @ jnp.roll(phi, -1, axis).ravel()
            backward = jnp.roll(bar, -1, axis).ravel() @ phi.ravel()
            total -= forward + backward if axis else np.exp(-MU) * forward + np.exp(MU) * backward
        return total

    def density(x):
        forward, backward = time_links(field(x))
        return (backward - forward) / x[0].size

    shipped = tb.models.bose_gas(
        n_time=side, n_space=side, dimension=dimension, mass=MASS, coupling=COUPLING, mu=MU
    )
    observables = {"density": density, "phi2": lambda x: jnp.mean(abs(field(x)) ** 2)}
    start = shipped.initial_position
    return tb.Model(by_hand, start), tb.Model(action, start, observables), shipped


def regressions(num_rows, size, library):
    random = np.random.default_rng(0)
    data, labels = random.normal(size=(num_rows, size)), random.integers(0, 2, num_rows)

    def with_shares(beta):
        shares = jax.nn.sigmoid(data @ beta)
        return beta @ beta / 2 - jnp.sum(
            labels * jnp.log(shares) + (1 - labels) * jnp.log1p(-shares)
        )

    def with_logits(beta):
        logits = data @ beta
        return beta @ beta / 2 + jnp.sum(jnp.logaddexp(0, logits) - labels * logits)

    def with_numpyro(beta):
        from numpyro.distributions import Bernoulli, Normal

        return -Normal().log_prob(beta).sum() - Bernoulli(logits=data @ beta).log_prob(labels).sum()

    def with_jax(beta):
        likelihood = stats.bernoulli.logpmf(labels, jax.nn.sigmoid(data @ beta))
        return -stats.norm.logpdf(beta).sum() - likelihood.sum()

    pair = (with_logits, with_numpyro) if library == "NumPyro" else (with_shares, with_jax)
    return [tb.Model(action, np.zeros(size)) for action in (*pair, with_logits)]


@jit
def steps(flat, field, count):
    return jax.lax.fori_loop(0, count, lambda _, z: z - 1e-9 * flat.gradient(z), field)


def seconds(model, field, count):
    start = time.process_time()
    steps(model.flat, field, count).block_until_ready()
    return (time.process_time() - start) / count


def gradients():
    cases = {f"Bose gas, {s}^{d}": (gases, s, d) for s, d in ((16, 1), (8, 2), (4, 4), (8, 4))}
    for library in ("NumPyro", "jax.scipy.stats"):
        for shape in ((100, 3), (1000, 30), (2000, 1000)):
            cases["logistic, {} × {}, {}".format(*shape, library)] = regressions, *shape, library
    heading("action", "by hand, µs", "continued, µs", "tuned, µs", "to hand", "to tuned")
    for name, (make, *arguments) in cases.items():
        models = make(*arguments)
        real, imaginary = np.random.default_rng(0).normal(size=(2, models[0].size))
        field = (real + 0.1j * imaginary) / np.sqrt(len(real))
        for model in models:
            assert np.allclose(model.flat.gradient(field), models[0].flat.gradient(field), 1e-10)
            seconds(model, field, 1)
        count = 1 + int(0.03 / seconds(models[0], field, 20))
        times = np.array([[seconds(x, field, count) for x in models] for _ in range(NUM_ROUNDS)])
        ratios = (f"{np.median(times[:, 1] / times[:, other]):.2f}" for other in (0, 2))
        row(name, *(f"{1e6 * x:.1f}" for x in np.median(times, axis=0)), *ratios)


def gas():
    heading("written", "control variates", "contour", "average phase", "density")
    for name, model in zip(("with abs and vdot", "shipped"), gases(4, 4)[1:], strict=True):
        for is_on in (False, True):
            run = tb.sample(model, seed=0, num_draws=4000, control_variates=is_on)
            found = tb.estimate(run)
            row(name, is_on, run.attrs["contour"], found["average_phase"], found["density"])


def distributions():
    """Cauchy's formulas for every log-density, of which the tests evaluate only a few."""
    tests = Path(__file__).parents[1] / "tests" / "test_distributions.py"
    command = [sys.executable, "-m", "pytest", "-q", tests]
    subprocess.run(command, env=os.environ | {"EVALUATE_ALL": "1"}, check=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    for part in sys.argv[1:] or ("gradients", "gas", "distributions"):
        {"gradients": gradients, "gas": gas, "distributions": distributions}[part]()
