"""Whether a few draws carry a mean, so that its variance may not exist."""

import math

import numpy as np

_MAX_BLOCKS = 2**16
_MIN_TAIL = 20
_BLOCKS_PER_TAIL = 5  # the tail is at most a fifth of the blocks
_MAX_SHAPE = 0.7  # the limit of Pareto-smoothed importance sampling; a simple pole gives 0.5
_MIN_DOMINANCE = 0.1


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
    """Draws in a block that is worth one independent draw; all of them if the ESS is NaN."""
    return np.ceil(num_draws / np.minimum(np.fmax(ess, 1), _MAX_BLOCKS)).astype(int)


def has_tail(num_draws: int, ess: np.ndarray) -> np.ndarray:
    """Whether there are enough blocks of draws to fit a tail to."""
    return np.ceil(num_draws / _block_width(num_draws, ess)) >= _MIN_TAIL * _BLOCKS_PER_TAIL


@np.errstate(all="ignore")
def may_be_heavy(sizes: np.ndarray, ess: np.ndarray) -> np.ndarray:
    """A quick screen of the rows of ``sizes``: where it is false, `heavy_shape` is None."""
    widths, passed = _block_width(sizes.shape[1], ess), np.empty(len(sizes), bool)
    for width in np.unique(widths):
        rows, edges = widths == width, np.arange(0, sizes.shape[1], width)
        maxima = np.sort(np.maximum.reduceat(sizes[rows], edges, axis=1))
        total = np.sum(maxima**2, axis=1, where=np.diff(maxima, prepend=-1.0) != 0)
        # The margin leaves a case that turns on rounding to `heavy_shape`.
        passed[rows] = ~(maxima[:, -1] ** 2 < 0.999 * _MIN_DOMINANCE * total)
    return passed


def heavy_shape(sizes: np.ndarray, ess: float, sigmas: float) -> float | None:
    """The Pareto shape of ``sizes`` (chain, draw) if it is too heavy beyond doubt, else None."""
    # Maxima of blocks have the same shape, and are nearly independent.
    width = int(_block_width(sizes.size, ess))
    maxima = np.unique(np.maximum.reduceat(sizes.ravel(), np.arange(0, sizes.size, width)))
    count = int(min(len(maxima) / _BLOCKS_PER_TAIL, 3 * math.sqrt(len(maxima))))
    # A rare but well sampled thimble also fits a large shape; no single draw dominates then.
    if count < _MIN_TAIL or maxima[-1] ** 2 < _MIN_DOMINANCE * np.sum(maxima**2):
        return None
    with np.errstate(all="ignore"):
        shape = pareto_shape(maxima[-count:] - maxima[-count - 1])
    return shape if shape > max(_MAX_SHAPE, 0.5 + sigmas * 1.5 / math.sqrt(count)) else None
