"""The tails of a run's observables, for the finding ``heavy_tails`` and for the stopping rule."""

import math
from collections.abc import Iterator

import numpy as np

from thimble_blackjax.results import batches
from thimble_blackjax.results.batches import OBSERVABLE, Arrays
from thimble_blackjax.results.estimate import AVERAGE_PHASE, Estimate, Estimates
from thimble_blackjax.results.findings import Finding
from thimble_blackjax.results.formatting import element_name
from thimble_blackjax.stats import tails
from thimble_blackjax.stats.ratio import ROUNDING, unit_of, weigh, weights_of
from thimble_blackjax.stats.tails import Tail

_BLOCK = 2**20  # numbers handled at once
_MAX_FITS = 64  # for one observable, of the elements whose variance rests on the fewest draws


def _residuals(values: np.ndarray, weights: np.ndarray, means: np.ndarray) -> np.ndarray:
    """w (O - mean) of (chain, draw, K) as (K, draws), each in a unit near its largest."""
    residuals = np.ascontiguousarray(weigh(values - means, weights).reshape(weights.size, -1).T)
    units = unit_of(residuals, 1)
    return residuals * np.where(units > 2 * ROUNDING * abs(means), 1 / units, 0.0)[:, None]


class Tails:
    """The tails of the observables in ``records``, but for the elements marked in ``constant``."""

    def __init__(self, records: Arrays, constant: Arrays) -> None:
        self._records, self._constant = records, constant
        self._weights = batches.row_weights(records)[0]

    @np.errstate(all="ignore")
    def of(self, name: str, entry: Estimate) -> tuple[Tail, np.ndarray]:
        """For each element its `Tail`, NaN where it is harmless or unknown; and its skewness."""
        records, weights, key = self._records, self._weights, OBSERVABLE + name
        means, ess = np.ravel(entry.value), np.minimum(np.ravel(entry.ess), weights.size)
        columns = batches.values_of(records, key).reshape(*weights.shape, means.size)
        skewness, (index, noise, carriers) = np.zeros(means.size), np.full((3, means.size), np.nan)
        is_skipped = np.ravel(self._constant.get(name, False)) | ~np.isfinite(means)
        eligible = np.flatnonzero(~is_skipped & (ess >= tails.MIN_ESS))
        step = max(1, _BLOCK // weights.size)
        for own in (eligible[start : start + step] for start in range(0, len(eligible), step)):
            residuals = _residuals(columns[:, :, own], weights, means[own])
            carriers[own] = tails.num_carriers(residuals, ess[own])
            skewness[own] = tails.skewness(residuals)
        suspects = np.argsort(carriers)[:_MAX_FITS]
        for own in suspects[carriers[suspects] < tails.MIN_CARRIERS]:
            views = [_residuals(columns[:, :, [own]], weights, means[[own]])[0]]
            if batches.is_batched(records):  # a batch's mean hides the nearer part of the tail
                singles = records[key].reshape(*weights.shape, -1)[:, :, [own]]
                own_weights = weights_of(records["phase"], records["log_weight"])
                views.append(_residuals(singles, own_weights, means[[own]])[0])
            index[own], noise[own] = tails.fit(views, ess[own])
        return Tail(index, noise), skewness

    @np.errstate(all="ignore")
    def of_weight(self, ess: float) -> Tail:
        """The same for the modulus of the weight, which varies only on a worldvolume."""
        moduli = batches.row_weights(self._records)[1]
        residuals = _residuals(moduli[..., None], np.ones(moduli.shape), moduli.mean()[None])
        sizes = np.minimum([ess], moduli.size)
        if ess >= tails.MIN_ESS and tails.num_carriers(residuals, sizes)[0] < tails.MIN_CARRIERS:
            return Tail(*np.array(tails.fit(list(residuals), sizes[0]))[:, None])
        return Tail(*np.full((2, 1), np.nan))


def num_elements(records: Arrays) -> int:
    """How many tails are looked at, and so how many may seem heavy by chance."""
    return sum(math.prod(x.shape[2:]) for key, x in records.items() if key.startswith(OBSERVABLE))


def tail_findings(records: Arrays, estimates: Estimates, skipped: Arrays) -> Iterator[Finding]:
    """The heaviest tail, if it leaves the variance infinite as far as the draws can tell."""
    examined, count = Tails(records, skipped), num_elements(records)
    weight = examined.of_weight(estimates[AVERAGE_PHASE].ess)
    found = [(weight.index[0], "the weight")] if weight.is_heavy(count)[0] else []
    for name, entry in estimates.items():
        if OBSERVABLE + name in records:
            tail = examined.of(name, entry)[0]
            if (heavy := np.flatnonzero(tail.is_heavy(count))).size:
                worst = heavy[tail.index[heavy].argmax()]
                place = list(map(int, np.unravel_index(worst, np.shape(entry.value))))
                found.append((tail.index[worst], repr(element_name(name, place))))
    if found:
        index, name = max(found)
        yield Finding(
            "heavy_tails",
            f"A few draws dominate {name}, whose tail index is about {index:.2f}. From 0.5 on the "
            "variance is infinite, so the estimate may be off by many times its error.",
        )
