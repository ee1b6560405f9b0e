"""Whether a series has changed often enough for its scatter to mean something."""

import numpy as np

from thimble_blackjax.stats.ratio import ROUNDING

MIN_CHANGES = 20  # ten visits to a rare value, and back
_DRAWS_PER_CHANGE = 8  # what changes more often than this is not rare, however short the run
_FIRST_DRAWS = 64
_BLOCK = 2**20  # numbers handled at once


@np.errstate(all="ignore")
def num_changes(values: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """How often each column of (chain, draw, column) changes by more than rounding.

    ``shares`` is the part of each row's weight that is left after cancellation within its batch.
    The row's value was divided by it, and so was its rounding error.
    """
    steps = abs(np.diff(values, axis=1)) * np.minimum(shares[:, 1:], shares[:, :-1])[..., None]
    return np.sum(steps > ROUNDING * abs(values[:, 1:]), axis=(0, 1))


def is_unvaried(values: np.ndarray, shares: np.ndarray, constant: np.ndarray) -> np.ndarray:
    """Which elements of (chain, draw, ...) could vary, and have all but never done so."""
    columns, shape = values.reshape(*shares.shape, constant.size), values.shape[2:]
    needed = max(min(MIN_CHANGES, shares.size // _DRAWS_PER_CHANGE), 1)
    unvaried = ~np.ravel(constant)
    for end in (_FIRST_DRAWS, None):  # the first draws settle nearly every element
        chosen, step = np.flatnonzero(unvaried), max(1, _BLOCK // shares[:, :end].size)
        for start in range(0, len(chosen), step):
            own = chosen[start : start + step]
            unvaried[own] = num_changes(columns[:, :end, own], shares[:, :end]) < needed
    return unvaried.reshape(shape)
