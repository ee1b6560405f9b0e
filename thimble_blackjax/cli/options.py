"""The flags of each command. Nothing here imports JAX, so help and slips are answered at once."""

import argparse
import inspect
import numbers
from collections.abc import Callable, Mapping
from typing import Any

from thimble_blackjax import __version__
from thimble_blackjax.cli import values
from thimble_blackjax.cli.parsing import Once, Parser

Typed = dict[str, list[Any]]  # the values of each flag; only a scan has several

COMMANDS = {
    "run": "sample a model and print its estimates",
    "scan": "run a grid of parameters, such as --mu 0.8:1.4:7 or --mu 0.8 1.1",
    "summary": "print the estimates of a saved run, or of one in progress",
    "merge": "join independent runs of one model into more chains",
    "graph": "show how a file of edges is read",
    "models": "list the shipped models and their parameters",
}

# Arguments of `sample`, which holds their defaults and checks their values.
SAMPLING = {
    "num_draws": ("N", "stop at this many draws a chain"),
    "target_error": ("E", "stop at this error on every observable, such as 0.01 or 2%%"),
    "max_seconds": ("S", "stop after this long; with no goal at all, at 1%% or 10 minutes"),
    "flow_time": ("T", "how far to flow (default: auto)"),
    "method": ("NAME", "auto (default), tempered, parallel, worldvolume, paper or local"),
    "num_chains": ("N", "independent chains (default: 4)"),
    "num_rungs": ("N", "rungs of the ladder (default: tuned)"),
    "num_rung_steps": ("N", "steps on each rung (default: tuned)"),
    "num_local_steps": ("N", "steps between tempered transitions (default: tuned)"),
    "plane": ("NAME", "the plane that the flow starts from (default: auto)"),
    "speed_limit": ("V", "cap on the flow's speed: auto (default), a number or none"),
    "thin_fields": ("N", "store the fields of every Nth draw; 0 stores none (default: auto)"),
    "control_variates": ("B", "false for plain means (default: true)"),
    "observable_contours": ("B", "false to train none for a faint observable (default: true)"),
}
LEFT_OPEN = "auto"  # a model's default, whose place a number may take
_WORDS = {"none": None, "true": True, "false": False}
_PARAMETER = "parameter:"  # keeps a model's names apart from the command's


def top_parser() -> Parser:
    """The parser of what may come before a command."""
    listing = "\n".join(f"  {name:<9}{text}" for name, text in COMMANDS.items())
    parser = Parser(
        prog="thimble",
        usage="thimble COMMAND [options]",
        description=f"Expectation values under complex weights.\n\ncommands:\n{listing}",
        epilog="Try: thimble run thirring --mu 1 --out run.nc",
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("--version", action="version", version=f"thimble-blackjax {__version__}")
    return parser


def command_parser(command: str) -> Parser:
    """The parser of one of ``COMMANDS``, as yet without a model's parameters."""
    parser = Parser(prog=f"thimble {command}", description=COMMANDS[command])
    if command in ("run", "scan"):
        _add_sampling(parser, command)
    elif command == "summary":
        parser.add_argument("file", metavar="FILE", help="what `run --out` or `merge` wrote")
    elif command == "merge":
        parser.add_argument("files", metavar="FILE", nargs="+", help="runs, each of its own seed")
        parser.add_argument("--out", metavar="FILE", help="save the merged run")
        parser.add_argument("--overwrite", action="store_true", help="replace an existing --out")
        parser.add_argument("--trim", action="store_true", help="cut all runs to the shortest")
    elif command == "graph":
        parser.add_argument("file", metavar="FILE", help="one edge a line, as for --hopping")
        parser.add_argument(
            "--columns",
            metavar="A,B[,C]",
            help="the two sites and the strength, by name or counted from 1 (default: auto)",
        )
        parser.add_argument(
            "--header", metavar="VALUE", help="true if the first row is a header, false if an edge"
        )
    parser.add_argument("--json", action="store_true", help="print JSON instead of text")
    return parser


def _add_sampling(parser: Parser, command: str) -> None:
    parser.usage = "%(prog)s MODEL [model parameters] [options]"
    parser.epilog = f"`thimble {command} MODEL --help` also lists that model's parameters."
    parser.add_argument(
        "model", metavar="MODEL", nargs="?", help="see `thimble models`, or a .py file with `model`"
    )
    group = parser.add_argument_group("sampling")
    for name, (metavar, text) in SAMPLING.items():
        group.add_argument(
            flag(name), metavar=metavar, help=text, **_reading(_setting, command == "scan")
        )
    group.add_argument(
        "--ladder",
        metavar="T",
        type=values.numbers,
        action="extend",
        help="flow times of the rungs, target first: 0.5 0.2 0 or 0.5:0:6 (default: tuned)",
    )
    group.add_argument("--contour", metavar="FILE", help="a trained contour that `save` wrote")
    group.add_argument(
        "--integral",
        action="store_true",
        help="also measure the integral itself; --target-error is then its relative error",
    )
    group.add_argument("--seed", metavar="N", type=values.number, help="(default: 0)")

    out = "save to this netCDF file as the run goes"
    if command == "scan":
        out = "write the table to this .csv or .nc file, and the runs to FILE.points"
    parser.add_argument("--out", metavar="FILE", help=f"{out}; the same command resumes")
    parser.add_argument("--overwrite", action="store_true", help="start afresh, replacing --out")
    parser.add_argument("--quiet", action="store_true", help="show no progress bar")
    parser.add_argument(
        "--no-cache", action="store_true", help="neither reuse nor keep compiled code"
    )

    group = parser.add_argument_group("several processes")
    group.add_argument("--distributed", action="store_true", help="join a job of srun or mpirun")
    group.add_argument("--coordinator", metavar="HOST:PORT", help="or join by process 0's address")
    group.add_argument("--num-processes", metavar="N", type=values.number, help="the job's size")
    group.add_argument("--process-id", metavar="N", type=values.number, help="counted from 0")


def _setting(text: str) -> str | complex | None:
    """A number, a truth value, None, or a word such as ``auto`` for the library to judge."""
    if text.lower() in _WORDS:
        return _WORDS[text.lower()]
    return text if text[:1].isalpha() or text.endswith("%") else values.number(text)


def _reading(read: Callable[[str], object], many: bool) -> dict[str, Any]:
    """Arguments of ``add_argument`` for a list: of one value, or of ``many`` that may be ranges."""

    def read_list(text: str) -> list[Any]:
        return values.numbers(text) if many and ":" in text and read is not str else [read(text)]

    return {"type": read_list, "action": "extend" if many else Once}


def flag(name: str) -> str:
    """The flag for a keyword argument."""
    return "--" + name.replace("_", "-")


def add_parameters(parser: Parser, defaults: Mapping[str, object], grid: bool) -> None:
    """Give each of a model's parameters a flag, read according to its default."""
    group = parser.add_argument_group("model parameters")
    for name, default in defaults.items():
        read: Callable[[str], object] = values.number
        if isinstance(default, bool | str):
            read = str if isinstance(default, str) else values.truth
        if isinstance(default, str) and default == LEFT_OPEN:
            read = values.number_or_word
        required = default is inspect.Parameter.empty
        text = "(required)" if required else f"(default: {values.text(default)})"
        group.add_argument(
            flag(f"model_{name}" if flag(name) in parser.flags else name),
            dest=_PARAMETER + name,
            metavar="VALUE",
            required=required,
            help=text.replace("%", "%%"),
            **_reading(read, grid or isinstance(default, list | tuple)),
        )


def given_parameters(arguments: argparse.Namespace, defaults: Mapping[str, object]) -> Typed:
    """The model's parameters that were typed."""
    given: Typed = {}
    for name, default in defaults.items():
        if typed := getattr(arguments, _PARAMETER + name):
            is_sequence = isinstance(default, list | tuple)
            given[name] = [tuple(typed)] if is_sequence else [_like(default, x) for x in typed]
    return given


def _like(default: object, value: object) -> object:
    """Make ``--mu 1`` the same call as ``--mu 1.0``, and ``--n 1e2`` the same as ``--n 100``."""
    if isinstance(default, float | complex) and isinstance(value, int):
        return float(value)
    if isinstance(default, numbers.Integral) and isinstance(value, float) and value.is_integer():
        return int(value)
    return value


def given_settings(arguments: argparse.Namespace) -> Typed:
    """The arguments of `sample` that were typed."""
    return {name: typed for name in SAMPLING if (typed := getattr(arguments, name))}
