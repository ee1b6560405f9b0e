"""The reweighted ratio sum(w O) / sum(w), with an error that allows for autocorrelation.

To first order the ratio's error is that of the mean of the residual (w O - ratio w) / mean(w),
so its error, R-hat and ESS are the residual's. They follow ArviZ's ``ess(method="mean")`` and
``rhat(method="split")``, and are computed here because the stopping rule calls them often:
importing ArviZ takes 3 to 4 s, and it neither bins long chains nor gives the summation window.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from thimble_blackjax.stats.pairs import from_pairs, to_pairs

MAX_BINS = 4096
MIN_DRAWS = 4  # two in each half of a chain
ROUNDING = 1e-12  # relative scatter below which a quantity counts as constant
RESOLVED_SIGMAS = 4.0
# A ratio's error falls as the square of the average phase. A run free to stop while that is noisy
# stops when it is too high by luck: at a 15% error, 8% of such runs miss by three sigma.
MAX_PHASE_ERROR = 0.05
_FALSE_ALARMS = 5e-4  # of one check, were errors exactly normal; real tails are wider
_BLOCK = 2**19  # numbers handled at once


class Ratio(NamedTuple):
    """Arrays of the observable's shape. R-hat and ESS are the worse of the two parts'."""

    value: np.ndarray
    error: np.ndarray
    r_hat: np.ndarray
    ess: np.ndarray


def weights_of(phase: np.ndarray, log_weight: np.ndarray | float = 0.0) -> np.ndarray:
    """exp(log_weight - i phase), scaled so that the largest modulus is 1."""
    log_weight = np.broadcast_to(log_weight, np.shape(phase))
    counted = log_weight != -np.inf
    largest = log_weight[counted].max() if counted.any() else 0.0
    return np.exp(log_weight - largest) * np.exp(-1j * np.where(counted, phase, 0.0))


def weigh(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """w O, where a draw of zero weight counts for nothing even if O is not finite there."""
    weights = weights.reshape(weights.shape + (1,) * (values.ndim - weights.ndim))
    with np.errstate(invalid="ignore"):
        product = np.multiply(weights, values)
    np.copyto(product, 0, where=weights == 0)  # in place, as the values may fill much of the memory
    return product


def unit_of(values: np.ndarray, axis: int | tuple[int, ...]) -> np.ndarray:
    """A power of two near the largest value, in units of which squares stay within range."""
    largest = np.maximum(
        abs(values.real).max(axis, initial=0), abs(values.imag).max(axis, initial=0)
    )
    return np.ldexp(1.0, np.clip(np.frexp(largest)[1], -1000, 1000))


def times(numbers: np.ndarray, factor: np.ndarray | float) -> np.ndarray:
    """Each part times a real factor. A complex product would turn an infinite part into NaN."""
    return from_pairs(to_pairs(numbers) * np.asarray(factor)[..., None])


def _variance_of_mean(series: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The squared error of the mean of real (K, chain, bin) series, and their split R-hat."""
    length = series.shape[2] // 2
    halves = np.concatenate([series[..., :length], series[..., -length:]], axis=1)
    means = halves.mean(axis=2, keepdims=True)
    power = np.abs(np.fft.rfft(halves - means, 2 * length)) ** 2
    covariance = np.fft.irfft(power.mean(axis=1), 2 * length)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    # The scatter between chains enters every lag, so chains that disagree widen the error.
    total = covariance[:, :1] + means.var(axis=1, ddof=1)
    correlation = 1 - (within - covariance) / total
    correlation[:, 0] = 1

    # Geyer's initial monotone sequence: sums of adjacent lags are positive and fall.
    pairs = correlation[:, : length // 2 * 2].reshape(len(series), -1, 2).sum(axis=2)
    pairs = np.minimum.accumulate(np.maximum(pairs, 0), axis=1)
    count = series.shape[1] * series.shape[2]
    time = np.maximum(2 * pairs.sum(axis=1) - 1, 1 / max(1, math.log10(count)))
    # The error is itself uncertain, with about count / (lags summed) degrees of freedom.
    # Student's t at two sigma is wider than the normal by 1 + 1.25 / freedom.
    freedom = count / np.maximum(4 * (pairs > 0).sum(axis=1) - 1, 1)
    variance = total[:, 0] * time / count * (1 + 1.25 / freedom) ** 2
    return np.where(total[:, 0] == 0, 0.0, variance), np.sqrt(total / within)[:, 0]


def _reweight_columns(weighted: np.ndarray, weights: np.ndarray) -> Ratio:
    """`reweight` for (K, chain, draw)."""
    num_chains, num_draws = weights.shape
    mean_weight, unit = weights.mean(), unit_of(weighted, (1, 2))
    weighted = weighted * (1 / unit)[:, None, None]
    value = weighted.mean(axis=(1, 2)) / mean_weight
    width = math.ceil(num_draws / MAX_BINS)
    edges = np.arange(0, num_draws, width)
    bins = np.empty((2, len(value), num_chains, len(edges)))
    scatter, third_moment = np.zeros((2, 2, len(value)))
    for chain in range(num_chains):
        residual = (weighted[:, chain] - value[:, None] * weights[chain]) / mean_weight
        for index, part in enumerate((residual.real, residual.imag)):
            bins[index, :, chain] = np.add.reduceat(part, edges, axis=1) * (len(edges) / num_draws)
            scatter[index] += np.einsum("kd,kd->k", part, part) / weights.size
            third_moment[index] += np.einsum("kd,kd,kd->k", part, part, part) / weights.size
    variance, r_hat = (
        x.reshape(2, -1) for x in _variance_of_mean(bins.reshape(-1, *bins.shape[2:]))
    )
    # A skewed residual's mean and error are low together. The Edgeworth expansion of Student's
    # statistic restores two-sigma coverage with a factor 1 + 7/6 (skewness of the mean)², and
    # exponential autocorrelation multiplies the mean's third cumulant by (3 time² - 1) / 2.
    time = np.maximum(weights.size * variance / scatter, 1)
    skewness = third_moment / scatter**1.5 * (3 - time**-2) / 2 * np.sqrt(time / weights.size)
    widening = np.nan_to_num(1 + 7 / 6 * skewness**2, nan=1.0, posinf=1.0)

    size = np.abs(value) * np.abs(weights).mean() / abs(mean_weight) + np.sqrt(scatter.sum(axis=0))
    constant = np.sqrt(scatter) <= ROUNDING * size
    r_hat = np.where(constant, -np.inf, r_hat).max(axis=0)
    ess = np.where(constant, np.inf, scatter / variance).min(axis=0)
    fixed = constant.all(axis=0)
    value, error = times(value, unit), from_pairs((widening * np.sqrt(variance) * unit).T)
    return Ratio(value, error, np.where(fixed, 1.0, r_hat), np.where(fixed, weights.size, ess))


def reweight(weighted: np.ndarray, weights: np.ndarray) -> Ratio:
    """Estimate sum(weighted) / sum(weights).

    Parameters
    ----------
    weighted
        w O, of shape (chain, draw, ...); see `weigh`.
    weights
        w, of shape (chain, draw). For the average phase pass w and abs(w).

    Returns
    -------
    The complex value; the errors of its real and imaginary parts, as one complex number;
    R-hat; and ESS. The last three are NaN with fewer than four draws a chain.
    """
    weighted, weights = np.asarray(weighted), np.asarray(weights)
    shape = weighted.shape[2:]
    weights = weights.reshape(weighted.shape[:2])
    columns = np.moveaxis(weighted.reshape(*weights.shape, math.prod(shape)), 2, 0)
    with np.errstate(all="ignore"):
        if weighted.shape[1] < MIN_DRAWS or columns.size == 0:
            value = np.asarray(weighted.sum(axis=(0, 1)) / weights.sum(), dtype=complex)
            unknown = np.full(shape, np.nan)
            return Ratio(value, np.asarray(unknown * (1 + 1j)), unknown, unknown)
        step = max(1, _BLOCK // weights.size)
        blocks = [
            _reweight_columns(columns[start : start + step].astype(complex, copy=False), weights)
            for start in range(0, len(columns), step)
        ]
    return Ratio(*(np.concatenate(field).reshape(shape) for field in zip(*blocks, strict=True)))


def mean_of(series: np.ndarray) -> Ratio:
    """`reweight` without weights."""
    return reweight(series, np.ones(series.shape[:2]))


def is_resolved(value: complex | np.ndarray, error: complex | np.ndarray) -> bool:
    """Whether an average phase is four errors from zero; nearer, a ratio's error means little."""
    return bool(np.abs(value) > RESOLVED_SIGMAS * np.abs(error))


def pulls(difference: np.ndarray, error: np.ndarray, size: np.ndarray | float) -> np.ndarray:
    """The larger of the two parts' differences in units of their errors.

    Differences at the rounding level of numbers of magnitude ``size`` count for nothing.
    """
    floor = 1e3 * ROUNDING * (np.abs(size) + np.abs(error)) + np.finfo(float).tiny
    with np.errstate(all="ignore"):
        real = np.abs(np.real(difference)) / (np.real(error) + floor)
        return np.maximum(real, np.abs(np.imag(difference)) / (np.imag(error) + floor))


def threshold(count: int, least: float = 4.0) -> float:
    """The sigmas that the largest of ``count`` normal deviations rarely exceeds."""
    return max(least, -NormalDist().inv_cdf(_FALSE_ALARMS / (2 * max(count, 1))))
