"""A graph from a text file of edges, as people type one or a spreadsheet saves it."""

import codecs
import csv
import math
import os
import re
import unicodedata
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thimble_blackjax._types import Reals
from thimble_blackjax.models._limits import MAX_SITES

_MAX_BYTES = 2**24
_COMMENT = re.compile(r"#|//|^\W*[%!]|\s[%!](?=\s*[^\W\d])")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?", re.ASCII | re.IGNORECASE)
_STRENGTH = re.compile(r"strength|weight|hop|coupling|amplitude|value|^(t|w|k|t_?ij)\b", re.I)
_ROW_NUMBER = re.compile(r"|unnamed: 0|index|id|no\.?|nr\.?|row|edge|bond", re.I)
_FORM = "write two site numbers and an optional strength, as in `0 1 1.5`"


class _Edge(NamedTuple):
    line: int
    first: int
    second: int
    strength: float | None


class _Fault(Exception):
    """Its arguments are the number of a line, and what is wrong there with the remedy."""


def read_graph(path: str | os.PathLike[str]) -> Reals:
    """The hopping matrix of a text file with one edge a line.

    A line holds two site numbers and an optional strength, which is 1 if no line has one. They are
    parted by commas, semicolons, tabs or spaces. Sites count from 0 if there is a site 0, and else
    from 1. A header, a title and comments after ``#`` are skipped. An edge may be listed in both
    directions, and one from a site to itself goes on the diagonal.

    Raises
    ------
    ValueError
        With the number of the line, if the file can be read in more than one way or in none.

    Examples
    --------
    >>> with open("allyl.csv", "w") as file:
    ...     print("from,to,strength", "1,2,1.0", "2,3,0.5", sep="\\n", file=file)
    >>> tb.models.read_graph("allyl.csv")[1].tolist()
    [1.0, 0.0, 0.5]
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the name of a file, got {path!r}; pass a string.")
    name = os.fspath(path)
    try:
        if edges := list(_edges(_text(name))):
            return _matrix(edges)
    except _Fault as fault:
        raise ValueError(f"graph file {name!r}, line {fault.args[0]}: {fault.args[1]}.") from None
    raise ValueError(f"graph file {name!r} holds no edge; on each line {_FORM}.")


def _text(name: str) -> str:
    try:
        with open(os.path.expanduser(name), "rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise type(error)(
            f"graph file {name!r} cannot be read ({error.strerror}); check the path."
        ) from None
    if len(data) > _MAX_BYTES:
        raise ValueError(f"graph file {name!r} is past the limit of 16 MB; pass a smaller graph.")
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = data.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    if "\0" in text:
        raise ValueError(f"graph file {name!r} is not text; save it as CSV or plain text.")
    return text.replace("\N{MINUS SIGN}", "-").replace("\N{EN DASH}", "-").rstrip("\x1a")


def _cells(line: str) -> list[str]:
    """A line's fields, with commas inside them turned into decimal points."""
    line = "".join(letter for letter in line if unicodedata.category(letter) != "Cf")
    line = _COMMENT.split(line, maxsplit=1)[0].rstrip().removesuffix("{}")  # NetworkX writes that
    line = re.sub(r"\{'weight': ([^,}]+)\}$", r"\1", line).rstrip()
    # Beside any other separator, a comma between two digits is a decimal comma.
    if re.search(r"[;|]|^\s*\d+\s+\d+\s+[-+]?\d+,\d+$", line):
        line = re.sub(r"(?<=\d),(?=\d)", ".", line)
    separator = next((each for each in ";|,\t" if each in line.strip()), " ")
    cells = next(csv.reader([line.strip(" ")], delimiter=separator, skipinitialspace=True), [])
    cells = [cell.strip().strip("'").replace(",", ".") for cell in cells]
    # Spaces part numbers, but not the words of a heading.
    parts = (cell.split() if _is_numeric(cell.split()) else [cell] for cell in cells)
    cells = [part for each in parts for part in each]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_numeric(cells: list[str]) -> bool:
    return bool(cells) and all(_NUMBER.fullmatch(cell) for cell in cells)


def _edges(text: str) -> Iterator[_Edge]:
    header: tuple[int, list[str]] = 0, []
    columns, margin = None, 0
    for number, line in enumerate(re.split(r"\r\n|\r|\n", text), 1):
        if len(line) > 10_000:
            raise _Fault(number, "it is too long; put each edge on a line of its own")
        if not (cells := _cells(line)):
            continue
        if columns is None:
            margin = next(index for index, cell in enumerate(cells) if cell)
            if _is_heading(cells[margin:]):
                header = number, cells
                continue
            columns = _columns(header[0], header[1][margin:], len(cells) - margin)
        elif cells == header[1]:  # two files joined
            continue
        yield _edge(number, cells[0 if any(cells[:margin]) else margin :], columns)


def _is_heading(cells: list[str]) -> bool:
    """Whether a line above the edges is words. An edge with a slip in it must not pass for one."""
    if re.fullmatch(r"[-=_+: ]+", "".join(cells)):
        return True
    starts_with_number = re.match(r"\W*\d", cells[0]) and not re.search(r"[^\W\d]{3}", cells[0])
    if starts_with_number:  # as in "6 carbon atoms"
        return len(cells) > 1 and not any(re.search(r"\d", cell) for cell in cells[1:])
    is_short = not re.search(r"[^\W\d]{3}", cells[0])
    return not (len(cells) > 1 and _is_numeric(cells[1:]) and (is_short or len(cells) > 2))


def _columns(line: int, names: list[str], count: int) -> list[int]:
    """Which columns hold the two sites and the strength. The header may say that they are moved."""
    columns = list(range(max(count, 3)))
    if len(names) != count or count < 3:
        return columns
    if _ROW_NUMBER.fullmatch(names[0]):
        columns = [*columns[1:], count]
    strengths = [index for index in columns[:3] if index < count and _STRENGTH.search(names[index])]
    if len(strengths) == 1 and columns[2] < count:
        columns.remove(strengths[0])
        columns.insert(2, strengths[0])
    elif columns[2] < count and re.search(r"length|dist|order|type", names[columns[2]], re.I):
        raise _Fault(
            line,
            f"the column {names[columns[2]]!r} may not be a strength of hopping; remove it, or "
            "name it strength",
        )
    return columns


def _edge(line: int, cells: list[str], columns: list[int]) -> _Edge:
    if not max(columns[:2]) < len(cells) <= max(columns[:3]) + 1:
        shown = " ".join(cells)
        raise _Fault(
            line, f"{shown[:60]!r} has {len(cells)} field{'s' * (len(cells) > 1)}; {_FORM}"
        )
    first, second, *rest = (cells[index] for index in columns[:3] if index < len(cells))
    sites = _site(line, first), _site(line, second)
    return _Edge(line, *sites, _strength(line, rest[0]) if rest else None)


def _value(cell: str) -> float:
    return float(cell.lower().replace("d", "e")) if _NUMBER.fullmatch(cell) else math.nan


def _site(line: int, cell: str) -> int:
    value = _value(cell)
    if not (value.is_integer() and 0 <= value <= MAX_SITES):
        raise _Fault(
            line,
            f"{cell[:30]!r} is not a site's number; count up to {MAX_SITES} sites from 0 or 1, "
            "and start a comment with #",
        )
    return int(value)


def _strength(line: int, cell: str) -> float:
    if not math.isfinite(value := _value(cell)):
        raise _Fault(line, f"{cell[:30]!r} is not a strength; write a finite number such as 1.5")
    return value


def _matrix(edges: list[_Edge]) -> Reals:
    origin = min(1, *(min(edge.first, edge.second) for edge in edges))
    used = {site for edge in edges for site in (edge.first, edge.second)}
    if missing := set(range(origin, max(used))) - used:
        site = min(missing)
        edge = next(edge for edge in edges if max(edge.first, edge.second) > site)
        raise _Fault(
            edge.line,
            f"it has site {max(edge.first, edge.second)}, but no line has site {site}; number the "
            f"sites without gaps, or add the line `{site} {site} 0` for a site with no bond",
        )
    if len(used) > MAX_SITES:
        line = next(edge.line for edge in edges if MAX_SITES in (edge.first, edge.second))
        raise _Fault(line, f"it passes the limit of {MAX_SITES} sites; pass a smaller graph")
    bonds = [edge for edge in edges if edge.first != edge.second]
    matrix, seen = np.zeros((len(used), len(used))), dict[tuple[int, int], _Edge]()
    for edge in edges:
        _check(edge, seen, bonds[0] if bonds else edge)
        seen[edge.first, edge.second] = edge
        here, there = edge.first - origin, edge.second - origin
        matrix[here, there] = matrix[there, here] = 1 if edge.strength is None else edge.strength
    return matrix


def _check(edge: _Edge, seen: dict[tuple[int, int], _Edge], first_bond: _Edge) -> None:
    """Refuse an edge whose strength could be meant in two ways."""
    pair = f"{edge.first} and {edge.second}"
    if edge.first == edge.second:
        if edge.strength is None:
            raise _Fault(edge.line, f"it joins site {edge.first} to itself; give that a strength")
    elif (edge.strength is None) != (first_bond.strength is None):
        raise _Fault(
            edge.line,
            f"it has {'no' if edge.strength is None else 'a'} strength, unlike line "
            f"{first_bond.line}; give every edge one, or none",
        )
    if earlier := seen.get((edge.first, edge.second)):
        raise _Fault(
            edge.line,
            f"line {earlier.line} joins {pair} already; keep one, with the whole strength",
        )
    earlier = seen.get((edge.second, edge.first))
    if earlier and earlier.strength != edge.strength:
        raise _Fault(
            edge.line, f"line {earlier.line} joins {pair} with another strength; keep one of them"
        )
