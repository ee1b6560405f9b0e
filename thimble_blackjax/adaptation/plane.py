"""The start planes that each value of ``plane=`` stands for."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from thimble_blackjax.contours.plane import Plane, RotatedPlane
from thimble_blackjax.geometry import shift as shifts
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
    return RotatedPlane(point.imag, rotation, point.real)
