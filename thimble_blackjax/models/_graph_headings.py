"""The words by which a graph file's header says what a column holds."""

import re
from collections.abc import Sequence

STRENGTH = re.compile(r"strength|weight|hop|coupling|amplitude|value|^[tw]( ?ij)?$")
PHASE = re.compile(
    r"phas|flux|peierls|angle|imag(?!e)|[φϕθ]|\b(phi|theta|arg|argument|im|twist|rad|deg)(ij)?\b"
)
GEOMETRY = re.compile(r"length|dist|order|type|^key$")
NOTE = re.compile(r"note|comment|remark|label|name|colou?r")
ROW_NUMBER = re.compile(
    r"|unnamed \d.*|(edge|bond|link|row|line)? ?(index|idx|id|no|nr|num|number)?"
)

_SITE = r"(site|atom|node|vertex|orbital|id|index|no|number|end|point|v|x)"
_ENDS = [("from", "to"), ("source", "target"), ("source", "destination"), ("src", "dst")]
_ENDS += [("start", "end"), ("first", "second"), ("tail", "head"), ("row", "col")]
_LETTERS = ["ij", "uv", "ab", "mn", "pq", "xy", "st", "jk", "kl", "vw"]


def plain(name: str) -> str:
    """In lower case, with neither punctuation nor a unit in brackets."""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=.)[(\[].*", "", name.lower())))


def site_columns(names: Sequence[str]) -> list[int]:
    """The places of the two names that stand for an edge's ends, or none."""
    words = [plain(name) for name in names]
    bare = [re.sub(rf"^{_SITE} ?(?=.)|(?<=.) ?{_SITE}$", "", word) for word in words]
    for ends in _ENDS:
        for each in (words, bare):
            if set(ends) <= set(each):
                return sorted(map(each.index, ends))
    for place in range(len(names) - 1):
        pair = sorted(bare[place : place + 2])
        is_numbered = pair in (["0", "1"], ["1", "2"]) and bare[place] != words[place]
        if is_numbered or (all(pair) and "".join(pair) in _LETTERS):
            # A, B, C and V1, V2, V3 only count the columns.
            return (
                [] if chr(ord(pair[1]) + 1) in bare[place + 2 : place + 3] else [place, place + 1]
            )
    return []
