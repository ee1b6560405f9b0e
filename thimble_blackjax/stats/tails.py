"""Whether a few draws carry a mean, so that its variance may not exist.

A tail that falls as size^(-1/k) has the index k, and an infinite variance from k = 1/2 on. Chains
enter such a tail too seldom and then stay too long. So every draw counts, repeats included: the
distinct values alone would show about half the index.
"""

import math
from typing import NamedTuple

import numpy as np

from thimble_blackjax.stats.ratio import ROUNDING

# A variance that rests on so many blocks of draws is known, whatever the tail. A run asks for more
# before it stops, or it would stop just when it has missed the far tail for long enough.
_ENOUGH_CARRIERS, AMPLE_CARRIERS = 100, 250
_MIN_TAIL, _MAX_FITTED = 20, 1024
_GAP = 20  # times the mean spacing, which chance exceeds once in 5e8
_DRAWS_PER_TAIL = 5  # the tail is at most a fifth of the draws
MIN_ESS = _MIN_TAIL * _DRAWS_PER_TAIL
# The shares in the index of a Pareto fit to the draws, Hill's estimate for them, and a Pareto fit
# to sums over blocks. The first is unbiased but noisy, and too low where chains miss the far tail.
# The second is steady, but too high for light tails. The third grows where chains stick.
_SHARES = (0.35, 0.35, 0.3)
_BATCH_EXCESS = 0.2  # a chain that sticks gives batches' means a heavier tail than its draws have
# An index is heavy above the first of these, if it is also clearly above the second; and clearly
# light if it is one error below the third. Simulated chains with known indices set them.
_HEAVY, _MODERATE, _LIGHT = 0.48, 0.40, 0.45
# Effective draws for each unit of squared skewness, up to a limit.
_ESS_PER_SKEW, _MAX_SKEW_ESS = 100, 20_000


class Tail(NamedTuple):
    """For each element: `num_carriers`, and the three numbers of `fit` or else NaN."""

    carriers: np.ndarray
    shape: np.ndarray
    noise: np.ndarray
    hill: np.ndarray

    def is_heavy(self, count: int) -> np.ndarray:
        """Whether the variance seems infinite, given that ``count`` tails were looked at."""
        sigmas = 1.5 + 0.4 * math.sqrt(2 * math.log(max(count, 1)))
        limit = np.maximum(_HEAVY, _MODERATE + sigmas * self.noise)
        return (self.carriers < _ENOUGH_CARRIERS) & (self.shape > limit)

    def is_in_doubt(self) -> np.ndarray:
        """Whether an infinite variance cannot be ruled out."""
        return np.maximum(self.shape + self.noise, self.hill) > _LIGHT


def pareto_shape(excesses: np.ndarray) -> float:
    """The shape k of a generalised Pareto fit to sorted excesses, by Zhang and Stephens' method.

    Moments from order 1/k on are infinite. ArviZ has this fit, but under no name common to its
    versions.
    """
    count = len(excesses)
    size = 30 + math.isqrt(count)
    steps = 1 - np.sqrt(size / (np.arange(size) + 0.5))
    rates = 1 / excesses[-1] + steps / (3 * excesses[count // 4])
    shapes = np.log1p(-rates[:, None] * excesses).mean(axis=1)
    likelihood = count * (np.log(-rates / shapes) - shapes - 1)
    rate = np.average(rates, weights=np.exp(likelihood - likelihood.max()))
    return float(np.log1p(-rate * excesses).mean())


def _block_width(num_draws: int, ess: np.ndarray | float) -> np.ndarray:
    """Draws in a block that is worth about two independent ones."""
    return 2 * np.ceil(num_draws / ess).astype(int)


def _block_sums(residuals: np.ndarray, width: int) -> np.ndarray:
    return np.add.reduceat(residuals, np.arange(0, residuals.shape[-1], width), axis=-1)


def num_carriers(residuals: np.ndarray, ess: np.ndarray) -> np.ndarray:
    """The effective number of blocks of draws that make up the variance of each row's mean."""
    widths, counts = _block_width(residuals.shape[1], ess), np.empty(len(residuals))
    for width in np.unique(widths):
        sums = _block_sums(residuals[widths == width], width)
        squares = sums.real**2 + sums.imag**2
        counts[widths == width] = squares.sum(axis=1) ** 2 / np.sum(squares**2, axis=1)
    return counts


def skewness(residuals: np.ndarray) -> np.ndarray:
    """The larger skewness of each row's two parts. A row has the mean 0, and entries up to 1."""
    parts = np.stack([residuals.real, residuals.imag])
    squares = parts**2
    variance = squares.mean(axis=2)
    skew = abs(np.mean(squares * parts, axis=2)) / variance**1.5
    return np.where(variance > 1e6 * ROUNDING**2, skew, 0.0).max(axis=0)


def skew_shortfall(skewness: np.ndarray, ess: np.ndarray | float) -> np.ndarray:
    """How many times its draws a mean needs, if a few rare ones make all of its error.

    A short run that has met too few of them is both off and too sure.
    """
    return np.nan_to_num(np.minimum(_ESS_PER_SKEW * skewness**2, _MAX_SKEW_ESS) / ess)


def _has_gap(top: np.ndarray) -> bool:
    """Whether sorted sizes lie in clusters, as those of a nearly whole charge do.

    A Pareto fit takes the next cluster for a heavy tail. In a true one, the spacings of the
    logarithms times their ranks are exponential, all with one mean.
    """
    spacings = np.diff(np.log(np.unique(top)))
    scaled = spacings * np.arange(len(spacings), 0, -1)
    return len(scaled) > _GAP and bool(scaled.max() > _GAP * scaled.mean())


def _indices(series: np.ndarray, count: int) -> tuple[float, float]:
    """A Pareto fit's index and Hill's, for the ``count`` values furthest from the median."""
    some = series[:: 1 + len(series) // 2048]
    sizes = abs(series - complex(np.median(some.real), np.median(some.imag)))
    sizes = sizes[sizes > ROUNDING * sizes.max()]
    if (count := min(count, len(sizes) // _DRAWS_PER_TAIL)) < _MIN_TAIL:
        return math.nan, math.nan
    top = np.sort(np.partition(sizes, -count - 1)[-count - 1 :])
    step = 1 + count // _MAX_FITTED
    excesses = top[1 + step // 2 :: step] - top[0]
    is_continuous = excesses[len(excesses) // 4] > ROUNDING * top[0]
    hill = float(np.log(top[1:] / top[0]).mean())
    shape = pareto_shape(excesses) if is_continuous else math.nan
    return hill if shape > hill and _has_gap(top) else shape, hill


def fit(rows: np.ndarray, singles: np.ndarray | None, ess: float) -> tuple[float, float, float]:
    """The tail index of a series of residuals, its error, and Hill's estimate alone.

    If the ``rows`` are the means of batches, ``singles`` holds one draw of each.
    """
    width = int(_block_width(len(rows), ess))
    count = int(3 * math.sqrt(2 * len(rows) / width))  # independent draws, as in PSIS
    of_blocks = _indices(_block_sums(rows, width), count)[0]

    def mean_and_hill(series: np.ndarray) -> tuple[float, float]:
        found = np.array([*_indices(series, count * width // 2), of_blocks])
        mean = np.nansum(_SHARES * found) / np.sum(_SHARES * np.isfinite(found))
        return (mean, found[1]) if np.isfinite(found[1]) else (math.nan, math.nan)

    shape, hill = mean_and_hill(rows if singles is None else singles)
    if singles is not None:
        shape = np.fmax(shape, mean_and_hill(rows)[0] - _BATCH_EXCESS)
    return shape, 1.5 / math.sqrt(min(count, ess / _DRAWS_PER_TAIL)), hill
