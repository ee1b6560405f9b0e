"""Fitting the reference of a bridge to draws, and choosing among fits by draws held back."""

import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import special
from scipy.cluster import vq

from thimble_blackjax._types import Positions, Reals
from thimble_blackjax.samplers.reference import Mixture, Windows

_MAX_DENSE = 256  # variables; beyond, a dense matrix costs more than the action
_MAX_CLUSTERED = 32  # variables
_NUM_CLUSTERS = (2, 4, 8, 16)
_NUM_REASSIGNMENTS = 4
_LEAST_MEMBERS = 8
_LEAST_GAIN = 0.1  # of the mean log-density, for a dearer reference
_OUTLIERS = 0.01  # the share of draws that a score overlooks, since a bridge needs no tails
_LEAST_RESULTANT = 0.1  # an angle that is spread more evenly gets a window of this resultant

# From draws and the log-density's gradients there, if known, to a centre and a scale.
Fit = Callable[[Positions, Reals | None], tuple[Reals, Reals]]


def fit_windows(points: Positions, period: Reals) -> Windows:
    """For each angle the Gaussian which, wrapped, has the draws' first circular moment."""
    is_angle = np.isfinite(period)
    radius = np.where(is_angle, period, 0.0) / (2 * np.pi)
    moment = np.exp(2j * np.pi * points / period).mean(axis=0)
    # The least width keeps the window's edge smooth.
    widths = np.sqrt(-2 * np.log(np.clip(abs(moment), _LEAST_RESULTANT, 0.7))) * radius
    return Windows(np.angle(moment) * radius, np.where(is_angle, widths, 1.0), period)


def _diagonal(points: Positions, slopes: Reals | None) -> tuple[Reals, Reals]:
    center = points.mean(axis=0)
    return center, points.std(axis=0) + 1e-14 * abs(center) + 1e-150


def _dense(points: Positions, slopes: Reals | None) -> tuple[Reals, Reals]:
    center, widths = _diagonal(points, slopes)
    standard, ridge = (points - center) / widths, (points.shape[1] / len(points)) ** 2
    correlations = standard.T @ standard / len(points) + (ridge + 1e-12) * np.eye(len(center))
    return center, widths[:, None] * np.linalg.cholesky(correlations / (1 + ridge))


def _power(matrix: Reals, power: float) -> Reals:
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.maximum(values, 1e-14 * values[-1]) ** power @ vectors.T


def _matched(points: Positions, slopes: Reals | None) -> tuple[Reals, Reals]:
    """The Gaussian whose gradients best match the slopes; it is exact if the density is one."""
    assert slopes is not None
    center, root = _dense(points, slopes)
    standard, slopes = np.linalg.solve(root, (points - center).T), root.T @ slopes.T
    spread, steepness = (np.atleast_2d(np.cov(rows)) for rows in (standard, slopes))
    half = _power(spread, 0.5)
    covariance = half @ _power(half @ steepness @ half, -0.5) @ half
    return center + root @ covariance @ slopes.mean(axis=1), root @ _power(covariance, 0.5)


def _mixture(fit: Fit, labels: np.ndarray, points: Positions, slopes: Reals | None) -> Mixture:
    names, counts = np.unique(labels, return_counts=True)
    is_kept = counts >= np.minimum(_LEAST_MEMBERS, counts.max())
    groups = [labels == name for name in names[is_kept]]
    fits = [fit(points[own], None if slopes is None else slopes[own]) for own in groups]
    centers, scales = map(np.array, zip(*fits, strict=True))
    log_shares = np.log(counts[is_kept] / counts[is_kept].sum())
    if scales.ndim == 2:
        return Mixture(centers, scales, 1 / scales, log_shares, np.log(scales).sum(axis=1))
    return Mixture(centers, scales, np.linalg.inv(scales), log_shares, np.linalg.slogdet(scales)[1])


def _log_terms(mixture: Mixture, points: Positions) -> Reals:
    noises = [
        (points - center) @ inverse.T if inverse.ndim == 2 else (points - center) * inverse
        for center, inverse in zip(mixture.centers, mixture.inverse_scales, strict=True)
    ]
    return np.asarray(mixture.log_terms(np.stack(noises, axis=1)))


def _score(mixture: Mixture, points: Positions) -> float:
    values = special.logsumexp(_log_terms(mixture, points), axis=1)
    score = np.maximum(values, np.quantile(values, _OUTLIERS)).mean()
    return float(score) if np.isfinite(score) else -np.inf


def _clusterings(points: Positions, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Labels from k-means, improved by giving each draw to the Gaussian that explains it best."""
    center, widths = _diagonal(points, None)
    for count in _NUM_CLUSTERS:
        if len(points) < count * (_LEAST_MEMBERS + 4 * points.shape[1]):
            return
        with warnings.catch_warnings(action="ignore"):  # an empty cluster does no harm
            labels = vq.kmeans2((points - center) / widths, count, 5, minit="++", seed=random)[1]
        for _ in range(_NUM_REASSIGNMENTS):
            labels = _log_terms(_mixture(_dense, labels, points, None), points).argmax(axis=1)
        yield labels


@np.errstate(all="ignore")
def fit_mixture(
    points: Positions,
    slopes: Reals | None,
    labellings: Sequence[np.ndarray],
    held_back: Positions,
    random: np.random.Generator,
) -> Mixture:
    """The simplest fit that no other clearly beats; ``labellings`` suggest its components."""
    size, whole = points.shape[1], np.zeros(len(points), int)
    fits: list[Fit] = [_diagonal]
    if size <= _MAX_DENSE:
        fits += [_dense] if slopes is None else [_dense, _matched]
    clusterings = _clusterings(points, random) if size <= _MAX_CLUSTERED else ()
    best = _mixture(_diagonal, whole, points, slopes)
    best_score = _score(best, held_back)
    for labels in (whole, *labellings, *clusterings):
        for fit in fits:
            try:
                mixture = _mixture(fit, labels, points, slopes)
            except np.linalg.LinAlgError:  # too few distinct draws for this fit
                continue
            is_dearer = mixture.scales.size > best.scales.size
            if (score := _score(mixture, held_back)) > best_score + _LEAST_GAIN * is_dearer:
                best, best_score = mixture, score
    return best
