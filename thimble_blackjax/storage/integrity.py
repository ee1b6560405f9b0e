"""Digests of a stored group's arrays, by which damage inside a file is found.

ArviZ and xarray keep a group's attributes when a user cuts or reorders it and writes it again. So
a digest binds only a variable that still has the shape and the type that it was stored with.
"""

from __future__ import annotations

import json
import struct
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np

from thimble_blackjax._core import lazy_xarray as xr
from thimble_blackjax.results.seals import digest_of

DIGESTS = "digests"
_BLOCK = 2**21  # bytes searched at once
_HEAP = b"GCOL\x01\0\0\0"  # the start of a global heap, where HDF5 keeps text
_HEAP_ENTRY = struct.Struct("<H6xQ")  # an index and a size; the heap's own header is as long


def _form(values: np.ndarray) -> str:
    kind = values.dtype.name if values.dtype.kind in "biuf" else "text"
    return f"{kind}{list(values.shape)}"


def _description_digest(group: xr.Dataset) -> str:
    return digest_of(np.array(str(group.attrs.get("description", "")), object))


def with_digests(group: xr.Dataset) -> xr.Dataset:
    """``group`` with the digests of its variables, coordinates and description as an attribute."""
    arrays = {str(name): variable.values for name, variable in group.variables.items()}
    variables = {name: [_form(values), digest_of(values)] for name, values in arrays.items()}
    listed: dict[str, object] = {"description": _description_digest(group), "variables": variables}
    # A model's own labels may come in any order, which a reader has to restore.
    ranks = {str(k): arrays[str(k)].argsort().argsort() for k in group.xindexes if k != "part"}
    ranks = {name: x.tolist() for name, x in ranks.items() if (np.diff(x) < 0).any()}
    text = json.dumps(listed | ({"ranks": ranks} if ranks else {}))
    # The list has a digest of its own, or damage to a name or a shape in it would pass as a cut.
    return group.assign_attrs({DIGESTS: f"{digest_of(np.array(text, object))} {text}"})


def without_digests(group: xr.Dataset) -> xr.Dataset:
    """``group`` as it is in memory, where it may be changed freely."""
    group = group.copy()
    group.attrs.pop(DIGESTS, None)
    return group


def _is_evenly_spaced(labels: np.ndarray) -> bool:
    steps = np.diff(labels) if labels.dtype.kind in "iu" else np.zeros(1)
    return bool((steps > 0).all() and (steps == steps[:1]).all())


def _heap_offsets(file: BinaryIO) -> Iterator[int]:
    start = 0
    while file.seek(start) == start and (block := file.read(_BLOCK + len(_HEAP) - 1)):
        offset = -1
        while (offset := block.find(_HEAP, offset + 1)) >= 0:
            yield start + offset
        start += _BLOCK


def has_damaged_heap(file: BinaryIO) -> bool:
    """Whether a heap has an entry of no length, on which HDF5 would loop for ever.

    Heaps have no checksum, and digests come too late, since reading them needs HDF5.
    """
    for offset in _heap_offsets(file):
        file.seek(offset + len(_HEAP))
        position, end = offset + _HEAP_ENTRY.size, offset + int.from_bytes(file.read(8), "little")
        while position + _HEAP_ENTRY.size <= end:
            file.seek(position)
            index, size = _HEAP_ENTRY.unpack(file.read(_HEAP_ENTRY.size).ljust(16, b"\0"))
            # Index 0 is the free space, whose size counts its header.
            step = _HEAP_ENTRY.size + -(-size // 8) * 8 if index else size
            position += step
            if step == 0 or position > end:
                return True
    return False


def damaged_part(group: xr.Dataset) -> str | None:
    """The first part of ``group`` that is not as it was stored, in words."""
    if DIGESTS not in group.attrs:
        return None
    own_digest, _, text = str(group.attrs[DIGESTS]).partition(" ")
    if digest_of(np.array(text, object)) != own_digest:
        return f"attribute {DIGESTS!r}"
    stored = json.loads(text)
    if "description" in group.attrs and _description_digest(group) != stored["description"]:
        return "attribute 'description'"

    def is_changed(name: str, values: np.ndarray) -> bool:
        form, digest = stored["variables"].get(name, (None, None))
        return form == _form(values) and digest != digest_of(values)

    for name in map(str, group.xindexes):
        labels = group.variables[name].values
        if is_changed(name, labels):
            order = np.argsort(labels)[stored.get("ranks", {}).get(name, slice(None))]
            if not is_changed(name, labels[order]):
                group = group.isel({name: order})  # reordered on purpose
            elif not _is_evenly_spaced(labels):  # else numbered anew on purpose
                return f"coordinate {name!r}"
    changed = (
        name for name in group.data_vars if is_changed(str(name), group.variables[name].values)
    )
    return next((f"variable {name!r}" for name in changed), None)
