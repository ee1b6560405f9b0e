"""Critical points by Newton's method on the host, which compiles nothing new."""

import numpy as np

from thimble_blackjax._core.types import Complexes, Fields
from thimble_blackjax.geometry.deformation import Guard, straight
from thimble_blackjax.geometry.probe import MAX_DENSE_SEARCH, probe
from thimble_blackjax.tracing.flat import FlatModel

_NUDGE = 1e-5  # in widths
_LARGE = 256  # variables; a larger model gets one start and fewer steps
# Newton's method can be confined to the real plane by a symmetry, hence the other starts.
_OFFSETS = (0.0, 0.3j, -0.3j, 0.4 + 1j, -0.4 - 1j)
_FRACTIONS = (1.0, 0.7, 0.4, 0.2)


def hessian(model: FlatModel, field: Fields) -> Complexes:
    """The Hessian in units of the widths, by central differences of the gradient."""
    nudges = _NUDGE * np.diag(model.widths)
    ahead, behind = np.split(probe(model, np.vstack([field + nudges, field - nudges])).gradient, 2)
    matrix = (ahead - behind) * model.widths / (2 * _NUDGE)
    return (matrix + matrix.T) / 2


@np.errstate(all="ignore")
def critical_point(model: FlatModel, field: Fields, max_steps: int) -> Fields | None:
    """A zero of the gradient, by damped steps from ``field``."""
    best, step, length, trial = np.inf, 0 * field, 1.0, field
    for _ in range(max_steps):
        gradient = probe(model, trial[None]).gradient[0] * model.widths
        residual = np.linalg.norm(gradient)
        if residual < best and np.isfinite(matrix := hessian(model, trial)).all():
            # Least squares with a slight ridge, since a symmetry makes the Hessian singular.
            normal = matrix.conj().T @ matrix
            ridge = (1e-13 * np.trace(normal).real + 1e-100) * np.eye(model.size)
            step = np.linalg.solve(normal + ridge, -matrix.conj().T @ gradient)
            # The step bounds the change of the action; a long one would leave for another thimble.
            change = np.sum(abs(gradient * step))
            if change < 1e-16 and residual**2 <= 1e-12 * np.linalg.norm(matrix) + 1e-30:
                return trial
            field, best, length = trial, residual, min(1.0, max(np.sqrt(model.size / change), 0.1))
        else:
            length /= 3
        if length < 1e-8:
            break
        trial = field + length * step * model.widths
    return None


def find_critical(model: FlatModel) -> Fields | None:
    """A critical point near the start."""
    if model.size > MAX_DENSE_SEARCH:
        return None
    offsets, max_steps = (_OFFSETS, 100) if model.size <= _LARGE else (_OFFSETS[:1], 30)
    starts = (np.asarray(model.start + offset * model.widths + 0j) for offset in offsets)
    points = (critical_point(model, start, max_steps) for start in starts)
    return next((point for point in points if point is not None), None)


def critical_shift(guard: Guard) -> np.ndarray:
    """The imaginary part of a critical point, or as much of it as leaves the integral as it is."""
    model = guard.model
    point = find_critical(model)
    if point is None or np.all(abs(point.imag) < 1e-7 * model.widths):
        return np.zeros(model.size)
    shift = np.where(abs(point.imag) > 1e-7 * model.widths, point.imag, 0.0)
    typical = point.real + model.widths * np.random.default_rng(0).normal(size=(32, model.size))
    for fraction in _FRACTIONS:
        if not guard.obstacle(straight(lambda x: x + 1j * shift, fraction), typical):
            return fraction * shift
    return np.zeros(model.size)
