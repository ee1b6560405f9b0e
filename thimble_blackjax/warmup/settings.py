"""What a user may choose about a run, checked before any work."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import cast

import numpy as np

from thimble_blackjax._core import checks, sizes
from thimble_blackjax._core.types import Json, Levels, PyTree
from thimble_blackjax.contours import Contour, Flow, Plane
from thimble_blackjax.contours.binding import ContourLike, bound, digest
from thimble_blackjax.contours.plane import RotatedPlane
from thimble_blackjax.contours.rescaled import RescaledFlow
from thimble_blackjax.model.model import Model
from thimble_blackjax.samplers.user_moves import MoveLike, UserMove, bound_moves
from thimble_blackjax.samplers.worldvolume import WorldvolumeHMC
from thimble_blackjax.tracing import layout
from thimble_blackjax.warmup import presets
from thimble_blackjax.warmup.presets import AUTO, Preset, Start

_LADDER_ARGUMENTS = ("ladder", "num_rungs", "num_rung_steps")


@dataclasses.dataclass(frozen=True)
class Settings:
    """See `sample`. None, like "auto", leaves a choice to the warm-up."""

    method: str = AUTO
    flow_time: float | str = AUTO
    num_chains: int = 4
    ladder: Levels | None = None
    num_rungs: int | None = None
    num_rung_steps: int | None = None
    num_local_steps: int | None = None
    plane: PyTree = AUTO
    speed_limit: float | str | None = AUTO
    control_variates: bool = True
    observable_contours: bool | Mapping[str, ContourLike] = True
    contour: Contour | None = None  # one that is neither a plane nor a flow; see `on`
    moves: tuple[UserMove, ...] = ()  # likewise
    units: tuple[float, ...] | None = None  # in which a flow that was given works

    def __post_init__(self) -> None:
        def put(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        checks.choice("method", self.method, presets.METHODS)
        put("num_chains", checks.integer("num_chains", self.num_chains))
        put("flow_time", _auto_or_number("flow_time", self.flow_time, strict=False))
        if self.speed_limit is not None:
            put("speed_limit", _auto_or_number("speed_limit", self.speed_limit, strict=True))
        for name, minimum in (("num_rungs", 2), ("num_rung_steps", 1), ("num_local_steps", 1)):
            if getattr(self, name) is not None:
                put(name, checks.integer(name, getattr(self, name), minimum))
        put("control_variates", checks.flag("control_variates", self.control_variates))
        if not isinstance(self.observable_contours, Mapping):
            put("observable_contours", checks.flag("observable_contours", self.observable_contours))
        put("plane", _plane(self.plane))
        if self.ladder is not None:
            ladder = _ladder(self.ladder, self.flow_time, self.num_rungs)
            put("ladder", ladder)
            put("flow_time", ladder[0])
        given = [name for name in _LADDER_ARGUMENTS if getattr(self, name) is not None]
        if given and not self.preset.has_ladder:
            raise ValueError(
                f"{given[0]} does not apply to method={self.method!r}, which has no ladder; "
                'drop it, or use method="tempered".'
            )
        if self.preset.sampler is WorldvolumeHMC:
            self._check_worldvolume()

    def on(
        self, contour: ContourLike | None, model: Model, moves: Sequence[MoveLike] | None = None
    ) -> "Settings":
        """These with what a user brings, bound to the model."""
        settings = self if contour is None else self._with_contour(contour, model)
        given = {x: settings._own_contour(x, own, model) for x, own in self.given_contours.items()}
        return dataclasses.replace(
            settings,
            moves=self.moves if moves is None else bound_moves(moves, model),
            observable_contours=given or self.observable_contours is True,
        )

    def _own_contour(self, name: str, given: ContourLike, model: Model) -> Contour:
        checks.choice("observable_contours' observable", name, model.observables)
        try:
            contour = bound(given, model)
        except ValueError as error:
            raise ValueError(f"In observable_contours[{name!r}], {error}") from error
        if (
            isinstance(contour, Flow)
            or self.fixed_flow_time
            or not (self.preset.is_free or self.fixed_flow_time == 0)
        ):
            raise ValueError(
                "observable_contours works without flows only; pass planes or functions, and leave "
                "out flow_time, ladder and method."
            )
        return contour

    @property
    def given_contours(self) -> dict[str, Contour]:
        """The user's for some of the observables, once `on` has bound them."""
        given = self.observable_contours
        return cast(dict[str, Contour], dict(given)) if isinstance(given, Mapping) else {}

    def _with_contour(self, contour: ContourLike, model: Model) -> "Settings":
        """A plane or a flow becomes the like options."""
        contour = bound(contour, model)
        time = self.flow_time if self.ladder is None else AUTO  # a ladder sets it, and is checked
        given = {"flow_time": time, "plane": self.plane, "speed_limit": self.speed_limit}
        for name, value in given.items():
            if not _is_auto(value):
                raise ValueError(
                    f"{name} and contour both say where to integrate; leave {name} out, and pass "
                    "contour=tb.contours.Flow(time, base, speed_limit) for a flow."
                )
        if type(contour) in (Flow, RescaledFlow):
            assert isinstance(contour, Flow)
            time, shift, limit = float(contour.time), contour.plane.shift, contour.speed_limit
            limit = None if limit is None else float(limit)
            plane = "tangent" if isinstance(contour.plane, RotatedPlane) else shift
            units = tuple(contour.units.tolist()) if isinstance(contour, RescaledFlow) else None
            return dataclasses.replace(
                self, flow_time=time, plane=plane, speed_limit=limit, units=units
            )
        if type(contour) is Plane:
            return dataclasses.replace(self, flow_time=0.0, plane=contour.shift)
        return dataclasses.replace(self, flow_time=0.0, contour=contour)

    def _check_worldvolume(self) -> None:
        for is_wrong, rule in (
            (self.start is Start.TANGENT, 'cannot start from a rotated plane; use plane="auto".'),
            (self.flow_time == 0, 'needs a flow_time above 0; pass one, or "auto".'),
            (self.speed_limit is None, 'needs a speed_limit; pass a number, or "auto".'),
        ):
            if is_wrong:
                raise ValueError(f"method={self.method!r} {rule}")

    @property
    def preset(self) -> Preset:
        return presets.METHODS[self.method]

    @property
    def start(self) -> Start | Plane:
        """The plane to start from, or the rule by which it is found."""
        if isinstance(self.plane, str):
            return presets.PLANES[self.plane]
        return Plane(np.array(self.plane))

    @property
    def fixed_flow_time(self) -> float | None:
        """None if the warm-up is to choose it."""
        return None if isinstance(self.flow_time, str) else self.flow_time

    @property
    def size_limit(self) -> sizes.SizeLimit:
        if self.preset.sampler is WorldvolumeHMC:
            return sizes.WORLDVOLUME
        # Left to choose, the warm-up takes no flow that is too large for the model.
        return sizes.FLOW if self.fixed_flow_time else sizes.PLANE

    def rescaled(self, unit: float) -> "Settings":
        """The same flow for variables that are measured in ``unit``."""
        time, limit = self.fixed_flow_time, self.speed_limit
        return dataclasses.replace(
            self,
            flow_time=AUTO if time is None else time / unit**2,
            ladder=None if self.ladder is None else np.divide(self.ladder, unit**2),
            speed_limit=limit * unit if isinstance(limit, float) else limit,
        )

    def as_dict(self, model: Model) -> Json:
        """The settings in JSON's types, as a stored run holds them."""
        stored = {
            name: list(value) if isinstance(value, tuple) else value
            for name, value in vars(self).items()
            if name not in ("contour", "control_variates", "observable_contours", "moves", "units")
        }
        stored |= {"units": list(self.units)} if self.units else {}
        stored |= {"moves": [move.name for move in self.moves]} if self.moves else {}
        if given := self.given_contours:
            stored["observable_contours"] = {name: digest(given[name], model) for name in given}
        stored["method"] = self.preset.stored_name
        return stored | ({} if self.contour is None else {"contour": digest(self.contour, model)})


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == AUTO


def _auto_or_number(name: str, value: float | str, strict: bool) -> float | str:
    if isinstance(value, str) and value != AUTO:
        raise ValueError(f'{name} must be a number or "auto", got {value!r}; pass either.')
    return value if _is_auto(value) else checks.number(name, value, 0, strict=strict)


def _plane(value: PyTree) -> str | tuple[float, ...]:
    if isinstance(value, str):
        return checks.choice("plane", value, presets.PLANES)
    try:
        return tuple(layout.ravel(layout.real_position(value)).tolist())
    except ValueError:
        names = ", ".join(presets.PLANES)
        raise ValueError(
            f"plane must be one of {names}, or a real shift; pass a name or numbers."
        ) from None


def _ladder(levels: Levels, flow_time: float | str, num_rungs: int | None) -> tuple[float, ...]:
    """Flow times in either order, returned with the target, the largest, first."""
    ladder = np.sort(checks.ladder("ladder", levels))[::-1]
    if ladder[-1] < 0:
        raise ValueError("ladder holds a negative flow time; end it at zero or above.")
    if flow_time not in (AUTO, ladder[0]):
        raise ValueError(
            f"ladder reaches {ladder[0]:g}, but flow_time is {flow_time:g}; make them equal, or "
            "leave flow_time out."
        )
    if num_rungs not in (None, len(ladder)):
        raise ValueError(f"num_rungs is {num_rungs}, but ladder has {len(ladder)}; pass only one.")
    return tuple(ladder.tolist())
