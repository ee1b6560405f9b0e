"""Which chains sit where nothing weighs. A mode counts by its volume as well as its height."""

import numpy as np

from thimble_blackjax._core.types import Positions, Reals
from thimble_blackjax.warmup.modes.basins import downhill
from thimble_blackjax.warmup.pilot.chains import PilotChains
from thimble_blackjax.warmup.pilot.density import Evaluation, evaluate

_NEGLIGIBLE = 20.0  # of a mode's log-weight below the best, beside the estimate's own error
_WIDEST = 1e3  # a direction that was not measured may be this much wider than those that were
_NUDGE = 1e-5  # in widths


def _log_volumes(
    chains: PilotChains, positions: Positions, widths: Reals, count: int
) -> tuple[Reals, Reals]:
    """-log det H / 2 for the Hessian at each position, and its error, by Lanczos's quadrature."""
    size, slopes = chains.model.size, evaluate(chains.model, chains.contour, positions).slope
    vector, last = chains.random.choice([-1, 1], widths.shape) / np.sqrt(size), 0 * widths
    bands = np.zeros((len(widths), count + 1, count + 1))
    for step in range(count):
        nudged = evaluate(chains.model, chains.contour, positions + _NUDGE * widths * vector)
        image = (nudged.slope - slopes) * widths / _NUDGE - last
        bands[:, step, step] = np.sum(image * vector, axis=1)
        image -= bands[:, step, step, None] * vector
        bands[:, step + 1, step] = norms = np.linalg.norm(image, axis=1) + 1e-300
        vector, last = image / norms[:, None], vector * norms[:, None]
    bends, vectors = np.linalg.eigh(np.nan_to_num(bands[:, :-1, :-1], posinf=0.0, neginf=0.0))
    logs, shares = -np.log(abs(bends) + 1e-300) / 2, vectors[:, 0] ** 2
    means = np.sum(shares * logs, axis=1)
    noise = np.sqrt(2 * size * np.sum(shares * (logs - means[:, None]) ** 2, axis=1))
    # A curvature that is known no better than its size may stand for much wider directions.
    is_vague = (abs(vectors[:, -1]) * norms[:, None] > abs(bends)) & (logs == logs.max(1)[:, None])
    unseen = size * np.log(_WIDEST) * np.sum(shares * is_vague, axis=1)
    return size * means + np.log(widths).sum(axis=1), 3 * noise + unseen


def survivors(chains: PilotChains, draws: Evaluation, num_settled: int) -> np.ndarray:
    """The chains to keep: all but those that three estimates of the weight each call negligible.

    The slopes and the scatter are cheap and need no Gaussian, but correlations mislead both by an
    amount that grows with the number of variables. The Hessian is the same in any frame.
    """
    size, heights = chains.model.size, draws.action.real.mean(axis=1)
    widest = np.minimum(_WIDEST * np.sqrt(chains.variances), chains.model.space.extent)
    widths = np.fmin(np.mean(draws.slope**2, axis=1) ** -0.5, widest)
    # A scout that has never moved has met a singular point, and no mode.
    is_kept = (np.ptp(draws.action.real, axis=1) > 0) | (np.arange(len(heights)) < num_settled)
    scales = np.stack([widths, np.sqrt(draws.position.var(axis=1) + (widths / _WIDEST) ** 2)])
    estimates = np.where(
        is_kept, np.nan_to_num(np.log(scales).sum(2) - heights, nan=-np.inf), -np.inf
    )
    best, doubt = np.argmax(estimates.sum(axis=0)), _NEGLIGIBLE + 3 * np.sqrt(size) + 0.1 * size
    is_light = is_kept & np.all(estimates < estimates[:, [best]] - doubt, axis=0)
    for count in (32, 256):  # more steps only if the first leave a doubt
        if len(rows := np.append(best, np.flatnonzero(is_light))) > 1:
            positions = draws.position[rows, -1]
            volumes, errors = _log_volumes(chains, positions, widths[rows], count)
            # A chain may still be on its way down, or not yet have spread from the bottom.
            bottoms = downhill(chains, positions, widths[rows] ** 2).action.real
            most, least = volumes - np.sort([bottoms, heights[rows] - size / 2], axis=0)
            leads = least[0] - most - errors[0] - _NEGLIGIBLE
            is_kept[rows] = ~(leads > errors)
            is_light[rows] = is_kept[rows] & (leads > 0)
    return np.flatnonzero(is_kept)
