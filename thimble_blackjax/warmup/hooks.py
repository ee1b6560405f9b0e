"""What a warm-up tells the run around it. None of it changes a draw."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from thimble_blackjax.samplers.base import Setup
from thimble_blackjax.warmup.training.snapshots import Snapshots

Foresee = Callable[[Setup, dict[str, np.ndarray]], None]


class Hooks(NamedTuple):
    announce: Callable[[str], None] = lambda stage: None
    # Gets a likely setup and states, so that another core can compile their draws meanwhile.
    foresee: Foresee = lambda setup, states: None
    snapshots: Snapshots | None = None
