"""How many points a check may evaluate, so that a dear model is not made much dearer."""

from thimble_blackjax.geometry.work import work_of
from thimble_blackjax.tracing.functions import Program

_BUDGET = 3e8  # of one check, in complex multiplications: a second or so


def affordable(program: Program, points: int, fewest: int, most: int) -> int:
    """How many groups of so many ``points`` the budget allows, within these two limits."""
    count = _BUDGET / (1 + points * work_of(program.code.jaxpr))
    return min(max(int(count), fewest), most)
