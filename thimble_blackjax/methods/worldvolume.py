"""``method="worldvolume"``: HMC over all flow times at once, with Jacobians only to measure."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax.adaptation.survey import Survey, note
from thimble_blackjax.adaptation.worldvolume import Pilot, Tuner, trajectories
from thimble_blackjax.contour.measure import record_field
from thimble_blackjax.contour.worldvolume import Worldvolume
from thimble_blackjax.methods.plan import Plan
from thimble_blackjax.methods.settings import Settings
from thimble_blackjax.model import FlatModel, Model

_VARIABLES_PER_TRAJECTORY = 128  # a measurement costs N³, so a larger model moves further first
_MAX_FAILED_SHARE = 0.2


def warm_up(
    model: Model, rng_key: jax.Array, settings: Settings, survey: Survey, deadline: float | None
) -> Plan:
    """Tune the interval (if ``settings.flow_time`` is "auto"), its weight and the step size."""
    tuner = Tuner(
        rng_key,
        model.flat,
        np.asarray(survey.plane.shift),
        np.asarray(survey.positions),
        normalisable=survey.normalisable,
        speed_limit=None if settings.speed_limit == "auto" else settings.speed_limit,
        deadline=deadline,
    )
    if settings.flow_time == "auto":
        pilot = tuner.choose(survey.average_phase)
    else:
        pilot = tuner.reach(float(settings.flow_time))
    tuning = pilot.volume.as_tuning()
    tuning |= {"step_size": pilot.step_size, "trajectory_length": pilot.trajectory_length}
    states = {"position": tuner.starts(pilot, settings.num_chains)}
    report = {
        "flow_time": float(pilot.volume.walls[1]),
        "notes": _notes(pilot),
        "warmup_flow_evaluations": tuner.flow_evaluations,
    }
    return Plan("worldvolume", tuning, states, report)


def _notes(pilot: Pilot) -> list[dict[str, str]]:
    notes = []
    if not pilot.is_spread:
        message = (
            "The pilot chains did not cross the interval of flow time, so they may be trapped."
        )
        remedy = 'Lower flow_time, allow the warm-up more time, or use method="tempered".'
        notes.append(note("flow_time_not_crossed", message, remedy))
    if pilot.failed_share > _MAX_FAILED_SHARE:
        message = (
            f"Constraint solves failed in {pilot.failed_share:.0%} of pilot trajectories. Each is "
            "a rejection, but so many can keep the chains from the rims of thimbles."
        )
        remedy = 'Lower flow_time, or pass flow_time="auto".'
        notes.append(note("failed_solves", message, remedy))
    return notes


def draw(
    rng_key: jax.Array, state: dict[str, Any], flat: FlatModel, tuning: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """One trajectory for every 128 variables, then one measurement."""
    volume = Worldvolume.of(flat, tuning)
    keys = jax.random.split(rng_key, math.ceil(flat.size / _VARIABLES_PER_TRAJECTORY))
    states, info = trajectories(
        keys, state["position"], volume, tuning["step_size"], tuning["trajectory_length"]
    )
    position = states.position[-1]
    measured = volume.measure(position)
    record = record_field(
        flat, position[:-1], measured.field, states.logdensity[-1], measured.phase
    )
    return {"position": position}, record | {
        "log_weight": measured.log_weight,
        "flow_time": measured.flow_time,
        "acceptance_rate": info.acceptance_rate.mean(),
        "num_trajectories": jnp.asarray(len(keys)),
        "failed_solves": jnp.sum(info.is_unsolved | info.is_irreversible),
        "irreversible_solves": jnp.sum(info.is_irreversible),
        "flow_evaluations": info.flow_evaluations.sum() + flat.size + 2,
    }
