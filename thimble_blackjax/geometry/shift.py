"""Shifts of the real plane that leave the integral as it is."""

from typing import Any

import jax
import numpy as np

from thimble_blackjax._compile import jit
from thimble_blackjax.flat import FlatModel
from thimble_blackjax.geometry.critical import critical_point, hessian
from thimble_blackjax.geometry.probe import MAX_DENSE_SEARCH, probe

_COLUMNS, _ROWS, _NODES, _LINES = 16, 3, 16, 6


@jit
def _critical(flat: FlatModel, field: Any) -> Any:
    point, found = critical_point(flat, field, 100 if flat.size <= 256 else 30)
    return point, found, hessian(flat, point)[1]


def find_critical(flat: FlatModel) -> tuple[np.ndarray, np.ndarray] | None:
    """A critical point near the start, with its Hessian."""
    if flat.size > MAX_DENSE_SEARCH:
        return None
    # Newton's method can be confined to the real plane by a symmetry, hence the other starts.
    for offset in (0.0, 0.3j, -0.3j, 0.4 + 1j, -0.4 - 1j)[: 5 if flat.size <= 256 else 1]:
        point, found, matrix = jax.device_get(_critical(flat, flat.start + offset + 0j))
        if found:
            return point, matrix
    return None


def critical_shift(flat: FlatModel) -> np.ndarray:
    """The imaginary part of a critical point, or as much of it as is safe."""
    critical = find_critical(flat)
    if critical is None:
        return np.zeros(flat.size)
    point, matrix = critical
    widths = np.minimum(1 / np.sqrt(np.linalg.norm(matrix, axis=1) + 1e-6), flat.period / 4)
    positions = point.real + widths * np.random.default_rng(0).normal(size=(64, flat.size))
    return safe_part(flat, np.where(abs(point.imag) > 1e-7 * widths, point.imag, 0.0), positions)


def safe_part(flat: FlatModel, shift: np.ndarray, positions: np.ndarray) -> np.ndarray:
    """The largest of a few fractions of ``shift`` that `is_safe`."""
    for fraction in (1.0, 0.7, 0.4, 0.2):
        if is_safe(flat, fraction * shift, positions):
            return fraction * shift
    return np.zeros_like(shift)


@np.errstate(all="ignore")
def is_safe(flat: FlatModel, shift: np.ndarray, positions: np.ndarray) -> bool:
    """Whether no pole, cut or growth at infinity is seen between the real and the shifted plane.

    ``positions`` are typical real parts of the fields; the search is made around them.
    """
    if not shift.any():
        return True
    if not decays(flat, shift, positions):
        return False
    # The shift moves each line x + w * shift within its own complex plane of w, so it is safe
    # if Cauchy's theorem holds there.
    along = positions @ shift / (shift @ shift)
    edges = along.mean() + 6.5 * (along.std() + 1e-12) * np.linspace(-1, 1.02, _COLUMNS + 1)
    chosen = np.linspace(0, len(positions) - 1, _LINES if flat.size > 1 else 1).astype(int)
    return all(
        _no_residue(flat, positions[index] - along[index] * shift, shift, edges) for index in chosen
    )


@np.errstate(all="ignore")
def decays(flat: FlatModel, shift: np.ndarray, positions: np.ndarray) -> bool:
    """Whether the weight stays small far out, on planes up to the shifted one."""
    is_open = np.isinf(flat.period)
    if not (is_open * shift).any():
        return True
    center, widths = positions.mean(axis=0), np.maximum(positions.std(axis=0), 0.1)
    random = np.random.default_rng(0).normal(size=(12, flat.size)) * widths
    directions = is_open * np.vstack([random, shift])
    directions /= np.max(abs(directions) / widths, axis=1, keepdims=True)
    rays = (np.array([-1000, -100, -30, 30, 100, 1000])[:, None, None] * directions).reshape(
        -1, flat.size
    )
    lifts = 1j * np.linspace(0, 1, 9)[1:, None, None] * shift
    far, near = (probe(flat, x + lifts).action.real for x in (center + rays, positions[:32]))
    lowest = np.min(near, axis=1, keepdims=True, initial=np.inf, where=np.isfinite(near))
    return not np.any(far < lowest)


def _no_residue(flat: FlatModel, base: Any, shift: np.ndarray, edges: np.ndarray) -> bool:
    """Integrate around each cell of a grid between the real line and the shifted one."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    nodes, weights = (nodes + 1) / 2, weights / 2
    width, height = edges[1] - edges[0], 1 / _ROWS
    corners = edges[None, :, None] + 1j * np.linspace(0, 1, _ROWS + 1)[:, None, None]
    sides = [corners[:, :-1] + width * nodes, corners[:-1] + 1j * height * nodes]
    (level, _, across), (upright, _, up) = (probe(flat, base + w[..., None] * shift) for w in sides)
    reference = np.nanmin(level[-1].real)
    across = across * (np.exp(reference - level) * weights * width)[..., None]
    up = up * (np.exp(reference - upright) * weights * 1j * height)[..., None]
    flat_sum, up_sum, flat_size, up_size = (
        part.sum(axis=2) for part in (across, up, abs(across), abs(up))
    )
    loop = flat_sum[:-1] + up_sum[:, 1:] - flat_sum[1:] - up_sum[:, :-1]
    size = flat_size[:-1] + up_size[:, 1:] + flat_size[1:] + up_size[:, :-1]
    # A residue counts if it stands out from the quadrature's error and is not negligible.
    return not np.any(abs(loop) > np.maximum(1e-5 * size, 1e-6 * flat_size[-1].sum(axis=0)))
