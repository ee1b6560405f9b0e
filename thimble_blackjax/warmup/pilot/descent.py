"""Going downhill in Re S_eff from many positions at once."""

import numpy as np

from thimble_blackjax._core.types import Positions, Reals
from thimble_blackjax.contours import Contour
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup.clock import check_time
from thimble_blackjax.warmup.pilot.density import Evaluation, evaluate


def is_sloping(slopes: Reals, variances: Reals, flat_enough: float) -> np.ndarray:
    return np.mean(slopes**2 * variances, axis=1) > flat_enough**2


@np.errstate(all="ignore")
def descend(
    model: FlatModel,
    contour: Contour,
    positions: Positions,
    variances: Reals,
    max_steps: int,
    flat_enough: float = 0.05,
    deadline: float | None = None,
    across: Positions | None = None,
) -> Evaluation:
    """Steps with the rates of Barzilai and Borwein, until the slopes in widths are ``flat_enough``.

    By hand, because SciPy's minimisers take one start at a time and the action comes in batches.
    Each position moves only at right angles to its row of ``across``, if that is given.
    """

    def evaluated(points: Positions) -> Evaluation:
        found = evaluate(model, contour, points)
        if across is None:
            return found
        along = np.sum(found.slope * across, axis=1) / np.sum(across**2 / variances, axis=1)
        return found._replace(slope=found.slope - along[:, None] * across / variances)

    here = evaluated(positions)
    rates = 1 / (1 + np.sqrt(np.mean(here.slope**2 * variances, axis=1)))
    for _ in range(max_steps):
        is_steep = is_sloping(here.slope, variances, flat_enough)
        if not is_steep.any():
            break
        check_time(deadline)
        move = -(is_steep * rates)[:, None] * variances * here.slope
        trial = evaluated(here.position + move)
        is_lower = trial.action.real < here.action.real
        curvature = np.sum(move * (trial.slope - here.slope), axis=1) / np.sum(
            move**2 / variances, axis=1
        )
        # A long stride could land in another valley, so a rate grows only gradually.
        longer = np.fmin(np.where(curvature > 0, 1 / curvature, np.inf), 3 * rates)
        here, rates = trial.where(is_lower, here), np.where(is_lower, longer, rates / 4)
    return here
