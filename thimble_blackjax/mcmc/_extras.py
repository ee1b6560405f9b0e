"""Further entries for an info that programs unpack into a fixed number of names."""

from typing import ClassVar, Self

import jax
from blackjax.types import Array


class WithExtras:
    """Put before a named tuple, this adds attributes that JAX sees as leaves, but no fields."""

    _extras: ClassVar[tuple[str, ...]]

    def __init_subclass__(cls, extras: tuple[str, ...]) -> None:
        cls._extras, fields = extras, cls._fields  # type: ignore[attr-defined]
        for name in extras:
            setattr(cls, name, None)
        keys = [jax.tree_util.GetAttrKey(name) for name in fields + extras]
        jax.tree_util.register_pytree_with_keys(
            cls,
            lambda info: ([(key, getattr(info, key.name)) for key in keys], None),
            lambda _, parts: cls(**dict(zip(fields + extras, parts, strict=True))),
        )

    def __new__(cls, *values: Array, **named: Array) -> Self:
        extras = {name: named.pop(name) for name in cls._extras if name in named}
        info = super().__new__(cls, *values, **named)
        vars(info).update(extras)
        return info

    def _replace(self, **changes: Array) -> Self:
        return type(self)(**self._asdict() | vars(self) | changes)  # type: ignore[attr-defined]
