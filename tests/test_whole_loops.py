"""Loops that are compiled as one kernel must give what plain `jax.jit` gives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from thimble_blackjax._core import whole_loops
from thimble_blackjax._core.compiling import jit

MATRIX = np.random.default_rng(0).normal(size=(40, 40)) / 7
ORDER = np.random.default_rng(0).permutation(40)


def elementary(z):
    functions = jnp.sin, jnp.cos, jnp.tan, jnp.sinh, jnp.cosh, jnp.tanh, jnp.arcsinh, jnp.sqrt
    others = jnp.log1p(z) + jnp.expm1(z) + jnp.log(2 + z) + z**z + jax.lax.rsqrt(2 + z)
    return sum(function(z) for function in functions) + others


def rearranged(z):
    grid = jnp.tile(z[:20], 2).reshape(5, 8).T[::-1]
    return jnp.pad(jnp.roll(grid, 1, 0).ravel()[:38], 1) + z[ORDER] + jnp.prod(1 + z)


STEPS = {
    "elementary": (elementary, True),
    "rearranged": (rearranged, True),
    "one index": (lambda z: z.at[jnp.sum(z.real > 0.2)].add(1.0).at[3].set(0.5), True),
    "small product": (lambda z: MATRIX @ z, True),
    "unused argument": (lambda z: jnp.ones_like(z), True),
    "large product": (lambda z: (jnp.outer(z, z) @ MATRIX)[0], False),
    "many indices": (lambda z: z.at[ORDER[:5]].add(z[:5]), False),
    "lapack": (lambda z: jnp.linalg.solve(np.eye(40) * 3 + MATRIX, z), False),
    "fft": (jnp.fft.fft, False),
}


@pytest.mark.parametrize("name", STEPS)
def test_a_loop_gives_the_same_and_is_marked_only_if_xla_can_emit_it(name):
    step, is_plain = STEPS[name]

    def loop(start, count):
        def body(carry):
            return carry[0] + 1, 0.1 + 0.01 * step(carry[1]), carry[2]

        return jax.lax.while_loop(lambda carry: carry[0] < count, body, (0, start, 7.0))[1]

    start = np.linspace(0.1, 0.4, 40) * (1 + 0.5j)
    np.testing.assert_allclose(jit(loop)(start, 3), jax.jit(loop)(start, 3), rtol=1e-12)
    if whole_loops.IS_NEEDED:
        text = jax.jit(whole_loops.with_whole_loops(loop)).lower(start, 3).as_text()
        assert ("xla_cpu_small_call" in text) == is_plain
