"""A scan's results as one Dataset, and that as CSV."""

import csv
import io
import math
import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from thimble_blackjax._core.files import write_file
from thimble_blackjax.results.container import Groups, batch_size_of, description_of
from thimble_blackjax.results.diagnose import diagnose
from thimble_blackjax.results.estimate import estimate

Row = dict[str, Any]

# Real numbers only, so that every netCDF library can store them.
_BY_OBSERVABLE = (
    *(f"{name}_{part}" for name in ("value", "error", "exact") for part in ("re", "im")),
    "r_hat",
    "ess",
)
_BY_POINT = {
    "ok": False,
    "findings": "not run",
    "stop_reason": "",
    "draws_made": 0,
    "flow_time_used": math.nan,
}
RESERVED = ("observable", *_BY_OBSERVABLE, *_BY_POINT)
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n")


def summary_row(groups: Groups, complaint: str | None) -> Row:
    """What a scan keeps of one run."""
    estimates, diagnosis = estimate(groups).to_xarray(), diagnose(groups)
    description = description_of(groups)
    findings = [f"{f.code}: {f.message} {f.remedy}" for f in diagnosis.findings]
    row = {
        "observable": estimates["observable"].values.tolist(),
        "ok": bool(diagnosis.ok),
        "findings": "\n".join(findings + [f"short: {complaint}"] * bool(complaint)),
        "stop_reason": description["stop_reason"],
        "draws_made": groups["sample_stats"].sizes["draw"] * batch_size_of(groups),
        "flow_time_used": float(description["report"]["flow_time"]),
    }
    for column in _BY_OBSERVABLE:
        name = column.removesuffix("_re").removesuffix("_im")
        values = estimates[name].values
        row[column] = values.imag if column.endswith("_im") else values.real
    return row


def failure_row(error: Exception) -> Row:
    """The row of a point that raised ``error``."""
    lines = [f"failed: {type(error).__name__}: {error}", *getattr(error, "__notes__", ())]
    return {"findings": "\n".join(lines), "stop_reason": "failed"}


def to_dataset(axes: Mapping[str, list[Any]], rows: Sequence[Row]) -> xr.Dataset:
    """Lay out one row for each point of the grid. What a point lacks is NaN."""
    shape = tuple(map(len, axes.values()))
    names = dict.fromkeys(name for row in rows for name in row.get("observable", ()))
    place = {name: index for index, name in enumerate(names)}
    variables: dict[str, tuple[tuple[str, ...], np.ndarray]] = {}
    for column in _BY_OBSERVABLE:
        table = np.full((len(rows), len(names)), np.nan)
        for cells, row in zip(table, rows, strict=True):
            if column in row:
                cells[[place[name] for name in row["observable"]]] = row[column]
        variables[column] = ((*axes, "observable"), table.reshape(*shape, len(names)))
    for column, missing in _BY_POINT.items():
        values = [row.get(column, missing) for row in rows]
        kind = object if isinstance(missing, str) else None
        variables[column] = (tuple(axes), np.array(values, kind).reshape(shape))
    return xr.Dataset(variables, {**axes, "observable": np.array(list(names), str)})


def _cell(value: object) -> object:
    if isinstance(value, str):
        # A spreadsheet would run it as a formula; the apostrophe marks it as text.
        is_formula = value.startswith(_FORMULA_STARTS) or value.lstrip().startswith(_FORMULA_STARTS)
        return f"'{value}" if is_formula else value
    return "" if isinstance(value, float) and math.isnan(value) else value


def to_csv(
    dataset: xr.Dataset, path: str | os.PathLike[str] | None = None, overwrite: bool = False
) -> str:
    """A scan as CSV, one line for each point and observable.

    Parameters
    ----------
    dataset
        The result of `scan`, or a selection from it.
    path
        A file to write the text to, in UTF-8.
    overwrite
        Whether an existing file may be replaced.

    Examples
    --------
    >>> import thimble_blackjax as tb
    >>> options = dict(seed=0, flow_time=0, num_draws=500, progress_bar=False)
    >>> table = tb.scan(tb.models.one_link, {"mu": [2.5, 3.0]}, **options)
    >>> tb.to_csv(table).split(",")[:4]
    ['mu', 'observable', 'value_re', 'value_im']
    """
    if not isinstance(dataset, xr.Dataset) or "observable" not in dataset.coords:
        raise TypeError("dataset must be the result of tb.scan; pass that.")
    dataset = dataset.expand_dims([name for name in dataset.coords if not dataset[name].dims])
    order = sorted(dataset.dims, key=lambda name: name == "observable")
    frame = dataset.to_dataframe(order).reset_index()
    stream = io.StringIO()
    writer = csv.writer(stream)
    writer.writerows(map(_cell, line) for line in (frame.columns, *frame.itertuples(index=False)))
    if path is not None:
        write_file(path, stream.getvalue(), overwrite=overwrite)
    return stream.getvalue()
