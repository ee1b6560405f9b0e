"""An integral from a chain's draws and the passes of a bridge, with the error of both.

With W the log-weight of a pass and c any constant, the modulus of the weight has the integral
c <f> / <r>, where f = 1 / (1 + c exp(-W)) on forward passes and r = 1 / (1 + exp(W) / c) on reverse
ones (Bennett, J. Comput. Phys. 22, 245). Both terms lie between 0 and 1, so the variance is finite
whatever the tails of the weight. The integral of exp(-S) is that times the average phase.
"""

from typing import NamedTuple

import numpy as np
import scipy  # its subpackages load on first use, and most runs need few of them
from scipy import special

from thimble_blackjax.stats.ratio import mean_of

# The keys in a record of f and r (zero on a draw without a pass), log c, and the chain's side of
# the plane that is hardest to cross.
FORWARD, REVERSE, LOG_SCALE, SIDE = KEYS = tuple(
    f"bridge_{name}" for name in ("forward", "reverse", "log_scale", "side")
)

# Effective passes, and effective draws of the side, below which the error is not to be trusted.
MIN_PASSES, MIN_CROSSINGS = 50, 30


def balance(forward: np.ndarray, reverse: np.ndarray) -> tuple[float, float]:
    """The log c at which <f> = <r>, given log-weights; and the overlap 2 <f> there, at most 1."""
    finite = np.concatenate([forward, reverse])
    if not (finite := finite[np.isfinite(finite)]).size:
        return 0.0, 0.0

    def log_means(log_scale: float) -> np.ndarray:
        terms = special.log_expit([forward - log_scale, log_scale - reverse])
        return special.logsumexp(np.maximum(terms, -1e300), axis=1) - np.log(len(forward))

    def difference(log_scale: float) -> float:
        return float(np.subtract(*log_means(log_scale)))

    # The root lies between these, unless nearly every pass failed.
    middle = np.median(reverse[np.isfinite(reverse)] if np.isfinite(reverse).any() else finite)
    low, high = max(finite.min(), middle - 1e6) - 50, min(finite.max(), middle + 1e6) + 50
    if not difference(low) > 0 > difference(high):
        return float(middle), 0.0
    root = scipy.optimize.brentq(difference, low, high, xtol=1e-3)
    return root, min(2 * float(np.exp(log_means(root)[0])), 1.0)


def effective_count(terms: np.ndarray) -> float:
    """How many equal terms would give a mean as precise as that of these positive ones."""
    if not terms.max() > 0:
        return 0.0
    shares = terms / terms.max()
    return float(shares.sum() ** 2 / (shares**2).sum())


def _spread(terms: np.ndarray, has_pass: np.ndarray) -> np.ndarray:
    """Each pass's term, shared among the draws of its chain up to the next pass.

    The sum is the same. But the zeros between passes would look like the end of the
    autocorrelation, and the error would leave out that of one pass with the next.
    """
    is_first = has_pass.copy()
    is_first[:, 0] = True
    firsts = np.flatnonzero(is_first)
    lengths = np.diff(firsts, append=terms.size)
    return np.repeat(terms.ravel()[firsts] / lengths, lengths).reshape(terms.shape)


class Terms(NamedTuple):
    """Series (chain, draw), or their means over batches. All but the last carry the factor |w|."""

    modulus: np.ndarray
    forward: np.ndarray
    reverse: np.ndarray
    log_scale: np.ndarray  # (chain,); the chains of one run share it

    def num_passes(self) -> float:
        """The effective number of passes, of the way and the run that have fewest."""
        ways = self.forward, self.reverse
        counts = [effective_count(terms[own]) for own in self._runs() for terms in ways]
        # A pass adds about 2 to the variance, so this counts them with their autocorrelation.
        error = mean_of(self.linearised(self.modulus)[1]).error.real
        return float(min(*counts, np.nan_to_num(2 / (error**2 + 1e-300))))

    @np.errstate(all="ignore")
    def growth(self) -> float:
        """The modulus's integral over the warm-up's guess at it."""
        return float(max(self.forward[own].sum() / self.reverse[own].sum() for own in self._runs()))

    def _runs(self) -> list[np.ndarray]:
        return [self.log_scale == value for value in np.unique(self.log_scale)]

    @np.errstate(all="ignore")
    def linearised(self, weighted: np.ndarray) -> tuple[float, np.ndarray]:
        """A log-scale, and in its units a series whose mean is the integral of ``weighted``.

        To first order that mean also has the integral's error, with all correlations. Merged runs
        lie on different contours, so each is normalised apart.
        """
        series, logs = np.empty(weighted.shape, complex), np.empty(len(weighted))
        further = (..., *[None] * (weighted.ndim - 2))
        for own in self._runs():
            modulus, forward, reverse = (terms[own][further] for terms in self[:3])
            mean = weighted[own].mean(axis=(0, 1)) / modulus.mean()
            changes = forward / forward.mean() - reverse / reverse.mean()
            changes = 1 + _spread(changes, (forward > 0) | (reverse > 0))
            series[own] = (weighted[own] - mean * modulus) / modulus.mean() + mean * changes
            logs[own] = self.log_scale[own] + np.log(forward.mean()) - np.log(reverse.mean())
        return float(logs.max()), series * np.exp(logs - logs.max())[:, None][further]


def num_crossings(sides: np.ndarray) -> float:
    """The effective number of draws of the side; zero if some chain never changed it."""
    if np.any(np.ptp(sides, axis=1) == 0):
        return 0.0
    return float(np.nan_to_num(mean_of(sides.astype(float)).ess))
