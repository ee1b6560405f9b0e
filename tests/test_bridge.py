"""The passes of a bridge, its reference and its error bar, against closed forms and quadrature."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from scipy import integrate, signal, special, stats

import thimble_blackjax as tb
from thimble_blackjax.measure.integral import annealing
from thimble_blackjax.measure.integral import bridge as passes
from thimble_blackjax.measure.integral.reference import Mixture, Windows
from thimble_blackjax.measure.integral.reference_fit import fit_mixture, fit_windows
from thimble_blackjax.samplers.base import Setup
from thimble_blackjax.samplers.chains import Raw
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.stats import bridge
from thimble_blackjax.stats.ratio import mean_of

PERIOD = np.array([2 * np.pi, np.inf])
# A von Mises angle, and the logarithm of a gamma variable of shape 2.
LOG_INTEGRAL = np.log(2 * np.pi * special.i0(1.5))


@pytest.fixture(scope="module")
def setup():
    def action(x):
        return -1.5 * jnp.cos(x[0]) + jnp.exp(x[1]) - 2 * x[1]

    model = tb.Model(action, np.zeros(2), period=[2 * np.pi, None])
    return Setup(model.flat, tb.contours.Plane(np.zeros(2)), HMC(1.0, np.ones(2), 1.0))


def poor_bridge(num_steps, count=20_000):
    """A bridge with a poor reference and steps that are too long, and exact draws for it."""
    random = np.random.default_rng(0)
    points = np.stack([random.vonmises(0, 1.5, count), np.log(random.gamma(2, size=count))], 1)
    scales = np.array([[[2.0, 0.0], [0.5, 1.5]], [[0.7, 0.2], [0.0, 0.4]]])
    mixture = Mixture(
        np.array([[1.0, -1.0], [-2.0, 1.0]]),
        scales,
        np.linalg.inv(scales),
        np.log([0.7, 0.3]),
        np.linalg.slogdet(scales)[1],
    )
    windows = Windows(np.array([1.0, 0.0]), np.array([2.0, 1.0]), PERIOD)
    schedule = annealing.Schedule(num_steps, 0.9, 1.5)
    tuned = passes.Bridge(mixture, windows, schedule, passes.Divide(np.ones(3), 0.0), 1.0)
    return tuned, points


def measured(setup, num_steps):
    """log Z and its error."""
    tuned, points = poor_bridge(num_steps)
    records = tuned.records(setup, jax.random.key(0), 0, 0, Raw(points, *[None] * 4))
    ones = np.ones((1, len(points)))
    terms = bridge.Terms(
        ones, records[bridge.FORWARD][None], records[bridge.REVERSE][None], ones[0, :1]
    )
    log_scale, series = terms.linearised(ones)
    return log_scale, mean_of(series).error.real


@pytest.mark.parametrize("num_steps", [0, 5])
def test_passes_are_exact_at_any_step_size(setup, num_steps):
    value, error = measured(setup, num_steps)
    assert abs(value - LOG_INTEGRAL) < 3 * error < 0.05


def jump_test(setup, num_steps):
    """The least p-value of exact draws' marginals after a jump, and the share that moved."""
    tuned, points = poor_bridge(num_steps)
    jump = jax.jit(jax.vmap(lambda key, x: jax.device_put(tuned.annealing).jump(setup, key, x)))
    landings = np.asarray(jump(jax.random.split(jax.random.key(1), len(points)), points))
    angles, sizes = np.angle(np.exp(1j * landings[:, 0])), np.exp(landings[:, 1])
    tests = stats.kstest(angles, stats.vonmises(1.5).cdf), stats.kstest(sizes, stats.gamma(2).cdf)
    return min(test.pvalue for test in tests), np.mean(landings != points)


@pytest.mark.parametrize("num_steps", [0, 5])
def test_a_jump_keeps_the_density(setup, num_steps):
    p_value, moved = jump_test(setup, num_steps)
    assert p_value > 1e-3 and moved > 0.15


def test_passes_that_leave_out_the_work_of_the_kicks_are_seen(setup, monkeypatch):
    monkeypatch.setattr(annealing, "_kinetic_change", lambda before, after: 0.0)
    uncompiled = passes._passes.__wrapped__
    broken = jax.jit(lambda *arguments: uncompiled(*arguments))
    monkeypatch.setattr(passes, "_passes", broken)
    value, error = measured(setup, 5)
    assert abs(value - LOG_INTEGRAL) > 6 * error
    assert jump_test(setup, 5)[0] < 1e-6


def test_the_copies_of_a_window_add_up_to_one():
    windows = fit_windows(np.random.default_rng(0).uniform(0, 9, (99, 2)), PERIOD)
    point, turns = np.array([0.8, 5.0]), np.arange(-5, 6)[:, None] * [2 * np.pi, 0]
    on_device = jax.device_put(windows)
    assert np.exp(jax.vmap(on_device.log_value)(point + turns)).sum() == pytest.approx(1)
    slopes = jax.grad(on_device.log_value)(jnp.asarray(point))
    np.testing.assert_allclose(windows.slopes(point), slopes, atol=1e-12)


def test_the_reference_of_a_gaussian_is_exact_and_that_of_two_modes_has_both():
    random = np.random.default_rng(0)
    root = random.normal(size=(40, 40)) * np.geomspace(1e-3, 1e3, 40)[:, None]
    noise = random.normal(size=(300, 40))
    points, slopes = 5 + noise @ root.T, -noise @ np.linalg.inv(root)
    fit = fit_mixture(points[:200], slopes[:200], [], points[200:], random)
    assert fit.log_volumes == pytest.approx([np.linalg.slogdet(root)[1]], abs=1e-5)
    np.testing.assert_allclose(fit.centers[0], 5, atol=1e-5)
    points = random.normal(size=(2000, 2)) + 100 * (random.uniform(size=(2000, 1)) < 0.2)
    fit = fit_mixture(points[:1500], None, [], points[1500:], random)
    assert np.exp(fit.log_shares) @ (fit.centers[:, 0] > 50) == pytest.approx(0.2, abs=0.03)
    assert fit.log_volumes.max() < 0.3


def test_the_error_covers_both_parts_and_their_correlation():
    """Autoregressive chains on exp(-x²/2 + ix), with passes from a wider Gaussian on a third."""
    random, pulls = np.random.default_rng(0), []
    for _ in range(400):
        x = signal.lfilter([0.8], [1, -0.6], random.normal(size=(4, 700)))[:, 100:]
        y, is_due = 2 * random.normal(size=x.shape), np.arange(600) % 3 == 0
        forward, reverse = (-(z**2) / 2 - stats.norm.logpdf(z, scale=2) for z in (y, x))
        shares = is_due * special.expit([forward - 1, 1 - reverse])
        log_scale, series = bridge.Terms(x**0, *shares, np.ones(4)).linearised(np.exp(1j * x))
        value, error, _, _ = mean_of(series)
        miss = value - np.sqrt(2 * np.pi) * np.exp(-0.5 - log_scale)
        pulls.append([miss.real / error.real, miss.imag / error.imag])
    assert np.all(abs(np.std(pulls, axis=0) - 1) < 0.12)
    assert np.all(abs(np.mean(pulls, axis=0)) < 0.15)


@pytest.mark.parametrize(("stride", "batch_size"), [(1, 1), (4, 1), (7, 1), (16, 1), (12, 2)])
def test_the_error_covers_slow_chains_at_any_stride(stride, batch_size):
    """Reverse passes from slow chains on exp(-x²/2) to a displaced Gaussian are correlated."""
    random, pulls = np.random.default_rng(0), []
    is_due = np.arange(3, 2051) % stride == 0  # as if the first draws had been cut off
    for _ in range(300):
        noise = random.normal(size=(4, 2200))
        x = signal.lfilter([np.sqrt(1 - 0.95**2)], [1, -0.95], noise)[:, -2048:]
        y = 1 + random.normal(size=x.shape)
        forward, reverse = (-(z**2) / 2 - stats.norm.logpdf(z, 1) for z in (y, x))
        shares = is_due * special.expit([forward - 1, 1 - reverse])
        shares = shares.reshape(2, 4, -1, batch_size).mean(axis=3)
        ones = np.ones(shares.shape[1:])
        log_scale, series = bridge.Terms(ones, *shares, np.ones(4)).linearised(ones)
        value, error, _, _ = mean_of(series)
        pulls.append((np.log(value.real / np.sqrt(2 * np.pi)) + log_scale) / error.real)
    assert 0.92 < np.mean(np.abs(pulls) < 2) < 0.99


def posterior(x, beta):
    """A normal prior, and a likelihood with two unequal modes."""
    return jax.scipy.stats.norm.logpdf(x, 0, 2) + beta * (7 + x / 2 - (x**2 - 4) ** 2)


def infos(ladder, num_steps, **options):
    step_sizes = {"step_size": 0.02 / (np.array(ladder) + 0.01)}
    inner = blackjax.mala.build_kernel(), blackjax.mala.init, step_sizes
    kernel = tb.parallel_tempering(posterior, ladder, *inner, **options)
    steps = run_inference_algorithm(jax.random.key(0), kernel, num_steps, initial_position=2.0)
    return jax.tree.map(lambda x: x[num_steps // 10 :], steps[1][1])


def test_parallel_tempering_gives_the_evidence():
    def widen(x, from_level, to_level):
        factor = jnp.exp(0.1 * (from_level - to_level))
        return factor * x, tb.TransportInfo(log_det_jacobian=jnp.log(factor))

    exact = np.log(integrate.quad(lambda x: np.exp(posterior(x, 1.0)), -5, 5)[0])
    ladder = [1.0, 0.3, 0.08, 0.01, 0.0]
    for info in (
        infos(ladder, 40_000),
        infos([*ladder, 0], 40_000, num_rungs=5, transport_fn=widen),
    ):
        evidence = tb.parallel_tempering.log_evidence(info)
        assert abs(evidence.log_value - exact) < 3 * evidence.log_error < 0.05
        assert evidence.overlaps.shape == (4,)
    chains = jax.tree.map(lambda x: x.reshape(2, -1, *x.shape[1:]), info)
    assert tb.parallel_tempering.log_evidence(chains)[0] == pytest.approx(evidence.log_value)
    assert len(info) == 7  # as released; programs unpack it
    apart = info._replace(log_ratios=info.log_ratios * np.array([1, 1e6]) - np.array([1e4, 0]))
    assert tb.parallel_tempering.log_evidence(apart).log_error == np.inf
    with pytest.raises(ValueError, match="info must hold"):
        tb.parallel_tempering.log_evidence(jax.tree.map(lambda x: x[0], info))
