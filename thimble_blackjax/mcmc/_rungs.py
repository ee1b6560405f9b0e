"""What the tempering kernels share: a checked ladder, moves on a rung and hops between rungs."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.types import Array, ArrayTree, PRNGKey
from jax.typing import ArrayLike

from thimble_blackjax._core import checks
from thimble_blackjax._core.precision import is_traced
from thimble_blackjax._core.types import Count, Counts, Levels, PyTree
from thimble_blackjax.mcmc.transport import TransportFn, identity


class Work(NamedTuple):
    """The counts that inner kernels and transports report."""

    num_evaluations: Array
    num_failures: Array
    num_nans: Array

    @classmethod
    def of(
        cls, num_evaluations: ArrayLike = 0, num_failures: ArrayLike = 0, num_nans: ArrayLike = 0
    ) -> "Work":
        return cls(*(jnp.asarray(n).astype(int) for n in (num_evaluations, num_failures, num_nans)))

    def plus(self, other: "Work") -> "Work":
        return jax.tree.map(jnp.add, self, other)


class Rungs(NamedTuple):
    """A ladder with the inner kernel's settings on each rung; made by `make_rungs`."""

    levels: Array
    size: Array  # how many leading entries count
    num_steps: Array
    parameters: dict[str, PyTree]

    @property
    def used_levels(self) -> Array:
        """With NaN in the padding."""
        return jnp.where(jnp.arange(len(self.levels)) < self.size, self.levels, jnp.nan)

    def parameters_at(self, rung: Array) -> dict[str, PyTree]:
        def pick(leaf: PyTree) -> PyTree:
            # Scalars pass untouched, because some must stay static (a function, a tree depth).
            return leaf if np.ndim(leaf) == 0 else leaf[0 if len(leaf) == 1 else rung]

        return jax.tree.map(pick, self.parameters)


def step_count(name: str, value: Counts, length: int | None = None) -> Array:
    """Check a number of steps, which may be given per rung if ``length`` is."""
    if not is_traced(value):
        for count in np.ravel(value):
            checks.integer(name, count, minimum=0)
    counts = jnp.asarray(value).astype(int)
    if counts.shape not in ([()] if length is None else [(), (1,), (length,)]):
        rule = "one number" if length is None else f"one number, or one for each of {length} rungs"
        raise ValueError(f"{name} has shape {counts.shape}; pass {rule}.")
    return counts if length is None else jnp.broadcast_to(counts, (length,))


def as_levels(ladder: Levels) -> Array:
    """The ladder as a vector. Its order is left to `make_rungs`, which knows the padding."""
    try:
        levels = jnp.asarray(ladder)
    except (TypeError, ValueError):
        levels = jnp.empty(0)
    if levels.ndim != 1 or levels.size < 2 or jnp.iscomplexobj(levels):
        raise ValueError("ladder must hold two or more real numbers; pass a list, target first.")
    return levels


def make_rungs(
    ladder: Levels,
    mcmc_parameters: Mapping[str, PyTree],
    num_mcmc_steps: Counts,
    num_rungs: Count | None,
) -> Rungs:
    """Check a kernel's arguments, as far as they are concrete, and bundle them."""
    levels = as_levels(ladder)
    length = len(levels)
    size = length if num_rungs is None else num_rungs
    if not is_traced(size):
        size = checks.integer("num_rungs", size, 1, length)
        if size > 1 and not is_traced(ladder):
            checks.ladder("ladder", np.asarray(ladder)[:size])
    if not isinstance(mcmc_parameters, Mapping):
        raise ValueError("mcmc_parameters must be a dict of the inner kernel's keyword arguments.")

    def per_rung(name: str, leaf: PyTree) -> PyTree:
        if not isinstance(leaf, list | tuple) and np.ndim(leaf) == 0:
            return leaf
        leaf = jnp.asarray(leaf)
        if len(leaf) not in (1, length):
            raise ValueError(
                f"mcmc_parameters[{name!r}] has shape {leaf.shape}, but its first axis must be "
                f"{length} (one entry a rung) or 1; pass value[None] to share it between rungs."
            )
        return leaf

    parameters = {
        name: jax.tree.map(
            lambda leaf, name=name: per_rung(name, leaf),
            value,
            is_leaf=lambda node: type(node) in (list, tuple),
        )
        for name, value in mcmc_parameters.items()
    }
    num_steps = step_count("num_mcmc_steps", num_mcmc_steps, length)
    return Rungs(levels, jnp.clip(jnp.asarray(size, int), 1, length), num_steps, parameters)


def beyond(old: ArrayTree, new: ArrayTree) -> ArrayTree:
    """The position after the same move again.

    An inner kernel rejects a forbidden proposal without a word, so this stands in for those.
    """

    def extend(before: Array, after: Array) -> Array:
        return 2 * after - before if jnp.issubdtype(jnp.result_type(after), jnp.inexact) else after

    return jax.tree.map(extend, old, new)


def explore(
    rng_key: PRNGKey,
    position: ArrayTree,
    logdensity_fn: Callable,
    mcmc_step_fn: Callable,
    mcmc_init_fn: Callable,
    rungs: Rungs,
    rung: Array,
    num_steps: Array,
) -> tuple[ArrayTree, Array, Work]:
    """Take inner steps on one rung; return the position, the summed acceptance and the work."""
    level, parameters = rungs.levels[rung], rungs.parameters_at(rung)

    def rung_logdensity(x: ArrayTree) -> Array:
        return logdensity_fn(x, level)

    def step(index: Array, carry: tuple) -> tuple:
        state, accepted, work = carry
        key = jax.random.fold_in(rng_key, index)
        state, info = mcmc_step_fn(key, state, rung_logdensity, **parameters)
        done = Work.of(*(getattr(info, name, 0) for name in Work._fields))
        return state, accepted + getattr(info, "acceptance_rate", jnp.nan), work.plus(done)

    nothing = jnp.zeros(()), Work.of()

    def move() -> tuple:
        # An inner state caches values of its own rung, so it is made afresh on each.
        start = mcmc_init_fn(position, rung_logdensity)
        state, accepted, work = jax.lax.fori_loop(0, num_steps, step, (start, *nothing))
        is_nan = jnp.isnan(rung_logdensity(beyond(position, state.position)))
        return state.position, accepted, work.plus(Work.of(num_nans=is_nan))

    return jax.lax.cond(num_steps > 0, move, lambda: (position, *nothing))


def hop(
    position: ArrayTree,
    logdensity_fn: Callable,
    transport_fn: TransportFn | None,
    from_level: Array,
    to_level: Array,
) -> tuple[ArrayTree, Array, Work]:
    """Carry a position to another level; return it, the log-weight (or -inf) and the work."""
    # Not read from the inner state, whose cached value may omit a part, such as a Gaussian prior.
    before = logdensity_fn(position, from_level)
    moved, info = (transport_fn or identity)(position, from_level, to_level)
    after = logdensity_fn(moved, to_level)
    log_weight = after - before + info.log_det_jacobian
    # +inf and NaN count as impossible too: a Metropolis test would accept the former.
    log_weight = jnp.where(info.is_valid & jnp.isfinite(log_weight), log_weight, -jnp.inf)
    is_nan = jnp.isnan(before) | (info.is_valid & jnp.isnan(after))
    work = Work.of(info.num_evaluations, jnp.logical_not(info.is_valid), is_nan)
    return moved, log_weight.astype(float), work


def mean_acceptance(total: Array, num_steps: Array) -> Array:
    """The mean inner acceptance of each rung; NaN where no step was taken."""
    return jnp.where(num_steps > 0, total / jnp.maximum(num_steps, 1), jnp.nan)
