"""A funnel is one mode, although straight lines between its points cross walls."""

import jax
import jax.numpy as jnp
import numpy as np

import thimble_blackjax as tb


def test_a_funnel_has_no_separate_modes():
    def action(x):
        return x[0] ** 2 / 18 + 4.5 * x[0] + x[1:] @ x[1:] * jnp.exp(-x[0]) / 2

    warm_up = tb.warm_up(tb.Model(action, np.full(10, 0.5)))
    for seed in range(3):
        assert warm_up.run(jax.random.key(seed))[1]["notes"] == []
