"""Exact values that take long to compute, and so wait until someone asks."""

from collections.abc import Callable, Iterator, Mapping

from numpy.typing import ArrayLike

Group = Callable[[], Mapping[str, ArrayLike]]


class Deferred(Mapping[str, ArrayLike]):
    """For each name, a function that returns its value, along with any others that come free.

    If they are ``is_dear``, a run stores only the values that have been looked up before it.
    """

    def __init__(self, groups: Mapping[str, Group], is_dear: bool) -> None:
        self._groups, self.is_dear = dict(groups), is_dear
        self.computed: dict[str, ArrayLike] = {}

    def __getitem__(self, name: str) -> ArrayLike:
        if name not in self.computed:
            values = self._groups[name]()
            self.computed |= {key: values[key] for key in self._groups if key in values}
        return self.computed[name]

    def __contains__(self, name: object) -> bool:
        return name in self._groups

    def __iter__(self) -> Iterator[str]:
        return iter(self._groups)

    def __len__(self) -> int:
        return len(self._groups)

    def __repr__(self) -> str:
        shown = {name: repr(value) for name, value in self.computed.items()}
        entries = (f"{name!r}: {shown.get(name, '<computed on first use>')}" for name in self)
        return f"{{{', '.join(entries)}}}"


def at_hand(exact: Mapping[str, ArrayLike]) -> Mapping[str, ArrayLike]:
    """Those of a model's exact values that cost little or nothing more."""
    return exact.computed if isinstance(exact, Deferred) and exact.is_dear else exact
