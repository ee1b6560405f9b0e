"""The SU(3) one-link model, through the angles of its eigenvalues."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from thimble_blackjax._core import checks
from thimble_blackjax.model.model import Model
from thimble_blackjax.models import _limits
from thimble_blackjax.models._recipe import shipped

_MAX_BETA = 300.0  # beyond, the exact sums lose too many digits
_MAX_FUGACITY = 1e30


@shipped
def su3_one_link(beta: float = 1.0, kappa: float = 0.5, mu: float = 1.0) -> Model:
    """One SU(3) link with the determinant of a heavy quark.

    The weight is ``exp(beta/6 tr(U + 1/U)) det(1 + kappa e**mu U) det(1 + kappa e**-mu / U)`` under
    the Haar measure. A position holds the angles of two eigenvalues, which fix the third.

    Parameters
    ----------
    beta
        Inverse gauge coupling, from 0 to 300.
    kappa
        Hopping parameter; not negative.
    mu
        Chemical potential.

    Returns
    -------
    Model
        With observables ``"polyakov"`` (``tr U / 3``), ``"conjugate_polyakov"`` (the same of the
        inverse) and ``"density"`` (the derivative of ``-S`` by ``mu``), and their exact values.

    Examples
    --------
    >>> model = tb.models.su3_one_link(mu=1.0)
    >>> model.size, sorted(model.exact)
    (2, ['conjugate_polyakov', 'density', 'polyakov'])
    """
    beta, kappa = checks.number("beta", beta, 0), checks.number("kappa", kappa, 0)
    mu = _limits.chemical_potential(mu)
    if beta > _MAX_BETA:
        raise ValueError(f"beta must be at most {_MAX_BETA:g}, got {beta!r}; lower it.")
    forward, backward = kappa * math.exp(mu), kappa * math.exp(-mu)
    if max(forward, backward) > _MAX_FUGACITY:
        raise ValueError(f"kappa times exp(|mu|) must be at most {_MAX_FUGACITY:g}; lower either.")

    def all_three(angles: jax.Array) -> jax.Array:
        return jnp.append(angles, -jnp.sum(angles))

    def quarks(angles: jax.Array) -> tuple[jax.Array, jax.Array]:
        phases = 1j * all_three(angles)
        return 1 + forward * jnp.exp(phases), 1 + backward * jnp.exp(-phases)

    def action(angles: jax.Array) -> jax.Array:
        three, (quark, antiquark) = all_three(angles), quarks(angles)
        haar = 4 * jnp.sin((three - jnp.roll(three, 1)) / 2) ** 2
        weight = jnp.prod(haar * quark * antiquark) / (6 * (2 * math.pi) ** 2)
        return -beta / 3 * jnp.sum(jnp.cos(three)) - jnp.log(weight)

    def density(angles: jax.Array) -> jax.Array:
        quark, antiquark = quarks(angles)
        return jnp.sum(1 / antiquark - 1 / quark)

    exact, log_integral = _exact(beta, forward, backward)
    return Model(
        action,
        # The measure vanishes where two eigenvalues meet, as at the origin.
        np.array([1.0, -1.0]) * 3 / math.sqrt(3 + beta),
        {
            "polyakov": lambda angles: jnp.mean(jnp.exp(1j * all_three(angles))),
            "conjugate_polyakov": lambda angles: jnp.mean(jnp.exp(-1j * all_three(angles))),
            "density": density,
        },
        period=2 * math.pi,
        exact=exact,
        exact_log_integral=log_integral,
        name="su3_one_link",
        parameters={"beta": beta, "kappa": kappa, "mu": mu},
    )


def _exact(beta: float, forward: float, backward: float) -> tuple[dict[str, float], float]:
    """From ``Z = sum_q det c[q + i - j]``, with c the Fourier series of an eigenvalue's weight.

    An observable that is a sum over the eigenvalues changes c in one row at a time.
    """
    highest = 30 + math.ceil(beta)
    orders = np.arange(-highest, highest + 1)[:, None, None] + np.subtract.outer(*[range(3)] * 2)

    def series(below: float, level: float, above: float, shift: int = 0) -> np.ndarray:
        """Of the gauge weight times ``(below / z + level + above z) z**shift``."""
        bessel = [special.ive(orders - shift - power, beta / 3) for power in (-1, 0, 1)]
        return np.tensordot([below, level, above], bessel, 1)

    quarks = backward, 1 + forward * backward, forward
    weight, is_changed = series(*quarks), np.eye(3, dtype=bool)[:, None, :, None]
    changes = {
        "polyakov": series(*quarks, 1) / 3,
        "conjugate_polyakov": series(*quarks, -1) / 3,
        "density": series(-backward, 0, forward),
    }
    total = np.linalg.det(weight).sum()
    return {
        name: float(np.linalg.det(np.where(is_changed, change, weight)).sum() / total)
        for name, change in changes.items()
    }, beta + math.log(total)
