"""From the words of a command line to output and an exit status."""

import io
import json
import os
import re
import sys
import warnings
from argparse import Namespace
from collections.abc import Sequence
from contextlib import redirect_stdout

from thimble_blackjax.cli import options
from thimble_blackjax.cli.parsing import Parser

_USER_ERROR, _INTERRUPTED = 2, 130
_HELP = ("-h", "--help")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the ``thimble`` command, and return its exit status."""
    words = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a result must print in any locale
    try:
        return _dispatch(words)
    except BrokenPipeError:  # the reader, `head` say, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (ValueError, OSError, MemoryError) as error:
        message = _with_flags(str(error) or type(error).__name__)
        print("thimble: error:", " ".join(message.splitlines()), file=sys.stderr)
        _print_notes(error)
        return _USER_ERROR
    except KeyboardInterrupt as interrupt:
        _print_notes(interrupt)
        return _INTERRUPTED


def _print_notes(error: BaseException) -> None:
    """After the first draw, a note says in which file the draws are kept."""
    for note in getattr(error, "__notes__", ()):
        text = note.replace(", and in this error's attribute `run`", "")
        if "attribute `run`" not in text:  # which a command's user cannot reach
            print("thimble: note:", " ".join(text.splitlines()), file=sys.stderr)


def _with_flags(message: str) -> str:
    """The library names its keyword arguments; here they are flags."""
    message = re.sub(r"\b(overwrite|trim)=True", r"--\1", message)
    message = re.sub(r"\bheader=(True|False)", lambda m: f"--header {m[1].lower()}", message)
    return re.sub(r'\bcolumns="([^"]*)"', r"--columns \1", message)


def _dispatch(words: list[str]) -> int:
    if not words or words[0].startswith("-"):
        options.top_parser().read(words[:1] or ["--help"])
    command, *words = words
    if command not in options.COMMANDS:
        from thimble_blackjax._core import checks

        checks.choice("command", command, options.COMMANDS)
    parser = options.command_parser(command)

    # Warnings wait, so that an error stands alone; and a model file's prints must not spoil JSON.
    with warnings.catch_warnings(record=True) as caught:
        if command in ("run", "scan"):
            arguments = _read_with_model(parser, words, grid=command == "scan")
        else:
            arguments = parser.read(words)
        from thimble_blackjax.cli import commands

        with redirect_stdout(sys.stderr):
            report = getattr(commands, command)(arguments)
    if report is None:  # another process of the job reports
        return 0

    if arguments.json:
        finite = json.loads(json.dumps(report.data, default=str), parse_constant=lambda _: None)
        print(json.dumps(finite, indent=2), flush=True)
    else:
        print(report.text, flush=True)
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        if message not in report.text:
            print("thimble: warning:", _with_flags(message), file=sys.stderr)
    return _INTERRUPTED if report.data.get("stop_reason") == "interrupted" else 0


def _read_with_model(parser: Parser, words: list[str], grid: bool) -> Namespace:
    """Parse twice: the model, known from the first pass, brings flags of its own."""
    early, _ = parser.read_known([word for word in words if word not in _HELP])
    if early.model is None:
        if any(word in _HELP for word in words):
            parser.read(["--help"])
        parser.error("MODEL is missing; put its name or its file first")

    from thimble_blackjax.cli import runtime

    runtime.prepare(early)
    # Only now: the models import BlackJAX, which starts JAX, and then no process could join.
    from thimble_blackjax.cli import source

    with redirect_stdout(sys.stderr):
        function = source.model_function(early.model)
    defaults = source.parameters(function)
    options.add_parameters(parser, defaults, grid)
    arguments = parser.read(words)
    arguments.function = function
    arguments.parameters = options.given_parameters(arguments, defaults)
    arguments.settings = options.given_settings(arguments)
    return arguments
