"""The tails of a run's observables, for the finding ``heavy_tails`` and for the stopping rule."""

import math
from collections.abc import Iterator

import numpy as np

from thimble_blackjax._core.findings import Finding
from thimble_blackjax.measure.batches import OBSERVABLE, Arrays, Rows
from thimble_blackjax.results.estimate import AVERAGE_PHASE, Estimate, Estimates
from thimble_blackjax.stats import tails
from thimble_blackjax.stats.ratio import ROUNDING, unit_of, weigh
from thimble_blackjax.stats.tails import Tail

_BLOCK = 2**20  # numbers handled at once
_MAX_FITS = 24  # for one observable, of the elements whose variance rests on the fewest draws

Weighted = tuple[np.ndarray, np.ndarray]  # values (chain, draw, ...), and their weights


def _residuals(draws: Weighted, means: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """w (O - mean) of some elements, as rows of all draws, each in a unit near its largest."""
    values, weights = draws
    offsets = values.reshape(*weights.shape, means.size)[:, :, chosen] - means[chosen]
    residuals = np.ascontiguousarray(weigh(offsets, weights).reshape(weights.size, -1).T)
    units = unit_of(residuals, 1)
    return residuals * np.where(units > 2 * ROUNDING * abs(means[chosen]), 1 / units, 0.0)[:, None]


@np.errstate(all="ignore")
def _examined(
    rows: Weighted, singles: Weighted | None, means: np.ndarray, ess: np.ndarray
) -> tuple[Tail, np.ndarray]:
    """The `Tail` and the skewness of the elements whose means are finite."""
    ess, step = np.minimum(ess, rows[1].size), max(1, _BLOCK // rows[1].size)
    tail, skewness = Tail(*np.full((4, means.size), np.nan)), np.zeros(means.size)
    eligible = np.flatnonzero(np.isfinite(means) & (ess >= tails.MIN_ESS))
    for own in (eligible[start : start + step] for start in range(0, len(eligible), step)):
        residuals = _residuals(rows, means, own)
        tail.carriers[own] = tails.num_carriers(residuals, ess[own])
        skewness[own] = tails.skewness(residuals)
    suspects = np.argsort(tail.carriers)[:_MAX_FITS]
    for own in suspects[tail.carriers[suspects] < tails.AMPLE_CARRIERS, None]:
        draws = None if singles is None else _residuals(singles, means, own)[0]
        found = tails.fit(_residuals(rows, means, own)[0], draws, ess[own].item())
        tail.shape[own], tail.noise[own], tail.hill[own] = found
    return tail, skewness


def tail_of(rows: Rows, name: str, entry: Estimate, skipped: Arrays) -> tuple[Tail, np.ndarray]:
    """The `Tail` of an observable's elements, but for those marked, and their skewness."""
    key = OBSERVABLE + name
    singles = (rows[key], rows.singles) if rows.is_batched else None
    means = np.where(skipped.get(name, False), np.nan, entry.value).ravel()
    return _examined((rows.values_of(key), rows.weights), singles, means, np.ravel(entry.ess))


def num_elements(records: Arrays) -> int:
    """How many tails are looked at, and so how many may seem heavy by chance."""
    return sum(math.prod(x.shape[2:]) for key, x in records.items() if key.startswith(OBSERVABLE))


def tail_findings(records: Rows, estimates: Estimates, skipped: Arrays) -> Iterator[Finding]:
    """The heaviest tail, if it leaves the variance infinite as far as the draws can tell."""
    count, moduli, ess = num_elements(records), records.moduli, estimates[AVERAGE_PHASE].ess
    # The modulus of the weight varies only on a worldvolume.
    weight, _ = _examined(
        (moduli, np.ones(moduli.shape)), None, moduli.mean()[None], np.array([ess])
    )
    found = [(weight.shape[0], "the weight")] if weight.is_heavy(count)[0] else []
    for name, entry in estimates.items():
        if OBSERVABLE + name in records:
            tail = tail_of(records, name, entry, skipped)[0]
            if (heavy := np.flatnonzero(tail.is_heavy(count))).size:
                worst = heavy[tail.shape[heavy].argmax()]
                place = list(map(int, np.unravel_index(worst, np.shape(entry.value))))
                found.append((tail.shape[worst], repr(estimates._elements.name(name, place))))
    if found:
        index, name = max(found)
        yield Finding(
            "heavy_tails",
            f"A few draws dominate {name}, whose tail index is about {index:.2f}. From 0.5 on the "
            "variance is infinite, so the estimate may be off by many times its error.",
        )
