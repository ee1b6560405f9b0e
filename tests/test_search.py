"""The search for singularities in many variables, inside JAX's transformations, and on a budget."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special, stats
from small_models import assert_agrees, run

import thimble_blackjax as tb
from thimble_blackjax.geometry import probe, singularities
from thimble_blackjax.geometry.deformation import Guard, straight
from thimble_blackjax.results.container import description_of
from thimble_blackjax.warmup.settings import Settings
from thimble_blackjax.warmup.task import Task

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def gaussian(x):
    return jnp.sum(x * x) / 2


def obstacle(model, shift, guard=None):
    noise = np.random.default_rng(1).normal(size=(32, model.size))
    typical = model.flat.start + model.flat.widths * noise
    return (guard or Guard(model.flat)).singularity(straight(lambda x: x + 1j * shift), typical)


def frame(size, count):
    """Orthonormal rows in generic directions, and a unit for each variable."""
    random = np.random.default_rng(size)
    return np.linalg.qr(random.normal(size=(size, count)))[0].T, 10 ** random.uniform(-3, 3, size)


@pytest.mark.parametrize(("size", "count"), [(3, 3), (30, 2), (30, 6), (1000, 3)])
@pytest.mark.parametrize("function", [jnp.reciprocal, jnp.sqrt])
def test_a_small_singular_set_is_found_in_any_frame(size, count, function):
    rows, units = frame(size, count)
    stiffness = np.geomspace(1, 25, count)

    def observable(x):
        return function(stiffness @ (rows @ (x / units)) ** 2 + 0.09)

    model = tb.Model(lambda x: gaussian(x / units), np.zeros(size), {"O": observable})
    direction = rows.sum(axis=0) * units / np.sqrt(stiffness.sum())  # singular from 0.3 on
    assert model._kink is None and obstacle(model, 0.29 * direction) is None
    assert "'O' has" in str(obstacle(model, 0.33 * direction))


def test_one_near_pole_among_hundreds_is_found():
    offsets = np.where(np.arange(300) == 211, 0.09, 2.0)

    def observable(x):
        return jnp.mean(1 / (jnp.sum(x * x, axis=1) + offsets))

    model = tb.Model(gaussian, np.zeros((300, 3)), {"O": observable})
    assert obstacle(model, 0.17) is None
    assert "x[633]" in str(obstacle(model, 0.4))


def test_a_shift_stops_short_of_a_pole_in_three_of_twelve_variables():
    observables = {"O": lambda x: 1 / (x[:3] @ x[:3] + 0.09)}
    model = tb.Model(lambda x: jnp.sum(x * x / 2 - 0.7j * x), np.zeros(12), observables)
    k = 0.7 * np.sqrt(3)
    exact = integrate.quad(
        lambda r: stats.maxwell.pdf(r) * np.sinc(k * r / np.pi) / (r * r + 0.09), 0, 12
    )[0]
    exact *= np.exp(k * k / 2)
    assert abs(exact - 1.0725) < 1e-4
    _, entry, _ = run(model, target_error=0.04)
    assert_agrees(entry, exact, 0.05)  # past the pole it is 0.4 to 0.6


@pytest.mark.parametrize(
    ("function", "cause", "diverges"),
    [
        (lambda y: jnp.where(y @ y < 0.01, 1.0, 0.0), "jump", False),
        (lambda y: jnp.sqrt(y @ y), "pole|cut", False),
        (lambda y: 1 / (y @ y), "pole", False),
        (lambda y: 1 / (y @ y) ** 2, "pole", True),
        (lambda y: 1 / y[0], "pole", True),
        (lambda y: 1 / (y[0] + 1j * y[1]), "pole", False),
    ],
)
def test_small_singular_sets_on_the_real_domain_are_found(function, cause, diverges):
    rows, _ = frame(30, 3)
    with pytest.warns(UserWarning, match=cause):
        model = tb.Model(gaussian, np.zeros(30), {"O": lambda x: function(rows @ x - 0.4)})
    assert model._kink.diverges == diverges


def test_a_pole_on_the_line_of_an_inverse_transform_is_a_finding():
    def action(u):
        return 100 * jnp.log(1 - 1j * u) + 186j * u + jnp.log(1j * u)

    result = tb.integrate(tb.Model(action, 0.1), seed=0, max_seconds=2, progress_bar=False)
    (finding,) = (f for f in tb.diagnose(result).findings if f.code == "singularity")
    assert "c + 1j * u" in finding.remedy


def looped(function):
    return lambda m: jax.lax.scan(lambda total, a: (total + function(a), None), 0j, m[None])[0]


def batched(function):
    wrapped = jax.custom_batching.custom_vmap(function)
    wrapped.def_vmap(lambda _, flags, x: (jax.vmap(function)(x), flags[0]))
    return wrapped


def with_rule(function):
    wrapped = jax.custom_jvp(lambda x: function(x))
    wrapped.defjvp(lambda primals, tangents: jax.jvp(function, primals, tangents))
    return wrapped


def written(function):
    def wrapped(x):
        cell = jax.new_ref(0j)
        cell[...] = x
        return function(cell[...])

    return wrapped


def iterated(function):
    def step(state):
        return state[0] + 1, function(state[1])

    return lambda x: jax.lax.while_loop(lambda state: state[0] < 1, step, (0, x))[1]


@pytest.mark.parametrize("wrap", [jax.jit, jax.checkpoint, looped])
def test_a_determinant_keeps_its_zeros_under_a_derivative(wrap):
    def observable(x):
        log_det = wrap(lambda m: tb.linalg.log_det(jnp.array([[m, x], [-x, m]])))
        return jax.grad(log_det, holomorphic=True)(1.0 + 0j)

    model = tb.Model(lambda x: x * x / 2 - 2j * x, 0.0, {"O": observable})
    assert obstacle(model, 0.9) is None
    assert "x = 1i" in str(obstacle(model, 1.1))
    if wrap is jax.jit:
        exact = np.sqrt(np.pi / 2) * np.sum(special.wofz(np.array([3j, -1j]) / np.sqrt(2)))
        assert abs(exact - 3.782) < 1e-3
        assert_agrees(run(model, target_error=0.1)[1], exact, 0.11)


@pytest.mark.parametrize(
    ("wrap", "name"),
    [
        (batched, None),
        (lambda function: jax.lax.composite(function, "tests.pole"), None),
        (iterated, None),
        (jax.checkpoint, "jax_remat3"),
        (with_rule, "jax_custom_jvp3"),
        (written, None),
    ],
)
def test_a_pole_is_found_inside_any_wrapper(wrap, name, request):
    if name:
        if name not in jax.config.values:
            pytest.skip(f"this JAX has no {name}")
        request.addfinalizer(lambda: jax.config.update(name, False))
        jax.config.update(name, True)
    model = tb.Model(gaussian, np.zeros(3), {"O": lambda x: wrap(lambda y: 1 / (y + 0.09))(x @ x)})
    assert obstacle(model, 0.16) is None
    assert "'O' has a pole" in str(obstacle(model, 0.25))


@pytest.mark.parametrize(
    ("function", "size", "is_singular"),
    [
        (lambda y: 1 / (y + 0.09), 1, True),
        (lambda y: 1 / (y + 0.09), 3, True),
        (lambda y: np.sqrt(y + 0.09), 1, True),
        (lambda y: 3 + np.log(y + 0.09), 1, True),
        (lambda y: y * y + 3 * y, 1, False),
        (lambda y: y * y - y, 3, False),
    ],
)
def test_an_unknown_operation_is_searched_by_its_values(function, size, is_singular):
    def observable(x):
        shape = jax.ShapeDtypeStruct((), complex)
        return jax.pure_callback(function, shape, x @ x, vmap_method="expand_dims")

    model = tb.Model(gaussian, np.zeros(size), {"O": observable})
    assert model._kink is None
    assert (obstacle(model, 0.5) is not None) == is_singular


@pytest.mark.parametrize("odd", [1.0, -1.0, 0.5])
def test_one_harmful_logarithm_among_a_thousand_zeros_is_found(odd):
    powers = np.where(np.arange(1000) == 617, odd, 2.0)
    model = tb.Model(lambda x: gaussian(x) - powers @ jnp.log(x + 0.5j), np.zeros(1000))
    guard = Guard(model.flat)
    found = obstacle(model, -0.6, guard)
    assert guard.doubt is None
    assert found is None if odd == 1 else "x[617]" in str(found)


def cancelled_poles(size, **options):
    observables = {"O": lambda x: jnp.mean(1 / (x + 0.3j))}

    def action(x):
        return jnp.sum(x * x / 2 + 1j * x - jnp.log(x + 0.3j))

    return tb.Model(action, np.ones(size), observables, **options)


def test_harmless_poles_are_cleared_one_by_one_or_the_run_says_that_they_were_not(monkeypatch):
    guard = Guard((model := cancelled_poles(200)).flat)
    assert obstacle(model, -1.0, guard) is None and guard.doubt is None
    monkeypatch.setattr(singularities, "_WORK", 1e7)
    monkeypatch.setattr(singularities, "_RESERVE", 1)
    assert "unchecked" in run(model, plane=-1.0, flow_time=0, num_draws=10)[2]
    draws = np.random.default_rng(0).normal(size=(2, 10, 200))
    own = tb.to_inference_data(model, draws, contour=tb.contours.Plane(-1.0))
    assert "unchecked" in {finding.code for finding in tb.diagnose(own).findings}


def test_the_work_of_a_search_grows_no_faster_than_the_model():
    def search(rows):
        random = np.random.default_rng(0)
        data, signs = random.normal(size=(rows, 3)), random.choice([-1.0, 1.0], rows)
        model = tb.Model(
            lambda b: gaussian(b) + jax.nn.softplus(signs * (data @ b)).sum(), np.zeros(3)
        )
        guard = Guard(model.flat)
        assert obstacle(model, model.flat.widths, guard) is None and guard.doubt is None
        return guard._search._markers.num_evaluations

    assert search(10_000) < search(1000) < 10_000


def test_a_refusal_of_the_search_can_be_overridden_and_the_run_records_it():
    def model(**options):
        return tb.Model(gaussian, 0.0, {"O": lambda x: 1 / (x - 8 - 0.5j)}, **options)

    options = {"plane": 0.6, "flow_time": 0, "num_draws": 10}
    with pytest.raises(ValueError, match='assume="contour"'):
        run(model(), **options)
    runs = [
        run(model(assume=words), seed, **options)[0]
        for seed, words in enumerate(["contour", ["periodic", "contour"]])
    ]
    assert description_of(runs[0])["assume"] == ["contour"]
    assert description_of(tb.merge(runs))["assume"] == ["contour", "periodic"]


@pytest.mark.parametrize("action", [lambda x: x[0] ** 2, lambda x: x[0] ** 2 - jnp.cos(x[1])])
def test_warm_ups_guesses_about_convergence_can_be_overridden(action):
    def begin(**options):
        model = tb.Model(action, np.zeros(2), {"O": lambda x: x[1]}, **options)
        return Task.of(model, Settings(), np.random.default_rng(0))

    with pytest.raises(ValueError, match='assume="convergent"'):
        begin()
    assert begin(assume="convergent").model.zero_modes is None


def test_whole_powers_and_stabilised_sums_need_no_search():
    def action(x):
        return jnp.sum(x**2.0 - jax.nn.logsumexp(jnp.stack([x, -x]), axis=0))

    with warnings.catch_warnings(action="error"):
        model = tb.Model(action, np.zeros(1000))
    guard = Guard(model.flat)
    assert obstacle(model, 2.0, guard) is None and guard.doubt is None


def test_an_observable_that_is_only_rounding_has_no_kink():
    observables = {
        "noise": lambda x: jnp.exp(x[0]) * jnp.exp(-x[0]) - 1,
        "smooth": lambda x: jnp.where(x[1] > 0, x[1] ** 2, x[1] * x[1]),
    }
    assert tb.Model(gaussian, np.zeros(2), observables)._kink is None


def test_the_flag_under_which_jax_drops_loops_is_refused(request):
    request.addfinalizer(lambda: jax.config.update("jax_scan3", False))
    jax.config.update("jax_scan3", True)
    with pytest.raises(ValueError, match="jax_scan3"):
        tb.Model(gaussian, 0.0)


def test_no_points_give_no_values():
    model = tb.Model(gaussian, np.zeros(3))
    assert probe.probe(model.flat, np.zeros((0, 3))).gradient.shape == (0, 3)


def test_many_observables_keep_their_places():
    observables = {str(i): lambda x, i=i: x[: 1 + i % 3] * i for i in range(70)}
    model, point = tb.Model(gaussian, np.zeros(3), observables), np.array([[1.0, 2.0, 3.0j]])
    for i, values in enumerate(probe.inspect(model.flat, point).observables):
        np.testing.assert_array_equal(values, point[:, : 1 + i % 3] * i)


@pytest.mark.slow
def test_a_feynman_parameter_is_shifted_although_the_other_may_not_be():
    """Above threshold, any shift of u crosses the pole beside v = 1."""

    def action(x):
        return jnp.log(1 - 1e-2j - 7 * x[0] * (1 - x[0]) * x[1]) - jnp.log(1 - x[0])

    def over_v(u):
        slope = 7 * u * (1 - u)
        return (1 - u) * (np.log(1 - 1e-2j) - np.log(1 - 1e-2j - slope)) / slope

    exact = integrate.quad(over_v, 0, 1, complex_func=True, limit=200)[0]
    model = tb.Model(action, np.full(2, 0.1), bounds=(0, 1))
    assert "pole" in str(obstacle(model, np.array([0.1, 1.0])))
    result = tb.integrate(model, seed=0, target_error=0.004, progress_bar=False)
    assert_agrees(result, exact, 0.004)
    assert tb.diagnose(result).ok


def test_a_harmless_cut_is_not_blamed_for_a_pole_beside_the_contour():
    model = tb.Model(lambda x: gaussian(x) + jnp.log(x.sum() - 1e-6j), np.ones(2))
    assert model._kink is None and obstacle(model, -0.5) is None
    assert "pole" in str(obstacle(model, 0.5))


@pytest.mark.parametrize("size", [1, 30])
def test_an_essential_singularity_is_not_taken_for_rounding(size):
    def action(x):
        return gaussian(x) + (0.0119 - 0.0871j) / (0.227**2 + x[0] ** 2)

    model = tb.Model(action, np.full(size, 0.6))
    assert all("-0.227i" in str(obstacle(model, -shift)) for shift in np.linspace(0.24, 0.6, 12))
