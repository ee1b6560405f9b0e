"""Worldvolume HMC: constrained Hamiltonian Monte Carlo on the union of the flowed surfaces.

The method is Fukuma and Matsumoto's (arXiv:2012.08468). The integrator is RATTLE, with the reverse
check of Lelièvre, Rousset and Stoltz (arXiv:1807.02356). It flows single vectors only.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from blackjax.mcmc.proposal import safe_energy_diff, static_binomial_sampling

from thimble_blackjax._core import checks
from thimble_blackjax._core.precision import float64, is_traced, require_float64
from thimble_blackjax._core.types import Count, RealScalar
from thimble_blackjax.contours.worldvolume import Worldvolume
from thimble_blackjax.mcmc._constraint_solver import (
    Operator,
    Root,
    approximate_inverse,
    find_root,
)
from thimble_blackjax.mcmc._extras import WithExtras

__all__ = ["WorldvolumeState", "WorldvolumeInfo", "init", "build_kernel", "as_top_level_api"]

# Relative residuals. The kinetic energy's error is the square of its solve's.
_STEP_TOLERANCE = 1e-6
_ENERGY_TOLERANCE = 1e-5
_RETURN_TOLERANCE = 1e-2  # of a step's length: another root is a good part of a step away


class WorldvolumeState(NamedTuple):
    """A position (start-plane coordinates, then the arc) and ``-Re S - W`` there."""

    position: jax.Array
    logdensity: jax.Array


class _WorldvolumeFields(NamedTuple):
    acceptance_rate: jax.Array
    is_accepted: jax.Array
    is_unsolved: jax.Array
    is_irreversible: jax.Array
    proposal: WorldvolumeState
    flow_evaluations: jax.Array


class WorldvolumeInfo(WithExtras, _WorldvolumeFields, extras=("energy", "num_integration_steps")):
    """What one trajectory did.

    Attributes
    ----------
    acceptance_rate, is_accepted
        The probability of acceptance, and the outcome.
    is_unsolved
        A constraint solve did not converge; the trajectory was rejected.
    is_irreversible
        A step, solved backwards, arrived elsewhere; the trajectory was rejected.
    proposal
        Where the trajectory ended.
    flow_evaluations
        The single vectors flowed: fields, tangents and their adjoints.
    energy, num_integration_steps
        The Hamiltonian of the state that was kept, and the steps that were taken.
    """

    energy: jax.Array
    num_integration_steps: jax.Array


class _Node(NamedTuple):
    """A trajectory on reaching a position, after so many ``steps``."""

    steps: jax.Array
    position: jax.Array
    move: jax.Array  # the last change of position
    last_point: jax.Array
    logdensity: jax.Array
    energies: jax.Array  # at the start and at the end
    unsolved: jax.Array
    irreversible: jax.Array
    evaluations: jax.Array


def init(position: jax.Array, volume: Worldvolume) -> WorldvolumeState:
    """The state at ``position``: the model's flat coordinates followed by the arc."""
    require_float64("worldvolume_hmc", position)
    if jnp.shape(position) != (volume.flat.size + 1,):
        raise ValueError(
            f"position must have shape ({volume.flat.size + 1},), got {jnp.shape(position)}; "
            "append the arc (0.0 at the lower wall) to the model's flat coordinates."
        )
    with float64():
        position = jnp.asarray(position, float)
        return WorldvolumeState(position, volume.logdensity(volume.embed(position)))


def _kinetic_energy(
    push: Operator, project: Operator, momentum: jax.Array
) -> tuple[jax.Array, Root]:
    """Half the square of the part of ``momentum`` that is tangent to the manifold."""
    root = find_root(
        lambda velocity: project(push(velocity) - momentum), -project(momentum), _ENERGY_TOLERANCE
    )
    tangent = push(root.value)
    return tangent @ (momentum - tangent / 2), root


def _trajectory(
    volume: Worldvolume, start: jax.Array, noise: jax.Array, step_size: RealScalar, num_steps: Count
) -> _Node:
    """RATTLE in its position form, stopped at the first failure.

    Each chord is the last one plus the force plus a normal vector, chosen to land on the manifold.
    One loop body serves both ends and both directions, because each use of the flow is compiled.
    """
    rank = min(start.size, 3 + len(volume.flow_steps), 10)  # a longer flow stretches more

    def visit(node: _Node) -> _Node:
        first, last = node.steps == 0, node.steps == num_steps
        point, push = jax.linearize(volume.embed, node.position)
        pull = jax.linear_transpose(push, node.position)
        inverse_metric = approximate_inverse(lambda v: pull(push(v))[0], start.size, rank)

        def project(vector: jax.Array) -> jax.Array:
            """Roughly the tangent part of a vector, in coordinates; exactly 0 for a normal one."""
            return inverse_metric(pull(vector)[0])

        logdensity, force = jax.value_and_grad(volume.logdensity)(point)
        kick = step_size / 2 * force
        momentum = jnp.where(first, noise, (point - node.last_point) / step_size + kick)

        def solve(direction: jax.Array, roots: Root) -> Root:
            aim = step_size * ((2 * direction - 1) * momentum + kick)
            root = find_root(
                lambda move: project(volume.embed(node.position + move) - point - aim),
                -project(aim),
                _STEP_TOLERANCE,
            )
            return jax.tree.map(lambda both, one: both.at[direction].set(one), roots, root)

        skipped = Root(jnp.stack([-node.move, 0 * start]), jnp.ones(2, bool), jnp.zeros(2, int))
        roots = jax.lax.fori_loop(first.astype(int), 2 - last.astype(int), solve, skipped)
        back, onward = roots.value
        kinetic, projection = jax.lax.cond(
            first | last,
            lambda: _kinetic_energy(push, project, momentum),
            lambda: (0.0, Root(start, jnp.array(True), jnp.array(0))),
        )
        strayed = jnp.linalg.norm(back + node.move) > _RETURN_TOLERANCE * jnp.linalg.norm(node.move)
        unsolved = ~(roots.converged.all() & projection.converged)
        return _Node(
            node.steps + 1,
            node.position + onward,
            onward,
            point,
            logdensity,
            node.energies.at[1 - first].set(kinetic - logdensity),
            unsolved,
            strayed & ~unsolved,
            node.evaluations + 3 + 2 * (rank + roots.evaluations.sum() + projection.evaluations),
        )

    def unfinished(node: _Node) -> jax.Array:
        return (node.steps <= num_steps) & ~node.unsolved & ~node.irreversible

    zero, no = jnp.array(0), jnp.array(False)
    node = _Node(zero, start, 0 * start, noise, jnp.array(0.0), jnp.zeros(2), no, no, zero)
    return jax.lax.while_loop(unfinished, visit, node)


def build_kernel() -> Callable:
    """Build ``kernel(rng_key, state, volume, step_size, num_integration_steps)``.

    All the parameters may be traced, so changing their values does not recompile.
    """

    def kernel(
        rng_key: jax.Array,
        state: WorldvolumeState,
        volume: Worldvolume,
        step_size: float,
        num_integration_steps: int,
    ) -> tuple[WorldvolumeState, WorldvolumeInfo]:
        require_float64("worldvolume_hmc", rng_key, state)
        with float64():
            noise_key, accept_key = jax.random.split(rng_key)
            noise = jax.random.normal(noise_key, (2 * state.position.size - 1,))
            end = _trajectory(volume, state.position, noise, step_size, num_integration_steps)
            failed = end.unsolved | end.irreversible
            log_ratio = jnp.where(failed, -jnp.inf, safe_energy_diff(*end.energies))
            proposal = WorldvolumeState(volume.wrap(end.position), end.logdensity)
            state, (accepted, rate, _) = static_binomial_sampling(
                accept_key, log_ratio, state, proposal
            )
            fields = rate, accepted, end.unsolved, end.irreversible, proposal, end.evaluations
            energy = jnp.where(accepted, end.energies[1], end.energies[0])
            return state, WorldvolumeInfo(
                *fields, energy=energy, num_integration_steps=end.steps - 1
            )

    return kernel


def as_top_level_api(
    volume: Worldvolume, step_size: float, num_integration_steps: int
) -> SamplingAlgorithm:
    """Worldvolume HMC.

    Parameters
    ----------
    volume
        The manifold, from ``worldvolume(model, flow_time)``. Its ``measure`` weighs the draws.
    step_size
        The integrator's step, as a distance between fields.
    num_integration_steps
        Steps in a trajectory.

    Returns
    -------
    SamplingAlgorithm
        Whose ``step`` gives a ``WorldvolumeState`` and a ``WorldvolumeInfo``.

    Examples
    --------
    >>> volume = tb.worldvolume(tb.models.one_link(), flow_time=0.1)
    >>> kernel = tb.worldvolume_hmc(volume, step_size=0.1, num_integration_steps=5)
    >>> with jax.enable_x64(True):
    ...     state, info = jax.jit(kernel.step)(jax.random.key(0), kernel.init(jnp.zeros(2)))
    >>> 0 <= float(volume.measure(state.position).flow_time) <= 0.1
    True
    """
    if not isinstance(volume, Worldvolume):
        raise ValueError(
            f"volume must be a Worldvolume, got {type(volume).__name__}; "
            "make one with worldvolume(model, flow_time)."
        )
    if not is_traced(step_size):
        checks.number("step_size", step_size, 0.0, strict=True)
    if not is_traced(num_integration_steps):
        checks.integer("num_integration_steps", num_integration_steps)
    kernel = build_kernel()

    def init_fn(position: jax.Array, rng_key: jax.Array | None = None) -> WorldvolumeState:
        return init(position, volume)

    def step_fn(rng_key: jax.Array, state: WorldvolumeState) -> tuple:
        return kernel(rng_key, state, volume, step_size, num_integration_steps)

    return SamplingAlgorithm(init_fn, step_fn)
