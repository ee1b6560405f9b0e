"""When a run has enough draws."""

import dataclasses
import enum
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from thimble_blackjax._core import checks
from thimble_blackjax._core.types import Json
from thimble_blackjax.measure import batches
from thimble_blackjax.measure.batches import CONTROLS, OBSERVABLE, Arrays
from thimble_blackjax.measure.reading import Reading
from thimble_blackjax.measure.readings import LOGS, readings_of
from thimble_blackjax.results.estimate import (
    AVERAGE_PHASE,
    Analysis,
    Estimate,
)
from thimble_blackjax.results.tail_checks import num_elements, tail_of
from thimble_blackjax.stats.ratio import (
    MAX_PHASE_ERROR,
    RESOLVED_SIGMAS,
    ROUNDING,
    unit_of,
    weigh,
)
from thimble_blackjax.stats.tails import AMPLE_CARRIERS, skew_shortfall
from thimble_blackjax.warmup.score import NEGLIGIBLE_ERROR, RELATIVE_ERROR, Relative, absolute

Targets = float | str | Mapping[str, float | str]

DEFAULT_SECONDS = 600.0
MAX_DRAWS = 2**31 - 1
_NEGLIGIBLE_PHASE = 1e-3  # an error at which a measurement that may be zero is done
# With fewer, the error bar is noisy, and stopping when it dips would make it too small.
_MIN_ESS = 400
_LEAST_ESS_PER_SKEW = 25  # effective draws for each unit of squared skewness: Cochran's rule
# Draws times variables after which a run whose phase is still lost in noise gives up, unless the
# user has limited it otherwise. That is about a minute, and the goal lies 25 times further or more.
_HOPELESS_NUMBERS, _LEAST_HOPELESS_DRAWS = 2**25, 2**13
# The share of those draws, and the least number, for which a rare event or a tail is waited for.
_PATIENCE, _LEAST_PATIENCE = 1 / 16, 2**12
# A tail in doubt asks for this many times the draws. It and a skewness may prolong the run by the
# second factor in all, or by the third if the user has set the target.
_DOUBT, _MAX_DEFAULT_DELAY, _MAX_DELAY = 4.0, 64, 2
_SIGNAL = 3.0  # errors from zero, below which a mean may have no relative error to reach
_LEAST_SIZE = 8  # a draw of fewer variables is no cheaper
_FLOW_COST = 32  # a flowed draw takes at least this many times as long
# The first check comes after this many draws times variables, within these numbers of draws. Where
# draws are cheap, more of them show more of what is rare.
_FIRST_NUMBERS, _FIRST_CHECKS = 2**15, (128, 512)
_CHECKS_PER_DOUBLING = 16
# A check predicts the draws that are still needed; the next one comes after this share of them.
_TRUSTED_SHARE = 0.6


class Stage(enum.Enum):
    """How a run treats elements whose errors cannot be trusted yet."""

    WAITING = enum.auto()  # it draws on while they are skewed, or their tails are in doubt
    SETTLED = enum.auto()  # it only asks that they meet the goal
    RESIGNED = enum.auto()  # it leaves those that do not vary, or have heavy tails, to `diagnose`


@dataclasses.dataclass(frozen=True)
class Goal:
    """What ends a run: whichever of the three comes first.

    ``errors`` maps names to absolute or `Relative` errors; None asks for the default precision.
    """

    num_draws: int | None
    errors: dict[str, float | None]
    seconds: float | None
    zero_goal: str = ""  # see `Reading`

    @property
    def is_time_only(self) -> bool:
        return self.num_draws is None and not self.errors

    @property
    def is_default(self) -> bool:
        return None in self.errors.values()

    @property
    def is_relative(self) -> bool:
        return any(isinstance(error, Relative) for error in self.errors.values())


def _target(argument: str, error: float | str) -> float:
    if not isinstance(error, str):
        return checks.number(argument, error, 0, strict=True)
    if not (match := re.fullmatch(r"\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*%\s*", error)):
        raise ValueError(
            f"{argument} must be a number or a percentage, got {error!r}; pass 0.01 for an "
            'absolute error, or "1%" for a relative one.'
        )
    return Relative(checks.number(argument, float(match[1]), 0, strict=True) / 100)


def make_goal(
    observables: Iterable[str],
    num_draws: int | None,
    target_error: Targets | None,
    max_seconds: float | None,
    readings: Sequence[Reading] = (),
) -> Goal:
    """Check the stopping arguments of `sample` or `integrate`."""
    names = [name for reading in readings for name in reading.goals]
    names = names or list(observables) or [AVERAGE_PHASE]
    zero_goal = next((reading.zero_goal for reading in readings), "")
    if num_draws is None and target_error is None and max_seconds is None:
        return Goal(None, dict.fromkeys([*names, *observables]), DEFAULT_SECONDS, zero_goal)
    known = [*observables, AVERAGE_PHASE, *(n for one in readings for n in one.names(observables))]
    if num_draws is not None:
        num_draws = checks.integer("num_draws", num_draws, 1, MAX_DRAWS)
    if max_seconds is not None:
        max_seconds = checks.number("max_seconds", max_seconds, 0, strict=True)
    errors: dict[str, float | None] = {}
    if isinstance(target_error, Mapping):
        if not target_error:
            raise ValueError('target_error names no observable; pass {"name": error} or a number.')
        for name, error in target_error.items():
            checks.choice("target_error's observable", name, known)
            errors[name] = _target(f"target_error[{name!r}]", error)
    elif target_error is not None:
        errors = dict.fromkeys(names, _target("target_error", target_error))
    return Goal(num_draws, errors, max_seconds, zero_goal if errors.keys() & names else "")


def _last_doubling(num_draws: int) -> int:
    return 2 ** num_draws.bit_length() // 2


def next_check(num_draws: int, first: int) -> int:
    """The first draw count above ``num_draws`` at which the errors may be looked at.

    A fixed schedule, so that where a run stops depends on its draws and not on its speed. It holds
    the powers of two, where batches double, and only multiples of the batch size.
    """
    step = _last_doubling(max(num_draws, first)) // _CHECKS_PER_DOUBLING
    return max((num_draws // step + 1) * step, first)


class Checks:
    """The `shortfall` of a growing run; ``records(n)`` gives its first ``n`` draws."""

    def __init__(
        self, goal: Goal, records: Callable[[int], Arrays], description: Json, has_flow: bool
    ) -> None:
        self._goal, self._records, self._description = goal, records, description
        size = sum(math.prod(shape) for _, shape in description["layout"])
        work = max(size, _LEAST_SIZE) * (_FLOW_COST if has_flow else 1)
        self.first = int(np.clip(_last_doubling(_FIRST_NUMBERS // work), *_FIRST_CHECKS))
        self._most = max(_HOPELESS_NUMBERS // work, _LEAST_HOPELESS_DRAWS)
        self._patience = max(_PATIENCE * self._most, _LEAST_PATIENCE)
        self._factors: dict[int, float] = {}

    def shortfall(self, num_draws: int) -> float:
        if num_draws not in self._factors:
            stage = Stage.WAITING if num_draws < self._patience else Stage.SETTLED
            records = self._records(num_draws)
            factor = shortfall(self._goal, records, self._description, stage)
            least = self._description.get(CONTROLS, {}).get("earliest_stop", 0)
            self._factors[num_draws] = float(np.maximum(factor, least / num_draws))
        return self._factors[num_draws]

    def phase_shortfall(self, num_draws: int) -> float:
        """The part of that which the average phase sets, however small the other errors get."""
        goal = Goal(None, {AVERAGE_PHASE: Relative(MAX_PHASE_ERROR)}, None)
        return shortfall(goal, self._records(num_draws), self._description, Stage.SETTLED)

    def reason_to_give_up(self, num_draws: int, seconds: float) -> str | None:
        """Why a run that is short of its goal, after ``seconds`` of drawing, should end anyway."""
        goal = self._goal
        if goal.num_draws is not None or not (goal.is_default or goal.seconds is None):
            return None
        is_late, factor = seconds > DEFAULT_SECONDS, self.shortfall(num_draws)
        is_due = is_late or (num_draws >= self._patience and num_draws == _last_doubling(num_draws))
        if not is_due or (math.isfinite(factor) and not (goal.is_default or goal.is_relative)):
            return None
        rest = shortfall(goal, self._records(num_draws), self._description, Stage.RESIGNED)
        if math.isinf(rest):
            reason = "no_signal" if goal.is_relative and math.isfinite(factor) else "hopeless"
            return reason if is_late or num_draws >= self._most else None
        return "undetermined" if rest <= 1 else None

    def is_worthwhile(self, num_draws: int) -> bool:
        """Whether the goal may be met at this check. A resumed run comes to the same answer."""
        due = _last_doubling(num_draws)
        while due < num_draws:
            factor = self.shortfall(due)
            if not factor < math.inf:
                return math.isnan(factor)
            ahead = int(_TRUSTED_SHARE * due * min(max(factor - 1, 0), 2))
            due = next_check(due + max(ahead - 1, 0), self.first)
        return due == num_draws


def _default_error(entry: Estimate, values: np.ndarray, moduli: np.ndarray) -> np.ndarray:
    """1% of each element, or of its spread where 1% of nearly nothing is out of reach."""
    unit = unit_of(weigh(values, moduli), (0, 1))
    values = values / unit
    mean = weigh(values, moduli).sum(axis=(0, 1)) / moduli.sum()
    variance = weigh(np.abs(values - mean) ** 2, moduli).sum(axis=(0, 1)) / moduli.sum()
    spread = unit * np.sqrt(variance)
    size = np.abs(entry.value)
    # The tail of a correlator need not be more precise than its head.
    scale = np.maximum(size, np.minimum(spread, size.max(initial=0.0)))
    scale = np.where(size <= 3 * np.abs(entry.error), np.maximum(scale, spread), scale)
    return np.maximum(RELATIVE_ERROR * scale, NEGLIGIBLE_ERROR * spread)


@np.errstate(all="ignore")
def shortfall(
    goal: Goal, records: Arrays, description: Json | None = None, stage: Stage = Stage.WAITING
) -> float:
    """How many times these draws the goal's errors need: at most 1 when they are reached.

    Infinite while the average phase is compatible with zero or an element has hardly varied, and
    NaN if a value is not finite.
    """
    analysis = Analysis(records, description or {})
    rows, estimates, constant = analysis.rows, analysis.estimates, analysis.constant
    readings, weights = readings_of(rows), rows.singles
    # A measurement's other estimates have errors that mean something even where no ratio's does.
    ratios = {name for name in goal.errors if name not in analysis.measured or name in LOGS}
    keys = {name: OBSERVABLE + analysis.observable_in(name) for name in goal.errors}
    draws = {name: records.get(key, weights) for name, key in keys.items()}
    if AVERAGE_PHASE in draws:
        draws[AVERAGE_PHASE] = np.exp(1j * np.angle(weights))
    terms = [weigh(values, weights) for values in draws.values()]
    terms += [records.get(batches.BATCH + key, weights) for key in keys.values()]
    if not all(np.isfinite(values).all() for values in terms):
        return math.nan
    phase = estimates[AVERAGE_PHASE]
    factors = [factor for reading in readings for factor in reading.shortfalls(rows, phase.ess)]
    noise = max(phase.error.real, phase.error.imag)
    if ratios and not all(entry.resolved for entry in estimates.values()):
        may_vanish = any(reading.zero_remark for reading in readings)
        is_zero = may_vanish and goal.is_default and noise <= _NEGLIGIBLE_PHASE
        return max(factors) if is_zero else math.inf
    if ratios - {AVERAGE_PHASE}:
        factors.append((noise / abs(phase.value) / MAX_PHASE_ERROR) ** 2)
    count, doubt = num_elements(records), 0.0
    for name, target in goal.errors.items():
        entry, own = estimates[name], keys[name].removeprefix(OBSERVABLE)
        is_log = name in analysis.measured and name in LOGS
        wanted = target or (
            RELATIVE_ERROR if is_log else _default_error(entry, draws[name], np.abs(weights))
        )
        error = np.maximum(np.real(entry.error), np.imag(entry.error))
        if isinstance(target, Relative) and not is_log:
            if stage is Stage.RESIGNED and np.any(np.abs(entry.value) < _SIGNAL * error):
                return math.inf
            wanted = absolute(target, np.maximum(np.abs(entry.value), error))
        exact = error <= ROUNDING * (1.0 if is_log else np.abs(entry.value))
        exact |= target is None and constant.get(name, False)
        is_on_own = analysis.is_on_own(name)
        if (corrected := analysis.corrected.get(name)) is not None:
            exact |= corrected.is_exact
        if name in analysis.on_own:
            exact |= (corrected := analysis.on_own[name].corrected).is_exact
            factors.append(corrected.shortfall.max())
            constant = constant | {name: constant.get(name, False) | is_on_own}  # for the tails
        factor = np.ravel(np.maximum(np.where(exact, 0, error / wanted) ** 2, _MIN_ESS / entry.ess))
        if keys[name] in records and stage is Stage.WAITING:
            tail, skewness = tail_of(rows, own, analysis.plain[own], constant)
            ess = np.ravel(entry.ess)
            least = np.nan_to_num(_LEAST_ESS_PER_SKEW * skewness**2 / ess)
            to_settle = np.fmin(_DOUBT, AMPLE_CARRIERS / tail.carriers) * tail.is_in_doubt()
            needs = skew_shortfall(skewness, ess), least, to_settle
            doubt = np.max(needs, initial=doubt)
        elif keys[name] in records and stage is Stage.RESIGNED:
            tail = tail_of(rows, own, analysis.plain[own], constant)[0]
            is_heavy = goal.is_default and tail.is_heavy(count)
            factor = np.where(is_heavy | np.ravel(analysis.unvaried.get(own, False)), 0.0, factor)
        factors.append(np.where(np.isnan(factor), math.inf, factor).max(initial=0.0))
    delay = _MAX_DEFAULT_DELAY if goal.is_default else _MAX_DELAY
    return float(max(*factors, min(doubt, delay * max(factors))))


def _duration(seconds: float) -> str:
    units = (("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
    name, length = next((unit for unit in units if seconds >= 2 * unit[1]), units[-1])
    return f"{seconds / length:,.0f} {name}"


def complaint(
    goal: Goal, reason: str, num_draws: int, factor: float | None, seconds: float = 0.0
) -> str | None:
    """What to tell the user of a run that ended for ``reason`` short of its goal, if it did."""
    done = f"after {num_draws} draws a chain"
    if reason == "interrupted":
        return f"Interrupted {done}; the result holds those."
    if reason == "not_finite":
        return f"Stopped {done}, because an observable is not finite and has no error; correct it."
    if reason == "size":
        return f"Stopped {done}, the most that fit in memory; run other seeds for more."
    if reason == "undetermined":
        return (
            f"Stopped {done}, because an observable has hardly varied or has a heavy tail, so its "
            "error cannot be brought to the goal; pass max_seconds to go on."
        )
    if reason == "no_signal":
        return (
            f"Stopped {done}, with a mean still compatible with zero, so a relative error may be "
            "out of reach; pass an absolute target_error for it, or max_seconds to go on. If it is "
            "the real part of a complex observable, measure that one, which can have a contour."
        )
    if reason == "hopeless":
        least = (1 / (RESOLVED_SIGMAS * MAX_PHASE_ERROR)) ** 2 * seconds
        other = f", or {goal.zero_goal}" if goal.zero_goal else ""
        return (
            f"Stopped {done}, with the average phase still compatible with zero: the goal would "
            f"take over {_duration(least)}, perhaps far more; pass max_seconds to go on{other}."
        )
    is_default = goal.is_default
    if factor is not None and factor > 1:
        limit = "the default limit of 10 minutes" if is_default else reason
        target = "a 1% error" if is_default else "target_error"
        need = (
            f"which needs about {factor:.2g} times the draws"
            + (f", or {_duration(factor * seconds)}" if seconds else "")
            if math.isfinite(factor)
            else "with no error bar to extrapolate from"
        )
        remedy = "pass target_error or max_seconds" if is_default else f"raise {reason}"
        return f"Stopped by {limit} {done}, short of {target}, {need}; {remedy} to go on."
    if reason == "max_seconds" and goal.num_draws is not None and not goal.errors:
        return f"Stopped by max_seconds {done}, of the {goal.num_draws} asked; raise it to go on."
    return None
