"""A layer of a saved contour, read from JSON that may have been damaged or edited."""

import math
from contextlib import suppress

import numpy as np

from thimble_blackjax._core import sizes
from thimble_blackjax._core.types import Json
from thimble_blackjax.contours.coupling import Coupling
from thimble_blackjax.contours.curved import CurvedLayer
from thimble_blackjax.contours.differences import MAX_TERMS, Differences, Term
from thimble_blackjax.contours.layer import Layer
from thimble_blackjax.contours.linear import Linear
from thimble_blackjax.contours.shift import Shift
from thimble_blackjax.contours.sitewise import Sitewise
from thimble_blackjax.geometry.lattice import Lattice

DERIVED = ("log_det", "spectrum")  # from the weights, and so not saved
_SITEWISE_TERMS, _MAX_LINEAR_TERMS = 8, 600


def _numbers(name: str, value: object, shape: tuple[int, ...]) -> np.ndarray:
    with suppress(TypeError, ValueError, OverflowError):
        items = np.array(value, object)
        if items.shape == shape and not any(isinstance(item, bool) for item in items.flat):
            numbers = items.astype(float)
            if np.isfinite(numbers).all():
                return numbers
    raise ValueError(f"{name!r} must hold finite numbers of shape {shape}")


def _integers(name: str, value: object, low: int, high: int) -> tuple[int, ...]:
    if isinstance(value, list) and all(
        type(item) in (int, float) and low <= item <= high and item == int(item) for item in value
    ):
        return tuple(map(int, value))
    raise ValueError(f"{name!r} must hold whole numbers from {low} to {high}")


def _lattice(value: object) -> Lattice:
    if not isinstance(value, list) or len(value) != 2:
        raise ValueError("'lattice' must be a list of lengths and a list of axes")
    most = sizes.PLANE.variables
    dims = _integers("lattice", value[0], 1, most)
    if not 0 < len(dims) < 32 or math.prod(dims) > most:
        raise ValueError(f"'lattice' must have from 1 to {most} variables")
    axes = _integers("lattice", value[1], 0, len(dims) - 1)
    if list(axes) != sorted(set(axes)):
        raise ValueError("'lattice' must list its axes once each, in order")
    return Lattice(dims, axes)


def _flag(entry: Json, name: str, expected: np.bool_) -> Json:
    if entry[name] != bool(expected):
        raise ValueError(f"{name!r} must be {str(expected).lower()} for its 'frequency'")
    return {name: bool(expected)}


def _terms(rows: object, lattice: Lattice, is_angle: np.ndarray) -> tuple[Term, ...]:
    if not isinstance(rows, list) or not 0 < len(rows) <= MAX_TERMS:
        raise ValueError(f"'terms' must list from 1 to {MAX_TERMS} terms")
    places, most = (
        _numbers("terms", rows, (len(rows), 3, 1 + len(lattice.axes))),
        sizes.PLANE.variables,
    )
    if places[:, 0, 1:].any() or not np.isin(places[..., 0], np.flatnonzero(is_angle)).all():
        raise ValueError("'terms' must name only angles, and the first of each three at no offset")
    return tuple(tuple(_integers("terms", place, -most, most) for place in row) for row in rows)


def _own_fields(
    kind: type[Layer], entry: Json, lattice: Lattice, is_angle: np.ndarray
) -> tuple[Json, tuple[int, ...]]:
    """The fields that only this family has, and the shape of its weights."""
    count, rank = lattice.num_channels, len(lattice.axes)
    if issubclass(kind, CurvedLayer):  # only a model tells how many it needs
        return {}, (len(entry["weights"]) if isinstance(entry["weights"], list) else 1,)
    if kind is Sitewise:
        flags = _flag(entry, "has_angles", is_angle.any()) | _flag(
            entry, "has_open", ~is_angle.all()
        )
        return flags, (_SITEWISE_TERMS, count)
    if kind is Coupling:
        if is_angle.any() != is_angle.all():
            raise ValueError("'frequency' must be zero for all fields or for none")
        own: Json = {"axis": _integers("axis", [entry["axis"]], 0, rank - 1)[0]}
        shape = (2, 1, 4 * count, count) if is_angle.all() else (2, 2, 5 * count, count)
        return own | _flag(entry, "is_periodic", is_angle.all()), shape
    if kind is Differences:
        terms, sines = _terms(entry["terms"], lattice, is_angle), entry["sines"]
        if not isinstance(sines, list) or [*map(type, sines)] != [bool] * len(terms):
            raise ValueError("'sines' must hold true or false for each term")
        return {"terms": terms, "sines": tuple(sines)}, (len(terms),)
    if kind is Linear:
        rows, most = entry["offsets"], sizes.PLANE.variables
        if not isinstance(rows, list) or not 0 < len(rows) <= _MAX_LINEAR_TERMS:
            raise ValueError(f"'offsets' must list from 1 to {_MAX_LINEAR_TERMS} terms")
        _numbers("offsets", rows, (len(rows), rank))
        offsets = tuple(_integers("offsets", row, -most, most) for row in rows)
        blurs = _numbers("blurs", entry["blurs"], (len(rows),))
        if (blurs < 0).any() or (blurs.any() and not rank):
            raise ValueError("'blurs' must not be negative, and must be zero without a lattice")
        own = {"offsets": offsets, "blurs": tuple(blurs.tolist()), "log_det": 0j}
        return own, (len(rows), count, count)
    return {}, (count,)


def read_layer(kind: type[Layer], entry: Json) -> Layer:
    """The layer with these fields, or a ValueError whose text names the one that is wrong."""
    names = [name for name in vars(kind)["__dataclass_fields__"] if name not in DERIVED]
    for name in (*names, *entry):
        if (name in names) != (name in entry):
            raise ValueError(f"{name!r} is {'missing' if name in names else 'unknown'}")
    lattice = _lattice(entry["lattice"])
    center, scale, frequency = (
        _numbers(name, entry[name], (lattice.num_channels,))
        for name in ("center", "scale", "frequency")
    )
    if (scale < 0).any() or (kind is not Shift and not scale.all()) or (frequency < 0).any():
        raise ValueError("'scale' must be positive, and 'frequency' not negative")
    # With another scale the contour would not close over a period, and so change the integral.
    is_nonlinear = kind in (Sitewise, Coupling, Differences)
    if is_nonlinear and not np.allclose((scale * frequency)[frequency > 0], 1):
        raise ValueError("'scale' must be 1 / 'frequency' for an angle")
    own, shape = _own_fields(kind, entry, lattice, frequency > 0)
    weights = _numbers("weights", entry["weights"], shape)
    return kind(weights, center, scale, frequency, lattice, **own).with_weights(weights)
