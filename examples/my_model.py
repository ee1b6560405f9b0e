"""A model of your own. Run it with ``thimble run examples/my_model.py --field 0.9``."""

import jax.numpy as jnp
import numpy as np

import thimble_blackjax as tb


def model(n_sites=4, coupling=0.5, field=0.8):
    """A ring of XY spins in an imaginary magnetic field. Each argument becomes a flag."""

    def action(angles):
        bonds = jnp.cos(angles - jnp.roll(angles, 1))
        return -jnp.sum(coupling * bonds + 1j * field * jnp.cos(angles))

    return tb.Model(
        action,
        initial_position=np.zeros(n_sites),
        observables={"magnetization": lambda angles: jnp.mean(jnp.cos(angles))},
        period=2 * np.pi,
    )
