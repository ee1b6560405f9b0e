"""Datasets as the groups of a netCDF-4 file, in a time proportional to their variables.

By way of h5py, because h5netcdf looks through all of a group's dimensions for each variable, and a
run has some for each leaf and observable. xarray's conventions still encode the values.
"""

import io
from collections.abc import Hashable, Mapping
from typing import BinaryIO

import h5py
import numpy as np
import xarray as xr
from xarray import conventions

_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable."
_NOT_COORDINATE = "_nc4_non_coord_"  # before the name of a variable that only shares a dimension's
_HIDDEN = {"CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST", "_NCProperties", "_nc3_strict"}
_HIDDEN |= {"_Netcdf4Dimid", "_Netcdf4Coordinates"}
_AXES = h5py.vlen_dtype(h5py.ref_dtype)
_USERS = np.dtype([("dataset", h5py.ref_dtype), ("dimension", np.int32)])


def _storable(value: object) -> np.ndarray:
    values = np.asarray(value)
    return values.astype(h5py.string_dtype()) if values.dtype.kind in "UOT" else values


def _set_attributes(item: h5py.HLObject, attributes: Mapping[Hashable, object]) -> None:
    for name, value in attributes.items():
        if not isinstance(value, str | bytes) and np.asarray(value).dtype.kind in "Ob":
            raise TypeError(f"attribute {name!r} is {value!r}; a file holds only text and numbers.")
        item.attrs[name] = value if isinstance(value, str) else np.atleast_1d(_storable(value))


def _add_group(group: h5py.Group, dataset: xr.Dataset, first_id: int) -> None:
    variables, attributes = conventions.cf_encoder(*conventions.encode_dataset_coordinates(dataset))
    _set_attributes(group, attributes)

    def add(name: Hashable, variable: xr.Variable) -> h5py.Dataset:
        if not isinstance(name, str) or not name or "/" in name:
            raise ValueError(f"{name!r} cannot name a variable in a file; use text without a /.")
        # netCDF has no empty dimension but an unlimited one.
        most = None if variable.size else tuple(size or None for size in variable.shape)
        values = _storable(variable.values)
        fill = variable.attrs.get("_FillValue")
        array = group.create_dataset(
            name, data=values, maxshape=most, fillvalue=fill, track_order=True
        )
        _set_attributes(array, variable.attrs)
        return array

    scales, ids = {}, {dim: np.int32(first_id + index) for index, dim in enumerate(dataset.sizes)}
    for dim, size in dataset.sizes.items():
        if dim in variables and variables[dim].dims == (dim,):
            scale, label = add(dim, variables.pop(dim)), str(dim)
        else:
            scale = group.create_dataset(
                dim, (size,), ">f4", maxshape=None if size else (None,), track_order=True
            )
            label = f"{_NO_VARIABLE}{size:10}"
        scale.make_scale(label)
        scale.attrs["_Netcdf4Dimid"] = ids[dim]
        scales[dim] = scale
    # HDF5's own way to attach a dimension rewrites the list of its users each time.
    users: dict[Hashable, list[tuple[h5py.Reference, int]]] = {}
    for name, variable in variables.items():
        array = add(f"{_NOT_COORDINATE}{name}" if name in scales else name, variable)
        axes = np.empty(variable.ndim, object)
        for axis, dim in enumerate(variable.dims):
            axes[axis] = np.array([scales[dim].ref], h5py.ref_dtype)
            users.setdefault(dim, []).append((array.ref, axis))
        if variable.ndim:
            array.attrs.create("DIMENSION_LIST", axes, dtype=_AXES)
            array.attrs["_Netcdf4Coordinates"] = [ids[dim] for dim in variable.dims]
    for dim, references in users.items():
        scales[dim].attrs["REFERENCE_LIST"] = np.array(references, _USERS)


def encode(attributes: Mapping[Hashable, object], groups: Mapping[str, xr.Dataset]) -> bytes:
    """The file's content. In memory: after a failed write to disk, HDF5 can crash as it closes."""
    stream, num_dims = io.BytesIO(), 0
    with h5py.File(stream, "w", track_order=True) as file:
        _set_attributes(file, attributes)
        for name, dataset in groups.items():
            _add_group(file.create_group(name, track_order=True), dataset, num_dims)
            num_dims += len(dataset.sizes)
    return stream.getvalue()


def _attributes(item: h5py.HLObject) -> dict[Hashable, object]:
    def read(name: str) -> object:
        value = item.attrs[name]
        if isinstance(value, np.ndarray) and value.size == 1:
            value = value.flat[0]
        if isinstance(value, bytes):
            return value.decode(errors="surrogateescape")
        return "" if isinstance(value, h5py.Empty) else value

    return {name: read(name) for name in item.attrs if name not in _HIDDEN}


def _dataset(group: h5py.Group) -> xr.Dataset:
    # xarray writes the coordinates that all groups share at the root.
    items = {name: at[name] for at in (group.file, group) for name in at}
    arrays = {name: item for name, item in items.items() if isinstance(item, h5py.Dataset)}
    names, variables = {array.id: name for name, array in arrays.items()}, {}
    for name, array in arrays.items():
        if "DIMENSION_LIST" in array.attrs:
            axes = array.attrs["DIMENSION_LIST"]
            dims = [names[h5py.h5r.dereference(scales[-1], array.id)] for scales in axes]
        elif _NO_VARIABLE in str(array.attrs.get("NAME")):
            continue
        else:
            dims = [name] * array.ndim
        is_text = array.dtype.kind == "O"
        values = np.array(array.asstr()[...], str) if is_text else array[...]
        variables[name.removeprefix(_NOT_COORDINATE)] = (dims, values, _attributes(array))
    return xr.decode_cf(xr.Dataset(variables, attrs=_attributes(group))).load()


def decode(file: BinaryIO, key: str) -> tuple[dict[Hashable, object], dict[str, xr.Dataset]]:
    """The root's attributes, and the groups in memory; none unless the attribute ``key`` occurs."""
    with h5py.File(file, "r") as root:
        groups = {name: root[name] for name in root if isinstance(root[name], h5py.Group)}
        is_wanted = any(key in item.attrs for item in (root, *groups.values()))
        return _attributes(root), {name: _dataset(g) for name, g in groups.items() if is_wanted}
