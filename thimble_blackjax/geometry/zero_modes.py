"""Directions without a period along which the weight, or its modulus, does not change."""

from collections.abc import Callable

import numpy as np

from thimble_blackjax._core.labels import override
from thimble_blackjax._core.types import Positions, Reals
from thimble_blackjax.geometry.probe import MAX_DENSE_SEARCH, inspect, probe
from thimble_blackjax.tracing.flat import FlatModel

_NULL = 1e-12  # a singular value below this is rounding
_FAR, _SLOPING = 100.0, 1e-6  # widths along a direction, and its share of the gradient there


def _positions(model: FlatModel) -> Positions:
    spreads = np.geomspace(0.05, 2, model.size + 16)[:, None]
    noise = np.random.default_rng(0).normal(size=(len(spreads), model.size))
    return np.asarray(model.space.retracted(model.start + spreads * model.widths * noise))


def _is_searched(model: FlatModel) -> bool:
    return model.space.is_open.sum() > 0 and model.size <= MAX_DENSE_SEARCH


@np.errstate(all="ignore")
def _null_directions(model: FlatModel, gradients: np.ndarray, with_phase: bool) -> Reals:
    """Orthonormal rows, in widths and among the open variables, that no gradient has a share in."""
    is_open, gradients = model.space.is_open, gradients * model.widths
    rows = gradients[:, is_open] / (np.linalg.norm(gradients, axis=1, keepdims=True) + 1e-300)
    rows = rows[np.isfinite(rows).all(axis=1)]
    parts = np.vstack([rows.real, rows.imag]) if with_phase else rows.real
    # The eigenvalues are ten times cheaper, and precise enough to rule a null direction out.
    if len(rows) < is_open.sum() or np.linalg.eigvalsh(parts.T @ parts)[0] > 1e-10:
        return np.zeros((0, model.size))
    _, sizes, directions = np.linalg.svd(parts, False)
    null = np.zeros((np.count_nonzero(sizes < _NULL), model.size))
    null[:, is_open] = directions[sizes < _NULL]
    return null


@np.errstate(all="ignore")
def _flat_directions(
    model: FlatModel, slopes_fn: Callable[[Positions], np.ndarray], with_phase: bool
) -> Reals:
    """Those that stay flat far out. Between its kinks, a sum of moduli is flat along many."""
    slopes = slopes_fn(_positions(model))
    for _ in range(model.size):
        if not len(null := _null_directions(model, slopes, with_phase)):
            break
        ways = np.vstack([null, -null])
        far = slopes_fn(np.asarray(model.start + _FAR * ways * model.widths))
        shares = np.sum(far * model.widths * ways, axis=1)
        sizes = np.maximum(np.linalg.norm(far * model.widths, axis=1), 1)
        if not (is_sloping := abs(shares if with_phase else shares.real) > _SLOPING * sizes).any():
            break
        slopes = np.vstack([slopes, far[is_sloping]])
    return null


def fix_zero_modes(model: FlatModel) -> FlatModel:
    """The model with a Gaussian on each open flat direction, such as a gauge symmetry's.

    That multiplies both integrals by one Gaussian integral, so no invariant observable changes.
    """
    if not _is_searched(model):
        return model
    positions, real = _positions(model), model.on_real_plane()
    null = _flat_directions(model, lambda x: probe(real, x).gradient, with_phase=True)
    if not len(null):
        return model
    move = np.cos(np.arange(len(null))) @ null * model.widths
    some = positions[:: len(positions) // 8]
    pairs = zip(*(inspect(real, x).observables for x in (some, some + move)), strict=True)
    for name, (before, after) in zip(model.names, pairs, strict=True):
        if np.any(abs(after - before) > 1e-8 * abs(after).max(initial=0.0)):
            raise ValueError(
                f"observable {name!r} changes along a direction in which the action is flat, so it "
                "has no mean; declare that variable's period, or measure an invariant quantity."
                + override("convergent")
            )
    return model.replace(zero_modes=null / model.widths)


def has_flat_modulus(model: FlatModel, slopes_fn: Callable[[Positions], np.ndarray]) -> bool:
    """Whether a weight only oscillates along some open direction, given the slopes of S_eff."""
    if not _is_searched(model):
        return False
    return len(_flat_directions(model, slopes_fn, with_phase=False)) > 0
