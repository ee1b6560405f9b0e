"""Means with their control variates taken off, where the corrected series can be trusted."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from thimble_blackjax._core.types import Json
from thimble_blackjax.measure.batches import CONTROLS, OBSERVABLE, Rows
from thimble_blackjax.stats import tails
from thimble_blackjax.stats.pairs import from_pairs, to_pairs
from thimble_blackjax.stats.ratio import pulls, reweight, threshold, unit_of, weigh

SELECTED = "selected"  # in a description: the model's elements that each cut observable holds
_FEWEST_ROWS, _MIN_ESS, _MAX_R_HAT = 16, 100, 1.1
_CARRIERS_OF_DOUBT = 4  # an error that rests on so many blocks of draws is doubled
_LEAST_DISTANCE = 4.5  # as for the other identities
_LEAST_GAIN = 0.9  # in the error


def widening(carriers: np.ndarray) -> np.ndarray:
    """The factor on an error that rests on few draws, and so lacks those that are rarer still."""
    return 1 + _CARRIERS_OF_DOUBT / carriers


def weight_mark(log_weight: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """Stored beside the control variates, whose means vanish under that weight alone."""
    return from_pairs(np.nan_to_num(np.stack([log_weight, phase], axis=-1)))


class Corrected(NamedTuple):
    """One observable's mean with its control variates. The arrays have its shape."""

    value: np.ndarray
    error: np.ndarray
    factors: np.ndarray  # on the residuals of each part, as pairs; zero where the plain one stands
    shortfall: np.ndarray  # how many times these draws it needs to trust its error
    is_exact: np.ndarray  # no variance is left, so more draws would not lower the error
    distance: np.ndarray  # of the plain mean from this one, in errors, if it is too large


class Corrections:
    """The control variates of a run's rows. Its first rows may have none."""

    key = CONTROLS  # of the records' entry, and of its layout in the description

    def __init__(self, rows: Rows, description: Json, redundancy: float) -> None:
        self._rows, self._redundancy, self._places = rows, redundancy, {}
        if not description.get(self.key) or self.key not in rows or not rows[self.key].size:
            return
        is_blank = np.isnan(rows[self.key][:, :, 0])
        starts = np.logical_and.accumulate(is_blank, axis=1).sum(axis=1)
        # A merged run may hold chains that have none. Nothing is then taken from those.
        self._has_any = starts < is_blank.shape[1]
        self._first = int(starts[self._has_any].max(initial=0))
        if not self._has_any.any() or is_blank.shape[1] - self._first < _FEWEST_ROWS:
            return
        marks = weight_mark(rows["log_weight"], rows["phase"])
        if np.any((marks != rows[self.key][:, :, -1])[self._has_any, self._first :]):
            return
        self._precision = description[self.key]["precision"]
        for name, (start, shape) in description[self.key]["places"].items():
            whole = np.arange(np.prod(shape, dtype=int)).reshape(shape)
            chosen = description.get(SELECTED, {}).get(name, whole)
            if OBSERVABLE + name in rows and chosen is not None:
                self._places[name] = start + np.asarray(chosen)

    def __contains__(self, name: str) -> bool:
        return name in self._places

    def _series(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """w O and w times its control variate, each (chain, row, element), and w."""
        rows, later = self._rows, np.s_[:, self._first :]
        weights = rows.weights[later]
        controls = rows.values_of(CONTROLS)[later][:, :, self._places[name].ravel()]
        controls[~self._has_any] = 0
        values = rows.values_of(OBSERVABLE + name)[later].reshape(controls.shape)
        return weigh(values, weights), weigh(controls, weights), weights

    def _left(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """The series that takes the place of w O, and w."""
        values, controls, weights = self._series(name)
        return values - controls, weights

    @np.errstate(all="ignore")
    def corrected(
        self, name: str, plain: ArrayLike, plain_error: ArrayLike, plain_r_hat: ArrayLike
    ) -> Corrected:
        """Each part of each element keeps its ``plain`` mean, unless the other is sound."""
        values, controls, weights = self._series(name)
        value, error, r_hat, ess = reweight(values - controls, weights)
        left = (values - controls - np.multiply.outer(weights, value)).reshape(weights.size, -1).T
        left = left / unit_of(left, 1)[:, None]
        carriers = tails.num_carriers(left, np.fmin(ess, weights.size))
        # The numerator alone is tested: it stays normal however small the average phase is.
        offset, noise, _, _ = reweight(controls, abs(weights))
        spread = abs(controls).mean(axis=(0, 1)) / abs(weights.mean())
        distance = np.nan_to_num(pulls(offset, noise, spread)) / np.sqrt(self._redundancy)
        is_off = distance > threshold(2 * self._rows[CONTROLS].shape[2], _LEAST_DISTANCE)
        floor = self._precision * spread + 1e-14 * abs(value)
        is_exact = (abs(error) <= floor) & (spread > 0)
        factor = np.where(is_exact, 1.0, widening(carriers))[:, None]
        errors = np.maximum(factor * to_pairs(error) * np.sqrt(self._redundancy), floor[:, None])
        is_sound = (ess >= _MIN_ESS) & (r_hat < _MAX_R_HAT)
        # Control variates could hide the drift of a chain that has not settled.
        is_sound = (is_sound | is_exact) & (np.ravel(plain_r_hat) < _MAX_R_HAT)
        is_sound &= ~is_off.any() & np.isfinite(np.ravel(plain_error))
        before = [to_pairs(x).reshape(-1, 2) for x in (plain, plain_error)]
        is_used = is_sound[:, None] & (errors < _LEAST_GAIN * before[1])
        found = Corrected(
            from_pairs(np.where(is_used, to_pairs(value), before[0])),
            from_pairs(np.where(is_used, errors, before[1])),
            is_used * factor,
            np.zeros(value.shape),  # see `Controls.least_draws`
            is_exact & is_used.any(axis=1),
            is_off * distance,
        )
        return Corrected(*(x.reshape(np.shape(plain) + x.shape[1:]) for x in found))

    @np.errstate(all="ignore")
    def residuals(
        self, name: str, corrected: Corrected, chosen: np.ndarray, plain: np.ndarray
    ) -> np.ndarray:
        """The series whose means are the errors of some elements, given the ``plain`` ones."""
        left, weights = self._left(name)
        left = left[:, :, chosen]
        left -= np.multiply.outer(weights, left.mean(axis=(0, 1)) / weights.mean())
        series = np.zeros(plain.shape, complex)
        series[:, self._first :] = left * (self._rows.weights.size / weights.sum())
        factors = corrected.factors.reshape(-1, 2)[chosen]
        return from_pairs(np.where(factors > 0, factors * to_pairs(series), to_pairs(plain)))
