"""Particles annealed through flow time, to measure each surface and to seed the chains.

They are reweighted and resampled at every level, so they stay spread over the thimbles in about
the right shares.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.types import Count, Flag, Position, Positions, RealScalar
from thimble_blackjax.contours.surface import Point, Surfaces
from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.samplers.surface_steps import BEST_ACCEPTANCE, Step
from thimble_blackjax.samplers.transport import lift
from thimble_blackjax.warmup.clock import is_past

_MAX_LOG_WEIGHT = 8.0  # either way from the median
_WEIGHT_QUANTILE = 0.9  # larger weights are cut down to it
_LEAST_PARTICLES = 4  # are moved even when time has run out
_STEP_GAIN = 2.0


class Particle(NamedTuple):
    point: Point | None  # None on the plane
    base: Position  # what stays fixed between flow times
    height: RealScalar  # the log-density of `base`


class Level(NamedTuple):
    """What the particles found at one flow time."""

    flow_time: float
    step_size: float
    length: float  # standard deviation of the log-weight from the level below
    average_phase: float  # its modulus
    phase_error: float
    failed_share: float  # of the lifts
    lift_solves: float
    particles: list[Particle]


class Move(NamedTuple):
    """One particle, lifted to a flow time and moved there."""

    particle: Particle
    first_height: RealScalar  # -inf if the lift failed
    acceptance_rate: RealScalar
    mean_weight: jax.Array
    lift_solves: Count


@functools.partial(jit, static_argnames="step_fn")
def _move(
    surfaces: Surfaces,
    width: RealScalar,
    keep_start: Flag,
    seed: Count,
    base: Position,
    flow_time: RealScalar,
    step_size: RealScalar,
    num_steps: Count,
    step_fn: Step,
) -> Move:
    def particle(point: Point) -> Particle:
        volume = jnp.linalg.slogdet(surfaces.plane.along(point.jacobian))[1]
        base = jnp.where(keep_start, point.position, surfaces.plane.project(point.field))
        return Particle(point, base, point.logdensity - jnp.where(keep_start, 0.0, volume))

    def step(index: jax.Array, carry: tuple[Point, jax.Array]) -> tuple[Point, jax.Array]:
        key = jax.random.fold_in(jax.random.key(seed), index)
        point, info = step_fn(key, carry[0], lambda x: surfaces.point(x, flow_time), step_size)
        return point, carry[1] + jnp.stack([info.acceptance_rate, jnp.exp(-1j * point.phase)])

    point, num_solves = lift(surfaces, base, flow_time, width, keep_start)
    num_steps = jnp.where(point.logdensity > -jnp.inf, num_steps, 0)
    end, sums = jax.lax.fori_loop(0, num_steps, step, (point, jnp.zeros(2, complex)))
    acceptance, weight = sums / num_steps
    return Move(particle(end), particle(point).height, acceptance.real, weight, num_solves)


class Particles:
    """Moves particles between flow times with one kind of step, and counts the solves."""

    def __init__(
        self,
        surfaces: Surfaces,
        width: float,
        step_fn: Step,
        random: np.random.Generator,
        deadline: float | None,
    ) -> None:
        self.surfaces, self.width, self.step_fn = surfaces, np.float64(width), step_fn
        self.random, self.deadline = random, deadline
        self.keep_start: np.bool_ = np.False_  # see `transport`
        self.num_solves = 0

    def on_plane(self, positions: Positions) -> Level:
        """The level at flow time zero."""
        model, plane = self.surfaces.model, self.surfaces.plane
        heights = -probe(model, np.asarray(plane.embed(positions))).action.real
        particles = [Particle(None, *pair) for pair in zip(positions, heights, strict=True)]
        return Level(0.0, float(self.width) * model.size**-0.25, 0.0, 0.0, 0.0, 0.0, 0.0, particles)

    def move(self, base: Position, flow_time: float, step_size: float, num_steps: int) -> Move:
        """Lift ``base`` to a flow time, and take steps there."""
        fixed = self.surfaces, self.width, self.keep_start, self.random.integers(2**62)
        arguments = base, float(flow_time), float(step_size), int(num_steps)
        move = jax.device_get(_move(*fixed, *arguments, step_fn=self.step_fn))
        self.num_solves += int(move.lift_solves) + num_steps * bool(np.isfinite(move.first_height))
        return move

    def anneal(
        self, below: Level, flow_time: float, num_steps: int, reweight: bool = True
    ) -> Level | None:
        """Carry a level to another flow time; None if no particle gets there."""
        step_size, best = below.step_size, BEST_ACCEPTANCE[self.step_fn]
        particles: list[Particle] = []
        log_weights, phases, solves = [], [], []
        for old in below.particles:
            if len(particles) >= _LEAST_PARTICLES and is_past(self.deadline):
                break
            move = self.move(old.base, flow_time, step_size, num_steps)
            solves.append(move.lift_solves)
            if np.isfinite(move.first_height):
                particles.append(move.particle)
                log_weights.append(move.first_height - old.height if reweight else 0.0)
                phases.append(move.mean_weight)
                miss = move.acceptance_rate - best
                step_size *= np.exp(_STEP_GAIN * miss / np.sqrt(len(particles)))
        if not particles:
            return None
        # A few extreme weights would leave one survivor; the steps have partly made up for them.
        logs = np.array(log_weights) - np.median(np.array(log_weights))
        logs = np.clip(logs, -_MAX_LOG_WEIGHT, _MAX_LOG_WEIGHT)
        weights = np.exp(np.minimum(logs, np.quantile(logs, _WEIGHT_QUANTILE)))
        weights /= weights.sum()
        phase = weights @ phases
        error = np.sqrt(weights**2 @ abs(np.array(phases) - phase) ** 2)
        # Systematic resampling keeps the shares of the thimbles as they are.
        ticks = (np.arange(len(below.particles)) + self.random.uniform()) / len(below.particles)
        chosen = np.minimum(np.searchsorted(np.cumsum(weights), ticks), len(particles) - 1)
        return Level(
            flow_time=float(flow_time),
            step_size=float(step_size),
            length=float(logs.std()),
            average_phase=float(abs(phase)),
            phase_error=float(error),
            failed_share=1 - len(particles) / len(solves),
            lift_solves=float(np.mean(np.array(solves))),
            particles=[particles[index] for index in self.random.permutation(chosen)],
        )
