"""Control variates on a share of the draws, where they are dear and the chains are slow."""

from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.keys import scrambled
from thimble_blackjax._core.types import Complexes, Fields
from thimble_blackjax._core.value import stored
from thimble_blackjax.geometry.probe import inspect, observable_sizes
from thimble_blackjax.stats.ratio import reweight, weigh
from thimble_blackjax.tracing.flat import FlatModel

_STRIDES = np.array([1, 2, 4, 8, 16])
_LEAST_SAVING = 1.3


@stored("thinning")
class Thinning(NamedTuple):
    """One draw in ``stride`` is corrected, and counts as many times in its distance from a guess.

    The choice is random, since a fixed stride would hide the autocorrelation from the error bar.
    """

    stride: int
    guesses: Complexes  # of each element's mean; NaN for one that has no control variate
    elements: np.ndarray  # their numbers among all

    def is_due(self, numbers: np.ndarray) -> np.ndarray:
        return scrambled(numbers) % np.uint64(self.stride) == 0

    def spread(
        self, model: FlatModel, fields: Fields, sums: Complexes, is_due: np.ndarray
    ) -> Complexes:
        """What is taken from the observables at every draw. Its mean is still zero."""
        sizes = observable_sizes(model)
        is_ours = np.isin(np.cumsum(sizes) - sizes, self.elements)
        pairs = zip(inspect(model, fields).observables, is_ours, strict=True)
        offsets = np.hstack([values for values, flag in pairs if flag]) - self.guesses
        taken = offsets - self.stride * is_due[:, None] * (offsets - sums)
        return np.where(np.isnan(self.guesses), 0, taken)


def best_stride(left: Complexes, weights: Complexes, cost: float) -> tuple[int, Complexes]:
    """The stride that leaves the least work, and the means of the corrected series ``left``.

    That is (chain, draw, element), and its residuals take the work of ``cost`` draws.
    """
    means, _, _, ess = reweight(weigh(left, weights), weights)
    time = np.nan_to_num(weights.size / ess, nan=1.0).min()  # of autocorrelation
    works = (1 + cost / _STRIDES) * (time + _STRIDES - 1) * np.where(_STRIDES > 1, _LEAST_SAVING, 1)
    return int(_STRIDES[np.argmin(works)]), means
