"""Runs as netCDF files: written atomically, read whole, and never by running code."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path

from thimble_blackjax._core import lazy_xarray as xr
from thimble_blackjax._core.files import PathLike, check_free, checked_path, write_file
from thimble_blackjax._core.types import InferenceData
from thimble_blackjax.results.container import (
    Groups,
    Run,
    description_of,
    for_arviz,
    from_datasets,
    groups_of,
    with_description,
    with_divergences,
)
from thimble_blackjax.results.coords import numbered
from thimble_blackjax.results.description import from_attributes
from thimble_blackjax.results.edits import is_settled, with_posterior_whole
from thimble_blackjax.results.names import BATCHES
from thimble_blackjax.results.seals import MARK, with_marks, with_resume_sealed, without_marks
from thimble_blackjax.storage.integrity import (
    damaged_part,
    has_damaged_heap,
    with_digests,
    without_digests,
)

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_IDENTITY = ("fingerprint", "seed", "settings", "batch_size")


def parts_folder(path: PathLike) -> Path:
    """Where an unfinished run keeps its pieces."""
    return Path(f"{os.path.realpath(path)}.parts")


def write_groups(
    groups: Mapping[str, xr.Dataset],
    path: PathLike,
    *,
    overwrite: bool = True,
    scratch: Path | None = None,
) -> None:
    """Replace ``path`` by these groups; whatever happens, it holds the old ones or the new."""
    from thimble_blackjax.storage import netcdf  # slow to import, and many runs write no file

    root = without_digests(xr.Dataset(attrs=groups["sample_stats"].attrs))
    stored = {name: with_digests(group) for name, group in for_arviz(groups).items()}
    write_file(path, netcdf.encode(root.attrs, stored), overwrite=overwrite, scratch=scratch)


def read_groups(path: PathLike) -> Groups:
    """The groups of one file, in memory."""
    from thimble_blackjax.storage import netcdf

    source = f"path {os.fspath(path)!r}"
    if not os.path.isfile(path):
        raise FileNotFoundError(f"{source} is not a file; pass the file of a saved run.")
    # One open file throughout, so that a writer replacing the path cannot mix two versions.
    with open(path, "rb") as file:
        start = file.read(len(_HDF5_SIGNATURE))
        if not _HDF5_SIGNATURE.startswith(start):
            from_attributes({}, source)
        try:
            if has_damaged_heap(file):
                raise ValueError("a global heap of HDF5 is damaged")
            file.seek(0)
            root, groups = netcdf.decode(file, "format_version")
        except MemoryError:
            raise
        except Exception as error:  # damage to HDF5's own records can raise nearly any type
            raise ValueError(
                f"{source} is truncated or damaged; restore it from a copy."
            ) from error
    stats = groups["sample_stats"].attrs if "sample_stats" in groups else {}
    from_attributes({**stats, **root}, source)
    for name, group in groups.items():
        if part := damaged_part(group):
            raise ValueError(
                f"{source} is damaged: {part} of group {name!r} is not what was saved; "
                "restore it from a copy."
            )
    from_attributes(stats, source)
    groups = {name: without_digests(g).drop_encoding() for name, g in groups.items()}
    return numbered(with_posterior_whole(groups))


def join(pieces: Sequence[Groups]) -> Groups:
    """Join consecutive ranges of draws. Groups without draws come from the first piece."""
    pieces = with_divergences([without_marks(piece) for piece in pieces])
    joined = dict(pieces[0])
    for name in dict.fromkeys(name for piece in pieces for name in piece):
        parts = [piece[name] for piece in pieces if name in piece and piece[name].sizes.get("draw")]
        if parts:
            joined[name] = xr.concat(parts, "draw", data_vars="all", join="exact")
    return joined


def _with_parts(head: Groups, parts: Sequence[Path]) -> Groups:
    """``head`` and the pieces that continue it, up to the first that is damaged or missing."""
    pieces, description = [head], description_of(head)
    reached = head["sample_stats"].sizes.get("draw", 0)
    for part in parts:
        try:
            piece = read_groups(part)
        except ValueError as error:
            warnings.warn(f"{error} Later draws are left out.", stacklevel=4)
            break
        draws, theirs = piece["sample_stats"]["draw"].values, description_of(piece)
        # A killed run can leave pieces that the head already holds.
        if draws[0] == reached and all(theirs.get(k) == description.get(k) for k in _IDENTITY):
            pieces.append(piece)
            reached += len(draws)
    if len(pieces) == 1:
        return head
    return with_description(join(pieces), description | {"stop_reason": "unfinished"})


def _sealed(groups: Groups) -> Groups:
    """``groups`` with the seals that an unfinished run, or an earlier release, did not write."""
    if BATCHES in groups and MARK + "weight" not in groups[BATCHES] and is_settled(groups):
        groups = with_marks(groups)
    return with_resume_sealed(groups)


def read_run(path: PathLike) -> Groups:
    """The groups of a run, finished or in progress."""
    # Listed first: a run that finishes writes ``path`` before it removes its pieces.
    parts = sorted(parts_folder(path).glob("*.nc"))
    head = read_groups(path)
    try:
        return _sealed(_with_parts(head, parts))
    except FileNotFoundError:
        return _sealed(read_groups(path))


def save(idata: Run, path: PathLike, overwrite: bool = False) -> None:
    """Write a run to a netCDF file, atomically.

    Parameters
    ----------
    idata
        The result of `sample`, `merge`, `load` or `to_inference_data`.
    path
        The file to write. ArviZ and xarray can open it too.
    overwrite
        Whether an existing file may be replaced. It keeps its permissions, and a link to it stays.

    Examples
    --------
    >>> import thimble_blackjax as tb
    >>> model = tb.models.one_link()
    >>> idata = tb.sample(model, seed=0, flow_time=0, num_draws=500, progress_bar=False)
    >>> tb.save(idata, "one_link.nc", overwrite=True)
    """
    description_of(idata)
    path = checked_path(path)
    if not overwrite:
        check_free(path)
    if any(parts_folder(path).glob("*.nc")):
        raise FileExistsError(
            f"path {os.fspath(path)!r} belongs to an unfinished run; choose another name, "
            f"or remove {str(parts_folder(path))!r}."
        )
    write_groups(with_posterior_whole(groups_of(idata)), path, overwrite=overwrite)


def load(path: PathLike) -> InferenceData:
    """Read a saved run, or the checkpoint of one in progress, fully into memory.

    Parameters
    ----------
    path
        A file written by `save`, by ``sample(..., checkpoint=path)`` or by ArviZ.

    Returns
    -------
    ArviZ's native container. Of a run in progress, the draws saved so far.

    Raises
    ------
    ValueError
        If the file is damaged, is not a run, or has a newer format.

    Examples
    --------
    >>> import thimble_blackjax as tb
    >>> options = dict(seed=0, flow_time=0, num_draws=500, progress_bar=False)
    >>> _ = tb.sample(tb.models.one_link(), checkpoint="run.nc", **options)
    >>> tb.load("run.nc").sample_stats["phase"].shape
    (4, 500)
    """
    return from_datasets(read_run(checked_path(path)))
