"""The trial chains and the step-size rule that the flows share."""

import jax
import numpy as np
import pytest
from scipy import special

from thimble_blackjax._core.precision import float64
from thimble_blackjax.warmup.flows.rounds import Rounds, StepSize, far_apart


@pytest.mark.parametrize("first", [1e-3, 1.0, 100.0])
def test_the_step_size_finds_its_target_from_either_side(first):
    step_size = StepSize(first, 0.6)
    with float64():
        for _ in range(64):
            step_size.update(special.erfc(step_size.latest**2))
    assert special.erfc(step_size.average**2) == pytest.approx(0.6, abs=0.1)


def walk(keys, position, scale):
    return position + scale * jax.vmap(jax.random.normal)(keys).cumsum()[:, None]


def test_a_round_goes_on_from_the_last_draw_and_is_fixed_by_its_seed():
    positions = np.arange(8.0).reshape(4, 2, 1) * 100
    first, second = (Rounds(walk, 5, np.random.default_rng(0)).run(positions, 1.0) for _ in "ab")
    np.testing.assert_array_equal(first, second)
    moves = first - positions[:, -1:]
    assert abs(moves).max() < 20 and len(np.unique(moves)) == 4 * 5


def test_starts_are_the_ends_of_the_chains_and_then_lie_between():
    draws = np.arange(32).reshape(4, 8)
    assert sorted(far_apart(draws, 4)) == list(draws[:, -1])
    assert sorted(far_apart(draws, 8)) == list(range(3, 32, 4))
    assert len(far_apart(draws, 100)) == 100
