"""Local steps at the target, followed by one tempered transition."""

import functools
from collections.abc import Callable, Mapping

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm, build_sampling_algorithm
from blackjax.mcmc import random_walk
from blackjax.types import PRNGKey

from thimble_blackjax._core.types import Count, Counts, Levels, PyTree, RealScalar
from thimble_blackjax.mcmc._rungs import make_rungs, step_count
from thimble_blackjax.mcmc.tempered_transition import TemperedInfo, TemperedState, init, sweep
from thimble_blackjax.mcmc.transport import TransportFn

__all__ = ["TemperedInfo", "TemperedState", "as_top_level_api", "build_kernel", "init"]


def build_kernel(
    mcmc_step_fn: Callable, mcmc_init_fn: Callable, transport_fn: TransportFn | None = None
) -> Callable:
    """Build a sweep kernel.

    Returns
    -------
    ``kernel(rng_key, state, logdensity_fn, ladder, mcmc_parameters, num_mcmc_steps=1,
    num_rungs=None, num_local_steps=10)``. Every array and count may be traced.
    """
    return functools.partial(sweep, mcmc_step_fn, mcmc_init_fn, transport_fn)


def _random_walk_step(
    rng_key: PRNGKey, state: random_walk.RWState, logdensity_fn: Callable, sigma: RealScalar = 1.0
) -> tuple[random_walk.RWState, random_walk.RWInfo]:
    """BlackJAX's Gaussian random walk, with its scale as an array that can vary by rung."""
    sigma = jnp.asarray(sigma, jnp.result_type(*jax.tree.leaves(state.position)))
    step = random_walk.build_additive_step()
    return step(rng_key, state, logdensity_fn, random_walk.normal(sigma))


def as_top_level_api(
    logdensity_fn: Callable,
    ladder: Levels,
    mcmc_step_fn: Callable | None = None,
    mcmc_init_fn: Callable | None = None,
    mcmc_parameters: Mapping[str, PyTree] | None = None,
    num_mcmc_steps: Counts = 1,
    *,
    num_local_steps: Count = 10,
    num_rungs: Count | None = None,
    transport_fn: TransportFn | None = None,
) -> SamplingAlgorithm:
    """Local steps and a tempered transition as one BlackJAX sampling algorithm.

    Parameters
    ----------
    logdensity_fn, ladder, num_mcmc_steps, num_rungs, transport_fn
        As for `tempered_transition`.
    mcmc_step_fn, mcmc_init_fn, mcmc_parameters
        The inner kernel, as for `tempered_transition`. The default is BlackJAX's Gaussian random
        walk, whose one parameter is its scale ``sigma`` (1 unless given).
    num_local_steps
        Inner steps at the target, with the first rung's parameters, before the transition.

    Returns
    -------
    A ``SamplingAlgorithm`` whose step returns a `TemperedState` and a `TemperedInfo`, whose
    counts include the local steps.

    Examples
    --------
    >>> def logdensity_fn(x, beta):
    ...     return -beta * jnp.sum((x**2 - 4) ** 2)
    >>> kernel = tb.tempered_sweep(logdensity_fn, [1.0, 0.3, 0.1], mcmc_parameters={"sigma": 0.3})
    >>> state, info = jax.jit(kernel.step)(jax.random.key(0), kernel.init(jnp.array([2.0])))
    >>> state.position.shape
    (1,)
    """
    if mcmc_step_fn is None and mcmc_init_fn is None:
        mcmc_step_fn, mcmc_init_fn = _random_walk_step, random_walk.init
    if mcmc_step_fn is None or mcmc_init_fn is None:
        raise ValueError("mcmc_step_fn and mcmc_init_fn belong together; pass both or neither.")
    parameters = {} if mcmc_parameters is None else mcmc_parameters
    # Refuse bad arguments now, not at the first step.
    make_rungs(ladder, parameters, num_mcmc_steps, num_rungs)
    step_count("num_local_steps", num_local_steps)
    arguments = ladder, parameters, num_mcmc_steps, num_rungs, num_local_steps
    kernel = build_kernel(mcmc_step_fn, mcmc_init_fn, transport_fn)
    return build_sampling_algorithm(kernel, init, logdensity_fn, (ladder,), arguments)
