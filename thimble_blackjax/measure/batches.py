"""Means over batches of consecutive draws, which stand in for draws too many to store.

A ratio of sums loses nothing by them. Each stored row holds the first draw of its batch as it was
recorded, and under keys that start with `BATCH` the batch's means of |w|, w and w O. Those are
real arrays, in units of exp(log_scale). A row is `DIVERGING` if any draw of its batch is, and the
mean of that entry is the share of them, without weights.

Means are always formed in pairs, so they are the same to the last bit however the run was cut
into segments, and whenever its batches doubled.
"""

import functools
from collections.abc import Sequence

import numpy as np

from thimble_blackjax.stats.pairs import from_pairs
from thimble_blackjax.stats.ratio import weigh, weights_of

Arrays = dict[str, np.ndarray]  # each (chain, draw, ...)

BATCH = "batch/"
OBSERVABLE = "observable/"
DIVERGING = "diverging"
# Residuals whose reweighted means vanish: two that test a run, and one for each observable element.
IDENTITIES, CONTROLS = RESIDUALS = "identities", "controls"
OWN = "on_own_contour"  # each observable element's value there
IMPROVED = CONTROLS, OWN  # entries that a run may take up on its way
_SCALE, _MODULUS, _WEIGHT = (BATCH + name for name in ("log_scale", "modulus", "weight"))
_UNKNOWN = ("energy", "step_size")
_LEAST_WEIGHT = 1e-30  # of a batch's mean modulus; real weights of either sign can cancel exactly


def is_weighted(key: str) -> bool:
    """Whether a record's entry is averaged with the weight."""
    return key.startswith(OBSERVABLE) or key in (*RESIDUALS, OWN)


def _aligned(factors: np.ndarray, values: np.ndarray) -> np.ndarray:
    return factors.reshape(factors.shape + (1,) * (values.ndim - factors.ndim))


@np.errstate(all="ignore")
def with_means(records: Arrays, by_modulus: Sequence[str] = ()) -> Arrays:
    """Single draws as batches of one. The entries ``by_modulus`` are averaged with |w|."""
    is_counted = records["log_weight"] != -np.inf
    cosine, sine = np.cos(records["phase"]), np.sin(records["phase"])
    means = {_MODULUS: np.ones(cosine.shape), _WEIGHT: np.stack([cosine, -sine], axis=-1)}
    for key in filter(is_weighted, records):
        # In real arithmetic, since NumPy rounds a complex product by the array's layout.
        real, imaginary = records[key].real, records[key].imag
        c, s = _aligned(cosine, real), _aligned(sine, real)
        means[BATCH + key] = np.stack([c * real + s * imaginary, c * imaginary - s * real], axis=-1)
    means |= {BATCH + key: records[key].copy() for key in by_modulus if key in records}
    for values in means.values():
        values[~is_counted] = 0.0
    if DIVERGING in records:
        means[BATCH + DIVERGING] = records[DIVERGING].astype(float)
    return records | means | {_SCALE: records["log_weight"]}


@np.errstate(all="ignore")
def in_pairs(rows: Arrays) -> Arrays:
    """Batches of twice the size. An odd row at the end is left out."""
    end = rows[_SCALE].shape[1] // 2 * 2
    first, second = ({key: x[:, start:end:2] for key, x in rows.items()} for start in (0, 1))
    scale = np.maximum(first[_SCALE], second[_SCALE])
    has_one_scale = np.array_equal(first[_SCALE], second[_SCALE])

    def rescaled(half: Arrays, key: str) -> np.ndarray:
        if has_one_scale or key == BATCH + DIVERGING:
            return half[key]
        factors = np.exp(np.where(half[_SCALE] == scale, 0.0, half[_SCALE] - scale))
        return _aligned(factors, half[key]) * half[key]

    keys = [key for key in rows if key.startswith(BATCH) and key != _SCALE]
    means = {key: (rescaled(first, key) + rescaled(second, key)) / 2 for key in keys}
    if BATCH + DIVERGING in means:
        means[DIVERGING] = means[BATCH + DIVERGING] > 0
    return first | means | {_SCALE: scale}


def complete_batches(
    records: Arrays, unpaired: list[Arrays | None], by_modulus: Sequence[str] = ()
) -> Arrays:
    """The batches of ``2 ** len(unpaired)`` draws that these further draws complete.

    ``unpaired[k]`` is a batch of ``2 ** k`` draws that waits for its partner; it is updated.
    """
    rows = with_means(records, by_modulus)
    for level, waiting in enumerate(unpaired):
        if waiting is not None:
            # An older checkpoint did not record divergences, energies or steps.
            waiting = {
                key: np.full_like(x, np.nan if key in _UNKNOWN else 0, shape=(len(x), 1))
                for key, x in rows.items()
                if key.endswith(DIVERGING) or key in (*_UNKNOWN, "n_steps")
            } | waiting
            rows = {key: np.concatenate([waiting[key], x], axis=1) for key, x in rows.items()}
        is_odd = rows[_SCALE].shape[1] % 2
        unpaired[level] = {key: x[:, -1:].copy() for key, x in rows.items()} if is_odd else None
        rows = in_pairs(rows)
    return {key: values.copy() for key, values in rows.items()}  # a view would keep every draw


class Rows(Arrays):
    """Records of either kind, batches or single draws, with their weights on a common scale."""

    @property
    def is_batched(self) -> bool:
        return _SCALE in self

    @property
    def observables(self) -> list[str]:
        return [key.removeprefix(OBSERVABLE) for key in self if key.startswith(OBSERVABLE)]

    @functools.cached_property
    def singles(self) -> np.ndarray:
        """The weight of each row's own draw, which is the first of its batch."""
        return weights_of(self["phase"], self["log_weight"])

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """Each row's mean of w."""
        return self._scales() * self._mean_weight() if self.is_batched else self.singles

    @functools.cached_property
    def moduli(self) -> np.ndarray:
        """Each row's mean of |w|."""
        return self._scales() * self[_MODULUS] if self.is_batched else np.abs(self.singles)

    def _scales(self) -> np.ndarray:
        largest = self[_SCALE].max()
        return np.exp(self[_SCALE] - (0.0 if largest == -np.inf else largest))

    def _mean_weight(self) -> np.ndarray:
        weight = from_pairs(self[_WEIGHT])
        return np.where(weight == 0, _LEAST_WEIGHT * self[_MODULUS], weight)

    @np.errstate(all="ignore")
    def values_of(self, key: str) -> np.ndarray:
        """What each row's weight multiplies: its draw's value, or its batch's sum(w O) / sum(w)."""
        if not self.is_batched:
            return self[key]
        weighted = from_pairs(self[BATCH + key])
        return weighted / _aligned(self._mean_weight(), weighted)

    def weighted(self, observable: str) -> np.ndarray:
        """Each row's mean of w O."""
        return weigh(self.values_of(OBSERVABLE + observable), self.weights)

    def by_modulus(self, key: str) -> np.ndarray:
        """Each row's mean of |w| times an entry that batches average in that way."""
        if not self.is_batched:
            return self.moduli * self[key]
        return self._scales() * self[BATCH + key]
