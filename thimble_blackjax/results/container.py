"""Records of draws as labelled datasets, and those as ArviZ's native container.

Every stored number is real, because ArviZ mishandles complex ones and netCDF libraries differ on
them. docs/reference.md lists the groups.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any, cast

import numpy as np

from thimble_blackjax._core import lazy_xarray as xr
from thimble_blackjax._core.types import InferenceData
from thimble_blackjax.measure import batches, readings
from thimble_blackjax.measure.batches import (
    BATCH,
    CONTROLS,
    DIVERGING,
    IMPROVED,
    OBSERVABLE,
    OWN,
    Arrays,
    Rows,
)
from thimble_blackjax.results._arviz import old_arviz
from thimble_blackjax.results.coords import labelled, numbered
from thimble_blackjax.results.description import (
    Description,
    from_attributes,
    shown_layout,
    stored_description,
    with_description,
)
from thimble_blackjax.results.edits import is_untouched, settled, with_posterior_whole
from thimble_blackjax.results.names import (
    BATCHES,
    DRAWS,
    EVERY_DRAW,
    FIELD_GROUPS,
    PARTS,
    SET_ASIDE,
    Groups,
    axes,
    batch_name,
    leaf_name,
    observable_name,
    part_names,
)
from thimble_blackjax.results.seals import check_marks, with_marks
from thimble_blackjax.stats.pairs import from_pairs, to_pairs

_Variable = tuple[tuple[str, ...], np.ndarray]  # dimensions and values


class HoldsRun:
    """A result that may stand in for its run."""

    run: InferenceData


# What a user passes as a run. The containers of both ArviZ versions map names to groups.
Run = Mapping[str, Any] | HoldsRun

_CHECKS = {
    "identities": ("identity",),
    CONTROLS: ("control",),
    OWN: ("element",),
    "critical_action": (),
}


def _batch_variable(key: str, values: np.ndarray) -> _Variable:
    further = (*axes(batch_name(key), values.ndim - 3), "part") if values.ndim > 2 else ()
    return DRAWS + further, values


def _dataset(
    variables: Mapping[str, _Variable], chains: np.ndarray, draws: np.ndarray
) -> xr.Dataset:
    sizes = {dim: n for dims, x in variables.values() for dim, n in zip(dims, x.shape, strict=True)}
    known: dict[Any, Any] = {"chain": chains, "draw": draws, "part": list(PARTS)}
    return xr.Dataset(
        variables, {dim: known[dim] if dim in known else np.arange(n) for dim, n in sizes.items()}
    )


def _leaves(
    vectors: np.ndarray, layout: Sequence[tuple[str, Sequence[int]]], is_complex: bool
) -> dict[str, _Variable]:
    """Split (chain, draw, N) into the model's leaves."""
    variables, start = {}, 0
    vectors = to_pairs(vectors) if is_complex else vectors
    for text, shape in layout:
        name, stop = leaf_name(text), start + math.prod(shape)
        values = vectors[:, :, start:stop].reshape(*vectors.shape[:2], *shape, *vectors.shape[3:])
        variables[name] = (DRAWS + axes(name, len(shape)) + ("part",) * is_complex, values)
        start = stop
    return variables


def to_datasets(
    records: Mapping[str, np.ndarray],
    description: Description,
    tuning: Mapping[str, np.ndarray],
    *,
    first_draw: int = 0,
    thin_fields: int = 1,
) -> Groups:
    """Label stacked records, each (chain, draw, ...), without copying them.

    ``first_draw`` places a piece within its run. Position, field and proposal are
    absent, or hold only the draws whose index is a multiple of ``thin_fields``.
    """
    records = {key: np.asarray(values) for key, values in records.items()}
    num_chains, num_draws = records["phase"].shape
    chain = np.arange(num_chains)
    draw = np.arange(first_draw, first_draw + num_draws)
    variables: dict[str, dict[str, _Variable]] = {name: {} for name in EVERY_DRAW}
    fields: Groups = {}
    shapes = dict(description.get("observables", {}))
    for key, values in records.items():
        if key == "position" and thin_fields == 1:
            variables["posterior"].update(_leaves(values, shown_layout(description), False))
        elif key in FIELD_GROUPS:
            layout = shown_layout(description) if key == "position" else description["layout"]
            leaves = _leaves(values, layout, key != "position")
            fields[FIELD_GROUPS[key]] = _dataset(leaves, chain, draw[draw % thin_fields == 0])
        elif key.startswith(OBSERVABLE):
            text = key.removeprefix(OBSERVABLE)
            name, shapes[text] = observable_name(text), values.shape[2:]
            for part, numbers in zip(PARTS, (values.real, values.imag), strict=True):
                dims = DRAWS + axes(name, values.ndim - 2)
                variables["posterior"][f"{name}_{part}"] = (dims, numbers)
        elif key.startswith(BATCH):
            variables[BATCHES][batch_name(key)] = _batch_variable(key, values)
        elif key in _CHECKS:
            variables["checks"][key] = ((*DRAWS, *_CHECKS[key], "part"), to_pairs(values))
        elif key == "rung_acceptance":
            used = int(tuning.get("num_rungs", values.shape[2]))
            variables["sample_stats"][key] = ((*DRAWS, "rung"), values[:, :, :used])
        else:
            variables["sample_stats"][key] = (DRAWS, values)

    groups = {name: _dataset(content, chain, draw) for name, content in variables.items()}
    groups |= fields | tuning_group(tuning)
    groups = {name: g for name, g in groups.items() if g.data_vars or name == "posterior"}
    return with_description(groups, {**description, "observables": shapes})


def tuning_group(tuning: Mapping[str, np.ndarray]) -> Groups:
    """The group ``tuning``, unless it would be empty."""
    variables = {}
    for name, values in tuning.items():
        dims, is_complex = axes(name, np.ndim(values)), np.iscomplexobj(values)
        numbers = to_pairs(values) if is_complex else np.array(values)
        variables[name] = (dims + ("part",) * is_complex, numbers)
    return {"tuning": xr.Dataset(variables)} if variables else {}


def with_position_apart(groups: Groups) -> Groups:
    """``groups`` with the position moved from the posterior to where a thinned one is kept."""
    posterior = groups.get("posterior", xr.Dataset())
    leaves = [name for name in posterior.data_vars if not str(name).startswith("unweighted_")]
    if not leaves:
        return groups
    position = posterior[leaves].drop_attrs()
    rest = posterior.drop_vars([*leaves, *set(position.dims) - set(DRAWS)])
    return groups | {"posterior": rest, FIELD_GROUPS["position"]: position}


def with_divergences(runs: Sequence[Groups]) -> list[Groups]:
    """Runs or pieces to be joined. If some recorded divergences, the older ones get none."""
    if not any(DIVERGING in run["sample_stats"] for run in runs):
        return list(runs)
    completed = [dict(run) for run in runs]
    for run in completed:
        for name, kind in (("sample_stats", bool), (BATCHES, float)):
            if name in run and "draw" in run[name].dims and DIVERGING not in run[name]:
                none = np.zeros([run[name].sizes[dim] for dim in DRAWS], kind)
                run[name] = run[name].assign({DIVERGING: (DRAWS, none)})
    return completed


def _is_degenerate(variable: xr.Variable) -> bool:
    """Whether an element is constant or not finite, on which R-hat divides by zero and warns."""
    if variable.size == 0 or variable.ndim < 2 or variable.dtype.kind not in "biuf":
        return False
    low, high = variable.values.min(axis=(0, 1)), variable.values.max(axis=(0, 1))
    return not np.all(np.isfinite(low) & np.isfinite(high) & (low < high))


def for_arviz(groups: Mapping[str, xr.Dataset]) -> Groups:
    """Label the axes, and move degenerate variables out of the posterior. `datasets` undoes it."""
    groups = labelled(dict(groups))
    posterior = groups.get("posterior", xr.Dataset())
    # NumPyro's users look for each site here, even for a Cholesky factor with its zeros.
    sites = {leaf_name(text) for text, _ in stored_description(groups).get("shown", ())}
    arrays = posterior.data_vars.variables
    names = [name for name, x in arrays.items() if name not in sites and _is_degenerate(x)]
    if names:
        groups[SET_ASIDE] = posterior[names].drop_attrs(deep=False)
        groups["posterior"] = posterior[list(posterior.drop_vars(names).data_vars)]
    return groups


def from_datasets(groups: Mapping[str, xr.Dataset]) -> InferenceData:
    """ArviZ's own container: ``InferenceData`` before version 1, ``xarray.DataTree`` since."""
    groups = for_arviz(with_posterior_whole(groups_of(groups)))
    attributes = dict(groups["sample_stats"].attrs)
    if arviz := old_arviz():
        return arviz.InferenceData(**groups, attrs=attributes)
    return xr.DataTree.from_dict({"/": xr.Dataset(attrs=attributes), **groups})


def groups_of(idata: Run) -> Groups:
    """The groups of either ArviZ container, or of a mapping, as the user left them."""
    idata = idata.run if isinstance(idata, HoldsRun) else idata
    if isinstance(idata, xr.DataTree):
        return {name: node.to_dataset() for name, node in idata.children.items()}
    if isinstance(idata, Mapping) and all(isinstance(g, xr.Dataset) for g in idata.values()):
        return dict(cast(Groups, idata).items())
    raise TypeError(
        f"idata must be the result of tb.sample, got {type(idata).__name__}; "
        "open a file with tb.load, or convert draws with tb.to_inference_data."
    )


def datasets(idata: Run) -> Groups:
    """The groups as `to_datasets` makes them, with a user's edits carried through them all."""
    return settled(numbered(with_posterior_whole(groups_of(idata))))


def description_of(idata: Run) -> Description:
    """What `describe` said of the run."""
    return from_attributes(groups_of(idata).get("sample_stats", xr.Dataset()).attrs)


def batch_size_of(idata: Run) -> int:
    """How many draws each stored draw stands for."""
    return int(description_of(idata).get("batch_size", 1))


def _unchecked_rows(groups: Groups) -> Rows:
    """The weights and the measurements' entries, and all that the batches hold."""
    stats, keys = groups["sample_stats"], ("phase", "log_weight", *readings.KEYS)
    rows = Rows({key: stats[key].values for key in keys if key in stats})
    if BATCHES in groups:
        names = ["log_scale", "modulus", "weight", DIVERGING, *batches.RESIDUALS, OWN]
        names += readings.BY_MODULUS
        names += [OBSERVABLE + text for text in description_of(groups)["observables"]]
        means, keys = groups[BATCHES].variables, tuple(BATCH + name for name in names)
        rows |= {key: means[batch_name(key)].values for key in keys if batch_name(key) in means}
    return rows


def weights_in(idata: Run) -> Rows:
    """A run's weights, if it has draws. Unlike `records_of`, it does not look for edits."""
    description_of(idata)
    groups = datasets(idata)
    stats = groups["sample_stats"]
    if "phase" not in stats or stats["phase"].size == 0:
        raise ValueError("idata holds no draws yet; wait for the run's first save, or resume it.")
    if stats["phase"].dims != ("chain", "draw"):
        raise ValueError(
            "idata must keep its dimensions chain and draw, in that order; select with lists, as "
            "in chain=[0], and do not transpose it."
        )
    return _unchecked_rows(groups)


def records_of(idata: Run) -> Rows:
    """The entries of the draws' records that an estimate needs."""
    groups = datasets(idata)
    check_marks(groups)
    rows = _unchecked_rows(groups)
    for text in description_of(groups)["observables"]:
        parts = [groups["posterior"].variables[name].values for name in part_names(text)]
        rows[OBSERVABLE + text] = from_pairs(np.stack(parts, axis=-1))
    if "part" in (checks := groups.get("checks", xr.Dataset())).dims:
        rows |= {key: from_pairs(checks.variables[key].values) for key in IMPROVED if key in checks}
    return rows


def check_of(idata: Run, name: str) -> np.ndarray | None:
    """The complex ``identities`` or ``critical_action`` of each row, if the run has them."""
    groups = datasets(idata)
    if BATCH + name in (rows := _unchecked_rows(groups)):
        return rows.values_of(name)
    checks = groups.get("checks", xr.Dataset())
    return from_pairs(checks[name].values) if name in checks and "part" in checks.dims else None


def in_batches_of(size: int, groups: Groups, thin_fields: int = 1) -> Groups:
    """``groups`` in batches of ``size`` draws, a power of two. An incomplete one is left out."""
    factor = size // batch_size_of(groups)
    if factor == 1:
        return groups
    stats = groups["sample_stats"]
    rows: Arrays = _unchecked_rows(groups)
    if BATCHES not in groups:
        identities = check_of(groups, "identities")
        checks = {} if identities is None else {"identities": identities}
        checks |= {DIVERGING: stats[DIVERGING].values} if DIVERGING in stats else {}
        rows = batches.with_means(records_of(groups) | checks, readings.BY_MODULUS)
    for _ in range(factor.bit_length() - 1):
        rows = batches.in_pairs(rows)
    firsts = stats["draw"].values[::factor][: stats.sizes["draw"] // factor]

    def firsts_of(name: str, group: xr.Dataset) -> xr.Dataset:
        wanted = firsts if name in EVERY_DRAW else firsts[firsts // factor % thin_fields == 0]
        group = group.isel(draw=np.isin(group["draw"].values, wanted))
        return group.assign_coords(draw=group["draw"].values // factor)

    result = {name: firsts_of(name, g) if "draw" in g.dims else g for name, g in groups.items()}
    if DIVERGING in rows:
        result["sample_stats"][DIVERGING] = (DRAWS, rows[DIVERGING])
    means = {batch_name(k): _batch_variable(k, x) for k, x in rows.items() if k.startswith(BATCH)}
    result[BATCHES] = _dataset(means, stats["chain"].values, firsts // factor)
    return with_marks(with_description(result, description_of(groups) | {"batch_size": size}))


def field_of(idata: Run, key: str) -> np.ndarray | None:
    """The stored ``field`` or ``proposal`` as complex (chain, draw, N), if the run has it."""
    group = datasets(idata).get(FIELD_GROUPS[key])
    if group is None:
        return None
    leaves = []
    for text, shape in description_of(idata)["layout"]:
        name = leaf_name(text)
        if not is_untouched(group, name, name, shape):
            raise ValueError(
                f"idata has an edited or missing {name!r} in {FIELD_GROUPS[key]}; to plot fields, "
                "select only chains and draws."
            )
        leaves.append(from_pairs(group.variables[name].values))
    return np.concatenate([x.reshape(*x.shape[:2], math.prod(x.shape[2:])) for x in leaves], axis=2)
