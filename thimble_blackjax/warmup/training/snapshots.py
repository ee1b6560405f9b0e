"""The state of a training between two families, so that a run killed there need not start anew.

A snapshot holds the random numbers too, and the resumed run has the draws of an uninterrupted one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.types import Json
from thimble_blackjax.contours.trained import Trained
from thimble_blackjax.samplers.hmc import Stretch
from thimble_blackjax.warmup.pilot.density import Evaluation
from thimble_blackjax.warmup.training.trainer import Training

_TUNING = ("variances", "step_sizes", "num_integration_steps")


class Snapshots(NamedTuple):
    """Where a checkpoint keeps the last snapshot: nested dicts and lists of arrays and numbers."""

    read: Callable[[], Json | None]
    write: Callable[[Json], None]

    def save(self, training: Training, num_families: int, history: list[Json]) -> None:
        chains = training.chains
        self.write(
            {
                "contour": training.contour.to_json(),
                "log_gain": training.log_gain,
                "num_families": num_families,
                "history": history,
                "state": list(chains.state),
                "random": chains.random.bit_generator.state,
                "stretch": chains.stretch and list(chains.stretch),
                "tuning": {name: np.asarray(getattr(chains, name)) for name in _TUNING},
            }
        )

    @staticmethod
    def restored(saved: Json, training: Training, history: list[Json]) -> Training:
        """The training as it was saved."""
        contour = Trained.from_json(saved["contour"])
        chains = training.chains.on(contour.simplified())
        chains.state, history[:] = Evaluation(*saved["state"]), saved["history"]
        chains.random.bit_generator.state = saved["random"]
        chains.stretch = saved["stretch"] and Stretch(*saved["stretch"])
        for name, value in saved["tuning"].items():
            setattr(chains, name, value[()])
        return training._replace(contour=contour, chains=chains, log_gain=saved["log_gain"])
