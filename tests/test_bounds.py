"""Half lines and boxes: the map, the ways to write them, and results in the user's variables."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from run_helpers import sample
from scipy import integrate

import thimble_blackjax as tb
from thimble_blackjax.results.container import field_of
from thimble_blackjax.tracing import layout
from thimble_blackjax.tracing.bounds import checked_bounds

INF = np.inf
NAMED = {"r": 1.0, "t": [0.5, 0.5]}


def laid_out(bounds, position, period=None):
    position = layout.real_position(position)
    return checked_bounds(bounds, position, layout.flat_period(period, position))


@pytest.fixture(scope="module")
def ramp():
    """exp(-(1 - 3i) x) over (1, 3), started on an edge."""
    return tb.Model(lambda x: (1 - 3j) * x, 1.0, {"x": lambda x: x}, bounds=(1, 3))


@pytest.mark.parametrize(
    ("bounds", "position", "low", "high"),
    [
        ((0, None), NAMED, [0, 0, 0], [INF, INF, INF]),
        ({"r": (0, INF)}, NAMED, [0, -INF, -INF], [INF, INF, INF]),
        ({"r": None, "t": ([0, None], 1)}, NAMED, [-INF, 0, -INF], [INF, 1, 1]),
        (({"r": 0}, {"t": 2}), NAMED, [0, -INF, -INF], [INF, 2, 2]),
        (([0, 0], [1, 2]), [0.5, 0.5], [0, 0], [1, 2]),
        ([(-1, 2), (-3, 1)], [0.0, 0.0], [-1, -3], [2, 1]),
        ([(0, 1), None, (None, 4)], [0.5, 9.0, 0.0], [0, -INF, -INF], [1, INF, 4]),
        (((0, None), None), (1.0, np.zeros(1)), [0, -INF], [INF, INF]),
    ],
)
def test_ways_to_write_bounds(bounds, position, low, high):
    found = laid_out(bounds, position)
    np.testing.assert_array_equal([found.low, found.high], [low, high])


@pytest.mark.parametrize(
    ("bounds", "position", "period", "message"),
    [
        (3.0, 1.0, None, r"must be \(low, high\)"),
        ({"s": (0, 1)}, NAMED, None, r"must be \(low, high\)"),
        ({"r": 0.0}, NAMED, None, r"must be \(low, high\)"),
        ((0, 1j), 0.5, None, "real numbers"),
        ((np.zeros(3), 1), [0.5, 0.5], None, r"must be \(low, high\)"),
        ((1, 0), 0.5, None, "below its high end"),
        ((np.nan, 1), 0.5, None, "below its high end"),
        ((0, 1), [0.5, 2.0], None, "variable 1 is 2, outside"),
        ((0, 1), 0.5, 6.0, "bounds and period"),
        (((0, 1), (2, 3)), [0.5, 2.5], None, "could mean"),
    ],
)
def test_bad_bounds_are_refused(bounds, position, period, message):
    with pytest.raises(ValueError, match=message):
        laid_out(bounds, position, period)


def test_the_map_its_inverse_and_its_determinant():
    bounds = laid_out([(1, None), None, (None, -2), (-1, 4)], [2.0, 0.0, -3.0, 0.0])
    free = np.array([0.3 + 0.4j, -1 + 2j, 0.7 - 1j, -1.2 + 0.9j])
    np.testing.assert_allclose(bounds.free(bounds.bounded(free)), free)
    jacobian = jax.jacfwd(bounds.bounded, holomorphic=True)(jnp.asarray(free))
    np.testing.assert_allclose(np.exp(bounds.log_det(free)), np.linalg.det(jacobian))
    assert laid_out((None, INF), 0.0) is None


@pytest.mark.parametrize(
    ("action", "bounds", "message"),
    [
        (lambda x: x + jnp.log(x), (0, None), "diverges at the bound 0 .* power -1;"),
        (lambda x: 2 * jnp.log(3 - x), (0, 3), "diverges at the bound 3 .* power -2;"),
        (lambda x: 0.95 * jnp.log(3 - x), (0, 3), "nearer to the bound 3"),
        (lambda x: -x, (0, None), "diverges"),
    ],
)
def test_a_weight_that_cannot_be_integrated_at_an_end(action, bounds, message):
    with pytest.raises(ValueError, match=message):
        tb.Model(action, 1.0, bounds=bounds)


@pytest.mark.filterwarnings("error")
def test_an_integrable_singularity_on_an_edge_is_no_obstacle():
    tb.Model(lambda x: 0.5 * jnp.log(1 - x) + (0.5 + 2j) * jnp.log(x), 0.5, bounds=(0, 1))


def test_an_edge_written_with_where_points_to_bounds():
    with pytest.warns(UserWarning, match=r"bounds=\(low, high\)"):
        tb.Model(lambda x: jnp.where(x.real > 0, (1 + 3j) * x, jnp.inf), 1.0)


def test_draws_and_estimates_are_in_the_users_variables(ramp):
    idata = sample(ramp, num_draws=2000)
    moments = [
        integrate.quad(lambda x, k=k: x**k * np.exp(-(1 - 3j) * x), 1, 3, complex_func=True)[0]
        for k in (0, 1)
    ]
    mean = tb.estimate(idata)["x"]
    assert abs(mean.value - moments[1] / moments[0]) < 3 * abs(mean.error) < 0.1
    positions, fields = idata.posterior["x"].values, field_of(idata, "field")[..., 0]
    assert 1 < positions.min() < 1.05 and 2.8 < positions.max() < 3
    np.testing.assert_allclose(fields.imag, idata.posterior["unweighted_x_im"], atol=1e-12)
    assert fields.imag.max() > 0.3


def test_a_log_density_and_its_draws_are_in_the_users_variables(ramp):
    logdensity_fn, real = tb.logdensity(ramp, tb.contours.Plane(0.0)), tb.contours.Plane(0.0)
    assert float(logdensity_fn(1.7)) == pytest.approx(-1.7)
    assert float(jax.grad(logdensity_fn)(1.7)) == pytest.approx(-1)
    assert [float(logdensity_fn(x)) for x in (0.5, 1.0, 3.5)] == [-INF] * 3
    draws = np.linspace(1.1, 2.9, 8)
    idata = tb.to_inference_data(ramp, draws, contour=real)
    np.testing.assert_allclose(idata.posterior["x"][0], draws)
    np.testing.assert_allclose(idata.posterior["unweighted_x_re"][0], draws)
    with pytest.raises(ValueError, match="within the model's bounds"):
        tb.to_inference_data(ramp, draws + 1, contour=real)


def test_a_function_as_contour_sees_the_users_variables(ramp):
    logdensity_fn = tb.logdensity(ramp, lambda x: x + 0.5j * (x - 1) * (3 - x))
    field, slope = 1.5 + 0.375j, 1 + 0.5j
    assert float(logdensity_fn(1.5)) == pytest.approx(np.log(abs(np.exp((3j - 1) * field) * slope)))
    with pytest.raises(ValueError, match="moves the bound 3"):
        tb.logdensity(ramp, lambda x: x + 0.2j * (x - 1))
