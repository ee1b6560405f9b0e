"""A test of all the switches on a line of the real domain at once.

A thousand elements may choose their branch in one operation, with a true kink in only one of them.
But a circle round a stretch of the line crosses every switch there, and shows any that does harm.
"""

import numpy as np

from thimble_blackjax._core.types import Fields, Positions, Reals
from thimble_blackjax.geometry import cauchy
from thimble_blackjax.geometry.markers import Markers
from thimble_blackjax.geometry.primitives import Kind
from thimble_blackjax.geometry.probe import inspect, probe

_NEAR, _FAR = 4.0, 300.0  # in widths: even stretches up to the first, geometric up to the second
# A defect round so short a stretch lies on the line. Halving goes on to tell which switch it is.
_SHORT, _SHORTEST = 1e-2, 1e-6
_OVERLAP = 0.65  # a circle's radius, in lengths of its stretch


def harmful_switch(
    markers: Markers, base: Positions, direction: Reals, count: int, limit: float
) -> tuple[Fields, Fields, int] | None:
    """The centre and the radius of a small circle round a kink, and the marker that switches.

    At most ``count`` stretches are followed, and none where Re S exceeds ``limit``.
    """
    (switches,) = np.nonzero(markers.kinds == Kind.SWITCH)
    far = np.geomspace(_NEAR, _FAR, count // 4 + 1)[1:]
    nodes = np.concatenate([-far[::-1], np.linspace(-_NEAR, _NEAR, count // 2), far]) + 0.0137
    ends, found = np.stack([nodes[:-1], nodes[1:]], axis=1), None
    while len(ends):
        values, action = markers(base + ends[..., None] * direction + 0j)
        flips = np.diff(values[..., switches].imag, axis=1)[:, 0] != 0
        is_open = flips.any(axis=1) & (np.fmin(*action.real.T) < limit)
        ends, flips = ends[is_open], flips[is_open]
        centers = base + ends.mean(axis=1, keepdims=True) * direction + 0j
        lengths = np.diff(ends)[:, 0]
        radii = _OVERLAP * lengths[:, None] * direction
        is_kept = _has_defect(markers, centers, radii)
        for index in np.flatnonzero(is_kept & (lengths < _SHORT))[:1]:
            found = centers[index], radii[index], int(switches[np.argmax(flips[index])])
            is_kept = (np.arange(len(ends)) == index) & (lengths > _SHORTEST)
        ends = ends[is_kept][np.argsort(lengths[is_kept], kind="stable")[: count // 2]]
        middles = ends.mean(axis=1)
        ends = np.stack([ends[:, 0], middles, middles, ends[:, 1]], axis=1).reshape(-1, 2)
    return found


def _has_defect(markers: Markers, centers: Fields, radii: Fields) -> np.ndarray:
    """In the action itself, since along such a line the weight falls too steeply."""
    points = cauchy.circles_with_twins(centers, radii, cauchy.SMALL_GAP)
    columns = probe(markers.model, points).action[..., None], *inspect(markers.model, points)[0]
    floor = np.zeros(len(centers))
    return np.any([cauchy.has_negative_frequencies(values, floor) for values in columns], axis=0)
