"""argparse, taught one-line errors, negative values, lists and near misses."""

import argparse
import difflib
import re
from collections.abc import Sequence
from typing import Any, NoReturn

_NUMERIC = re.compile(r"[-+\N{MINUS SIGN}]?\.?\d[-+\d.,:/eEij]*")


class Once(argparse.Action):
    """Store a value. argparse would silently keep only the last of several."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        if getattr(namespace, self.dest, None) is not None:
            parser.error(f"{flag} takes one value, but got several; pass just one.")
        setattr(namespace, self.dest, value)


class Parser(argparse.ArgumentParser):
    """A parser that raises ValueError instead of printing its usage and exiting."""

    def __init__(self, **settings: Any) -> None:
        # An abbreviation could capture a model's parameter, such as --n or --m.
        super().__init__(allow_abbrev=False, **settings)
        self.register("action", None, Once)

    @property
    def flags(self) -> dict[str, argparse.Action]:
        """Every option by its spelling."""
        return self._option_string_actions

    def error(self, message: str) -> NoReturn:
        message = message.removeprefix("argument ")
        raise ValueError(message if message.endswith(".") else f"{message}; {self._pointer()}")

    def read_known(self, words: Sequence[str]) -> tuple[argparse.Namespace, list[str]]:
        """The arguments in ``words``, and the words that are not among them."""
        return self.parse_known_args(self._attach_values(words))

    def read(self, words: Sequence[str]) -> argparse.Namespace:
        """The arguments in ``words``, all of which must be known."""
        arguments, unknown = self.read_known(words)
        if not unknown:
            return arguments
        word = unknown[0].partition("=")[0]
        if not word.startswith("-"):
            self.error(f"{word!r} was not expected")
        # Compared without dashes, which would make all short names look alike.
        names = {flag.lstrip("-").lower(): flag for flag in self.flags if flag.startswith("--")}
        typed = word.lstrip("-").lower()
        nearest = difflib.get_close_matches(typed, names, 1) or [n for n in names if typed in n]
        hint = f"did you mean {names[nearest[0]]}?" if nearest else self._pointer()
        raise ValueError(f"option {word} is unknown; {hint}")

    def _pointer(self) -> str:
        return f"see `{self.prog} --help`."

    def _attach_values(self, words: Sequence[str]) -> list[str]:
        """Rewrite ``--flag a b`` as ``--flag=a --flag=b``.

        argparse takes ``-1e-2`` for an option, and the value of a flag that it does not know yet
        (a model's parameter) for a positional argument.
        """
        attached: list[str] = []
        flag = None  # the one whose values are being read
        for index, word in enumerate(words):
            if word == "--":
                return [*attached, *words[index:]]
            if word.startswith("--") or word in self.flags:
                name, equals, value = word.partition("=")
                name = name.replace("_", "-")
                flag = None if name in self.flags and self.flags[name].nargs == 0 else name
                attached.append(name + equals + value)
            elif flag and attached[-1] == flag:
                attached[-1] = f"{flag}={word}"
            elif flag and _NUMERIC.fullmatch(word):
                attached.append(f"{flag}={word}")
            else:
                flag = None
                attached.append(word)
        return attached
