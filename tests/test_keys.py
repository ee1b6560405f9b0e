import jax
import numpy as np
import pytest
from scipy import stats

from thimble_blackjax._core.keys import quick_key, usual_key
from thimble_blackjax._core.precision import float64


@pytest.fixture(autouse=True)
def _wide():
    with float64():
        yield


def test_the_numbers_are_those_of_splitmix64():
    def reference(state, count):
        for _ in range(count):
            word = state = (state + 0x9E3779B97F4A7C15) % 2**64
            word = (word ^ word >> 30) * 0xBF58476D1CE4E5B9 % 2**64
            word = (word ^ word >> 27) * 0x94D049BB133111EB % 2**64
            yield word ^ word >> 31

    words = jax.random.bits(quick_key(np.int64(1234567)), (5,), np.uint64).tolist()
    assert words == list(reference(1234567, 5))
    assert words[0] == 6457827717110365317  # the generator's published first value


def test_neighbouring_seeds_chains_draws_and_children_are_independent():
    def numbers(key):
        keys = [key, *jax.random.split(key), jax.random.fold_in(key, 0), jax.random.fold_in(key, 1)]
        return jax.numpy.concatenate([jax.random.normal(own, (3,)) for own in keys])

    count = 50_000
    by_draw = jax.vmap(lambda n: numbers(jax.random.fold_in(quick_key(0), n)))(np.arange(count))
    by_seed = jax.vmap(lambda n: numbers(quick_key(n)))(np.arange(count))
    rows = np.hstack([by_draw, np.roll(by_draw, 1, 0), by_seed, np.roll(by_seed, 1, 0)])
    for values in (rows, rows**2):
        assert abs(np.corrcoef(values.T) - np.eye(rows.shape[1])).max() < 5 / count**0.5
    assert stats.kstest(np.ravel([by_draw, by_seed]), "norm").pvalue > 1e-4


def test_a_users_key_serves_every_distribution():
    keys = jax.vmap(usual_key)(jax.random.split(quick_key(3), 4000))
    counts = jax.vmap(lambda key: jax.random.poisson(key, 2.0))(keys)
    assert abs(counts.mean() - 2) < 4 * (2 / 4000) ** 0.5
