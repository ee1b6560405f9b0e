"""Annealing both ways between a normalised reference and the modulus of the weight.

A *pass* takes a fresh draw of the reference to the weight, and a chain's draw to the reference. The
two log-weights give the modulus's integral by Bennett's acceptance ratio (`stats/bridge.py`).

The steps are underdamped Langevin ones without a Metropolis test. Their error in energy goes into
the log-weight, so any step size is exact (Geffner and Domke, arXiv:2107.04150). The reference's own
force is integrated exactly, as a rotation, so a step feels only how the two densities differ.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from thimble_blackjax._core.types import Count, Position, Positions, PRNGKey, RealScalar
from thimble_blackjax._core.value import Value, static, stored
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.contours.euler_flow import EulerFlow
from thimble_blackjax.contours.preconditioned import PreconditionedFlow
from thimble_blackjax.measure.integral.reference import Mixture, Windows
from thimble_blackjax.samplers.base import Record, Sampler, Setup, State
from thimble_blackjax.samplers.worldvolume import WorldvolumeHMC
from thimble_blackjax.tracing.flat import FlatModel

_FRICTION = 0.7  # in inverse widths of the reference
_MAX_KICK = 3.0  # beside a zero of the weight the force has no bound
_NUM_ARCS = 256  # on which the worldvolume's smooth potential is averaged


@stored("schedule")
class Schedule(NamedTuple):
    """The way from the reference to the weight, whose share grows as a power of the steps taken."""

    num_steps: Count
    step_size: RealScalar
    power: RealScalar


class Pass(NamedTuple):
    log_weights: jax.Array  # forward and reverse
    end: Position  # of the forward way
    uniforms: jax.Array  # two that are left over


class Annealing(Value):
    """What a pass needs, with nothing to compile for windows or steps that are not there."""

    mixture: Mixture
    windows: Windows | None
    schedule: Schedule
    has_steps: bool = static()

    def one_pass(self, setup: Setup, rng_key: PRNGKey, point: Position) -> Pass:
        # One call makes all but the steps' random numbers, since each call is slow to compile.
        rng_key, steps_key = jax.random.split(rng_key) if self.has_steps else (rng_key, rng_key)
        normals = jax.random.normal(rng_key, (4 + 4 * point.size,))
        normals = jax.lax.optimization_barrier(normals).reshape(2, -1)
        drawn, uniforms = normals[:, : point.size], jax.scipy.special.ndtr(normals[:, point.size :])
        ways = jnp.arange(2), drawn, uniforms[:, 1:]
        logs, ends = jax.lax.map(lambda way: _one_way(self, setup, steps_key, point, *way), ways)
        return Pass(logs, ends[0], uniforms[:, 0])

    def jump(
        self, setup: Setup, rng_key: PRNGKey, position: Position, share: RealScalar = 1.0
    ) -> Position:
        """With probability ``share``, a pass as a tempered transition through the reference."""

        def attempt(key: PRNGKey) -> Position:
            (forward, reverse), end, uniforms = self.one_pass(setup, key, position)
            is_accepted = jnp.log(uniforms[0]) < forward - reverse  # never if that is NaN
            return jnp.where(is_accepted & (self.has_steps | (uniforms[1] < share)), end, position)

        if not self.has_steps:  # cheaper to make in vain than to compile a choice
            return attempt(rng_key)
        coin_key, key = jax.random.split(rng_key)
        return jax.lax.cond(jax.random.bernoulli(coin_key, share), attempt, lambda _: position, key)


class Jumping(Sampler):
    """A sampler whose state is a position, and which jumps before a ``share`` of its draws.

    That carries a chain to whatever the reference covers, such as a symmetry's other copies and far
    tails. Means may not need those, but the integral does.
    """

    sampler: Sampler
    annealing: Annealing
    share: RealScalar

    def step(
        self, rng_key: PRNGKey, state: State, model: FlatModel, contour: Contour
    ) -> tuple[State, Record]:
        jump_key, key = jax.random.split(rng_key)
        setup = Setup(model, contour, self.sampler)
        position = self.annealing.jump(setup, jump_key, state["position"], self.share)
        return self.sampler.draw(key, {"position": jnp.asarray(position)}, model, contour)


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


def _one_way(
    annealing: Annealing,
    setup: Setup,
    steps_key: PRNGKey,
    point: Position,
    is_reverse: jax.Array,
    drawn: jax.Array,
    uniforms: jax.Array,
) -> tuple[jax.Array, Position]:
    """Half a pass: the log-weight that its path has when taken forwards, and where it ends."""
    mixture, windows, schedule = annealing.mixture, annealing.windows, annealing.schedule
    point = point if windows is None else windows.unrolled(point, uniforms[1:])
    noises = mixture.standardised(point)
    shares = jax.nn.softmax(jnp.where(is_reverse, mixture.log_terms(noises), mixture.log_shares))
    component = jnp.minimum(jnp.sum(jnp.cumsum(shares) < uniforms[0]), len(shares) - 1)

    # Any force is exact, so a contour with a cheap stand-in for its density steers by that.
    exact, guide = functools.partial(log_modulus, setup), None
    if isinstance(setup.contour, PreconditionedFlow):
        guide = functools.partial(setup.contour.guide, model=setup.model)

    def excess(noise: jax.Array, logdensity_fn: Callable) -> jax.Array:
        """The log-ratio of the weight's modulus to the reference."""
        place = mixture.place(component, noise)
        others = noise[None] if len(shares) == 1 else mixture.standardised(place)
        window = 0.0 if windows is None else windows.log_value(place)
        return logdensity_fn(place) + window - jax.nn.logsumexp(mixture.log_terms(others))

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
        fresh = jax.random.normal(
            jax.random.fold_in(steps_key, 2 * index + is_reverse), noise.shape
        )
        noise, momentum = rotated(noise, kept * momentum + jnp.sqrt(1 - kept**2) * fresh, size / 2)
        value, force = jax.value_and_grad(excess)(noise, guide or exact)
        share = ((rung + 0.5) / jnp.maximum(schedule.num_steps, 1)) ** schedule.power
        kicked = momentum + jnp.clip(jnp.nan_to_num(size * share * force), -_MAX_KICK, _MAX_KICK)
        work = jnp.where(is_reverse, 1, -1) * _kinetic_change(momentum, kicked)
        return *rotated(noise, kicked, size / 2), log_weight + jnp.where(
            is_end, 0.0 if guide else value, work
        )

    end = start = jnp.where(is_reverse, noises[component], drawn)
    log_weight = jnp.zeros(())
    if annealing.has_steps:  # else no gradient is compiled, which for a flow takes seconds
        carry = start, drawn, log_weight
        end, _, log_weight = jax.lax.fori_loop(0, schedule.num_steps + 1, step, carry)
    if guide or not annealing.has_steps:
        log_weight += excess(jnp.where(is_reverse, start, end), exact)
    return jnp.where(jnp.isnan(log_weight), -jnp.inf, log_weight), mixture.place(component, end)
