"""What `integrate` adds to a sampler: passes on some of its draws, and their records."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.types import Count, Positions, PRNGKey, Reals, RealScalar
from thimble_blackjax._core.value import stored
from thimble_blackjax.measure.base import Recorder
from thimble_blackjax.measure.integral.annealing import Annealing, Jumping, Schedule, points_of
from thimble_blackjax.measure.integral.reference import Mixture, Windows
from thimble_blackjax.samplers.base import Setup
from thimble_blackjax.samplers.chains import Raw
from thimble_blackjax.stats.bridge import FORWARD, LOG_SCALE, REVERSE, SIDE

_NUMBERS_PER_CALL, _MAX_PASSES_PER_CALL = 2**15, 512


@stored("divide")
class Divide(NamedTuple):
    """The plane that chains were slowest to cross. Unless they cross it, they miss some volume."""

    normal: Reals
    offset: RealScalar

    def sides(self, points: Positions, period: Reals) -> np.ndarray:
        return (features(points, period) @ self.normal > self.offset).astype(np.int8)


def features(points: Positions, period: Reals) -> Reals:
    """Coordinates in which an angle is a point of a circle."""
    is_angle = np.isfinite(period)
    turns = np.exp(2j * np.pi * points[..., is_angle] / period[is_angle])
    return np.concatenate([points[..., ~is_angle], turns.real, turns.imag], axis=-1)


@stored("bridge")
class Bridge(Recorder):
    """A tuned reference and schedule. A pass is measured on every ``stride``-th draw."""

    mixture: Mixture
    windows: Windows
    schedule: Schedule
    divide: Divide
    log_scale: RealScalar = 0.0  # a guess at the log of the integral; it only affects the error
    stride: Count = 1
    jump_share: RealScalar = 0.0  # see `Jumping`

    @property
    def annealing(self) -> Annealing:
        windows = self.windows if np.isfinite(np.asarray(self.windows.period)).any() else None
        return Annealing(self.mixture, windows, self.schedule, bool(self.schedule.num_steps))

    def drawing(self, setup: Setup) -> Setup:
        if not self.jump_share:
            return setup
        return setup._replace(sampler=Jumping(setup.sampler, self.annealing, self.jump_share))

    def log_weights(
        self, setup: Setup, key: PRNGKey, chain: int, numbers: np.ndarray, points: Positions
    ) -> Reals:
        """Those of a pass for each point, as (pass, 2), keyed by its chain and its number."""
        rows = int(np.clip(_NUMBERS_PER_CALL // points.shape[1], 1, _MAX_PASSES_PER_CALL))
        fixed, found = (self.annealing, setup, jax.random.fold_in(key, chain)), [np.empty((0, 2))]
        for first in range(0, len(points), rows):
            count = min(rows, len(points) - first)
            chosen = np.minimum(first + np.arange(rows), len(points) - 1)
            found.append(
                np.asarray(_passes(*fixed, numbers[chosen], points[chosen], count))[:count]
            )
        return np.concatenate(found)

    def records(
        self, setup: Setup, key: PRNGKey, chain: int, first: int, raw: Raw
    ) -> dict[str, np.ndarray]:
        points, numbers = points_of(setup, raw.point), first + np.arange(len(raw.point))
        is_due = numbers % self.stride == 0
        logs = self.log_weights(setup, key, chain, numbers[is_due], points[is_due])
        terms = np.zeros((len(points), 2))
        terms[is_due] = special.expit((logs - self.log_scale) * [1, -1])
        return {
            FORWARD: terms[:, 0],
            REVERSE: terms[:, 1],
            LOG_SCALE: np.full(len(points), self.log_scale),
            SIDE: self.divide.sides(points, np.asarray(self.windows.period)),
        }


@jit
def _passes(
    annealing: Annealing,
    setup: Setup,
    rng_key: PRNGKey,
    numbers: jax.Array,
    points: jax.Array,
    count: Count,
) -> jax.Array:
    def one(row: jax.Array, logs: jax.Array) -> jax.Array:
        key = jax.random.fold_in(rng_key, numbers[row])
        return logs.at[row].set(annealing.one_pass(setup, key, points[row]).log_weights)

    return jax.lax.fori_loop(0, count, one, jnp.zeros((len(points), 2)))
