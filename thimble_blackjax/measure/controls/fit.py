"""The choice among the fields, and their coefficients, by least squares on a pilot's draws.

Every choice is judged on the half of the draws that its coefficients were not fitted to.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.types import Complexes, Fields, Reals
from thimble_blackjax.measure.controls.basis import widest_basis
from thimble_blackjax.measure.controls.curvature import SHARED, shares_of
from thimble_blackjax.measure.controls.lie import LieBasis
from thimble_blackjax.measure.controls.reading import widening
from thimble_blackjax.measure.controls.residuals import (
    Basis,
    Controls,
    block_for,
    in_blocks,
)
from thimble_blackjax.measure.controls.thinning import Thinning, best_stride
from thimble_blackjax.stats import tails
from thimble_blackjax.stats.ratio import pulls, reweight, unit_of, weigh
from thimble_blackjax.tracing.flat import FlatModel

_MAX_NUMBERS = 2**22  # of the pilot's residuals
_JUDGES = 6  # elements by which the fields are chosen
_LEAST_SAVING, _LEAST_GAIN = 1.15, 1.5  # by one more source, and by all for one element
_EXACT = 1e-12  # a share of the variance that leaves nothing to gain
_AMPLE_CARRIERS, _DRAWS_PER_ESS = 40, 2
_RIDGE = 1e-12
_ROUNDING = 1e-8  # of a residual that a symmetry makes zero, in the variables' scales
_FAILED = 6.0  # errors from zero, at which a residual's mean shows that an identity fails


class Pilot(NamedTuple):
    """Draws as (chain, draw, ...), which the control variates will not be applied to."""

    fields: Fields
    gradients: Fields
    weights: Complexes
    values: Complexes  # the observables' elements that may be corrected
    elements: np.ndarray  # their numbers among all


class Stakes(NamedTuple):
    """What the score needs to know of the run."""

    draw_work: float
    max_work: float  # of one draw's residuals
    targets: Reals | None = None  # the error that the goal allows each element, if there is one
    may_thin: bool = False  # if the draws are yet to be made


class Score(NamedTuple):
    """What some control variates leave of the variance, and of the work to a given error."""

    share: float
    work: float


def _carriers(series: Complexes) -> Reals:
    """The effective number of draws that make up each column's variance."""
    squares = series.real**2 + series.imag**2
    return squares.sum(axis=0) ** 2 / np.sum(squares**2, axis=0)


def _fewest_carriers(num_draws: int) -> float:
    """An infinite variance rests on a few draws, however many there are."""
    return math.sqrt(num_draws) / 6


class _Regression:
    """Least squares for one element, on any subset of its residuals."""

    def __init__(self, residuals: Complexes, values: Complexes, weights: Complexes) -> None:
        """The arguments are (draw, ...), with the halves of all chains apart."""
        values = values - shares_of(weights) @ values
        series = weigh(np.column_stack([residuals, np.ones(len(values)), values]), weights)
        self._units = unit_of(series, 0) * np.linalg.norm(series / unit_of(series, 0), axis=0)
        self._halves = np.array_split(series / self._units, 2)
        self._grams = [half.conj().T @ half for half in self._halves]

    def _solved(self, gram: Complexes, chosen: np.ndarray) -> Complexes:
        """The coefficients of all columns, in the sum that is left of the last one."""
        used = np.append(np.flatnonzero(chosen), len(chosen))
        solution = np.append(np.zeros(len(chosen) + 1, complex), 1)
        matrix = gram[np.ix_(used, used)] + _RIDGE * np.eye(len(used))
        solution[used] = -np.linalg.solve(matrix, gram[used, -1])
        return solution

    def coefficients(self, chosen: np.ndarray) -> Complexes:
        return -(self._solved(np.add(*self._grams), chosen) * self._units[-1] / self._units)[:-2]

    def _left(self, chosen: np.ndarray) -> Complexes:
        pairs = zip(self._halves, self._grams[::-1], strict=True)
        return np.concatenate([half @ self._solved(gram, chosen) for half, gram in pairs])

    def share_left(self, chosen: np.ndarray) -> float:
        """Of the variance, with the allowance that an estimate makes for rare draws."""
        if (share := float(np.linalg.norm(left := self._left(chosen))) ** 2) < _EXACT:
            return _EXACT
        return float(np.fmin(share * widening(_carriers(left)) ** 2, 1.0))

    def least_draws(self, chosen: np.ndarray) -> float:
        """For the mean of what is left to be normal."""
        if (size := np.linalg.norm(left := self._left(chosen))) ** 2 < _EXACT:
            return 0.0
        for_skew = tails.skew_shortfall(tails.skewness((left - left.mean())[None] / size), 1.0)
        return _DRAWS_PER_ESS * float(max(*for_skew, _AMPLE_CARRIERS * len(left) / _carriers(left)))


def _greedy(count: int, score: Callable[[frozenset[int]], Score]) -> frozenset[int]:
    """Options are added one by one while they lower the variance; the best set on the way wins.

    The last option is of no use without another.
    """
    path: list[frozenset[int]] = [frozenset()]
    while True:
        trials = [path[-1] | {option} for option in range(count + 1) if option not in path[-1]]
        trials += [frozenset({0, count})] * (len(path) == 1)
        trials = [x for x in trials if _LEAST_SAVING * score(x).share < score(path[-1]).share]
        if not trials:
            return min(path, key=lambda x: score(x).work * _LEAST_SAVING ** (len(x) / 2))
        path.append(min(trials, key=lambda x: score(x).work))


def _affordable(basis: Basis | LieBasis, model: FlatModel, max_work: float) -> Basis | LieBasis:
    """Without the options that are too dear by themselves."""
    count = len(basis.sources)
    options: frozenset[int] = frozenset()
    for option in (0, count, *range(1, count)):
        if basis.pruned(options | {option})[0].work(model) <= max_work:
            options |= {option}
    return basis.pruned(options)[0]


def _sound(residuals: Complexes, weights: Complexes) -> np.ndarray | None:
    """Which residuals (chain, draw, residual) have a variance; None if one has a mean."""
    weighted = weigh(residuals, weights)
    series = weighted.reshape(weights.size, -1)
    is_sound = _carriers(series) >= _fewest_carriers(weights.size)
    is_sound &= abs(series).max(axis=0) > _ROUNDING * abs(weights).max()
    tested = np.flatnonzero(is_sound)
    value, error, _, _ = reweight(weighted[:, :, tested[:: 1 + len(tested) // 64]], abs(weights))
    return None if np.any(pulls(value, error, 10.0) > _FAILED) else is_sound


def fitted(model: FlatModel, pilot: Pilot, stakes: Stakes) -> Controls | None:
    """The control variates that leave the least work to a given error; None if none lower it."""
    # Numbers beyond the range of floating point must not cost a run its draws.
    with np.errstate(all="ignore"), contextlib.suppress(np.linalg.LinAlgError):
        return _fitted(model, pilot, stakes)
    return None


def _fitted(model: FlatModel, pilot: Pilot, stakes: Stakes) -> Controls | None:
    order = np.random.default_rng(0).permutation(np.flatnonzero(pilot.weights))
    units = unit_of(pilot.values, (0, 1))
    spreads = units * (pilot.values / units).std(axis=(0, 1))
    live = np.flatnonzero(np.isfinite(spreads) & (spreads > 1e-12 * abs(pilot.values[0, 0])))
    if not live.size or not order.size:
        return None
    shuffled = np.unravel_index(order, pilot.weights.shape)
    fields, gradients, weights = (x[shuffled] for x in pilot[:3])
    if (basis := widest_basis(model, fields, gradients, weights, pilot.elements[live])) is None:
        return None
    basis = _affordable(basis, model, stakes.max_work)
    if not len(owners := basis.owners):
        return None
    length = min(pilot.weights.shape[1], max(_MAX_NUMBERS // len(owners) // len(pilot.weights), 64))
    # Draw by draw, so that each half of the rows holds one half of every chain.
    fields, gradients, weights, values = (x[:, :length].swapaxes(0, 1) for x in pilot[:4])
    fields, gradients = (x.reshape(-1, model.size) for x in (fields, gradients))
    residuals = in_blocks(basis.residuals(model), fields, gradients, block_for(model, 1.0))
    is_sound = _sound(residuals.reshape(*weights.shape, -1).swapaxes(0, 1), weights.T)
    if is_sound is None:
        return None

    def regression(index: int, kept: np.ndarray) -> tuple[np.ndarray, _Regression]:
        own = np.flatnonzero(kept & np.isin(owners, [SHARED, pilot.elements[index]]))
        return own, _Regression(residuals[:, own], values[..., index].ravel(), weights.ravel())

    if stakes.targets is None:
        needs, judges = None, live[:: 1 + (len(live) - 1) // _JUDGES]
    else:
        needs = (spreads / stakes.targets) ** 2
        judges = live[np.argsort(-needs[live], kind="stable")[:_JUDGES]]
    trials = [regression(index, is_sound) for index in judges.tolist()]

    @functools.cache
    def score(options: frozenset[int]) -> Score:
        smaller, kept = basis.pruned(options)
        shares = np.array([trial.share_left(kept[own]) for own, trial in trials])
        share = np.exp(np.log(shares).mean())
        if needs is not None:  # the others break ties
            share = share**0.1 * (np.max(shares * needs[judges]) / needs[judges].max()) ** 0.9
        return Score(share, share * (1 + smaller.work(model) / stakes.draw_work))

    options = _greedy(len(basis.sources), score)
    if not score(options).work * _LEAST_GAIN < 1:
        return None
    smaller, kept = basis.pruned(options)
    coefficients, places, least = [], [], [0.0]
    for index in live.tolist():
        own, found = regression(index, kept & is_sound)
        if found.share_left(chosen := np.ones(len(own), bool)) * _LEAST_GAIN < 1:
            coefficients.append(found.coefficients(chosen))
            places.append([np.cumsum(kept)[own] - 1, np.full(len(own), index)])
            least += [found.least_draws(chosen)] * (index in judges)
    if not coefficients:
        return None
    block = block_for(model, stakes.draw_work + smaller.work(model))
    parts = np.concatenate(coefficients), np.hstack(places), len(pilot.elements)
    controls = Controls(smaller, *parts, block, max(least))
    if not stakes.may_thin:
        return controls
    corrected = np.unique(controls.places[1])
    left = values - controls.sums(residuals[:, kept]).reshape(values.shape)
    cost = smaller.work(model) / stakes.draw_work
    stride, means = best_stride(left[..., corrected].swapaxes(0, 1), weights.T, cost)
    guesses = np.full(len(pilot.elements), np.nan, complex)
    guesses[corrected] = means
    thinning = Thinning(stride, guesses, pilot.elements) if stride > 1 else None
    return controls.replace(least_draws=stride * max(least), thinning=thinning)
