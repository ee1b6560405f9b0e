"""What the strings of ``method=`` and ``plane=`` stand for. No other file compares with them."""

import enum
from typing import NamedTuple

from thimble_blackjax.contours import Plane
from thimble_blackjax.samplers.base import Sampler
from thimble_blackjax.samplers.local import Local
from thimble_blackjax.samplers.tempered import (
    LadderSampler,
    ParallelTempered,
    Tempered,
    TemperedRandomWalk,
)
from thimble_blackjax.samplers.worldvolume import WorldvolumeHMC

AUTO = "auto"


class Protocol(NamedTuple):
    """A fixed schedule of tempered transitions, on rungs that are evenly spaced."""

    num_rungs: int
    num_rung_steps: int
    num_local_steps: int


class Preset(NamedTuple):
    """What one value of ``method=`` asks for, if the run flows."""

    stored_name: str
    sampler: type[Sampler]
    is_classic: bool = False  # the plain flow, each point's start kept fixed, and no HMC
    protocol: Protocol | None = None
    is_free: bool = False  # the warm-up may choose any contour and sampler instead

    @property
    def has_ladder(self) -> bool:
        return issubclass(self.sampler, LadderSampler)


class Start(enum.Enum):
    """How the start plane is found."""

    BEST = enum.auto()
    CRITICAL = enum.auto()
    TANGENT = enum.auto()


METHODS = {
    AUTO: Preset("tempered", Tempered, is_free=True),  # stored as the released default was
    "tempered": Preset("tempered", Tempered),
    "paper": Preset("paper", TemperedRandomWalk, True, Protocol(1600, 10, 1000)),
    "local": Preset("local", Local, is_classic=True),
    "parallel": Preset("parallel", ParallelTempered),
    "worldvolume": Preset("worldvolume", WorldvolumeHMC),
}
PLANES: dict[str, Start | Plane] = {
    AUTO: Start.BEST,
    "shifted": Start.CRITICAL,
    "real": Plane(0.0),
    "tangent": Start.TANGENT,
}
