"""The one place where a warm-up reads the clock, which it does only under ``max_seconds``."""

import time


class OutOfTime(Exception):
    """The deadline has passed within a search whose partial result would mislead."""


def is_past(deadline: float | None) -> bool:
    return deadline is not None and time.monotonic() > deadline


def check_time(deadline: float | None) -> None:
    if is_past(deadline):
        raise OutOfTime
