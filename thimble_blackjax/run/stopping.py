"""When a run has enough draws."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from thimble_blackjax import _checks
from thimble_blackjax.results.container import Groups, observables_of
from thimble_blackjax.results.estimate import AVERAGE_PHASE, Estimate, estimate, weights_in
from thimble_blackjax.stats.ratio import ROUNDING, weigh

DEFAULT_SECONDS = 600.0
MAX_DRAWS = 2**31 - 1
_RELATIVE_ERROR = 0.01
_NEGLIGIBLE_ERROR = 0.002  # of an observable's spread
# With fewer, the error bar is noisy, and stopping when it dips would make it too small.
_MIN_ESS = 400
# A ratio's error falls as the square of the average phase. A run free to stop while that is noisy
# stops when it is too high by luck: at a 15% error, 8% of such runs miss by three sigma.
_MAX_PHASE_ERROR = 0.05
# The first check and the growth to the next. On the plane a check costs as much as 10^4 draws.
_SCHEDULE, _PLANE_SCHEDULE = (100, 1.2), (2000, 1.5)


@dataclasses.dataclass(frozen=True)
class Goal:
    """What ends a run: whichever of the three comes first.

    ``errors`` maps names to absolute errors; None as an error asks for the default precision.
    """

    num_draws: int | None
    errors: dict[str, float | None]
    seconds: float | None

    @property
    def is_time_only(self) -> bool:
        return self.num_draws is None and not self.errors


def make_goal(observables: Any, num_draws: Any, target_error: Any, max_seconds: Any) -> Goal:
    """Check the stopping arguments of `sample`."""
    names = list(observables) or [AVERAGE_PHASE]
    if num_draws is None and target_error is None and max_seconds is None:
        return Goal(None, dict.fromkeys(names), DEFAULT_SECONDS)
    if num_draws is not None:
        num_draws = _checks.integer("num_draws", num_draws, 1, MAX_DRAWS)
    if max_seconds is not None:
        max_seconds = _checks.number("max_seconds", max_seconds, 0, strict=True)
    errors: dict[str, float | None] = {}
    if isinstance(target_error, Mapping):
        if not target_error:
            raise ValueError('target_error names no observable; pass {"name": error} or a number.')
        for name, error in target_error.items():
            _checks.choice("target_error's observable", name, [*observables, AVERAGE_PHASE])
            errors[name] = _checks.number(f"target_error[{name!r}]", error, 0, strict=True)
    elif target_error is not None:
        errors = dict.fromkeys(names, _checks.number("target_error", target_error, 0, strict=True))
    return Goal(num_draws, errors, max_seconds)


def next_check(num_draws: int, kernel: str) -> int:
    """The first draw count above ``num_draws`` at which the errors are looked at.

    A fixed schedule, so that where a run stops depends on its draws and not on its speed.
    """
    check, growth = _PLANE_SCHEDULE if kernel == "plane" else _SCHEDULE
    while check <= num_draws:
        check = math.ceil(check * growth)
    return check


def _default_error(entry: Estimate, values: np.ndarray, moduli: np.ndarray) -> np.ndarray:
    """1% of each element, or of its spread where 1% of nearly nothing is out of reach."""
    mean = weigh(values, moduli).sum(axis=(0, 1)) / moduli.sum()
    spread = np.sqrt(weigh(np.abs(values - mean) ** 2, moduli).sum(axis=(0, 1)) / moduli.sum())
    size = np.abs(entry.value)
    # The tail of a correlator need not be more precise than its head.
    scale = np.maximum(size, np.minimum(spread, size.max(initial=0.0)))
    scale = np.where(size <= 3 * np.abs(entry.error), np.maximum(scale, spread), scale)
    return np.maximum(_RELATIVE_ERROR * scale, _NEGLIGIBLE_ERROR * spread)


def shortfall(goal: Goal, groups: Groups) -> float:
    """How many times these draws the goal's errors need: at most 1 when they are reached.

    Infinite while the average phase is compatible with zero, NaN if a value is not finite.
    """
    estimates, weights = estimate(groups), weights_in(groups)
    draws = {**observables_of(groups), AVERAGE_PHASE: np.exp(1j * np.angle(weights))}
    if not all(np.isfinite(weigh(draws[name], weights)).all() for name in goal.errors):
        return math.nan
    if not all(entry.resolved for entry in estimates.values()):
        return math.inf
    factors, phase = [], estimates[AVERAGE_PHASE]
    if set(goal.errors) != {AVERAGE_PHASE}:
        noise = max(phase.error.real, phase.error.imag) / abs(phase.value)
        factors.append((noise / _MAX_PHASE_ERROR) ** 2)
    for name, target in goal.errors.items():
        entry = estimates[name]
        with np.errstate(all="ignore"):
            wanted = target or _default_error(entry, draws[name], np.abs(weights))
            error = np.maximum(np.real(entry.error), np.imag(entry.error))
            exact = error <= ROUNDING * np.abs(entry.value)
            factor = np.maximum(np.where(exact, 0, error / wanted) ** 2, _MIN_ESS / entry.ess)
        factors.append(np.where(np.isnan(factor), math.inf, factor).max(initial=0.0))
    return float(max(factors))


def complaint(goal: Goal, reason: str, num_draws: int, factor: float | None) -> str | None:
    """What to tell the user of a run that ended for ``reason`` short of its goal, if it did."""
    done = f"after {num_draws} draws a chain"
    if reason == "interrupted":
        return f"Interrupted {done}; the result holds those."
    if reason == "not_finite":
        return f"Stopped {done}, because an observable is not finite and has no error; correct it."
    if reason == "size":
        return f"Stopped {done}, the most that fit in memory; run other seeds for more."
    is_default = None in goal.errors.values()
    if factor is not None and factor > 1:
        limit = "the default limit of 10 minutes" if is_default else reason
        target = "a 1% error" if is_default else "target_error"
        need = (
            f"which needs about {factor:.2g} times the draws"
            if math.isfinite(factor)
            else "with no error bar to extrapolate from"
        )
        remedy = "pass target_error or max_seconds" if is_default else f"raise {reason}"
        return f"Stopped by {limit} {done}, short of {target}, {need}; {remedy} to go on."
    if reason == "max_seconds" and goal.num_draws is not None and not goal.errors:
        return f"Stopped by max_seconds {done}, of the {goal.num_draws} asked; raise it to go on."
    return None
