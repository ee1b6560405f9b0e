"""Fitting the reference of a bridge to draws, and choosing among fits by draws held back."""

import warnings
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import scipy  # its subpackages load on first use, and most runs need few of them
from scipy import special

from thimble_blackjax._core.types import Positions, Reals
from thimble_blackjax.measure.integral.reference import Mixture, Windows

_MAX_DENSE = 256  # variables; beyond, a dense matrix costs more than the action
_MAX_CLUSTERED = 32  # variables
MAX_PADDED = 8  # variables
_NUM_CLUSTERS = (2, 4, 8, 16)
_NUM_REASSIGNMENTS = 4
_LEAST_MEMBERS = 8
_LEAST_GAIN = 0.1  # of the mean log-density, for a dearer reference
_OUTLIERS = 0.01  # the share of draws that a score overlooks, since a bridge needs no tails
_LEAST_RESULTANT = 0.1  # an angle that is spread more evenly gets a window of this resultant
_WIDENINGS = 3.0 ** np.arange(1, 25)  # of the main component, in the search for far tails
_NUM_PROBES = 256  # at each widening
_TOO_LIGHT = 3.0  # the log-ratio of the density to the reference, beyond which weight is missed
_NEGLIGIBLE, _MAX_MISSED = 1e-5, 1e-3  # shares of the weight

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
    return _assembled(centers, scales, counts[is_kept])


def _assembled(centers: Reals, scales: Reals, weights: np.ndarray) -> Mixture:
    log_shares = np.log(weights / weights.sum())
    if scales.ndim == 2:
        return Mixture(centers, scales, 1 / scales, log_shares, np.log(scales).sum(axis=1))
    return Mixture(centers, scales, np.linalg.inv(scales), log_shares, np.linalg.slogdet(scales)[1])


def _log_terms(mixture: Mixture, points: Positions) -> Reals:
    noises = [
        (points - center) @ inverse.T if inverse.ndim == 2 else (points - center) * inverse
        for center, inverse in zip(mixture.centers, mixture.inverse_scales, strict=True)
    ]
    return np.asarray(mixture.log_terms(np.stack(noises, axis=1)))


def _log_density(mixture: Mixture, points: Positions) -> Reals:
    return special.logsumexp(_log_terms(mixture, points), axis=1)


def _score(mixture: Mixture, points: Positions) -> float:
    values = _log_density(mixture, points)
    score = np.maximum(values, np.quantile(values, _OUTLIERS)).mean()
    return float(score) if np.isfinite(score) else -np.inf


def _clusterings(points: Positions, random: np.random.Generator) -> Iterator[np.ndarray]:
    """Labels from k-means, improved by giving each draw to the Gaussian that explains it best."""
    center, widths = _diagonal(points, None)
    for count in _NUM_CLUSTERS:
        if len(points) < count * (_LEAST_MEMBERS + 4 * points.shape[1]):
            return
        with warnings.catch_warnings(action="ignore"):  # an empty cluster does no harm
            labels = scipy.cluster.vq.kmeans2(
                (points - center) / widths, count, 5, minit="++", seed=random
            )[1]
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


@np.errstate(all="ignore")
def with_tails(
    mixture: Mixture,
    logdensity_fn: Callable[[Positions], Reals],
    typical: Positions,
    is_open: np.ndarray,
    random: np.random.Generator,
) -> Mixture:
    """``mixture``, or one with wider components too if it misses weight that lies far out.

    Chains reach a tail that falls as a power too rarely to show it, so it is probed directly.
    """
    main, size = int(np.argmax(mixture.log_shares)), len(is_open)
    if size > _MAX_CLUSTERED or not is_open.any():
        return mixture
    center, typical = np.asarray(mixture.centers)[main], typical[:_NUM_PROBES]
    log_integral = np.median(logdensity_fn(typical) - _log_density(mixture, typical))
    scales, missed = [], []
    for widening in _WIDENINGS:
        scale = (np.where(is_open, widening, 1.0) * np.asarray(mixture.scales)[main].T).T
        noise = random.normal(size=(_NUM_PROBES, size))
        points = center + (noise @ scale.T if scale.ndim == 2 else noise * scale)
        logs = logdensity_fn(points) - log_integral
        wide = _assembled(center[None], scale[None], np.ones(1))
        # Each widening answers for the shell in which most of its probes lie.
        radii = np.sqrt(np.mean(noise[:, is_open] ** 2, axis=1))
        shares = np.exp(logs - _log_density(wide, points)) * ((radii > 0.55) & (radii < 1.65))
        if not _NEGLIGIBLE < shares.mean() < np.inf:
            break
        scales.append(scale)
        missed.append(np.mean(shares * (logs - _log_density(mixture, points) > _TOO_LIGHT)))
    if sum(missed) < _MAX_MISSED:
        return mixture
    # Too much in a tail costs little, and too little would leave chains stuck there.
    weights = np.append(np.exp(mixture.log_shares), 3 * np.clip(missed, _MAX_MISSED, 1))
    centers = np.vstack([mixture.centers, np.tile(center, (len(scales), 1))])
    return _assembled(centers, np.concatenate([mixture.scales, scales]), weights)


def unit_gaussian(size: int) -> Mixture:
    return _assembled(np.zeros((1, size)), np.ones((1, size)), np.ones(1))


def padded(mixture: Mixture) -> Mixture:
    """A small model's mixture in one of few shapes, so that it can be compiled in advance."""
    count, size = mixture.centers.shape
    if size > MAX_PADDED:
        return mixture
    scales = np.asarray(mixture.scales)
    scales = scales if scales.ndim == 3 else scales[..., None] * np.eye(size)
    places = np.arange(-(-count // _NUM_CLUSTERS[-1]) * _NUM_CLUSTERS[-1])
    chosen = np.minimum(places, count - 1)
    with np.errstate(divide="ignore"):
        weights = np.exp(mixture.log_shares)[chosen] * (places < count)
        return _assembled(np.asarray(mixture.centers)[chosen], scales[chosen], weights)
