"""Heavy quarks on a ring of SU(3) Polyakov loops."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core import checks
from thimble_blackjax.domains import SU
from thimble_blackjax.model.model import Model
from thimble_blackjax.models import _limits
from thimble_blackjax.models._recipe import shipped

_MAX_COUPLING, _MAX_FUGACITY = 1.0, 1e3
_NUM_ANGLES = 48  # which resolve the largest coupling to rounding


@shipped
def polyakov_ring(n_sites: int = 8, coupling: float = 0.1, fugacity: float = 0.6) -> Model:
    """Dense QCD with heavy quarks, at strong coupling and with one dimension of space.

    With ``P = tr U`` on each site, the action is
    ``-2 coupling sum(Re P[x] conj(P[x + 1])) - 2 sum(log det(1 + fugacity U))``.
    A position holds matrices of SU(3), with shape ``(n_sites, 3, 3)``.

    Parameters
    ----------
    n_sites
        Sites on the ring.
    coupling
        Between neighbouring loops, from 0 to 1.
    fugacity
        The quarks' weight, which grows with the chemical potential; from 0 to 1000.

    Returns
    -------
    Model
        With the observables ``"polyakov"`` and ``"conjugate_polyakov"``, the means of ``P`` and of
        its conjugate, and their exact values. A complex weight makes them differ.

    Examples
    --------
    >>> print(np.round(tb.models.polyakov_ring().exact["polyakov"], 3))
    0.858
    """
    n_sites = checks.integer("n_sites", n_sites, 2)
    _limits.variables(18 * n_sites, "n_sites would")
    coupling, fugacity = (
        checks.number("coupling", coupling, 0),
        checks.number("fugacity", fugacity, 0),
    )
    limits = ("coupling", coupling, _MAX_COUPLING), ("fugacity", fugacity, _MAX_FUGACITY)
    for name, value, most in limits:
        if value > most:
            raise ValueError(f"{name} must be at most {most:g}, got {value!r}; lower it.")

    def traces(matrices: jax.Array) -> jax.Array:
        return jnp.trace(matrices, axis1=1, axis2=2)

    def action(matrices: jax.Array) -> jax.Array:
        loops = traces(matrices)
        quarks = 1 + fugacity * (loops + fugacity * (loops.conj() + fugacity))  # the determinant
        hopping = jnp.sum(loops * jnp.roll(loops, 1).conj()).real
        return -2 * coupling * hopping - 2 * jnp.sum(jnp.log(quarks))

    return Model(
        action,
        np.tile(np.eye(3), (n_sites, 1, 1)),
        {
            "polyakov": lambda matrices: traces(matrices).mean(),
            "conjugate_polyakov": lambda matrices: traces(matrices).conj().mean(),
        },
        domain=SU(3),
        exact=_exact(n_sites, coupling, fugacity),
        name="polyakov_ring",
        parameters={"n_sites": n_sites, "coupling": coupling, "fugacity": fugacity},
    )


def _exact(n_sites: int, coupling: float, fugacity: float) -> dict[str, float]:
    """By a transfer matrix over the eigenvalues, whose Haar measure is Vandermonde's."""
    triples = [x for x in itertools.combinations(range(_NUM_ANGLES), 3) if not sum(x) % _NUM_ANGLES]
    roots = np.exp(2j * np.pi * np.array(triples) / _NUM_ANGLES)
    weights = np.prod(abs(roots - np.roll(roots, 1, 1)) * (1 + fugacity * roots), axis=1) ** 2
    loops = roots.sum(axis=1)
    transfer = weights[:, None] * np.exp(2 * coupling * np.outer(loops, loops.conj()).real)
    transfer /= abs(np.linalg.eigvals(transfer)).max()
    shares = np.diagonal(np.linalg.matrix_power(transfer, n_sites))
    means = (float((shares @ x / shares.sum()).real) for x in (loops, loops.conj()))
    return dict(zip(("polyakov", "conjugate_polyakov"), means, strict=True))
