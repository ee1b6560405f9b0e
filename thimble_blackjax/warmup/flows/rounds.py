"""Trial chains of a compiled kernel, and the rule that tunes every step size on a flow."""

import functools
import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, TypeVar

import jax
import numpy as np
from blackjax.adaptation.step_size import DualAveragingAdaptationState, dual_averaging_adaptation

from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.keys import quick_key
from thimble_blackjax._core.precision import float64
from thimble_blackjax._core.types import Positions, PyTree
from thimble_blackjax.warmup.pilot.chains import TARGET_ACCEPTANCE

Tree = TypeVar("Tree")

NUM_CHAINS = 4
MIN_ROUNDS, MAX_ROUNDS = 4, 12  # in which something is measured
CLEAR_PHASE = 6.0  # errors from zero


@jit
def _adapt(state: DualAveragingAdaptationState, acceptance: float, target: float) -> PyTree:
    # An update stands for many draws, and BlackJAX's own gain would make it overshoot.
    return dual_averaging_adaptation(target, gamma=0.08)[1](state, acceptance)


class StepSize:
    """BlackJAX's dual averaging, centred on ``first`` and not on ten times that."""

    def __init__(self, first: float, target: float = TARGET_ACCEPTANCE) -> None:
        center, self._target = np.log(first), target
        self._state = DualAveragingAdaptationState(center, center, np.int64(1), 0 * center, center)
        self.latest = self.average = float(first)

    def update(self, acceptance: float) -> float:
        self._state = jax.device_get(_adapt(self._state, float(acceptance), self._target))
        self.latest, self.average = map(math.exp, self._state[:2])
        return self.latest

    def update_from_round(self, acceptances: np.ndarray) -> float:
        """The median chain decides, so that one in a tight corner does not slow the others."""
        return self.update(np.median(acceptances.mean(axis=1)))


@functools.partial(jit, static_argnames=("kernel", "length"))
def _chain(seed: int, position: jax.Array, tuning: tuple, kernel: Callable, length: int) -> PyTree:
    return kernel(jax.random.split(quick_key(seed), length), position, *tuning)


class Rounds(NamedTuple):
    """Runs ``kernel(rng_keys, position, *tuning)``, which makes one draw for each key."""

    kernel: Callable
    length: int
    random: np.random.Generator

    def run(self, positions: Positions, *tuning: PyTree) -> PyTree:
        """One round from the last of ``positions``. Both they and the result are (chain, draw)."""

        @float64()
        def chain(seed: int, start: Positions) -> PyTree:
            draws = _chain(seed, start, tuning, kernel=self.kernel, length=self.length)
            return jax.device_get(draws)

        seeds = self.random.integers(2**62, size=len(positions))
        with ThreadPoolExecutor(2) as pool:
            return stacked(list(pool.map(chain, seeds, positions[:, -1])))


def stacked(trees: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def joined(rounds: Sequence[Tree]) -> Tree:
    return jax.tree.map(lambda *leaves: np.hstack(leaves), *rounds)


def far_apart(draws: np.ndarray, count: int) -> np.ndarray:
    """Starts for any number of chains, evenly spaced along the trial chains."""
    rows = draws.reshape(-1, *draws.shape[2:])
    return rows[-1 - np.arange(count) * len(rows) // count]
