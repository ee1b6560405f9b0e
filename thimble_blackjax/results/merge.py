"""Independent runs of one model as more chains."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np
import xarray as xr

from thimble_blackjax._core.types import InferenceData, Json
from thimble_blackjax.measure.batches import IMPROVED
from thimble_blackjax.model.signature import changes, same_model
from thimble_blackjax.results import independence
from thimble_blackjax.results.container import (
    Groups,
    HoldsRun,
    Run,
    batch_size_of,
    description_of,
    from_datasets,
    in_batches_of,
    with_description,
    with_divergences,
    with_position_apart,
)
from thimble_blackjax.results.coords import shared_labels
from thimble_blackjax.results.description import Description
from thimble_blackjax.results.edits import SELECTED
from thimble_blackjax.results.estimate import checked_groups
from thimble_blackjax.results.seals import check_marks, with_marks, without_marks


def _check_compatible(descriptions: Sequence[Description]) -> None:
    first = descriptions[0]
    for index, other in enumerate(descriptions[1:], 1):
        for kind, remedy in (("parameters", "one model"), ("settings", "the same settings")):
            ours, theirs = first.get(kind) or {}, other.get(kind) or {}
            for key in sorted((ours.keys() | theirs.keys()) - {"num_chains"}):
                is_other = changes({key: ours.get(key)}, {key: theirs.get(key)})
                if first["name"] == other["name"] and is_other:
                    raise ValueError(
                        f"runs[{index}] has {key}={theirs.get(key)!r} but runs[0] has "
                        f"{key}={ours.get(key)!r}; merge only runs with {remedy}."
                    )
        ours, theirs = first.get(SELECTED, {}), other.get(SELECTED, {})
        if changes(ours, theirs) or ours.keys() != theirs.keys():
            raise ValueError(
                f"runs[{index}] holds other elements of its observables than runs[0]; merge the "
                "whole runs, and select afterwards."
            )
    # Every pair, since a run without a signature agrees with two that differ from each other.
    for (earlier, one), (index, other) in itertools.combinations(enumerate(descriptions), 2):
        found = same_model(one, other) or ["their names differ"] * (one["name"] != other["name"])
        if found:
            raise ValueError(
                f"runs[{index}] is of another model ({other['name']!r}) than runs[{earlier}] "
                f"({one['name']!r}): {', '.join(found)}; merge only runs with one model."
            )


def _check_independent(runs: Sequence[Groups], members: Sequence[Json]) -> None:
    seeds = [member["seed"] for member in members if member["seed"] is not None]
    for seed in seeds:
        if seeds.count(seed) > 1:
            raise ValueError(
                f"runs holds seed {seed} twice, and equal draws would shrink the error falsely; "
                "give each run its own seed."
            )
    # A user's own loop records no seed, but its repeats show.
    moves = [independence.moves_of(independence.series_of(run)) for run in runs]
    owners = np.repeat(np.arange(len(runs)), [len(own) for own in moves])
    _, first, where = np.unique(np.concatenate(moves), return_index=True, return_inverse=True)
    earliest = owners[first][where]
    if (repeats := np.flatnonzero(earliest != owners)).size:
        raise ValueError(
            f"runs[{owners[repeats[0]]}] repeats the draws of runs[{earliest[repeats[0]]}]; "
            "give each run its own seed."
        )


def _equal_lengths(runs: Sequence[Groups], trim: bool) -> list[Groups]:
    draws = [run["sample_stats"]["draw"].values for run in runs]
    lengths = [len(numbers) for numbers in draws]
    if len(set(lengths)) > 1 and not trim:
        raise ValueError(
            f"runs have different numbers of draws, {lengths}; extend the shorter ones, or pass "
            f"trim=True to keep the first {min(lengths)} of each."
        )
    shared = draws[0][: min(lengths)]
    if not all(np.array_equal(numbers[: len(shared)], shared) for numbers in draws):
        raise ValueError("runs were cut or thinned differently; select the same draws from each.")
    return [
        {name: g.sel(draw=slice(shared[-1])) if "draw" in g.dims else g for name, g in run.items()}
        for run in runs
    ]


def _equal_batches(runs: Sequence[Groups]) -> list[Groups]:
    size = max(map(batch_size_of, runs))
    for index, run in enumerate(runs):
        if run["sample_stats"].sizes["draw"] * batch_size_of(run) < size:
            raise ValueError(
                f"runs[{index}] is shorter than one of the batches of {size} draws in which "
                "another is stored; leave it out."
            )
    return [in_batches_of(size, run) for run in runs]


def _renumbered(group: xr.Dataset, old: np.ndarray, new: np.ndarray) -> xr.Dataset:
    if not np.array_equal(group["chain"].values, old):
        raise ValueError(
            "runs holds a run whose groups have different chains; select from all groups at once, "
            "as in idata.sel(chain=[0, 1])."
        )
    return group.assign_coords(chain=new)


def _stack(name: str, runs: Sequence[Groups]) -> xr.Dataset:
    """One group of all runs. Runs tune themselves apart, so their kernels and ladders differ."""
    if name == "tuning":
        parts = [run.get(name, xr.Dataset()) for run in runs]
        indexed = [p.assign_coords({d: np.arange(n) for d, n in p.sizes.items()}) for p in parts]
        stacked = xr.concat(indexed, "run", data_vars="all", coords="minimal", join="outer")
        return stacked.assign_coords(part=["re", "im"]) if "part" in stacked.dims else stacked
    parts = [run[name] for run in runs if name in run]
    stacked = xr.concat(parts, "chain", data_vars="all", coords="minimal", join="outer")
    return stacked.reindex(chain=np.concatenate([run["sample_stats"]["chain"] for run in runs]))


def merge(runs: Iterable[Run], *, trim: bool = False) -> InferenceData:
    """Join independent runs of one model, with the same settings, into one with more chains.

    The runs may have tuned themselves to different surfaces. Each run's weights have the mean
    Z / (a positive number), so the pooled ratio is still right; its ``"average_phase"`` is the
    mean over the surfaces.

    Parameters
    ----------
    runs
        Results of `sample`, `load` or `merge`, each with its own seed.
    trim
        ArviZ needs chains of one length. If true, cut longer runs to the shortest; otherwise
        refuse runs of different lengths. Runs stored in batches all get the largest batch size.

    Returns
    -------
    ArviZ's native container. Fields that only some runs stored are NaN in the others.

    Examples
    --------
    >>> import thimble_blackjax as tb
    >>> options = dict(flow_time=0, num_draws=500, progress_bar=False)
    >>> runs = [tb.sample(tb.models.one_link(), seed=seed, **options) for seed in (0, 1)]
    >>> tb.merge(runs).sample_stats["phase"].shape
    (8, 500)
    """
    if isinstance(runs, str | xr.DataTree | HoldsRun) or hasattr(runs, "posterior"):
        raise TypeError("runs must be a list of runs; call tb.merge([first, second]).")
    groups = [checked_groups(run) for run in runs]
    if not groups:
        raise ValueError("runs is empty; pass a list of results of tb.sample or tb.load.")
    descriptions = [description_of(run) for run in groups]
    _check_compatible(descriptions)
    for run in groups:
        check_marks(run)
    groups = with_divergences([without_marks(run) for run in _equal_batches(groups)])
    batch_size = batch_size_of(groups[0])
    if len({frozenset(run["posterior"].data_vars) for run in groups}) > 1:
        groups = [with_position_apart(run) for run in groups]  # some have thinned it

    members: list[Json] = []
    tunings, start = [], 0
    for index, (run, description) in enumerate(zip(groups, descriptions, strict=True)):
        old = run["sample_stats"]["chain"].values
        new = start + np.arange(len(old))
        for number, member in enumerate(description.get("runs") or [description | {"chains": old}]):
            chains = new[np.isin(old, member["chains"])]
            members.append({k: member.get(k) for k in ("seed", "report")} | {"chains": chains})
            tuning = run.get("tuning", xr.Dataset())
            tunings.append({"tuning": tuning.isel(run=number, missing_dims="ignore")})
        groups[index] = {
            name: _renumbered(group, old, new)
            for name, group in run.items()
            if "chain" in group.dims and "draw" in group.dims
        }
        start += len(new)
    groups = _equal_lengths(groups, trim)
    _check_independent(groups, members)

    merged = {name: _stack(name, groups) for name in {n: None for run in groups for n in run}}
    merged["tuning"] = _stack("tuning", tunings)
    flow_times = {(member["report"] or {}).get("flow_time") for member in members}
    signed = next((one for one in descriptions if "signature" in one), descriptions[0])
    description = signed | {
        "seed": [member["seed"] for member in members],
        "settings": (descriptions[0].get("settings") or {}) | {"num_chains": start},
        "report": {"flow_time": flow_times.pop() if len(flow_times) == 1 else None},
        "stop_reason": "merged",
        "runs": members,
        "assume": sorted({word for one in descriptions for word in one.get("assume", ())}),
    }
    description |= shared_labels(descriptions)
    for key in IMPROVED:
        if fits := [one[key] for one in descriptions if one.get(key)]:
            description[key] = max(fits, key=lambda fit: fit["precision"])
    description |= {"batch_size": batch_size} if batch_size > 1 else {}
    return from_datasets(with_marks(with_description(merged, description)))
