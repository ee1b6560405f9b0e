"""The Thirring model in 0+1 dimensions (arXiv:1703.02414)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from thimble_blackjax._core import checks
from thimble_blackjax.model.model import Model
from thimble_blackjax.models._limits import MAX_VARIABLES
from thimble_blackjax.models._recipe import shipped


@shipped
def thirring(n_sites: int = 16, mass: float = 1.0, g2: float = 1 / 6, mu: float = 1.0) -> Model:
    """Staggered fermions at finite density in 0+1 dimensions.

    ``S = sum(1 - cos(phi)) / (2 g2) - log det D`` over ``N = n_sites`` angles, where
    ``det D = 2**(1 - N) (cosh(N mu + i sum(phi)) + cosh(N asinh(mass)))``.

    Parameters
    ----------
    n_sites
        Number of time slices; even.
    mass
        Fermion mass.
    g2
        Squared coupling; positive.
    mu
        Chemical potential.

    Returns
    -------
    Model
        With observables ``"condensate"`` and ``"density"``, and their exact values. They are
        the derivatives of ``log det D / N`` by ``mass`` and by ``mu``.

    Examples
    --------
    >>> model = tb.models.thirring(n_sites=8, mu=1.0)
    >>> model.size, sorted(model.exact)
    (8, ['condensate', 'density'])
    """
    n_sites = checks.integer("n_sites", n_sites, 2, MAX_VARIABLES)
    if n_sites % 2:
        raise ValueError(f"n_sites must be even, got {n_sites}; pass {n_sites + 1}, say.")
    mass = checks.number("mass", mass)
    g2 = checks.number("g2", g2, 0, strict=True)
    mu = checks.number("mu", mu)

    alpha = 1 / (2 * g2)
    gap = n_sites * math.asinh(mass)
    # 2 cosh(gap) and 2 sinh(gap), without their common factor exp(|gap|).
    cosh_gap = 1 + math.exp(-2 * abs(gap))
    sinh_gap = math.copysign(math.expm1(-2 * abs(gap)), gap)

    def determinant(phi: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
        """``2**N det D`` as ``exp(scale) * total``, and the parts of its derivatives."""
        winding = n_sites * mu + 1j * jnp.sum(phi)
        # Any scale cancels, so it is a constant to autodiff; this one prevents overflow.
        scale = jnp.maximum(jnp.abs(jax.lax.stop_gradient(winding).real), abs(gap))
        forward, backward = jnp.exp(winding - scale), jnp.exp(-winding - scale)
        at_rest = jnp.exp(abs(gap) - scale)
        return scale, forward + backward + cosh_gap * at_rest, forward - backward, at_rest

    def action(phi: jax.Array) -> jax.Array:
        scale, total, _, _ = determinant(phi)
        constant = n_sites * (alpha + math.log(2))
        return constant - alpha * jnp.sum(jnp.cos(phi)) - jnp.log(total) - scale

    def condensate(phi: jax.Array) -> jax.Array:
        _, total, _, at_rest = determinant(phi)
        return sinh_gap / math.hypot(1, mass) * at_rest / total

    def density(phi: jax.Array) -> jax.Array:
        _, total, current, _ = determinant(phi)
        return current / total

    exact, log_integral = _exact(n_sites, mass, alpha, mu)
    return Model(
        action,
        np.zeros(n_sites),
        {"condensate": condensate, "density": density},
        period=2 * math.pi,
        exact=exact,
        exact_log_integral=log_integral,
        name="thirring",
        parameters={"n_sites": n_sites, "mass": mass, "g2": g2, "mu": mu},
    )


def _exact(n_sites: int, mass: float, alpha: float, mu: float) -> tuple[dict[str, float], float]:
    """The means and log Z, from ``Z ~ I1(alpha)**N cosh(N mu) + I0(alpha)**N cosh(N asinh(m))``."""
    gap, drive = n_sites * math.asinh(mass), n_sites * mu
    filled = n_sites * math.log(math.pi * special.i1e(alpha)) + np.logaddexp(drive, -drive)
    empty = n_sites * math.log(math.pi * special.i0e(alpha)) + np.logaddexp(gap, -gap)
    means = {
        "condensate": float(special.expit(empty - filled)) * math.tanh(gap) / math.hypot(1, mass),
        "density": float(special.expit(filled - empty)) * math.tanh(drive),
    }
    return means, np.logaddexp(filled, empty)
