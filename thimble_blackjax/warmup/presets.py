"""The words by which users and files name contours and samplers.

Only this file knows what the strings of ``method=`` and ``plane=`` stand for, and under which keys
a tuned contour and sampler are stored. Released checkpoints hold these keys, so they never change.
"""

import enum
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.types import Json
from thimble_blackjax.contours import Contour, Flow, Plane, Trained
from thimble_blackjax.contours.euler_flow import EulerFlow
from thimble_blackjax.contours.plane import RotatedPlane
from thimble_blackjax.contours.preconditioned import PreconditionedFlow
from thimble_blackjax.samplers.base import Sampler, Setup
from thimble_blackjax.samplers.guided import GuidedHMC
from thimble_blackjax.samplers.hmc import HMC, Heating, Stretch
from thimble_blackjax.samplers.jumps import Modes
from thimble_blackjax.samplers.local import Local
from thimble_blackjax.samplers.tempered import (
    Ladder,
    LadderSampler,
    ParallelTempered,
    Tempered,
    TemperedRandomWalk,
)
from thimble_blackjax.samplers.worldvolume import WorldvolumeHMC
from thimble_blackjax.tracing.flat import FlatModel, time_unit

Arrays = dict[str, np.ndarray]

AUTO = "auto"
HMC_KERNEL = "plane"  # the stored name of HMC on any contour without a flow
GUIDED_KERNEL = "guided"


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


class Plan(NamedTuple):
    """A tuned `Setup` and its chains' states, in arrays and JSON so that they can be stored."""

    kernel: str
    tuning: Arrays
    states: Arrays  # first axis: the chain
    report: Json


_KERNELS = {HMC_KERNEL: HMC, GUIDED_KERNEL: GuidedHMC} | {
    name: preset.sampler for name, preset in METHODS.items() if name != AUTO
}

# The stored key of each field. A field that holds a further value has an entry of its own.
_KEYS: dict[type, dict[str, str]] = {
    Plane: {"shift": "shift"},
    RotatedPlane: {"rotation": "rotation", "center": "center", "angle": "rotation_angle"},
    Flow: {"time": "flow_time", "speed_limit": "speed_limit", "tolerance": "tolerance"},
    EulerFlow: {n: n for n in ("shift", "flow_steps", "speed_limit", "acceleration_limit")},
    PreconditionedFlow: {n: f"flow_{n}" for n in ("matrix", "durations", "power_limit")},
    GuidedHMC: {n: n for n in ("root", "step_size", "num_integration_steps", "max_refinements")},
    HMC: {
        "step_size": "plane_step_size",
        "inverse_mass_matrix": "plane_variances",
        "num_integration_steps": "plane_num_steps",
        "max_refinements": "plane_max_refinements",
        "long_share": "plane_long_share",
    },
    Heating: {
        "inverse_temperatures": "plane_powers",
        "num_rungs": "plane_num_powers",
        "step_sizes": "plane_step_sizes",
    },
    Stretch: {"directions": "plane_directions", "variances": "plane_direction_variances"},
    Modes: {
        name: f"mode_{name}"
        for name in ("centers", "scales", "inverse_scales", "log_volumes", "log_shares")
    },
    Local: {"step_size": "step_size", "num_steps": "num_local_steps"},
    Ladder: {
        "flow_times": "ladder",
        "num_rungs": "num_rungs",
        "step_sizes": "step_sizes",
        "num_steps": "num_rung_steps",
    },
    LadderSampler: {"width": "width", "keep_start": "keep_start"},
    Tempered: {"num_local_steps": "num_local_steps", "local_share": "local_share"},
    WorldvolumeHMC: {n: n for n in ("radius", "potential", "step_size", "trajectory_length")},
    FlatModel: {"zero_modes": "pins", "units": "units"},
}
_TRAINED = "trained_contour"  # the bytes of its JSON
_PARTS = ("base", "heating", "modes", "stretch", "ladder", "hmc")
_TIMES = ("flow_time", "ladder", "walls")
_PER_RUNG = ("ladder", "step_sizes")


def _keys(kind: type) -> dict[str, str]:
    return {name: key for base in kind.__mro__ for name, key in _KEYS.get(base, {}).items()}


def _write(value: object) -> Arrays:
    if isinstance(value, Trained):
        return {_TRAINED: np.frombuffer(value.to_json().encode(), np.uint8)}
    entries = {key: getattr(value, name) for name, key in _keys(type(value)).items()}
    tuning = {key: np.asarray(entry) for key, entry in entries.items() if entry is not None}
    for part in _PARTS:
        if getattr(value, part, None) is not None:
            tuning |= _write(getattr(value, part))
    return tuning


def _read(kind: type, tuning: Mapping[str, np.ndarray], **parts: object):  # type: ignore[no-untyped-def]
    """The value of this kind in ``tuning``; None if its first key is not there."""
    stored = {name: tuning[key] for name, key in _keys(kind).items() if key in tuning}
    return kind(**stored, **parts) if next(iter(_keys(kind))) in stored else None


def _in_units(tuning: Mapping[str, np.ndarray], power: int) -> Arrays:
    """Shifts and flow times are stored in the user's units, which are 1 / ``units`` of ours."""
    if "units" not in tuning:
        return dict(tuning)
    units = tuning["units"] ** power
    factors = {"shift": units, "center": units} | dict.fromkeys(_TIMES, time_unit(units))
    return {key: value * factors[key] if key in factors else value for key, value in tuning.items()}


def contour_tuning(contour: Contour) -> Arrays:
    """The stored form of a contour; nothing for a user's own kind, which each call brings again."""
    return _write(contour) if type(contour) in (*_KEYS, Trained) else {}


def to_plan(setup: Setup, states: Arrays, report: Json) -> Plan:
    """The stored form of a finished warm-up."""
    model, contour, sampler = setup
    tuning = _write(model) | _write(sampler) | contour_tuning(contour)
    if isinstance(sampler, WorldvolumeHMC) and isinstance(contour, EulerFlow):
        tuning["walls"] = np.array([sampler.min_flow_time, contour.time])
    kernel = next(name for name, kind in _KERNELS.items() if kind is type(sampler))
    return Plan(kernel, _in_units(tuning, 1), states, report)


def to_setup(
    kernel: str, tuning: Mapping[str, np.ndarray], model: FlatModel, given: Contour | None = None
) -> Setup:
    """The inverse of `to_plan`."""
    tuning, kind = _in_units(tuning, -1), _KERNELS[kernel]
    model = model.rescaled(tuning.get("units"))
    model = model.replace(zero_modes=tuning.get("pins"))
    plane = _read(RotatedPlane, tuning) or _read(Plane, tuning)
    modes = _read(Modes, tuning)
    hmc = _read(
        HMC, tuning, heating=_read(Heating, tuning), modes=modes, stretch=_read(Stretch, tuning)
    )
    if kind is HMC:
        return Setup(model, plane or given or trained_contour(tuning), hmc)
    if kind is GuidedHMC:
        flow = _read(PreconditionedFlow, tuning, base=plane or trained_contour(tuning))
        return Setup(model, flow, _read(kind, tuning))
    if kind is WorldvolumeHMC:
        low, high = tuning["walls"]
        return Setup(
            model, _read(EulerFlow, tuning, time=high), _read(kind, tuning, min_flow_time=low)
        )
    if kind is Local:
        return Setup(model, _read(Flow, tuning, base=plane), _read(Local, tuning))
    flow = _read(Flow, tuning | {"flow_time": tuning["ladder"][0]}, base=plane)
    parts = {"ladder": _read(Ladder, tuning), "hmc": hmc}
    if issubclass(kind, Tempered):
        parts["modes"] = None if hmc else modes
    return Setup(model, flow, _read(kind, tuning, **parts))


def trained_contour(tuning: Mapping[str, np.ndarray]) -> Trained:
    return Trained.from_json(np.asarray(tuning[_TRAINED], np.uint8).tobytes())


def to_parameters(plan: Plan, given: Contour | None) -> dict[str, object]:
    """The dict that `warm_up` returns: the tuning without its padding, and what it belongs to."""
    tuning = plan.tuning
    cut = {key: tuning[key][: max(tuning["num_rungs"], 2)] for key in _PER_RUNG if key in tuning}
    names = {"kernel": plan.kernel, "flow_time": np.float64(plan.report["flow_time"])}
    return {**tuning, **cut, **names} | ({} if given is None else {"contour": given})


def from_parameters(parameters: Mapping, model: FlatModel) -> Setup:
    """The inverse of `to_parameters`."""
    if not isinstance(parameters, Mapping) or parameters.get("kernel") not in _KERNELS:
        raise ValueError("parameters must be the dict that warm_up(model).run(rng_key) returns.")
    return to_setup(parameters["kernel"], parameters, model, parameters.get("contour"))
