"""What the commands print, as text and as JSON."""

import itertools
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import xarray as xr

from thimble_blackjax._core import formatting
from thimble_blackjax._core.labels import plain
from thimble_blackjax._core.types import Json
from thimble_blackjax.cli import values
from thimble_blackjax.results.container import Run, batch_size_of, datasets, description_of
from thimble_blackjax.results.diagnose import diagnose
from thimble_blackjax.results.estimate import estimate

if TYPE_CHECKING:  # the models import JAX
    from thimble_blackjax.models.graph_file import Graph


class Report(NamedTuple):
    """One answer in both forms."""

    text: str
    data: Json


def _listing(named: Mapping[str, object]) -> str:
    """``a=1, b=1/6``. A stored pair, such as a complex number, keeps its brackets."""
    texts = (str(v) if isinstance(v, list) else values.text(v) for v in named.values())
    return formatting.printable(", ".join(map("{}={}".format, named, texts)))


def of_run(idata: Run) -> Report:
    """What was run, its estimates beside the exact values, and the findings."""
    groups = datasets(idata)
    description, sizes = description_of(groups), groups["sample_stats"].sizes
    settings, report = description.get("settings") or {}, description.get("report") or {}
    run = {
        "method": settings.get("method"),
        "flow_time": report.get("flow_time"),
        "seed": description.get("seed"),
        "num_chains": sizes.get("chain", settings.get("num_chains")),
        "num_draws": sizes.get("draw", 0) * batch_size_of(groups),
        "stop_reason": description.get("stop_reason") if sizes.get("draw") else "unfinished",
    }
    data = {"model": description["name"], "parameters": description["parameters"], **run}
    data |= {key: report.get(key) for key in ("contour", "sampler")}
    shown = {name: value for name, value in run.items() if value is not None}
    if "sampler" in report:  # the diagnosis says what really ran
        del shown["method"]
    if "flow_time" in shown:
        shown["flow_time"] = f"{run['flow_time']:.4g}"
    heading = f"{formatting.printable(data['model'])}({_listing(data['parameters'])})"
    heading += f"\n{_listing(shown)}"
    if not run["num_draws"]:
        text = f"{heading}\n\nWarm-up is done; no draws are saved yet."
        return Report(text, data | {"estimates": {}, "diagnosis": None})
    estimates, diagnosis = estimate(groups), diagnose(groups)
    return Report(
        f"{heading}\n\n{estimates}\n\n{diagnosis}",
        data | {"estimates": estimates.to_dict(), "diagnosis": diagnosis.to_dict()},
    )


def _scan_entry(cell: xr.Dataset) -> Json:
    """One observable at one point of a scan, with the keys of a run's estimates."""
    value, error, exact = (
        complex(cell[f"{key}_re"].item(), cell[f"{key}_im"].item())
        for key in ("value", "error", "exact")
    )
    entry = {"value": value, "error": error, "exact": None if np.isnan(exact) else exact}
    return entry | {key: cell[key].item() for key in ("r_hat", "ess")}


def of_scan(table: xr.Dataset, axes: Sequence[str]) -> Report:
    """A line for each point and observable, then the findings of each point."""
    rows, notes, points = [[*axes, "observable", "estimate", "exact"]], [], []
    for place in itertools.product(*(table[axis].values.tolist() for axis in axes)):
        at = dict(zip(axes, place, strict=True))
        point = table.sel(at)
        entries = {
            name: _scan_entry(point.sel(observable=name))
            for name in table["observable"].values.tolist()
        }
        facts = {k: v.item() for k, v in point.data_vars.items() if "observable" not in v.dims}
        facts["findings"] = facts["findings"].splitlines()
        points.append({"at": at, **facts, "estimates": entries})
        notes += [f"{_listing(at)}: {formatting.printable(line)}" for line in facts["findings"]]
        for name, entry in entries.items():
            text = "undetermined"
            if np.isfinite([entry["value"], entry["error"]]).all():
                text = formatting.complex_with_error(entry["value"], entry["error"])
            elif np.isinf(entry["value"]) and not np.isnan(entry["value"]):
                text = "overflows"
            known = "" if entry["exact"] is None else formatting.complex_number(entry["exact"])
            rows.append([*map(values.text, place), name, text, known])
    if not any(row[-1] for row in rows[1:]):
        rows = [row[:-1] for row in rows]
    verdict = "\n".join(notes) or "No findings."
    return Report(f"{formatting.text_table(rows)}\n\n{verdict}", plain({"points": points}))


def of_graph(graph: "Graph") -> Report:
    """How many sites and edges a file has, and the sites in the order of the results."""
    counts = {"num_sites": len(graph.sites), "num_edges": graph.num_edges}
    return Report(graph.summary, counts | {"sites": graph.sites, "summary": graph.summary})


def with_graphs(report: Report, graphs: Sequence[Report]) -> Report:
    """A report under those of the graph files that went into it."""
    if not graphs:
        return report
    text = "\n".join(each.text for each in (*graphs, report))
    return Report(text, report.data | {"graphs": [each.data for each in graphs]})
