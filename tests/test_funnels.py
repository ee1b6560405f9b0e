"""The warm-up notices a funnel's wide mouth, and keeps a shift out of its neck."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import thimble_blackjax as tb
from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.warmup.pilot.start import settled_chains
from thimble_blackjax.warmup.training.necks import clear_of_necks
from thimble_blackjax.warmup.training.trainer import as_training

FRAME = np.array([[0.8, 0.6], [-0.6, 0.8]]) * [0.3, 4.0]


def funnel(strength, k):
    """Neal's funnel for a strength of 3, and a Gaussian for 0; turned and rescaled."""
    constants = np.array([strength, k])

    def action(x):
        u, y = FRAME @ x
        v = constants[0] * u
        return (u**2 + v + y**2 * jnp.exp(-v)) / 2 - 1j * constants[1] * u

    return tb.Model(action, np.full(2, 0.1), {"u2": lambda x: (FRAME[0] @ x) ** 2})


def test_long_trajectories_cross_the_mouth():
    options = {"seed": 0, "plane": "real", "flow_time": 0, "progress_bar": False}
    run = tb.sample(funnel(3.0, 0.4), num_draws=50_000, **options)
    entry = tb.estimate(run)["u2"]
    assert run["tuning"]["plane_long_share"] > 0
    assert abs(entry.value.real - (1 - 0.4**2)) < 3.5 * entry.error.real < 0.1
    _, parameters = tb.warm_up(funnel(0.0, 0.4), flow_time=0).run(jax.random.key(0))[0]
    assert parameters["plane_long_share"] == 0


@pytest.mark.parametrize(("strength", "left"), [(3.0, 0.0), (0.0, 0.01)])
def test_a_shift_loses_only_its_noise_across_a_neck(strength, left):
    model = funnel(strength, 0.4).flat
    plane = tb.contours.Plane(np.linalg.solve(FRAME, [0.05, 0.01]))
    chains = settled_chains(model, tb.contours.Plane(np.zeros(2)), np.random.default_rng(0), None)
    training = clear_of_necks(as_training(chains.on(plane)), Guard(model))
    along, across = FRAME @ training.chains.contour.shift
    assert along == pytest.approx(0.05, abs=0.02) and across == pytest.approx(left, abs=2e-4)


@pytest.mark.slow
def test_a_feynman_triangle_above_threshold():
    """Where the pole meets the edge v = 1, it makes a funnel of the free variables."""

    def denominator(u, v):
        return 1 - 1e-8j - 7 * u * (1 - u) * v

    def over_v(u):
        return np.log(denominator(u, 0) / denominator(u, 1)) / (7 * u)

    roots = np.roots([7, -7, 1])
    exact = integrate.quad(over_v, 0, 1, points=roots, complex_func=True, limit=200)[0]
    model = tb.Model(
        lambda x: jnp.log(denominator(*x)) - jnp.log(1 - x[0]), np.array([0.5, 0.3]), bounds=(0, 1)
    )
    options = {"plane": np.array([0, 1.5]), "flow_time": 0, "progress_bar": False}
    result = tb.integrate(model, seed=0, num_draws=65_536, **options)
    assert abs(result.value - exact) < 3 * abs(result.error) < 0.02
