"""What each command does. Each imports only what it needs, which for some is not JAX."""

import contextlib
import itertools
import os
import re
import warnings
from argparse import Namespace
from typing import Any

from thimble_blackjax._core import formatting
from thimble_blackjax._core.labels import plain
from thimble_blackjax.cli import reports, values
from thimble_blackjax.cli.options import LEFT_OPEN, Typed, flag
from thimble_blackjax.cli.reports import Report
from thimble_blackjax.storage import runs as storage


def _shared_options(arguments: Namespace) -> dict[str, Any]:
    from thimble_blackjax.contours import Trained

    return {
        "contour": arguments.contour and Trained.load(arguments.contour),
        "seed": arguments.seed or 0,
        "ladder": arguments.ladder,
        "overwrite": arguments.overwrite,
        "progress_bar": not arguments.quiet,
    }


def run(arguments: Namespace) -> Report | None:
    """Sample one model. Of several processes, only the first reports."""
    model = arguments.function(**_split(arguments.parameters)[1])
    graphs = _graph_files(arguments)

    from thimble_blackjax.run.distributed import current_team
    from thimble_blackjax.run.integrate import integrate
    from thimble_blackjax.run.sample import sample

    options = _split(arguments.settings)[1] | _shared_options(arguments)
    function = integrate if arguments.integral else sample
    idata = function(model, checkpoint=arguments.out, **options)
    return None if current_team().rank else reports.with_graphs(reports.of_run(idata), graphs)


def scan(arguments: Namespace) -> Report | None:
    """Sample at each point of the grid spanned by the flags that have several values."""
    from thimble_blackjax.cli import source
    from thimble_blackjax.cli.scan_file import ScanFile
    from thimble_blackjax.run.distributed import current_team
    from thimble_blackjax.run.scan import scan as scan_grid

    graphs = _graph_files(arguments)
    grid, fixed = _split(arguments.parameters)
    varied, options = _split(arguments.settings)
    for name in varied.keys() & source.parameters(arguments.function):
        raise ValueError(f"{flag(name)} cannot be scanned: the model has a {name} too; rename it.")
    grid |= varied
    if not grid:
        raise ValueError(
            "scan needs a flag with several values; pass --mu 0.8:1.4:7 or --mu 0.8 1.1, say."
        )
    options |= _shared_options(arguments) | {"integral": arguments.integral}
    file = None
    if arguments.out is not None:
        model = os.path.basename(arguments.model)
        identity = {"model": model, "grid": sorted(grid), "fixed": fixed, "seed": options["seed"]}
        identity |= {"integral": True} if arguments.integral else {}
        file = ScanFile(arguments.out, identity, arguments.overwrite)

    warnings.filterwarnings("ignore", r"\d+ of \d+ points need a look")  # the report lists them
    table = scan_grid(
        arguments.function, grid, fixed=fixed, checkpoint=file.points if file else None, **options
    )
    if current_team().rank:
        return None
    if file:
        file.write(table)
    return reports.with_graphs(reports.of_scan(table, list(grid)), graphs)


def _graph_files(arguments: Namespace) -> list[Report]:
    """How the Hubbard model reads each file that it is given. A pipe can be read only once."""
    from thimble_blackjax.models.graph_file import load_graph

    files = arguments.parameters.get("hopping", []) if arguments.model == "hubbard" else []
    choices = (arguments.parameters.get(name, [LEFT_OPEN]) for name in ("columns", "header"))
    found = []
    for file, columns, header in itertools.product(files, *choices):
        if os.path.isfile(os.path.expanduser(file)):
            with contextlib.suppress(ValueError):  # a scan reports it at its own points
                found.append(reports.of_graph(load_graph(file, columns, header)))
    return found


def _split(typed: Typed) -> tuple[Typed, dict[str, Any]]:
    """The flags with several values, and those with one."""
    several = {name: given for name, given in typed.items() if len(given) > 1}
    return several, {name: given[0] for name, given in typed.items() if name not in several}


def summary(arguments: Namespace) -> Report:
    """Report on a saved run."""
    return reports.of_run(storage.read_run(arguments.file))


def merge(arguments: Namespace) -> Report:
    """Report on several runs as one, and save that if asked."""
    from thimble_blackjax.results.merge import merge as merge_runs

    runs = [storage.read_run(file) for file in arguments.files]
    try:
        merged = merge_runs(runs, trim=arguments.trim)
    except ValueError as error:
        named = re.sub(r"runs\[(\d+)\]", lambda m: repr(arguments.files[int(m[1])]), str(error))
        raise ValueError(named) from error
    if arguments.out is not None:
        storage.save(merged, os.path.expanduser(arguments.out), arguments.overwrite)
    return reports.of_run(merged)


def graph(arguments: Namespace) -> Report:
    """Say how a file of edges is read."""
    from thimble_blackjax.models.graph_file import load_graph

    choices = (each or LEFT_OPEN for each in (arguments.columns, arguments.header))
    return reports.of_graph(load_graph(arguments.file, *choices))


def models(arguments: Namespace) -> Report:
    """List the shipped models: each one's summary, and its flags with their defaults."""
    from thimble_blackjax.cli import source

    rows, data = [], {}
    for name, function in source.SHIPPED.items():
        line, defaults = (function.__doc__ or "").partition("\n")[0], source.parameters(function)
        flags = " ".join(f"{flag(key)} {values.text(value)}" for key, value in defaults.items())
        rows += [[name, line], ["", flags]]
        data[name] = {"summary": line, "parameters": plain(defaults)}
    return Report(formatting.text_table(rows), data)
