"""Means on the observables' own contours, where those can be trusted, and why where not."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from thimble_blackjax._core.types import Json
from thimble_blackjax.measure.batches import OBSERVABLE, OWN
from thimble_blackjax.measure.controls.reading import Corrected, Corrections, widening
from thimble_blackjax.stats import tails
from thimble_blackjax.stats.pairs import from_pairs, to_pairs
from thimble_blackjax.stats.ratio import pulls, reweight, threshold, unit_of, weigh

_Runs = Sequence[tuple[np.ndarray, Json]]  # the chains of each, and its report

_MAX_R_HAT = 1.1
_CARRIERS = 100  # blocks of draws on which a variance must rest, for a run to stop on it
_LEAST_MEETINGS = 5  # with the draws that make up the second moment

# For each reason to set a contour aside: a finding's code, and what was seen.
DOUBTS = (
    ("contour_disagreement", "disagrees with the plain mean"),
    ("poor_overlap", "has its variance in draws so rare that the run has hardly met any"),
    ("heavy_tails", "is dominated by a few draws"),
    ("r_hat", "differs from chain to chain, as it does if they are held in different sectors"),
)


class OnOwn(NamedTuple):
    corrected: Corrected
    doubts: np.ndarray  # (*shape, doubt): which of `DOUBTS` hold


def _scatter(series: np.ndarray, weights: np.ndarray, means: np.ndarray) -> np.ndarray:
    """The residuals of each element as one row, in a unit near their largest."""
    rows = (series - np.multiply.outer(weights, means)).reshape(weights.size, -1).T
    return rows / unit_of(rows, 1)[:, None]


class OwnMeans(Corrections):
    """An entry of zero stands for an element that has no contour."""

    key = OWN

    def _parts(self, name: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """O and Q, each (chain, row, element), and the weights."""
        rows, later = self._rows, np.s_[:, self._first :]
        own = rows.values_of(OWN)[later][:, :, self._places[name].ravel()]
        values = rows.values_of(OBSERVABLE + name)[later].reshape(own.shape)
        has_own = own.any(axis=1, keepdims=True) & self._has_any[:, None, None]
        return values, np.where(has_own, own, values), rows.weights[later]

    def _left(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        _, own, weights = self._parts(name)
        return weigh(own, weights), weights

    def _lacks_overlap(self, name: str, runs: _Runs) -> np.ndarray:
        """Training has sampled the second moment itself, so it knows of draws that a run lacks."""
        lacks = np.zeros(self._rows[OWN].shape[2], bool)
        for chains, report in runs:
            if known := report.get(OWN):
                sizes = abs(self._rows[OWN][chains, self._first :][:, :, known["columns"]])
                meetings = np.sum(sizes >= np.multiply(known["reach"], 1 - 1e-6), axis=(0, 1))
                lacks[known["columns"]] |= meetings < _LEAST_MEETINGS
        return lacks[self._places[name].ravel()]

    @np.errstate(all="ignore")
    def on_own(self, name: str, value: ArrayLike, error: ArrayLike, runs: _Runs) -> OnOwn:
        """Each element keeps the ``value`` that it has so far, unless its contour does better."""
        rows, (values, own, weights) = self._rows, self._parts(name)
        has_own, plain, series = (
            (own != values).any(axis=(0, 1)),
            *(weigh(x, weights) for x in (values, own)),
        )
        mean, noise, r_hat, ess = reweight(series, weights)
        ess, left = np.fmin(ess, weights.size), _scatter(series, weights, mean)
        carriers, floor = (
            tails.num_carriers(left, ess),
            self._precision * abs(own).mean(axis=(0, 1)),
        )
        is_exact = abs(noise) <= floor
        tail = tails.Tail(carriers, *np.full((3, len(mean)), np.nan))
        for index in np.flatnonzero(has_own & ~is_exact & (carriers < _CARRIERS) & (ess > 1)):
            found = tails.fit(left[index], None, ess[index])
            tail.shape[index], tail.noise[index], tail.hill[index] = found
        # A plain mean that rests on a few draws has no error to compare with.
        center, _, _, plain_ess = reweight(plain, weights)
        blocks = tails.num_carriers(_scatter(plain, weights, center), np.fmin(plain_ess, ess))
        offset, spread, _, _ = reweight(plain - series, abs(weights))
        distance = np.nan_to_num(pulls(offset, spread, abs(plain).mean(axis=(0, 1))))
        is_off = distance > threshold(2 * rows[OWN].shape[2], 4.5) * np.sqrt(self._redundancy)
        doubts = has_own[:, None] & np.column_stack(
            [
                is_off & (blocks >= _CARRIERS),
                self._lacks_overlap(name, runs),
                tail.is_heavy(rows[OWN].shape[2]) | ~np.isfinite(mean),
                (r_hat >= _MAX_R_HAT) & ~is_exact,
            ]
        )
        factor = np.where(is_exact, 1.0, widening(carriers))[:, None]
        errors = np.maximum(factor * to_pairs(noise) * np.sqrt(self._redundancy), floor[:, None])
        before = [to_pairs(x).reshape(-1, 2) for x in (value, error)]
        is_better = np.hypot(*errors.T) < np.hypot(*before[1].T)
        is_sound = has_own & ~doubts.any(axis=1) & ((ess >= tails.MIN_ESS) | is_exact)
        is_used = is_sound & (
            is_better | (is_off & (blocks < _CARRIERS)) | (10 * blocks < carriers)
        )
        needs = _CARRIERS / carriers, tails.skew_shortfall(tails.skewness(left), ess)
        corrected = Corrected(
            from_pairs(np.where(is_used[:, None], to_pairs(mean), before[0])),
            from_pairs(np.where(is_used[:, None], errors, before[1])),
            is_used[:, None] * factor * np.ones(2),
            np.where(is_used & ~is_exact, np.fmax(*needs), 0.0),
            is_exact & is_used,
            doubts[:, 0] * distance,
        )
        shaped = [x.reshape(np.shape(value) + x.shape[1:]) for x in (*corrected, doubts)]
        return OnOwn(Corrected(*shaped[:-1]), shaped[-1])
