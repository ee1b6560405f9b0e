"""Tempered transitions (Neal 1996) over any family of log-densities.

A family is ``logdensity_fn(position, level)``, and a ladder lists its levels, target first. The
proposal walks down the ladder to a level where modes merge and back up, and is accepted on the
sum of its log-weights. Only the target has to be exact; the other levels are guides.
"""

import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm, build_sampling_algorithm
from blackjax.mcmc.proposal import static_binomial_sampling
from blackjax.types import Array, ArrayLikeTree, ArrayTree, PRNGKey

from thimble_blackjax._core.types import Count, Counts, Levels, PyTree
from thimble_blackjax.mcmc._extras import WithExtras
from thimble_blackjax.mcmc._rungs import (
    Work,
    as_levels,
    explore,
    hop,
    make_rungs,
    mean_acceptance,
    step_count,
)
from thimble_blackjax.mcmc.transport import TransportFn

__all__ = ["TemperedInfo", "TemperedState", "as_top_level_api", "build_kernel", "init"]


class TemperedState(NamedTuple):
    """A position and its log-density at the ladder's first level."""

    position: ArrayTree
    logdensity: Array


class _TemperedFields(NamedTuple):
    acceptance_rate: Array
    is_accepted: Array
    proposal: ArrayTree
    is_valid: Array
    rung_acceptance: Array
    num_evaluations: Array
    num_failures: Array
    outward_log_weights: Array
    return_log_weights: Array


class TemperedInfo(WithExtras, _TemperedFields, extras=("num_nans", "ladder")):
    """What happened in one tempered transition.

    Attributes
    ----------
    acceptance_rate
        The probability with which the proposal was accepted.
    is_accepted
        Whether it was.
    proposal
        The position where the walk ended; a point of the target level only if ``is_valid``.
    is_valid
        False if an invalid transport or a non-finite weight stopped the walk.
    rung_acceptance
        The inner kernel's mean acceptance on each rung; NaN where it took no step.
    num_evaluations, num_failures
        The transport's evaluations and invalid results, plus the inner kernel's counts of these
        names if its info has them.
    outward_log_weights, return_log_weights
        Each gap's share of the log-weight on either leg: -inf where the walk stopped, NaN for a
        gap that it did not cross.
    num_nans
        How often a rung's log-density was NaN, at a position or a step beyond it. No chain enters
        such a place. The usual cause is ``beta * log_likelihood`` at 0 × -inf: write
        ``jnp.where(beta > 0, beta * log_likelihood, 0.0)``.
    ladder
        The rungs' levels, with NaN in the padding.
    """

    num_nans: Array
    ladder: Array

    @property
    def local_acceptance_rate(self) -> Array:
        """The mean acceptance of a sweep's local steps, which are those on the first rung."""
        return self.rung_acceptance[..., 0]


def init(position: ArrayLikeTree, logdensity_fn: Callable, ladder: Levels) -> TemperedState:
    """Create a state at the target, ``ladder[0]``."""
    return TemperedState(position, logdensity_fn(position, as_levels(ladder)[0]))


class _Excursion(NamedTuple):
    """The walk so far."""

    visit: Array  # 0 is the target, rungs.size - 1 the far end, twice that the target again
    start: ArrayTree  # after the local steps: where a rejected transition stays
    position: ArrayTree
    log_weight: Array
    increments: Array  # (outward or return, gap)
    acceptance: Array  # summed per rung
    num_steps: Array
    work: Work


def sweep(
    mcmc_step_fn: Callable,
    mcmc_init_fn: Callable,
    transport_fn: TransportFn | None,
    rng_key: PRNGKey,
    state: TemperedState,
    logdensity_fn: Callable,
    ladder: Levels,
    mcmc_parameters: Mapping[str, PyTree],
    num_mcmc_steps: Counts = 1,
    num_rungs: Count | None = None,
    num_local_steps: Count = 10,
) -> tuple[TemperedState, TemperedInfo]:
    """Local steps at the target, then a walk out and back, whose end is accepted or rejected.

    One loop serves every rung and both directions, so the inner kernel and the transport are each
    compiled once, whatever the ladder's length. It stops at the first impossible hop.
    """
    rungs = make_rungs(ladder, mcmc_parameters, num_mcmc_steps, num_rungs)
    num_local_steps = step_count("num_local_steps", num_local_steps)
    walk_key, accept_key = jax.random.split(rng_key)
    far = rungs.size - 1

    def rung_of(visit: Array) -> Array:
        return far - jnp.abs(far - visit)

    def arrive(path: _Excursion) -> _Excursion:
        source, rung = rung_of(path.visit - 1), rung_of(path.visit)
        moved, increment, work = hop(
            path.position, logdensity_fn, transport_fn, rungs.levels[source], rungs.levels[rung]
        )
        leg, gap = (rung < source).astype(int), jnp.minimum(source, rung)
        return path._replace(
            position=moved,
            log_weight=path.log_weight + increment,
            increments=path.increments.at[leg, gap].set(increment),
            work=path.work.plus(work),
        )

    def visit(path: _Excursion) -> _Excursion:
        is_first, rung = path.visit == 0, rung_of(path.visit)
        path = jax.lax.cond(is_first, lambda path: path, arrive, path)
        # The far rung's outward and return moves follow each other; the last visit has none.
        passes = jnp.where(rung == far, 2, 1) * (rung > 0) * jnp.isfinite(path.log_weight)
        num_steps = jnp.where(is_first, num_local_steps, passes * rungs.num_steps[rung])
        key = jax.random.fold_in(walk_key, path.visit)
        moved, accepted, work = explore(
            key, path.position, logdensity_fn, mcmc_step_fn, mcmc_init_fn, rungs, rung, num_steps
        )
        return path._replace(
            visit=path.visit + 1,
            start=jax.lax.cond(is_first, lambda: moved, lambda: path.start),
            position=moved,
            acceptance=path.acceptance.at[rung].add(accepted),
            num_steps=path.num_steps.at[rung].add(num_steps),
            work=path.work.plus(work),
        )

    length = len(rungs.levels)
    path = _Excursion(
        visit=jnp.zeros((), int),
        start=state.position,
        position=state.position,
        log_weight=jnp.zeros(()),
        increments=jnp.full((2, length - 1), jnp.nan, float),
        acceptance=jnp.zeros(length),
        num_steps=jnp.zeros(length, int),
        work=Work.of(),
    )
    path = jax.lax.while_loop(
        lambda path: (path.visit <= 2 * far) & jnp.isfinite(path.log_weight), visit, path
    )
    position, (is_accepted, acceptance_rate, _) = static_binomial_sampling(
        accept_key, path.log_weight, path.start, path.position
    )
    info = TemperedInfo(
        acceptance_rate=acceptance_rate,
        is_accepted=is_accepted,
        proposal=path.position,
        is_valid=jnp.isfinite(path.log_weight),
        rung_acceptance=mean_acceptance(path.acceptance, path.num_steps),
        num_evaluations=path.work.num_evaluations,
        num_failures=path.work.num_failures,
        outward_log_weights=path.increments[0],
        return_log_weights=path.increments[1],
        num_nans=path.work.num_nans,
        ladder=rungs.used_levels,
    )
    return init(position, logdensity_fn, rungs.levels), info


def build_kernel(
    mcmc_step_fn: Callable, mcmc_init_fn: Callable, transport_fn: TransportFn | None = None
) -> Callable:
    """Build a tempered-transition kernel.

    Parameters
    ----------
    mcmc_step_fn, mcmc_init_fn, transport_fn
        As in `as_top_level_api`.

    Returns
    -------
    ``kernel(rng_key, state, logdensity_fn, ladder, mcmc_parameters, num_mcmc_steps=1,
    num_rungs=None)``. Every array and count may be traced, so new values need no compilation;
    only concrete ones are checked.
    """
    return functools.partial(sweep, mcmc_step_fn, mcmc_init_fn, transport_fn, num_local_steps=0)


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
    """Tempered transitions as a BlackJAX sampling algorithm.

    Parameters
    ----------
    logdensity_fn
        The family, ``logdensity_fn(position, level)``. No level needs to be normalised.
    ladder
        Strictly monotonic levels of any spacing, target first.
    mcmc_step_fn
        A reversible kernel, ``mcmc_step_fn(rng_key, state, logdensity_fn, **parameters)``.
    mcmc_init_fn
        Makes its state, ``mcmc_init_fn(position, logdensity_fn)``.
    mcmc_parameters
        Its parameters. An array's first axis has one entry for each rung, or a single entry
        that all rungs share; scalars are shared.
    num_mcmc_steps
        Inner steps on a rung in each direction: one number, or one for each rung. None are taken
        at the target.
    num_rungs
        How many leading entries of a padded ladder count; all by default.
    transport_fn
        Carries a position between levels, ``transport_fn(position, from_level, to_level)``, and
        returns it with a `TransportInfo`. By default the position stays where it is.

    Returns
    -------
    A ``SamplingAlgorithm`` whose step returns a `TemperedState` and a `TemperedInfo`.

    Examples
    --------
    >>> import blackjax
    >>> def logdensity_fn(x, beta):
    ...     return -beta * jnp.sum((x**2 - 4) ** 2)
    >>> inner = blackjax.mala.build_kernel(), blackjax.mala.init, {"step_size": 0.02}
    >>> kernel = tb.tempered_transition(logdensity_fn, [1.0, 0.3, 0.1], *inner)
    >>> state, info = jax.jit(kernel.step)(jax.random.key(0), kernel.init(jnp.array([2.0])))
    >>> state.position.shape
    (1,)
    """
    arguments = ladder, mcmc_parameters, num_mcmc_steps, num_rungs
    make_rungs(*arguments)  # refuse bad arguments now, not at the first step
    kernel = build_kernel(mcmc_step_fn, mcmc_init_fn, transport_fn)
    return build_sampling_algorithm(kernel, init, logdensity_fn, (ladder,), arguments)
