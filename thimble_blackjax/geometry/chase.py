"""Newton's method on single markers, in all the variables and along the deformation.

A singular set may be far too small for any sheet to meet. But its marker is smooth, and leads there
from an ordinary draw. Each lane follows one marker from one start.
"""

from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.types import Complexes, Fields, Positions, Reals
from thimble_blackjax.geometry.markers import Markers
from thimble_blackjax.geometry.obstacle import Paths
from thimble_blackjax.geometry.primitives import Kind

# In widths: a lane has arrived; it needs no more digits; what remains outside the swept region is
# rounding; and the weight no longer says whether the place matters, since it may vanish there.
_ARRIVED, _EXACT, _OUTSIDE, _NEAR = 1e-6, 1e-8, 1e-9, 0.05
_NUDGE = 1e-6
_MAX_STEPS, _PATIENCE = 80, 6  # the latter without coming closer
USUAL_STEPS = 10


class Hits(NamedTuple):
    """Places in the swept region at which a marker vanishes or jumps."""

    fields: Fields
    marker: np.ndarray
    directions: Fields  # across the singular set, and one width long
    reach: Reals  # the distance, in widths, over which the marker changes by one


def _unit(vectors: np.ndarray) -> np.ndarray:
    return np.nan_to_num(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


def _on(corners: Fields, shares: Reals) -> tuple[Fields, Fields]:
    """The point at a share of each path, and its derivative by that share."""
    places, rows = shares * (corners.shape[1] - 1), np.arange(len(corners))
    lower = np.minimum(places.astype(int), corners.shape[1] - 2)
    start, side = corners[rows, lower], corners[rows, lower + 1] - corners[rows, lower]
    return start + (places - lower)[:, None] * side, side * (corners.shape[1] - 1)


def _residuals(kinds: np.ndarray, values: Complexes) -> tuple[Reals, Reals]:
    """The wanted change of each marker's two parts, to first order; and how far off each is."""
    to_cut = np.where(values.imag < 0, -np.pi, np.pi) - values.imag
    real = np.select([kinds == Kind.ZERO, kinds == Kind.SWITCH], [-1.0, -values.real])
    wanted = np.stack([real, (kinds == Kind.CUT) * to_cut], axis=1)
    return wanted, np.where(kinds == Kind.ZERO, values.real, np.log(abs(wanted.sum(axis=1))))


def _solve(matrix: Reals, wanted: Reals, radii: Reals) -> Reals:
    """The shortest solution in the sense of least squares, with no component beyond its radius."""
    left, sizes, right = np.linalg.svd(np.nan_to_num(matrix, posinf=0, neginf=0), False)
    parts = np.where(sizes > 1e-7 * sizes[:, :1], np.einsum("lij,li->lj", left, wanted) / sizes, 0)
    return np.einsum("lji,lj->li", right, np.clip(parts, -radii[:, None], radii[:, None]))


class _Lanes(NamedTuple):
    position: Positions
    share: Reals  # of the way to the contour
    marker: np.ndarray
    field: Fields
    value: Complexes
    slope: Fields
    last: Positions  # the direction of the step before
    radius: Reals  # that a step may have
    distance: Reals  # the least so far
    idle: np.ndarray  # steps since then

    def take(self, chosen: np.ndarray) -> "_Lanes":
        return _Lanes(*(part[chosen] for part in self))


def _step(markers: Markers, paths: Paths, lanes: _Lanes) -> tuple[Positions, Reals, Reals]:
    """The changes of position and share, and the distance that they leave unsolved."""
    kinds, widths, slope = markers.kinds[lanes.marker], markers.widths, lanes.slope
    wanted = _residuals(kinds, lanes.value)[0]
    counts = np.stack([kinds != Kind.CUT, kinds != Kind.SWITCH], axis=1)
    axes = np.stack([slope.real, slope.imag], axis=1) * counts[..., None]
    # Never to undo the last step makes this much quicker in a narrow valley.
    overlaps = np.einsum("lin,ln->li", axes, lanes.last)
    is_back = np.sum(wanted * overlaps, axis=1) < 0
    across = axes - overlaps[..., None] * lanes.last[:, None]
    is_back &= np.linalg.norm(across, axis=(1, 2)) > 0.05 * np.linalg.norm(axes, axis=(1, 2))
    _, sizes, axes = np.linalg.svd(np.where(is_back[:, None, None], across, axes), False)
    axes = axes * (sizes > 1e-7 * sizes[:, :1])[..., None]
    # The contour's own response to these two directions is measured.
    starts = lanes.position[:, None] + _NUDGE * widths * np.insert(axes, 0, 0, axis=1)
    points, sides = _on(paths(starts.reshape(-1, len(widths))), np.repeat(lanes.share, 3))
    points, side = points.reshape(starts.shape) / widths, sides[::3] / widths
    length = np.linalg.norm(side, axis=1) + 1e-300
    moves = np.append((points[:, 1:] - points[:, :1]) / _NUDGE, _unit(side)[:, None], axis=1)
    effects = np.einsum("ln,lkn->lk", slope, moves)
    matrix = np.stack([effects.real, effects.imag], axis=1) * counts[..., None]
    share = np.clip(lanes.share + _solve(matrix, wanted, lanes.radius)[:, 2] / length, 0, 1)
    wanted = wanted - matrix[..., 2] * ((share - lanes.share) * length)[:, None]
    amounts = _solve(matrix[..., :2], wanted, lanes.radius)
    left = np.linalg.norm(wanted - np.einsum("lik,lk->li", matrix[..., :2], amounts), axis=1)
    return np.einsum("lk,lkn->ln", amounts, axes), share, left / np.linalg.norm(slope, axis=1)


@np.errstate(all="ignore")
def chase(
    markers: Markers,
    paths: Paths,
    starts: Positions,
    shares: Reals,
    chosen: np.ndarray,
    limit: float,
) -> Hits:
    """Where the lanes arrive. None goes where Re S exceeds ``limit``."""
    field, count = _on(paths(starts), shares)[0], len(starts)
    value, ones = markers(field, chosen)[0], np.ones(count)
    slope = markers.slopes(field, chosen, value, 10 * _NUDGE * ones)
    radius = 4 * np.sqrt(markers.model.size) * ones
    lanes = _Lanes(
        starts, shares, chosen, field, value, slope, 0 * starts, radius, np.inf * ones, 0 * ones
    )
    arrived = [lanes.take(ones < 0)]
    for _ in range(_MAX_STEPS):
        steepness = np.linalg.norm(lanes.slope, axis=1)
        is_alive = np.isfinite(steepness + lanes.value.real) & (steepness > 0)
        lanes, steepness = lanes.take(is_alive), steepness[is_alive]
        if not len(steepness):
            break
        kinds = markers.kinds[lanes.marker]
        wanted, before = _residuals(kinds, lanes.value)
        distance = np.linalg.norm(wanted, axis=1) / steepness
        move, share, unsolved = _step(markers, paths, lanes)
        position = lanes.position + move * markers.widths
        field = _on(paths(position), share)[0]
        value, action = markers(field, lanes.marker)
        after = _residuals(kinds, value)[1]

        # A lane that lands on its zero to the last bit has no slope there.
        is_on = (after == -np.inf) & ((distance < _NEAR) | (kinds != Kind.ZERO))
        is_on &= (distance < _NEAR) | (action.real < limit)
        idle = np.where(distance < 0.8 * lanes.distance, 0, lanes.idle + 1)
        is_there = is_on | ((distance < _ARRIVED) & (unsolved < _OUTSIDE))
        is_done = is_there & (is_on | (distance < _EXACT) | (idle > 0))
        arrived.append(lanes._replace(field=field).take(is_done))

        is_taken = (after < before + 1.5) & np.isfinite(after)
        is_taken &= (distance < _NEAR) | (action.real < limit)
        stride = np.linalg.norm((field - lanes.field) / markers.widths, axis=1)
        radius = np.where(is_taken, np.maximum(lanes.radius, 2 * stride), stride / 3)
        trial = lanes._replace(position=position, share=share, field=field, value=value)
        trial = trial._replace(last=_unit(move))
        lanes = lanes._replace(last=0 * move)
        lanes = _Lanes(
            *(np.where(is_taken, new.T, old.T).T for new, old in zip(trial, lanes, strict=True))
        )._replace(radius=radius, distance=np.fmin(distance, lanes.distance), idle=idle)
        is_going = ~is_done & (idle < _PATIENCE) & (unsolved < 0.9999 * distance)
        lanes, is_taken = lanes.take(is_going), is_taken[is_going]
        if is_taken.any():
            moved, steps = lanes.take(is_taken), np.clip(lanes.distance / 100, 1e-10, 1e-5)
            slopes = markers.slopes(moved.field, moved.marker, moved.value, steps[is_taken])
            lanes.slope[is_taken] = slopes
    found = _Lanes(*map(np.concatenate, zip(*arrived, strict=True)))
    directions = _unit(found.slope.conj()) * markers.widths
    return Hits(found.field, found.marker, directions, 1 / np.linalg.norm(found.slope, axis=1))
