"""A run's tuning as one flat dict, in the user's units.

That is what the group ``tuning`` shows, what `warm_up` returns, and what formats 1 and 2 stored.
The released keys below never change, and the table never grows: any other field has its path as
its key, as in ``bridge_schedule_power``.
"""

from collections.abc import Callable, Mapping
from typing import Any, cast

import numpy as np

from thimble_blackjax._core.types import RealVector
from thimble_blackjax._core.value import STORED_NAMES, fields_of, static_names
from thimble_blackjax.contours import Contour, Flow, Plane, Trained
from thimble_blackjax.contours.euler_flow import EulerFlow
from thimble_blackjax.contours.plane import RotatedPlane
from thimble_blackjax.contours.preconditioned import PreconditionedFlow
from thimble_blackjax.contours.rescaled import in_user_units
from thimble_blackjax.contours.shift import Shift
from thimble_blackjax.measure.integral.annealing import Schedule
from thimble_blackjax.measure.integral.bridge import Bridge, Divide
from thimble_blackjax.measure.integral.reference import Mixture, Windows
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
from thimble_blackjax.storage.tuning import Tuning
from thimble_blackjax.tracing.flat import time_unit

Flat = Mapping[str, np.ndarray]

_KERNELS = {"plane": HMC} | {
    STORED_NAMES[kind]: kind
    for kind in (GuidedHMC, Local, Tempered, TemperedRandomWalk, ParallelTempered, WorldvolumeHMC)
}
# The key of each field. The first of a kind tells whether a value of that kind is there.
_KEYS: dict[type, dict[str, str]] = {
    Plane: {"shift": "shift"},
    RotatedPlane: {"rotation": "rotation", "center": "center", "angle": "rotation_angle"},
    Flow: {"time": "flow_time", "speed_limit": "speed_limit", "tolerance": "tolerance"},
    EulerFlow: {n: n for n in ("flow_steps", "shift", "speed_limit", "acceleration_limit")}
    | {"time": "high_wall"},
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
    WorldvolumeHMC: {n: n for n in ("radius", "potential", "step_size", "trajectory_length")}
    | {"min_flow_time": "low_wall"},
    Trained: {"layers": "trained_contour"},  # the bytes of its JSON
    Tuning: {"zero_modes": "pins", "units": "units"},
}
_PARTS = ("contour", "sampler", "base", "heating", "modes", "stretch", "ladder", "hmc")
_RELEASED = {*_KEYS, *_KERNELS.values()}
_TIMES, _WALLS = ("flow_time", "ladder", "walls"), ("low_wall", "high_wall")
_PER_RUNG = ("ladder", "step_sizes")


def _keys(kind: type) -> dict[str, str]:
    return {name: key for base in kind.__mro__ for name, key in _KEYS.get(base, {}).items()}


def _mapped(value: Any, visit: Callable[[str, Any], Any], path: str, is_released: bool) -> Any:
    """``value`` with ``visit(key, array)`` in the place of each of its arrays."""
    keys = _keys(type(value)) if is_released and type(value) in _RELEASED else {}
    if isinstance(value, Trained):
        text = np.frombuffer(value.to_json().encode(), np.uint8)
        seen = visit(keys.get("layers", path), text)
        return value if seen is text else _trained(seen)
    if type(value) in STORED_NAMES:
        fields = fields_of(value)
        for name in [name for name in fields if name not in static_names(value)]:
            own = keys.get(name, f"{path}_{name}".lstrip("_"))
            fields[name] = _mapped(fields[name], visit, own, bool(keys) and name in _PARTS)
        return type(value)(**fields)
    if isinstance(value, tuple):
        paths = [f"{path}_{index}" for index in range(len(value))]
        if path == "measurements":
            paths = [STORED_NAMES[type(part)] for part in value]
        return tuple(_mapped(x, visit, own, False) for x, own in zip(value, paths, strict=True))
    return None if value is None else visit(path, value)


def _trained(text: np.ndarray) -> Trained:
    return Trained.from_json(np.asarray(text, np.uint8).tobytes())


def _in_units(flat: Flat, power: int) -> dict[str, np.ndarray]:
    """Shifts and flow times are shown in the user's units, which are 1 / ``units`` of ours."""
    if "units" not in flat:
        return dict(flat)
    units = flat["units"] ** power
    factors = {"shift": units, "center": units} | dict.fromkeys(_TIMES, time_unit(units))
    return {key: value * factors[key] if key in factors else value for key, value in flat.items()}


def _as_ours(flat: Flat) -> dict[str, np.ndarray]:
    flat = _in_units(flat, -1)
    return flat | dict(zip(_WALLS, map(np.asarray, flat.get("walls", ())), strict=False))


def flattened(value: Tuning | Contour, units: RealVector | None = None) -> dict[str, np.ndarray]:
    """The view of a tuning, or of a contour in its units. A user's own kind is not stored."""
    flat: dict[str, np.ndarray] = {} if units is None else {"units": np.asarray(units)}

    def note(key: str, array: Any) -> Any:
        assert key not in flat, f"two fields have the key {key!r}"
        flat[key] = np.asarray(array)
        return array

    if isinstance(value, Tuning):
        value = value._replace(measurements=tuple(x for x in value.measurements if x.is_shown))
    if type(value) in STORED_NAMES:
        _mapped(value, note, "", True)
    if flat.keys() >= set(_WALLS):
        flat["walls"] = np.array([flat.pop(key) for key in _WALLS])
    return _in_units(flat, 1)


def _read(kind: type, flat: Flat, **parts: object) -> Any:
    found = {name: flat[key] for name, key in _keys(kind).items() if key in flat}
    return kind(**found, **parts) if next(iter(_keys(kind))) in found else None


def _bridge(flat: Flat) -> Bridge:
    kinds: dict[str, Any] = {STORED_NAMES[k]: k for k in (Mixture, Windows, Schedule, Divide)}
    parts = {n: k(*(flat[f"bridge_{n}_{key}"] for key in k._fields)) for n, k in kinds.items()}
    parts |= {name: flat[f"bridge_{name}"] for name in ("log_scale", "stride", "jump_share")}
    return Bridge(**parts)


def _base(flat: Flat) -> Contour | None:
    """The contour without a flow."""
    if "trained_contour" in flat:
        return _trained(flat["trained_contour"])
    return _read(RotatedPlane, flat) or _read(Plane, flat)


def contour_in(flat: Flat, flow_time: float) -> Contour | None:
    """The contour of a view, in the user's units. Older views lack their run's flow time."""
    flat = _as_ours({"flow_time": np.asarray(flow_time)} | dict(flat))
    contour = _read(EulerFlow, flat) or _read(PreconditionedFlow, flat, base=_base(flat))
    if contour is None:
        contour = _read(Flow, flat, base=_base(flat)) if flat["flow_time"] else _base(flat)
    return contour and in_user_units(contour, flat.get("units"))


def migrated(kernel: str, flat: Flat) -> Tuning:
    """The tuning that a flat dict of formats 1 and 2 stands for, given the name of its sampler."""
    flat, kind = _as_ours(flat), _KERNELS[kernel]
    contour = _base(flat)
    modes, heating, stretch = (_read(part, flat) for part in (Modes, Heating, Stretch))
    hmc, parts = _read(HMC, flat, heating=heating, modes=modes, stretch=stretch), {}
    if kind is GuidedHMC:
        contour = _read(PreconditionedFlow, flat, base=contour)
    elif kind is WorldvolumeHMC:
        contour = _read(EulerFlow, flat)
    elif kind is Local:
        contour = _read(Flow, flat, base=contour)
    elif issubclass(kind, LadderSampler):
        contour = _read(Flow, flat | {"flow_time": np.asarray(flat["ladder"][0])}, base=contour)
        parts = {"ladder": _read(Ladder, flat), "hmc": hmc}
        parts |= {"modes": None if hmc else modes} if issubclass(kind, Tempered) else {}
    sampler = hmc if kind is HMC else _read(kind, flat, **parts)
    measurements = (_bridge(flat),) if "bridge_stride" in flat else ()
    return Tuning(contour, sampler, flat.get("units"), flat.get("pins"), measurements)


def to_parameters(tuning: Tuning, flow_time: float, given: Contour | None) -> dict[str, Any]:
    """The dict that `warm_up` returns: the view without its padding, and what it belongs to."""
    flat = flattened(tuning)
    cut = {key: flat[key][: max(flat["num_rungs"], 2)] for key in _PER_RUNG if key in flat}
    kernels = STORED_NAMES | {kind: name for name, kind in _KERNELS.items()}
    names = {"kernel": kernels[type(tuning.sampler)], "flow_time": np.float64(flow_time)}
    # Keys that are paths do not say which kinds they belong to.
    has_paths = flat.keys() - {key for keys in _KEYS.values() for key in keys.values()} - {"walls"}
    names |= {"tuning": tuning} if has_paths else {}
    contour = tuning.contour or given
    if isinstance(contour, Trained):
        names["shift"] = np.asarray(cast(Shift, contour.layers[-1]).vector())
    names |= {} if contour is None else {"contour": in_user_units(contour, tuning.units)}
    return {**flat, **cut, **names}


def from_parameters(parameters: Mapping[str, Any]) -> Tuning:
    """The inverse of `to_parameters`, with whatever the user has changed."""
    if isinstance(parameters, Mapping) and isinstance(parameters.get("tuning"), Tuning):
        return _mapped(parameters["tuning"], _as_ours(parameters).get, "", True)
    if not isinstance(parameters, Mapping) or parameters.get("kernel") not in _KERNELS:
        raise ValueError("parameters must be the dict that warm_up(model).run(rng_key) returns.")
    return migrated(parameters["kernel"], parameters)
