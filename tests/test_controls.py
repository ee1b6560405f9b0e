"""Control variates: exact residuals, honest errors, and their way through a run."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from run_helpers import assert_same_run, sample
from scipy import integrate, signal, special

import thimble_blackjax as tb
from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.measure.controls import fit, measurement, thinning
from thimble_blackjax.measure.controls.basis import widest_basis
from thimble_blackjax.measure.controls.residuals import Gradient, Power, in_blocks
from thimble_blackjax.results.container import datasets
from thimble_blackjax.storage import draws

MASSES = np.linspace(1, 2, 6)


def gas(x):  # the channels come last, and sites interact
    square = jnp.sum(x * x, axis=-1)
    turn = x[..., 0] * jnp.roll(x[..., 1], 1, 0) - x[..., 1] * jnp.roll(x[..., 0], 1, 0)
    return jnp.sum(square * (2 + square / 4 + jnp.roll(square, 1, 1) / 8) + 0.5j * turn)


def disorder(x):
    return jnp.sum(MASSES * x**2 + x**4 / 4 + x * jnp.roll(x, 1) / 2 - 0.3j * x)


def rotor(x):  # an angle and an open variable at each site
    angle, height = x["angle"], x["height"]
    return jnp.sum(height**2 - (1 + height / 4) * jnp.cos(angle - jnp.roll(angle, 1) - 0.2j))


MODELS = {
    "gas": lambda: tb.Model(gas, np.zeros((3, 4, 2)), {"o": lambda x: jnp.mean(x**4)}),
    "disorder": lambda: tb.Model(disorder, np.zeros(6), {"o": lambda x: x[:2] * x[2] ** 2}),
    "rotor": lambda: tb.Model(
        rotor,
        {"angle": np.zeros(5), "height": np.zeros(5)},
        {"o": lambda x: jnp.mean(jnp.cos(x["angle"] - jnp.roll(x["angle"], 2)))},
        period={"angle": 2 * np.pi, "height": None},
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_residuals_are_those_of_dense_autodiff(name):
    model = MODELS[name]().flat
    real, imaginary = np.random.default_rng(0).normal(size=(2, 64, model.size))
    fields, elements = real / 2 + 0.1j * imaginary, np.arange(1 + (name == "disorder"))
    gradients = probe(model, fields).gradient
    basis = widest_basis(model, fields, gradients, np.ones(64, complex), elements)
    maps, is_angle = basis.convolutions(), np.isfinite(model.period)
    assert maps.num_sites == {"gas": 12, "disorder": 1, "rotor": 5}[name]
    others = [source for source in basis.sources if isinstance(source, Gradient)]
    assert {source.element for source in others} > {-1}
    assert any(source.smoothing or source.winding > 1 for source in others)

    def dense(matrices):
        return maps.applied(matrices, np.eye(model.size)).T

    inverse, own = dense(basis.propagator), [dense(basis.propagator @ x) for x in basis.hessians]
    outer = [np.eye(model.size), inverse, inverse @ inverse, *own, *(x @ inverse for x in own)]

    def function(element, offset):
        field = basis.centre + basis.scales * offset
        return (
            model.action(field) if element < 0 else model.observables(field)["o"].ravel()[element]
        )

    def values(source, offset):
        if isinstance(source, Power):
            rate = (source.degree + 1) // 2 * basis.scales
            wave = (jnp.sin if source.degree % 2 else jnp.cos)(rate * offset) / rate
            return jnp.where(is_angle, wave, offset**source.degree)
        point = offset + source.smoothing * (inverse @ offset - offset)
        point *= np.where(is_angle, source.winding, 1)
        linear = 0 if is_angle.any() else dense(source.hessian) @ point
        return jax.grad(function, 1, holomorphic=True)(source.element, point) - linear

    def sources(offset):
        return (jnp.stack([values(source, offset) for source in basis.sources]),) * 2

    offset = (fields[7] - basis.centre) / basis.scales
    slopes, vectors = jax.jit(jax.jacfwd(sources, holomorphic=True, has_aux=True))(offset)
    gradient = gradients[7] * basis.scales
    wanted = np.einsum("i,kij,sj->sk", gradient, outer, vectors)
    wanted -= np.einsum("kij,sji->sk", outer, slopes)
    found = in_blocks(basis.residuals(model), fields[7:8], gradients[7:8], block=4, first=2)[0]
    np.testing.assert_allclose(found[: wanted.size], wanted.ravel(), rtol=1e-8, atol=1e-8)


def test_a_trace_is_never_taken_on_a_symmetry_that_an_observable_lacks():
    size, observables = 600, {"o": lambda x: x[0] ** 4 + (x[5] * x[6]) ** 2}
    model = tb.Model(lambda x: jnp.sum(x**2 + x * jnp.roll(x, 1) / 2), np.zeros(size), observables)
    fields = np.random.default_rng(0).normal(size=(16, size)) + 0j
    gradients = probe(model.flat, fields).gradient
    basis = widest_basis(model.flat, fields, gradients, np.ones(16, complex), np.arange(1))
    assert basis.convolutions().num_sites == size
    assert not any(isinstance(source, Gradient) for source in basis.sources)


def link_mean(function):
    def integral(factor):
        def integrand(x):
            return factor(x) * np.exp(np.cos(x - 0.5j))

        return integrate.quad(integrand, -np.pi, np.pi, complex_func=True)[0]

    return integral(function) / integral(np.ones_like)


@pytest.fixture(scope="module")
def link():
    observables = {
        "waves": lambda x: jnp.cos(x * np.array([1, 2])),
        "bump": lambda x: 1 / (2 + jnp.cos(x)),
    }
    exact = {
        "waves": [link_mean(lambda x, k=k: np.cos(k * x)) for k in (1, 2)],
        "bump": link_mean(lambda x: 1 / (2 + np.cos(x))),
    }
    return tb.Model(lambda x: -jnp.cos(x - 0.5j), 0.0, observables, 2 * np.pi, exact=exact)


@pytest.fixture(scope="module", autouse=True)
def short_runs_count_as_long():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(measurement, "_PRICE", 1e-3)
        yield


@pytest.fixture(scope="module")
def run(link):
    return sample(link, num_draws=2048)


def assert_right(entry, gain):
    for part in (np.real, np.imag):
        assert np.all(abs(part(entry.value - entry.exact)) < 4 * part(entry.error) + 1e-12)
    assert np.all(entry.gain > gain)


def test_a_run_keeps_its_draws_and_its_plain_means(link, run):
    plain = sample(link, num_draws=2048, control_variates=False)
    assert datasets(plain)["posterior"].equals(datasets(run)["posterior"])
    for name in link.observables:
        entry, before = tb.estimate(run)[name], tb.estimate(plain)[name]
        assert_right(entry, 100)
        assert before.gain is None and "gain" not in tb.estimate(plain).to_dict()[name]
        for ours, theirs in ("plain_value", "value"), ("plain_error", "error"), ("r_hat", "r_hat"):
            np.testing.assert_array_equal(getattr(entry, ours), getattr(before, theirs))
    assert "gain" in str(tb.estimate(run)) and tb.diagnose(run).ok
    assert tb.estimate(run).to_xarray()["gain"].values[-1] == 1


def test_a_goal_is_met_by_the_corrected_error(link):
    entry = tb.estimate(sample(link, target_error={"waves": 1e-3}))["waves"]
    assert entry.error.real.max() <= 1e-3 < entry.plain_error.real.min()
    assert_right(entry, 30)


@pytest.mark.parametrize("first", [100, 128, 1001])
def test_a_checkpoint_gains_as_if_it_had_never_stopped(link, run, first, tmp_path):
    sample(link, num_draws=first, checkpoint=tmp_path / "run.nc")
    assert_same_run(sample(link, num_draws=2048, checkpoint=tmp_path / "run.nc"), run)


def test_batches_hold_them_too(link, tmp_path, monkeypatch):
    monkeypatch.setattr(draws, "MIN_ROWS", 256)
    monkeypatch.setattr(draws, "MAX_ROWS", 256)
    options = {"checkpoint": tmp_path / "run.nc"}
    sample(link, target_error={"waves": 0.01}, control_variates=False, **options)
    batched = sample(link, target_error={"waves": 1e-3}, **options)
    assert "batches" in datasets(batched)
    assert_right(tb.estimate(batched)["waves"], 30)


def test_derived_merged_and_edited_runs(link, run):
    bump = tb.estimate(run)["bump"]
    doubled = tb.derive(run, lambda mean: 2 * mean["bump"])
    assert doubled.value == 2 * bump.value
    assert doubled.error.real == pytest.approx(2 * bump.error.real, rel=0.1)
    assert_right(tb.estimate(tb.merge([run, sample(link, seed=4, num_draws=2048)]))["bump"], 100)
    plain = sample(link, seed=4, num_draws=2048, control_variates=False)
    assert_right(tb.estimate(tb.merge([plain, run]))["bump"], 1.3)
    groups = datasets(run)
    cut = groups | {"posterior": groups["posterior"].sel(unweighted_waves_dim_0=[1])}
    assert tb.estimate(cut)["waves"].value[0] == pytest.approx(tb.estimate(run)["waves"].value[1])
    # Under other weights the residuals have means, however slight.
    stats = groups["sample_stats"].assign(log_weight=1e-3 * groups["sample_stats"]["lp"])
    assert tb.estimate(groups | {"sample_stats": stats})["bump"].gain is None


def converted(action, positions, observable=lambda x: x, exact=None, bounds=None, **options):
    exact = None if exact is None else {"o": exact}
    model = tb.Model(action, positions[0, 0], {"o": observable}, bounds=bounds, exact=exact)
    return tb.to_inference_data(model, positions, contour=tb.contours.Plane(0.0), **options)


def test_foreign_draws_of_a_bounded_variable():
    positions = np.random.default_rng(0).gamma(3, size=(4, 500))
    arguments = lambda x: x - 2 * jnp.log(x), positions, jnp.sqrt, 15 * np.sqrt(np.pi) / 16
    entry = tb.estimate(converted(*arguments, (0, None)))["o"]
    assert_right(entry, 100)
    assert entry.error.imag == 0
    assert tb.estimate(converted(*arguments, (0, None), control_variates=False))["o"].gain is None


@pytest.mark.parametrize("prior", ["Normal", "Laplace"])
def test_a_numpyro_regression_gains_unless_its_prior_has_a_kink(prior):
    numpyro = pytest.importorskip("numpyro")
    inputs, labels = np.linspace(-2, 2, 12), np.array([0, 0, 1, 0, 0, 1, 0, 1, 1, 0, 1, 1])

    def regression():
        slope = numpyro.sample("slope", getattr(numpyro.distributions, prior)(0.0, 1.0))
        numpyro.sample("y", numpyro.distributions.Bernoulli(logits=slope * inputs), obs=labels)

    model, grid = tb.Model.from_numpyro(regression), np.linspace(-6, 6, 1201)
    levels = np.logaddexp(0, np.outer(grid, inputs * (1 - 2 * labels))).sum(axis=1)
    model.exact = {"slope": special.softmax(-levels - grid**2 / 2) @ grid}
    run = sample(model, num_draws=1024)
    positions = {"slope": datasets(run)["posterior"]["slope"].values}
    foreign = tb.to_inference_data(model, positions, contour=tb.contours.Plane(0.0))
    for entry in (tb.estimate(x)["slope"] for x in (run, foreign)):
        if prior == "Normal":
            assert_right(entry, 100)
        else:
            assert entry.gain is None


def test_a_gaussian_leaves_rounding_and_its_run_ends():
    entry = tb.estimate(sample(target_error=1e-30))["square"]
    assert abs(entry.value - entry.exact) < 4 * abs(entry.error) < 1e-9


def test_a_kink_gets_none():
    positions = np.random.default_rng(0).laplace(size=(4, 500))
    with pytest.warns(UserWarning, match="only the real plane"):
        run = converted(lambda x: jnp.where(x.real > 0, x, -x), positions, lambda x: x**2)
    assert tb.estimate(run)["o"].gain is None


@pytest.mark.parametrize("freedom", [1, 2, 3])
def test_power_tails_give_no_small_error_on_a_wrong_value(freedom):
    """With two degrees of freedom, the residual of x³ is bounded, and has a mean."""
    positions = np.random.default_rng(freedom).standard_t(freedom, size=(4, 1000))
    run = converted(
        lambda x: (freedom + 1) / 2 * jnp.log(1 + x * x / freedom),
        positions,
        lambda x: 1 / (1 + x * x / freedom),
    )
    entry = tb.estimate(run)["o"]
    assert abs(entry.value - freedom / (freedom + 1)) < 4 * abs(entry.error)


def test_draws_that_miss_a_region_keep_their_plain_mean(run):
    groups = datasets(run)
    waves = groups["posterior"]["unweighted_waves_re"].values[0, :, 0]
    kept = {"chain": [0], "draw": np.flatnonzero(waves > 0)}
    partial = {name: group.isel(kept, missing_dims="ignore") for name, group in groups.items()}
    assert tb.estimate(partial)["waves"].gain is None
    assert any("control variate" in found.message for found in tb.diagnose(partial).findings)


def test_a_short_run_pays_nothing(link, monkeypatch):
    monkeypatch.setattr(measurement, "_PRICE", 0.2)
    monkeypatch.setattr(measurement, "fitted", None)
    for goal in ({"num_draws": 2000}, {"target_error": 0.01}):
        assert "controls" not in datasets(sample(link, **goal))["checks"]


def test_a_share_of_the_draws_gives_an_honest_error(monkeypatch):
    monkeypatch.setattr(fit, "best_stride", lambda *given: (4, thinning.best_stride(*given)[1]))
    x = np.linspace(-6, 6, 1201)
    weights = np.exp(-(1 + 0.3j) * x**2 / 2 - x**4 / 12)
    observables = {"one": lambda x: 1.0, "x2": lambda x: jnp.mean(x**2)}
    model = tb.Model(lambda x: jnp.sum((1 + 0.3j) * x**2 / 2 + x**4 / 12), np.zeros(4), observables)
    run = tb.sample(model, seed=0, flow_time=0, num_draws=2**15, progress_bar=False)
    entry, exact = tb.estimate(run)["x2"], weights @ x**2 / weights.sum()
    assert entry.gain > 5 and abs(entry.value - exact) < 4 * abs(entry.error)
    left = run["posterior"]["unweighted_x2_re"].values - run["checks"]["controls"].values[..., 1, 0]
    assert np.mean(abs(left - np.nanmedian(left))[:, -4000:] > 1e-12) == pytest.approx(
        0.25, abs=0.03
    )


@pytest.mark.parametrize(
    ("memory", "cost", "is_thinned"), [(0, 30, 0), (0.95, 0.1, 0), (0.95, 30, 1)]
)
def test_only_slow_chains_with_dear_residuals_are_thinned(memory, cost, is_thinned):
    noise = np.random.default_rng(0).normal(size=(4, 4000, 1))
    series = signal.lfilter([1], [1, -memory], noise, axis=1) + 0j
    assert (thinning.best_stride(series, np.ones((4, 4000)), cost)[0] > 1) == is_thinned
