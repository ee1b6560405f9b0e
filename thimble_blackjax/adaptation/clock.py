"""The one place where a warm-up reads the clock, which it does only under ``max_seconds``."""

import time


def is_past(deadline: float | None) -> bool:
    return deadline is not None and time.monotonic() > deadline
