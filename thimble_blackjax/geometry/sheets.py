"""Two-dimensional slices of the region that a deformation sweeps.

A singular set has two real dimensions fewer than that region, so a sheet meets it in points. A
sheet is a line of positions, together with their paths to the contour.
"""

import numpy as np

from thimble_blackjax._core.types import Fields, Reals
from thimble_blackjax.geometry.obstacle import Paths
from thimble_blackjax.tracing.flat import FlatModel

_NEAR, _FAR = 4.0, 1e5  # in widths: even spacing up to the first, geometric up to the second
_MAX_BEND = 3e-3  # in widths: how far the contour may stray from the sheet's edge
_MAX_HALVINGS, _FEWER_HALVINGS = 12, 2  # the latter among more variables than a few
_FEW = 4


def _steps(count: int) -> Reals:
    near = np.linspace(-_NEAR, _NEAR, count // 2) + 0.0137  # off round numbers
    far = np.geomspace(_NEAR, _FAR, count // 4 + 1)[1:]
    return np.concatenate([-far[::-1], near, far])


@np.errstate(all="ignore")
def sheet(
    model: FlatModel, paths: Paths, base: Reals, direction: Reals, count: int, marks: Reals
) -> Fields:
    """The corners (line, path, N) of a sheet through ``base``, with about ``count`` lines.

    ``marks`` are further distances along ``direction`` that get a line.
    """
    steps = np.union1d(_steps(count), marks)
    reach = np.min(model.period / abs(direction))
    if np.isfinite(reach):  # beyond one period there is nothing new for the angles
        even = np.linspace(-0.51, 0.52, count // 2) * reach
        is_closed = np.isfinite(np.asarray(model.period)[direction != 0]).all()
        steps = even if is_closed else np.union1d(steps, even)
    corners = paths(base + steps[:, None] * direction)
    # Halve the gaps in which the contour bends.
    gaps = np.arange(len(steps) - 1)
    for _ in range(_MAX_HALVINGS if model.size <= _FEW else _FEWER_HALVINGS):
        middles = (steps[gaps] + steps[gaps + 1]) / 2
        added = paths(base + middles[:, None] * direction)
        bends = abs(added[:, -1] - (corners[gaps, -1] + corners[gaps + 1, -1]) / 2) / model.widths
        bends = np.nan_to_num(bends.max(axis=1)) / (1 + abs(middles) / _NEAR) ** 2
        chosen = np.sort(np.argsort(-bends)[: min(np.sum(bends > _MAX_BEND), count // 2)])
        if not len(chosen) or len(steps) > 4 * count:
            break
        steps = np.insert(steps, gaps[chosen] + 1, middles[chosen])
        corners = np.insert(corners, gaps[chosen] + 1, added[chosen], axis=0)
        places = gaps[chosen] + np.arange(len(chosen))
        gaps = np.union1d(places, places + 1)
    return corners
