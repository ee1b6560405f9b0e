"""What a warm-up hands to the run."""

from typing import Any, NamedTuple


class Plan(NamedTuple):
    """A frozen sampler and its chains' starts, in arrays and JSON so that they can be stored."""

    kernel: str  # the key of its draw function
    tuning: dict[str, Any]
    states: dict[str, Any]  # first axis: the chain
    report: dict[str, Any]
