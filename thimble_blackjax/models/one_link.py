"""The U(1) one-link model: a single angle with a fermion determinant."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from thimble_blackjax._core import checks
from thimble_blackjax.model.model import Model
from thimble_blackjax.models._limits import chemical_potential
from thimble_blackjax.models._recipe import shipped


@shipped
def one_link(beta: float = 0.5, kappa: float = 2.0, mu: float = 3.0) -> Model:
    """One U(1) link with a fermion determinant that has zeros.

    ``exp(-S) = exp(beta cos x) (1 + kappa cos(x - i mu))`` for an angle ``x``.

    Parameters
    ----------
    beta
        Inverse gauge coupling.
    kappa
        Hopping parameter.
    mu
        Chemical potential.

    Returns
    -------
    Model
        With observables ``"plaquette"`` (``cos x``) and ``"density"`` (the derivative of ``-S`` by
        ``mu``), and their exact values.

    Examples
    --------
    >>> model = tb.models.one_link(mu=3.0)
    >>> model.size, sorted(model.exact)
    (1, ['density', 'plaquette'])
    """
    beta = checks.number("beta", beta)
    kappa = checks.number("kappa", kappa)
    mu = chemical_potential(mu)
    even, odd = kappa * math.cosh(mu), kappa * math.sinh(mu)

    def determinant(x: jax.Array) -> jax.Array:
        # Expanded, so that the action and its derivatives share one sine and one cosine.
        return 1 + even * jnp.cos(x) + 1j * odd * jnp.sin(x)

    def action(x: jax.Array) -> jax.Array:
        return -beta * jnp.cos(x) - jnp.log(determinant(x))

    def density(x: jax.Array) -> jax.Array:
        return (odd * jnp.cos(x) + 1j * even * jnp.sin(x)) / determinant(x)

    i0, i1, i2 = special.ive([0, 1, 2], beta)
    partition = i0 + even * i1
    return Model(
        action,
        np.zeros(()),
        {"plaquette": jnp.cos, "density": density},
        period=2 * math.pi,
        exact={
            "plaquette": float((i1 + even * (i0 + i2) / 2) / partition),
            "density": float(odd * i1 / partition),
        },
        exact_log_integral=np.log(2 * np.pi * partition + 0j) + abs(beta),
        name="one_link",
        parameters={"beta": beta, "kappa": kappa, "mu": mu},
    )
