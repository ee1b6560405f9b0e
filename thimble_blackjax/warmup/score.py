"""The one score of a warm-up: the work that is left to the user's goal.

Work is counted in the operations of `geometry.work` and never timed, so a seed fixes every choice.
"""

import math
from collections.abc import Mapping

import numpy as np

from thimble_blackjax.contours import Contour
from thimble_blackjax.geometry.operations import equations
from thimble_blackjax.geometry.work import work
from thimble_blackjax.tracing.flat import FlatModel

Errors = Mapping[str, float | None]  # a goal: each observable's error, or None for the default

RELATIVE_ERROR, NEGLIGIBLE_ERROR = 0.01, 0.002  # the default: of a mean, or else of a spread
SECOND = 2.5e9  # the work that two cores do in about a second
OPEN_ENDED = 1e15  # the draws that a run without a goal is taken to need
_STEP_WORK = 2000  # of a leapfrog step and its share of a draw, beside the log-density
_GLIDE_WORK = 15  # times an element's coordinates to the power 1.5, as for a product of matrices
_COMPILE_SECONDS, _OPERATIONS_A_SECOND = 1.5, 40  # for the sampler, and for the user's functions
_SLOW_SECONDS = 6.0


class Relative(float):
    """An error that is wanted as a share of each element's mean."""


def absolute(target: float, means: np.ndarray | float) -> np.ndarray | float:
    """The error that ``target`` asks of means of these sizes."""
    return target * np.abs(means) if isinstance(target, Relative) else target


def compile_work(model: FlatModel) -> float:
    """Of compiling the draws on one contour."""
    count = sum(1 for _ in equations(model.action_code.code.jaxpr))
    return SECOND * (_COMPILE_SECONDS + count / _OPERATIONS_A_SECOND)


def is_slow_to_compile(model: FlatModel) -> bool:
    return compile_work(model) > _SLOW_SECONDS * SECOND


def step_work(model: FlatModel, contour: Contour) -> float:
    """Of one leapfrog step on a contour that needs no flow."""
    return work(contour.logdensity, model.start, model) + _STEP_WORK + glide_work(model)


def glide_work(model: FlatModel) -> float:
    """Of a leapfrog step's own arithmetic."""
    curved = sum(part.num_elements * part.domain.size**1.5 for part in model.curved)
    return 4 * model.size + _GLIDE_WORK * curved


def draw_work(model: FlatModel, contour: Contour, num_integration_steps: float) -> float:
    """Of one trajectory of HMC, with its record."""
    return step_work(model, contour) * (num_integration_steps + 2)


def work_left(draw_work: float, average_phase: float, num_draws: float = 1.0) -> float:
    """To a goal that would need ``num_draws`` independent draws if there were no sign problem."""
    return num_draws * draw_work / average_phase**2 if average_phase else math.inf
