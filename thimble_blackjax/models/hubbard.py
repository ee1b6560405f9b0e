"""The Hubbard model on any graph, at any filling."""

import cmath
import math
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import csgraph

from thimble_blackjax import linalg
from thimble_blackjax._core import checks
from thimble_blackjax._core.deferred import Deferred
from thimble_blackjax._core.types import Array, Complexes, Reals
from thimble_blackjax.model.model import Model
from thimble_blackjax.models import _hubbard_exact, _limits
from thimble_blackjax.models._fermions import FermionModel, joint
from thimble_blackjax.models._recipe import shipped
from thimble_blackjax.models.graph_file import ColumnChoice
from thimble_blackjax.models.graphs import Hopping, hopping_matrix
from thimble_blackjax.warmup.presets import AUTO

_NAMES = "charge", "double_occupancy", "energy", "spin_correlation", "correlator"
# Bounds on the logarithm of the range of scales in a product that is not stabilised, and of its
# size. Hopping and fields rarely pull the same way, so about ten digits are left.
_MAX_SPREAD, _MAX_GROWTH = 18.0, 200.0
_BEST_WANDERING, _LARGEST_SHARE = 10.0, 0.3
_WEAK_ATTRACTION, _BEST_BINDING = 2.0, 2.5  # of -u beta / sites, and of -u beta share


def hubbard(
    hopping: Hopping = "ring:4",
    u: float = 4.0,
    beta: float = 4.0,
    mu: float = 2.0,
    n_time: int = 16,
    *,
    charge_share: float | str = "auto",
    by_site: bool = False,
    columns: ColumnChoice = "auto",
    header: bool | str = "auto",
) -> Model:
    """Electrons that hop on a graph and repel each other on its sites.

    ``H = -sum(hopping[x, y] c'[x] c[y]) + u/2 sum(q**2) - mu sum(q)``, where ``q = n - 1`` is a
    site's charge. On a bipartite graph ``mu = 0`` is half filling. A position has shape
    ``(2, n_time, sites)``: one field couples to the charge and one to the spin.

    Parameters
    ----------
    hopping
        A Hermitian matrix, complex if there is a flux; a lattice such as ``"ring:6"``,
        ``"square:4x4"``, ``"triangular:3x3"`` or ``"honeycomb:3x3"``; or a file for `read_graph`.
    u
        Repulsion on a site. A negative one attracts.
    beta
        Inverse temperature.
    mu
        Chemical potential.
    n_time
        Time slices. The results differ from those in continuous time by ``(beta / n_time)**2``.
    charge_share
        The share of ``u`` that the charge field carries, above 0 and up to 1. It changes no
        result, only the errors. At 1 there is no spin field, and the first axis has length 1.
        ``"auto"`` is ``10 / (u beta sites)`` up to 0.3. For an attraction it is 1, or
        ``2.5 / (-u beta)`` if ``-u beta`` is above ``2 sites``.
    by_site
        Whether to keep the observables' site indices instead of averaging over them.
    columns, header
        How to read the file, as in `read_graph`.

    Returns
    -------
    Model
        With observables ``"charge"``, ``"double_occupancy"`` and ``"energy"``, each for one site;
        ``"spin_correlation"`` at each distance in bonds; and ``"correlator"`` at each time. Up to
        8 sites they have exact values, which are computed on first use.

    Examples
    --------
    >>> model = tb.models.hubbard(tb.models.ring(4), u=4, beta=4, mu=2, n_time=16)
    >>> round(model.exact["charge"], 6)
    0.436669
    """
    matrix, labels = hopping_matrix(hopping, columns, header)
    u, beta = checks.number("u", u), checks.number("beta", beta, 0, strict=True)
    mu, n_time = checks.number("mu", mu), checks.integer("n_time", n_time)
    share = _share(charge_share, u * beta, len(matrix))
    return _model(matrix, labels, u, beta, mu, n_time, share, checks.flag("by_site", by_site))


@shipped  # here, so that a pickle holds the matrix and not the name of its file
def _model(
    matrix: Reals | Complexes,
    labels: dict[str, str],
    u: float,
    beta: float,
    mu: float,
    n_time: int,
    share: float,
    by_site: bool,
) -> Model:
    shape = (1 if share == 1 else 2, n_time, len(matrix))
    _limits.variables(math.prod(shape), "hopping and n_time")
    _limits.matrix_entries(n_time * matrix.size, "hopping and n_time")
    levels, orbitals = np.linalg.eigh(matrix)
    step, group = beta / n_time, _group(levels.astype(float), u, beta, mu, n_time)

    def propagator(time: float) -> Reals | Complexes:
        return orbitals * np.exp(time * (levels + mu)) @ orbitals.T.conj()

    hop, half, half_back = propagator(step), propagator(step / 2), propagator(-step / 2)
    to_charge, to_spin = cmath.sqrt(-share * step * u), cmath.sqrt((1 - share) * step * u)
    # With this constant the integral of the weight is the partition function.
    constant = math.prod(shape) * math.log(2 * math.pi) / 2
    constant += len(matrix) * beta * (mu + (1 - share) * u / 2)
    averaged = _averages(matrix, by_site)

    def slices(fields: jax.Array) -> jax.Array:
        """As (spin, time, site, site). A single field leaves the two spins alike."""
        exponents = to_charge * fields[:1]
        if share < 1:
            exponents = exponents + to_spin * jnp.stack([fields[1], -fields[1]])
        return jnp.exp(exponents)[..., None, :] * hop

    def action(fields: jax.Array) -> jax.Array:
        fermions = 2 * jnp.mean(linalg.fermion_log_det(slices(fields), group))
        return constant + jnp.sum(fields * fields) / 2 + to_charge * jnp.sum(fields[0]) - fermions

    def measure(fields: jax.Array) -> Mapping[str, Array]:
        equal_time, displaced = linalg.greens_functions(slices(fields), group)
        correlator = jnp.mean(displaced, axis=0)
        if by_site:  # half a hop at each end removes an error of first order in the step
            correlator = jnp.matmul(half_back, correlator) @ half
        return averaged(_wick(equal_time, matrix, u) | {"correlator": correlator})

    parameters = {**labels, "u": u, "beta": beta, "mu": mu, "n_time": n_time}
    solved = None
    if len(matrix) <= _hubbard_exact.MAX_SITES:
        solved = _hubbard_exact.Solution(matrix, u, beta, mu, n_time)
    model = FermionModel(
        action,
        np.zeros(shape),
        joint(measure, _NAMES),
        exact_log_integral=(lambda: solved.log_partition) if solved else None,
        name="hubbard",
        parameters=parameters | {"charge_share": share, "by_site": by_site},
    )
    if solved:
        groups = dict.fromkeys(_NAMES, lambda: _plain(averaged(solved.equal_time)))
        groups["correlator"] = lambda: _plain(averaged({"correlator": solved.correlator()}))
        model.exact = Deferred(groups, is_dear=len(matrix) > _hubbard_exact.QUICK_SITES)
    return model


def _plain(values: Mapping[str, Array]) -> dict[str, Array | float]:
    return {name: value if np.ndim(value) else float(value) for name, value in values.items()}


def _share(given: float | str, strength: float, sites: int) -> float:
    """The charge field's share, where ``strength`` is ``u * beta``.

    That field makes the phase wander by about the root of ``share * strength * sites``. Some
    wandering lets the chains go round the determinant's zeros, and more only costs phase;
    benchmarks/charge_share.py measures the optimum. An attraction has no phase at any share, but a
    strong charge field binds the pairs so tightly that the chains cannot change their number.
    """
    if isinstance(given, str) and given == AUTO:
        if strength > 0:
            return min(_BEST_WANDERING / (strength * sites), _LARGEST_SHARE)
        return 1.0 if -strength <= _WEAK_ATTRACTION * sites else min(_BEST_BINDING / -strength, 1.0)
    if (share := checks.number("charge_share", given, 0, strict=True)) > 1:
        raise ValueError(f'charge_share must be at most 1, got {share!r}; lower it or pass "auto".')
    return share


def _group(levels: Reals, u: float, beta: float, mu: float, n_time: int) -> int:
    """How many slices may be multiplied between stabilisations. It rarely depends on ``mu``."""
    with np.errstate(over="ignore"):
        needed = beta * max(
            (np.ptp(levels) + 1.5 * abs(u)) / _MAX_SPREAD, abs(levels + mu).max() / _MAX_GROWTH
        )
    if not needed <= n_time:
        raise ValueError(
            f"n_time must be at least {np.ceil(needed):.6g} at this beta, u, mu and hopping, or "
            f"one step is too long for floating point, got {n_time}; raise it or lower beta."
        )
    longest = int(n_time / max(needed, 1))
    return math.ceil(n_time / math.ceil(n_time / longest))


def _wick(greens: jax.Array, matrix: Reals | Complexes, u: float) -> dict[str, Array]:
    """The equal-time observables, by site, from ``<c[x] c'[y]>`` as (spin, time, x, y)."""
    densities = np.eye(len(matrix)) - greens.mT
    filled = jnp.diagonal(densities, axis1=2, axis2=3)
    charge = jnp.mean(filled[0] + filled[-1], axis=0) - 1
    double = jnp.mean(filled[0] * filled[-1], axis=0)
    moment = filled[0] - filled[-1]
    # All three components of the spin are measured, which lowers the variance.
    exchange = jnp.mean(densities * (greens + 2 * greens[::-1]), axis=(0, 1)) / 2
    kinetic = -2 * jnp.sum(matrix * jnp.mean(densities, axis=(0, 1))) / len(matrix)
    return {
        "charge": charge,
        "double_occupancy": double,
        "energy": kinetic + u * jnp.mean(double - charge / 2),
        "spin_correlation": moment.T @ moment / (4 * len(moment)) + exchange,
    }


def _averages(
    matrix: Reals | Complexes, by_site: bool
) -> Callable[[Mapping[str, Array]], Mapping[str, Array]]:
    """The function that averages observables over the sites, for draws and exact values alike."""
    if by_site:
        return dict
    distances = csgraph.shortest_path(matrix != 0, unweighted=True).ravel()
    shells = distances == np.unique(distances[np.isfinite(distances)])[:, None]
    shells = shells / shells.sum(axis=1, keepdims=True)
    rules: dict[str, Callable] = {
        "spin_correlation": lambda pairs: shells @ pairs.ravel(),
        "correlator": lambda pairs: pairs.diagonal(0, 1, 2).mean(axis=1),
    }
    return lambda values: {name: rules.get(name, np.mean)(x) for name, x in values.items()}
