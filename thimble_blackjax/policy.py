"""The automatic choice of a contour and a sampler."""

import copy

import jax
import numpy as np

from thimble_blackjax import presets
from thimble_blackjax._precision import float64
from thimble_blackjax.adaptation import annealing, flowed, worldvolume
from thimble_blackjax.adaptation.notes import note
from thimble_blackjax.adaptation.outcome import Tuned
from thimble_blackjax.adaptation.survey import survey
from thimble_blackjax.geometry.zero_modes import find_pins
from thimble_blackjax.presets import Plan
from thimble_blackjax.samplers.base import Setup
from thimble_blackjax.samplers.worldvolume import WorldvolumeHMC


@float64()
def make_plan(model, rng_key, settings, deadline=None) -> Plan:
    """Run the warm-up. It depends on the key alone, unless ``deadline`` cuts it short."""
    random = np.random.default_rng(np.asarray(jax.random.bits(rng_key, (4,))))
    model = copy.copy(model)
    model.flat = model.flat.replace(zero_modes=find_pins(model.flat))
    is_worldvolume = settings.preset.sampler is WorldvolumeHMC
    # A flow of given length starts from a thimble's own plane, as in the paper.
    pilot = survey(
        model, random, settings.plane, not settings.fixed_flow_time or is_worldvolume, deadline
    )
    tuned = None
    if is_worldvolume:
        tuned = worldvolume.tune(pilot, settings, rng_key, deadline)
    elif _may_flow(settings.fixed_flow_time, pilot):
        tuned = flowed.tune(pilot, settings, random, deadline)
    if tuned:
        tuned.report["cross_checks"] = list(pilot.cross_checks)
    else:
        notes = []
        if settings.fixed_flow_time is None and not pilot.average_phase and model.size > 256:
            message = f"The sign problem is severe, and {model.size} variables are too many for a Jacobian."
            notes.append(note("too_large_to_flow", message, 'Use method="worldvolume".'))
        states = {"position": np.resize(pilot.positions, (settings.num_chains, model.size))}
        report = {"flow_time": 0.0, "notes": notes, "warmup_flow_evaluations": 0}
        tuned = Tuned(Setup(pilot.model, pilot.contour, pilot.hmc), states, report)
    tuned.report["notes"] = [*pilot.notes, *tuned.report["notes"]]
    return presets.to_plan(*tuned)


def _may_flow(flow_time, pilot) -> bool:
    if flow_time == 0 and not pilot.is_normalisable:
        raise ValueError(
            "flow_time=0 samples the start plane, where this weight does not decay; use "
            'flow_time="auto" and plane="auto", or declare the period of its variables.'
        )
    if flow_time is not None:
        return flow_time > 0
    size = pilot.model.size
    is_enough = pilot.average_phase**2 * annealing.cost_ratio(size) >= 0.25
    return not pilot.is_normalisable or (size <= 256 and not is_enough)
