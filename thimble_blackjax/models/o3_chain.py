"""A ring of unit vectors with a chemical potential."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from thimble_blackjax._core import checks
from thimble_blackjax.domains import Sphere
from thimble_blackjax.model.model import Model
from thimble_blackjax.models import _limits
from thimble_blackjax.models._recipe import shipped

_BETAS, _MAX_MU = (1e-3, 50.0), 2.0  # beyond, the exact sum's Bessel functions underflow


@shipped
def o3_chain(n_time: int = 16, beta: float = 1.5, mu: float = 0.8) -> Model:
    """The O(3) model in one dimension, with a chemical potential for turns about the last axis.

    ``S = -beta sum(s[t] @ R @ s[t + 1])``, where ``R`` is that turn by the angle ``1j * mu``.
    A position holds unit vectors, with shape ``(n_time, 3)``.

    Parameters
    ----------
    n_time
        Sites on the ring.
    beta
        Inverse coupling, from 0.001 to 50.
    mu
        Chemical potential, from -2 to 2.

    Returns
    -------
    Model
        With the observable ``"link"``, the mean of ``s[t] @ R @ s[t + 1]``, and its exact value.

    Examples
    --------
    >>> print(np.round(tb.models.o3_chain(32, mu=1.0).exact["link"], 4))
    0.9473
    """
    n_time = checks.integer("n_time", n_time, 2)
    _limits.variables(3 * n_time, "n_time would")
    beta, mu = checks.number("beta", beta, _BETAS[0]), checks.number("mu", mu, -_MAX_MU)
    for name, value, most in (("beta", beta, _BETAS[1]), ("mu", mu, _MAX_MU)):
        if value > most:
            raise ValueError(f"{name} must be at most {most:g}, got {value!r}; lower it.")
    cosine, sine = math.cosh(mu), 1j * math.sinh(mu)
    turn = np.array([[cosine, -sine, 0], [sine, cosine, 0], [0, 0, 1]])

    def link(spins: jax.Array) -> jax.Array:
        return jnp.sum(spins @ turn * jnp.roll(spins, -1, axis=0)) / n_time

    return Model(
        lambda spins: -beta * n_time * link(spins),
        np.tile([1.0, 0.0, 0.0], (n_time, 1)),
        {"link": link},
        domain=Sphere(3),
        exact={"link": _exact(n_time, beta, mu)},
        name="o3_chain",
        parameters={"n_time": n_time, "beta": beta, "mu": mu},
    )


def _exact(n_time: int, beta: float, mu: float) -> float:
    """From ``Z = sum_l i_l(beta)**n_time sum_m exp(mu m n_time)``, with m from -l to l."""
    bessel = special.ive(np.arange(30 + beta * math.exp(abs(mu))) + 0.5, beta)
    orders = np.flatnonzero(bessel[1:] > 0)
    charges = [special.logsumexp(mu * n_time * np.arange(-k, k + 1)) for k in orders]
    shares = special.softmax(n_time * np.log(bessel[orders]) + charges)
    return float(shares @ (bessel[orders + 1] / bessel[orders] + orders / beta))
