"""The constant shift that gives the smallest errors.

The true integral does not depend on the shift, so the average phase is largest where Z, the
integral of |weight|, is smallest. log Z is convex in the shift; its gradient is <Im dS> and its
Hessian Cov(Im dS) + Cov(Re dS).
"""

import numpy as np

from thimble_blackjax.adaptation.scouts import Draws, Scouts, is_past
from thimble_blackjax.contours.plane import Plane
from thimble_blackjax.geometry.shift import is_safe
from thimble_blackjax.stats.ratio import reweight, weigh


def optimise_shift(scouts: Scouts) -> Scouts:
    """Scouts on the best plane that is safe."""
    return _lower_errors(_raise_phase(scouts))


def _moved(scouts: Scouts, step: np.ndarray) -> Scouts | None:
    """Scouts settled on a plane moved by ``step``; None if that plane will not do."""
    shift = scouts.tuning["shift"] + step
    typical = np.array(Plane(shift).wrap(scouts.positions, scouts.flat.period))
    if is_past(scouts.deadline) or not is_safe(scouts.flat, shift, typical):
        return None
    moved = scouts.copy()
    moved.tuning["shift"] = shift
    return moved if moved.settle() else None


def _log_z_change(before: Draws, after: Draws, step: np.ndarray) -> float:
    """By the trapezoid rule."""
    return float(sum(d.gradient.imag.mean(axis=(0, 1)) for d in (before, after)) @ step / 2)


def _newton_step(draws: Draws) -> np.ndarray:
    """Newton's step for log Z, shrunk by its noise; zero if it is lost in that."""
    size = draws.gradient.shape[2]
    gradients = draws.gradient.reshape(-1, size)
    slopes = draws.gradient.imag.mean(axis=1)
    centred = gradients - gradients.mean(axis=0)
    if len(centred) > 8 * size:
        matrix = (centred.conj().T @ centred).real / len(centred)
        steps = np.linalg.solve(matrix + 1e-3 * np.diag(np.diag(matrix) + 1e-30), slopes.T).T
    else:
        steps = slopes / (np.mean(abs(centred) ** 2, axis=0) + 1e-30)
    step, slope = steps.mean(axis=0), slopes.mean(axis=0)
    gain = step @ slope
    noise = np.sum((steps - step) * (slopes - slope)) / (len(steps) * (len(steps) - 1))
    if not gain > max(0.02, noise * (1 + 4 / np.sqrt(size))):
        return np.zeros(size)
    return -step * (1 - noise / gain) * min(1.0, 6 / np.sqrt(gain))


def _raise_phase(scouts: Scouts) -> Scouts:
    draws = scouts.run(4, gain=0.1)
    for _ in range(10):
        newton = _newton_step(draws)
        for step in [newton, newton / 2, newton / 4] * bool(newton.any()):
            moved = _moved(scouts, step)
            if moved and _log_z_change(draws, after := moved.run(4, gain=0.1), step) < 0:
                scouts, draws = moved, after
                break
        else:
            break
    return scouts


def _centres(draws: Draws) -> dict[str, np.ndarray]:
    """Each observable's mean; without the phase if that is too noisy to divide by."""
    weights = np.exp(-1j * draws.action.imag)
    if abs(weights.mean()) < 0.1:
        weights = abs(weights)
    return {
        name: reweight(weigh(o, weights), weights).value for name, o in draws.observables.items()
    }


def _squared_errors(draws: Draws, centres: dict[str, np.ndarray]) -> np.ndarray:
    """Of each observable's numerator; those of the ratios are larger by 1 / phase^2."""
    weights = np.exp(-1j * draws.action.imag)
    residuals = (weigh(draws.observables[name] - mean, weights) for name, mean in centres.items())
    errors = (reweight(residual, abs(weights)).error for residual in residuals)
    return np.array([np.sum(abs(error) ** 2) for error in errors])


@np.errstate(all="ignore")
def _lower_errors(scouts: Scouts) -> Scouts:
    """Trade some phase for smaller errors, by stretching or shrinking the shift.

    The best phase is often found right beside zeros of the weight, where observables have poles
    and chains are slow.
    """
    shift = scouts.tuning["shift"]
    if not shift.any() or not scouts.flat.names:
        return scouts
    draws = scouts.run(8, gain=0.05)
    centres = _centres(draws)
    scale = _squared_errors(draws, centres)
    counted = scale > 1e-20 * np.array([np.sum(abs(mean) ** 2) for mean in centres.values()])
    stride = 0.4 * shift / np.std(draws.gradient @ shift)  # costs a tenth of the phase
    if not counted.any() or not np.isfinite(stride).all():
        return scouts
    for step in (stride, -stride):
        best, log_z, strides = 1.0, 0.0, 0
        while strides < 4 and (moved := _moved(scouts, step)):
            after = moved.run(8, gain=0.05)
            log_z += _log_z_change(draws, after, step)
            cost = np.exp(2 * log_z) * np.mean((_squared_errors(after, centres) / scale)[counted])
            if not cost < 0.8 * best:
                break
            scouts, draws, best, strides = moved, after, cost, strides + 1
        if strides:
            break
    return scouts
