"""The relativistic Bose gas at finite density on a periodic lattice."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from thimble_blackjax._core import checks
from thimble_blackjax.model.model import Model
from thimble_blackjax.models import _limits
from thimble_blackjax.models._recipe import shipped

_LOG_INTEGRAL = "log_integral"  # found together with the observables' exact values


@shipped
def bose_gas(
    n_time: int = 8,
    n_space: int = 4,
    dimension: int = 1,
    mass: float = 1.0,
    coupling: float = 1.0,
    mu: float = 1.5,
) -> Model:
    """A complex scalar field with a quartic term at finite density.

    With ``phi = (phi_1 + i phi_2) / sqrt(2)``, each site adds to the action
    ``(2 dimension + mass**2) |phi|**2 + coupling |phi|**4``, and each link subtracts
    ``exp(-mu) conj(phi(x)) phi(y) + exp(mu) conj(phi(y)) phi(x)``, where ``mu`` counts on time
    links only. A position has shape ``(2, n_time, n_space, ...)``.

    Parameters
    ----------
    n_time
        Sites along imaginary time.
    n_space
        Sites along each direction of space; unused in one dimension.
    dimension
        Dimensions of space-time, at most 4.
    mass
        Bare mass.
    coupling
        Coefficient of the quartic term; 0 needs ``2 cosh(mu) < 2 + mass**2``.
    mu
        Chemical potential.

    Returns
    -------
    Model
        With observables ``"density"`` (the derivative of ``-S`` by ``mu``, for each site) and
        ``"phi2"`` (the mean of ``|phi|**2``). They have exact values at coupling 0, and in one
        dimension if the transfer matrix converges to 1e-7, as it does unless the gas is very dense.

    Examples
    --------
    >>> model = tb.models.bose_gas(n_time=4, mu=0.5)
    >>> model.size, sorted(model.exact)
    (8, ['density', 'phi2'])
    """
    n_time = checks.integer("n_time", n_time)
    n_space = checks.integer("n_space", n_space)
    dimension = checks.integer("dimension", dimension, 1, 4)
    shape = (n_time,) + (n_space,) * (dimension - 1)
    _limits.variables(2 * math.prod(shape), "n_time, n_space and dimension")
    mass = checks.number("mass", mass)
    _limits.check_size("mass", mass)
    coupling = checks.number("coupling", coupling, 0)
    mu = _limits.chemical_potential(mu)
    if coupling == 0 and abs(mu) >= 2 * math.asinh(abs(mass) / 2):
        raise ValueError(
            f"mu must be below {2 * math.asinh(abs(mass) / 2):g} in size at coupling 0, or the "
            f"integral diverges, got {mu!r}; lower it or pass a positive coupling."
        )
    cosh, sinh = math.cosh(mu), math.sinh(mu)

    def time_links(phi: jax.Array, even: float, odd: float) -> jax.Array:
        """Each site's time link; swapping cosh and sinh gives its derivative by mu."""
        first, second = phi
        next_first, next_second = jnp.roll(phi, -1, axis=1)
        aligned = first * next_first + second * next_second
        return even * aligned - 1j * odd * (first * next_second - second * next_first)

    def action(phi: jax.Array) -> jax.Array:
        first, second = phi
        square = first * first + second * second
        on_site = square * (dimension + mass**2 / 2 + coupling / 4 * square)
        total = jnp.sum(on_site - time_links(phi, cosh, sinh))
        for axis in range(2, dimension + 1):
            total -= jnp.sum(phi * jnp.roll(phi, -1, axis))
        return total

    if coupling == 0:
        exact = _free(shape, mass, mu)
    else:
        exact = _chain(n_time, mass, coupling, mu) if dimension == 1 else {}
    log_integral = exact.pop(_LOG_INTEGRAL, None)
    return Model(
        action,
        np.zeros((2, *shape)),
        {
            "density": lambda phi: jnp.mean(time_links(phi, sinh, cosh)),
            "phi2": lambda phi: jnp.mean(phi * phi),
        },
        exact=exact,
        exact_log_integral=log_integral,
        name="bose_gas",
        parameters={
            "n_time": n_time,
            "n_space": n_space,
            "dimension": dimension,
            "mass": mass,
            "coupling": coupling,
            "mu": mu,
        },
    )


def _free(shape: tuple[int, ...], mass: float, mu: float) -> dict[str, float]:
    """Sums over the momenta of the free propagator."""
    energy, *momenta = np.ix_(*(2 * np.pi * np.arange(size) / size for size in shape))
    kinetic = sum(4 * np.sin(p / 2) ** 2 for p in (energy - 1j * mu, *momenta))
    propagator = 1 / (mass**2 + kinetic)
    return {
        "density": float(np.mean(2j * np.sin(energy - 1j * mu) * propagator).real),
        "phi2": float(np.mean(propagator).real),
        _LOG_INTEGRAL: float(np.sum(np.log(2 * np.pi * propagator)).real),
    }


def _chain(n_time: int, mass: float, coupling: float, mu: float) -> dict[str, float]:
    """The one-dimensional gas on ever wider and finer grids, once two agree; empty if none do."""
    # Where the potential of a constant field stands 30 above its minimum.
    curvature = 2 + mass**2 - 2 * math.cosh(mu)
    root = math.sqrt(max(curvature, 0) ** 2 + 120 * coupling)
    reach = math.sqrt(
        60 / (root + curvature) if curvature > 0 else (root - curvature) / coupling / 2
    )
    previous = np.full(3, np.inf)
    for size, widening in ((32, 1.0), (48, 1.1), (72, 1.2), (108, 1.3)):
        current = _transfer_matrix(n_time, mass, coupling, mu, size, reach * widening)
        if np.isnan(current).any():
            break
        if np.allclose(current[:2], previous[:2], rtol=1e-7, atol=0):
            return dict(zip(("density", "phi2", _LOG_INTEGRAL), current.tolist(), strict=True))
        previous = current
    return {}


def _transfer_matrix(
    n_time: int, mass: float, coupling: float, mu: float, size: int, reach: float
) -> np.ndarray:
    """Density, ``|phi|**2`` and log Z from ``sum_k exp(n_time mu k) tr T_k**n_time``, or NaN.

    The angles integrate to a sum over the conserved charge k, which leaves a symmetric kernel
    ``T_k(r, r') ~ I_k(2 r r')`` between the moduli, here on Gauss-Legendre nodes.
    """
    nodes, weights = special.roots_legendre(size)
    r = reach * (nodes + 1) / 2
    site = (np.log(weights * r) - (2 + mass**2) * r**2 - coupling * r**4) / 2
    link = 2 * np.outer(r, r)
    exponent = site[:, None] + site + link
    envelope = np.exp(exponent - exponent.max())
    log_weights, squares = [], []
    for charge in range(200):
        levels, vectors = np.linalg.eigh(envelope * special.ive(charge, link))
        if levels[-1] < 1e-250:
            break
        shares = (levels / levels[-1]) ** n_time
        sign_sum = np.logaddexp(n_time * mu * charge, -n_time * mu * charge) if charge else 0
        log_weights.append(n_time * np.log(levels[-1]) + np.log(shares.sum()) + sign_sum)
        squares.append(r**2 @ vectors**2 @ shares / shares.sum())
        if log_weights[-1] < max(log_weights) - 36:
            charges, chances = np.arange(charge + 1), special.softmax(log_weights)
            means = np.array([charges * np.tanh(n_time * mu * charges), squares]) @ chances
            # A site's measure is 2 r dr over a full turn, and the nodes' weights add up to 2.
            log_scale = n_time * (exponent.max() + math.log(2 * math.pi * reach))
            return np.append(means, special.logsumexp(log_weights) + log_scale)
    return np.full(3, np.nan)
