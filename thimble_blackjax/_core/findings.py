"""A reason to distrust a run."""

from typing import NamedTuple

from thimble_blackjax._core import formatting


class Finding(NamedTuple):
    """A reason to distrust a run: a stable ``code``, what was seen, and what to change."""

    code: str
    message: str
    remedy: str = ""

    def __str__(self) -> str:
        code, message, remedy = map(formatting.printable, self)
        return f"[{code}] {message}\n    Remedy: {remedy}"
