"""Unstable trajectories are refined, and those that still diverge are stored and reported."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.mcmc import hmc
from scipy import stats
from synthetic_runs import as_run, gaussian_records

import thimble_blackjax as tb
from thimble_blackjax.mcmc import refined_hmc
from thimble_blackjax.results import container

COUNT = 20_000


def funnel(x):
    return -(x[0] ** 2) / 18 - x[0] / 2 - x[1] ** 2 * jnp.exp(-x[0]) / 2


def exact_funnel_draws():
    v, x = np.random.default_rng(0).normal(size=(2, COUNT))
    return np.stack([3 * v, x * np.exp(1.5 * v)], axis=1)


def moved(kernel, logdensity_fn, starts, step_size, count):
    """The ends of a short chain from each start, and its infos."""

    def chain(arguments):
        def step(state, key):
            return kernel(key, state, logdensity_fn, step_size, jnp.ones(starts.shape[1]), 3)

        key, start = arguments
        return jax.lax.scan(step, hmc.init(start, logdensity_fn), jax.random.split(key, count))

    keys = jax.random.split(jax.random.key(0), len(starts))
    ends, info = jax.jit(lambda *xs: jax.lax.map(chain, xs))(keys, starts)
    return np.asarray(ends.position), jax.device_get(info)


@pytest.mark.parametrize("broken", [None, "energy", "way back"])
def test_refinement_is_invariant_unless_broken(broken, monkeypatch):
    if broken == "energy":
        monkeypatch.setattr(refined_hmc, "safe_energy_diff", lambda *energies: 0.0)
    if broken == "way back":
        search = refined_hmc._Search
        monkeypatch.setattr(refined_hmc, "_Search", lambda *x: search(*x[:4], True, x[5]))
    starts = exact_funnel_draws()
    ends, info = moved(refined_hmc.build_kernel(5), funnel, starts, 1.2, 20)
    assert np.mean(ends != starts) > 0.9 and np.mean(info.num_integration_steps > 3) > 0.2
    standard = ends[:, 0] / 3, ends[:, 1] * np.exp(-ends[:, 0] / 2)
    p_value = min(stats.kstest(values, "norm").pvalue for values in standard)
    assert p_value < 1e-6 if broken else p_value > 1e-3


def test_without_refinements_it_is_the_kernel_of_older_checkpoints():
    starts = exact_funnel_draws()[:200]
    kernels = refined_hmc.build_kernel(refined_hmc.NO_REFINEMENTS), hmc.build_kernel()
    (ours, _), (theirs, info) = (moved(kernel, funnel, starts, 0.5, 3) for kernel in kernels)
    assert info.is_divergent.any()
    np.testing.assert_allclose(ours, theirs, rtol=1e-7)


def test_only_what_no_refinement_mends_is_divergent():
    starts = np.array([[v, np.exp(v / 2)] for v in (0.0, -9.0, -30.0)])
    ends, info = moved(refined_hmc.build_kernel(5), funnel, starts, 0.5, 10)
    assert list(info.is_divergent.mean(axis=1)) == [0, 0, 1]
    assert list(ends[:, 0] != starts[:, 0]) == [True, True, False]


@pytest.mark.parametrize("height", [np.inf, np.nan, 1e4, 6.0])
def test_an_edge_or_a_jump_costs_no_refinement(height):
    def logdensity_fn(x):
        return -x @ x / 2 - jnp.where(x[0] < 0, height, 0.0)

    starts = abs(np.random.default_rng(0).normal(size=(200, 30)))
    _, info = moved(refined_hmc.build_kernel(5), logdensity_fn, starts, 0.4, 5)
    assert np.mean(info.proposal.position[..., 0] < 0) > 0.2
    assert not info.is_divergent.any() and np.all(info.num_integration_steps == 3)


@pytest.mark.filterwarnings("ignore::thimble_blackjax.SamplingWarning")
@pytest.mark.slow
def test_the_centred_eight_schools():
    y, errors = np.array([[28.0, 8, -3, 7, -1, 1, 18, 12], [15, 10, 16, 11, 9, 11, 10, 18]])

    def action(p):
        mu, tau, theta = p["mu"], p["tau"], p["theta"]
        prior = mu**2 / 50 + jnp.log(1 + tau**2 / 25) + 8 * jnp.log(tau)
        return prior + jnp.sum(((theta - mu) / tau) ** 2 + ((y - theta) / errors) ** 2) / 2

    # With the Gaussian variables integrated out, one is left for quadrature.
    taus = (np.arange(2000) + 0.5) / 20
    covariances = (25 + np.diag(errors**2 + tau**2) for tau in taus)
    density = [stats.multivariate_normal.pdf(y, cov=c) for c in covariances] / (1 + taus**2 / 25)
    exact = {"tau": np.average(taus, weights=density), "neck": density[:5].sum() / density.sum()}
    assert exact["tau"] == pytest.approx(3.598, abs=1e-3)

    observables = {"tau": lambda p: p["tau"], "neck": lambda p: 1.0 * (p["tau"].real < 0.25)}
    start = {"mu": 1.0, "tau": 3.0, "theta": y / 4}
    model = tb.Model(action, start, observables, bounds={"tau": (0, None)})
    run = tb.sample(model, seed=0, target_error={"tau": 0.1, "neck": 0.005}, progress_bar=False)
    assert run["sample_stats"]["diverging"].dtype == bool
    for name, value in exact.items():
        entry = tb.estimate(run)[name]
        assert abs(entry.value - value) < 3.5 * entry.error.real < value / 2


@pytest.mark.parametrize("batch_size", [1, 8])
@pytest.mark.parametrize(
    ("report", "count", "is_found"),
    [({"sampler": "hmc"}, 1, False), ({"sampler": "hmc"}, 8, True), ({}, 1, True), ({}, 0, False)],
)
def test_divergences_are_reported_if_they_could_matter(report, count, is_found, batch_size):
    diverging = np.arange(1600).reshape(4, 400) < count
    run = container.datasets(as_run(gaussian_records() | {"diverging": diverging}, report=report))
    findings = tb.diagnose(container.in_batches_of(batch_size, run)).findings
    messages = [finding.message for finding in findings if finding.code == "divergences"]
    assert [f"In {count} of 1,600 draws" in text for text in messages] == [True] * is_found


def test_chains_at_different_levels_of_the_action_are_reported():
    records = gaussian_records()
    run = as_run(records | {"lp": records["lp"] + np.arange(4)[:, None]})
    assert [finding.code for finding in tb.diagnose(run).findings] == ["r_hat"]
