"""The samplers behind ``method=``. Each is a warm-up that makes a `Plan`, and a draw function."""

import copy
import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from thimble_blackjax._precision import float64
from thimble_blackjax.adaptation import flow_time
from thimble_blackjax.adaptation.survey import Survey, note, survey
from thimble_blackjax.contour.symmetry import find_pins
from thimble_blackjax.methods import draws, flowed, worldvolume
from thimble_blackjax.methods.plan import Plan
from thimble_blackjax.methods.settings import Settings
from thimble_blackjax.model import FlatModel, Model

__all__ = ["Plan", "Settings", "draw_function", "make_plan"]

_DRAWS: dict[str, Callable[..., Any]] = {
    "plane": draws.plane,
    "local": draws.local,
    "tempered": draws.tempered,
    "paper": draws.paper,
    "parallel": draws.parallel,
    "worldvolume": worldvolume.draw,
}


def draw_function(kernel: str) -> Callable[..., Any]:
    """``draw(rng_key, state, flat, tuning) -> (state, record)`` for one chain of a plan."""

    def draw(rng_key: Any, state: dict[str, Any], flat: FlatModel, tuning: dict[str, Any]) -> Any:
        flat = dataclasses.replace(flat, pins=tuning.get("pins"))
        return _DRAWS[kernel](rng_key, state, flat, tuning)

    return draw


@float64()
def make_plan(
    model: Model, rng_key: Any, settings: Settings, deadline: float | None = None
) -> Plan:
    """Run the warm-up. It depends on the key alone, unless ``deadline`` cuts it short."""
    random = np.random.default_rng(np.asarray(jax.random.bits(rng_key, (4,))))
    pins = find_pins(model.flat)
    if pins is not None:
        model = copy.copy(model)
        model.flat = dataclasses.replace(model.flat, pins=pins)
    # A flow of given length starts from a thimble's own plane, as in the paper.
    optimise = settings.flow_time in ("auto", 0) or settings.method == "worldvolume"
    found = survey(model, random, settings.plane, optimise, deadline)

    if settings.method == "worldvolume":
        plan = worldvolume.warm_up(model, rng_key, settings, found, deadline)
    elif _may_flow(model.size, settings, found):
        plan = flowed.warm_up(model.flat, random, settings, found, deadline) or _on_plane(
            settings, found
        )
    else:
        plan = _on_plane(settings, found)
    report = plan.report | {"notes": [*found.notes, *plan.report["notes"]]}
    if plan.kernel != "plane":
        report["cross_checks"] = list(found.cross_checks)
    tuning = plan.tuning | ({} if pins is None else {"pins": pins})
    return Plan(plan.kernel, {k: np.asarray(v) for k, v in tuning.items()}, plan.states, report)


def _may_flow(size: int, settings: Settings, found: Survey) -> bool:
    if settings.flow_time == 0 and not found.normalisable:
        raise ValueError(
            "flow_time=0 samples the start plane, where this weight does not decay; use "
            'flow_time="auto" and plane="auto", or declare the period of its variables.'
        )
    if settings.flow_time != "auto":
        return bool(settings.flow_time > 0)
    is_affordable = size <= flow_time.MAX_AUTO_SIZE
    return not found.normalisable or (is_affordable and not flow_time.is_plane_enough(size, found))


def _on_plane(settings: Settings, found: Survey) -> Plan:
    size = found.positions.shape[1]
    notes = []
    if settings.flow_time == "auto" and not found.average_phase and size > flow_time.MAX_AUTO_SIZE:
        message = f"The sign problem is severe, and {size} variables are too many for a Jacobian."
        notes.append(note("too_large_to_flow", message, 'Use method="worldvolume".'))
    states = {"position": np.resize(found.positions, (settings.num_chains, size))}
    report = {"flow_time": 0.0, "notes": notes, "warmup_flow_evaluations": 0}
    return Plan("plane", found.tuning, states, report)
