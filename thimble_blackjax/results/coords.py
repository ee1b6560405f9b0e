"""A run under the model's ``dims`` and ``coords``, and back.

Users and files get the labels. Within the package each array has numbered axes of its own, so
that no reader of a run needs to know of them.
"""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from thimble_blackjax._core import lazy_xarray as xr
from thimble_blackjax._core.formatting import element_name
from thimble_blackjax._core.labels import plain
from thimble_blackjax.results.description import Description, shown_layout, stored_description
from thimble_blackjax.results.names import (
    FIELD_GROUPS,
    Groups,
    axes,
    leaf_name,
    observable_name,
    part_names,
)

_SELECTED = "selected_coords"  # in a description: the labels that an edit has left the observables


class Axis(NamedTuple):
    """An axis with a name, and the label of each of its elements."""

    dim: str
    labels: Sequence


def _axes(
    description: Description, kind: str, text: str, shape: Sequence[int]
) -> list[Axis | None]:
    coords = description.get("coords", {})
    if kind == "observables":
        coords = coords | description.get(_SELECTED, {})
    dims = [*description.get("dims", {}).get(kind, {}).get(text, ()), *[None] * len(shape)]
    return [
        Axis(dim, coords.get(dim, range(size))) if dim else None
        for dim, size in zip(dims, shape, strict=False)
    ]


def observable_axes(description: Description, text: str) -> list[Axis | None]:
    """For each axis of an observable its name and labels, or None."""
    return _axes(description, "observables", text, description.get("observables", {}).get(text, ()))


class Elements:
    """What the elements of some arrays are called, as in ``theta[Choate]`` or ``x[0, 2]``."""

    def __init__(self, named: Mapping[str, Sequence[Axis | None]] | None = None) -> None:
        self._named = dict(named or {})
        self._indices: dict[str, dict[str, tuple[int, ...]]] = {}

    def axes(self, name: str, shape: Sequence[int]) -> list[Axis]:
        """Those of one array, numbered where they have no name."""
        given = self._named.get(name) or [None] * len(shape)
        defaults = map(Axis, axes(leaf_name(name), len(shape)), map(range, shape))
        return [axis or default for axis, default in zip(given, defaults, strict=False)]

    def name(self, name: str, index: Sequence[int]) -> str:
        given = self._named.get(name) or [None] * len(index)
        pairs = zip(given, index, strict=False)
        return element_name(name, [axis.labels[i] if axis else i for axis, i in pairs])

    def find(self, text: str, name: str, shape: Sequence[int]) -> tuple[int, ...] | None:
        """The index of the element that is called ``text``, if this array has it."""
        if not text.startswith(f"{name}["):
            return None
        if name not in self._indices:
            self._indices[name] = {self.name(name, index): index for index in np.ndindex(*shape)}
        return self._indices[name].get(text)


def shared_labels(descriptions: Sequence[Description]) -> Description:
    """The entries with which the labelled ones among merged runs name their axes."""
    shared: Description = {}
    for index, one in enumerate(descriptions):
        if shown_layout(one) != shown_layout(descriptions[0]):
            raise ValueError(
                f"runs[{index}] stores other variables than runs[0]; merge only runs of one model."
            )
        own = {key: one[key] for key in ("dims", "coords", _SELECTED) if key in one}
        if own and own != (shared := shared or own):
            raise ValueError(
                f"runs[{index}] has other dims or coords than an earlier run; merge only runs "
                "whose elements have the same labels."
            )
    return shared


def follow_labels(
    description: Description, text: str, before: Sequence[Axis | None], edited: xr.DataArray
) -> None:
    """Note the dimensions and labels of an observable that a user has edited."""
    if "dims" not in description:
        return
    numbered = dict(zip(axes(observable_name(text), len(before)), before, strict=True))
    dims: list[str | None] = []
    description["dims"]["observables"][text] = dims
    for dim in map(str, edited.dims[2:]):
        labels, axis = plain(edited[dim].values), numbered.get(dim, Axis(dim, ()))
        if axis and dim in numbered:
            labels = _at(axis, edited[dim].values)
        if axis is None or labels is None:
            dims.append(None)
        else:
            dims.append(axis.dim)
            description.setdefault(_SELECTED, {})[axis.dim] = plain(labels)


def _at(axis: Axis, places: np.ndarray) -> np.ndarray | None:
    """The labels of these elements; None if they are not numbers of elements."""
    if places.dtype.kind in "iu" and np.all((places >= 0) & (places < len(axis.labels))):
        return np.asarray(axis.labels)[places]
    return None


def _places(axis: Axis, labels: np.ndarray) -> np.ndarray | None:
    """The inverse of `_at`."""
    known = {label: place for place, label in enumerate(axis.labels)}
    places = np.array([known.get(label, -1) for label in labels.ravel().tolist()], int)
    return places.reshape(labels.shape) if np.all(places >= 0) else None


def _named_axes(description: Description, group: str) -> Iterator[tuple[list[str], str, Axis]]:
    """Each named axis in a group: the variables that have it, and its name when it is numbered."""
    is_field = group in (FIELD_GROUPS["field"], FIELD_GROUPS["proposal"])
    arrays = [
        ([leaf_name(text)], leaf_name(text), _axes(description, "variables", text, shape))
        for text, shape in shown_layout(description)
        if not is_field or [text, shape] in description["layout"]
    ]
    for text in description["dims"]["observables"] if group == "posterior" else ():
        arrays.append((part_names(text), observable_name(text), observable_axes(description, text)))
    for keys, name, named in arrays:
        for own, axis in zip(axes(name, len(named)), named, strict=True):
            if axis:
                yield keys, own, axis


def _converted(
    groups: Groups,
    step: Callable[[dict[Hashable, xr.Variable], str, Axis], tuple[str, str, np.ndarray] | None],
) -> Groups:
    """``groups`` with each axis changed as ``step`` says: from a name, to a name, with labels."""
    description, groups = stored_description(groups), dict(groups)
    if "dims" not in description:
        return groups
    for name in {"posterior", *FIELD_GROUPS.values()} & set(groups):
        group, replaced = groups[name], set()
        arrays, coords = dict(group.data_vars.variables), dict(group.coords.variables)
        for keys, own, axis in _named_axes(description, name):
            if (change := step(coords, own, axis)) is None:
                continue
            old, new, labels = change
            is_scalar = not labels.ndim  # one element has been selected
            held = [k for k in keys if k in arrays and (is_scalar or old in arrays[k].dims)]
            for key in held:
                dims = [new if dim == old else dim for dim in arrays[key].dims]
                arrays[key] = xr.Variable(dims, arrays[key].data, arrays[key].attrs)
            if held:
                coords[new] = xr.Variable([new] * labels.ndim, labels, coords[old].attrs)
                replaced.add(old)
        if replaced:
            others = [x for key, x in (arrays | coords).items() if key not in replaced]
            stale = replaced - {dim for variable in others for dim in variable.dims}
            kept = {key: x for key, x in coords.items() if key not in stale}
            groups[name] = xr.Dataset(arrays, kept, group.attrs)
    return groups


def labelled(groups: Groups) -> Groups:
    """``groups`` under the model's names and labels."""

    def step(coords: dict, own: str, axis: Axis) -> tuple[str, str, np.ndarray] | None:
        labels = _at(axis, coords[own].values) if own in coords else None
        if labels is None or not np.array_equal(coords.get(axis.dim, labels), labels):
            return None
        return own, axis.dim, labels

    return _converted(groups, step)


def numbered(groups: Groups) -> Groups:
    """The inverse of `labelled`. A dimension with labels that the model lacks stays as it is."""

    def step(coords: dict, own: str, axis: Axis) -> tuple[str, str, np.ndarray] | None:
        places = _places(axis, coords[axis.dim].values) if axis.dim in coords else None
        return None if places is None else (axis.dim, own, places)

    return _converted(groups, step)
