import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from small_models import one_variable, several_thimbles

import thimble_blackjax as tb
from thimble_blackjax.contours.plane import Plane
from thimble_blackjax.contours.surface import Surfaces

N, ALPHA, MU, GAP = 4, 3.0, 1.0, 4 * np.arcsinh(1.0)


@pytest.fixture(scope="module")
def model():
    return tb.models.thirring(n_sites=N)


def scipy_flow(point, flow_time):
    """The Thirring flow with derivatives by hand; None if it reaches a zero."""

    def rate(_, y):
        field, jacobian = y[:N], y[N:].reshape(N, N)
        u = N * MU + 1j * field.sum()
        f, c = (g(u) / (np.cosh(u) + np.cosh(GAP)) for g in (np.sinh, np.cosh))
        hessian = np.diag(ALPHA * np.cos(field)) + c - f * f
        return np.append(ALPHA * np.sin(field) - 1j * f, hessian @ jacobian).conj()

    def near_zero(_, y):
        return abs(np.cosh(N * MU + 1j * y[:N].sum()) / np.cosh(GAP) + 1) - 1e-4

    near_zero.terminal = True
    start = np.append(point, np.eye(N))
    done = solve_ivp(
        rate, (0, flow_time), start, "DOP853", rtol=1e-11, atol=1e-12, events=near_zero
    )
    return None if done.status else (done.y[:N, -1], np.linalg.det(done.y[N:, -1].reshape(N, N)))


def test_flow_agrees_with_scipy_under_jit_and_vmap(model):
    points = np.random.default_rng(0).normal(0, 0.4, (24, N)) + 1j * model.shift
    results = jax.jit(jax.vmap(lambda point: tb.flow(model.action, point, 0.3)))(points)
    assert 3 <= results.diverged.sum() <= 21
    for point, field, action, log_det, diverged in zip(points, *results, strict=True):
        expected = scipy_flow(point, 0.3)
        assert diverged == (expected is None)
        if expected is not None:
            np.testing.assert_allclose(field, expected[0], atol=1e-6)
            np.testing.assert_allclose(np.exp(log_det), expected[1], rtol=1e-5)
            assert np.isclose(np.exp(1j * (action - model.action(point)).imag), 1)


def test_gaussian_flow_of_a_pytree_and_a_blow_up():
    result = tb.flow(lambda p: p["a"] ** 2 + p["b"] ** 2 / 2, {"a": 1 + 1j, "b": 2.0}, 0.5)
    assert np.isclose(result.field["a"], np.e + 1j / np.e)
    assert np.isclose(result.log_det_jacobian, 1.5)
    # dx/dt = x^3 reaches infinity from 1 at t = 1/2.
    quartic = jax.jit(lambda t: tb.flow(lambda x: x**4 / 4, 1.0, t))
    assert np.isclose(quartic(0.499).field, 0.002**-0.5, rtol=1e-5)
    assert quartic(0.501).diverged and quartic(-1.0).diverged


@pytest.mark.parametrize("flow_time", [-0.1, np.nan, np.inf, "1"])
def test_bad_flow_time(model, flow_time):
    with pytest.raises(ValueError, match="flow_time"):
        tb.flow(model.action, np.zeros(N), flow_time)
    with pytest.raises(ValueError, match="flow_time"):
        tb.flowed_logdensity(model, flow_time)


def test_logdensity_and_its_gradient(model):
    both = jax.jit(jax.value_and_grad(lambda x, t: tb.flowed_logdensity(model, t)(x), (0, 1)))

    def expected(x, t):
        field, determinant = scipy_flow(x + 1j * model.shift, t)
        return np.log(abs(determinant)) - model.action(field).real

    x, direction = np.array([0.1, -0.2, 0.15, 0.05]), np.array([1.0, -0.5, 0.3, 2.0])
    value, (by_x, by_t) = both(x, 0.3)
    assert np.isclose(value, expected(x, 0.3), atol=1e-6)
    ahead, behind = (expected(x + h * direction, 0.3 + h) for h in (1e-5, -1e-5))
    assert np.isclose(by_x @ direction + by_t, (ahead - behind) / 2e-5, rtol=1e-5)

    # Close in on the edge of the diverging points, then go far beyond it.
    inside, outside = 0.0, np.pi / 4
    for _ in range(45):
        middle = (inside + outside) / 2
        value, (by_x, _) = both(np.full(N, middle), 0.3)
        assert value < np.inf and np.isfinite(by_x).all()
        inside, outside = (middle, outside) if value > -np.inf else (inside, middle)
    assert 0 < inside < outside < np.pi / 4
    for far in (np.nan, np.inf):
        assert both(np.full(N, far), 0.3)[0] == -np.inf


def test_slowed_flow_keeps_the_integral():
    """Cauchy's theorem holds only if the Jacobian is that of the slowed flow."""
    model, exact = several_thimbles()
    surfaces = Surfaces(model.flat, Plane(np.reshape(model.shift, 1)), speed_limit=1.2)
    starts = np.linspace(-17, 17, 6001)[:, None]
    points = jax.jit(lambda xs: jax.lax.map(lambda x: surfaces.point(x, 1.0), xs))(starts)
    weights = np.exp(points.logdensity - 1j * points.phase)
    assert np.isclose(weights.sum() * 34 / 6000, (1 + 3 * np.exp(-2.5)) * np.sqrt(10 * np.pi))
    assert np.isclose(weights @ model.observables["O"](points.field[:, 0]) / weights.sum(), exact)


def test_shift_is_the_critical_points(model):
    def saddle(a):
        return ALPHA * np.sinh(a) - np.sinh(N * (MU - a)) / (np.cosh(N * (MU - a)) + np.cosh(GAP))

    np.testing.assert_allclose(model.shift, brentq(saddle, 0, 1), atol=1e-8)


@pytest.mark.parametrize(
    ("action", "observable", "low", "high"),
    [
        (lambda x: x * x / 2 - 2j * x, lambda x: x, 1.999, 2.001),
        (lambda x: x * x / 2 - 2j * x, lambda x: 1 / (x * x + 1), 0.1, 1.0),
        (lambda x: x * x / 2 - 2j * x + 0.01 * jnp.log(x * x + 1), lambda x: x, 0.1, 1.0),
        (lambda x: -1j * (x**3 / 3 + x), lambda x: x, 0.999, 1.001),
        # The critical point lies at 2.6i, but the weight grows without bound beyond pi / 2.
        (lambda x: x * x / 2 - 2.6j * x + 1e-9 * jnp.cosh(x), lambda x: x, 0.1, np.pi / 2),
    ],
    ids=["entire", "pole of the observable", "cut of the weight", "Airy", "growth"],
)
def test_shift_stops_short_of_what_would_change_the_integral(action, observable, low, high):
    assert low < one_variable(action, observable)[0].shift < high
