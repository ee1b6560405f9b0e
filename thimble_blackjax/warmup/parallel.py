"""Tuning the ladder of parallel tempering to equal rejection rates (arXiv:1905.02939)."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.base import AdaptationResults
from blackjax.base import AdaptationAlgorithm
from blackjax.types import Array, ArrayLikeTree, ArrayTree, PRNGKey

from thimble_blackjax._core import checks
from thimble_blackjax._core.precision import is_traced
from thimble_blackjax._core.types import Counts, Levels, PyTree
from thimble_blackjax.mcmc import parallel_tempering
from thimble_blackjax.mcmc._rungs import hop, make_rungs
from thimble_blackjax.mcmc.transport import TransportFn
from thimble_blackjax.warmup.flows.ladder import equalize
from thimble_blackjax.warmup.flows.rounds import stacked

_SHORTEST_ROUND = 4


class LadderAdaptationInfo(NamedTuple):
    """The history of the tuning; each field has the round as its first axis.

    Attributes
    ----------
    num_steps, ladder
        The round's length and the ladder that it ran on.
    swap_acceptance, barrier
        Their means over the round.
    round_trips
        The round trips completed in it.
    """

    num_steps: np.ndarray
    ladder: np.ndarray
    swap_acceptance: np.ndarray
    barrier: np.ndarray
    round_trips: np.ndarray


def _round_lengths(num_steps: int) -> np.ndarray:
    """Split the steps into rounds that double in length."""
    num_rounds = max(1, (num_steps // _SHORTEST_ROUND).bit_length() - 1)
    return np.diff([0, *(num_steps >> k for k in reversed(range(num_rounds)))])


def _interpolate(levels: np.ndarray, first_levels: np.ndarray, settings: PyTree) -> PyTree:
    """Carry per-rung settings from the first ladder to ``levels``; integers take the nearest."""
    rungs, sign = np.arange(len(levels)), np.sign(first_levels[1] - first_levels[0])
    place = np.interp(sign * levels, sign * first_levels, rungs)
    shares = np.maximum(1 - np.abs(place[:, None] - rungs), 0)

    def interpolate(leaf: PyTree) -> PyTree:
        if np.ndim(leaf) == 0 or len(leaf) == 1:
            return leaf
        if not jnp.issubdtype(leaf.dtype, jnp.inexact):
            return np.asarray(leaf)[np.round(place).astype(int)]
        return np.tensordot(shares, leaf, axes=1).astype(leaf.dtype)

    return jax.tree.map(interpolate, settings)


def _relocate(
    hop_fn: Callable, replicas: ArrayTree, old: np.ndarray, new: np.ndarray
) -> ArrayTree | None:
    """Fill each new level with the nearest replica that can reach it; None if one stays empty."""
    moved = []
    for level in new:
        for rung in np.argsort(np.abs(old - level)):
            position, log_weight, _ = hop_fn(replicas, rung, old[rung], level)
            if np.isfinite(log_weight):
                moved.append(position)
                break
        else:
            return None
    return stacked(moved)


def parallel_tempering_adaptation(
    logdensity_fn: Callable,
    ladder: Levels,
    mcmc_step_fn: Callable,
    mcmc_init_fn: Callable,
    mcmc_parameters: Mapping[str, PyTree],
    num_mcmc_steps: Counts = 1,
    *,
    transport_fn: TransportFn | None = None,
) -> AdaptationAlgorithm:
    """Warm up `parallel_tempering` and space its ladder so that all gaps reject equally often.

    The arguments are those of `parallel_tempering`. The ladder keeps its ends and its length.
    The inner kernel is not tuned: parameters given per rung are taken as a function of the level,
    and interpolated linearly when the rungs move.

    Returns
    -------
    An ``AdaptationAlgorithm``. Its ``run(rng_key, position, num_steps=1000)`` returns
    ``(state, parameters), info``; continue from ``state`` with
    ``parallel_tempering(logdensity_fn, **parameters)``. ``run`` compiles its own rounds and
    cannot be put under ``jit`` or ``vmap``.

    Examples
    --------
    >>> import blackjax
    >>> def logdensity_fn(x, beta):
    ...     return -beta * jnp.sum((x**2 - 4) ** 2)
    >>> inner = blackjax.mala.build_kernel(), blackjax.mala.init, {"step_size": 0.02}
    >>> warmup = tb.parallel_tempering_adaptation(logdensity_fn, [1.0, 0.5, 0.1], *inner)
    >>> (state, parameters), info = warmup.run(jax.random.key(0), jnp.array([2.0]), 100)
    >>> kernel = tb.parallel_tempering(logdensity_fn, **parameters)
    """
    first_levels = checks.ladder("ladder", ladder)
    rungs = make_rungs(first_levels, mcmc_parameters, num_mcmc_steps, None)
    settings = rungs.parameters, rungs.num_steps
    kernel = parallel_tempering.build_kernel(mcmc_step_fn, mcmc_init_fn, transport_fn)

    @jax.jit
    def start(replicas: ArrayTree, levels: Array) -> parallel_tempering.ParallelState:
        return parallel_tempering.init_replicas(replicas, logdensity_fn, levels)

    @jax.jit
    def run_round(
        rng_key: PRNGKey, replicas: ArrayTree, levels: Array, arrays: PyTree, length: Array
    ) -> tuple:
        # Scalars are closed over, because some must stay static.
        merged = jax.tree.map(lambda first, new: first if new is None else new, settings, arrays)

        def step(index: Array, carry: tuple) -> tuple:
            state, accepted, trips = carry
            key = jax.random.fold_in(rng_key, index)
            state, info = kernel(key, state, logdensity_fn, levels, *merged)
            return state, accepted + info.swap_acceptance, trips + info.round_trips

        state = start(replicas, levels)
        totals = jnp.zeros(len(levels) - 1), jnp.zeros((), int)
        state, accepted, trips = jax.lax.fori_loop(0, length, step, (state, *totals))
        return state, accepted / length, trips

    @jax.jit
    def hop_fn(replicas: ArrayTree, rung: Array, from_level: Array, to_level: Array) -> tuple:
        position = jax.tree.map(lambda leaf: leaf[rung], replicas)
        return hop(position, logdensity_fn, transport_fn, from_level, to_level)

    def run(
        rng_key: PRNGKey, position: ArrayLikeTree, num_steps: int = 1000
    ) -> tuple[AdaptationResults, LadderAdaptationInfo]:
        if is_traced(rng_key, position, num_steps):
            raise ValueError("run cannot be traced; call it outside jit and vmap, once a chain.")
        lengths = _round_lengths(checks.integer("num_steps", num_steps))
        levels = first_levels
        copies = stacked([position] * len(levels))
        replicas = _relocate(hop_fn, copies, levels[:1], levels)
        if replicas is None:
            raise ValueError(
                "position must have a finite log-density and a valid transport on every rung; "
                "start from another point."
            )
        history = []
        for key, length in zip(jax.random.split(rng_key, len(lengths)), lengths, strict=True):
            present = _interpolate(levels, first_levels, settings)
            arrays = jax.tree.map(lambda leaf: leaf if np.ndim(leaf) else None, present)
            state, acceptance, trips = run_round(key, replicas, levels, arrays, length)
            replicas = state.replicas
            rejection = np.maximum(1 - np.asarray(acceptance), 0)
            history.append((length, levels, acceptance, rejection.sum(), trips))
            spaced = equalize(levels, rejection, len(levels))
            moved = _relocate(hop_fn, replicas, levels, spaced)
            if moved is not None:
                replicas, levels = moved, spaced

        tuned_parameters, tuned_steps = _interpolate(levels, first_levels, settings)
        parameters = {
            "ladder": jnp.asarray(levels),
            "mcmc_step_fn": mcmc_step_fn,
            "mcmc_init_fn": mcmc_init_fn,
            "mcmc_parameters": tuned_parameters,
            "num_mcmc_steps": tuned_steps,
            "transport_fn": transport_fn,
        }
        state = start(replicas, levels)
        info = LadderAdaptationInfo(*map(np.array, zip(*history, strict=True)))
        return AdaptationResults(state, parameters), info

    return AdaptationAlgorithm(run)
