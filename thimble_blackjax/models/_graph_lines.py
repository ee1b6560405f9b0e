"""A graph file's lines as cells, and what one cell holds."""

import ast
import codecs
import csv
import math
import os
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

_MAX_BYTES, _MAX_LINE = 2**24, 10_000
# A spreadsheet's error, such as #N/A or #DIV/0!, is a cell and not a comment.
_COMMENT = re.compile(r"#(?!N/A|[A-Z/0]{3,}[!?])|^```|//|^\W*[%!]|\s[%!](?=\s*[^\W\d])")
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([ed][-+]?\d+)?", re.ASCII | re.IGNORECASE)
_MISSING = re.compile(r"NA|NaN|nan|N/A|n/a|<NA>|None|null|NULL|#.*")
_QUOTED = re.compile(r'("[^"]*")')
_TUPLE = re.compile(r"\(-?\d+(, -?\d+)+\)")  # a site of one of NetworkX's lattices
_PLAIN_SIGNS = {ord("\N{MINUS SIGN}"): "-", ord("\N{EN DASH}"): "-"} | {
    code + 0xFEE0: chr(code)
    for code in range(ord("!"), ord("~"))  # their full-width forms
}


class Line(NamedTuple):
    """A comment or a blank line has no cells."""

    number: int
    text: str
    separator: str
    cells: list[str]
    attributes: dict[str, str]  # NetworkX's


class Fault(Exception):
    """Its arguments are the number of a line, and what is wrong there with the remedy."""


def read_lines(name: str) -> list[Line]:
    """Every line that is not blank."""
    texts = re.split(r"\r\n|\r|\n", _text(name))
    return [parse(number, text) for number, text in enumerate(texts, 1) if text.strip()]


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
    invisible = {ord(letter): None for letter in set(text) if unicodedata.category(letter) == "Cf"}
    return text.translate(_PLAIN_SIGNS).translate(invisible).rstrip("\x1a")


def parse(number: int, text: str) -> Line:
    """Split a line. Empty cells at its end are dropped, and decimal commas become points."""
    if len(text) > _MAX_LINE:
        raise Fault(number, "it is too long; put each edge on a line of its own")
    body = re.sub(r"\b(?:np|numpy)\.(?:float|int|str_)\d*\(([^()]*)\)", r"\1", text)
    body, attributes = _without_attributes(body)
    body = _COMMENT.split(body, maxsplit=1)[0].rstrip()
    if len(_TUPLE.findall(body)) == 2:
        body = _TUPLE.sub(r'"\g<0>"', body)
    separator = _separator(_QUOTED.sub("x", body).strip())
    body = " ".join(body.split()) if separator == " " else body.strip(" ")
    cells = []
    for cell in next(csv.reader([body], delimiter=separator, skipinitialspace=True), []):
        cell = re.sub(r"^'(.*)'$|^'(?=[-+\d])", r"\1", cell.strip())
        # Spaces part numbers, but not the words of a name.
        parts = cell.replace(",", ".").split()
        cells += parts if are_numbers(parts) else [cell]
    while cells and not cells[-1]:
        cells.pop()
    return Line(number, text, separator, cells, attributes)


def _separator(body: str) -> str:
    for sign in ";|":
        if sign in body:
            return sign
    # Among three fields that blanks part, a comma within a number is a decimal comma.
    words = body.split()
    has_decimals = len(words) > 2 and all(
        re.fullmatch(r"[-+]?\d+,\d+([eEdD][-+]?\d+)?", word) for word in words if "," in word
    )
    has_tabs = body.count("\t") > 1 and not re.search(r",\s*\t|\t\s*,", body)
    if "," in body and not (has_decimals or has_tabs):
        return ","
    return "\t" if "\t" in body else " "


def _without_attributes(text: str) -> tuple[str, dict[str, str]]:
    """Take off the dictionary with which NetworkX ends a line. It is parsed, and never run."""
    match = re.fullmatch(r"([^{#]*)(\{.*\})\s*(#.*)?", text)
    try:
        node = match and ast.parse(match[2], mode="eval").body
        if match and isinstance(node, ast.Dict):
            texts = [ast.unparse(each).strip("'") for each in (*node.keys, *node.values) if each]
            count = len(node.keys)
            return match[1], dict(zip(texts[:count], texts[count:], strict=True))
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        pass  # it is a cell like any other
    return text, {}


def are_numbers(cells: Sequence[str]) -> bool:
    """False if there is no cell."""
    return bool(cells) and all(_NUMBER.fullmatch(cell) for cell in cells)


def value(cell: str) -> float:
    """NaN for what is not a number."""
    return float(cell.lower().replace("d", "e")) if _NUMBER.fullmatch(cell) else math.nan


def is_name(cell: str) -> bool:
    """Whether a cell can be the name of a site."""
    has_form = re.search(r"[^\W\d_]", cell) or _TUPLE.fullmatch(cell)
    return bool(has_form) and not (_NUMBER.fullmatch(cell) or _MISSING.fullmatch(cell))
