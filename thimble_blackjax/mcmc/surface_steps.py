"""Reversible steps on a flowed surface, each for one flow solve: that of ``point_fn(position)``."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.mcmc.proposal import static_binomial_sampling
from jax.scipy.linalg import solve_triangular

from thimble_blackjax.contour.surface import Point


class StepInfo(NamedTuple):
    acceptance_rate: Any
    num_evaluations: Any  # flow solves
    num_failures: Any


def _proposal(point: Point, step_size: Any) -> tuple[jax.Array, jax.Array]:
    """R, with R^T R the metric, and the mean of R (move) / step_size, whose variance is 1."""
    # Where the flow stalls beside a zero it squeezes one direction flat, and the surface's metric
    # alone would propose huge moves along it. The start plane's own metric bounds them.
    rows = point.jacobian.real, point.jacobian.imag, jnp.eye(point.position.size)
    root = jnp.linalg.qr(jnp.vstack(rows), mode="r")
    drift = -step_size / 2 * solve_triangular(root, point.slope, trans="T")
    # Beside a pole of the gradient a drift would overshoot, and the chain would stick. So it fades
    # out beyond the length that it has for a well-tuned Gaussian.
    longest = 1 + drift.size ** (1 / 3)
    return root, drift / (1 + (drift @ drift / longest**2) ** 3)


def _log_transition(root: Any, noise: Any) -> jax.Array:
    return jnp.sum(jnp.log(abs(jnp.diagonal(root))) - noise**2 / 2)


def _metropolis(rng_key: Any, old: Point, new: Point, log_bias: Any) -> tuple[Point, StepInfo]:
    log_ratio = new.logdensity - old.logdensity + log_bias
    log_ratio = jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio)
    point, (_, acceptance, _) = static_binomial_sampling(rng_key, log_ratio, old, new)
    return point, StepInfo(acceptance, jnp.ones((), int), (new.logdensity == -jnp.inf).astype(int))


def langevin(
    rng_key: Any, point: Point, point_fn: Callable[[Any], Point], step_size: Any
) -> tuple[Point, StepInfo]:
    """A Metropolis-adjusted Langevin step that is nearly isotropic on the surface.

    On the start plane a thimble is far narrower one way than another. In the metric
    Re(J^H J) + 1, one step size serves every direction and every flow time.
    """
    noise_key, accept_key = jax.random.split(rng_key)
    normals = jax.random.normal(noise_key, (point.position.size + 1,))
    # The rims of a thimble need shorter steps than its middle.
    noise, step_size = normals[1:], step_size * jnp.exp(jnp.minimum(0.8 * normals[0] + 0.4, 0.0))
    root, drift = _proposal(point, step_size)
    move = step_size * solve_triangular(root, drift + noise)
    new = point_fn(point.position + move)
    new_root, new_drift = _proposal(new, step_size)
    back_noise = -new_root @ move / step_size - new_drift
    log_bias = _log_transition(new_root, back_noise) - _log_transition(root, noise)
    return _metropolis(accept_key, point, new, log_bias)


def random_walk(
    rng_key: Any, point: Point, point_fn: Callable[[Any], Point], step_size: Any
) -> tuple[Point, StepInfo]:
    """The paper's step: isotropic on the start plane. BlackJAX's would not keep the solve."""
    noise_key, accept_key = jax.random.split(rng_key)
    move = step_size * jax.random.normal(noise_key, point.position.shape)
    return _metropolis(accept_key, point, point_fn(point.position + move), 0.0)


BEST_ACCEPTANCE = {langevin: 0.6, random_walk: 0.3}
