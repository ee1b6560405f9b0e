"""Choosing the start plane."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from thimble_blackjax.adaptation.scouts import Draws, Scouts, is_past
from thimble_blackjax.contour import shift as shifts
from thimble_blackjax.contour.plane import Plane
from thimble_blackjax.model import Model


def candidates(model: Model, option: Any) -> Iterator[Plane]:
    """The planes that ``plane=`` allows, best first; the first with a finite weight is used."""
    flat = model.flat
    around = flat.start + 0.5 * np.random.default_rng(0).normal(size=(64, flat.size))
    if option == "real":
        yield Plane(np.zeros(flat.size))
    elif option == "tangent":
        yield _tangent(model)
    elif not isinstance(option, str):
        if len(option) not in (1, flat.size):
            raise ValueError(
                f"plane holds {len(option)} shifts for {flat.size} variables; pass one number, "
                "or one for each variable."
            )
        shift = np.broadcast_to(option, flat.size).astype(float)
        if not shifts.is_safe(flat, shift, around):
            raise ValueError(
                "plane lies beyond a singularity, or where the weight grows, so it would change "
                'the integral; pass a smaller shift, or "auto".'
            )
        yield Plane(shift)
    else:
        critical = model.ravel(model.shift)
        yield Plane(critical)
        if option == "auto":
            # Airy's weight, for one, only oscillates on the real line but decays above it.
            trials = [np.full(flat.size, height) for height in (0.5, -0.5)]
            trials = [np.zeros(flat.size)] * bool(critical.any()) + trials
            yield from (Plane(shift) for shift in trials if shifts.is_safe(flat, shift, around))


def _tangent(model: Model) -> Plane:
    """The plane that touches the thimble of a critical point (by Takagi's factorisation)."""
    critical = shifts.find_critical(model.flat)
    remedy = 'move initial_position nearer to one, or use plane="auto".'
    if critical is None:
        raise ValueError(f'plane="tangent" needs a critical point, but none was found; {remedy}')
    point, matrix = critical
    rates, vectors = np.linalg.eigh(
        np.block([[matrix.real, -matrix.imag], [-matrix.imag, -matrix.real]])
    )
    if rates[model.size] <= 1e-8 * rates[-1]:
        raise ValueError(f'plane="tangent" needs a critical point that is isolated; {remedy}')
    basis = vectors[: model.size, model.size :] + 1j * vectors[model.size :, model.size :]
    left, _, right = np.linalg.svd(basis.real)
    rotation = basis @ (left @ right).T  # of the same plane's bases, the nearest to the axes
    if abs(rotation.imag).max() < 1e-6:
        return Plane(point.imag)
    if np.isfinite(model.flat.period).any():
        raise ValueError('plane="tangent" would turn a periodic variable; use plane="auto".')
    return Plane(point.imag, rotation, point.real)


def _newton_step(draws: Draws) -> np.ndarray:
    """Newton's step for log of the integral of |weight| in the shift; zero if lost in the noise.

    Its gradient is <Im dS>, and its Hessian Cov(Im dS) + Cov(Re dS). The true integral does not
    depend on the shift, so the minimum is where the average phase is largest.
    """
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
    if not gain > max(0.004, noise * (1 + 4 / np.sqrt(size))):
        return np.zeros(size)
    return -step * (1 - noise / gain) * min(1.0, 4 / np.sqrt(gain))


def optimise_shift(scouts: Scouts) -> None:
    """Move the scouts' plane to where the average phase is largest, as far as that is safe."""
    draws = scouts.run(2, gain=0.1)
    for _ in range(10):
        old, step = scouts.tuning["shift"], _newton_step(draws)
        if not step.any() or is_past(scouts.deadline):
            return
        typical = np.array(Plane(old).wrap(draws.position[:, -1], scouts.flat.period))
        safe = (f for f in (1, 0.5, 0.25) if shifts.is_safe(scouts.flat, old + f * step, typical))
        fraction = next(safe, 0)
        if not fraction:
            return
        before = scouts.positions, scouts.step_sizes, dict(scouts.tuning)
        for attempt in (fraction, fraction / 2, 0):
            scouts.positions, scouts.step_sizes, scouts.tuning = *before[:2], dict(before[2])
            if not attempt:
                return
            scouts.tuning["shift"] = old + attempt * step
            if scouts.settle():
                after = scouts.run(2, gain=0.1)
                # By the trapezoid rule, the integral of |weight| has fallen.
                if sum(d.gradient.imag.mean(axis=(0, 1)) for d in (draws, after)) @ step < 0:
                    break
        draws = after
        if fraction < 1:
            return
