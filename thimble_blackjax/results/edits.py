"""A run that a user has edited with xarray, brought back to the layout that its readers expect.

Labels decide what belongs together. Whatever depends on an edited part follows it, or is left out
if it is only for comparison; where neither is possible the run is refused.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from contextlib import suppress

import numpy as np

from thimble_blackjax._core import lazy_xarray as xr
from thimble_blackjax._core.types import Json
from thimble_blackjax.measure.batches import OBSERVABLE
from thimble_blackjax.results.coords import follow_labels, observable_axes
from thimble_blackjax.results.description import Description, from_attributes, with_description
from thimble_blackjax.results.names import (
    BATCHES,
    DRAWS,
    EVERY_DRAW,
    PARTS,
    SET_ASIDE,
    Groups,
    axes,
    batch_name,
    observable_name,
    observables_in,
    part_names,
)
from thimble_blackjax.results.seals import MARK, edit_of_batches

SELECTED = "selected"  # in a description: the model's elements that each cut observable holds
_ALIKE = "edit all groups at once, as in idata.sel(draw=slice(100, None))."


def has_labels(group: xr.Dataset, dim: Hashable, labels: Sequence | np.ndarray) -> bool:
    return dim in group.variables and np.array_equal(group.variables[dim].values, labels)


def with_posterior_whole(groups: Groups) -> Groups:
    """``groups`` with the variables that were set aside for ArviZ back in the posterior."""
    if SET_ASIDE not in groups:
        return groups
    groups = dict(groups)
    aside, posterior = groups.pop(SET_ASIDE), groups.get("posterior", xr.Dataset())
    aside = aside.drop_vars([name for name in aside.data_vars if name in posterior])
    for dim in [dim for dim in aside.dims if dim in posterior.variables]:
        labels = posterior.variables[dim].values
        if has_labels(aside, dim, labels):
            continue
        try:
            aside = aside.sel({dim: labels})
        except Exception as error:  # pandas has several for labels that are missing or repeated
            # Most often they are the zeros of a real observable, which fit any labels.
            arrays = [x for x in aside.data_vars.variables.values() if dim in x.dims]
            if not all((x == x.isel({dim: 0})).all() for x in arrays):
                raise ValueError(
                    f"idata labels {dim} otherwise in posterior than in {SET_ASIDE}; {_ALIKE}"
                ) from error
            aside = aside.isel({dim: np.zeros(labels.shape, int)}).drop_vars([dim], errors="ignore")
    shared = [name for name in aside.coords if name in posterior.coords]
    whole = xr.merge([posterior, aside.drop_vars(shared)], join="exact", compat="override")
    return groups | {"posterior": whole}


def _in_order(name: str, group: xr.Dataset) -> xr.Dataset:
    """A group with its draws first and in the order in which they were made, and its parts last."""
    turned = {}
    for key, variable in group.data_vars.variables.items():
        if variable.dims[:2] != DRAWS and set(DRAWS) <= set(variable.dims):
            further = sorted(set(variable.dims) - set(DRAWS), key=lambda d: (len(str(d)), str(d)))
            turned[key] = variable.transpose(*DRAWS, *further)
        elif variable.dims[:2] != DRAWS and name == BATCHES:
            raise _lost_draws(f"{name}[{key!r}]")
    group = group.assign(turned) if turned else group
    if "draw" in group.xindexes and "draw" in group.dims:
        labels = group.indexes["draw"]
        if labels.is_unique and not labels.is_monotonic_increasing:
            group = group.sortby("draw")
    if "part" in group.dims and "part" in group.variables and not has_labels(group, "part", PARTS):
        if sorted(group["part"].values) != sorted(PARTS):
            raise ValueError(f"idata has lost the parts {PARTS} of {name}; keep that dimension.")
        group = group.sel(part=list(PARTS))
    if any("part" in x.dims[:-1] for x in group.variables.values()):
        group = group.transpose(..., "part")
    return group


def _lost_draws(where: str) -> ValueError:
    return ValueError(
        f"idata must keep its chain and draw dimensions, but {where} has lost one; select with "
        "lists, as in chain=[0]."
    )


def _check_draws(groups: Groups, description: Description) -> None:
    stats = groups["sample_stats"]
    for key in ("phase", "log_weight"):
        if key not in stats:
            raise ValueError(f"idata has lost {key} from sample_stats; every estimate needs it.")
        if stats.variables[key].dims != DRAWS:
            raise _lost_draws(f"sample_stats[{key!r}]")
    for name, group in groups.items():
        is_read = name in EVERY_DRAW and group.data_vars
        if is_read and not all(
            dim in group.dims and np.array_equal(group.get_index(dim), stats.get_index(dim))
            for dim in DRAWS
        ):
            raise ValueError(f"idata holds other draws in {name} than in sample_stats; {_ALIKE}")
    draws = stats["draw"].values
    if not stats.get_index("draw").is_unique:  # as when two runs are joined end to end
        series = [stats[key].values.T for key in ("phase", "lp") if key in stats]
        if len(np.unique(np.column_stack([draws, *series]), axis=0)) < len(draws):
            raise ValueError(
                "idata repeats some of its draws, which would shrink the error falsely; select "
                "each at most once."
            )
    known = [chain for run in description.get("runs") or () for chain in run["chains"]]
    if known and not np.isin(stats["chain"].values, known).all():
        raise ValueError(
            "idata is merged, and its chains' numbers tell the runs apart; keep those numbers."
        )


def is_untouched(group: xr.Dataset, key: str, name: str, shape: Sequence[int]) -> bool:
    """Whether the variable ``key`` has the dimensions of ``name`` as they were made."""
    own = axes(name, len(shape))
    return (
        key in group
        and group.variables[key].dims == (*DRAWS, *own, *["part"] * (key == name))
        and all(has_labels(group, dim, range(n)) for dim, n in zip(own, shape, strict=True))
    )


def _followed(
    array: xr.DataArray, own: Sequence[str], edited: xr.DataArray, theirs: Sequence[str]
) -> np.ndarray | None:
    """The elements of ``array``, along ``own``, that ``edited`` labels along ``theirs``."""
    with suppress(KeyError, ValueError, TypeError):
        names = {a: b for a, b in zip(own, theirs, strict=True) if a in array.dims}
        if all(dim in edited.coords for dim in names.values()):
            array = array.reset_coords(drop=True).rename(names)
            array = array.sel({dim: edited[dim].values for dim in names.values()})
            draws, parts = ([d for d in dims if d in array.dims] for dims in (DRAWS, ["part"]))
            return array.transpose(*draws, *edited.dims[2:], *parts).values
    return None


def _laid_out(
    group: xr.Dataset, name: str, shape: Sequence[int], arrays: dict[str, np.ndarray]
) -> xr.Dataset:
    """``group`` with these arrays, which have the ``shape`` of ``name``, under fresh labels."""
    own = axes(name, len(shape))
    stale = [key for key, x in group.variables.items() if key in own or set(own) & set(x.dims)]
    variables = {key: ((*DRAWS, *own, "part")[: x.ndim], x) for key, x in arrays.items()}
    fresh = {dim: np.arange(n) for dim, n in zip(own, shape, strict=True)}
    return group.drop_vars(stale).assign(variables).assign_coords(fresh)


def _follow_in_batches(means: xr.Dataset, text: str, rank: int, edited: xr.DataArray) -> xr.Dataset:
    name, arrays = batch_name(OBSERVABLE + text), {}
    own, theirs = axes(name, rank), axes(observable_name(text), rank)
    for key in (key for key in (name, MARK + name) if name in means and key in means):
        values = _followed(means[key], own, edited, theirs)
        # Under new labels the elements may still be in their places, which the marks show.
        is_in_place = MARK + name in means and means[key].dims[2 : 2 + rank] == own
        if values is None and not is_in_place:
            raise edit_of_batches(f"observable {text!r}")
        arrays[key] = means[key].values if values is None else values
    if name not in arrays or arrays[name].shape != (*edited.shape, 2):
        raise edit_of_batches(f"observable {text!r}")
    return _laid_out(means, name, edited.shape[2:], arrays)


def _forget(description: Description, text: str) -> None:
    """Remove what was noted about the observable as the model has it."""
    for key in ("exact", "constant", SELECTED):
        description.get(key, {}).pop(text, None)
    for run in (description, *(description.get("runs") or ())):
        for pilot in (run.get("report") or {}).get("cross_checks") or ():
            pilot["estimates"].pop(text, None)


def _follow_in_description(description: Description, text: str, edited: xr.DataArray) -> None:
    shape = description["observables"].get(text, [])
    own = axes(observable_name(text), len(shape))
    numbered = np.arange(np.prod(shape, dtype=int)).reshape(shape)
    labelled = xr.DataArray(numbered, [np.arange(n) for n in shape], own)
    places = _followed(labelled, own, edited, own) if text in description["observables"] else None
    kept: Json = {}
    if places is not None:
        before = description.get(SELECTED, {}).get(text, numbered)
        kept[SELECTED] = None if before is None else np.ravel(before)[places]
        for key, pair in (("exact", [2]), ("constant", [])):
            if text in description.get(key, {}):
                kept[key] = value = description[key][text]
                if np.ndim(value) > len(pair):  # else one holds for all elements
                    kept[key] = np.broadcast_to(value, [*shape, *pair]).reshape(-1, *pair)[places]
    _forget(description, text)
    for key, value in ({SELECTED: None} | kept).items():
        description.setdefault(key, {})[text] = value
    description["observables"][text] = list(edited.shape[2:])


def _follow(groups: Groups, description: Description, text: str) -> None:
    """Let the rest of the run follow the posterior's edit of one observable."""
    posterior, keys = groups["posterior"], part_names(text)
    real, imaginary = (posterior[key] for key in keys)
    if set(real.dims) != set(imaginary.dims):
        raise ValueError(f"idata has other dimensions in {keys[0]} than in {keys[1]}; {_ALIKE}")
    if real.dims[:2] != DRAWS:
        raise _lost_draws(f"posterior[{keys[0]!r}]")
    if BATCHES in groups:
        rank = len(description["observables"].get(text, []))
        groups[BATCHES] = _follow_in_batches(groups[BATCHES], text, rank, real)
    _follow_in_description(description, text, real)
    arrays = dict(zip(keys, (real.values, imaginary.transpose(*real.dims).values), strict=True))
    groups["posterior"] = _laid_out(posterior, observable_name(text), real.shape[2:], arrays)


def settled(groups: Groups) -> Groups:
    """``groups`` as a run would have made them. A group that needs no change is not copied."""
    stats = groups.get("sample_stats", xr.Dataset())
    has_draws = any(x.size for x in stats.data_vars.variables.values())
    if "description" not in stats.attrs or not has_draws:
        return groups  # its readers say what is missing
    description = from_attributes(stats.attrs)
    groups = {name: _in_order(name, group) for name, group in groups.items()}
    _check_draws(groups, description)
    posterior = groups.setdefault("posterior", xr.Dataset())
    means, shapes = groups.get(BATCHES), dict(description["observables"])
    named = {text: observable_axes(description, text) for text in shapes}
    # Without its batches a run is one of single draws, far apart.
    is_changed = means is None and description.pop("batch_size", 1) > 1
    if means is not None and not all(name in means for name in ("weight", "modulus", "log_scale")):
        raise edit_of_batches("weights")
    for text in dict.fromkeys([*shapes, *observables_in(posterior)]):
        keys, name = part_names(text), batch_name(OBSERVABLE + text)
        places = [(posterior, key, observable_name(text)) for key in keys]
        places += [] if means is None else [(means, name, name)]
        if text in shapes and all(is_untouched(*place, shapes[text]) for place in places):
            continue
        is_changed, present = True, [key for key in keys if key in posterior]
        if len(present) == 1:
            raise ValueError(
                f"idata has only the part {present[0]} of observable {text!r}; drop or rename both "
                f"parts, of which one may be in the group {SET_ASIDE}."
            )
        if present:
            _follow(groups, description, text)
            follow_labels(description, text, named.get(text, []), posterior[keys[0]])
        else:
            _forget(description, text)
            del description["observables"][text]
    return with_description(groups, description) if is_changed else groups


def is_settled(groups: Groups) -> bool:
    """Whether ``groups`` are laid out as a run makes them."""
    with suppress(ValueError):
        return all(group is groups.get(name, group) for name, group in settled(groups).items())
    return False
