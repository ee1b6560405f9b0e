"""What a run needs to go on, as a checkpoint holds it and as processes send it."""

from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.types import Json
from thimble_blackjax._core.value import from_stored, to_stored
from thimble_blackjax.storage.flat_view import migrated
from thimble_blackjax.storage.tuning import Tuning


class Plan(NamedTuple):
    tuning: Tuning
    states: dict[str, np.ndarray]  # first axis: the chain
    report: Json

    def to_stored(self) -> Json:
        """In the types that ``pack`` takes."""
        return self._asdict() | {"tuning": to_stored(self.tuning)}

    @classmethod
    def from_stored(cls, data: Json) -> "Plan":
        """The inverse of `to_stored`. It also reads formats 1 and 2, whose tuning is flat."""
        tuning = data["tuning"]
        tuning = migrated(data["kernel"], tuning) if "kernel" in data else from_stored(tuning)
        return cls(tuning, data["states"], data["report"])
