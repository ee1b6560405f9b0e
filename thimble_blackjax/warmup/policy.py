"""The automatic choice of a contour and a sampler, with the least time to a given error."""

import jax
import numpy as np

from thimble_blackjax._core import sizes
from thimble_blackjax._core.precision import float64
from thimble_blackjax._core.types import PRNGKey
from thimble_blackjax.model.model import Model
from thimble_blackjax.samplers.worldvolume import WorldvolumeHMC
from thimble_blackjax.warmup import score
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.flows import tempered
from thimble_blackjax.warmup.hooks import Hooks
from thimble_blackjax.warmup.outcome import PilotRun, Tuned
from thimble_blackjax.warmup.presets import Start
from thimble_blackjax.warmup.settings import Settings
from thimble_blackjax.warmup.stages import Stages, work_left

# Variables up to which the warm-up may choose each of these by itself.
_MAX_TEMPERED_SIZE = 256
_MAX_FREE_TEMPERED_SIZE = 32  # when it may also take the worldvolume, which wins beyond
_MAX_OSCILLATORY_TEMPERED_SIZE = 8
_MAX_PRECONDITIONED_SIZE = 256
_MAX_WORLDVOLUME_SIZE = 512
_FEW = 4  # variables; up to here tempering is cheap, and finds thimbles that a search can miss
_HOPED_PHASE = 0.5  # what a flow is assumed to reach, at best


def choose(stages: Stages, settings: Settings) -> Tuned:
    """The policy: the cheapest contour first, and a dearer one only while the phase is poor."""
    size, is_free = stages.model.size, settings.preset.is_free and settings.ladder is None
    asks_worldvolume = settings.preset.sampler is WorldvolumeHMC
    # A flow of given length starts from a thimble's own plane, as in the paper.
    tunes_shift = settings.start is Start.BEST and (
        not settings.fixed_flow_time or asks_worldvolume
    )
    pilot = plane = stages.start(tunes_shift)

    if asks_worldvolume:
        return stages.worldvolume(plane)
    if settings.fixed_flow_time == 0:
        return stages.without_flow(plane)
    if settings.fixed_flow_time:
        return stages.flow(plane) or stages.without_flow(plane)
    if not plane.is_normalisable:
        is_suited = is_free and _FEW < size <= _MAX_PRECONDITIONED_SIZE
        if is_suited and (tuned := stages.preconditioned_flow(plane)):
            return tuned
        is_large = _MAX_OSCILLATORY_TEMPERED_SIZE < size <= sizes.WORLDVOLUME.variables
        if is_free and is_large and stages.is_one_region(plane):
            return stages.worldvolume(plane)
        return stages.flow(plane) or stages.without_flow(plane)

    if is_free and tunes_shift:
        pilot = stages.climb(plane)
    if stages.may_deform and not is_enough(pilot) and not is_past(stages.deadline):
        if size <= (_MAX_FREE_TEMPERED_SIZE if is_free else _MAX_TEMPERED_SIZE):
            return stages.flow(plane, rival=pilot) or stages.without_flow(pilot)
        is_suited = is_free and size <= _MAX_PRECONDITIONED_SIZE
        if is_suited and (tuned := stages.preconditioned_flow(pilot)):
            return tuned
        if is_free and size <= _MAX_WORLDVOLUME_SIZE and not pilot.average_phase:
            return stages.worldvolume_if_better(plane, pilot) or stages.without_flow(pilot)
    return stages.without_flow(pilot)


def is_enough(pilot: PilotRun) -> bool:
    """Whether a contour without a flow beats even the phase that a flow could hope for."""
    hoped = score.work_left(tempered.draw_work(pilot), _HOPED_PHASE)
    return bool(pilot.average_phase) and work_left(pilot) <= hoped


@float64()
def make_plan(
    model: Model,
    rng_key: PRNGKey,
    settings: Settings,
    deadline: float | None = None,
    hooks: Hooks | None = None,
) -> Tuned:
    """Run the warm-up. It depends on the key alone, unless ``deadline`` cuts it short."""
    random = np.random.default_rng(np.asarray(jax.random.bits(rng_key, (4,))))
    stages = Stages(model, settings, random, deadline, hooks)
    return stages.reported(choose(stages, settings))
