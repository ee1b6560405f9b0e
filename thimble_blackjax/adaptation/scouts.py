"""A band of short HMC chains on the start plane, and what can be read from their draws."""

import copy
import time
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax import presets
from thimble_blackjax._compile import jit
from thimble_blackjax.contours.plane import Plane
from thimble_blackjax.flat import FlatModel

NUM_SCOUTS, _DRAWS = 32, 16
_ACCEPTANCE = 0.8
_MAX_LEAPFROGS = 128
_RUNAWAY = 1e8
_LEAST_SECONDS = 3.0


class Draws(NamedTuple):
    """Arrays of shape (scout, draw, ...)."""

    position: Any
    action: Any
    gradient: Any
    observables: dict[str, Any]


class _Heated(NamedTuple):
    plane: Plane
    power: Any

    def logdensity(self, position: Any, flat: FlatModel) -> Any:
        return self.power * self.plane.logdensity(position, flat)


@jit
def _round(
    flat: FlatModel, tuning: Any, seed: Any, positions: Any, step_sizes: Any, power: Any, gain: Any
) -> Any:
    def advance(carry: Any, key: Any) -> Any:
        position, step_size = carry
        own = tuning | {"plane_step_size": step_size}
        _, plane, hmc = presets.to_setup("plane", own, flat)
        position, acceptance = hmc.move(key, position, flat, _Heated(plane, power))
        field = plane.embed(position)
        action, gradient = jax.value_and_grad(flat.action, holomorphic=True)(field)
        step_size = step_size * jnp.exp(gain * (acceptance - _ACCEPTANCE))
        # Capped, because under a pure phase every step is accepted; a heated weight is wider.
        step_size = jnp.minimum(step_size, 10.0 / power)
        return (position, step_size), Draws(position, action, gradient, flat.observables(field))

    keys = jax.random.split(jax.random.key(seed), (NUM_SCOUTS, _DRAWS))
    return jax.lax.map(lambda x: jax.lax.scan(advance, x[:2], x[2]), (positions, step_sizes, keys))


def is_past(deadline: float | None) -> bool:
    return deadline is not None and time.monotonic() > deadline


class Scouts:
    """The chains' positions and tuning. ``tuning`` holds what `plane_hmc.step` reads."""

    def __init__(
        self, flat: FlatModel, plane: Plane, random: np.random.Generator, deadline: float | None
    ) -> None:
        self.flat, self.random, self.deadline = flat, random, deadline
        start = getattr(plane, "center", flat.start)
        self.positions = np.tile(start, (NUM_SCOUTS, 1))
        self.step_sizes = np.full(NUM_SCOUTS, 0.3 * flat.size**-0.25)
        self.tuning: dict[str, Any] = presets._write(plane) | {
            "plane_variances": np.minimum(1.0, (flat.period / 4) ** 2),
            "plane_num_steps": np.float64(4),
        }
        self.run(1, gain=1.5)
        if deadline is not None:  # compiling may have used it up, and cheap models need so little
            self.deadline = max(deadline, time.monotonic() + _LEAST_SECONDS)

    def copy(self) -> "Scouts":
        twin = copy.copy(self)
        twin.tuning = dict(self.tuning)
        return twin

    def run(self, rounds: int, gain: float = 0.0, power: float = 1.0) -> Draws:
        """Draw; with a ``gain``, each scout adapts its step size on the way."""
        parts: list[Draws] = []
        while len(parts) < rounds and not (parts and is_past(self.deadline)):
            state = self.random.integers(2**62), self.positions, self.step_sizes
            ends, draws = jax.device_get(_round(self.flat, self.tuning, *state, power, gain))
            self.positions, self.step_sizes = map(np.array, ends)
            parts.append(draws)
        return jax.tree.map(lambda *arrays: np.concatenate(arrays, axis=1), *parts)

    def settle(self) -> bool:
        """Adapt until the scales stop changing; False if the scouts run off instead."""
        level, reach = np.inf, np.where(np.isinf(self.flat.period), _RUNAWAY, np.inf)
        for _ in range(24):
            self.run(1, gain=1.5)
            draws = self.run(1, gain=0.3)
            heights = draws.action.real
            is_near = (abs(draws.position - self.flat.start) < reach).all()
            if not (is_near and np.isfinite(heights).all() and heights.min() > -(_RUNAWAY**1.5)):
                return False
            change = self.rescale(draws)
            is_level = abs(heights.mean() - level) < 0.2 + 0.3 * heights.std()
            if (change < 2 and is_level) or is_past(self.deadline):
                break
            level = heights.mean()
        return True

    def rescale(self, draws: Draws) -> float:
        """Fit the mass matrix and the trajectory's length; return the largest change of scale."""
        # Each scout's own scatter, so that separate modes do not count as one wide one.
        offsets = draws.position - draws.position.mean(axis=1, keepdims=True)
        offsets = offsets.reshape(-1, self.flat.size)
        old = self.tuning["plane_variances"]
        variances = np.clip(np.mean(offsets**2, axis=0), 1e-4 * old, (self.flat.period / 4) ** 2)
        ratios = variances / old
        step_size = np.median(self.step_sizes) / np.sqrt(np.median(ratios))
        self.step_sizes = np.full(NUM_SCOUTS, step_size)

        # A trajectory should cross the widest direction, found here by power iteration.
        scaled = np.clip(offsets, -self.flat.period / 3, self.flat.period / 3) / np.sqrt(variances)
        direction = np.cos(np.arange(self.flat.size))
        for _ in range(12):
            direction = (scaled[::2] @ direction) @ scaled[::2] + 1e-30
            direction /= np.linalg.norm(direction)
        width = max(1.0, np.sqrt(np.mean((scaled[len(scaled) // 2 :] @ direction) ** 2)))
        num_steps = np.clip(1.5 * width / step_size, 1, _MAX_LEAPFROGS)
        self.tuning |= {"plane_variances": variances, "plane_num_steps": num_steps}
        return float(np.exp(abs(np.log(ratios)).max()))

    def scatter(self) -> None:
        """Throw most scouts far out, to find other modes; recall those that land badly."""
        widths = np.sqrt(self.tuning["plane_variances"])
        reach = np.append(np.zeros(4), np.geomspace(2, 100, NUM_SCOUTS - 4))[:, None]
        throw = np.minimum(reach * widths, self.flat.period)
        self.positions = self.positions + throw * self.random.normal(size=self.positions.shape)
        usual = np.median(self.step_sizes)
        self.run(3, gain=1.5)
        draws = self.run(2, gain=0.3)
        with np.errstate(invalid="ignore"):
            heights = draws.action.real
            is_moving = (self.step_sizes > usual / 30) & (heights.std(axis=1) > 0)
            is_moving[:4] = True
            levels = np.where(is_moving, np.nan_to_num(heights.mean(axis=1), nan=np.inf), np.inf)
            (kept,) = np.nonzero(levels <= levels.min() + 8 + 2 * heights[levels.argmin()].std())
        chosen = np.resize(kept, NUM_SCOUTS)
        self.positions, self.step_sizes = self.positions[chosen], self.step_sizes[chosen]

    def freeze(self) -> Mapping[str, Any]:
        """Give all scouts one step size, and return the finished tuning."""
        step_size = np.quantile(self.step_sizes, 0.35)
        self.step_sizes = np.full(NUM_SCOUTS, step_size)
        return self.tuning | {"plane_step_size": step_size}

    @np.errstate(all="ignore")
    def r_hat(self, draws: Draws) -> float:
        """The scouts' largest disagreement on a coordinate or on the action."""
        is_periodic = np.isfinite(self.flat.period)
        turns = np.exp(2j * np.pi * draws.position / self.flat.period)
        coordinates = np.where(is_periodic, turns, draws.position)
        series = np.concatenate([coordinates, draws.action.real[..., None]], axis=2)
        within = series.var(axis=1).mean(axis=0) + 1e-20
        return float(np.sqrt(1 + series.mean(axis=1).var(axis=0) / within).max())
