"""Reversible steps on a flowed surface, each for one flow solve: that of ``point_fn(position)``."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.scipy.linalg import solve_triangular

from thimble_blackjax._core.types import Position, PRNGKey, RealMatrix, RealScalar, RealVector
from thimble_blackjax.contours.surface import Point, Surfaces
from thimble_blackjax.samplers.jumps import Modes, metropolis
from thimble_blackjax.samplers.records import StepInfo

PointFn = Callable[[Position], Point]
Step = Callable[[PRNGKey, Point, PointFn, RealScalar], tuple[Point, StepInfo]]

NUM_JUMPS = 4  # in one draw


def _proposal(point: Point, step_size: RealScalar) -> tuple[jax.Array, jax.Array]:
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


def _log_transition(root: RealMatrix, noise: RealVector) -> jax.Array:
    return jnp.sum(jnp.log(abs(jnp.diagonal(root))) - noise**2 / 2)


def _metropolis(
    rng_key: PRNGKey, old: Point, new: Point, log_bias: RealScalar
) -> tuple[Point, StepInfo]:
    point, acceptance = metropolis(rng_key, new.logdensity - old.logdensity + log_bias, old, new)
    return point, StepInfo(acceptance, jnp.ones((), int), jnp.isneginf(new.logdensity).astype(int))


def langevin(
    rng_key: PRNGKey, point: Point, point_fn: PointFn, step_size: RealScalar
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
    rng_key: PRNGKey, point: Point, point_fn: PointFn, step_size: RealScalar
) -> tuple[Point, StepInfo]:
    """The paper's step: isotropic on the start plane. BlackJAX's would not keep the solve."""
    noise_key, accept_key = jax.random.split(rng_key)
    move = step_size * jax.random.normal(noise_key, point.position.shape)
    return _metropolis(accept_key, point, point_fn(point.position + move), 0.0)


def jumps(
    rng_key: PRNGKey, point: Point, surfaces: Surfaces, flow_time: RealScalar, modes: Modes
) -> Point:
    """A few jumps between the modes of the surface."""

    def jump(point: Point, keys: PRNGKey) -> tuple[Point, None]:
        noise = jax.random.normal(keys[0], (modes.noise_size,))
        proposal, log_bias = modes.propose(noise, point.position, surfaces.model.space)
        return _metropolis(keys[1], point, surfaces.point(proposal, flow_time), log_bias)[0], None

    return jax.lax.scan(jump, point, jax.random.split(rng_key, (NUM_JUMPS, 2)))[0]


BEST_ACCEPTANCE: dict[Step, float] = {langevin: 0.6, random_walk: 0.3}
