"""Particles annealed through flow time, to measure each surface and to seed the chains.

They are reweighted and resampled at every level, so they stay spread over the thimbles in about
the right shares.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.arrays import select
from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.keys import quick_key
from thimble_blackjax._core.types import Array, Count, Flag, Position, Positions, RealScalar
from thimble_blackjax.contours.surface import Point, Surfaces
from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.samplers.surface_steps import BEST_ACCEPTANCE, Step, langevin
from thimble_blackjax.samplers.transport import lift
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.flows.rounds import NUM_CHAINS, StepSize, stacked
from thimble_blackjax.warmup.task import Task

NUM_PARTICLES = 64
NUM_STEPS = 10  # that a particle or a local chain takes at a time
_MAX_LOG_WEIGHT = 8.0  # either way from the median


class Particle(NamedTuple):
    point: Point  # blank on the plane
    base: Position  # what stays fixed between flow times
    height: RealScalar  # the log-density of `base`


class Level(NamedTuple):
    """What the particles found at one flow time."""

    particles: Particle  # all of them, along the first axis
    flow_time: float
    step_size: float
    length: float = 0.0  # standard deviation of the log-weight from the level below
    average_phase: float = 0.0  # its modulus
    phase_error: float = 0.0
    failed_share: float = 0.0  # of the lifts
    lift_solves: float = 0.0

    def resized(self, count: int) -> "Level":
        """With the first ``count`` particles, or with copies if there are too few."""
        particles = jax.tree.map(lambda x: x[np.arange(count) % len(x)], self.particles)
        return self._replace(particles=particles)


@functools.partial(jit, static_argnames="step_fn")
def _move(
    seed: Count,
    old: Particle,
    surfaces: Surfaces,
    lifting: tuple[RealScalar, RealScalar, Flag],
    step_size: RealScalar,
    num_steps: Count,
    step_fn: Step,
) -> tuple[Particle, RealScalar, Count, Array]:
    """Lift a particle and take steps; return it, the lift's height and solves, and two means."""
    flow_time, width, keep_start = lifting

    # The lift is the loop's first turn, so that the flow compiles once.
    def turn(carry: tuple) -> tuple:
        index, (point, _, _), first, sums = carry
        is_first, lifts = index == 0, []

        def point_fn(position: Position) -> Point:
            base = jnp.where(is_first, old.base, position)
            lifts.append(lift(surfaces, base, flow_time, width, keep_start | ~is_first))
            return lifts[0][0]._replace(is_lift=jnp.array(False))

        point, info = step_fn(quick_key(seed + index), point, point_fn, step_size)
        point = select(is_first, lifts[0][0], point)
        volume = jnp.linalg.slogdet(surfaces.plane.along(point.jacobian))[1]
        base = jnp.where(keep_start, point.position, surfaces.plane.project(point.field))
        height = point.logdensity - jnp.where(keep_start, 0.0, volume)
        terms = jnp.stack([info.acceptance_rate, jnp.exp(-1j * point.phase)])
        first, sums = select(is_first, ((height, lifts[0][1]), sums), (first, sums + terms))
        return index + 1, Particle(point, base, height), first, sums

    def goes_on(carry: tuple) -> Flag:
        return (carry[0] <= num_steps) & jnp.isfinite(carry[2][0])

    _, new, first, sums = jax.lax.while_loop(
        goes_on, turn, (0, old, (0.0, 0), np.zeros(2, complex))
    )
    return new, *first, sums / num_steps


@dataclasses.dataclass
class Particles:
    """Moves particles between flow times with the sampler's kind of step, and counts the solves."""

    task: Task
    surfaces: Surfaces
    width: np.float64  # of a thimble
    keep_start: np.bool_ = np.False_  # see `transport`
    solves: int = 0

    def on_plane(self, positions: Positions, step_size: float | None = None) -> Level:
        """The level at flow time zero."""
        model, plane = self.surfaces.model, self.surfaces.plane
        heights = -probe(model, np.asarray(plane.embed(positions))).action.real
        particles = Particle(stacked([Point.blank(model.size)] * len(heights)), positions, heights)
        return Level(particles, 0.0, step_size or float(self.width) * model.size**-0.25)

    def spread(self, starts: Level, flow_time: float, num_steps: int) -> Level | None:
        """For particles that are no draws: find the step size, then let them spread out."""
        level: Level | None = starts
        for count in (num_steps // 4, num_steps // 2, num_steps):
            level = level and self.anneal(level, flow_time, count, reweight=False)
        return level

    def anneal(
        self, below: Level, flow_time: float, num_steps: int, reweight: bool = True
    ) -> Level | None:
        """Carry a level to another flow time; None if no particle gets there."""
        step_fn = getattr(self.task.settings.preset.sampler, "step_fn", langevin)
        step_size = StepSize(below.step_size, BEST_ACCEPTANCE[step_fn])
        fixed = self.surfaces, (float(flow_time), self.width, self.keep_start)
        count, arrived, solves = len(below.particles.base), [], []
        for index, seed in enumerate(self.task.random.integers(2**62, size=count)):
            old = jax.tree.map(lambda x, index=index: x[index], below.particles)
            new, height, num_solves, (acceptance, phase) = jax.device_get(
                _move(seed, old, *fixed, step_size.latest, num_steps, step_fn=step_fn)
            )
            solves.append(int(num_solves))
            if np.isfinite(height):
                arrived.append((new, height - old.height if reweight else 0.0, phase))
                step_size.update(acceptance.real)
            if len(arrived) >= NUM_CHAINS and is_past(self.task.deadline):
                break
        self.solves += sum(solves) + num_steps * len(arrived)
        if not arrived:
            return None
        particles, logs, phases = stacked(arrived)
        # A few extreme weights would leave one survivor; the steps have partly made up for them.
        logs = np.clip(logs - np.median(logs), -_MAX_LOG_WEIGHT, _MAX_LOG_WEIGHT)
        weights = np.exp(np.minimum(logs, np.quantile(logs, 0.9)))
        weights /= weights.sum()
        # Systematic resampling. BlackJAX's does the same, but takes 0.4 s to compile.
        ticks = (self.task.random.permutation(count) + self.task.random.uniform()) / count
        chosen = np.searchsorted(np.cumsum(weights[:-1]), ticks)
        return Level(
            jax.tree.map(lambda x: x[chosen], particles),
            float(flow_time),
            step_size.average,
            length=float(logs.std()),
            average_phase=float(abs(weights @ phases)),
            phase_error=float(np.linalg.norm(weights * (phases - weights @ phases))),
            failed_share=1 - len(arrived) / len(solves),
            lift_solves=float(np.mean(solves)),
        )
