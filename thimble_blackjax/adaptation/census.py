"""Which thimbles the warm-up's points lie on."""

import numpy as np

from thimble_blackjax._compile import jit
from thimble_blackjax.adaptation.population import Level
from thimble_blackjax.adaptation.survey import Survey
from thimble_blackjax.contour.critical import find_thimble
from thimble_blackjax.model import FlatModel

_find = jit(find_thimble)


def _below_scouts(flat: FlatModel, survey: Survey) -> list[tuple[np.ndarray, np.ndarray]]:
    tangents = survey.plane.tangents()
    return [_find(flat, field, tangents) for field in survey.plane.embed(survey.positions[:256])]


def census(flat: FlatModel, survey: Survey) -> list[list[float]]:
    """Re S, Im S and the share of the scouts for each critical point that they lead to."""
    actions = np.array([action for _, action in _below_scouts(flat, survey)])
    found, counts = np.unique(actions[np.isfinite(actions)].round(3), return_counts=True)
    return np.column_stack([found.real, found.imag, counts / len(actions)]).tolist()


def is_one_thimble(flat: FlatModel, survey: Survey, level: Level, width: float) -> bool:
    """Whether the scouts and a flowed population all lead to the very same critical point."""
    flowed = [_find(flat, member.point.field, member.point.jacobian) for member in level.members]
    points = np.array([point for point, _ in flowed + _below_scouts(flat, survey)])
    offsets = survey.plane.wrap((points - points[0]).real, flat.period), (points - points[0]).imag
    return bool(np.max(np.abs(offsets)) < 1e-3 * width)
