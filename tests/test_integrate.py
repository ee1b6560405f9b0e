"""`integrate` against closed forms and quadrature, on every kind of contour."""

import inspect
import json

import jax.numpy as jnp
import numpy as np
import pytest
from run_helpers import assert_same_run
from scipy import special
from scipy.integrate import quad

import thimble_blackjax as tb
from thimble_blackjax.cli import main, runtime
from thimble_blackjax.results.container import batch_size_of, datasets, in_batches_of
from thimble_blackjax.stats import bridge
from thimble_blackjax.storage import draws

pytestmark = pytest.mark.filterwarnings("error::thimble_blackjax.SamplingWarning")


def integrate(model, **options):
    return tb.integrate(model, **{"seed": 0, "progress_bar": False} | options)


def assert_agrees(value, error, exact, precision):
    """Within three sigma, with an error that is at most ``precision`` of the answer."""
    assert np.all(abs(value - exact) <= 3 * abs(error)), (value, error, exact)
    assert np.all(abs(error) <= precision * abs(exact)), (value, error, exact)


def fourier(k=1.0, constant=0.0, width=1.0):
    """The transform of a Gaussian of complex width. Its instances share their compiled code."""
    stiffness = (1 + 0.6j) / width**2
    return tb.Model(
        lambda x: stiffness * x * x / 2 - 1j * k * x + constant,
        0.0,
        {"x": lambda x: x},
        exact={"x": 1j * k / stiffness},
        exact_log_integral=np.log(2 * np.pi / stiffness) / 2 - k**2 / stiffness / 2 - constant,
        parameters={"k": k},
    )


def test_it_takes_the_arguments_of_sample():
    assert inspect.signature(tb.integrate).parameters == inspect.signature(tb.sample).parameters


def test_the_integral_and_that_of_an_observable():
    model = fourier()
    result, exact = integrate(model, flow_time=0), np.exp(model.exact_log_integral)
    assert_agrees(result.value, result.error, exact, 0.015)
    assert_agrees(result.log_value, result.log_error, model.exact_log_integral, 0.03)
    moment = result.observables["x"]
    assert_agrees(moment.value, moment.error, exact * model.exact["x"], 0.03)
    assert moment.exact == pytest.approx(exact * model.exact["x"])
    assert tb.diagnose(result).ok and "integral of x" in repr(result)


@pytest.mark.parametrize("constant", [-5000 + 2j, 5000 + 0j])
def test_the_logarithm_survives_overflow_and_underflow(constant):
    model = fourier(constant=constant)
    result = integrate(model, flow_time=0, target_error=0.01)
    assert_agrees(result.log_value, result.log_error, model.exact_log_integral, 0.015 / 5000)
    assert abs(result.value) == (np.inf if constant.real < 0 else 0)
    assert "nan" not in repr(result)


@pytest.mark.parametrize(
    ("width", "options"),
    [
        (1.0, {"plane": "tangent", "flow_time": 0}),
        (1.0, {"contour": lambda x: (2 - 0.5j) * x + 0.4j}),
        (1e-3, {"method": "local", "flow_time": 3e-7}),
        (1.0, {"method": "worldvolume", "flow_time": 0.6}),
    ],
    ids=["rotation", "linear map", "flow in other units", "worldvolume"],
)
def test_every_contour_keeps_its_constant_factors(width, options):
    model = fourier(1 / width, width=width)
    result = integrate(model, target_error=0.015, **options)
    assert_agrees(result.value, result.error, np.exp(model.exact_log_integral), 0.03)


@pytest.mark.slow
def test_angles_bounds_modes_and_a_compact_zero_mode_in_one_pytree():
    def action(p):
        wells = jnp.exp(-(p["y"] ** 2) / 2) + 2 * jnp.exp(-2 * (p["y"] - 12) ** 2)
        return (1 - 5j) * p["r"] - (1 + 1j) * jnp.cos(p["a"][0] - p["a"][1]) - jnp.log(wells)

    start = {"a": np.zeros(2), "r": 1.0, "y": 0.0}
    model = tb.Model(action, start, period={"a": 2 * np.pi}, bounds={"r": (0, None)})
    result = integrate(model, flow_time=0, method="tempered", target_error=0.015)
    exact = (2 * np.pi) ** 2.5 * special.iv(0, 1 + 1j) * 2 / (1 - 5j)
    assert_agrees(result.value, result.error, exact, 0.03)


@pytest.mark.slow
def test_a_weight_far_from_a_gaussian_is_annealed():
    model = tb.Model(lambda x: jnp.sum(jnp.exp(x) - x / 2), np.zeros(120))
    result = integrate(model, target_error=0.05)
    assert result.run.tuning["bridge_schedule_num_steps"] > 0
    assert_agrees(result.log_value, result.log_error, 120 * special.gammaln(0.5), 1e-3)


@pytest.mark.parametrize("mirror", [0.0, 7.0])
@pytest.mark.slow
def test_the_copies_of_a_broken_symmetry_all_count(tmp_path, mirror):
    def action(y):
        x = y - mirror
        return 1.5 * (x[0] ** 2 - 4) ** 2 + jnp.sum((x[1:] - x[0] / 2) ** 2) / 2

    model = tb.Model(action, np.full(40, mirror + 2))
    integrate(model, num_draws=602, checkpoint=tmp_path / "run.nc")
    result = integrate(model, num_draws=1000, checkpoint=tmp_path / "run.nc")
    exact = (2 * np.pi) ** 19.5 * quad(lambda t: np.exp(-1.5 * (t * t - 4) ** 2), -4, 4)[0]
    assert_agrees(result.value, result.error, exact, 0.05)
    # Warm-up finds the image under a change of sign. Any other copy is left to the bridge's jumps.
    assert (result.run.tuning["bridge_jump_share"] > 0) == bool(mirror)


@pytest.mark.slow
def test_zero_is_a_valid_result():
    model = tb.Model(lambda x: -1j * x, 0.0, period=2 * np.pi)
    result = integrate(model, plane="real", flow_time=0, target_error={"integral": 0.05})
    assert abs(result.value) < 3 * abs(result.error) and result.error.real <= 0.05
    assert np.isinf(result.log_error) and "compatible with zero" in repr(result)


def test_what_has_no_integral_is_refused():
    gauge = tb.Model(lambda x: (x[0] - x[1]) ** 2, np.zeros(2))
    with pytest.raises(ValueError, match="diverges: the weight does not fall"):
        integrate(gauge)
    with pytest.raises(ValueError, match="may not hold 'integral'"):
        integrate(tb.Model(lambda x: x * x, 0.0, {"integral": lambda x: x}))
    with pytest.raises(ValueError, match="target_error's observable"):
        tb.sample(gauge, seed=0, target_error={"integral": 0.1})
    with pytest.raises(ValueError, match="exact_log_integral must be a number"):
        tb.Model(lambda x: x * x, 0.0, exact_log_integral="1")


@pytest.mark.parametrize(
    ("action", "size", "message"),
    [
        (lambda x: jnp.log(1 + x @ x) / 2, 1, "power -1 along variable 0"),
        (lambda x: jnp.log(1 + x @ x), 2, "power -2 in 2 dimensions"),
        (lambda x: -2j * x[0], 1, "plane wave"),
    ],
)
def test_a_weight_that_falls_too_slowly_is_named(action, size, message):
    with pytest.raises(ValueError, match=f"diverges.*{message}"):
        integrate(tb.Model(action, np.zeros(size)))


def test_a_heavy_tail_that_converges():
    result = integrate(tb.Model(lambda x: jnp.log(1 + x * x), 0.0), target_error=0.01)
    assert_agrees(result.value, result.error, np.pi, 0.015)


def test_a_checkpoint_resumes_to_the_same_result_and_runs_merge(tmp_path):
    model, options = fourier(), {"flow_time": 0, "checkpoint": tmp_path / "run.nc"}
    integrate(model, num_draws=701, **options)
    resumed = integrate(model, num_draws=2000, **options)
    assert_same_run(resumed, integrate(model, num_draws=2000, flow_time=0))
    assert tb.estimate(tb.load(tmp_path / "run.nc"))["integral"].value == resumed.value
    with pytest.raises(ValueError, match="integral is True there"):
        tb.sample(model, seed=0, num_draws=2000, **options)
    other = integrate(model, seed=1, num_draws=2000, flow_time=0)
    merged = tb.estimate(tb.merge([resumed, other]))["integral"]
    assert merged.value == pytest.approx((resumed.value + other.value) / 2)
    assert abs(merged.error) < 0.85 * max(abs(resumed.error), abs(other.error))
    batched = tb.estimate(in_batches_of(8, datasets(resumed)))["integral"]
    assert batched.value == pytest.approx(resumed.value, rel=1e-12)


def test_a_long_run_keeps_its_passes_in_batches(monkeypatch):
    monkeypatch.setattr(draws, "MAX_ROWS", 2**10)
    model = fourier()
    result = integrate(model, flow_time=0, target_error=0.003)
    assert batch_size_of(result) > 1
    assert_agrees(result.value, result.error, np.exp(model.exact_log_integral), 0.005)


def test_a_bridge_without_overlap_and_chains_that_stay_apart_are_findings():
    groups = datasets(integrate(fourier(), flow_time=0, num_draws=1000))
    stats = groups["sample_stats"]
    for code, change in (
        ("low_overlap", {bridge.FORWARD: stats[bridge.FORWARD] * (stats["draw"] < 5)}),
        ("growing", {bridge.REVERSE: stats[bridge.REVERSE] * (stats["draw"] < 200)}),
        ("partial_domain", {bridge.SIDE: stats[bridge.SIDE] * (stats["chain"] > 0)}),
    ):
        findings = tb.diagnose(groups | {"sample_stats": stats.assign(change)}).findings
        assert code in [finding.code for finding in findings]


def test_the_command_and_a_scan(capsys, monkeypatch):
    monkeypatch.setattr(runtime, "_use_cache", lambda enabled: None)
    flags = ["--integral", "--flow-time", "0", "--target-error", "0.02", "--quiet", "--json"]
    assert main(["run", "airy", "--t", "1", *flags]) == 0
    entries = [json.loads(capsys.readouterr().out)["estimates"]["integral"]]
    assert main(["scan", "airy", "--t", "2", "3", *flags]) == 0
    entries += [
        one["estimates"]["integral"] for one in json.loads(capsys.readouterr().out)["points"]
    ]
    for t, entry in enumerate(entries, 1):
        value, error, exact = (complex(*entry[key]) for key in ("value", "error", "exact"))
        assert exact == pytest.approx(2 * np.pi * special.airy(t)[0])
        assert_agrees(value, error, exact, 0.03)


def on_a_grid(model, reach, count):
    """log Z by the trapezoidal rule, which converges exponentially here."""
    nodes = np.linspace(-reach, reach, count, endpoint=False)
    points = np.stack(np.meshgrid(*[nodes] * model.size), -1).reshape(-1, model.size) + 0j
    actions = jnp.vectorize(lambda x: model.action(model.unravel(x)), signature="(n)->()")(points)
    volume = (nodes[1] - nodes[0]) ** model.size
    return np.log(np.exp(-np.asarray(actions)).sum() * volume + 0j)


@pytest.mark.parametrize(
    ("name", "arguments", "grid"),
    [
        ("one_link", (-0.5, 2.0, 3.0), (np.pi, 64)),
        ("quartic", (-2 + 4j,), (6, 400)),
        ("quartic", (1 - 2j,), (6, 400)),
        ("quartic", (0.0,), (6, 400)),
        ("quartic", (2 + 1j, 1e-7), (8, 400)),
        ("thirring", (2, 0.7, 0.4, 0.8), (np.pi, 32)),
        ("bose_gas", (2, 1, 1, 1.0, 1.0, 0.7), (3.6, 26)),
        ("bose_gas", (1, 1, 1, 1.0, 0.0, 0.5), (9, 60)),
        ("oscillator", (1, 1, 0.7, 1.0, 0.0), None),
    ],
)
def test_the_exact_integrals_of_shipped_models(name, arguments, grid):
    model = getattr(tb.models, name)(*arguments)
    if grid is None:  # a Gaussian
        matrix = [model.flat.gradient(row) for row in np.eye(model.size)]
        expected = np.log(2 * np.pi / np.linalg.eigvals(matrix)).sum() / 2
    else:
        expected = on_a_grid(model, *grid)
    assert np.exp(model.exact_log_integral - expected) == pytest.approx(1, abs=1e-6)
