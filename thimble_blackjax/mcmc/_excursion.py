"""Local steps at the target, then Neal's walk down a ladder and back, as one loop.

One loop serves every rung and both directions, so the inner kernel and the transport are each
compiled once, whatever the ladder's length.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from blackjax.types import Array, ArrayTree, PRNGKey

from thimble_blackjax.mcmc._rungs import Rungs, Work, explore, hop
from thimble_blackjax.mcmc.transport import TransportFn


class Excursion(NamedTuple):
    """The walk so far."""

    visit: Array  # 0 is the target, rungs.size - 1 the far end, twice that the target again
    start: ArrayTree  # after the local steps: where a rejected transition stays
    position: ArrayTree
    log_weight: Array
    increments: Array  # (outward or return, gap)
    acceptance: Array  # summed per rung
    num_steps: Array
    work: Work


def walk(
    rng_key: PRNGKey,
    position: ArrayTree,
    logdensity_fn: Callable,
    mcmc_step_fn: Callable,
    mcmc_init_fn: Callable,
    transport_fn: TransportFn | None,
    rungs: Rungs,
    num_local_steps: Array | int,
) -> Excursion:
    """Walk out and back, stopping at the first impossible hop (``log_weight`` is then -inf)."""
    far = rungs.size - 1

    def rung_of(visit: Array) -> Array:
        return far - jnp.abs(far - visit)

    def arrive(path: Excursion) -> Excursion:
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

    def visit(path: Excursion) -> Excursion:
        is_first, rung = path.visit == 0, rung_of(path.visit)
        path = jax.lax.cond(is_first, lambda path: path, arrive, path)
        # The far rung's outward and return moves follow each other; the last visit has none.
        passes = jnp.where(rung == far, 2, 1) * (rung > 0) * jnp.isfinite(path.log_weight)
        num_steps = jnp.where(is_first, num_local_steps, passes * rungs.num_steps[rung])
        key = jax.random.fold_in(rng_key, path.visit)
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
    path = Excursion(
        visit=jnp.zeros((), int),
        start=position,
        position=position,
        log_weight=jnp.zeros(()),
        increments=jnp.full((2, length - 1), jnp.nan, float),
        acceptance=jnp.zeros(length),
        num_steps=jnp.zeros(length, int),
        work=Work.of(),
    )
    return jax.lax.while_loop(
        lambda path: (path.visit <= 2 * far) & jnp.isfinite(path.log_weight), visit, path
    )
