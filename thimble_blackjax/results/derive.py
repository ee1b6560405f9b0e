"""Functions of several means, with errors that allow for their correlations."""

import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from thimble_blackjax._core.precision import float64
from thimble_blackjax.results.container import Run
from thimble_blackjax.results.estimate import (
    Analysis,
    Estimate,
    Estimates,
    checked_groups,
    entry_of,
)
from thimble_blackjax.results.findings import SamplingWarning
from thimble_blackjax.stats import propagation
from thimble_blackjax.stats.ratio import Ratio

Means = Mapping[str, np.ndarray]
MAX_ELEMENTS = 2048  # of the means that a function depends on, and of its result
_FEW_ELEMENTS = 64  # so many are varied without asking which of them matter
_UNRESOLVED = "the average phase is compatible with zero; tb.diagnose says what to change"
_UNVARIED = "they depend on a mean that has hardly varied yet; tb.diagnose says what to change"
_NOT_LINEAR = (
    "function is not finite there, or is far from linear within the errors of the means; "
    "draw more, or derive a smoother quantity"
)


class _Recorder(Means):
    """Means that note which of them are read, so that only those are varied."""

    def __init__(self, entries: Estimates, changed: Means | None = None) -> None:
        self._entries, self._changed = entries, changed or {}
        self.read: dict[str, Estimate] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        name, index = self._entries._locate(name)
        entry = self.read[name] = self._entries[name]
        return np.array(self._changed.get(name, entry.value)).reshape(np.shape(entry.value))[index]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)


def _numbers(result: ArrayLike) -> np.ndarray:
    try:
        numbers = np.asarray(result)
    except ValueError:
        numbers = np.asarray(None)
    if numbers.dtype.kind not in "iufc" or not numbers.size:
        raise TypeError(
            f"function must return a number or an array of them, got {type(result).__name__}; "
            "stack several results, or call derive once for each."
        )
    return numbers.astype(complex)


def _too_many(what: str) -> ValueError:
    return ValueError(
        f"function {what} numbers, above the limit of {MAX_ELEMENTS}; "
        "average within the model's observables, or split them into several."
    )


@float64()
@np.errstate(all="ignore")
def derive(idata: Run, function: Callable[[Means], ArrayLike]) -> Estimate:
    """A function of a run's means, such as a susceptibility or an effective mass, with its error.

    The error allows for autocorrelation, for the noise of the average phase, and for the
    correlations between the means, which often cancel much of it.

    Parameters
    ----------
    idata
        A run, as for `estimate`.
    function
        Takes a mapping from the names in `estimate` to their complex values, and returns a number
        or an array. It may use NumPy, SciPy or JAX, and need not be holomorphic. It is called a few
        times for each element that it depends on, of which there may be 2,048. The name of a row,
        such as ``"theta[Choate]"``, gives one element.

    Returns
    -------
    An `Estimate` of the result's shape.

    Warns
    -----
    SamplingWarning
        If an element is not finite, or far from linear within the errors of the means, as the
        logarithm of a noisy mean is, or if it depends on an undetermined mean. Its error is then
        infinite, and it prints as "undetermined".

    Examples
    --------
    >>> model = tb.Model(lambda x: x**2 / 2 - 1j * x, 0.0, {"x": lambda x: x, "x2": lambda x: x**2})
    >>> idata = tb.sample(model, seed=0, flow_time=0, num_draws=500)
    >>> variance = tb.derive(idata, lambda mean: mean["x2"] - mean["x"] ** 2)
    >>> abs(variance.value - 1) < 4 * abs(variance.error)
    True
    """
    if not callable(function):
        raise TypeError(
            f"function must be callable, got {type(function).__name__}; pass one such as "
            'lambda mean: mean["x2"] - mean["x"] ** 2.'
        )
    analysis = Analysis.of(checked_groups(idata))
    estimates, redundancy = analysis.estimates, analysis.redundancy
    recorder = _Recorder(estimates)
    value, read = _numbers(function(recorder)), recorder.read
    if not read:
        raise ValueError('function reads no mean; use its argument, as in mean["name"].')
    if value.size > MAX_ELEMENTS:
        raise _too_many(f"returns {value.size}")
    ends = np.cumsum([np.size(entry.value) for entry in read.values()])[:-1]
    center = np.concatenate([np.ravel(entry.value) for entry in read.values()])
    errors = np.concatenate([np.ravel(entry.error) for entry in read.values()])

    def on_vector(vector: np.ndarray) -> np.ndarray:
        pieces = dict(zip(read, np.split(vector, ends), strict=True))
        return _numbers(function(_Recorder(estimates, pieces))).ravel()

    dependence, used = propagation.Dependence(on_vector, center, errors), np.arange(center.size)
    if used.size > _FEW_ELEMENTS:
        used = np.fromiter(itertools.islice(dependence.among(used), MAX_ELEMENTS + 1), int)
        if used.size > MAX_ELEMENTS:
            raise _too_many(f"reads {center.size}, and depends on more than {MAX_ELEMENTS}")
    is_used = np.isin(np.arange(center.size), used if used.size else 0)

    def on_used(vector: np.ndarray) -> np.ndarray:
        whole = center.copy()
        whole[is_used] = vector
        return on_vector(whole)

    masks = zip(read, np.split(is_used, ends), strict=True)
    series = [analysis.residuals(name, np.flatnonzero(mask)) for name, mask in masks if mask.any()]
    residuals = np.concatenate(series, axis=2)
    _, error, r_hat, ess = propagation.propagate(on_used, center[is_used], residuals, redundancy)
    resolved = all(entry.resolved for entry in read.values())
    is_unknown = dependence.on(np.flatnonzero(np.isinf(errors))) if resolved else np.True_
    error[~np.isfinite(error) | is_unknown] = complex(np.inf, np.inf)
    if count := int(np.isinf(error).sum()):
        reason = _UNRESOLVED if not resolved else _UNVARIED if is_unknown.any() else _NOT_LINEAR
        message = f"{count} of {error.size} derived values are undetermined, because {reason}."
        warnings.warn(message, SamplingWarning, stacklevel=4)
    shaped = Ratio(*(x.reshape(value.shape) for x in (value, error, r_hat, ess)))
    return entry_of(shaped, analysis.net_share, resolved=count < error.size)
