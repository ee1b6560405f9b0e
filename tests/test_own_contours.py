"""Contours for single observables, and goals that are relative."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import thimble_blackjax as tb
from thimble_blackjax._core.precision import float64
from thimble_blackjax.contours.own import Own
from thimble_blackjax.geometry.charges import charged_pairs
from thimble_blackjax.geometry.lattice import find_lattice
from thimble_blackjax.measure.batches import OWN, Rows
from thimble_blackjax.measure.controls.reading import weight_mark
from thimble_blackjax.measure.own import measurement
from thimble_blackjax.measure.own.reading import DOUBTS, OwnMeans
from thimble_blackjax.results.container import datasets
from thimble_blackjax.run import stopping
from thimble_blackjax.storage import draws
from thimble_blackjax.warmup.pilot.start import settled_chains
from thimble_blackjax.warmup.training.objective import SecondMoment, as_trained

QUIET = {"progress_bar": False}
COUNT, FREQUENCIES = 12, np.array([0.1, 1.2, 1.6])
GRID = np.linspace(-7, 7, 2801)


def potential(x, stiffness=1.0):
    return stiffness * x**2 / 2 + x**3 / 20 + x**4 / 20


def transform(frequencies, stiffness=1.0):
    return np.exp(1j * np.multiply.outer(frequencies, GRID) - potential(GRID, stiffness)).sum(-1)


def action(x):
    return jnp.sum(potential(x))


def pull(entry, exact):
    miss = entry.value - exact
    return np.max([abs(miss.real) / entry.error.real, abs(miss.imag) / entry.error.imag])


@pytest.fixture(scope="module")
def model():
    observables = {"cf": lambda x: jnp.exp(1j * FREQUENCIES * jnp.sum(x))}
    exact = {"cf": (transform(FREQUENCIES) / transform(0)) ** COUNT}
    return tb.Model(action, np.zeros(COUNT), observables, exact=exact)


@pytest.fixture(scope="module")
def run(model, tmp_path_factory):
    path = tmp_path_factory.mktemp("own") / "run.nc"
    return tb.sample(model, seed=0, target_error="2%", checkpoint=path, **QUIET)


def test_a_relative_goal_holds_for_each_element_far_below_the_noise(run):
    entry = tb.estimate(run)["cf"]
    assert np.all(np.maximum(entry.error.real, entry.error.imag) <= 0.02 * abs(entry.value))
    assert pull(entry, entry.exact) < 4 and tb.diagnose(run).ok
    assert abs(entry.exact[-1]) < abs(entry.plain_error[-1]) / 50 and entry.gain[-1] > 1e6
    assert abs(entry.plain_value - entry.exact).max() < 4 * abs(entry.plain_error).max()


def test_batches_hold_them_too(model, monkeypatch):
    monkeypatch.setattr(draws, "MIN_ROWS", 256)
    monkeypatch.setattr(draws, "MAX_ROWS", 256)
    batched = tb.sample(model, seed=2, target_error="2%", **QUIET)
    entry = tb.estimate(batched)["cf"]
    assert "batches" in datasets(batched) and tb.diagnose(batched).ok
    assert pull(entry, entry.exact) < 4 and np.all(abs(entry.error / entry.value) < 0.03)


def test_files_merges_selections_and_derived_values_keep_the_gain(model, run, tmp_path):
    entry = tb.estimate(run)["cf"]
    tb.save(run, tmp_path / "run.nc")
    assert np.array_equal(tb.estimate(tb.load(tmp_path / "run.nc"))["cf"].value, entry.value)
    last = tb.estimate(run.isel(unweighted_cf_dim_0=[2]))["cf"]
    assert last.value == pytest.approx(entry.value[2:], rel=1e-12)
    square = tb.derive(run, lambda mean: mean["cf"][2] ** 2)
    assert abs(square.error) == pytest.approx(2 * abs(entry.value * entry.error)[2], rel=0.1)
    other = tb.sample(model, seed=1, target_error="2%", **QUIET)
    merged = tb.estimate(tb.merge([run, other], trim=True))["cf"]
    assert pull(merged, entry.exact) < 4 and np.all(abs(merged.error / merged.value) < 0.04)


def test_the_plot_shows_both_means_and_the_exact_curve(run):
    ax = tb.plots.signal(run, at=FREQUENCIES)
    labels = ax.get_legend_handles_labels()[1]
    assert {"exact", "estimate", "plain mean, upper limit"} <= set(labels)
    assert ax.get_yscale() == "log"
    with pytest.raises(ValueError, match="at must hold 3 values"):
        tb.plots.signal(run, at=[1, 2])


def test_a_run_that_is_killed_while_training_resumes(model, run, tmp_path, monkeypatch):
    trained, train = [], measurement.train

    def failing(training, *others):
        if training.objective.element == 2:
            raise MemoryError
        return train(training, *others)

    def counting(training, *others):
        trained.append(training.objective.element)
        return train(training, *others)

    options = {"seed": 0, "target_error": "2%", "checkpoint": tmp_path / "run.nc"} | QUIET
    monkeypatch.setattr(measurement, "train", failing)
    with pytest.raises(MemoryError):
        tb.sample(model, **options)
    monkeypatch.setattr(measurement, "train", counting)
    resumed = tb.estimate(tb.sample(model, **options))["cf"]
    assert set(trained) == {2}
    assert np.array_equal(resumed.value, tb.estimate(run)["cf"].value)


@pytest.mark.filterwarnings("ignore::thimble_blackjax.SamplingWarning")
def test_nothing_is_trained_when_turned_off_or_needless(model, monkeypatch):
    monkeypatch.setattr(measurement.OwnContours, "fit", None)
    monkeypatch.setattr(stopping, "_HOPELESS_NUMBERS", 1)
    options = {"seed": 0, "control_variates": False} | QUIET
    assert tb.estimate(tb.sample(model, target_error=0.01, **options))["cf"].gain is None
    with pytest.warns(tb.SamplingWarning, match="mean still compatible with zero"):
        tb.sample(model, target_error="2%", observable_contours=False, **options)


def test_a_given_contour_works_on_top_of_the_weights(model):
    given = {"cf": lambda x: x + 1j + 0.1j * jnp.cos(x)}
    options = {"num_draws": 6000, "plane": 0.1, "flow_time": 0, "control_variates": False}
    entry = tb.estimate(tb.sample(model, seed=0, observable_contours=given, **options, **QUIET))[
        "cf"
    ]
    assert pull(entry, entry.exact) < 4
    assert abs(entry.error[1]) < 0.1 * abs(entry.exact[1]) and entry.gain[0] == 1


def with_pole():
    return tb.Model(lambda x: x**2 / 2, 0.0, {"f": lambda x: jnp.exp(6j * x) / (4 + x**2)})


@pytest.mark.parametrize("frequency", [6.0, 20.0])
def test_one_variable_may_carry_the_whole_oscillation(frequency):
    wave = tb.Model(lambda x: x**2 / 2, 0.0, {"O": lambda x: jnp.exp(1j * frequency * x)})
    entry = tb.estimate(tb.sample(wave, seed=0, target_error="2%", num_draws=20_000, **QUIET))["O"]
    exact = np.exp(-(frequency**2) / 2)
    assert abs(entry.value - exact) < 4 * abs(entry.error) < 0.12 * exact


def test_training_stops_before_a_pole_of_the_observable():
    exact = integrate.quad(lambda x: np.exp(-(x**2) / 2) / (4 + x**2), 0, 12, weight="cos", wvar=6)
    exact = exact[0] * (2 / np.pi) ** 0.5
    run = tb.sample(with_pole(), seed=0, target_error="5%", **QUIET)
    entry = tb.estimate(run)["f"]
    assert pull(entry, exact) < 4 and entry.gain > 1e4 and tb.diagnose(run).ok


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"observable_contours": {"f": lambda x: x + 6j}}, r"contours\['f'\] would change.*pole"),
        ({"observable_contours": {"g": lambda x: x}}, "observable_contours' observable"),
        ({"observable_contours": {"f": 0.3}}, r"In observable_contours\['f'\], contour must"),
        ({"observable_contours": {"f": lambda x: x}, "flow_time": 0.1}, "without flows"),
        ({"observable_contours": "yes"}, "observable_contours must be"),
        ({"target_error": "2 percent"}, "target_error must be a number or a percentage"),
        ({"target_error": {"f": "0%"}}, r"target_error\['f'\] must be"),
    ],
)
def test_bad_arguments_are_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tb.sample(with_pole(), seed=0, **options, **QUIET)


@pytest.mark.parametrize(("stiffness", "frequency"), [(1.5, 1.5), (0.2, 0.0)])
def test_an_observable_gives_the_ratio_of_two_integrals(stiffness, frequency):
    def other(x):
        return jnp.sum(potential(x, stiffness) - 1j * frequency * x)

    pair = tb.Model(action, np.zeros(30), {"ratio": lambda x: jnp.exp(action(x) - other(x))})
    run = tb.sample(pair, seed=0, target_error="1%", **QUIET)
    entry = tb.estimate(run)["ratio"]
    assert pull(entry, (transform(frequency, stiffness) / transform(0)) ** 30) < 4
    assert abs(entry.error) < 0.015 * abs(entry.value) and entry.gain > 1 and tb.diagnose(run).ok


def gas(layout):
    def gas_action(x):
        re, im = x.reshape(2, 4) if layout == "first" else x.reshape(4, 2).T
        hops = re * jnp.roll(re, 1) + im * jnp.roll(im, 1)
        return jnp.sum(1.5 * (re**2 + im**2) + (re**2 + im**2) ** 2 / 4 - hops)

    return tb.Model(gas_action, np.zeros(8)).flat


@float64()
def test_charged_pairs_are_found_in_each_layout_and_only_there(model):
    for layout, pairs in (
        ("first", np.arange(8).reshape(2, 4)),
        ("last", np.arange(8).reshape(4, 2).T),
    ):
        flat = gas(layout)
        assert np.array_equal(charged_pairs(flat, find_lattice(flat)), pairs)
    assert not charged_pairs(model.flat, find_lattice(model.flat)).size


@float64()
@pytest.mark.parametrize("kind", ["charged", "open", "angles"])
def test_the_determinant_is_that_of_a_holomorphic_map(kind):
    flat, random = gas("first"), np.random.default_rng(0)
    flat = flat.replace(period=np.tile([3.0, np.inf], 4)) if kind == "angles" else flat
    pairs = np.arange(8 * (kind == "charged")).reshape(2, -1)
    own = Own.identity(flat, random.normal(size=(9, 8)), np.arange(8), pairs, False)
    own = own.with_weights(0.2 * random.normal(size=own.weights.size))
    point = random.normal(size=8) + 0.2j * random.normal(size=8)
    move = jax.jit(lambda z: own.transform_and_log_det(z, flat))
    jacobian = jax.jit(jax.jacfwd(lambda z: move(z)[0], holomorphic=True))(point)
    assert np.exp(move(point)[1]) == pytest.approx(np.linalg.det(jacobian), rel=1e-10)
    step = 1e-7j * random.normal(size=8)
    assert np.allclose(move(point + step)[0] - move(point)[0], jacobian @ step, atol=1e-11)
    if kind == "angles":
        turn = 3.0 * (np.arange(8) == 2)
        assert np.allclose(move(point + turn)[0] - move(point)[0], turn)


@pytest.mark.parametrize("code", [None, *(code for code, _ in DOUBTS)])
def test_each_doubt_sets_the_contour_aside(code):
    random, zeros = np.random.default_rng(0), np.zeros((4, 2000))
    plain, own = np.exp(2j * np.pi * random.uniform(size=zeros.shape)), 1 + random.normal(zeros)
    own = {
        "contour_disagreement": own * 1e3 + 2e5,
        "heavy_tails": random.pareto(1.1, zeros.shape),
        "r_hat": own + np.arange(4)[:, None],
    }.get(code, own) * 1e-6
    entry = np.dstack([own, weight_mark(zeros, zeros)])
    rows = Rows({"phase": zeros, "log_weight": zeros, "observable/W": plain, OWN: entry})
    description = {OWN: {"places": {"W": [0, []]}, "precision": 1e-11}}
    report = {OWN: {"columns": [0], "reach": [1e-5 if code == "poor_overlap" else 1e-6]}}
    found = OwnMeans(rows, description, 1.0).on_own(
        "W", 0.01, 0.01 + 0.01j, [(slice(None), report)]
    )
    assert [x for (x, _), holds in zip(DOUBTS, found.doubts, strict=True) if holds] == [
        code
    ] * bool(code)
    assert found.corrected.value == pytest.approx(0.01 if code else own.mean())


def test_training_has_a_target_where_the_second_moment_is_infinite():
    """A stretch by 0.8 leaves exp(+0.18 x⁴) as weight × Q², and the knee must tame that."""
    model = tb.Model(lambda x: jnp.sum(x**4), np.zeros(1), {"one": lambda x: 1 + 0 * x[0]}).flat
    grid, knee = np.linspace(-4, 4, 4001), 10.0

    def log_loss(log_stretch):
        size = np.exp(log_stretch + grid**4 * (1 - np.exp(4 * log_stretch)))
        density = np.exp(-(grid**4)) * size**2 / (1 + size / knee)
        return np.log(density.sum()), density @ grid**2 / density.sum()

    with float64():
        random = np.random.default_rng(0)
        base = settled_chains(model, tb.contours.Plane(np.zeros(1)), random, None)
        family = Own.identity(model, np.zeros((1, 1)), np.arange(1), np.empty((2, 0), int), True)
        contour = as_trained(family.with_weights(np.array([0.0, np.log(0.8)])))
        objective = SecondMoment(0, knee)
        chains = objective.on(base, contour)
        assert chains.settle()
        found = chains.run(1000)
        slopes = objective.sensitivities(chains, contour, found)[..., 1].real
        here, there = (chains.action_fn(model, np.array([[x]])) for x in (1.4, 1.4 + 1e-6))
    assert here.gradient[0, 0] == pytest.approx((there.action - here.action)[0] / 1e-6, rel=1e-4)
    rise = (log_loss(np.log(0.8) + 1e-6)[0] - log_loss(np.log(0.8))[0]) / 1e-6
    squares = found.position[..., 0] ** 2
    for series, exact in ((squares, log_loss(np.log(0.8))[1]), (slopes, -rise / 2)):
        means = series.mean(axis=1)
        error = means.std(ddof=1) / np.sqrt(len(means))
        assert abs(means.mean() - exact) < 4 * error < 0.2 * abs(exact)
