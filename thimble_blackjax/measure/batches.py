"""Means over batches of consecutive draws, which stand in for draws too many to store.

A ratio of sums loses nothing by them. Each stored row holds the first draw of its batch as it was
recorded, and under keys that start with `BATCH` the batch's means of |w|, w and w O. Those are
real arrays, in units of exp(log_scale). A row is `DIVERGING` if any draw of its batch is, and the
mean of that entry is the share of them, without weights.

Means are always formed in pairs, so they are the same to the last bit however the run was cut
into segments, and whenever its batches doubled.
"""

from collections.abc import Mapping, Sequence

import numpy as np

from thimble_blackjax.stats.pairs import from_pairs
from thimble_blackjax.stats.ratio import weights_of

Arrays = dict[str, np.ndarray]  # each (chain, draw, ...)

BATCH = "batch/"
OBSERVABLE = "observable/"
DIVERGING = "diverging"
_SCALE, _MODULUS, _WEIGHT = (BATCH + name for name in ("log_scale", "modulus", "weight"))
_LEAST_WEIGHT = 1e-30  # of a batch's mean modulus; real weights of either sign can cancel exactly


def is_batched(records: Mapping[str, np.ndarray]) -> bool:
    return _SCALE in records


def observables_in(records: Mapping[str, np.ndarray]) -> list[str]:
    return [key.removeprefix(OBSERVABLE) for key in records if key.startswith(OBSERVABLE)]


def is_weighted(key: str) -> bool:
    """Whether a record's entry is averaged with the weight."""
    return key.startswith(OBSERVABLE) or key == "identities"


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
            # An older checkpoint did not record divergences.
            waiting = {
                key: np.zeros_like(x, shape=(len(x), 1))
                for key, x in rows.items()
                if key.endswith(DIVERGING)
            } | waiting
            rows = {key: np.concatenate([waiting[key], x], axis=1) for key, x in rows.items()}
        is_odd = rows[_SCALE].shape[1] % 2
        unpaired[level] = {key: x[:, -1:].copy() for key, x in rows.items()} if is_odd else None
        rows = in_pairs(rows)
    return {key: values.copy() for key, values in rows.items()}  # a view would keep every draw


def _mean_weight(rows: Mapping[str, np.ndarray]) -> np.ndarray:
    weight = from_pairs(rows[_WEIGHT])
    return np.where(weight == 0, _LEAST_WEIGHT * rows[_MODULUS], weight)


def mean_weights(rows: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Each batch's means of w and of |w|, on a common scale."""
    largest = rows[_SCALE].max()
    factors = np.exp(rows[_SCALE] - (0.0 if largest == -np.inf else largest))
    return factors * _mean_weight(rows), factors * rows[_MODULUS]


def row_weights(rows: Mapping[str, np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The same for rows of either kind: batches, or single draws."""
    if is_batched(rows):
        return mean_weights(rows)
    weights = weights_of(rows["phase"], rows["log_weight"])
    return weights, np.abs(weights)


def by_modulus_of(rows: Mapping[str, np.ndarray], key: str) -> np.ndarray:
    """What each row's modulus multiplies, for an entry that is averaged with that."""
    if not is_batched(rows):
        return rows[key]
    return rows[BATCH + key] / (rows[_MODULUS] + (rows[_MODULUS] == 0))


@np.errstate(all="ignore")
def values_of(rows: Mapping[str, np.ndarray], key: str) -> np.ndarray:
    """What each row's weight multiplies: the draw's own value, or its batch's sum(w O) / sum(w)."""
    if not is_batched(rows):
        return rows[key]
    weighted = from_pairs(rows[BATCH + key])
    return weighted / _aligned(_mean_weight(rows), weighted)
