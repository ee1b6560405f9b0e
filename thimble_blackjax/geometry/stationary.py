"""A wide search for the points at which a weight that only oscillates is stationary.

The flow damps the weight by about exp(-T |dS|^2), so each minimum of |dS| becomes a mode.
"""

from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.types import Fields, Positions, Reals
from thimble_blackjax.geometry.markers import Markers
from thimble_blackjax.geometry.primitives import Kind
from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.tracing.flat import FlatModel

_MAX_SIZE = 64  # variables; a larger model is searched only near its start
_FEW = 4  # variables; up to here every axis is scanned finely
_SCAN = np.concatenate([np.arange(0.05, 300, 0.1), np.geomspace(300, 1e6, 800)])  # in widths
_NUM_STARTS = 96  # about each anchor
_MAX_ANCHORS = 6
_MAX_ITERATIONS = 80
_NUDGE = 1e-7
_MAX_SLOPE = 8.0  # in the units of the point's own curvature; a steeper minimum weighs nothing
_MAX_POINTS = 64
_MAX_HEIGHT, _MAX_DISTANCE = 9.0, 4.0  # of a complex saddle above the plane: in Re S, and in widths
_NEWTON_STEPS = 40


class Stationary(NamedTuple):
    """The points, flattest first."""

    positions: Positions  # on the plane
    saddles: Fields  # the same point, or the complex critical point that lies above it
    heights: Reals  # of Re S at a complex saddle over the plane; infinite if there is none
    slopes: Reals  # |dS| at the position
    curvatures: Reals  # (point, N): the Hessian's singular values at the saddle, largest first

    def flowed_heights(self, flow_time: float) -> Reals:
        """By how much the flow raises Re S at each. It gets no higher than a saddle."""
        return np.minimum(flow_time * self.slopes**2, self.heights)


def _squared_slopes(model: FlatModel, shift: Reals, positions: Positions) -> Reals:
    gradients = probe(model, positions + 1j * shift).gradient
    return np.nan_to_num(np.sum(abs(gradients * model.widths) ** 2, axis=-1), nan=np.inf)


def _near_singularities(model: FlatModel, shift: Reals, random: np.random.Generator) -> list[Reals]:
    """The real points nearest to the poles and zeros, where a lens has its fine structure."""
    markers, found = Markers(model), []
    for marker in np.flatnonzero(markers.kinds == Kind.ZERO)[:_MAX_ANCHORS]:
        point = np.asarray(model.start)
        for radius in np.geomspace(1e4, 1e-2, 40):
            trials = point + radius * model.widths * random.normal(size=(32, model.size))
            trials[0] = point
            depths = markers(trials + 1j * shift, np.asarray(marker))[0].real
            point = trials[np.argmin(np.nan_to_num(depths, nan=np.inf))]
        found.append(point)
    return found


def _starts(model: FlatModel, shift: Reals) -> Positions:
    random, start = np.random.default_rng(0), np.asarray(model.start)
    if model.size > _MAX_SIZE:
        return model.starts
    anchors = [*model.starts, 0 * start, *_near_singularities(model, shift, random)]
    count = _NUM_STARTS if model.size <= _FEW else _NUM_STARTS // 8
    radii = np.geomspace(0.03, 300, count)[:, None] * model.widths
    starts = [
        model.starts,
        *(anchor + radii * random.normal(size=radii.shape) for anchor in anchors),
    ]
    for direction in np.diag(model.widths) if model.size <= _FEW else ():
        line = start + np.append(-_SCAN[::-1], _SCAN)[:, None] * direction
        heights = _squared_slopes(model, shift, line)
        (dips,) = np.nonzero((heights[1:-1] < heights[:-2]) & (heights[1:-1] <= heights[2:]))
        starts.append(line[1 + dips[np.argsort(heights[1 + dips])[:_MAX_POINTS]]])
    return np.vstack(starts)


def _derivatives(
    model: FlatModel, shift: Reals, positions: Positions
) -> tuple[np.ndarray, np.ndarray]:
    """Gradients and Hessians, in units of the widths."""
    nudges = _NUDGE * np.vstack([np.zeros(model.size), np.diag(model.widths)])
    gradients = probe(model, positions[:, None] + nudges + 1j * shift).gradient * model.widths
    gradients = np.nan_to_num(gradients, posinf=0.0, neginf=0.0).clip(-1e100, 1e100)
    return gradients[:, 0], (gradients[:, 1:] - gradients[:, :1]) / _NUDGE


@np.errstate(all="ignore")
def find_stationary(model: FlatModel, shift: Reals) -> Stationary:
    """Minima of |dS| on a plane, by Levenberg and Marquardt's steps from many starts at once."""
    starts = positions = _starts(model, shift)
    heights, damping = _squared_slopes(model, shift, positions), np.full(len(positions), 0.1)
    for _ in range(_MAX_ITERATIONS):
        gradients, hessians = _derivatives(model, shift, positions)
        normal = (hessians.conj() @ hessians.swapaxes(1, 2)).real
        ridge = damping * (np.trace(normal, 0, 1, 2) / model.size + 1e-12)
        targets = (hessians.conj() @ gradients[..., None]).real
        steps = np.linalg.solve(normal + ridge[:, None, None] * np.eye(model.size), targets)[..., 0]
        trials = positions - steps * model.widths
        lower = _squared_slopes(model, shift, trials)
        is_lower = lower < heights
        positions, heights = np.where(is_lower[:, None], trials, positions), np.fmin(lower, heights)
        damping = np.clip(damping * np.where(is_lower, 0.3, 8.0), 1e-9, 1e12)
        if np.all((heights < 1e-16) | (damping > 1e6)):
            break
    sizes = np.linalg.svd(_derivatives(model, shift, positions)[1], compute_uv=False)
    kept: list[int] = []
    for index in np.argsort(heights):
        scale = np.sqrt(max(sizes[index, 0], 1.0))
        distances = np.linalg.norm((positions[kept] - positions[index]) / model.widths, axis=1)
        is_flat = heights[index] < _MAX_SLOPE**2 or not kept
        if is_flat and np.all(distances * scale > 0.3) and len(kept) < _MAX_POINTS:
            kept.append(int(index))
    real, saddles = positions[kept] + 1j * shift, _complex_saddles(model, shift, starts)
    if len(saddles):  # a dip that does not reach zero is the shadow of a saddle
        gaps = np.linalg.norm((real[:, None] - saddles).real / model.widths, axis=2).min(axis=1)
        real = real[(heights[kept] < 1e-8) | (gaps > 1)]
    return stationary_at(model, shift, np.vstack([real, saddles]))


def _heights(model: FlatModel, shift: Reals, saddles: Fields) -> Reals:
    above, below = probe(model, np.stack([saddles, saddles.real + 1j * shift])).action.real
    return above - below


def _complex_saddles(model: FlatModel, shift: Reals, starts: Positions) -> Fields:
    """Critical points a little off the plane, such as a lens has just outside a caustic."""
    if model.size > _FEW:
        return np.zeros((0, model.size), complex)
    lifts = np.random.default_rng(0).normal(size=starts.shape) * model.widths / 2
    fields = starts + 1j * (shift + lifts)
    for _ in range(_NEWTON_STEPS):
        gradients, hessians = _derivatives(model, fields.imag[:, None], fields.real)
        steps = (np.linalg.pinv(hessians) @ gradients[..., None])[..., 0]
        lengths = np.linalg.norm(steps, axis=1)
        fields = fields - steps * model.widths / np.maximum(2 * lengths, 1)[:, None]
    distances = np.linalg.norm((fields.imag - shift) / model.widths, axis=1)
    heights = _heights(model, shift, fields)
    is_found = (lengths < 1e-6) & (np.linalg.norm(gradients, axis=1) < 1e-4) & gradients.any(axis=1)
    is_found |= ~gradients.any(axis=1) & hessians.any(axis=(1, 2))
    is_near = (
        (distances > 1e-4) & (distances < _MAX_DISTANCE) & (heights > 0) & (heights < _MAX_HEIGHT)
    )
    kept: list[int] = []
    for index in np.flatnonzero(is_found & is_near):
        if np.all(np.linalg.norm((fields[kept] - fields[index]) / model.widths, axis=1) > 1e-3):
            kept.append(int(index))
    return fields[kept[:_MAX_POINTS]]


@np.errstate(all="ignore")
def stationary_at(model: FlatModel, shift: Reals, saddles: Fields) -> Stationary:
    gradients = probe(model, saddles.real + 1j * shift).gradient
    hessians = _derivatives(model, saddles.imag[:, None], saddles.real)[1]
    curvatures = np.linalg.svd(hessians / np.outer(model.widths, model.widths), compute_uv=False)
    heights = np.where((saddles.imag != shift).any(axis=1), _heights(model, shift, saddles), np.inf)
    return Stationary(saddles.real, saddles, heights, np.linalg.norm(gradients, axis=1), curvatures)
