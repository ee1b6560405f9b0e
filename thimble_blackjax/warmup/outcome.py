"""The frozen summary of a pilot run, and the result of a warm-up."""

import math
from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.types import Json, Positions, Reals
from thimble_blackjax.contours import Contour, Plane
from thimble_blackjax.geometry.stationary import Stationary, stationary_at
from thimble_blackjax.samplers.base import Setup
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup import score
from thimble_blackjax.warmup.notes import Note


class PilotRun(NamedTuple):
    """What is known of a contour that needs no flow. Without ``hmc`` its weight does not decay."""

    model: FlatModel
    contour: Contour
    positions: Positions  # draws, shuffled; if the weight does not decay, points near the start
    hmc: HMC | None = None
    average_phase: float = 0.0  # its modulus; zero if the pilot cannot tell it from zero
    phase_error: float = 0.0
    notes: tuple[Note, ...] = ()
    gradients: np.ndarray = np.empty((0, 0))  # of the action, at some of the draws
    stationary: Stationary | None = None  # if the weight does not decay
    rough_phase: float = 0.0  # a guess, for a phase that is lost in noise
    draw_work: float = math.inf
    num_draws: float = score.OPEN_ENDED  # that the goal would need if the average phase were 1
    log_gain: float = 0.0  # of the average phase, by training

    @property
    def is_normalisable(self) -> bool:
        return self.hmc is not None

    @property
    def work_left(self) -> float:
        """The score of going on with this contour."""
        return score.work_left(self.draw_work, self.average_phase, self.num_draws)

    @property
    def plane(self) -> Plane:
        assert isinstance(self.contour, Plane), "a flow starts from a plane"
        return self.contour

    def rescaled(self, units: Reals | None) -> "PilotRun":
        """The same run in the variables ``x / units``."""
        if units is None:
            return self
        model = self.model.rescaled(units)
        return self._replace(
            model=model,
            contour=self.plane.rescaled(units),
            positions=self.positions / units,
            hmc=self.hmc and self.hmc.rescaled(units),
            stationary=self.stationary
            and stationary_at(model, self.plane.shift / units, self.stationary.saddles / units),
            gradients=self.gradients.reshape(-1, len(units)) * units,
        )


class Tuned(NamedTuple):
    """A finished warm-up."""

    setup: Setup
    states: dict[str, np.ndarray]  # first axis: the chain
    report: Json
