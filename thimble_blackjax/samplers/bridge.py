"""Annealing both ways between a normalised reference and the modulus of the weight.

A *pass* takes a fresh draw of the reference to the weight, and a chain's draw to the reference. The
two log-weights give the modulus's integral by Bennett's acceptance ratio (`stats/bridge.py`).

The steps are underdamped Langevin ones without a Metropolis test. Their error in energy goes into
the log-weight, so any step size is exact (Geffner and Domke, arXiv:2107.04150). The reference's own
force is integrated exactly, as a rotation, so a step feels only how the two densities differ.
"""

import functools
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from thimble_blackjax._compile import jit
from thimble_blackjax._types import Count, Position, Positions, PRNGKey, Reals, RealScalar
from thimble_blackjax.contours.euler_flow import EulerFlow
from thimble_blackjax.samplers.base import Record, Setup, State
from thimble_blackjax.samplers.reference import Mixture, Windows
from thimble_blackjax.samplers.worldvolume import WorldvolumeHMC
from thimble_blackjax.stats.bridge import FORWARD, LOG_SCALE, REVERSE, SIDE

POINT = "point"  # in a record: where the chain is, in the coordinates that a bridge needs

_PREFIX = "bridge_"
_FRICTION = 0.7  # in inverse widths of the reference
_MAX_KICK = 3.0  # beside a zero of the weight the force has no bound
_NUMBERS_PER_CALL, _MAX_PASSES_PER_CALL = 2**15, 512
_NUM_ARCS = 256  # on which the worldvolume's smooth potential is averaged


class Schedule(NamedTuple):
    """The way from the reference to the weight, whose share grows as a power of the steps taken."""

    num_steps: Count
    step_size: RealScalar
    power: RealScalar


class Divide(NamedTuple):
    """The plane that chains were slowest to cross. Unless they cross it, they miss some volume."""

    normal: Reals
    offset: RealScalar


def features(points: Positions, period: Reals) -> Reals:
    """Coordinates in which an angle is a point of a circle."""
    is_angle = np.isfinite(period)
    turns = np.exp(2j * np.pi * points[..., is_angle] / period[is_angle])
    return np.concatenate([points[..., ~is_angle], turns.real, turns.imag], axis=-1)


class Bridge(NamedTuple):
    """Everything that a pass needs. One is made on every ``stride``-th draw."""

    mixture: Mixture
    windows: Windows
    schedule: Schedule
    divide: Divide
    log_scale: RealScalar = 0.0  # a guess at the log of the integral; it only affects the error
    stride: Count = 1

    def to_tuning(self) -> dict[str, np.ndarray]:
        """The stored form."""
        entries = {"log_scale": self.log_scale, "stride": self.stride}
        for name in _PARTS:
            entries |= {f"{name}_{key}": x for key, x in getattr(self, name)._asdict().items()}
        return {_PREFIX + key: np.asarray(value) for key, value in entries.items()}

    @classmethod
    def from_tuning(cls, tuning: Mapping[str, np.ndarray]) -> "Bridge | None":
        """The inverse of `to_tuning`; None for a run that measures ratios alone."""
        if f"{_PREFIX}stride" not in tuning:
            return None
        parts: dict = {
            name: kind(*(tuning[f"{_PREFIX}{name}_{key}"] for key in kind._fields))
            for name, kind in _PARTS.items()
        }
        return cls(**parts, log_scale=tuning[LOG_SCALE], stride=tuning[f"{_PREFIX}stride"])

    def log_weights(
        self, setup: Setup, key: PRNGKey, chain: int, numbers: np.ndarray, points: Positions
    ) -> Reals:
        """The forward and the reverse log-weight of a pass for each point, as (pass, 2)."""
        rows = int(np.clip(_NUMBERS_PER_CALL // points.shape[1], 1, _MAX_PASSES_PER_CALL))
        windows = self.windows if np.isfinite(self.windows.period).any() else None
        fixed, found = (setup, self.mixture, windows, self.schedule, key, chain), [np.empty((0, 2))]
        for first in range(0, len(points), rows):
            count = min(rows, len(points) - first)
            chosen = np.minimum(first + np.arange(rows), len(points) - 1)
            has_steps = bool(self.schedule.num_steps)
            logs = _passes(*fixed, numbers[chosen], points[chosen], count, has_steps=has_steps)
            found.append(np.asarray(logs)[:count])
        return np.concatenate(found)

    def records(
        self, setup: Setup, key: PRNGKey, chain: int, first: int, raw: Positions
    ) -> dict[str, np.ndarray]:
        """What is stored for consecutive draws of one chain, given their `POINT` entries."""
        points, numbers = points_of(setup, raw), first + np.arange(len(raw))
        is_due = numbers % self.stride == 0
        logs = self.log_weights(setup, key, chain, numbers[is_due], points[is_due])
        terms = np.zeros((len(raw), 2))
        terms[is_due] = special.expit((logs - self.log_scale) * [1, -1])
        heights = features(points, np.asarray(self.windows.period)) @ self.divide.normal
        return {
            FORWARD: terms[:, 0],
            REVERSE: terms[:, 1],
            LOG_SCALE: np.full(len(raw), self.log_scale),
            SIDE: (heights > self.divide.offset).astype(np.int8),
        }


_PARTS: dict[str, type[Mixture | Windows | Schedule | Divide]] = {
    "mixture": Mixture,
    "windows": Windows,
    "schedule": Schedule,
    "divide": Divide,
}


def raw_point(setup: Setup, state: State, record: Record) -> jax.Array:
    """A draw's free position, and on the worldvolume also its angle between the walls."""
    if not isinstance(sampler := setup.sampler, WorldvolumeHMC):
        return jnp.asarray(record["position"])
    return jnp.append(record["position"], state["position"][-1] / sampler.radius)


def points_of(setup: Setup, raw: Positions) -> Positions:
    """`raw_point`s with the worldvolume's angle stretched over the whole line."""
    if not isinstance(setup.sampler, WorldvolumeHMC):
        return raw
    share = np.clip(np.arccos(np.cos(raw[..., -1:])) / np.pi, 1e-15, 1 - 1e-15)
    return np.concatenate([raw[..., :-1], special.ndtri(share)], axis=-1)


def log_modulus(setup: Setup, point: Position) -> jax.Array:
    """The log-density of the draws, each counted with the modulus of its weight.

    It is normalised so that its integral times the average phase is that of exp(-S).
    """
    model, contour, sampler = setup
    position = point[: model.size] / (1.0 if model.units is None else model.units)
    if not isinstance(sampler, WorldvolumeHMC):
        return contour.logdensity(position, model)
    assert isinstance(contour, EulerFlow)

    # The sampler and the weight each bring one factor of exp(-W).
    def log_factor(angle: RealScalar) -> jax.Array:
        return -2 * sampler.potential @ jnp.cos(jnp.arange(len(sampler.potential)) * angle)

    angle, low = jnp.pi * jax.scipy.special.ndtr(point[-1]), sampler.min_flow_time
    surface = contour.replace(time=low + (contour.time - low) * (1 - jnp.cos(angle)) / 2)
    everywhere = jax.vmap(log_factor)(jnp.pi * (jnp.arange(_NUM_ARCS) + 0.5) / _NUM_ARCS)
    log_mean = jax.nn.logsumexp(everywhere) - math.log(_NUM_ARCS)
    across = log_factor(angle) - log_mean + jax.scipy.stats.norm.logpdf(point[-1])
    return surface.logdensity(position, model) + across


def _kinetic_change(before: jax.Array, after: jax.Array) -> jax.Array:
    return (after - before) @ (after + before) / 2


def _log_weight(
    setup: Setup,
    mixture: Mixture,
    windows: Windows | None,
    schedule: Schedule,
    rng_key: PRNGKey,
    point: Position,
    is_reverse: jax.Array,
    has_steps: bool,
) -> jax.Array:
    """One way of a pass. Either way it is the log-weight of the path taken forwards."""
    normal_key, uniform_key = jax.random.split(rng_key)
    uniforms = jax.random.uniform(uniform_key, (1 + point.size * (windows is not None),))
    point = point if windows is None else windows.unrolled(point, uniforms[1:])
    noises = mixture.standardised(point)
    shares = jax.nn.softmax(jnp.where(is_reverse, mixture.log_terms(noises), mixture.log_shares))
    component = jnp.minimum(jnp.sum(jnp.cumsum(shares) < uniforms[0]), len(shares) - 1)

    def excess(noise: jax.Array) -> jax.Array:
        """The log-ratio of the weight's modulus to the reference."""
        place = mixture.place(component, noise)
        others = noise[None] if len(shares) == 1 else mixture.standardised(place)
        window = 0.0 if windows is None else windows.log_value(place)
        return log_modulus(setup, place) + window - jax.nn.logsumexp(mixture.log_terms(others))

    def rotated(noise: jax.Array, momentum: jax.Array, angle: jax.Array) -> tuple:
        cosine, sine = jnp.cos(angle), jnp.sin(angle)
        return cosine * noise + sine * momentum, cosine * momentum - sine * noise

    # The ratio at the weight's end is one more turn of this loop, so that it compiles only once.
    def step(index: jax.Array, carry: tuple) -> tuple:
        noise, momentum, log_weight = carry
        rung = jnp.where(is_reverse, schedule.num_steps - index, index)
        is_end = rung == schedule.num_steps
        size = jnp.where(is_end, 0.0, schedule.step_size)
        kept = jnp.exp(-_FRICTION * schedule.step_size) * (index > 0)
        fresh = jax.random.normal(jax.random.fold_in(normal_key, index + 1), noise.shape)
        noise, momentum = rotated(noise, kept * momentum + jnp.sqrt(1 - kept**2) * fresh, size / 2)
        value, force = jax.value_and_grad(excess)(noise)
        share = ((rung + 0.5) / jnp.maximum(schedule.num_steps, 1)) ** schedule.power
        kicked = momentum + jnp.clip(jnp.nan_to_num(size * share * force), -_MAX_KICK, _MAX_KICK)
        work = jnp.where(is_reverse, 1, -1) * _kinetic_change(momentum, kicked)
        return *rotated(noise, kicked, size / 2), log_weight + jnp.where(is_end, value, work)

    drawn = jax.random.normal(jax.random.fold_in(normal_key, 0), point.shape)
    start = jnp.where(is_reverse, noises[component], drawn)
    if has_steps:
        log_weight = jax.lax.fori_loop(0, schedule.num_steps + 1, step, (start, drawn, 0.0))[2]
    else:  # spares compiling the gradient, which for a flow takes seconds
        log_weight = excess(start)
    return jnp.where(jnp.isnan(log_weight), -jnp.inf, log_weight)


@functools.partial(jit, static_argnames="has_steps")
def _passes(
    setup: Setup,
    mixture: Mixture,
    windows: Windows | None,
    schedule: Schedule,
    rng_key: PRNGKey,
    chain: Count,
    numbers: jax.Array,
    points: jax.Array,
    count: Count,
    has_steps: bool,
) -> jax.Array:
    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.fold_in(rng_key, chain), numbers)
    keys = jax.vmap(jax.random.split)(keys)

    def one(index: jax.Array, logs: jax.Array) -> jax.Array:
        row, way = jnp.divmod(index, 2)
        arguments = keys[row, way], points[row], way == 1, has_steps
        return logs.at[row, way].set(_log_weight(setup, mixture, windows, schedule, *arguments))

    return jax.lax.fori_loop(0, 2 * count, one, jnp.zeros((len(points), 2)))
