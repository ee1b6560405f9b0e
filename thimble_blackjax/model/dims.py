"""Names for the axes of a model's variables and observables, and labels along them."""

import datetime
import math
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence, Set
from typing import Protocol

import numpy as np

from thimble_blackjax._core import checks, labels
from thimble_blackjax.model.guarded import GuardedDict

Layout = Sequence[tuple[str, tuple[int, ...]]]
Label = str | int | float
Dims = dict[str, tuple[str | None, ...]]
Coords = dict[str, tuple[Label, ...]]
GivenDims = Mapping[str, str | Sequence[str | None]]
GivenCoords = Mapping[str, Iterable[object]]


class Shown(Protocol):
    """What a run stores in place of the position, where that is not what the user wrote."""

    layout: Layout

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        """From vectors in the model's layout to vectors in this one, with any leading axes."""


class Labelled:
    """The part of a model that only names its axes, and so may be set at any time."""

    layout: Layout
    _shapes: dict[str, tuple[int, ...]]  # of the observables
    _shown: Shown | None = None
    _labels: tuple[Dims, Coords] = ({}, {})

    @property
    def dims(self) -> Dims:
        """The names of the leading axes of variables and observables."""
        return GuardedDict(self._labels[0], lambda dims: self._label(dims, self._labels[1]))

    @dims.setter
    def dims(self, dims: GivenDims | None) -> None:
        self._label(dims, self._labels[1])

    @property
    def coords(self) -> Coords:
        """The labels along those dimensions."""
        return GuardedDict(self._labels[1], lambda coords: self._label(self._labels[0], coords))

    @coords.setter
    def coords(self, coords: GivenCoords | None) -> None:
        self._label(self._labels[0], coords)

    def _label(self, dims: GivenDims | None, coords: GivenCoords | None) -> None:
        variables = dict(self.layout if self._shown is None else self._shown.layout)
        named = {k: _checked_names(k, x) for k, x in labels.as_dict("dims", dims).items()}
        sizes = _sizes(named, variables, self._shapes)
        along = {k: _checked_labels(k, x) for k, x in labels.as_dict("coords", coords).items()}
        for dim, marks in along.items():
            if dim in sizes and len(marks) != sizes[dim][1]:
                raise ValueError(
                    f"coords[{dim!r}] has {len(marks)} labels, but {sizes[dim][0]!r} has "
                    f"{sizes[dim][1]} elements along it; pass one label for each."
                )
        if unused := [dim for dim in along if dim not in sizes and dim not in self._labels[1]]:
            remedy = checks.suggestion(unused[0], sizes) if sizes else "name it in dims."
            message = f"coords holds {unused[0]!r}, which is not in dims and is not shown; {remedy}"
            warnings.warn(message, stacklevel=4)
        self._labels = named, along


def fitting(dims: Dims, shapes: Mapping[str, Sequence[int]]) -> Dims:
    """The entries for these arrays. A variable and an observable may share a name but no rank."""
    return {k: own for k, own in dims.items() if k in shapes and 0 < len(own) <= len(shapes[k])}


def _sizes(
    dims: Dims, variables: Mapping[str, tuple[int, ...]], observables: Mapping[str, tuple[int, ...]]
) -> dict[str, tuple[str, int]]:
    """For each dimension, the first array that has it, and its length."""
    shapes = {**variables, **observables}
    for name, own in dims.items():
        if name not in shapes:
            raise ValueError(
                f"dims holds {name!r}, which is neither a variable nor an observable; "
                f"{checks.suggestion(name, shapes)}"
            )
        if len(own) > max(len(shapes[name]), len(variables.get(name, ()))):
            raise ValueError(
                f"dims[{name!r}] is {list(own)}, but {name!r} has the shape {shapes[name]}; pass "
                "one name for each axis."
            )
        if taken := next((dim for dim in own if dim in variables), None):
            raise ValueError(
                f"dims[{name!r}] holds {taken!r}, which is a variable's name too, and a dataset "
                "cannot hold both; rename the dimension."
            )
    sizes: dict[str, tuple[str, int]] = {}
    for arrays in (variables, observables):
        for name, own in fitting(dims, arrays).items():
            for dim, size in zip(own, arrays[name], strict=False):
                if dim is not None and sizes.setdefault(dim, (name, size))[1] != size:
                    raise ValueError(
                        f"dims gives {dim!r} the length {sizes[dim][1]} in {sizes[dim][0]!r} and "
                        f"{size} in {name!r}; give axes of different lengths different names."
                    )
    return sizes


def _checked_names(name: str, given: object) -> tuple[str | None, ...]:
    names = [given] if isinstance(given, str) else given
    if not isinstance(names, list | tuple) or not all(
        dim is None or (isinstance(dim, str) and dim) for dim in names
    ):
        raise ValueError(
            f"dims[{name!r}] must be a list of names, got {given!r}; pass one for each axis, as "
            'in ["school"], with None for an axis that has none.'
        )
    if {"chain", "draw"} & set(names):
        raise ValueError(
            f"dims[{name!r}] may not hold 'chain' or 'draw', which a run adds itself; name only "
            "the axes of one draw."
        )
    if repeated := [dim for dim, count in Counter(names).items() if dim and count > 1]:
        raise ValueError(
            f"dims[{name!r}] holds {repeated[0]!r} twice, which xarray cannot tell apart; give "
            "each axis its own name, and both the same coords."
        )
    return tuple(dim and str(dim) for dim in names)


def _plain(label: object) -> object:
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, "auto"))
    if isinstance(label, datetime.date):
        return label.isoformat().removesuffix("T00:00:00")
    if isinstance(label, np.floating):
        return float(str(label))  # 0.1 in single precision is labelled 0.1
    return label.item() if isinstance(label, np.generic) else label


def _checked_labels(dim: str, given: object) -> tuple[Label, ...]:
    """Whole numbers, real numbers or text. Labels of mixed or other kinds all become text."""
    is_unordered = isinstance(given, Set) and not hasattr(given, "mapping")  # a dict's keys pass
    values = np.asarray(given) if hasattr(given, "__array__") else given
    if (
        not isinstance(values, Iterable)
        or isinstance(values, str | bytes | Mapping)
        or is_unordered
        or getattr(values, "ndim", 1) != 1
    ):
        raise ValueError(
            f"coords[{dim!r}] must be a list of labels, got {type(given).__name__}; pass one label "
            "for each element, in their order."
        )
    marks: list = [_plain(label) for label in values]
    if any(x is None or (isinstance(x, float) and not math.isfinite(x)) for x in marks):
        raise ValueError(f"coords[{dim!r}] has a missing or infinite label; give it a name.")
    if not all(type(x) is float or (type(x) is int and abs(x) < 2**63) for x in marks):
        marks = [str(label) for label in marks]
        for text in marks:
            if "\0" in text or text != text.encode(errors="replace").decode():
                raise ValueError(
                    f"coords[{dim!r}] holds {text!r}, which no file can store; remove the null "
                    "characters and surrogates from it."
                )
    elif float in map(type, marks):
        marks = [float(label) for label in marks]
    if repeated := [label for label, count in Counter(marks).items() if count > 1]:
        raise ValueError(
            f"coords[{dim!r}] holds {repeated[0]!r} more than once; give each element its own "
            "label."
        )
    return tuple(marks)
