"""A user's further starts are checked, kept with the model, and searched from."""

import copy
import pickle

import jax.numpy as jnp
import numpy as np
import pytest

import thimble_blackjax as tb
from thimble_blackjax.geometry.stationary import find_stationary


def action(position):
    return jnp.sum(position["x"] ** 2) + position["r"] - jnp.log(position["r"])


def model_with(**options):
    return tb.Model(action, {"x": np.zeros(2), "r": 1.0}, bounds={"r": (0, None)}, **options)


def test_starts_are_mapped_to_free_variables_and_survive_copies():
    model = model_with(other_starts=[{"x": [3, 4], "r": np.e}, {"x": (1, 2), "r": 0}])
    for twin in (model, copy.copy(model), copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        np.testing.assert_allclose(twin.flat.starts, [[0, 0, 0], [1, 3, 4], [0, 1, 2]])
        assert twin.other_starts[0]["x"].tolist() == [3, 4]
        assert twin.fingerprint == model.fingerprint
    assert model_with(other_starts=[]).fingerprint == model_with().fingerprint != model.fingerprint
    with pytest.raises(ValueError, match="other_starts cannot be changed"):
        model.other_starts = []


@pytest.mark.parametrize(
    ("starts", "message"),
    [
        ({"x": [3, 4], "r": 1}, r"other_starts must be a list .* pass \[position\]"),
        ([{"x": [3, 4]}], r"other_starts\[0\] must have the shapes of initial_position"),
        ([{"x": [3], "r": 1}], r"other_starts\[0\] must have the shapes of initial_position"),
        ([{"x": [3, 4j], "r": 1}], r"other_starts\[0\] must hold finite real numbers"),
        ([{"x": [3, 4], "r": -1}], r"other_starts\[0\] must lie within bounds"),
        ([{"x": [3, 1e200], "r": 1}], r"action must be finite at other_starts\[0\]"),
    ],
)
def test_a_bad_start_is_named(starts, message):
    with pytest.raises(ValueError, match=message):
        model_with(other_starts=starts)


def test_the_search_for_stationary_points_begins_there_too():
    def action(x):
        return -1j * jnp.sum((x - 3) * (x - 3) * (x / 3 - 101) / 100)

    far = np.full(70, 203.0)
    model = tb.Model(action, np.full(70, 3.1), other_starts=[far + 0.1], assume="convergent")
    positions = find_stationary(model.flat, np.zeros(70)).positions
    np.testing.assert_allclose(np.sort(positions.mean(axis=1)), [3, 203], atol=1e-6)
