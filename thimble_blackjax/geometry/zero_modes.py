"""Directions without a period along which the weight, or its modulus, does not change."""

from typing import Any

import numpy as np

from thimble_blackjax.flat import FlatModel
from thimble_blackjax.geometry.probe import MAX_DENSE_SEARCH, probe


def _positions(flat: FlatModel) -> np.ndarray:
    count = min(flat.size, MAX_DENSE_SEARCH) + 16
    spreads = np.geomspace(0.05, 2, count)[:, None]
    return flat.start + spreads * np.random.default_rng(0).normal(size=(count, flat.size))


@np.errstate(all="ignore")
def _null_directions(flat: FlatModel, gradients: np.ndarray, parts: list[Any]) -> np.ndarray:
    """Orthonormal rows, among the open variables, that the gradients' parts have no share in."""
    is_open = np.isinf(flat.period)
    rows = gradients[:, is_open]
    rows = rows / (np.linalg.norm(gradients, axis=1, keepdims=True) + 1e-300)
    rows = rows[np.isfinite(rows).all(axis=1)]
    if not 0 < is_open.sum() <= len(rows):
        return np.zeros((0, flat.size))
    _, sizes, directions = np.linalg.svd(np.vstack([part(rows) for part in parts]), False)
    null = np.zeros((np.count_nonzero(sizes < 1e-12), flat.size))
    null[:, is_open] = directions[sizes < 1e-12]
    return null


def find_pins(flat: FlatModel) -> np.ndarray | None:
    """Springs for the action's open flat directions, such as a non-compact gauge symmetry's.

    They multiply both integrals by one Gaussian integral, so no invariant observable changes.
    """
    if np.isfinite(flat.period).all():
        return None
    positions = _positions(flat)
    values = probe(flat, positions)
    null = _null_directions(flat, values.gradient, [np.real, np.imag])
    if not len(null):
        return None
    moved = probe(flat, positions[:8] + np.cos(np.arange(len(null))) @ null).factors
    changes = abs(moved - values.factors[:8]) > 1e-8 * (1 + abs(moved))
    for name, changed in zip(flat.names, changes.any(axis=0)[1:], strict=True):
        if changed:
            raise ValueError(
                f"observable {name!r} changes along a direction in which the action is flat, so it "
                "has no mean; declare that variable's period, or measure an invariant quantity."
            )
    return null


def has_flat_modulus(flat: FlatModel, plane: Any) -> bool:
    """Whether the weight only oscillates along some open direction of the plane."""
    if np.isfinite(flat.period).all():
        return False
    gradients = probe(flat, plane.embed(_positions(flat))).gradient
    if hasattr(plane, "rotation"):
        gradients = gradients @ plane.rotation
    return len(_null_directions(flat, gradients, [np.real])) > 0
