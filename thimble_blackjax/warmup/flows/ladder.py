"""Spacing a ladder so that every gap costs the same (Syed et al., arXiv:1905.02939)."""

import numpy as np
import scipy  # its subpackages load on first use, and most runs need few of them
from numpy.typing import ArrayLike

from thimble_blackjax._core import checks

# No gap counts as cheaper than this share of the mean, so that the cumulative cost is invertible.
_FLOOR = 1e-3


def equalize(levels: ArrayLike, costs: ArrayLike, num_rungs: int) -> np.ndarray:
    """Respace a ladder between the same ends, to an equal cost for each gap.

    ``costs`` add up along the ladder, as the rates of rejected swaps do.
    """
    levels = checks.ladder("levels", levels)
    num_rungs = checks.integer("num_rungs", num_rungs, minimum=2)
    costs = np.asarray(costs, dtype=float)
    if costs.shape != (len(levels) - 1,) or not (np.isfinite(costs) & (costs >= 0)).all():
        raise ValueError(
            f"costs must be {len(levels) - 1} finite numbers, none negative; pass one for each gap."
        )
    costs = np.maximum(costs / costs.mean(), _FLOOR) if costs.any() else np.ones_like(costs)
    cumulative = np.concatenate([[0.0], np.cumsum(costs)])
    ladder = scipy.interpolate.PchipInterpolator(cumulative, levels)(
        np.linspace(0, cumulative[-1], num_rungs)
    )
    ladder[[0, -1]] = levels[[0, -1]]  # the target must survive rounding
    return ladder
