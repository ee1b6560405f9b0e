"""A population carried up through flow time, to measure each surface and to seed the chains.

Members are reweighted and resampled at every level, so they stay spread over the thimbles in
about the right shares.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._compile import jit
from thimble_blackjax.adaptation.scouts import is_past
from thimble_blackjax.contour.probe import probe
from thimble_blackjax.contour.surface import Point, Surfaces
from thimble_blackjax.contour.transport import lift
from thimble_blackjax.mcmc.surface_steps import BEST_ACCEPTANCE
from thimble_blackjax.model import FlatModel


class Level(NamedTuple):
    """What the population found at one flow time."""

    flow_time: float
    step_size: float
    length: float  # standard deviation of the log-weight from the level below
    phase: float  # modulus of the average phase
    phase_error: float
    failed_share: float  # of the lifts
    lift_solves: float
    members: list["Member"]


class Member(NamedTuple):
    point: Any
    base: Any  # what stays fixed between flow times
    height: Any  # the log-density of `base`


@functools.partial(jit, static_argnames="step_fn")
def _advance(
    flat: FlatModel,
    tuning: Any,
    seed: Any,
    base: Any,
    flow_time: Any,
    step_size: Any,
    num_steps: Any,
    step_fn: Callable,
) -> Any:
    surfaces, keep_start = Surfaces.of(flat, tuning), tuning["keep_start"]

    def member(point: Point) -> Member:
        volume = jnp.linalg.slogdet(surfaces.plane.along(point.jacobian))[1]
        base = jnp.where(keep_start, point.position, surfaces.plane.project(point.field))
        return Member(point, base, point.logdensity - jnp.where(keep_start, 0.0, volume))

    def step(index: Any, carry: Any) -> Any:
        key = jax.random.fold_in(jax.random.key(seed), index)
        point, info = step_fn(key, carry[0], lambda x: surfaces.point(x, flow_time), step_size)
        return point, carry[1] + jnp.stack([info.acceptance_rate, jnp.exp(-1j * point.phase)])

    point, num_solves = lift(surfaces, base, flow_time, tuning["width"], keep_start)
    num_steps = jnp.where(point.logdensity > -jnp.inf, num_steps, 0)
    end, sums = jax.lax.fori_loop(0, num_steps, step, (point, jnp.zeros(2, complex)))
    return member(end), member(point).height, sums / num_steps, num_solves


class Population:
    """Moves members between flow times with one kind of step, and counts the solves."""

    def __init__(
        self,
        flat: FlatModel,
        tuning: dict[str, Any],
        step_fn: Callable,
        random: np.random.Generator,
        deadline: float | None,
    ) -> None:
        self.flat, self.tuning, self.step_fn = flat, tuning, step_fn
        self.random, self.deadline = random, deadline
        self.num_solves = 0

    def on_plane(self, positions: np.ndarray) -> Level:
        """The level at flow time zero."""
        plane = Surfaces.of(self.flat, self.tuning).plane
        heights = -probe(self.flat, plane.embed(positions)).action.real
        members = [Member(None, *pair) for pair in zip(positions, heights, strict=True)]
        step_size = float(self.tuning["width"]) * self.flat.size**-0.25
        return Level(0.0, step_size, 0.0, 0.0, 0.0, 0.0, 0.0, members)

    def advance(self, base: Any, flow_time: float, step_size: float, num_steps: int) -> Any:
        """Lift ``base`` and take steps; return the member, its first height, means and cost."""
        seed = self.random.integers(2**62)
        arguments = base, float(flow_time), float(step_size), int(num_steps)
        result = jax.device_get(
            _advance(self.flat, self.tuning, seed, *arguments, step_fn=self.step_fn)
        )
        self.num_solves += int(result[3]) + num_steps * bool(np.isfinite(result[1]))
        return result

    def climb(
        self, below: Level, flow_time: float, num_steps: int, reweight: bool = True
    ) -> Level | None:
        """Carry a level to another flow time; None if no member gets there."""
        step_size, best = below.step_size, BEST_ACCEPTANCE[self.step_fn]
        members: list[Member] = []
        log_weights, phases, solves = [], [], []
        for old in below.members:
            if len(members) >= 4 and is_past(self.deadline):
                break
            new, height, (acceptance, phase), count = self.advance(
                old.base, flow_time, step_size, num_steps
            )
            solves.append(count)
            if np.isfinite(height):
                members.append(new)
                log_weights.append(height - old.height if reweight else 0.0)
                phases.append(phase)
                step_size *= np.exp(2 * (acceptance.real - best) / np.sqrt(len(members)))
        if not members:
            return None
        # A few extreme weights would leave one survivor; the steps have partly made up for them.
        logs = np.clip(np.subtract(log_weights, np.median(log_weights)), -8, 8)
        weights = np.exp(np.minimum(logs, np.quantile(logs, 0.9)))
        weights /= weights.sum()
        phase = weights @ phases
        error = np.sqrt(weights**2 @ abs(np.array(phases) - phase) ** 2)
        # Systematic resampling keeps the shares of the thimbles as they are.
        ticks = (np.arange(len(below.members)) + self.random.uniform()) / len(below.members)
        chosen = np.minimum(np.searchsorted(np.cumsum(weights), ticks), len(members) - 1)
        return Level(
            flow_time=float(flow_time),
            step_size=float(step_size),
            length=float(logs.std()),
            phase=float(abs(phase)),
            phase_error=float(error),
            failed_share=1 - len(members) / len(solves),
            lift_solves=float(np.mean(solves)),
            members=[members[index] for index in self.random.permutation(chosen)],
        )
