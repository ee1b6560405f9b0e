"""Non-reversible parallel tempering (Syed et al., arXiv:1905.02939).

One replica lives on each rung. Swaps alternate between the even and the odd gaps, so a replica
keeps its direction until a swap fails, and crosses the ladder in linear rather than quadratic time.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm, build_sampling_algorithm
from blackjax.types import Array, ArrayLikeTree, ArrayTree, PRNGKey

from thimble_blackjax._core.types import Count, Counts, Levels, PyTree
from thimble_blackjax.mcmc._extras import WithExtras
from thimble_blackjax.mcmc._rungs import (
    Rungs,
    Work,
    as_levels,
    beyond,
    explore,
    hop,
    make_rungs,
    mean_acceptance,
)
from thimble_blackjax.mcmc.transport import TransportFn

__all__ = [
    "ParallelInfo",
    "ParallelState",
    "as_top_level_api",
    "build_kernel",
    "init",
    "init_replicas",
]

# A round trip leads from the far rung to the target and back.
_NOT_STARTED, _TO_TARGET, _TO_FAR_END = 0, 1, 2


class ParallelState(NamedTuple):
    """The replicas of one chain.

    Attributes
    ----------
    position, logdensity
        The replica at the target. Another kernel may replace it between steps.
    replicas
        All positions, with the rung as the first axis of each leaf.
    headings
        Which leg of its round trip each replica is on.
    """

    position: ArrayTree
    logdensity: Array
    replicas: ArrayTree
    headings: Array


class _ParallelFields(NamedTuple):
    acceptance_rate: Array
    swap_acceptance: Array
    rung_acceptance: Array
    round_trips: Array
    barrier: Array
    num_evaluations: Array
    num_failures: Array


class ParallelInfo(
    WithExtras, _ParallelFields, extras=("log_ratios", "num_nans", "is_prior_cut", "ladder")
):
    """What happened in one step, in which every gap is tried once.

    Attributes
    ----------
    acceptance_rate
        The mean of ``swap_acceptance``.
    swap_acceptance
        The probability of the swap across each gap; NaN in the padding.
    rung_acceptance
        The inner kernel's mean acceptance on each rung; NaN where it took no step.
    round_trips
        Round trips completed in this step. Their sum counts fresh visits to the target.
    barrier
        The sum of the gaps' rejection probabilities. Its mean over steps estimates the
        communication barrier, from below; about twice as many gaps is efficient.
    num_evaluations, num_failures, num_nans, ladder
        As in `TemperedInfo`.
    log_ratios
        For each gap, the log-ratio of the density nearer the target to the farther one, at the
        farther replica and at the nearer; NaN in the padding. `log_evidence` reads them.
    is_prior_cut
        Whether the ladder falls towards 0 but stops short, on a level whose density was seen to
        vanish where that of level 0 does not. `log_evidence` then warns.
    """

    log_ratios: Array
    num_nans: Array
    is_prior_cut: Array
    ladder: Array


def init_replicas(
    positions: ArrayLikeTree, logdensity_fn: Callable, ladder: Levels
) -> ParallelState:
    """Create a state from one position for each rung, stacked along the first axis."""
    levels = as_levels(ladder)
    replicas = jax.tree.map(jnp.asarray, positions)
    if any(leaf.shape[:1] != levels.shape for leaf in jax.tree.leaves(replicas)):
        raise ValueError(
            f"positions must have a first axis of {len(levels)}, one entry a rung; "
            "stack them, or pass a single position to init."
        )
    position = jax.tree.map(lambda leaf: leaf[0], replicas)
    headings = jnp.full(len(levels), _NOT_STARTED, int)
    return ParallelState(position, logdensity_fn(position, levels[0]), replicas, headings)


def init(position: ArrayLikeTree, logdensity_fn: Callable, ladder: Levels) -> ParallelState:
    """Create a state with every replica at ``position``."""
    length = len(as_levels(ladder))
    copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (length, *jnp.shape(x))), position)
    return init_replicas(copies, logdensity_fn, ladder)


def _swap_probability(log_weights: Array) -> Array:
    """Metropolis's rule for each gap, from the log-weights of the two hops across it."""
    return jnp.exp(jnp.minimum(log_weights[:-1] + log_weights[1:], 0))


def _turn_around(headings: Array, far: Array) -> tuple[Array, Array]:
    """Update the replicas at the two ends; return the headings and whether a trip ended."""
    completed = headings[far] == _TO_FAR_END
    at_target = jnp.where(headings[0] == _TO_TARGET, _TO_FAR_END, headings[0])
    return headings.at[0].set(at_target).at[far].set(_TO_TARGET), completed.astype(int)


def _is_prior_cut(logdensity_fn: Callable, rungs: Rungs, old: ArrayTree, new: ArrayTree) -> Array:
    """However small its power, a likelihood of zero takes its region from the prior."""
    far = rungs.size - 1
    probe = beyond(*jax.tree.map(lambda leaf: leaf[far], (old, new)))
    levels = jnp.array([1, 0]) * rungs.levels[far]
    last, prior = jax.lax.map(lambda level: logdensity_fn(probe, level), levels)
    stops_short = (rungs.levels[far] > 0) & (rungs.levels[far] < rungs.levels[0])
    return stops_short & jnp.isneginf(last) & ~jnp.isneginf(prior)


def build_kernel(
    mcmc_step_fn: Callable, mcmc_init_fn: Callable, transport_fn: TransportFn | None = None
) -> Callable:
    """Build a parallel-tempering kernel.

    Returns
    -------
    ``kernel(rng_key, state, logdensity_fn, ladder, mcmc_parameters, num_mcmc_steps=1,
    num_rungs=None)``. Every array and count may be traced.
    """

    def kernel(
        rng_key: PRNGKey,
        state: ParallelState,
        logdensity_fn: Callable,
        ladder: Levels,
        mcmc_parameters: Mapping[str, PyTree],
        num_mcmc_steps: Counts = 1,
        num_rungs: Count | None = None,
    ) -> tuple[ParallelState, ParallelInfo]:
        rungs = make_rungs(ladder, mcmc_parameters, num_mcmc_steps, num_rungs)
        if state.headings.shape != rungs.levels.shape:
            raise ValueError("ladder has changed its length since init; make a new state for it.")
        indices = jnp.arange(len(rungs.levels))
        num_steps = jnp.where(indices < rungs.size, rungs.num_steps, 0)

        def advance(key: PRNGKey, position: ArrayTree, rung: Array, partner: Array) -> tuple:
            """Move one replica on its rung, then propose its hop to its partner's."""
            inner = logdensity_fn, mcmc_step_fn, mcmc_init_fn
            position, accepted, work = explore(key, position, *inner, rungs, rung, num_steps[rung])
            levels = rungs.levels[rung], rungs.levels[partner]
            proposal, log_weight, hop_work = jax.lax.cond(
                partner != rung,
                lambda: hop(position, logdensity_fn, transport_fn, *levels),
                lambda: (position, jnp.zeros(()), Work.of()),
            )
            return position, proposal, log_weight, accepted, work.plus(hop_work)

        def half_step(carry: tuple, inputs: tuple) -> tuple:
            (replicas, headings), (key, parity) = carry, inputs
            move_key, swap_key = jax.random.split(key)
            partners = jnp.where(indices % 2 == parity, indices + 1, indices - 1)
            is_paired = (partners >= 0) & (jnp.maximum(indices, partners) < rungs.size)
            partners = jnp.where(is_paired, partners, indices)
            lanes = jax.random.split(move_key, len(indices)), replicas, indices, partners
            if transport_fn is None and num_rungs is None:
                results = jax.vmap(advance)(*lanes)
            else:  # vmap would run the padding and idle transports, all at the slowest one's pace
                results = jax.lax.map(lambda lane: advance(*lane), lanes)
            replicas, proposals, log_weights, accepted, work = results

            is_tried = partners[:-1] > indices[:-1]
            probability = jnp.where(is_tried, _swap_probability(log_weights), 0)
            is_swapped = jnp.pad(jax.random.bernoulli(swap_key, probability), 1)
            is_replaced = is_swapped[:-1] | is_swapped[1:]
            sources = jnp.where(is_replaced, partners, indices)
            replicas = jax.tree.map(
                lambda new, old: jax.vmap(jnp.where)(is_replaced, new[sources], old),
                proposals,
                replicas,
            )
            headings, trips = _turn_around(headings[sources], rungs.size - 1)
            ratios = jnp.stack([log_weights[1:], -log_weights[:-1]], axis=1)
            ratios, work = jnp.where(is_tried[:, None], ratios, 0), jax.tree.map(jnp.sum, work)
            return (replicas, headings), (probability, accepted, trips, work, ratios)

        replicas = jax.tree.map(lambda all_, x: all_.at[0].set(x), state.replicas, state.position)
        halves: tuple
        (replicas, headings), halves = jax.lax.scan(
            half_step, (replicas, state.headings), (jax.random.split(rng_key), jnp.arange(2))
        )
        probability, accepted, trips, work, ratios = jax.tree.map(lambda x: x.sum(axis=0), halves)
        swap_acceptance = jnp.where(indices[1:] < rungs.size, probability, jnp.nan)
        info = ParallelInfo(
            acceptance_rate=jnp.nanmean(swap_acceptance),
            swap_acceptance=swap_acceptance,
            rung_acceptance=mean_acceptance(accepted, 2 * num_steps),
            round_trips=trips,
            barrier=jnp.nansum(1 - swap_acceptance),
            num_evaluations=work.num_evaluations,
            num_failures=work.num_failures,
            num_nans=work.num_nans,
            log_ratios=jnp.where(indices[1:, None] < rungs.size, ratios, jnp.nan),
            is_prior_cut=_is_prior_cut(logdensity_fn, rungs, state.replicas, replicas),
            ladder=rungs.used_levels,
        )
        return init_replicas(replicas, logdensity_fn, ladder)._replace(headings=headings), info

    return kernel


def as_top_level_api(
    logdensity_fn: Callable,
    ladder: Levels,
    mcmc_step_fn: Callable,
    mcmc_init_fn: Callable,
    mcmc_parameters: Mapping[str, PyTree],
    num_mcmc_steps: Counts = 1,
    *,
    num_rungs: Count | None = None,
    transport_fn: TransportFn | None = None,
) -> SamplingAlgorithm:
    """Parallel tempering as a BlackJAX sampling algorithm.

    A step is inner steps on every rung, swaps across the even gaps, inner steps again, and swaps
    across the odd gaps.

    Parameters
    ----------
    logdensity_fn, ladder, mcmc_parameters, num_rungs, transport_fn
        As for `tempered_transition`.
    mcmc_step_fn, mcmc_init_fn
        The inner kernel. It must keep its density, but need not be reversible.
    num_mcmc_steps
        Inner steps before each round of swaps: one number, or one for each rung.

    Returns
    -------
    A ``SamplingAlgorithm`` whose step returns a `ParallelState` and a `ParallelInfo`.

    Examples
    --------
    >>> import blackjax
    >>> def logdensity_fn(x, beta):
    ...     return -beta * jnp.sum((x**2 - 4) ** 2)
    >>> inner = blackjax.mala.build_kernel(), blackjax.mala.init, {"step_size": 0.02}
    >>> kernel = tb.parallel_tempering(logdensity_fn, [1.0, 0.3, 0.1], *inner)
    >>> state, info = jax.jit(kernel.step)(jax.random.key(0), kernel.init(jnp.array([2.0])))
    >>> state.replicas.shape
    (3, 1)
    """
    arguments = ladder, mcmc_parameters, num_mcmc_steps, num_rungs
    make_rungs(*arguments)  # refuse bad arguments now, not at the first step
    kernel = build_kernel(mcmc_step_fn, mcmc_init_fn, transport_fn)
    return build_sampling_algorithm(kernel, init, logdensity_fn, (ladder,), arguments)
