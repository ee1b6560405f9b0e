"""Models written for real positions, from end to end: on a contour, or kept on the real plane."""

import copy
import pickle
import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import special, stats
from scipy import integrate
from scipy import special as exact

import thimble_blackjax as tb
from thimble_blackjax.geometry import deformation
from thimble_blackjax.geometry.obstacle import Cause


def square(x):
    return jnp.sum(x * x)


def obstacle(model, shift):
    typical = np.asarray(model.flat.start) + np.random.default_rng(0).normal(size=(32, model.size))
    paths = deformation.straight(lambda x: x + 1j * shift)
    return deformation.Guard(model.flat).singularity(paths, typical)


def agrees(entry, value, largest_error):
    gap, error = complex(entry.value) - value, complex(entry.error)
    is_near = abs(gap.real) <= 4 * error.real and abs(gap.imag) <= 4 * error.imag + 1e-12
    return is_near and abs(error) < largest_error


def counts(rate):
    return -stats.poisson.logpmf(np.array([3, 1, 4]), rate).sum() - stats.gamma.logpdf(rate, 2.0)


def test_a_log_density_with_a_sign_problem_gets_a_contour():
    model = tb.Model(lambda x: counts(x) - 6j * x, 1.0, {"O": lambda x: abs(x)}, bounds=(0, None))
    assert model._kink is None
    estimates = tb.estimate(tb.sample(model, seed=0, num_draws=500))
    assert agrees(estimates["O"], 10 / (4 - 6j), 0.03)
    assert abs(estimates["average_phase"].value) > 0.9  # 0.003 on the real line


def test_a_real_posterior_is_neither_searched_nor_compiled_in_complex_numbers(monkeypatch):
    def action(x):
        return -stats.laplace.logpdf(x - 1) - special.log_ndtr(x)

    with monkeypatch.context() as patch, warnings.catch_warnings():
        patch.delattr(deformation, "kink")
        warnings.simplefilter("error")
        model = tb.Model(action, 0.5, {"O": lambda x: x})
        entry = tb.estimate(tb.sample(model, seed=0, num_draws=1000))["O"]
    moments = [
        integrate.quad(
            lambda x, k=k: x**k * np.exp(-abs(x - 1)) * exact.ndtr(x), -9, 40, points=[1]
        )[0]
        for k in (0, 1)
    ]
    assert model._kink and agrees(entry, moments[1] / moments[0], 0.06)
    with pytest.raises(ValueError, match=r"kink at x = 1 \(from abs, at test_real_plane.py:\d+\)"):
        tb.sample(model, seed=0, plane=0.1)


def test_a_real_posterior_may_be_deformed_copied_and_pickled():
    model = tb.Model(counts, 1.0, bounds=(0, None))
    for twin in (pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert twin.fingerprint == model.fingerprint and twin._barrier is None
        change = twin.flat.action(np.array([2j])) - twin.flat.action(np.zeros(1))
        assert np.isclose(change, 4 * (np.exp(2j) - 1) - 20j)  # where Re rate < 0


def test_an_operation_without_a_rule_keeps_the_real_plane():
    def action(x):
        return x * x / 2 - jnp.log(special.gammainc(2.0, jnp.exp(x))) - 9j * x

    line = action.__code__.co_firstlineno + 1
    facts = rf"no continuation .*\(from igamma, at test_real_plane.py:{line}\)"
    with pytest.warns(UserWarning, match=facts):
        model = tb.Model(action, 0.0, {"O": lambda x: x}, assume="contour")
    slope = model.flat.gradient(np.zeros(1))
    assert np.isclose(slope[0], -np.exp(-1) / exact.gammainc(2, 1) - 9j)
    for options in ({"plane": 0.1}, {"flow_time": 0.1}, {"contour": lambda x: x + 0.1j}):
        with pytest.raises(ValueError, match=facts):
            tb.sample(model, seed=0, **options)
    findings = tb.diagnose(tb.sample(model, seed=0, num_draws=300)).findings
    assert re.search(facts, next(x.remedy for x in findings if x.code == "sign_problem"))


def doubled(x, goes_on):
    return jax.lax.while_loop(goes_on, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1]


@pytest.mark.parametrize(
    ("part", "culprit"),
    [
        (lambda x: jnp.linalg.eigvals(jnp.diag(x)).real, "eigvals"),
        (lambda x: doubled(1 + x * x, lambda c: c[1].sum() < 99) / 99, "a while_loop"),
        (lambda x: jnp.maximum(x - 1, 0), "maximum"),
        (lambda x: abs(x[0] + 1j * x[1]), "abs"),
        (lambda x: jnp.log(special.gammaln(4.0 + x * x) - 2), "log"),
        (lambda x: doubled(x, lambda c: c[0] < 3) / 8, None),
        (lambda x: jnp.zeros(3).at[1].set(x[0]), None),
        (lambda x: jnp.linalg.cholesky(jnp.diag(x * x + 1)), None),
        (lambda x: jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-abs(x))), None),
    ],
)
def test_what_forbids_a_contour_is_named(part, culprit):
    with warnings.catch_warnings(record=True) as warned:
        warnings.simplefilter("always")
        model = tb.Model(lambda x: square(x) + jnp.sum(part(x)) + 1j * x[0], [1.1, 0.7])
    assert len(warned) == bool(culprit)
    assert f"(from {culprit}" in str(warned[0].message) if culprit else model._kink is None
    point = np.array([1.2, 0.5])
    assert np.allclose(
        model.flat.gradient(point),
        2 * point + jax.jacfwd(part)(point).reshape(-1, 2).sum(0) + np.array([1j, 0]),
    )


@pytest.mark.parametrize(
    ("part", "bounds", "clear", "blocked"),
    [
        (lambda x: jax.nn.softplus(x) + abs(x) ** 2, None, 3.0, 3.3),
        (lambda x: x * x - special.gammaln(1 + x * x), None, 0.9, 1.1),
        (lambda x: x * x - special.log_ndtr(x) / 2, None, 2.7, 2.95),
    ],
)
def test_the_singularities_of_a_smooth_function_are_seen(part, bounds, clear, blocked):
    model = tb.Model(lambda x: part(x) + x**4 / 99 + 1j * x, 0.3, bounds=bounds)
    assert model._kink is None and obstacle(model, clear) is None
    assert obstacle(model, blocked).cause in (Cause.POLE, Cause.CUT)


def test_the_poles_behind_numpyros_stable_form_are_seen():
    dist = pytest.importorskip("numpyro.distributions")
    data, labels = np.random.default_rng(0).normal(size=(300, 3)), np.arange(300) % 2
    model = tb.Model(
        lambda b: 1j * b[0] - dist.Bernoulli(logits=data @ b).log_prob(labels).sum() / 50,
        np.zeros(3),
    )
    reach = np.pi / abs(data[:, 0]).max() * np.eye(3)[0]
    assert model._kink is None and obstacle(model, 0.95 * reach) is None
    assert obstacle(model, 1.05 * reach).cause in (Cause.POLE, Cause.CUT)


def test_a_function_for_complex_positions_means_what_it_did():
    def action(x):  # its logarithm is complex for x < 0, and its parts are put together again
        return x * x - 2 * (jnp.log(abs(x - 0.5)) + 1j * jnp.angle(x - 0.5))

    model = tb.Model(action, 1.0, {"O": lambda x: jnp.sqrt(-1 - x * x + 1e-3j)})
    for z in (-1 + 0j, 0.3 + 0.2j):
        assert model.flat.action(np.array([z])) == action(jnp.asarray(z))
    assert model._forms == ((0, 0), False)


def test_real_data_in_a_holomorphic_action_leave_it_as_it_is_written():
    data = np.arange(6.0).reshape(3, 2)
    model = tb.Model(lambda x: square(2 - data @ x / 3) + (x * data).sum(), np.zeros(2))
    assert model._forms == ((0,), False)


def test_a_modulus_that_the_start_does_not_show_is_continued():
    model = tb.Model(lambda x: x * x / 800 + jnp.exp(-(abs(x - 60 + 0j) ** 2)), 0.0)
    assert np.isclose(model.flat.action(np.array([60 + 1j])), (60 + 1j) ** 2 / 800 + np.e)


def test_one_true_kink_among_a_thousand_harmless_switches():
    def action(x):
        softplus = jnp.maximum(x - 1, 0) + jnp.log1p(jnp.exp(-abs(x - 1)))
        return jnp.sum(x * x + 1j * x + softplus + (np.arange(1000) == 617) * abs(x - 0.7) / 999)

    with pytest.warns(UserWarning, match=r"kink at x\[617\] = 0.7 \(from abs"):
        tb.Model(action, np.zeros(1000))
