"""How many points a check may evaluate, so that a dear model is not made much dearer."""

import functools

import jax

from thimble_blackjax._precision import float64
from thimble_blackjax.geometry.work import work
from thimble_blackjax.tracing import Code, Program

_BUDGET = 3e8  # of one check, in complex multiplications: a second or so


@functools.lru_cache(16)
def _work(code: Code) -> float:
    shapes = (variable.aval for variable in code.jaxpr.invars)
    return work(functools.partial(jax.core.eval_jaxpr, code.jaxpr, []), *shapes)


def affordable(program: Program, points: int, fewest: int, most: int) -> int:
    """How many groups of so many ``points`` the budget allows, within these two limits."""
    with float64():
        return min(max(int(_BUDGET / (1 + points * _work(program.code))), fewest), most)
