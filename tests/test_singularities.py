"""No contour is used that changes the integral, and none is refused that does not."""

import re
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special
from small_models import assert_agrees, run

import thimble_blackjax as tb
from thimble_blackjax.geometry.deformation import Guard, straight

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def gaussian(x):
    return jnp.sum(x * x) / 2


def obstacle(model, shift):
    typical = model.flat.start + np.random.default_rng(1).normal(size=(32, model.size))
    return Guard(model.flat).obstacle(straight(lambda x: x + 1j * shift), typical)


def logs_in_a_loop(x):
    return gaussian(x) + jax.lax.scan(lambda sum_, a: (sum_ + jnp.log(a * a + 1), None), 0j, x)[0]


def solved(x):
    return jnp.linalg.solve(jnp.diag(x + 1j) + 0.01, x)


@pytest.mark.parametrize(
    ("action", "observable", "size", "safe", "unsafe", "place"),
    [
        (gaussian, lambda x: jnp.mean(1 / (x + 0.5j)), 32, -0.49, -0.51, r"x\[\d+\] = -0.5i"),
        (gaussian, lambda x: 1 / (x - 1 + 1e-6j), 1, 2.0, -1e-5, "x = 1-1e-06i"),
        (gaussian, lambda x: 1 / (x * x + 1e-4), 1, 0.009, 0.03, "x = 0.01i"),
        (gaussian, lambda x: 1 + 1e-8 / (x - 1j), 1, 0.9, 1.1, "x = 1i"),
        (gaussian, lambda x: 1 / (x @ x + 1), 3, 0.57, 0.6, "division"),
        (gaussian, jnp.tanh, 1, 1.5, 1.6, "x = 1.571i"),
        (gaussian, jnp.arctan, 1, 0.9, 1.1, "x = 1i"),
        (gaussian, solved, 3, -0.9, -1.1, "solve"),
        (lambda x: gaussian(x) - jnp.log(1 + x @ x) / 2, jnp.sin, 1, 0.9, 1.1, "weight.*x = 1i"),
        (lambda x: gaussian(x) + 1 / (1 + x @ x), jnp.sin, 1, 0.9, 1.1, "weight.*x = 1i"),
        (logs_in_a_loop, jnp.sin, 3, 0.9, 1.1, r"weight.* = 1i"),
        (lambda u: jnp.sum((1 - 30j) * jnp.exp(u) - u), jnp.exp, 1, 3.0, 3.2, "growth"),
    ],
)
def test_the_check_tells_where_a_shift_must_stop(action, observable, size, safe, unsafe, place):
    model = tb.Model(action, np.zeros(size), {"O": observable})
    assert obstacle(model, safe) is None
    assert re.search(place, str(obstacle(model, unsafe)))


def test_zeros_of_the_weight_and_poles_that_they_cancel_are_no_obstacle():
    def determinant(x):
        return jnp.linalg.det(jnp.diag(x + 0.3j) + 0.1)

    model = tb.Model(
        lambda x: gaussian(x) - jnp.log(determinant(x)),
        np.ones(4),
        {"O": lambda x: 1 / determinant(x)},
    )
    assert obstacle(model, -1.0) is None
    squared = tb.Model(model.action, np.ones(4), {"O": lambda x: determinant(x) ** -2})
    assert "'O' has a pole" in str(obstacle(squared, -1.0))


def shifted_past_a_pole(size):
    observables = {"O": lambda x: jnp.mean(1 / (x + 0.5j))}
    exact = np.sqrt(np.pi / 2) * -1j * special.wofz(-1.5j / np.sqrt(2))
    return tb.Model(lambda x: jnp.sum(x * x / 2 + 2j * x), np.zeros(size), observables), exact


def test_a_shift_stops_short_of_a_pole():
    model, exact = shifted_past_a_pole(1)
    assert abs(exact + 7.205j) < 1e-3
    _, entry, codes = run(model, num_draws=4000)
    assert_agrees(entry, exact, 0.2)
    assert not codes


def test_a_pole_that_leaves_no_answer_is_named():
    model, _ = shifted_past_a_pole(32)
    idata, entry, codes = run(model, num_draws=500, flow_time=0)
    assert not entry.resolved and codes == {"sign_problem"}
    assert "= -0.5i" in str(tb.diagnose(idata))
    with pytest.raises(ValueError, match=r"plane would change the integral.*-0.5i"):
        run(model, plane=-2)


def test_a_flow_stops_short_of_a_pole():
    model = tb.Model(lambda x: -1j * x * x, 0.0, {"O": lambda x: 1 / (x - 0.6 - 0.1j)})
    _, entry, codes = run(model, num_draws=3000)
    assert_agrees(entry, 0.233 + 2.457j, 0.12)
    assert not codes
    with pytest.raises(ValueError, match=r"flow_time=0.5 would change.*0.6\+0.1i"):
        run(model, flow_time=0.5)
    with pytest.raises(ValueError, match="would change the integral"):
        tb.to_inference_data(model, np.linspace(-1, 1, 20), 0.5)


def test_an_entire_integrand_is_shifted_all_the_way():
    model = tb.Model(lambda u: (1 - 30j) * jnp.exp(u) - u, 0.0, {"O": jnp.exp})
    idata, entry, codes = run(model, num_draws=2000)
    assert_agrees(entry, 1 / (1 - 30j), 1e-3)
    assert not codes and abs(tb.estimate(idata)["average_phase"].value) > 0.95
    run(model, plane=0.3, flow_time=0, num_draws=10)


@pytest.mark.parametrize(
    ("observable", "message"),
    [
        (lambda x: jnp.where(x[0] > 1, 1, 0), r"jump or kink at x\[0\] = 1 \(from a comparison"),
        (lambda x: jnp.sqrt(x[1] * x[1]), r"x\[1\] = 0 \(from sqrt"),
        (lambda x: jnp.maximum(x[2] - 1, 0) ** 4, r"x\[2\] = 1 \(from maximum"),
        (lambda x: jax.lax.cond(x[0].real > 1, lambda: x[1], lambda: x[0]), "comparison"),
    ],
)
def test_kinks_are_found_when_the_model_is_made(observable, message):
    with pytest.warns(UserWarning, match=message):
        model = tb.Model(gaussian, np.full(3, 0.3), {"O": observable})
    for options in ({"plane": 0.1}, {"flow_time": 0.1}, {"contour": lambda x: x + 0.1j}):
        with pytest.raises(ValueError, match=message):
            run(model, **options)


def test_comparisons_that_change_no_value_are_no_kinks():
    def action(x):
        return -jax.nn.logsumexp(jnp.stack([-x * x / 2, -((x - 3) ** 2) / 2]))

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model = tb.Model(action, 0.0, {"O": jnp.sinc})
    assert obstacle(model, 0.5) is None


def test_a_step_is_measured_on_the_real_line():
    stiffness = 0.0005 - 1j
    model = tb.Model(lambda x: stiffness * x * x / 2, 0.0, {"O": lambda x: jnp.where(x > 1, 1, 0)})
    exact = special.erfc(np.sqrt(stiffness / 2)) / 2
    assert abs(exact - (0.179 + 0.229j)) < 1e-3
    _, entry, codes = run(model, target_error=0.02)
    assert_agrees(entry, exact, 0.021)  # a flowed contour gives 0.151 + 0.131i
    assert not codes


def test_an_edge_is_named_and_sampled_where_it_is():
    with pytest.warns(UserWarning, match="edge at x = 0"):
        model = tb.Model(lambda x: jnp.where(x > 0, (1 + 3j) * x, jnp.inf), 1.0, {"O": lambda x: x})
    _, entry, codes = run(model, target_error=0.02)
    assert_agrees(entry, 0.1 - 0.3j, 0.021)
    assert not codes
