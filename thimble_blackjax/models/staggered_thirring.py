"""The Thirring model with staggered fermions, in 1+1 and 2+1 dimensions."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax import linalg
from thimble_blackjax._core import checks
from thimble_blackjax._core.deferred import Deferred
from thimble_blackjax.model.model import Model
from thimble_blackjax.models import _limits, _staggered_exact
from thimble_blackjax.models._fermions import FermionModel, joint
from thimble_blackjax.models._recipe import shipped

Shape = tuple[int, ...]
LogDet = Callable[[jax.Array, jax.Array | float, jax.Array | float], jax.Array]

_NAMES = "density", "condensate"
_LONGEST_EVEN_ODD = 16  # time slices; beyond, the product over them is the cheaper form
_MAX_SPREAD = 14.0  # the logarithm of the range of scales in a product that is not stabilised


@shipped
def staggered_thirring(
    shape: Sequence[int] = (4, 4), mass: float = 0.05, g2: float = 1.0, mu: float = 1.0
) -> Model:
    """Two flavours of fermions at finite density, in 1+1 or 2+1 dimensions.

    ``S = 2 / g2 sum(1 - cos(A)) - log det D``, where D is the staggered Dirac matrix with a phase
    ``exp(iA)`` on each link. Time is antiperiodic and space periodic. A position has shape
    ``(len(shape), *shape)``, with the links in time first. D has ``mass`` on its diagonal. A hop
    forward is ``eta/2 exp(mu + iA)`` and the hop back ``-eta/2 exp(-mu - iA)``, where ``mu`` counts
    in time only and ``eta`` is -1 to the sum of the earlier coordinates.

    Parameters
    ----------
    shape
        Sites along time, which must be even, and along one or two directions of space.
    mass
        Fermion mass.
    g2
        Squared coupling; positive.
    mu
        Chemical potential.

    Returns
    -------
    Model
        With observables ``"density"`` and ``"condensate"``, the derivatives of ``log det D`` by
        ``mu`` and by ``mass`` for each site. In 1+1 dimensions with up to 6 sites of space they
        have exact values, which are computed on first use.

    Examples
    --------
    >>> model = tb.models.staggered_thirring((4, 4), mass=0.05, g2=1, mu=1)
    >>> round(model.exact["density"], 6)
    0.682867
    """
    shape = _limits.lattice_shape(shape, (2, 3), "(8, 4) or (4, 4, 4)")
    if shape[0] % 2:
        raise ValueError(
            f"shape must be even along time, its first size, got {shape}; make that {shape[0] + 1}."
        )
    volume = math.prod(shape)
    _limits.variables(len(shape) * volume, "the sizes in shape")
    mass, g2 = checks.number("mass", mass), checks.number("g2", g2, 1e-6)
    if abs(mass) > 100:
        raise ValueError(f"mass must be at most 100 in size, got {mass!r}; use lattice units.")
    mu = _limits.chemical_potential(mu)
    if shape[0] <= _LONGEST_EVEN_ODD and not any(size % 2 for size in shape):
        log_det = _even_odd(shape)
    else:
        log_det = _over_slices(shape, mass, mu)

    def action(angles: jax.Array) -> jax.Array:
        return 2 / g2 * jnp.sum(1 - jnp.cos(angles)) - log_det(angles, mu, mass)

    def measure(angles: jax.Array) -> dict[str, jax.Array]:
        slopes = jax.grad(log_det, (1, 2), holomorphic=True)(angles, mu + 0j, mass + 0j)
        return {name: slope / volume for name, slope in zip(_NAMES, slopes, strict=True)}

    is_solved = len(shape) == 2 and shape[1] <= _staggered_exact.MAX_SITES
    solve = functools.cache(lambda: _staggered_exact.solve(shape[0], shape[1], mass, g2, mu))
    model = FermionModel(
        action,
        np.zeros((len(shape), *shape)),
        joint(measure, _NAMES),
        period=2 * math.pi,
        exact_log_integral=(lambda: solve()["log_integral"]) if is_solved else None,
        name="staggered_thirring",
        parameters={"shape": shape, "mass": mass, "g2": g2, "mu": mu},
    )
    if is_solved:
        model.exact = Deferred(dict.fromkeys(_NAMES, solve), is_dear=False)
    return model


def _signs(shape: Shape) -> np.ndarray:
    """The staggered phase of each link, as (direction, *shape)."""
    coordinates = np.indices(shape)
    return (-1.0) ** (np.cumsum(coordinates, axis=0) - coordinates)


def _neighbours(shape: Shape) -> np.ndarray:
    """Each site's neighbours ahead and then behind, as (2 * direction, site)."""
    sites = np.arange(math.prod(shape)).reshape(shape)
    return np.stack(
        [np.roll(sites, by, axis).ravel() for by in (-1, 1) for axis in range(len(shape))]
    )


def _even_odd(shape: Shape) -> LogDet:
    """Every hop changes a site's parity, so ``det D = det(mass**2 - D_eo D_oe)``."""
    size, dimension = math.prod(shape) // 2, len(shape)
    _limits.matrix_entries(size**2, "shape")
    signs, neighbours = _signs(shape) / 2, _neighbours(shape)
    signs[0, -1] *= -1  # time is antiperiodic
    is_time = (np.arange(dimension) == 0).reshape(-1, *[1] * dimension) * 1.0
    (even,) = np.nonzero(np.indices(shape).sum(axis=0).ravel() % 2 == 0)
    middles = neighbours[:, even]
    # Along the last axis the parities alternate, so half a site's number is its row.
    entries = np.arange(size) * size + neighbours[:, middles] // 2

    def log_det(angles: jax.Array, mu: jax.Array | float, mass: jax.Array | float) -> jax.Array:
        phases = 1j * angles + mu * is_time
        behind = [jnp.roll(each, 1, axis) for axis, each in enumerate(-signs * jnp.exp(-phases))]
        hops = jnp.stack([*(signs * jnp.exp(phases)), *behind]).reshape(2 * dimension, -1)
        twice = jnp.zeros(size**2, complex).at[entries].add(hops[:, even] * hops[:, middles])
        return linalg.log_det(mass**2 * np.eye(size) - twice.reshape(size, size))

    return log_det


def _over_slices(shape: Shape, mass: float, mu: float) -> LogDet:
    """``det D = prod(det(U / 2)) det(1 + prod([[-2 B, 1], [1, 0]] / U))``, over the time slices.

    B is the mass and the hops within a slice, and U holds its links in time.
    """
    n_time, size = shape[0], math.prod(shape[1:])
    _limits.matrix_entries(n_time * (2 * size) ** 2, "shape")
    signs = _signs(shape)[1:].reshape(-1, n_time, size)
    ahead = np.eye(size)[_neighbours(shape[1:])[: len(signs)]][:, None]
    identities = np.broadcast_to(np.eye(size), (n_time, size, size))
    lower = np.concatenate([identities, 0 * identities], axis=2)
    spread = 2 * math.asinh(math.hypot(mass, len(signs)))
    group = max(1, int(_MAX_SPREAD / max(spread, abs(mu) / 10)))

    def log_det(angles: jax.Array, mu: jax.Array | float, mass: jax.Array | float) -> jax.Array:
        phases = 1j * angles.reshape(-1, n_time, size)
        forward, backward = (
            jnp.sum((signs * jnp.exp(sign * phases[1:]))[..., None] * ahead, axis=0)
            for sign in (1, -1)
        )
        within = backward.mT - forward - 2 * mass * identities
        slices = jnp.concatenate([jnp.concatenate([within, identities], axis=2), lower], axis=1)
        slices = jnp.tile(jnp.exp(-mu - phases[0]), 2)[..., None] * slices
        return jnp.sum(mu + phases[0] - math.log(2)) + linalg.fermion_log_det(slices, group)

    return log_det
