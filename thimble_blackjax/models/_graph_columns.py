"""Which columns of a graph file's table hold the two sites, and which the strength."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from thimble_blackjax.models import _graph_headings as headings
from thimble_blackjax.models._graph_lines import Fault, are_numbers, is_name, value
from thimble_blackjax.models._graph_table import Table

FORM = "write two sites and an optional strength, as in `0 1 1.5`"
COMPLEX = "complex hopping is not supported"
_USUAL_SYMBOL = re.compile(r"(\w{1,2}|beta|gamma)( ?ij| ?\d)?|.*(energy|integral)")


class Columns(NamedTuple):
    """How to read a row."""

    places: list[int]  # of the two sites, and of the strength
    fewest: int  # cells in a row
    most: float
    names: list[str]  # of all columns, if there is a header
    doubts: tuple[str, ...] = ()


def option(places: Sequence[int]) -> str:
    """The argument that chooses these columns."""
    return f'columns="{",".join(str(place + 1) for place in places)}"'


def chosen_columns(table: Table, columns: Sequence[int | str]) -> Columns:
    """Those that the user has named, or has counted from 1."""
    names = table.header.cells if table.header else []
    if len(names) == table.width - 1 and (table.has_row_labels or table.is_rising(0)):
        names = ["", *names]
    lower = [name.lower() for name in names]
    for column in columns:
        if isinstance(column, str) and lower.count(column) != 1:
            raise Fault(
                (table.header or table.rows[0]).number,
                f"columns has {column!r}, but no header names just one column so"
                + (f" among {', '.join(names)[:100]!r}" if names else "")
                + f"; correct it, or count from 1, as in {option([0, 1, 2])}",
            )
    places = [lower.index(each) if isinstance(each, str) else each - 1 for each in columns]
    if len(set(places)) < len(places):
        raise Fault(table.rows[0].number, "columns has one column twice; name each once")
    return Columns(places, max(places) + 1, float("inf"), names * (len(names) >= table.width))


def find_columns(table: Table) -> Columns:
    """By the header's names, and else by their order."""
    names = table.header.cells if table.header else []
    ends = [end for end in headings.site_columns(names) if end < table.width]
    is_short = len(names) == table.width - 1 > 1
    if len(ends) == 2 and not is_short:
        return _by_names(table, names, ends)
    if not ends:
        _refuse_matrix(table, names)
    if table.has_row_labels or (len(names) >= table.width > 2 and not names[0]):
        names = ["", *names] if is_short else names
        is_header = len(names) >= table.width and all(names[1:3])
        if is_header and (ends or not table.has_prose_above):
            ends = headings.site_columns(names) or _moved_ends(table, names, 1) or [1, 2]
            return _by_names(table, names, ends)
        if table.has_row_labels:
            return _by_order(1)

    is_header = len(names) >= table.width > 2 and all(names)
    if is_header and (moved := _moved_ends(table, names, 0)):
        return _by_names(table, names, moved)
    has_strength_third = is_header and headings.STRENGTH.search(headings.plain(names[2]))
    first, doubts = (0, ()) if has_strength_third else _first_site(table, is_short and bool(ends))
    if first and is_short and (ends or not table.has_prose_above):
        columns = _by_names(table, ["", *names], [end + 1 for end in ends or (0, 1)])
    elif is_header and _is_header(table, names):
        columns = _by_names(table, names, [first, first + 1])
    else:
        columns = _by_order(first)
    return columns._replace(doubts=columns.doubts + doubts)


def _by_order(first: int) -> Columns:
    return Columns([first, first + 1, first + 2], first + 2, first + 3, [])


def _starts_as_sentence(names: Sequence[str]) -> bool:
    return names[0][:1].isupper() and not names[1][:1].isupper()


def _is_header(table: Table, names: Sequence[str]) -> bool:
    """Whether words that do not name the sites are a header, and not a title."""
    words = [headings.plain(name) for name in names[2:]]
    if len(names) > table.width:  # the last columns may be notes, which most rows lack
        return table.width > 2 and bool(headings.STRENGTH.search(words[table.width - 3]))
    telling = [headings.STRENGTH, headings.PHASE]
    if table.rows[0].separator != " " or not _starts_as_sentence(names):
        telling.append(headings.GEOMETRY)
    is_telling = any(each.search(word) and " " not in word for each in telling for word in words)
    is_sentence = table.has_prose_above or (table.rows[0].separator == " " and table.width == 3)
    has_commas = table.header is not None and table.header.separator != " "
    return not is_sentence or (is_telling and (has_commas or not table.has_prose_above))


def _moved_ends(table: Table, names: Sequence[str], first: int) -> list[int]:
    """The sites' columns, if the header puts row numbers or the strength before them."""
    words = [headings.plain(name) for name in names]
    places = range(first, table.width)
    counted = [first] if headings.ROW_NUMBER.fullmatch(words[first]) else []
    strengths = [place for place in places if headings.STRENGTH.search(words[place])]
    moved = [place for place in places if place not in counted + strengths * (len(strengths) == 1)]
    usual, moved = [first, first + 1], moved[:2]
    if headings.site_columns(names) or moved == usual or len(moved) < 2 or not _pairs(table, moved):
        return []
    if not _pairs(table, usual):
        return moved
    is_certain = counted and words[first] not in ("edge", "bond", "link") and table.is_rising(first)
    # A title such as "Hopping matrix elements" has the same words, so the rows must agree.
    if table.has_prose_above and not is_certain:
        return []
    is_sentence = _starts_as_sentence(names)
    has_spaces = table.rows[0].separator == " "
    if is_certain or not is_sentence or not _is_simple(table, usual, loops=has_spaces):
        return moved
    if has_spaces or not _is_simple(table, moved):
        return []
    if not (counted and table.counts_rows(first)) and _is_likely(table, usual):
        raise Fault(
            (table.header or table.rows[0]).number,
            "it may be a title or a header; start a title with #, or name the sites' columns "
            "from and to",
        )
    return moved


def _first_site(table: Table, is_unnamed: bool) -> tuple[int, tuple[str, ...]]:
    """1 if the first column is of row numbers and 0 if it is of sites, with any doubt about it.

    ``is_unnamed`` says that the header names the sites, and has one name too few.
    """
    counts = table.is_rising(0) if is_unnamed else table.counts_rows(0)
    if table.width < 3 or not counts or not _is_simple(table, [1, 2], loops=table.width > 3):
        return 0, ()
    pairs, others = _pairs(table, [0, 1]), range(1, min(table.width, 4))
    if not pairs:
        return 1, ()
    as_sites, as_counts = option(range(3)), option(others)
    doubt = (
        f"the first column may be of sites or of row numbers; pass {as_sites} for sites, or "
        f"{as_counts} for row numbers"
    )
    if (len(pairs) > 1 or is_unnamed) and not _is_simple(table, [0, 1]):
        if table.width > 3 or all(a == b for a, b in pairs) or (is_unnamed and len(pairs) > 2):
            return 1, ()
        return int(is_unnamed or len(pairs) > 2), (doubt,)
    # Either reading gives a graph. Strengths that are whole numbers take few values, unlike sites.
    variety = len(set(table.column(2)))
    if variety < 2 or not _is_likely(table, [1, 2], loops=table.width > 3):
        return 0, (doubt,) * is_unnamed
    if table.width == 3 and not is_unnamed:
        return 0, (doubt,) * (variety > 2 or len(pairs) == 2)
    # Between commas, a fourth whole number may be the rest of a decimal.
    is_whole = table.rows[0].separator == "," and "." not in "".join(table.column(3))
    if table.width == 3 or is_whole or not (is_unnamed or variety > 3):
        raise Fault(table.rows[0].number, doubt)
    return 1, (doubt,) * (not is_unnamed)


def _pairs(table: Table, ends: Sequence[int]) -> list[tuple[float | str, float | str]]:
    """The edges that two columns would be, or none unless they hold sites of one kind."""
    first, second = map(table.column, ends)
    if all(map(is_name, first + second)):
        return list(zip(first, second, strict=True))
    if all(value(cell).is_integer() and value(cell) >= 0 for cell in first + second):
        return list(zip(map(value, first), map(value, second), strict=True))
    return []


def _is_simple(table: Table, ends: Sequence[int], loops: bool = False) -> bool:
    """Whether two columns would leave no site out, and give every bond once or every one twice."""
    pairs = _pairs(table, ends)
    bonds = [pair for pair in pairs if pair[0] != pair[1]]
    numbers = {site for pair in pairs for site in pair if isinstance(site, float)}
    if not bonds or len(set(pairs)) < len(pairs) or (len(bonds) < len(pairs) and not loops):
        return False
    has_gap = numbers and max(numbers) - min(1, *numbers) >= len(numbers)
    return not has_gap and len(bonds) / len(set(map(frozenset, bonds))) in (1, 2)


def _is_likely(table: Table, ends: Sequence[int], loops: bool = False) -> bool:
    """Whether they would also be all of one piece."""
    if not _is_simple(table, ends, loops):
        return False
    pieces: dict[float | str, set[float | str]] = {}
    for pair in _pairs(table, ends):
        small, large = sorted((pieces.setdefault(site, {site}) for site in pair), key=len)
        if small is not large:
            large |= small
            pieces |= dict.fromkeys(small, large)
    return len(large) == len(pieces)


def _refuse_matrix(table: Table, names: Sequence[str]) -> None:
    """A small matrix, with or without labels, would pass for edges and give another graph."""
    cells = [row.cells for row in table.rows]
    if cells[0] == table.column(0)[1:] and table.width == len(cells):  # numbers as labels
        names, *cells = cells
    size, labelled = len(cells), _square(cells, 1)
    # R puts a letter before a label that is a number.
    tops = [name.lstrip("XV") or name for name in names[-size:]]
    has_labels = [row[0] for row in cells] in (list(names[-size:]), tops)
    is_hollow = bool(labelled) and not any(row[place] for place, row in enumerate(labelled))
    signs = has_labels or (size > 2 and len(names) < size), is_hollow, _is_symmetric(labelled)
    is_matrix = size > 1 and sum(signs) > 1

    has_three_sites = len(set(table.column(0) + table.column(1))) > 2
    strengths = [value(cell) for cell in table.column(2)]
    could_be_edges = has_three_sites and _is_simple(table, [0, 1], True) and 0 not in strengths
    if size > 2 and (table.width != 3 or not could_be_edges):
        offsets = {value(cell) - place for place, cell in enumerate(cells[0])}
        is_matrix |= _is_symmetric(_square(cells, 0))
        below = _square(cells[1:], 0)
        is_matrix |= (
            offsets in ({0}, {1})
            and _is_symmetric(below)
            and (size > 3 or below[0][0] == 0 == below[1][1])
        )
    if is_matrix:
        raise Fault(
            table.rows[0].number,
            f"the file looks like a matrix and not a list of edges; {FORM}, or load the matrix in "
            f"Python and pass it as hopping. If these are edges, pass {option(range(3))}",
        )


def _square(rows: Sequence[list[str]], margin: int) -> list[tuple[float, ...]]:
    """The numbers after the first ``margin`` columns, if they make a square."""
    is_square = all(len(row) == len(rows) + margin and are_numbers(row[margin:]) for row in rows)
    return [tuple(map(value, row[margin:])) for row in rows] if is_square else []


def _is_symmetric(square: list[tuple[float, ...]]) -> bool:
    return bool(square) and square == list(zip(*square, strict=True))


def _by_names(table: Table, names: Sequence[str], ends: list[int]) -> Columns:
    """Find the strength among the other columns, and account for each one that is left out."""
    line = (table.header or table.rows[0]).number
    words = {place: headings.plain(name) for place, name in enumerate(names) if place not in ends}
    phases = [place for place, word in words.items() if _is_phase(word, names[place])]
    named = [p for p, word in words.items() if headings.STRENGTH.search(word) and p not in phases]
    filled = [p for p in words if p not in phases + named and any(table.column(p))]
    filled = [p for p in filled if not _numbers_rows(table, p, words[p], is_first=p < ends[0])]
    numeric = [p for p in filled if re.search(r"\d|π|\bpi\b", " ".join(table.column(p)))]
    numeric = [p for p in numeric if not headings.NOTE.search(words[p])]
    unknown = [p for p in numeric if not headings.GEOMETRY.search(words[p])]
    strengths = named or unknown
    for place in phases:
        if any(cell and value(cell) != 0 for cell in table.column(place)):
            raise Fault(
                line,
                f"the column {names[place]!r} holds phases or imaginary parts, and {COMPLEX}; give "
                f"a phase of π as a negative strength, or pass {option(ends + strengths[:1])} to "
                "leave the column out",
            )
    if len(strengths) > 1:
        raise Fault(
            line,
            f"the strength may be {names[strengths[0]]!r} or {names[strengths[1]]!r}; choose, as "
            f"in {option(ends + strengths[:1])}",
        )
    if numeric and not strengths:
        raise Fault(
            line,
            f"the column {names[numeric[0]]!r} may not be a strength of hopping; pass "
            f"{option(ends)} to leave it out, or {option(ends + numeric[:1])} if it is one",
        )
    places = ends + strengths
    # Without a strength, words such as "double" may have been meant for one.
    left = unknown if named else [p for p in filled if not strengths]
    doubts = [
        f"the column {names[place]!r} is left out; pass {option(places)} if that is right"
        for place in left
        if not headings.NOTE.search(words[place])
    ]
    if strengths and not named and headings.site_columns(names):
        word = words[strengths[0]]
        if not _USUAL_SYMBOL.fullmatch(word):
            doubts.append(
                f"the column {names[strengths[0]]!r} is taken for the strength; pass "
                f"{option(places)} if that is right, or else {option(ends)}"
            )
    if not strengths and len(names) == 2 == table.width:
        return _by_order(0)  # a site's own level may still follow
    return Columns(places, max(ends + named) + 1, len(names), list(names), tuple(doubts))


def _is_phase(word: str, name: str) -> bool:
    in_radians = re.search(r"[(\[](rad|deg|°)", name.lower())
    return bool(in_radians or headings.PHASE.search(word)) and not (
        headings.GEOMETRY.search(word) or "bond angle" in word
    )


def _numbers_rows(table: Table, place: int, word: str, is_first: bool) -> bool:
    cells = table.column(place)
    if headings.ROW_NUMBER.fullmatch(word):
        return table.is_rising(place) or (is_first and len(set(cells)) == len(cells))
    return is_first and table.counts_rows(place) and word != "j"
