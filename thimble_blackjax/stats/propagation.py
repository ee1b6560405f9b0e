"""The error of a function of correlated means (Wolff, Comput. Phys. Commun. 156, 143).

To first order the function's error is that of the mean of one series: the means' residuals,
projected on its gradient. Derivatives are differences, so the function may be any code.
"""

from collections.abc import Callable, Iterator

import numpy as np

from thimble_blackjax.stats.pairs import from_pairs, to_pairs
from thimble_blackjax.stats.ratio import ROUNDING, Ratio, mean_of, unit_of

_BLOCKS_PER_CHAIN, _NUM_TRIALS = 16, 128
_STEP = 0.25  # of a mean's error
# The part of the scatter that the gradient may miss. The logarithm of a mean that is four errors
# from zero just passes, which is also what a ratio asks of its denominator.
_MAX_CURVATURE = 0.3
_COLUMNS = 64  # results that are projected at once


class Dependence:
    """Which means a function depends on, found by moving whole groups of them by a few errors."""

    def __init__(
        self, function: Callable[[np.ndarray], np.ndarray], means: np.ndarray, errors: np.ndarray
    ) -> None:
        self._function, self._means, self._value = function, means, function(means)
        sizes = np.where(np.isfinite(errors), abs(errors), 1 + np.nan_to_num(abs(means)))
        # Unequal steps do not cancel in a difference.
        self._steps = sizes * from_pairs(np.random.default_rng(0).uniform(2, 4, (len(means), 2)))

    def on(self, group: np.ndarray) -> np.ndarray:
        """Which results change with these means."""
        changes = np.zeros(self._value.shape, bool)
        for sign in (1, -1) if len(group) else ():
            moved = self._means.copy()
            moved[group] = np.nan_to_num(moved[group]) + sign * self._steps[group]
            result = self._function(moved)
            changes |= (result != self._value) & ~(np.isnan(result) & np.isnan(self._value))
        return changes

    def among(self, group: np.ndarray) -> Iterator[int]:
        """The members of ``group`` that matter, by halving it."""
        if not self.on(group).any():
            return
        if len(group) == 1:
            yield int(group[0])
        else:
            for half in np.array_split(group, 2):
                yield from self.among(half)


def _fluctuations(residuals: np.ndarray) -> np.ndarray:
    """Likely errors of all the means together: random sums over blocks of draws."""
    num_chains, num_draws, size = residuals.shape
    edges = np.unique(np.arange(_BLOCKS_PER_CHAIN) * num_draws // _BLOCKS_PER_CHAIN)
    sums = np.add.reduceat(residuals, edges, axis=1).reshape(-1, size) / (num_chains * num_draws)
    return np.random.default_rng(0).normal(size=(_NUM_TRIALS, len(sums))) @ sums


@np.errstate(all="ignore")
def propagate(
    function: Callable[[np.ndarray], np.ndarray],
    means: np.ndarray,
    residuals: np.ndarray,
    redundancy: float = 1.0,
) -> Ratio:
    """``function(means)``, for complex vectors, given the residuals (chain, draw, mean).

    The error is infinite where the function is far from linear within the errors. ``redundancy``
    is how many times the residuals hold each draw.
    """
    center = to_pairs(means).ravel()
    residuals = to_pairs(residuals).reshape(*residuals.shape[:2], -1)
    # A mean that is not finite spoils only the results that use it.
    residuals = np.where(np.isfinite(residuals).all(axis=(0, 1)), residuals, 0.0)

    def at(change: np.ndarray) -> np.ndarray:
        return function(from_pairs((center + units * change).reshape(-1, 2)))

    # Each mean is measured in a unit of its own, so that no square or slope leaves the range.
    units = unit_of(residuals, (0, 1))
    residuals *= np.sqrt(redundancy) / units
    value, trials = function(means), _fluctuations(residuals)
    steps = _STEP * trials.std(axis=0)
    gradient = np.zeros((len(center), len(value)), complex)
    for index in np.flatnonzero(units * steps > ROUNDING * np.repeat(abs(means), 2)):
        change = steps[index] * (np.arange(len(center)) == index)
        gradient[index] = (at(change) - at(-change)) / (2 * steps[index])

    parts = [
        mean_of(value[own] + residuals @ gradient[:, own])
        for own in (slice(first, first + _COLUMNS) for first in range(0, len(value), _COLUMNS))
    ]
    _, error, r_hat, ess = (np.concatenate(field) for field in zip(*parts, strict=True))
    missed = to_pairs(np.array([at(trial) for trial in trials]) - value - trials @ gradient)
    curvature = np.hypot.reduce(missed, axis=0) / np.sqrt(len(trials))
    bound = _MAX_CURVATURE * abs(error) + 1e3 * ROUNDING * abs(value)
    is_linear = np.hypot(*curvature.T) <= bound
    errors = np.where(is_linear[:, None], np.hypot(to_pairs(error), curvature), np.inf)
    return Ratio(value, from_pairs(errors), r_hat, ess / redundancy)
