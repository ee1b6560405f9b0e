"""The default call on weights that need a preconditioned flow, and on one that must not get it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from small_models import assert_agrees, run

import thimble_blackjax as tb
from thimble_blackjax.warmup.candidates import flows, plane
from thimble_blackjax.warmup.flows import guided
from thimble_blackjax.warmup.settings import Settings
from thimble_blackjax.warmup.task import Task


@pytest.fixture(scope="module")
def oscillator():
    return tb.models.oscillator(4, 4, 0.25, 1, 6)


def test_real_time_is_solved_and_resumed(oscillator, tmp_path):
    options = {"seed": 0, "progress_bar": False}
    tb.sample(oscillator, num_draws=3000, checkpoint=tmp_path / "run.nc", **options)
    idata = tb.sample(oscillator, num_draws=4000, checkpoint=tmp_path / "run.nc", **options)
    # The harmonic correlator starts at 1.08, and this one at 0.50.
    assert_agrees(tb.estimate(idata)["correlator"], oscillator.exact["correlator"], 0.02)
    assert idata.attrs["contour"] == "preconditioned flow" and tb.diagnose(idata).ok
    whole = tb.sample(oscillator, num_draws=4000, **options)
    np.testing.assert_array_equal(idata.sample_stats["lp"], whole.sample_stats["lp"])


def test_a_users_loop_may_replace_the_position(oscillator):
    (state, parameters), _ = tb.warm_up(oscillator).run(jax.random.key(0))
    assert set(state) == {"position"}
    moved, record = tb.tuned_step(oscillator, parameters)(jax.random.key(1), state)
    assert set(moved) == {"position"} and np.isfinite(record["lp"])


def test_one_slow_trial_does_not_rule_the_flow_out(oscillator, monkeypatch):
    tuned, slowness = guided.tuned, [{"autocorrelation": 100.0}]

    def slow_at_first(*arguments):
        return tuned(*arguments)._replace(**(slowness.pop() if slowness else {}))

    monkeypatch.setattr(guided, "tuned", slow_at_first)
    _, info = tb.warm_up(oscillator).run(jax.random.key(0))
    assert info["contour"] == "preconditioned flow" and not slowness


def test_a_dense_complex_gaussian_beyond_the_linear_family():
    size = 34
    noise = np.random.default_rng(1).normal(size=(size, size))
    matrix = np.eye(size) + 1.5j * (noise + noise.T) / np.sqrt(size)
    model = tb.Model(lambda x: x @ matrix @ x / 2, np.zeros(size), {"O": lambda x: x @ x / size})
    idata, entry, codes = run(model, num_draws=1000)
    assert_agrees(entry, np.trace(np.linalg.inv(matrix)) / size, 0.01)  # 1 without the phase
    assert not codes and "preconditioned" in idata.attrs["contour"]


def test_a_second_stationary_point_is_left_to_tempering():
    def action(x):
        return -1j * (2 * (x[0] ** 2 - 4) ** 2 + x[0] + jnp.sum(x[1:] ** 2))

    task = Task.of(tb.Model(action, np.full(6, 2.0)), Settings(), np.random.default_rng(0))
    assert flows.try_preconditioned(task, plane.first(task, True)).flow is None
