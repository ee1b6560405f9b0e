"""Where a graph file's title ends, which line is its header, and which lines are its table."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from thimble_blackjax.models._graph_headings import site_columns
from thimble_blackjax.models._graph_lines import Fault, Line, are_numbers, is_name, parse, value

_WORD = re.compile(r"[^\W\d]{3}")
_COMPOUND = re.compile(r"\W*\d+'*(, ?\d+'*)*-[^\W\d]{3}")  # as in 1,3,5-hexatriene
_LINKING_WORD = re.compile(r"\b(of|for|the|in|and|with|on|at|by|between)\b", re.IGNORECASE)


class Table(NamedTuple):
    """``header`` is the line above the rows that may name their columns; it may be a title."""

    rows: list[Line]
    width: int  # of most rows
    header: Line | None = None

    def column(self, place: int) -> list[str]:
        """With an empty cell for each row that is too short."""
        return [row.cells[place] if place < len(row.cells) else "" for row in self.rows]

    def is_rising(self, place: int) -> bool:
        """Whether a column holds ever larger whole numbers."""
        numbers = [value(cell) for cell in self.column(place)]
        return all(map(float.is_integer, numbers)) and all(a < b for a, b in pairwise(numbers))

    def counts_rows(self, place: int) -> bool:
        """Whether a column holds 0, 1, 2 and so on, or the same from 1."""
        first, last = (value(self.column(place)[end]) for end in (0, -1))
        return self.is_rising(place) and first in (0, 1) and last - first == len(self.rows) - 1

    @property
    def has_prose_above(self) -> bool:
        """Whether the line above is written as a sentence is, and not as the rows are."""
        return self.header is not None and _is_prose(self.header, self.rows[0])

    @property
    def has_row_labels(self) -> bool:
        """Whether the first column is set off as R writes its row names, or pandas prints them."""
        if self.width < 3 or len(set(self.column(0))) < len(self.rows):
            return False
        quoted = re.compile(r'\s*"\d+"[\s,;]+("[^\W\d]|[^\s,;"])')
        if all(quoted.match(row.text) for row in self.rows):
            return True
        return self.header is not None and _is_printed_over(self.header, self.rows)


def _is_prose(line: Line, row: Line) -> bool:
    styles = {(each.separator, ", " in each.text.partition("#")[0]) for each in (line, row)}
    return len(styles) > 1 or bool(_LINKING_WORD.search(" ".join(line.cells)))


def _is_printed_over(header: Line, rows: Sequence[Line]) -> bool:
    """Whether a line stands flush right over all the columns but the first."""
    indent = len(header.text) - len(header.text.lstrip(" "))
    return all(
        len(row.cells) == len(header.cells) + 1
        and len(row.text.rstrip()) == len(header.text.rstrip())
        and row.text[:indent].split()[:1] == row.cells[:1]
        for row in rows
    )


def find_table(lines: list[Line], header: bool | None, wanted: Sequence[str]) -> Table | None:
    """``header`` is what the user has declared, and ``wanted`` the columns that they have named."""
    filled = [line for line in lines if re.search(r"[^-=_+: ]", "".join(line.cells))]
    if (start := _first_edge(filled, header)) is None:
        return None
    titles = {tuple(line.cells) for line in filled[:start]}  # they recur where files were joined
    rows = [row for row in filled[start:] if tuple(row.cells) not in titles]
    above = [line for line in lines if line.number < rows[0].number]
    if header is not False and _is_default_header(rows):
        above, rows, header = [rows[0]], rows[1:], None
    table = _with_header(rows, [] if header is False else above, wanted)
    if header and not _has_fitting_header(table):
        return _with_header(rows[1:], rows[:1], wanted) if rows[1:] else None
    return table


def _has_fitting_header(table: Table) -> bool:
    if table.header is None or table.header.number == table.rows[0].number:
        return False
    names = table.header.cells
    fits = len(names) == table.width and not table.has_prose_above
    return fits or bool(site_columns(names)) or table.has_row_labels


def _is_default_header(rows: list[Line]) -> bool:
    """Whether the first row is pandas' 0, 1, ... beside an index, and so cannot be an edge."""
    top, *rest = rows
    names = top.cells[not top.cells[0] :]
    if not rest or names != [str(place) for place in range(len(names))]:
        return False
    has_gap = not top.cells[0] and all(r.cells[0] and len(r.cells) > len(names) for r in rest)
    return has_gap or _is_printed_over(top, rest)


def _first_edge(lines: list[Line], header: bool | None) -> int | None:
    numbered = [_starts_with_numbers(line.cells) for line in lines]
    if any(numbered) and 2 * sum(numbered) >= len(lines) - numbered.index(True):
        for index, line in enumerate(lines):
            is_under_header = index and site_columns(lines[index - 1].cells)
            has_number = len(line.cells) == len(lines[-1].cells) and "0" in _kinds(line.cells)
            if _is_numbered_edge(line, lines[-1]) or (is_under_header and has_number):
                return index
        return None
    return _first_named_edge(lines, header)


def _kinds(cells: Sequence[str]) -> str:
    """A letter for each cell: 0 for a number and a for a name."""
    return "".join("0" if are_numbers([cell]) else "a" if is_name(cell) else "?" for cell in cells)


def _starts_with_numbers(cells: Sequence[str]) -> bool:
    return "00" in _kinds(cells).partition("aa")[0]


def _is_numbered_edge(line: Line, row: Line) -> bool:
    """An edge with a slip in it counts as one, so that it is refused and not skipped as a title."""
    cells, last = [cell for cell in line.cells if cell], row.cells
    if _COMPOUND.match(line.text):
        return False
    if _starts_with_numbers(cells) and _kinds(line.cells) == _kinds(last):
        return True
    is_marred = re.fullmatch(r"inf|\w+ \d+", cells[0]) and not _is_prose(line, row)
    has_word = bool(_WORD.search(cells[0])) and is_name(cells[0]) and not is_marred
    if has_word or not re.match(r"\W*\d", cells[0]):
        return are_numbers(cells[1:]) and (len(cells) > 2 or not has_word)
    if len(cells) == 1:
        return not re.search(r"[^\W\d]|\d{4}-\d\d|\d[./]\d+[./]\d", cells[0])  # or a date
    if are_numbers(cells[:2]) or not _WORD.search(" ".join(cells[1:])):
        return not re.fullmatch(r"[\d\s]+[x×][\d\s]+|[\d\s]+[A-Z]", line.text)  # 4 x 4, or 2 D
    return len(line.cells) == len(last) and "0" in _kinds(cells[1:])  # unlike "6 carbon atoms"


def _first_named_edge(lines: list[Line], header: bool | None) -> int | None:
    """Among sites with names, an edge differs from a title in that its names come again."""
    kinds = [_kinds(line.cells) for line in lines]
    counts = Counter(kind for kind in reversed(kinds) if "aa" in kind)
    # A header has as many lines as a lone edge, and the later of the two is the edge.
    usual = max(
        counts, key=lambda kind: ("0" in kind and kind == kinds[-1], counts[kind]), default=""
    )
    if not usual:
        return next((i for i, kind in enumerate(kinds) if "0" in kind), None)
    ends = slice(usual.index("aa"), usual.index("aa") + 2)
    alike = [line for line, kind in zip(lines, kinds, strict=True) if kind == usual]
    below = Counter(name for pair in {tuple(line.cells[ends]) for line in alike} for name in pair)
    for index, (line, kind) in enumerate(zip(lines, kinds, strict=True)):
        recurs = any(below[name] > (kind == usual) for name in line.cells[ends])
        if recurs and 1 < len(kind) <= len(usual) + 1 and not _COMPOUND.match(line.text):
            return index
        if line.attributes or (kind == usual and _is_lone_edge(line, alike[-1], ends, header)):
            return index
    return None


def _is_lone_edge(line: Line, last: Line, ends: slice, header: bool | None) -> bool:
    """Whether a line whose two names never come again is an edge, and not a title or a header."""

    def form(each: Line) -> tuple[bool, ...]:
        """Whether its names have a long word, a digit each, and a capital each."""
        names = each.cells[ends]
        has_word = bool(re.search(r"[^\W\d]{4}", " ".join(names)))
        has_digits = all(re.search(r"\d", name) for name in names)
        return has_word, has_digits, *(name[0].isupper() for name in names)

    pair, (has_word, has_digits, *_) = line.cells[ends], form(line)
    if _is_prose(line, last) and line is not last:
        return False
    if header is False or "0" in _kinds(line.cells):
        return form(line) == form(last) or not has_word
    if header or (site_columns(line.cells) and pair[0] not in ("a", "A")):
        return False
    if has_digits and not has_word and form(last)[1]:  # C1 C2
        return True
    if form(line) != form(last):
        return False
    raise Fault(
        line.number,
        f"{' '.join(pair)[:60]!r} may be a header or an edge; pass header=True or header=False",
    )


def _with_header(rows: list[Line], above: list[Line], wanted: Sequence[str]) -> Table:
    margin = next(place for place, cell in enumerate(rows[0].cells) if cell)

    def trimmed(line: Line) -> Line:
        return line if any(line.cells[:margin]) else line._replace(cells=line.cells[margin:])

    rows = [trimmed(row) for row in rows]
    if keys := list(dict.fromkeys(key for row in rows for key in row.attributes)):
        return _from_attributes(rows, keys)
    table = Table(rows, Counter(len(row.cells) for row in rows).most_common(1)[0][0])
    candidates = [_regrouped(trimmed(line), table.width) for line in reversed(above) if line.cells]
    commented = [trimmed(each) for line in above[-3:] for each in _uncommented(line, table)]
    for line in candidates + commented[::-1]:
        names = {name.lower() for name in line.cells}
        ends = site_columns(line.cells)
        if set(wanted) <= names if wanted else ends and ends[1] < table.width:
            return table._replace(header=line)
    numbered = [line for line in commented if line.cells[0].endswith("no.")]
    worded = [line for line in candidates if any(map(str.isalnum, "".join(line.cells)))]
    return table._replace(header=next(iter(numbered + worded), None))


def _from_attributes(rows: list[Line], keys: list[str]) -> Table:
    """NetworkX's attributes are columns with names."""
    header = rows[0]._replace(cells=["from", "to", *keys])
    for index, row in enumerate(rows):
        cells = row.cells + [row.attributes.get(key, "") for key in keys]
        rows[index] = row._replace(cells=cells if row.attributes else row.cells)
    return Table(rows, len(header.cells), header)


def _regrouped(line: Line, width: int) -> Line:
    """Among spaces, one name may be several words: Site 1, t (eV) or bond length."""
    if line.separator != " " or len(line.cells) <= width - 1 or are_numbers(line.cells):
        return line
    text = " ".join(line.cells)
    for names in (re.split(r"\s{2,}", line.text.strip()), re.split(r" (?![(\[\d]|no\.)", text)):
        if len(names) == width or (len(names) == width - 1 and site_columns(names)):
            return line._replace(cells=[name.strip('"') for name in names])
    if len(line.cells) > width > 2 and site_columns(line.cells) == [0, 1]:
        last = " ".join(line.cells[width - 1 :])
        return line._replace(cells=[*line.cells[: width - 1], last])
    return line


def _uncommented(line: Line, table: Table) -> Iterator[Line]:
    """The headers that a comment may be: `# from to`, as NumPy writes one, and `#,from,to`."""
    if not line.cells:
        bare = _regrouped(parse(line.number, line.text.lstrip("#%!/ \t")), table.width)
        if len(bare.cells) in (table.width, table.width - 1) and site_columns(bare.cells):
            yield bare
    text, count = re.subn(r'#(?="?\s*[,;|\t])|(?<=[^\W\d] )#(?= )', "no.", line.text, count=1)
    if count and table.width > 2 and table.is_rising(0):
        counted = _regrouped(parse(line.number, text), table.width)
        names = counted.cells[counted.separator == "|" and not counted.cells[0] :]
        are_ends = all(value(cell).is_integer() or is_name(cell) for cell in table.column(2))
        if _kinds(names) == "a" * table.width and are_ends:
            yield counted
