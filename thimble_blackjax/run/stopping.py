"""When a run has enough draws."""

import dataclasses
import math
from collections.abc import Callable, Iterable, Mapping

import numpy as np

from thimble_blackjax import _checks
from thimble_blackjax.presets import HMC_KERNEL
from thimble_blackjax.results import batches
from thimble_blackjax.results.batches import OBSERVABLE, Arrays
from thimble_blackjax.results.estimate import (
    AVERAGE_PHASE,
    INTEGRAL_OF,
    LOG_INTEGRAL,
    Estimate,
    estimate_records,
    integral_names,
)
from thimble_blackjax.stats import bridge
from thimble_blackjax.stats.ratio import (
    MAX_PHASE_ERROR,
    RESOLVED_SIGMAS,
    ROUNDING,
    weigh,
    weights_of,
)

DEFAULT_SECONDS = 600.0
MAX_DRAWS = 2**31 - 1
_RELATIVE_ERROR = 0.01
_NEGLIGIBLE_ERROR = 0.002  # of an observable's spread
_NEGLIGIBLE_PHASE = 1e-3  # an error at which an integral that is compatible with zero is done
_BRIDGE_MARGIN = 3.0  # over the counts at which a bridge gives a finding
# With fewer, the error bar is noisy, and stopping when it dips would make it too small.
_MIN_ESS = 400
_ESS_PER_SKEW, _MAX_SKEW_ESS = 100, 20_000  # the first is for each unit of squared skewness
# Draws times variables after which a run whose phase is still lost in noise gives up, unless the
# user has limited it otherwise. That is about a minute, and the goal lies 25 times further or more.
_HOPELESS_NUMBERS, _LEAST_HOPELESS_DRAWS, _LEAST_HOPELESS_SIZE = 2**25, 2**13, 8
_FLOW_COST = 32  # a flowed draw takes at least this many times as long
# The first check. Draws on the plane are cheap, and more of them show more of what is rare.
_FIRST_CHECK, _FIRST_PLANE_CHECK = 128, 512
_CHECKS_PER_DOUBLING = 16
# Checks between two doublings start at this share of the draws that the last doubling predicted.
_EARLIEST_SHARE = 0.75


@dataclasses.dataclass(frozen=True)
class Goal:
    """What ends a run: whichever of the three comes first.

    ``errors`` maps names to absolute errors; None as an error asks for the default precision.
    Those in ``integrals`` are of integrals, whose errors mean something even where no ratio's does.
    """

    num_draws: int | None
    errors: dict[str, float | None]
    seconds: float | None
    integrals: frozenset[str] = frozenset()

    @property
    def is_time_only(self) -> bool:
        return self.num_draws is None and not self.errors

    @property
    def is_default(self) -> bool:
        return None in self.errors.values()


def make_goal(
    observables: Iterable[str],
    num_draws: int | None,
    target_error: float | Mapping[str, float] | None,
    max_seconds: float | None,
    is_integral: bool = False,
) -> Goal:
    """Check the stopping arguments of `sample` or `integrate`."""
    names = [LOG_INTEGRAL] if is_integral else list(observables) or [AVERAGE_PHASE]
    if num_draws is None and target_error is None and max_seconds is None:
        return Goal(None, dict.fromkeys([*names, *observables]), DEFAULT_SECONDS)
    known = [*observables, AVERAGE_PHASE, *(integral_names(observables) if is_integral else ())]
    if num_draws is not None:
        num_draws = _checks.integer("num_draws", num_draws, 1, MAX_DRAWS)
    if max_seconds is not None:
        max_seconds = _checks.number("max_seconds", max_seconds, 0, strict=True)
    errors: dict[str, float | None] = {}
    if isinstance(target_error, Mapping):
        if not target_error:
            raise ValueError('target_error names no observable; pass {"name": error} or a number.')
        for name, error in target_error.items():
            _checks.choice("target_error's observable", name, known)
            errors[name] = _checks.number(f"target_error[{name!r}]", error, 0, strict=True)
    elif target_error is not None:
        errors = dict.fromkeys(names, _checks.number("target_error", target_error, 0, strict=True))
    integrals = frozenset(errors) - {*observables, AVERAGE_PHASE, LOG_INTEGRAL}
    return Goal(num_draws, errors, max_seconds, integrals)


def _last_doubling(num_draws: int) -> int:
    return 2 ** num_draws.bit_length() // 2


def next_check(num_draws: int, kernel: str) -> int:
    """The first draw count above ``num_draws`` at which the errors may be looked at.

    A fixed schedule, so that where a run stops depends on its draws and not on its speed. It holds
    the powers of two, where batches double, and only multiples of the batch size.
    """
    first = _FIRST_PLANE_CHECK if kernel == HMC_KERNEL else _FIRST_CHECK
    step = _last_doubling(max(num_draws, first)) // _CHECKS_PER_DOUBLING
    return max((num_draws // step + 1) * step, first)


class Checks:
    """The `shortfall` of a growing run; ``records(n)`` gives its first ``n`` draws."""

    def __init__(self, goal: Goal, records: Callable[[int], Arrays]) -> None:
        self._goal, self._records = goal, records
        self._factors: dict[int, float] = {}

    def shortfall(self, num_draws: int) -> float:
        if num_draws not in self._factors:
            self._factors[num_draws] = shortfall(self._goal, self._records(num_draws))
        return self._factors[num_draws]

    def is_worthwhile(self, num_draws: int) -> bool:
        """Whether the goal may be met at this check. A resumed run comes to the same answer."""
        earlier = _last_doubling(num_draws)
        needed = earlier * self.shortfall(earlier)
        return num_draws == earlier or not num_draws < _EARLIEST_SHARE * needed


def _default_error(entry: Estimate, values: np.ndarray, moduli: np.ndarray) -> np.ndarray:
    """1% of each element, or of its spread where 1% of nearly nothing is out of reach."""
    mean = weigh(values, moduli).sum(axis=(0, 1)) / moduli.sum()
    spread = np.sqrt(weigh(np.abs(values - mean) ** 2, moduli).sum(axis=(0, 1)) / moduli.sum())
    size = np.abs(entry.value)
    # The tail of a correlator need not be more precise than its head.
    scale = np.maximum(size, np.minimum(spread, size.max(initial=0.0)))
    scale = np.where(size <= 3 * np.abs(entry.error), np.maximum(scale, spread), scale)
    return np.maximum(_RELATIVE_ERROR * scale, _NEGLIGIBLE_ERROR * spread)


def _bridge_shortfalls(records: Arrays) -> list[float]:
    """The like factors for a bridge. Chains that never cross are reported, and not waited for."""
    passes = batches.bridge_terms(records).num_passes()
    crossings = bridge.num_crossings(records[bridge.SIDE])
    factors = [_BRIDGE_MARGIN * bridge.MIN_PASSES / max(passes, 1)]
    return factors + ([_BRIDGE_MARGIN * bridge.MIN_CROSSINGS / crossings] if crossings else [])


@np.errstate(all="ignore")
def _skew_shortfall(weights: np.ndarray, ess: float) -> float:
    """The like factor for an average phase so near 1 that a few rare draws make all its error.

    A short run that has met too few of them is both too high and too sure.
    """
    offsets = (weights / weights.mean()).real - 1
    skew = np.mean(offsets**3) / offsets.std() ** 3 if offsets.std() > ROUNDING else 0.0
    return float(np.nan_to_num(min(_ESS_PER_SKEW * skew**2, _MAX_SKEW_ESS) / ess))


def shortfall(goal: Goal, records: Arrays) -> float:
    """How many times these draws the goal's errors need: at most 1 when they are reached.

    Infinite while the average phase is compatible with zero, NaN if a value is not finite.
    """
    estimates = estimate_records(records, {})
    weights = weights_of(records["phase"], records["log_weight"])
    is_integral, ratios = bridge.LOG_SCALE in records, set(goal.errors) - goal.integrals
    keys = {
        name: OBSERVABLE + (name.removeprefix(INTEGRAL_OF) if name in goal.integrals else name)
        for name in goal.errors
    }
    draws = {name: records.get(key, weights) for name, key in keys.items()}
    if AVERAGE_PHASE in draws:
        draws[AVERAGE_PHASE] = np.exp(1j * np.angle(weights))
    terms = [weigh(values, weights) for values in draws.values()]
    terms += [records.get(batches.BATCH + key, weights) for key in keys.values()]
    if not all(np.isfinite(values).all() for values in terms):
        return math.nan
    factors, phase = _bridge_shortfalls(records) if is_integral else [], estimates[AVERAGE_PHASE]
    if is_integral and phase.resolved:
        factors.append(_skew_shortfall(weights, float(phase.ess)))
    noise = max(phase.error.real, phase.error.imag)
    if ratios and not all(entry.resolved for entry in estimates.values()):
        is_zero = is_integral and goal.is_default and noise <= _NEGLIGIBLE_PHASE
        return max(factors) if is_zero else math.inf
    if ratios - {AVERAGE_PHASE}:
        factors.append((noise / abs(phase.value) / MAX_PHASE_ERROR) ** 2)
    for name, target in goal.errors.items():
        entry = estimates[name]
        with np.errstate(all="ignore"):
            is_log = is_integral and name == LOG_INTEGRAL
            wanted = target or (
                _RELATIVE_ERROR if is_log else _default_error(entry, draws[name], np.abs(weights))
            )
            error = np.maximum(np.real(entry.error), np.imag(entry.error))
            exact = error <= ROUNDING * (1.0 if is_log else np.abs(entry.value))
            factor = np.maximum(np.where(exact, 0, error / wanted) ** 2, _MIN_ESS / entry.ess)
        factors.append(np.where(np.isnan(factor), math.inf, factor).max(initial=0.0))
    return float(max(factors))


def is_hopeless(goal: Goal, kernel: str, num_draws: int, size: int, seconds: float) -> bool:
    """Whether a run that has no average phase yet, after ``seconds`` of drawing, should end."""
    is_open_ended = goal.num_draws is None and (goal.is_default or goal.seconds is None)
    work = max(size, _LEAST_HOPELESS_SIZE) * (1 if kernel == HMC_KERNEL else _FLOW_COST)
    most = max(_HOPELESS_NUMBERS // work, _LEAST_HOPELESS_DRAWS)
    return is_open_ended and (num_draws >= most or seconds > DEFAULT_SECONDS)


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
    if reason == "hopeless":
        least = (1 / (RESOLVED_SIGMAS * MAX_PHASE_ERROR)) ** 2 * seconds
        other = ', or an absolute target_error={"integral": ...}' * (LOG_INTEGRAL in goal.errors)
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
