"""What one warm-up is given, and what it tells the run around it."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from thimble_blackjax._core.labels import override
from thimble_blackjax._core.types import Json
from thimble_blackjax.contours import Plane
from thimble_blackjax.contours.flow import refuse_flow
from thimble_blackjax.geometry import far_field
from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.geometry.obstacle import Cause
from thimble_blackjax.geometry.zero_modes import fix_zero_modes
from thimble_blackjax.model.model import Model
from thimble_blackjax.samplers.base import Setup
from thimble_blackjax.samplers.worldvolume import WorldvolumeHMC
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup.presets import Start
from thimble_blackjax.warmup.score import Errors
from thimble_blackjax.warmup.settings import Settings
from thimble_blackjax.warmup.training.snapshots import Snapshots
from thimble_blackjax.warmup.training.trainer import Training

Foresee = Callable[[Setup, dict[str, np.ndarray]], None]


class Hooks(NamedTuple):
    """None of these changes a draw."""

    announce: Callable[[str], None] = lambda stage: None
    # Gets a likely setup and states, so that another core can compile their draws meanwhile.
    foresee: Foresee = lambda setup, states: None
    snapshots: Snapshots | None = None


def _deforms(settings: Settings) -> bool:
    """Whether the user asks to leave the real plane."""
    start, is_given = settings.start, settings.contour is not None or settings.fixed_flow_time
    is_moved = np.any(start.shift) if isinstance(start, Plane) else start is Start.TANGENT
    return bool(is_given or is_moved or settings.preset.sampler is WorldvolumeHMC)


class Task(NamedTuple):
    """What all candidates share. Only the random numbers, the guard and the history move on."""

    given: Model
    model: FlatModel  # with its zero modes fixed
    settings: Settings
    random: np.random.Generator
    guard: Guard
    history: list[Json]  # one entry for each step of training
    deadline: float | None = None
    hooks: Hooks = Hooks()
    errors: Errors | None = None  # the goal; None if the run may go on without end

    @classmethod
    def of(cls, given: Model, settings: Settings, random: np.random.Generator) -> Self:
        if (
            settings.fixed_flow_time
            or settings.start is Start.TANGENT
            or not (settings.preset.is_free and settings.ladder is None)
        ):
            refuse_flow(given.flat)
        given = given._for_warm_up(_deforms(settings))
        model = given.flat
        if "convergent" not in given.assume:
            far_field.check_periods(model)
            model = fix_zero_modes(model)
        return cls(given, model, settings, random, Guard(model, given.assume), [])

    def check_movable(self) -> None:
        if self.given._kink and self.given._kink.cause is Cause.UNSEARCHED:
            raise ValueError(
                "action gives an integral that diverges: its weight is positive and does not "
                "decay; give every variable a proper prior, bounds or a period."
            )
        if (kink := self.given._kink) and not (self.guard.trusts and kink.may_be_overruled):
            raise ValueError(
                f"model must leave the real plane, for this call or for its weight to decay, but "
                f"{kink}; make that function analytic, or sample a decaying weight as it is."
                + override("contour")
                * kink.may_be_overruled
            )

    def observe(self, training: Training, average_phase: float) -> None:
        """Note one step of training."""
        label = training.contour.label
        self.history.append(
            {"contour": label, "log_gain": training.log_gain, "average_phase": average_phase}
        )
        self.hooks.announce(f"training {label}, phase {average_phase:.2f}")
