"""The Thirring model with staggered fermions, in 1+1 and 2+1 dimensions."""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy import sparse, special

from thimble_blackjax import linalg
from thimble_blackjax._core import checks
from thimble_blackjax._core.deferred import Deferred
from thimble_blackjax._core.types import Reals
from thimble_blackjax.model.model import Model
from thimble_blackjax.models import _fock, _limits
from thimble_blackjax.models._fermions import FermionModel, joint
from thimble_blackjax.models._recipe import shipped

Shape = tuple[int, ...]
LogDet = Callable[[jax.Array, jax.Array | float, jax.Array | float], jax.Array]

_NAMES = "density", "condensate"
_LONGEST_EVEN_ODD = 16  # time slices; beyond, the product over them is the cheaper form
_MAX_SPREAD = 14.0  # the logarithm of the range of scales in a product that is not stabilised

_MAX_SOLVED = 6  # sites of space; the largest block then has 924 states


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

    is_solved = len(shape) == 2 and shape[1] <= _MAX_SOLVED
    solve = functools.cache(lambda: _exact(shape[0], shape[1], mass, g2, mu))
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


def _exact(n_time: int, size: int, mass: float, g2: float, mu: float) -> dict[str, float]:
    """The density, the condensate and the log-integral in 1+1 dimensions, by a transfer matrix.

    ``det(1 + prod(T))`` is a trace over the Fock space of T's 2 L modes, two at each site. Each
    slice is of first degree in ``exp(+-iA)`` of every link, so the links integrate one by one.
    """
    mean_link = special.i1e(2 / g2) / special.i0e(2 / g2)
    even, odd, by_mass = _slices(size, mass, mean_link)
    log_scales, traces, slopes = [], [], []
    for count, states in enumerate(_fock.sectors(2 * size)):
        # The pair of slices, and its derivative by the mass.
        pair, slope = (each[states][:, states] for each in (odd @ even, by_mass))
        rest, log_scale = _power(pair.toarray(), n_time // 2 - 1)
        log_scales.append(log_scale + n_time * mu * (size - count))
        traces.append(pair.multiply(rest.T).sum())
        slopes.append(n_time / 2 * slope.multiply(rest.T).sum())
    weights = np.exp(np.array(log_scales) - max(log_scales))
    total, volume = weights @ traces, n_time * size
    links = 2 * math.log(2 * math.pi * special.i0e(2 / g2)) - math.log(2)
    return {
        "density": float(weights * traces @ np.linspace(1, -1, len(traces)) / total),
        "condensate": float(weights @ slopes / total / volume),
        "log_integral": float(max(log_scales) + np.log(total) + volume * links),
    }


def _slices(size: int, mass: float, mean_link: float) -> tuple[sparse.csr_array, ...]:
    """The mean of an even and of an odd slice at mu = 0, and their product's slope by the mass."""
    creators, filled = _fock.creators(2 * size), _fock.occupations(2 * size)
    first, second = filled[:, :size], filled[:, size:]
    identity = sparse.eye_array(len(filled), format="csr")

    def move(x: int, y: int) -> sparse.csr_array:
        """These commute and square to 0, so ``[[1, C], [0, 1]]`` has a factor for each entry."""
        return creators[x % size] @ creators[size + y % size].T

    # [[0, 1], [1, 0]] exchanges the two kinds of mode.
    exchanged = np.hstack([second, first]) @ 2 ** np.arange(2 * size)
    signs = (-1.0) ** (first.sum(axis=1) * second.sum(axis=1))
    exchange = sparse.csr_array((signs, (exchanged, np.arange(len(filled)))))
    in_time = sparse.diags_array(mean_link ** np.sum(first == second, axis=1))
    source = -2 * sum(move(x, x) for x in range(size))
    slices, slopes = [], []
    for sign in (1, -1):
        within = exchange
        for x in range(size):
            ahead, behind = -sign * move(x, x + 1), sign * move(x + 1, x)
            link = identity + mean_link * (ahead + behind) + ahead @ behind
            within = link @ (identity - 2 * mass * move(x, x)) @ within
        slices.append(in_time @ within)
        slopes.append(in_time @ source @ within)
    return *slices, slopes[1] @ slices[0] + slices[1] @ slopes[0]


def _power(matrix: Reals, exponent: int) -> tuple[Reals, float]:
    """A power as a matrix of entries up to 1, and the logarithm of its factor."""
    if exponent == 0:
        return np.eye(len(matrix)), 0.0
    result, log_scale = matrix, 0.0
    if exponent > 1:
        half, log_scale = _power(matrix, exponent // 2)
        result = half @ half @ matrix if exponent % 2 else half @ half
    largest = abs(result).max() + 1e-300
    return result / largest, 2 * log_scale + math.log(largest)
