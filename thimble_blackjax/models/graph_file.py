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
# A spreadsheet's error, such as #N/A or #DIV/0!, is a cell and not a comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]{3,}[!?])|^```|//|^\W*[%!]|\s[%!](?=\s*[^\W\d])")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?", re.ASCII | re.IGNORECASE)
_STRENGTH = re.compile(r"strength|weight|hop|coupling|amplitude|value|^(t|w|k|t_?ij)$", re.I)
_OTHER = re.compile(r"length|dist|order|type", re.I)
_ROW_NUMBER = re.compile(r"|unnamed: 0|index|id|no\.?|nr\.?|row|edge|bond", re.I)
_FORM = "write two site numbers and an optional strength, as in `0 1 1.5`"


class _Edge(NamedTuple):
    line: int
    first: int
    second: int
    strength: float | None


class _Columns(NamedTuple):
    places: list[int]  # of the two sites, and of the strength
    fewest: int  # cells on a line
    most: int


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
            _refuse_other_formats(edges)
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


def _columns(line: int, names: list[str], count: int) -> _Columns:
    """Where the sites and the strength are, from the header and the first edge's count of cells."""
    if len(names) < max(count, 3) or not all(names[1:]):
        return _Columns([0, 1, 2], 2, 3)
    places = list(range(bool(_ROW_NUMBER.fullmatch(names[0])), len(names)))
    named = [index for index in places if _STRENGTH.search(names[index])]
    if len(named) == 1 and len(places) > 2:  # any further column is then a note
        places = [index for index in places if index not in named][:2] + named
        return _Columns(places, max(places) + 1, len(names))
    if len(names) > count:  # these words were a title
        return _Columns([0, 1, 2], 2, 3)
    if unclear := [names[index] for index in places[2:] if _OTHER.search(names[index])]:
        raise _Fault(
            line,
            f"the column {unclear[0]!r} may not be a strength of hopping; remove it, or name it "
            "strength",
        )
    return _Columns(places[:3], places[1] + 1, places[:3][-1] + 1)


def _edge(line: int, cells: list[str], columns: _Columns) -> _Edge:
    if not columns.fewest <= len(cells) <= columns.most:
        amount = "few" if len(cells) < columns.fewest else "many"
        raise _Fault(line, f"{' '.join(cells)[:60]!r} has too {amount} fields; {_FORM}")
    first, second, *rest = (cells[index] for index in columns.places if index < len(cells))
    sites = _site(line, first), _site(line, second)
    return _Edge(line, *sites, _strength(line, rest[0]) if rest else None)


def _refuse_other_formats(edges: list[_Edge]) -> None:
    """A line of counts, or a small matrix, would pass for edges and give another graph."""
    top, *rest = edges
    num_sites = len({site for edge in rest for site in (edge.first, edge.second)})
    counts = [(num_sites, len(rest), None), (num_sites, num_sites, len(rest))]
    if len(rest) > 1 and top[1:] in counts:
        raise _Fault(
            top.line,
            "it may be an edge, or the numbers of sites and edges; move an edge further down, or "
            "start the line with #",
        )
    rows = [edge[1:] for edge in edges]
    if len(rows) == 3 and rows == list(zip(*rows, strict=True)) and top.first == 0 == rows[1][1]:
        raise _Fault(top.line, f"the file looks like a matrix and not a list of edges; {_FORM}")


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
