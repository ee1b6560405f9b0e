"""Tuning a bridge on pilot draws, for the least time to a given error of the integral."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np

from thimble_blackjax._core.types import Positions, PRNGKey, Reals
from thimble_blackjax.domains.space import Space
from thimble_blackjax.measure.integral.annealing import Schedule, points_of
from thimble_blackjax.measure.integral.bridge import Bridge, Divide, features
from thimble_blackjax.measure.integral.reference_fit import (
    MAX_PADDED,
    fit_mixture,
    fit_windows,
    padded,
    unit_gaussian,
    with_tails,
)
from thimble_blackjax.samplers.base import Setup
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.samplers.jumps import Modes
from thimble_blackjax.samplers.worldvolume import WorldvolumeHMC
from thimble_blackjax.stats.bridge import balance
from thimble_blackjax.stats.ratio import mean_of, reweight, weights_of
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.pilot.density import evaluate

_HELD_BACK = 0.25  # of the pilot's draws
_NUM_SLICES = (4, 8)  # of the worldvolume, each of which may get a Gaussian of its own
_LENGTHS = (8, 24, 72, 216, 648, 1944, 5832)
_FIRST_STEP_SIZE, _MAX_STEP_SIZE, _STEP_FACTOR = 0.5, 1.3, 1.6
_MAX_MOVES = 4  # of one setting at one length
_DIRECT_PASSES, _TRIAL_PASSES, _FINAL_PASSES = 256, 16, 64
# Overlaps: one that a trial can measure, and one beyond which more steps do not pay.
_LEAST_OVERLAP, _GOOD_OVERLAP = 0.08, 0.35
_HOPELESS_GAP = 30.0  # between the two ways' log-weights; the overlap is then out of sight
_OUTLIER = 8.0  # a log-weight further off than this counts by its logarithm
_MAX_STRIDE = 16
_SLOW_CROSSING = 20  # draws for each independent side, beyond which the chains jump
_LEAST_VARIANCE = 0.05  # of a pass: a trial cannot vouch for less


class _Trial(NamedTuple):
    schedule: Schedule
    log_scale: float
    overlap: float

    @property
    def work(self) -> int:
        return 2 * (int(self.schedule.num_steps) + 1)


class _Costs(NamedTuple):
    """Of one draw: its work in gradients, and what it adds to the variance of the log-integral."""

    work: float
    variance: float

    def best_stride(self, trial: _Trial) -> tuple[int, float]:
        """The draws between passes, and the work for unit variance that results."""
        variance = max(2 / max(trial.overlap, 1e-9) - 2, _LEAST_VARIANCE)
        strides = np.arange(1, _MAX_STRIDE + 1)
        totals = (self.variance + strides * variance) * (self.work + trial.work / strides)
        return int(strides[totals.argmin()]), float(totals.min())


def _costs(setup: Setup, pilot: Mapping[str, np.ndarray]) -> _Costs:
    weights = weights_of(pilot["phase"], pilot["log_weight"])
    phase, error, _, _ = reweight(weights, abs(weights))
    variance = weights.size * max(error.real, error.imag) ** 2 / (abs(phase) ** 2 + abs(error) ** 2)
    if isinstance(sampler := setup.sampler, HMC):
        rungs = 1 if sampler.heating is None else int(sampler.heating.num_rungs)
        work = float(sampler.num_integration_steps) * rungs + 2
    else:  # the gradient of a flow's determinant costs several solves, or several Jacobians
        solves = 3 * setup.model.size if isinstance(sampler, WorldvolumeHMC) else 3
        work = float(pilot["flow_evaluations"].mean()) / solves + 1
    return _Costs(work, float(np.nan_to_num(variance)))


def _divide(coordinates: Reals) -> Divide:
    """The plane midway between the chains, across the direction in which they differ most."""
    low, medians, high = np.quantile(coordinates, [0.25, 0.5, 0.75], axis=1)
    spreads = np.median(high - low, axis=0) + 1e-3 * np.ptp(medians, axis=0) + 1e-150
    normal = np.linalg.svd((medians - medians.mean(axis=0)) / spreads, False)[2][0] / spreads
    heights = np.median(coordinates @ normal, axis=1)
    return Divide(normal, (heights.min() + heights.max()) / 2)


def _labellings(setup: Setup, points: Positions, sides: np.ndarray) -> list[np.ndarray]:
    """Ways to part the draws that the sampler knows of, or that its chains have shown."""
    model, _, sampler = setup
    labellings = [sides]
    if isinstance(sampler, WorldvolumeHMC):
        ranks = np.argsort(np.argsort(points[:, -1]))
        labellings += [ranks * count // len(ranks) for count in _NUM_SLICES]
    hmc = getattr(sampler, "hmc", None)
    if (modes := getattr(sampler, "modes", None) or getattr(hmc, "modes", None)) is not None:
        positions = points / (1.0 if model.units is None else model.units)
        labellings.append(np.asarray(_locate(modes, positions, model.space)))
    return labellings


@jax.jit
def _locate(modes: Modes, positions: jax.Array, space: Space) -> jax.Array:
    return jax.lax.map(lambda position: modes.locate(position, space)[0], positions)


def _period(setup: Setup) -> Reals:
    """Of each coordinate of a pass. The worldvolume has one more, which is open."""
    period = np.asarray(setup.model.in_user_units(setup.model.space.extent))
    return np.append(period, [np.inf] * isinstance(setup.sampler, WorldvolumeHMC))


def stand_in(setup: Setup) -> Bridge | None:
    """For a small model, a bridge with the shapes that the tuned one most likely has."""
    period = _period(setup)
    if len(period) > MAX_PADDED:
        return None
    windows = fit_windows(np.zeros((1, len(period))), period)
    return Bridge(padded(unit_gaussian(len(period))), windows, _schedule(0), Divide(period, 0.0))


def _untuned(
    setup: Setup, points: Positions, random: np.random.Generator
) -> tuple[Bridge, Positions, bool]:
    """A bridge without steps for draws (chain, draw, N), those held back, and if it has tails."""
    size, period = points.shape[2], _period(setup)
    divide = _divide(features(points, period))
    cut = max(int(points.shape[1] * (1 - _HELD_BACK)), 1)
    seen, unseen = points[:, :cut].reshape(-1, size), points[:, cut - 1 :].reshape(-1, size)
    labellings = _labellings(setup, seen, divide.sides(seen, period))
    windows = fit_windows(seen, period)
    seen, held_back = (
        np.asarray(windows.unrolled(x, random.uniform(size=x.shape))) for x in (seen, unseen)
    )

    def logdensity_fn(rows: Positions) -> Reals:
        heights = evaluate(setup.model, setup.contour, rows).action.real
        return np.asarray(windows.log_value(rows)) - heights

    if isinstance(setup.sampler, HMC):  # the warm-up has compiled its density and gradient
        slopes = np.asarray(windows.slopes(seen)) - evaluate(setup.model, setup.contour, seen).slope
        bulk = fit_mixture(seen, slopes, labellings, held_back, random)
        mixture = with_tails(bulk, logdensity_fn, held_back, np.isinf(period), random)
    else:
        bulk = mixture = fit_mixture(seen, None, labellings, held_back, random)
    bridge = Bridge(padded(mixture), windows, _schedule(0), divide)
    return bridge, random.permutation(unseen), mixture is not bulk


def _schedule(num_steps: int) -> Schedule:
    return Schedule(np.int64(num_steps), np.float64(_FIRST_STEP_SIZE), np.float64(1))


def tune_bridge(
    setup: Setup, pilot: Mapping[str, np.ndarray], rng_key: PRNGKey, deadline: float | None
) -> tuple[Bridge, float]:
    """The bridge for a sampler whose records (chain, draw) are ``pilot``, and its overlap."""
    random = np.random.default_rng(np.asarray(jax.random.bits(rng_key, (4,))))
    points = points_of(setup, pilot["point"])
    bridge, starts, has_tails = _untuned(setup, points, random)
    costs = _costs(setup, pilot)

    # Every trial has the same random numbers, which makes close ones easier to rank.
    def log_weights(schedule: Schedule, count: int) -> Reals:
        some, tried = starts[:count], bridge.replace(schedule=schedule)
        return tried.log_weights(setup, rng_key, 0, np.arange(len(some)), some).T

    @np.errstate(all="ignore")
    def gap(schedule: Schedule) -> float:
        """The variance of the log-weights, were they normal; failed passes count as very bad."""
        forward, reverse = log_weights(schedule, _TRIAL_PASSES)
        level = np.median(reverse)
        misses = np.nan_to_num([reverse - level, level - forward])
        return float(2 * _OUTLIER * np.mean(np.arcsinh(misses / _OUTLIER)))

    def trial(schedule: Schedule, count: int) -> _Trial:
        return _Trial(schedule, *balance(*log_weights(schedule, count)))

    def improved(schedule: Schedule) -> tuple[Schedule, float]:
        """A descent in the step size, then in the power, that ends when time does."""
        least = gap(schedule)
        for name, factors in (("step_size", (1 / _STEP_FACTOR, _STEP_FACTOR)), ("power", (1.5,))):
            for factor in factors:
                before = schedule
                for _ in range(_MAX_MOVES):
                    other = schedule._replace(**{name: getattr(schedule, name) * factor})
                    if other.step_size > _MAX_STEP_SIZE or is_past(deadline):
                        break
                    if not (value := gap(other)) < 0.95 * least:
                        break
                    schedule, least = other, value
                if schedule is not before:
                    break
        return schedule, least

    trials, schedule = [trial(_schedule(0), _DIRECT_PASSES)], _schedule(0)
    for length in _LENGTHS:
        last = trials[-1]
        # Even a perfect bridge of this length may cost more than the last one.
        hope = costs.best_stride(_Trial(_schedule(length), 0.0, 1.0))[1]
        is_enough = last.overlap > _LEAST_OVERLAP and costs.best_stride(last)[1] < 1.5 * hope
        if is_enough or last.overlap > _GOOD_OVERLAP or is_past(deadline):
            break
        schedule, least = improved(schedule._replace(num_steps=np.int64(length)))
        is_last = length == _LENGTHS[-1] or is_past(deadline)
        if least < _HOPELESS_GAP or is_last:
            trials.append(trial(schedule, _TRIAL_PASSES if is_past(deadline) else _FINAL_PASSES))
    usable = [one for one in trials if one.overlap > _LEAST_OVERLAP] or trials[-1:]
    best = min(usable, key=lambda one: costs.best_stride(one)[1])
    sides = bridge.divide.sides(points, np.asarray(bridge.windows.period))
    is_useful = has_tails or not mean_of(1.0 * sides).ess > sides.size / _SLOW_CROSSING
    is_useful |= points.shape[2] <= MAX_PADDED  # the pilot has compiled the jumps anyway
    # Only HMC's state is no more than a position. Jumps may take as much work as its draws.
    share = min(costs.work / best.work, 1.0) * (is_useful and isinstance(setup.sampler, HMC))
    tuned = bridge.replace(
        schedule=best.schedule,
        log_scale=np.float64(best.log_scale),
        stride=np.int64(costs.best_stride(best)[0]),
        jump_share=np.float64(share),
    )
    return tuned, best.overlap
