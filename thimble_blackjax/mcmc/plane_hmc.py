"""Reversible moves on the start plane, which need no flow: BlackJAX's HMC, tempered if need be."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from blackjax.mcmc import hmc

from thimble_blackjax.contour.plane import Plane
from thimble_blackjax.mcmc import tempered_sweep
from thimble_blackjax.model import FlatModel


def _logdensity(flat: FlatModel, plane: Plane, position: Any, power: Any) -> jax.Array:
    value = -power * flat.action(plane.embed(position)).real
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def _hmc_step(
    tuning: Mapping[str, Any], rng_key: Any, state: Any, logdensity_fn: Callable, step_size: Any
) -> Any:
    jitter_key, key = jax.random.split(rng_key)
    size, length = jax.random.uniform(jitter_key, (2,))
    # Varied lengths avoid resonances; the rare short step gets in and out of steep corners.
    step_size = step_size * jnp.where(size < 0.1, 0.1 + 5 * size, 0.6 + 0.6 * size)
    num_steps = jnp.ceil(tuning["plane_num_steps"] * (0.4 + length)).astype(int)
    kernel = hmc.build_kernel()
    return kernel(key, state, logdensity_fn, step_size, tuning["plane_variances"], num_steps)


def step(
    rng_key: Any, position: Any, flat: FlatModel, tuning: Mapping[str, Any], power: Any = 1.0
) -> tuple[jax.Array, jax.Array]:
    """One move under |weight|^power; returns the position and the acceptance probability."""
    family = functools.partial(_logdensity, flat, Plane.of(tuning))
    hmc_step = functools.partial(_hmc_step, tuning)
    if "plane_powers" not in tuning:
        logdensity_fn = functools.partial(family, power=power)
        state = hmc.init(position, logdensity_fn)
        state, info = hmc_step(rng_key, state, logdensity_fn, tuning["plane_step_size"])
        return state.position, info.acceptance_rate

    # Separate modes: a plain step or a tempered transition, at random to stay reversible.
    coin_key, key = jax.random.split(rng_key)
    is_plain = jax.random.bernoulli(coin_key)
    powers, count = tuning["plane_powers"], tuning["plane_num_powers"]
    state, info = tempered_sweep.build_kernel(hmc_step, hmc.init)(
        key,
        tempered_sweep.init(position, family, powers),
        family,
        powers,
        {"step_size": tuning["plane_step_sizes"]},
        num_mcmc_steps=jnp.where(jnp.arange(len(powers)) == count - 1, 4, 1),
        num_rungs=jnp.where(is_plain, 1, count),
        num_local_steps=is_plain.astype(int),
    )
    return state.position, jnp.where(is_plain, info.local_acceptance_rate, info.acceptance_rate)
