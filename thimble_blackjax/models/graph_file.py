"""A graph from a text file of edges, as people type one or a program saves it."""

import math
import numbers
import os
import re
import warnings
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.types import Reals
from thimble_blackjax.models._graph_columns import (
    COMPLEX,
    FORM,
    Columns,
    chosen_columns,
    find_columns,
    option,
)
from thimble_blackjax.models._graph_lines import Fault, Line, is_name, read_lines, value
from thimble_blackjax.models._graph_table import Table, find_table
from thimble_blackjax.models._limits import MAX_SITES
from thimble_blackjax.warmup.presets import AUTO

ColumnChoice = str | Sequence[int | str]
_Site = int | str


class _Edge(NamedTuple):
    line: int
    first: _Site
    second: _Site
    strength: float | None


class Graph(NamedTuple):
    """What a file holds, and a sentence that says how it was read."""

    matrix: Reals
    sites: list[_Site]  # in the order of the matrix's rows
    num_edges: int
    summary: str


def read_graph(
    path: str | os.PathLike[str],
    *,
    columns: ColumnChoice = AUTO,
    header: bool | str = AUTO,
    verbose: bool = False,
) -> Reals:
    """The hopping matrix of a text file with one edge a line.

    A line holds an optional row number, two sites and an optional strength, which is 1 if no line
    has one. Sites are all numbers or all names. A title and a header may stand above the edges, and
    comments after ``#``. The manual's page on the shipped models has the whole grammar.

    Parameters
    ----------
    path
        The file, of at most 16 MB and 1,024 sites.
    columns
        Those of the two sites and of the strength, if there is one: by their names in the header,
        or counted from 1. ``"from,to,t"`` and ``[2, 3]`` are such choices. Others are left out.
    header
        True if the first row is a header although it looks like an edge, as pandas' ``0,1`` does.
        False if it is an edge although it looks like a header.
    verbose
        Whether to print how many sites and edges were read, and from which lines and columns.

    Raises
    ------
    ValueError
        With the number of the line, if the file can be read in more than one way or in none.

    Warns
    -----
    UserWarning
        If a column that may matter is left out, or a less likely reading fits the file too.

    Examples
    --------
    >>> with open("allyl.csv", "w") as file:
    ...     print("from,to,strength", "C1,C2,1.0", "C2,C3,0.5", sep="\\n", file=file)
    >>> tb.models.read_graph("allyl.csv", verbose=True)[1].tolist()
    'allyl.csv': 3 sites (C1, C2, C3) and 2 edges, from lines 2 to 3, columns from, to, strength.
    [1.0, 0.0, 0.5]
    """
    graph = load_graph(path, columns, header)
    if verbose:
        print(graph.summary)
    return graph.matrix


def load_graph(
    path: str | os.PathLike[str], columns: ColumnChoice = AUTO, header: bool | str = AUTO
) -> Graph:
    """All that `read_graph` learns."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the name of a file, got {path!r}; pass a string.")
    name, chosen, declared = os.fspath(path), _checked_columns(columns), _checked_header(header)
    try:
        wanted = [each for each in chosen if isinstance(each, str)]
        if not (table := find_table(read_lines(name), declared, wanted)):
            raise ValueError(f"graph file {name!r} holds no edge; on each line {FORM}.")
        layout = chosen_columns(table, chosen) if chosen else find_columns(table)
        edges = _edges(table, layout)
        doubts = layout.doubts
        if declared is None and not layout.names:
            _refuse_counts(edges)
            doubts += _numerals_above(table)
        sites = _sites(edges)
        matrix = _matrix(edges, sites)
    except Fault as fault:
        raise ValueError(f"graph file {name!r}, line {fault.args[0]}: {fault.args[1]}.") from None
    num_edges = len({frozenset((e.first, e.second)) for e in edges if e.first != e.second})
    summary = f"{name!r}: {_summary(edges, sites, num_edges, layout)}"
    for doubt in doubts:
        warnings.warn(f"graph file {summary} But {doubt}.", stacklevel=3)
    return Graph(matrix, sites, num_edges, summary)


def _checked_columns(given: object) -> list[int | str]:
    """Numbers, and names in lower case; none if the choice is left open."""
    if isinstance(given, str) and given == AUTO:
        return []
    items = given.split(",") if isinstance(given, str) else given
    texts = [
        str(each).strip().lower() if isinstance(each, str | numbers.Integral) else ""
        for each in (items if isinstance(items, Iterable) else ())
    ]
    if len(texts) not in (2, 3) or any(re.fullmatch(r"0*|-\d+|\d{9,}", text) for text in texts):
        raise ValueError(
            "columns must give two sites and an optional strength, by their names or counted from "
            f'1, got {given!r}; write columns="from,to,t" or {option([1, 2])}, say.'
        )
    return [int(text) if text.isdecimal() else text for text in texts]


def _checked_header(given: object) -> bool | None:
    """The command passes a word."""
    word = str(given).lower()
    if word not in (AUTO, "true", "false"):
        raise ValueError(f'header must be true, false or "auto", got {given!r}; pass one of them.')
    return None if word == AUTO else word == "true"


def _summary(edges: list[_Edge], sites: list[_Site], num_edges: int, layout: Columns) -> str:
    shown = sites if len(sites) < 9 else [*sites[:3], "...", sites[-1]]
    used = layout.places[: 2 + any(edge.strength is not None for edge in edges)]
    names = [(layout.names[p] if p < len(layout.names) else "") for p in used]
    headings = names if all(map(is_name, names)) else [place + 1 for place in used]
    text = (
        f"{len(sites)} site{'s' * (len(sites) != 1)} ({', '.join(map(str, shown))}) and "
        f"{num_edges} edge{'s' * (num_edges != 1)}, from lines {edges[0].line} to "
        f"{edges[-1].line}, columns {', '.join(map(str, headings))}."
    )
    return "".join(letter if letter.isprintable() else "?" for letter in text)


def _edges(table: Table, layout: Columns) -> list[_Edge]:
    cells = [cell for place in layout.places[:2] for cell in table.column(place)]
    have_names = 2 * sum(map(is_name, cells)) > len(cells)
    return [_edge(row, layout, have_names) for row in table.rows]


def _edge(row: Line, layout: Columns, have_names: bool) -> _Edge:
    line, cells = row.number, row.cells
    if len(cells) < layout.fewest:
        raise Fault(
            line,
            f"{' '.join(cells)[:60]!r} has too few fields; {FORM}, and start any other line with #",
        )
    if len(cells) > layout.most:
        raise Fault(
            line,
            f"{' '.join(cells)[:60]!r} has too many fields; {FORM}, with a decimal point, or "
            f"choose among them, as in {option(range(3))}. If one is a phase, {COMPLEX}",
        )
    first, second, *rest = (cells[place] if place < len(cells) else "" for place in layout.places)
    sites = _site(line, first, have_names), _site(line, second, have_names)
    return _Edge(line, *sites, _strength(line, rest[0]) if any(rest) else None)


def _refuse_counts(edges: list[_Edge]) -> None:
    """A line with the numbers of sites and edges would pass for an edge."""
    top, *rest = edges
    num_sites = len({site for edge in rest for site in (edge.first, edge.second)})
    counts = [(num_sites, len(rest), None), (num_sites, num_sites, len(rest))]
    if len(rest) > 1 and top[1:] in counts:
        raise Fault(
            top.line,
            "it may be an edge, or the numbers of sites and edges; pass header=True to skip it, or "
            "header=False if it is an edge",
        )


def _numerals_above(table: Table) -> tuple[str, ...]:
    """pandas' header 0,1,2 is a valid edge, but stands out over strengths that all have a point."""
    top, strengths = table.rows[0], table.column(2)[1:]
    if top.text.strip() == "0,1,2" and strengths and all("." in cell for cell in strengths):
        return (f"line {top.number} may be a header; pass header=True or header=False",)
    return ()


def _if_header(edge: _Edge) -> str:
    is_default = edge[1:] in ((0, 1, None), (0, 1, 2))
    return f", or pass header=True if line {edge.line} is a header" * is_default


def _site(line: int, cell: str, have_names: bool) -> _Site:
    if have_names and is_name(cell):
        return cell
    if not have_names and (number := value(cell)).is_integer() and 0 <= number <= MAX_SITES:
        return int(number)
    raise Fault(
        line,
        f"{cell[:30]!r} is not a site's {'name' if have_names else 'number'}; count up to "
        f"{MAX_SITES} sites from 0 or 1, or name them all. Start a comment with #, and choose "
        f"other columns as in {option([1, 2])}",
    )


def _strength(line: int, cell: str) -> float:
    if math.isfinite(number := value(cell)):
        return number
    is_complex = re.search(r"\d ?[ij]\b|exp\(|complex", cell)
    raise Fault(
        line,
        f"{cell[:30]!r} is not a strength{f', as {COMPLEX}' if is_complex else ''}; write a finite "
        f"real number such as 1.5, or choose other columns, as in {option([0, 1])}",
    )


def _sites(edges: list[_Edge]) -> list[_Site]:
    """In the order of the matrix's rows."""
    lines: dict[_Site, int] = {}
    for edge in edges:
        lines.setdefault(edge.first, edge.line)
        lines.setdefault(edge.second, edge.line)
        if len(lines) > MAX_SITES:
            raise Fault(
                edge.line, f"it passes the limit of {MAX_SITES} sites; pass a smaller graph"
            )
    if used := sorted(site for site in lines if isinstance(site, int)):
        if missing := set(range(min(1, used[0]), used[-1])) - set(used):
            gap = min(missing)
            line, site = min((lines[site], site) for site in used if site > gap)
            raise Fault(
                line,
                f"it has site {site}, but no line has site {gap}; number the sites without gaps, "
                f"or add the line `{gap} {gap} 0` for a site with no bond",
            )
        return list(used)
    spellings: dict[str, _Site] = {}
    for name, line in lines.items():
        if (other := spellings.setdefault(str(name).lower().replace(" ", ""), name)) != name:
            raise Fault(
                line,
                f"{name!r} and {other!r} may be one site or two; spell them alike, or rename one",
            )
    digits = {name: [int(part[:18]) for part in re.findall(r"\d+", str(name))] for name in lines}
    are_numbered = len({tuple(each) for each in digits.values() if each}) == len(lines)
    return sorted(lines, key=digits.__getitem__) if are_numbered else list(lines)


def _matrix(edges: list[_Edge], sites: list[_Site]) -> Reals:
    rows = {site: row for row, site in enumerate(sites)}
    bonds = [edge for edge in edges if edge.first != edge.second]
    matrix, seen = np.zeros((len(sites), len(sites))), dict[tuple[_Site, _Site], _Edge]()
    for edge in edges:
        _check(edge, seen, bonds[0] if bonds else edge)
        seen[edge.first, edge.second] = edge
        here, there = rows[edge.first], rows[edge.second]
        matrix[here, there] = matrix[there, here] = 1 if edge.strength is None else edge.strength
    return matrix


def _check(edge: _Edge, seen: dict[tuple[_Site, _Site], _Edge], first_bond: _Edge) -> None:
    """Refuse an edge whose strength could be meant in two ways."""
    pair = f"{edge.first} and {edge.second}"
    if edge.first == edge.second:
        if edge.strength is None:
            raise Fault(edge.line, f"it joins site {edge.first} to itself; give that a strength")
    elif (edge.strength is None) != (first_bond.strength is None):
        raise Fault(
            edge.line,
            f"it has {'no' if edge.strength is None else 'a'} strength, unlike line "
            f"{first_bond.line}; give every edge one, or none",
        )
    if earlier := seen.get((edge.first, edge.second)):
        raise Fault(
            edge.line,
            f"line {earlier.line} joins {pair} already; keep one, with the whole strength"
            + _if_header(earlier),
        )
    earlier = seen.get((edge.second, edge.first))
    if earlier and earlier.strength != edge.strength:
        raise Fault(
            edge.line,
            f"line {earlier.line} joins {pair} with another strength; keep one of them"
            + _if_header(earlier),
        )
