"""Whether a flow crosses a singularity, and how long it can last without doing so."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Self

import numpy as np

from thimble_blackjax._core.labels import override
from thimble_blackjax._core.types import Fields, Positions, RealScalar
from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.geometry.obstacle import Obstacle
from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.warmup.outcome import PilotRun

_MARGIN = 1.25  # an automatic flow could last this much longer, so it keeps clear of a pole
_NUM_CORNERS, _STEPS_PER_CORNER = 8, 4
_NEGLIGIBLE = 45.0  # a rise of Re S after which a point is left where it is
_MAX_TURN = 0.6  # of the velocity within a step
_SHORTENING, _MAX_SHORTENINGS = 0.6, 16


@np.errstate(all="ignore")
def _flow_paths(
    pilot: PilotRun, speed_limit: RealScalar | None, flow_time: float, positions: Positions
) -> Fields:
    """The flow without its Jacobian, roughly: Heun's steps, of its own length for each point."""
    model = pilot.model

    def velocities(fields: Fields) -> tuple[Fields, np.ndarray]:
        action, gradient = probe(model, fields)
        speeds = np.linalg.norm(gradient, axis=1, keepdims=True)
        return gradient.conj() / (1 + (speeds / (speed_limit or np.inf)) ** 8), action.real

    fields = np.asarray(pilot.plane.embed(positions))
    (velocity, first), corners = velocities(fields), [fields]
    heights, left = first, np.full(len(fields), flow_time)
    steps = left / (_NUM_CORNERS * _STEPS_PER_CORNER) * 3
    for count in range(1, _NUM_CORNERS * _STEPS_PER_CORNER + 1):
        speeds = np.linalg.norm(velocity, axis=1)
        is_live = (heights < first + _NEGLIGIBLE + 2 * model.size) & (left > 0)
        if is_live.any():
            steps = np.fmin(np.fmin(steps, left), (4 + model.size / 4) / speeds**2)
            ahead = velocities(fields + steps[:, None] * velocity)[0]
            turn = np.nan_to_num(
                np.linalg.norm(ahead - velocity, axis=1) / (speeds + 1e-300), nan=9
            )
            is_taken = is_live & (turn < _MAX_TURN)
            fields = np.where(
                is_taken[:, None], fields + steps[:, None] * (velocity + ahead) / 2, fields
            )
            left, steps = left - is_taken * steps, steps * np.clip(0.5 * _MAX_TURN / turn, 0.2, 2)
            velocity, heights = velocities(fields)
        if count % _STEPS_PER_CORNER == 0:
            corners.append(fields)
    return np.stack(corners, axis=1)


@dataclasses.dataclass
class FlowLimit:
    """How far a flow from the pilot's plane may go. ``obstacle`` is what shortened it."""

    guard: Guard
    pilot: PilotRun
    paths: Callable[[float, Positions], Fields]  # up to a flow time
    obstacle: Obstacle | None = None

    @classmethod
    def of_flow(cls, guard: Guard, pilot: PilotRun, speed_limit: RealScalar | None) -> Self:
        return cls(guard, pilot, functools.partial(_flow_paths, pilot, speed_limit))

    def _find(self, flow_time: float) -> Obstacle | None:
        paths = functools.partial(self.paths, flow_time)
        return self.guard.obstacle_to_flow(paths, self.pilot.positions)

    def check(self, flow_time: float) -> None:
        """Refuse a flow time of the user's that would change the integral."""
        if obstacle := None if self.guard.trusts else self._find(flow_time):
            raise ValueError(
                f"flow_time={flow_time * self.pilot.model.time_unit:g} would change the integral, "
                f'since on the way {obstacle}; pass a smaller one, or "auto".' + override("contour")
            )

    def shortened(self, flow_time: float) -> float:
        """``flow_time`` if it is safe, or a shorter one, which is 0 only if the plane will do."""
        for _ in range(_MAX_SHORTENINGS):
            if not (found := self._find(_MARGIN * flow_time)):
                return flow_time
            flow_time, self.obstacle = _SHORTENING * flow_time, found
        if self.pilot.is_normalisable:
            return 0.0
        raise ValueError(
            f"action gives a weight that decays only on a moved contour, but {self.obstacle}; "
            "subtract that singularity, or pass a contour that avoids it."
        )
