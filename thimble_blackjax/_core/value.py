"""Contours, samplers and measurements: immutable records that compile and store themselves."""

import dataclasses
from collections.abc import Callable
from typing import Any, Self, TypeVar, dataclass_transform

import jax
import numpy as np

_Kind = TypeVar("_Kind", bound=type)

STORED_NAMES: dict[type, str] = {}


def static(**options: Any) -> Any:
    """Declare a field that is part of the code, so that a new value compiles again."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(eq_default=False, field_specifiers=(static, dataclasses.field))
class Value:
    """Every subclass becomes a frozen dataclass and a JAX pytree, whose leaves are its fields."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclasses.dataclass(cls, frozen=True, eq=False))  # type: ignore[call-overload]

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed."""
        return dataclasses.replace(self, **changes)  # type: ignore[type-var]


def stored(name: str) -> Callable[[_Kind], _Kind]:
    """Let files hold a `Value` or a named tuple. They keep ``name`` and the names of its fields."""

    def register(kind: _Kind) -> _Kind:
        assert name not in STORED_NAMES.values(), f"two kinds are stored as {name!r}"
        STORED_NAMES[kind] = name
        return kind

    return register


def fields_of(value: Any) -> dict[str, Any]:
    """Those of a `Value` or a named tuple, by name."""
    if isinstance(value, Value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}  # type: ignore[arg-type]
    return dict(value._asdict())


def static_names(value: Any) -> set[str]:
    fields = dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
    return {field.name for field in fields if field.metadata.get("static")}


def to_stored(value: Any) -> Any:
    """``value`` as nested dicts and lists of arrays. A kind with a ``to_json`` is kept as that."""
    if type(value) in STORED_NAMES:
        kind, fixed = STORED_NAMES[type(value)], static_names(value)
        if hasattr(value, "to_json"):
            return {"kind": kind, "json": value.to_json()}
        fields = {key: x if key in fixed else to_stored(x) for key, x in fields_of(value).items()}
        return {"kind": kind, "fields": fields}
    if isinstance(value, Value | dict) or hasattr(value, "_asdict"):
        raise TypeError(f"a {type(value).__name__} cannot be stored; give it a name with @stored.")
    if isinstance(value, tuple):
        return [to_stored(part) for part in value]
    return None if value is None else np.asarray(value)


def from_stored(data: Any) -> Any:
    """The inverse of `to_stored`. A name only selects among the kinds that are `stored`."""
    if isinstance(data, list):
        return tuple(map(from_stored, data))
    if not isinstance(data, dict):
        return data
    kind: Any = {name: kind for kind, name in STORED_NAMES.items()}[data["kind"]]
    if "json" in data:
        return kind.from_json(data["json"])
    return kind(**{key: from_stored(x) for key, x in data["fields"].items()})
