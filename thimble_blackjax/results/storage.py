"""Runs as netCDF files: written atomically, read whole, and never by running code."""

import os
import secrets
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from thimble_blackjax.results.container import (
    Groups,
    datasets,
    description_of,
    for_arviz,
    from_datasets,
)
from thimble_blackjax.results.description import from_attributes

PathLike = str | os.PathLike[str]

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_READ_ATTEMPTS = 3


def parts_folder(path: PathLike) -> Path:
    """Where an unfinished run keeps its pieces."""
    return Path(f"{os.fspath(path)}.parts")


def write_groups(groups: Mapping[str, xr.Dataset], path: PathLike) -> None:
    """Replace ``path`` by these groups; whatever happens, it holds the old ones or the new."""
    path = Path(path)
    root = xr.Dataset(attrs=groups["sample_stats"].attrs)
    tree = xr.DataTree.from_dict({"/": root, **for_arviz(groups)})
    # Built in memory: after a failed write to disk, HDF5 can crash the process as it closes.
    content = tree.to_netcdf(engine="h5netcdf")
    temporary = path.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, path)
    except OSError as error:
        raise OSError(
            error.errno,
            f"path {str(path)!r} cannot be written ({error.strerror}); "
            "choose a file in a writable folder with free space.",
        ) from None
    finally:
        if temporary.exists():
            temporary.unlink()


def read_groups(path: PathLike) -> Groups:
    """The groups of one file, in memory."""
    source = f"path {os.fspath(path)!r}"
    if not os.path.isfile(path):
        raise FileNotFoundError(f"{source} is not a file; pass the file of a saved run.")
    # One open file throughout, so that a writer replacing the path cannot mix two versions.
    with open(path, "rb") as file:
        start = file.read(len(_HDF5_SIGNATURE))
        if not _HDF5_SIGNATURE.startswith(start):
            from_attributes({}, source)
        file.seek(0)
        try:
            with xr.open_datatree(file, engine="h5netcdf", phony_dims="sort") as tree:
                stats = tree.children.get("sample_stats", tree).attrs
                attributes = {**stats, **tree.attrs}
                groups = datasets(tree.load()) if "format_version" in attributes else {}
        except (OSError, KeyError, RuntimeError, ValueError) as error:
            raise ValueError(
                f"{source} is truncated or damaged; restore it from a copy."
            ) from error
    from_attributes(attributes, source)
    from_attributes(stats, source)
    return {name: group.drop_encoding() for name, group in groups.items()}


def _join_group(pieces: Sequence[xr.Dataset], chains: Sequence[int], num_draws: int) -> xr.Dataset:
    """Fill one group's (chain, draw) table from pieces that may overlap."""
    draws = np.unique(np.concatenate([piece["draw"].values for piece in pieces]))
    draws = draws[draws < num_draws]
    model = max(pieces, key=lambda piece: len(piece.data_vars))
    tables = {
        name: np.zeros((len(chains), len(draws), *variable.shape[2:]), variable.dtype)
        for name, variable in model.data_vars.items()
    }
    for piece in pieces:
        kept = piece["draw"].values < num_draws
        if not kept.any():
            continue
        rows = np.searchsorted(chains, piece["chain"].values)
        cells = np.ix_(rows, np.searchsorted(draws, piece["draw"].values[kept]))
        for name, table in tables.items():
            table[cells] = piece[name].values[:, kept]
    coords = {**model.coords, "chain": list(chains), "draw": draws}
    variables = {name: (model[name].dims, table) for name, table in tables.items()}
    return xr.Dataset(variables, coords, model.attrs)


def join(pieces: Sequence[Groups]) -> Groups:
    """Join pieces of one run, each a range of draws of some chains, as far as all chains reach.

    The description, and groups without draws, come from the first piece.
    """
    reached: dict[int, int] = {}
    stats = [piece["sample_stats"] for piece in pieces if piece["sample_stats"].sizes.get("draw")]
    for piece in sorted(stats, key=lambda piece: int(piece["draw"][0])):
        first, last = piece["draw"].values[[0, -1]]
        for chain in piece["chain"].values.tolist():
            if first <= reached.setdefault(chain, 0):
                reached[chain] = max(reached[chain], int(last) + 1)
    joined = dict(pieces[0])
    for name in dict.fromkeys(name for piece in pieces for name in piece):
        parts = [piece[name] for piece in pieces if name in piece and "draw" in piece[name].dims]
        if parts and reached:
            joined[name] = _join_group(parts, sorted(reached), min(reached.values()))
            joined[name].attrs = dict(pieces[0].get(name, parts[0]).attrs)
    return joined


def read_run(path: PathLike) -> Groups:
    """The groups of a run, finished or in progress."""
    for attempts_left in reversed(range(_READ_ATTEMPTS)):
        # Listed first: a run that finishes writes ``path`` before it removes its pieces.
        parts = sorted(parts_folder(path).glob("[!.]*.nc"))
        head = read_groups(path)
        try:
            return join([head, *map(read_groups, parts)]) if parts else head
        except FileNotFoundError:
            if not attempts_left:
                raise
    raise AssertionError("the last attempt returns or raises")


def save(idata: Any, path: PathLike, overwrite: bool = False) -> None:
    """Write a run to a netCDF file, atomically.

    Parameters
    ----------
    idata
        The result of `sample`, `merge`, `load` or `to_inference_data`.
    path
        The file to write. ArviZ and xarray can open it too.
    overwrite
        Whether an existing file may be replaced.
    """
    description_of(idata)
    if os.path.lexists(path) and not overwrite:
        raise FileExistsError(
            f"path {os.fspath(path)!r} exists; choose another name or pass overwrite=True."
        )
    if any(parts_folder(path).glob("*.nc")):
        raise FileExistsError(
            f"path {os.fspath(path)!r} belongs to an unfinished run; choose another name, "
            f"or remove {str(parts_folder(path))!r}."
        )
    write_groups(datasets(idata), path)


def load(path: PathLike) -> Any:
    """Read a saved run, or the checkpoint of one in progress, fully into memory.

    Parameters
    ----------
    path
        A file written by `save`, by ``sample(..., checkpoint=path)`` or by ArviZ.

    Returns
    -------
    ArviZ's native container. Of a run in progress, the draws that all chains have reached.
    """
    return from_datasets(read_run(path))
