"""BlackJAX's kernels on the flowed surface, and ours on a mixture with no physics."""

import runpy
from pathlib import Path

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm

import thimble_blackjax as tb

KEY = jax.random.key(0)
# Its flow reaches infinity from |x| above about 1.2, well within reach of the proposals.
MODEL = tb.models.quartic(sigma=1 + 3j)
FLOW_TIME = 0.2
LADDER = np.array([FLOW_TIME, 0.08, 0.0])
START = np.array(0.1)


def family(position, flow_time):
    return tb.flowed_logdensity(MODEL, flow_time)(position)


@jax.jit
def measure(positions):
    def one(x):
        end = tb.flow(MODEL.action, x + 1j * MODEL.shift, FLOW_TIME)
        return end.field**2, jnp.exp(1j * (end.log_det_jacobian - end.action).imag)

    return jax.lax.map(one, positions)


def assert_finds_the_exact_value(algorithm, state):
    _, positions = run_inference_algorithm(
        KEY, algorithm, 5000, initial_state=state, transform=lambda state, _: state.position
    )
    values, weights = (np.asarray(part).reshape(50, -1) for part in measure(positions))
    value = np.sum(values * weights) / weights.sum()
    batches = np.mean((values - value) * weights, axis=1) / weights.mean()
    for part in (np.real, np.imag):
        error = part(batches).std(ddof=1) / np.sqrt(len(batches))
        assert error < 0.015  # leaving out the phase moves either part by 0.05
        assert abs(part(value - MODEL.exact["x2"])) < 3.5 * error


def walk_step(key, state, logdensity_fn, sigma):
    return blackjax.normal_random_walk(logdensity_fn, sigma).step(key, state)


WIDTHS = np.array([0.5, 0.6, 0.8])
INNER = {
    "walk": (walk_step, blackjax.additive_step_random_walk.init, {"sigma": 2 * WIDTHS}),
    "mala": (blackjax.mala.build_kernel(), blackjax.mala.init, {"step_size": WIDTHS**2 / 2}),
    "hmc": (
        blackjax.hmc.build_kernel(),
        blackjax.hmc.init,
        {"step_size": WIDTHS / 2, "inverse_mass_matrix": [[1.0]], "num_integration_steps": 3},
    ),
    "nuts": (
        blackjax.nuts.build_kernel(),
        blackjax.nuts.init,
        {"step_size": WIDTHS, "inverse_mass_matrix": [[1.0]], "max_num_doublings": 2},
    ),
}


@pytest.mark.parametrize("name", INNER)
def test_blackjax_samples_the_flowed_surface(name):
    logdensity_fn = tb.flowed_logdensity(MODEL, FLOW_TIME)
    if name == "nuts":
        warm_up = blackjax.window_adaptation(blackjax.nuts, logdensity_fn)
        (state, parameters), _ = warm_up.run(jax.random.key(1), START, 300)
        algorithm = blackjax.nuts(logdensity_fn, **parameters)
    else:
        algorithm = {
            "walk": blackjax.normal_random_walk(logdensity_fn, 1.0),
            "mala": blackjax.mala(logdensity_fn, 0.12),
            "hmc": blackjax.hmc(logdensity_fn, 0.25, np.ones(1), 3),
        }[name]
        state = jax.jit(algorithm.init)(START)
    assert_finds_the_exact_value(algorithm, state)


@pytest.mark.parametrize("name", INNER)
def test_blackjax_moves_on_a_ladder_of_flow_times(name):
    algorithm = tb.tempered_transition(family, LADDER, *INNER[name])
    assert_finds_the_exact_value(algorithm, jax.jit(algorithm.init)(START))


@pytest.fixture(scope="module")
def mixture():
    return runpy.run_path(str(Path(__file__).parents[1] / "benchmarks" / "mixture.py"))


@pytest.mark.parametrize(
    ("sampler", "budget"), [("tempered_transitions", 6_000_000), ("parallel_tempering", 1_200_000)]
)
@pytest.mark.slow
def test_tempering_recovers_the_weights_of_a_mixture(mixture, sampler, budget):
    # The benchmark puts the error of one weight at 0.03 or less for these budgets.
    np.testing.assert_allclose(mixture[sampler](budget)(KEY), mixture["WEIGHTS"], atol=0.1)


def test_nuts_stays_in_one_mode_of_the_mixture(mixture):
    np.testing.assert_allclose(mixture["nuts"](20_000)(KEY), [0, 0, 1])
