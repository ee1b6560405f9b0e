"""What a user may choose about a sampler, checked before any work."""

import dataclasses
from typing import Any

import numpy as np

from thimble_blackjax import _checks, _sizes, layout

METHODS = ("tempered", "paper", "local", "parallel", "worldvolume")
PLANES = ("auto", "shifted", "real", "tangent")
_LADDER_ARGUMENTS = ("ladder", "num_rungs", "num_rung_steps")


@dataclasses.dataclass(frozen=True)
class Settings:
    """See `sample`. None, like "auto", leaves a choice to the warm-up."""

    method: str = "tempered"
    flow_time: Any = "auto"
    num_chains: int = 4
    ladder: Any = None
    num_rungs: int | None = None
    num_rung_steps: int | None = None
    num_local_steps: int | None = None
    plane: Any = "auto"
    speed_limit: Any = "auto"

    def __post_init__(self) -> None:
        def put(name: str, value: Any) -> None:
            object.__setattr__(self, name, value)

        _checks.choice("method", self.method, METHODS)
        put("num_chains", _checks.integer("num_chains", self.num_chains))
        put("flow_time", _auto_or_number("flow_time", self.flow_time, strict=False))
        if self.speed_limit is not None:
            put("speed_limit", _auto_or_number("speed_limit", self.speed_limit, strict=True))
        for name, minimum in (("num_rungs", 2), ("num_rung_steps", 1), ("num_local_steps", 1)):
            if getattr(self, name) is not None:
                put(name, _checks.integer(name, getattr(self, name), minimum))
        put("plane", _plane(self.plane))
        if self.ladder is not None:
            put("ladder", _ladder(self.ladder, self.flow_time, self.num_rungs))
            put("flow_time", self.ladder[0])
        given = [name for name in _LADDER_ARGUMENTS if getattr(self, name) is not None]
        if given and self.method in ("local", "worldvolume"):
            raise ValueError(
                f"{given[0]} does not apply to method={self.method!r}, which has no ladder; "
                'drop it, or use method="tempered".'
            )
        if self.method == "worldvolume":
            self._check_worldvolume()

    def _check_worldvolume(self) -> None:
        for is_wrong, rule in (
            (self.plane == "tangent", 'cannot start from a rotated plane; use plane="auto".'),
            (self.flow_time == 0, 'needs a flow_time above 0; pass one, or "auto".'),
            (self.speed_limit is None, 'needs a speed_limit; pass a number, or "auto".'),
        ):
            if is_wrong:
                raise ValueError(f'method="worldvolume" {rule}')

    @property
    def size_limit(self) -> _sizes.SizeLimit:
        if self.method == "worldvolume":
            return _sizes.WORLDVOLUME
        # Left to choose, the warm-up keeps a large model on the plane.
        return _sizes.PLANE if self.flow_time in ("auto", 0) else _sizes.FLOW

    def as_dict(self) -> dict[str, Any]:
        """The settings in JSON's types."""
        fields = dataclasses.asdict(self).items()
        return {name: list(value) if isinstance(value, tuple) else value for name, value in fields}


def _auto_or_number(name: str, value: Any, strict: bool) -> Any:
    if isinstance(value, str):
        if value != "auto":
            raise ValueError(f'{name} must be a number or "auto", got {value!r}; pass either.')
        return value
    return _checks.number(name, value, 0, strict=strict)


def _plane(value: Any) -> Any:
    if isinstance(value, str):
        return _checks.choice("plane", value, PLANES)
    try:
        return tuple(layout.ravel(layout.real_position(value)).tolist())
    except ValueError:
        raise ValueError(
            f"plane must be one of {', '.join(PLANES)}, or a real shift; pass a name or numbers."
        ) from None


def _ladder(levels: Any, flow_time: Any, num_rungs: int | None) -> tuple[float, ...]:
    """Flow times in either order, returned with the target, the largest, first."""
    ladder = np.sort(_checks.ladder("ladder", levels))[::-1]
    if ladder[-1] < 0:
        raise ValueError("ladder holds a negative flow time; end it at zero or above.")
    if flow_time not in ("auto", ladder[0]):
        raise ValueError(
            f"ladder reaches {ladder[0]:g}, but flow_time is {flow_time:g}; make them equal, or "
            "leave flow_time out."
        )
    if num_rungs not in (None, len(ladder)):
        raise ValueError(f"num_rungs is {num_rungs}, but ladder has {len(ladder)}; pass only one.")
    return tuple(ladder.tolist())
