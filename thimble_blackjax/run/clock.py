"""When to stop drawing, so that joining, saving and diagnosing end by the time limit too."""

import math
import time
from collections.abc import Callable

# Seconds for each stored byte: a guess for a result too small to matter, and a bound for any.
_USUAL_RATE, _SLOWEST_RATE = 1e-8, 2e-7
_SLOWEST_ELEMENT = 1e-3  # seconds of diagnosis for each element of the observables
_NEGLIGIBLE_SECONDS = 1.0
_FEWEST_ROWS, _REHEARSED_SHARE = 8, 1 / 8
_GROWTH_BETWEEN_REHEARSALS = 4
_MARGIN = 1.5  # the whole result, unlike a part of it, fits in no cache


class Clock:
    """A deadline, and the time that finishing takes, measured on a part of the draws.

    ``rehearse(rows)`` does the work of finishing on the first rows. It is called only once the
    deadline is near, so a run that reaches another goal in good time does not pay for it.
    """

    def __init__(self, deadline: float, num_elements: int, rehearse: Callable[[int], None]) -> None:
        self.deadline, self._num_elements, self._rehearse = deadline, num_elements, rehearse
        self._fixed, self._rate, self._measured_bytes = 0.0, _USUAL_RATE, 0.0

    def seconds_left(self) -> float:
        return self.deadline - time.monotonic()

    def _timed(self, rows: int) -> float:
        start = time.monotonic()
        self._rehearse(rows)
        return time.monotonic() - start

    def seconds_to_finish(self, num_rows: int, num_bytes: float) -> float:
        """The time to set aside for a result of this size."""
        bound = _SLOWEST_RATE * num_bytes + _SLOWEST_ELEMENT * self._num_elements
        rows = math.floor(_REHEARSED_SHARE * num_rows)
        is_stale = num_bytes > _GROWTH_BETWEEN_REHEARSALS * self._measured_bytes
        is_near = bound > max(self.seconds_left(), _NEGLIGIBLE_SECONDS) and self.seconds_left() > 0
        if is_near and is_stale and rows >= 2 * _FEWEST_ROWS:
            self._fixed = self._timed(_FEWEST_ROWS)
            further_bytes = num_bytes * (rows - _FEWEST_ROWS) / num_rows
            self._rate = max((self._timed(rows) - self._fixed) / further_bytes, _USUAL_RATE / 2)
            self._measured_bytes = num_bytes
        return _MARGIN * (self._fixed + self._rate * num_bytes)
