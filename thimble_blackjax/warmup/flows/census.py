"""Which thimbles the warm-up's points lie on."""

import numpy as np

from thimble_blackjax._core.compiling import jit
from thimble_blackjax.geometry.critical import find_thimble
from thimble_blackjax.warmup.flows.particles import Level
from thimble_blackjax.warmup.outcome import PilotRun

_MAX_DRAWS = 256
_SAME_POINT = 1e-3  # in widths of a thimble

_find = jit(find_thimble)


def _below_draws(pilot: PilotRun) -> list[tuple[np.ndarray, np.ndarray]]:
    tangents, fields = pilot.plane.tangents(), pilot.plane.embed(pilot.positions[:_MAX_DRAWS])
    return [_find(pilot.model, field, tangents) for field in fields]


def census(pilot: PilotRun) -> list[list[float]]:
    """Re S, Im S and the share of the pilot's draws for each critical point that they lead to."""
    actions = np.array([action for _, action in _below_draws(pilot)])
    found, counts = np.unique(actions[np.isfinite(actions)].round(3), return_counts=True)
    return np.column_stack([found.real, found.imag, counts / len(actions)]).tolist()


def is_one_thimble(pilot: PilotRun, level: Level, width: float) -> bool:
    """Whether the pilot's draws and the particles all lead to the very same critical point."""
    points = level.particles.point
    flowed = [_find(pilot.model, *pair) for pair in zip(points.field, points.jacobian, strict=True)]
    offsets = np.array([point for point, _ in flowed + _below_draws(pilot)]) - flowed[0][0]
    parts = pilot.plane.wrapped(offsets.real, pilot.model), offsets.imag
    return bool(np.max(np.abs(np.array(parts))) < _SAME_POINT * width)
