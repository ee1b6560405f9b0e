"""A dict that has each edit checked before it is made."""

import functools
from collections.abc import Callable, Mapping
from typing import TypeVar

import jax

Item = TypeVar("Item")


def _guarded(method: Callable) -> Callable:
    @functools.wraps(method)
    def edit(self: "GuardedDict", *arguments: object, **keywords: object) -> object:
        trial = dict(self)
        result = method(trial, *arguments, **keywords)
        self.check(trial)
        dict.clear(self)
        dict.update(self, trial)
        return self if result is trial else result

    return edit


class GuardedDict(dict[str, Item]):
    """``check`` sees what an edit would leave, and raises to refuse it. Copies are plain dicts."""

    def __init__(self, items: Mapping[str, Item], check: Callable[[dict], object]) -> None:
        super().__init__(items)
        self.check = check

    __setitem__, __delitem__ = _guarded(dict.__setitem__), _guarded(dict.__delitem__)
    __ior__, update = _guarded(dict.__ior__), _guarded(dict.update)
    setdefault, clear = _guarded(dict.setdefault), _guarded(dict.clear)
    pop, popitem = _guarded(dict.pop), _guarded(dict.popitem)

    def __reduce__(self) -> tuple[type, tuple[dict[str, Item]]]:
        return dict, (dict(self),)


jax.tree_util.register_pytree_with_keys(
    GuardedDict,
    lambda items: (
        [(jax.tree_util.DictKey(k), items[k]) for k in sorted(items)],
        (*sorted(items),),
    ),
    lambda keys, values: dict(zip(keys, values, strict=True)),  # type: ignore[arg-type, return-value]
)
