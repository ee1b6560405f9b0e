"""How far to flow: the scales of the flow, and the climb that measures each flow time."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from thimble_blackjax.adaptation.population import Level, Population
from thimble_blackjax.adaptation.scouts import is_past
from thimble_blackjax.adaptation.survey import Survey
from thimble_blackjax.contour.probe import probe
from thimble_blackjax.model import FlatModel

MAX_AUTO_SIZE = 256  # beyond it one flowed draw takes many seconds
_MAX_FAILED_LIFTS = 0.25
_RATIO = 1.7  # of one level's flow time to the last one's


def flow_tuning(flat: FlatModel, survey: Survey, speed_limit: Any) -> dict[str, Any]:
    """The flow's speed limit and tolerance, and the width of a thimble, from the survey."""
    fields = survey.plane.embed(survey.positions[:64])
    gradients = probe(flat, fields).gradient
    with np.errstate(all="ignore"):
        rises, runs = (np.linalg.norm(np.diff(x, axis=0), axis=1) for x in (gradients, fields))
        rates = (rises / runs)[np.isfinite(rises / runs)]
    rate = max(np.median(rates), 1e-12) if rates.size else 1.0
    if speed_limit == "auto":
        speed_limit = _auto_speed_limit(flat.size, survey)
    limit = {"speed_limit": np.float64(speed_limit)} if speed_limit else {}
    return survey.tuning | {
        **limit,
        # Without a limit, the rims of thimbles are so narrow that they need the finer tolerance.
        "tolerance": np.float64(1e-5 if speed_limit else 1e-6),
        "width": np.float64(rate**-0.5),
        "keep_start": np.False_,
    }


def _auto_speed_limit(size: int, survey: Survey) -> float | None:
    if not survey.normalisable:
        return None  # the far field must keep flowing, or it would not decay
    middle, high = np.quantile(survey.gradient_norms, [0.5, 0.9])
    # The plane's tails stay behind unflowed. The worse its phase, the rarer they have to be.
    rarity = -math.log(survey.average_phase or 1e-4)
    return float(max(2 * middle, 1.5 * high) * math.sqrt(1 + 2 * rarity / (size + 1)))


def cost_ratio(size: int) -> float:
    """The time of an independent flowed draw over that of one on the plane, roughly.

    A formula and not a stopwatch, so that a seed gives the same run on every machine.
    """
    return 60.0 * (size + 2)


def is_plane_enough(size: int, survey: Survey) -> bool:
    """Whether the plane beats even a flow that leaves an average phase of one half."""
    return survey.average_phase**2 * cost_ratio(size) >= 0.25


def _climb(population: Population, survey: Survey, times: Any) -> Iterator[Level]:
    """The levels at ``times``, the plane's first if its weight is finite, as far as they exist."""
    count = 64 if population.flat.size <= 32 else 32
    level: Any = population.on_plane(np.resize(survey.positions, (count, population.flat.size)))
    if survey.normalisable:
        yield level
    for time in times:
        if level.flow_time == 0 and not survey.normalisable:
            # No draws to start from: find the step size, then let the members spread out.
            for num_steps in (8, 32, 64):
                level = level and population.climb(level, time, num_steps, reweight=False)
        else:
            level = population.climb(level, time, 10 if level.length < 1 else 20)
        if level is None:
            return
        yield level


def climb_to(population: Population, survey: Survey, flow_time: float) -> list[Level]:
    """Levels up to ``flow_time``; with fixed starts if the transport fails on the way."""
    lowest = 0.3 * population.tuning["width"] ** 2
    count = int(np.clip(math.log(flow_time / lowest, _RATIO) + 1, 2, 10))
    times = flow_time * _RATIO ** np.arange(1.0 - count, 1)
    if not population.tuning["keep_start"]:
        levels = list(itertools.takewhile(_is_lifted, _climb(population, survey, times)))
        if levels and levels[-1].flow_time == flow_time:
            return levels
        population.tuning["keep_start"] = np.True_
    # A fixed start's density collapses fast, so it needs closer levels.
    times = np.union1d(times[times < flow_time / 2], np.linspace(flow_time / 2, flow_time, 5))
    levels = list(_climb(population, survey, times))
    if not levels or levels[-1].flow_time != flow_time:
        reached = levels[-1].flow_time if levels else 0.0
        raise ValueError(
            f"flow_time={flow_time:g} is too long for this action: every point tried diverged "
            f'beyond {reached:.3g}; pass a smaller one, or "auto".'
        )
    return levels


def _is_lifted(level: Level) -> bool:
    return level.failed_share <= _MAX_FAILED_LIFTS


def climb_to_best(population: Population, survey: Survey) -> list[Level]:
    """Levels up to the flow time that promises the least time to a given error; none for zero."""
    unit = population.tuning["width"] ** 2
    times = unit * _RATIO ** np.arange(9) * (0.1 if survey.normalisable else 0.2)
    levels: list[Level] = []
    scores = []
    for level in _climb(population, survey, times):
        if level.failed_share > 0.05 and len(levels) > 1:
            break
        levels.append(level)
        cost = (level.lift_solves + 3) * math.sqrt(1 + level.flow_time / unit) / 10
        scores.append(max(level.phase - 2 * level.phase_error, 0.0) ** 2 / cost)
        is_over = len(scores) > 2 and max(scores[-2:]) < max(scores) and max(scores) > 0.02
        if len(levels) > 1 and (level.phase > 0.7 or is_over or is_past(population.deadline)):
            break
    if survey.normalisable:
        plane = max(survey.average_phase, survey.phase_error) ** 2 * cost_ratio(
            population.flat.size
        )
        return levels[: int(np.argmax(scores)) + 1] if max(scores) > plane else []
    if len(levels) < 2:
        raise ValueError(
            "action gives a weight that does not decay on any plane tried, and its flow diverges "
            "at once; check that the integral exists, or declare the period of its variables."
        )
    # With no phase in sight, the furthest flow is the best guess.
    return levels[: max(2, int(np.argmax(scores)) + 1)] if max(scores) else levels
