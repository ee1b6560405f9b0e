"""The first stage of every warm-up: choose the start plane, and learn what lies on it."""

from typing import Any

import numpy as np

from thimble_blackjax import presets
from thimble_blackjax.adaptation import temperatures
from thimble_blackjax.adaptation.best_shift import optimise_shift
from thimble_blackjax.adaptation.notes import note
from thimble_blackjax.adaptation.outcome import PilotRun
from thimble_blackjax.adaptation.plane import candidates
from thimble_blackjax.adaptation.scouts import NUM_SCOUTS, Draws, Scouts, is_past
from thimble_blackjax.geometry import shift as shifts
from thimble_blackjax.geometry.zero_modes import has_flat_modulus
from thimble_blackjax.model import Model
from thimble_blackjax.stats.ratio import is_resolved, reweight, weigh

_MAX_PILOT_DRAWS = 2**16  # fewer for a large model


_CUT_SHORT = note(
    "warm_up_cut_short",
    "Time ran out before the warm-up could look for separate modes of the weight.",
    "Raise max_seconds.",
)
_SEPARATE_MODES = note(
    "separate_modes",
    "Even on the start plane the weight has modes between which tempering rarely moves, so their "
    "shares may be wrong.",
    "Rescale the variables to similar widths, or integrate the modes one by one.",
)


def survey(
    model: Model, random: np.random.Generator, option: Any, optimise: bool, deadline: float | None
) -> PilotRun:
    """Settle on the plane that ``option`` asks for; ``optimise`` allows the best shift."""
    flat, planes = model.flat, []
    for plane in candidates(model, option):
        planes.append(plane)
        if has_flat_modulus(flat, plane):
            continue
        scouts = Scouts(flat, plane, random, deadline)
        if not scouts.settle():
            continue
        scouts.scatter()
        if option in ("auto", "shifted"):
            # The first check saw only the surroundings of a critical point.
            typical = np.array(plane.wrap(scouts.positions, flat.period))
            scouts.tuning["shift"] = shifts.safe_part(flat, plane.shift, typical)
        if scouts.settle():
            return _explore(optimise_shift(scouts) if option == "auto" and optimise else scouts)
    positions = flat.start + 0.3 * random.normal(size=(NUM_SCOUTS, flat.size))
    return PilotRun(flat, planes[0], positions)


def _explore(scouts: Scouts) -> PilotRun:
    """Finish the tuning on the chosen plane, with a ladder if it has separate modes."""
    scouts.run(2, gain=0.1)
    tuning, notes = dict(scouts.freeze()), []
    if is_past(scouts.deadline):
        notes.append(_CUT_SHORT)
    elif temperatures.is_split(scouts):
        if not temperatures.add_ladder(scouts):
            notes.append(_SEPARATE_MODES)
        tuning |= scouts.tuning
    return _pilot(scouts, tuning, tuple(notes))


def _phase(weights: np.ndarray) -> tuple[float, float]:
    value, error, _, _ = reweight(weights, abs(weights))
    return float(abs(value)) * is_resolved(value, error), float(abs(error))


def _pilot(scouts: Scouts, tuning: dict[str, Any], notes: Any) -> PilotRun:
    """Draw with frozen tuning, longer if the average phase is slow to show."""
    flat, plane, hmc = presets.to_setup("plane", tuning, scouts.flat)
    draws = scouts.run(8)
    weights = np.exp(-1j * draws.action.imag)
    checks = () if notes else _cross_checks(draws, weights)
    while not _phase(weights)[0] and not is_past(scouts.deadline):
        if weights.size * max(1, flat.size / 64) >= _MAX_PILOT_DRAWS:
            break
        weights = np.hstack([weights, np.exp(-1j * scouts.run(8).action.imag)])
    positions = np.array(plane.wrap(draws.position[:, ::4].reshape(-1, flat.size), flat.period))
    gradients = draws.gradient.reshape(-1, flat.size)
    shuffled = scouts.random.permutation(positions)
    return PilotRun(flat, plane, shuffled, hmc, *_phase(weights), checks, notes, gradients)


def _cross_checks(draws: Draws, weights: np.ndarray) -> tuple[dict[str, Any], ...]:
    """The pilot's estimates, if they are sound enough to judge a flowed run by."""
    phase, error = _phase(weights)
    if phase < 10 * error:
        return ()

    def pairs(numbers: np.ndarray) -> list[list[float]]:
        return [[float(z.real), float(z.imag)] for z in np.ravel(numbers)]

    ratios = {name: reweight(weigh(o, weights), weights) for name, o in draws.observables.items()}
    estimates = {
        name: {"value": pairs(ratio.value), "error": pairs(ratio.error)}
        for name, ratio in ratios.items()
        if np.isfinite(ratio.value + ratio.error).all() and (ratio.r_hat < 1.05).all()
    }
    return ({"flow_time": 0.0, "estimates": estimates},)
