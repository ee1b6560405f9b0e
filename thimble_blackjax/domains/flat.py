"""The domains of single numbers, which ``period=`` and ``bounds=`` also give."""

import dataclasses
import math

from thimble_blackjax._core import checks
from thimble_blackjax.domains.base import Domain


class Line(Domain):
    """All real numbers, as when no domain is given."""


@dataclasses.dataclass(frozen=True)
class Circle(Domain):
    """Angles, or other numbers that repeat after ``period``."""

    period: float = 2 * math.pi

    def __post_init__(self) -> None:
        object.__setattr__(self, "period", checks.number("period", self.period, 0.0, strict=True))

    @property
    def length(self) -> float:
        return self.period


@dataclasses.dataclass(frozen=True)
class Interval(Domain):
    """The numbers between ``low`` and ``high``. An end is None if it is open."""

    low: float | None = None
    high: float | None = None

    def __post_init__(self) -> None:
        for name, open_end in (("low", -math.inf), ("high", math.inf)):
            end = getattr(self, name)
            is_open = end is None or (isinstance(end, float) and end == open_end)
            object.__setattr__(self, name, None if is_open else checks.number(name, end))
        if not self.ends[0] < self.ends[1]:
            raise ValueError(f"low must be below high, got {self.ends}; swap them.")

    @property
    def ends(self) -> tuple[float, float]:
        low, high = self.low, self.high
        return -math.inf if low is None else low, math.inf if high is None else high
