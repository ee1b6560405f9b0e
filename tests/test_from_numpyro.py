"""NumPyro's models: their densities, their constrained draws and their evidence."""

import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import thimble_blackjax as tb

numpyro = pytest.importorskip("numpyro")
dist = numpyro.distributions
pytestmark = pytest.mark.filterwarnings("error::UserWarning", "ignore::DeprecationWarning")

OPTIONS = {"seed": 0, "progress_bar": False}
COUNTS = np.array([[3, 1, 4], [1, 5, 9]])


def agrees(entry, exact, precision):
    error = np.real(entry.error)
    return np.all(abs(entry.value - exact) <= 4 * error + 1e-9) and np.all(error < precision)


def counts(y):
    with numpyro.plate("ward", y.shape[1]):
        rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        numpyro.deterministic("wait", 1 / rate)
        with numpyro.plate("day", len(y)):
            numpyro.sample("y", dist.Poisson(rate), obs=y)


def test_a_conjugate_model_from_its_draws_to_its_evidence(tmp_path):
    with jax.enable_x64(False):
        model = tb.Model.from_numpyro(counts, model_kwargs={"y": jnp.asarray(COUNTS)})
        model.coords = {"ward": ["a", "b", "c"]}
        result = tb.integrate(model, checkpoint=tmp_path / "run.nc", **OPTIONS)
    shape = 2 + COUNTS.sum(axis=0)
    evidence = (
        np.sum(special.gammaln(shape) - shape * np.log(3)) - special.gammaln(COUNTS + 1).sum()
    )
    assert abs(result.log_value - evidence) < 4 * result.log_error.real < 0.05
    estimates, posterior = tb.estimate(result), tb.load(tmp_path / "run.nc").posterior
    assert agrees(estimates["rate"], shape / 3, 0.06)
    assert agrees(estimates["wait[b]"], 3 / (shape[1] - 1), 0.01)
    assert "integral of rate[b]" in repr(result)
    assert posterior["rate"].dims == posterior["wait"].dims == ("chain", "draw", "ward")
    np.testing.assert_allclose(posterior["rate"], posterior["unweighted_rate_re"], rtol=1e-12)
    np.testing.assert_allclose(posterior["wait"], 1 / posterior["rate"], rtol=1e-12)

    twin = pickle.loads(pickle.dumps(model))
    assert (twin.fingerprint, twin.coords) == (model.fingerprint, model.coords)
    free = np.random.default_rng(0).normal(size=(2, 50, 3))
    run = tb.to_inference_data(twin, {"rate": free}, contour=lambda x: x)
    np.testing.assert_allclose(run.posterior["rate"], np.exp(free), rtol=1e-12)


def constrained():
    with numpyro.plate("urn", 2):
        numpyro.sample("shares", dist.Dirichlet(np.array([2.0, 3.0, 5.0])))
    pair = numpyro.sample("pair", dist.ImproperUniform(dist.constraints.ordered_vector, (), (2,)))
    numpyro.factor("pair's prior", dist.Normal().log_prob(pair).sum())
    factor = numpyro.sample("factor", dist.LKJCholesky(3, 2.0))
    numpyro.deterministic("square", (factor @ factor.T)[2, 1] ** 2)
    top = numpyro.sample("top", dist.Gamma(4.0, 1.0))
    numpyro.sample("below", dist.Uniform(0, top))


def test_draws_and_estimates_are_constrained():
    run = tb.sample(tb.Model.from_numpyro(constrained), num_draws=1500, **OPTIONS)
    draws, estimates = run.posterior, tb.estimate(run)
    assert draws["shares"].dims[2] == "urn" and draws["shares"].shape[2:] == (2, 3)
    np.testing.assert_allclose(draws["shares"].sum("shares_dim_1"), 1)
    assert (np.diff(draws["pair"]) > 0).all() and (draws["below"] < draws["top"]).all()
    np.testing.assert_allclose(np.sum(draws["factor"].values ** 2, axis=-1), 1)
    assert agrees(estimates["shares"], [0.2, 0.3, 0.5], 0.01)
    assert agrees(estimates["pair"], np.array([-1, 1]) / np.sqrt(np.pi), 0.04)
    assert agrees(estimates["square"], 1 / 6, 0.01)  # 1 / (2 * concentration + size - 1)
    assert agrees(estimates["top"], 4, 0.1) and agrees(estimates["below"], 2, 0.1)


def test_a_complex_factor_gets_a_contour():
    def tilted(k):
        x = numpyro.sample("x", dist.Gamma(20.0, 1.0))
        numpyro.deterministic("turn", 1j * x)
        numpyro.factor("wave", 1j * k * x)

    model = tb.Model.from_numpyro(tilted, (1.0,), observables={"x2": lambda site: site["x"] ** 2})
    run = tb.sample(model, num_draws=500, **OPTIONS)  # the phase on the real line is 0.001
    estimates = tb.estimate(run)
    assert list(model.observables) == ["turn", "x2"]
    for name, exact in (("turn", 20j / (1 - 1j)), ("x2", 420 / (1 - 1j) ** 2)):
        assert abs(estimates[name].value - exact) < 4 * abs(estimates[name].error) < abs(exact) / 10
    assert (run.posterior["x"] > 0).all() and "turn" not in run.posterior


def handled(y):
    from numpyro.contrib.control_flow import scan

    def step(before, seen):
        level = numpyro.sample("level", dist.LogNormal(jnp.log(before), 0.5))
        numpyro.sample("seen", dist.Normal(level, 1.0), obs=seen)
        return level, None

    with numpyro.handlers.reparam(config={"first": numpyro.infer.reparam.LocScaleReparam(0)}):
        first = numpyro.sample("first", dist.Normal(1.0, 2.0))
    scan(step, jnp.exp(first), y)
    numpyro.sample("many", dist.HalfNormal(numpyro.param("width", 2.0)), sample_shape=(2,))
    with numpyro.handlers.scale(scale=0.5), numpyro.handlers.mask(mask=np.array([True, False])):
        numpyro.sample("some", dist.Normal(first, np.ones(2)), obs=np.array([0.3, np.nan]))


def test_the_action_is_numpyros_potential_under_its_handlers():
    arguments = (np.array([1.0, 2.0, 1.5]),)
    model = tb.Model.from_numpyro(handled, arguments)
    assert set(model.observables) == {"first_decentered", "first", "level", "many"}
    vector = np.random.default_rng(0).normal(size=model.size)
    with jax.enable_x64(True):
        theirs = numpyro.infer.util.potential_energy(
            handled, arguments, {}, model.unravel(jnp.asarray(vector))
        )
        np.testing.assert_allclose(model.flat.action(vector), theirs, rtol=1e-13)


def test_data_bound_a_site_whose_first_start_has_no_weight():
    def tanks(y):
        top = numpyro.sample("top", dist.LogNormal(0, 3))
        numpyro.sample("y", dist.Uniform(0, top), obs=y)

    model = tb.Model.from_numpyro(tanks, (np.array([20.0, 30.0]),))
    assert model.initial_position["top"] > np.log(30)
    assert model.action({"top": np.log(29.0)}) == np.inf
    np.testing.assert_allclose(
        model.action({"top": np.log(40.0)}), 2 * np.log(40) - stats.norm.logpdf(np.log(40), 0, 3)
    )


def test_data_far_from_the_origin():
    def incomes(y):
        mean = numpyro.sample("mean", dist.Normal(0, 1e7))
        numpyro.sample("y", dist.Normal(mean, numpyro.sample("sd", dist.HalfNormal(1e7))), obs=y)

    y = np.random.default_rng(0).normal(5e4, 2e4, 1000)
    model = tb.Model.from_numpyro(incomes, (y,))
    run = tb.sample(model, num_draws=500, **OPTIONS)
    assert run.attrs["contour"] == "real plane" and not model.assume
    assert agrees(tb.estimate(run)["mean"], y.mean(), 30)


def improper():
    x = numpyro.sample("x", dist.ImproperUniform(dist.constraints.real, (), ()))
    numpyro.sample("y", dist.Bernoulli(logits=x), obs=np.ones(10_000))


def discrete():
    numpyro.sample("x", dist.Normal(numpyro.sample("coin", dist.Bernoulli(0.5))))


def subsampled():
    with numpyro.plate("rows", 10, subsample_size=2):
        numpyro.sample("x", dist.Normal())


def on_a_sphere():
    numpyro.sample("arrow", dist.ProjectedNormal(np.ones(3)))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((discrete,), "discrete latent site 'coin'"),
        ((improper,), "diverges.*use proper priors"),
        ((subsampled,), "subsamples the plate 'rows'"),
        ((on_a_sphere,), "latent site 'arrow'"),
        ((lambda: numpyro.sample("y", dist.Normal(), obs=1.0),), "no latent site"),
        ((counts, (np.array([[1, np.nan]]),)), "no finite density at its site 'y'"),
        ((counts, (np.array([[1, -2]]),)), "no finite density at its site 'y'"),
        ((counts, COUNTS), "model_args must be a tuple"),
        ((counts, (), [COUNTS]), "model_kwargs must map"),
        ((counts, (COUNTS,), None, ["rate"]), "observables must map"),
        ((None,), "model must be a NumPyro model"),
    ],
)
def test_refusals_name_their_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        tb.Model.from_numpyro(*arguments)


def test_a_misspelt_site_is_named():
    with pytest.raises(KeyError, match="'rates'.*rate, wait"):
        tb.Model.from_numpyro(counts, (COUNTS,), observables={"r": lambda site: site["rates"]})


@pytest.mark.parametrize(
    ("name", "size"), [("simplex", 3), ("corr_cholesky", 6), ("corr_matrix", 3)]
)
def test_the_maps_are_numpyros_and_fall_off_far_out(name, size):
    from thimble_blackjax.model.numpyro_maps import without_clips

    theirs = dist.biject_to(getattr(dist.constraints, name))
    ours, x = without_clips(theirs), np.random.default_rng(0).normal(size=(2, size))

    def results(transform, x):
        return jax.jit(lambda x: (y := transform(x), transform.log_abs_det_jacobian(x, y)))(x)

    with jax.enable_x64(True):
        for got, wanted in zip(results(ours, x), results(theirs, x), strict=True):
            np.testing.assert_allclose(got, wanted, atol=1e-12)
        if name != "corr_matrix":
            assert np.all(results(ours, x - 2000)[1] < results(ours, x - 1000)[1] - 999)


def test_numpyro_is_optional():
    code = (
        "import sys, thimble_blackjax as tb; tb.Model, tb.sample\n"
        "assert 'numpyro' not in sys.modules\n"
        "sys.modules['numpyro'] = None; tb.Model.from_numpyro(print)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: Model.from_numpyro needs NumPyro" in result.stderr
    assert "thimble-blackjax[numpyro]" in result.stderr
