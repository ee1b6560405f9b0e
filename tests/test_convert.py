"""Draws of a user's own loop."""

import numpy as np
import pytest

import thimble_blackjax as tb

# The plane through the critical point of this Gaussian is flowed into itself, stretched by e^T.
MODEL = tb.Model(
    lambda p: p["a"] ** 2 / 2 + 1j * p["a"] + (p["b"] ** 2).sum() / 2,
    {"a": 0.0, "b": np.zeros(2)},
    {"a": lambda p: p["a"], "b²": lambda p: p["b"] ** 2},
)


def draws(*leading):
    rng = np.random.default_rng(0)
    return {"a": rng.normal(size=leading), "b": rng.normal(size=(*leading, 2))}


def test_exact_draws_give_the_known_answer():
    positions = {name: np.exp(-0.3) * values for name, values in draws(2, 400).items()}
    idata = tb.to_inference_data(MODEL, positions, 0.3, sample_stats={"n": np.ones((2, 400))})
    np.testing.assert_array_equal(idata.posterior["b"], positions["b"])
    flowed = idata.flowed_field["a"].sel(part="re")
    np.testing.assert_allclose(flowed, np.exp(0.3) * positions["a"], atol=1e-6)
    estimates = tb.estimate(idata)
    assert estimates["a"].value.imag == pytest.approx(-1)
    assert np.all(np.abs(estimates["b²"].value - 1) < 3 * estimates["b²"].error.real)
    assert estimates["b²"].error.real.max() < 0.08
    assert tb.diagnose(idata).ok
    assert "n" in idata.sample_stats


def test_a_loop_that_keeps_to_one_thimble_is_flagged():
    # Two unequal wells; the draws are from the Gaussian approximation of one.
    model = tb.Model(lambda x: 12 * (x**2 - 1) ** 2 + 0.3 * x, 1.0)
    positions = 1 + 0.1 * np.exp(-96 * 0.01) * np.random.default_rng(0).normal(size=(2, 200))
    findings = tb.diagnose(tb.to_inference_data(model, positions, 0.01)).findings
    assert "trapped" in [finding.code for finding in findings]


def test_one_chain_needs_no_chain_axis():
    positions = {name: np.repeat(values, 2, axis=0) for name, values in draws(3).items()}
    stats = tb.to_inference_data(MODEL, positions, 0.0).sample_stats
    assert stats["acceptance_rate"].values.tolist() == [[1, 0, 1, 0, 1, 0]]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"positions": np.zeros((2, 5, 3))}, "shaped like"),
        ({"positions": draws(2, 5) | {"b": np.zeros((2, 5, 3))}}, "shaped like"),
        ({"positions": draws(2, 5) | {"a": np.zeros((2, 5), np.float32)}}, "float64"),
        ({"positions": draws(2, 5) | {"a": np.full((2, 5), 1j)}}, "finite real"),
        ({"flow_time": -1.0}, "flow_time must be at least 0"),
        ({"sample_stats": {"phase": np.zeros((2, 5))}}, "rename"),
        ({"sample_stats": {"n": np.zeros(5)}}, "one real number a draw"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        tb.to_inference_data(MODEL, **{"positions": draws(2, 5), "flow_time": 0.3} | change)
