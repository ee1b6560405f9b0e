"""The automatic choice of a contour and a sampler: which candidates there are, and when."""

import functools

import jax
import numpy as np

from thimble_blackjax._core import sizes
from thimble_blackjax._core.precision import float64
from thimble_blackjax._core.types import PRNGKey
from thimble_blackjax.contours import Trained
from thimble_blackjax.geometry.obstacle import Cause
from thimble_blackjax.model.model import Model
from thimble_blackjax.samplers.excursions import Excursion
from thimble_blackjax.samplers.worldvolume import WorldvolumeHMC
from thimble_blackjax.warmup.candidates import excursions, flows, plane, trained
from thimble_blackjax.warmup.outcome import PilotRun, Tuned
from thimble_blackjax.warmup.pilot.start import search_notes
from thimble_blackjax.warmup.pilot.summary import EASY_PHASE
from thimble_blackjax.warmup.presets import Start
from thimble_blackjax.warmup.score import Errors
from thimble_blackjax.warmup.search import Candidate, can_pay, search
from thimble_blackjax.warmup.settings import Settings
from thimble_blackjax.warmup.task import Hooks, Task

# The numbers of variables for which each flow may be chosen, if the weight decays and if it only
# oscillates. Tempering takes those below: there it is cheap, and finds thimbles that searches miss.
_PRECONDITIONED_SIZES = range(33, 257), range(5, 257)
_WORLDVOLUME_SIZES = range(33, 513), range(9, sizes.WORLDVOLUME.variables + 1)
_MAX_TEMPERED_SIZE = 256  # if it is the only flow allowed


def _is_free(settings: Settings) -> bool:
    return settings.preset.is_free and settings.ladder is None


def _suits(ranges: tuple[range, range], pilot: PilotRun, settings: Settings) -> bool:
    return _is_free(settings) and pilot.model.size in ranges[not pilot.is_normalisable]


def _may_train(pilot: PilotRun, settings: Settings) -> bool:
    is_poor = pilot.is_normalisable and pilot.average_phase <= EASY_PHASE
    return is_poor and _is_free(settings) and settings.start is Start.BEST


def _is_bent(pilot: PilotRun, settings: Settings) -> bool:
    """In an open direction a layer changes the tails, however like the plane's the bulk is."""
    is_compact = bool(pilot.model.curved) and not pilot.model.space.is_open.any()
    return is_compact and isinstance(pilot.contour, Trained)


def _may_have_new_modes(pilot: PilotRun, settings: Settings) -> bool:
    """Chains that make excursions go wherever those on the plane do."""
    moves = pilot.hmc.moves if pilot.hmc else ()
    return isinstance(pilot.contour, Trained) and not any(isinstance(x, Excursion) for x in moves)


def _is_lost_in_noise(pilot: PilotRun, settings: Settings) -> bool:
    return pilot.is_normalisable and not pilot.average_phase


def _may_add(family: trained.Family, pilot: PilotRun, settings: Settings) -> bool:
    return _may_train(pilot, settings) and family.kind.suits(pilot.model)


def _might_spare(family: trained.Family, pilot: PilotRun, settings: Settings) -> bool:
    """Whether a phase that noise still hides could make this family needless."""
    hopeful = pilot._replace(average_phase=pilot.rough_phase)
    is_hidden = not pilot.average_phase and _may_add(family, pilot, settings)
    return is_hidden and not can_pay(family.offer(pilot), hopeful)


def _rows(family: trained.Family) -> tuple[Candidate, Candidate]:
    look = functools.partial(plane.resolve_phase, is_brief=True)
    return (
        Candidate("second look", functools.partial(_might_spare, family), None, look),
        Candidate(family.name, functools.partial(_may_add, family), family.offer, family.attempt),
    )


def _needs_worldvolume(pilot: PilotRun, settings: Settings) -> bool:
    return _suits(_WORLDVOLUME_SIZES, pilot, settings) and not pilot.average_phase


def _may_temper(pilot: PilotRun, settings: Settings) -> bool:
    most = _WORLDVOLUME_SIZES[0].start - 1 if _is_free(settings) else _MAX_TEMPERED_SIZE
    return pilot.model.size <= most or not pilot.is_normalisable


# From the cheapest to the dearest.
WITHOUT_FLOWS = (
    *(row for family in trained.FAMILIES for row in _rows(family)),
    Candidate("excursions", _is_bent, None, excursions.try_excursions),
    Candidate("modes of the trained contour", _may_have_new_modes, None, trained.recheck),
    Candidate("longer pilot", _is_lost_in_noise, None, plane.resolve_phase),
)
AUTOMATIC = (
    *WITHOUT_FLOWS,
    Candidate(
        "preconditioned flow",
        functools.partial(_suits, _PRECONDITIONED_SIZES),
        flows.preconditioned_offer,
        flows.try_preconditioned,
    ),
    Candidate("worldvolume", _needs_worldvolume, flows.worldvolume_offer, flows.try_worldvolume),
    Candidate("tempered flow", _may_temper, flows.tempered_offer, flows.try_tempered),
)


def table_for(settings: Settings, is_curved: bool = False) -> tuple[Candidate, ...]:
    """The flow that the user has asked for, or else all candidates."""
    if settings.preset.sampler is WorldvolumeHMC:
        return (Candidate("worldvolume", lambda *_: True, None, flows.take_worldvolume),)
    if settings.fixed_flow_time:
        return (Candidate("tempered flow", lambda *_: True, None, flows.take_tempered),)
    if settings.fixed_flow_time is not None:
        return ()
    return WITHOUT_FLOWS if settings.given_contours or is_curved else AUTOMATIC


@float64()
def make_plan(
    model: Model,
    rng_key: PRNGKey,
    settings: Settings,
    deadline: float | None = None,
    hooks: Hooks | None = None,
    errors: Errors | None = None,
) -> Tuned:
    """Run the warm-up. It depends on its arguments alone, unless ``deadline`` cuts it short."""
    random = np.random.default_rng(np.asarray(jax.random.key_data(rng_key)))
    task = Task.of(model, settings, random)
    task = task._replace(deadline=deadline, hooks=hooks or Hooks(), errors=errors)
    # A flow of given length starts from a thimble's own plane, as in the paper.
    is_paper = settings.fixed_flow_time and settings.preset.sampler is not WorldvolumeHMC
    first = plane.first(task, tunes_shift=settings.start is Start.BEST and not is_paper)
    best = search(task, first, table_for(settings, bool(model.flat.curved)))

    setup, states, report = best.flow or plane.without_flow(task, best)
    report = report | {"contour": setup.contour.label, "sampler": setup.sampler.label}
    notes = [*report["notes"], *search_notes(task.guard, model._kink, setup.contour)]
    report["notes"] = list({one["code"] + one["message"]: one for one in notes}.values())
    if len(task.history) > 1:
        report["training"] = task.history
    if best.obstacle and best.obstacle.cause is not Cause.GROWTH:
        report.setdefault("obstacle", str(best.obstacle))
    return Tuned(setup, states, report | ({"is_piecewise": True} if model._kink else {}))
