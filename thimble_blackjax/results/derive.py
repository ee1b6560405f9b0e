"""Functions of several means, with errors that allow for their correlations."""

import warnings
from collections.abc import Callable, Iterator, Mapping

import numpy as np
from numpy.typing import ArrayLike

from thimble_blackjax._precision import float64
from thimble_blackjax.results.container import Run, datasets, records_of
from thimble_blackjax.results.estimate import Estimate, entry_of, estimate, residuals_of
from thimble_blackjax.results.findings import SamplingWarning
from thimble_blackjax.stats import propagation
from thimble_blackjax.stats.ratio import Ratio

Means = Mapping[str, np.ndarray]
MAX_ELEMENTS = 2048  # of the means that a function reads, and of its result


class _Recorder(Means):
    """Means that note which of them are read, so that only those are varied."""

    def __init__(self, entries: Mapping[str, Estimate]) -> None:
        self._entries = entries
        self.read: dict[str, Estimate] = {}

    def __getitem__(self, name: str) -> np.ndarray:
        self.read[name] = self._entries[name]
        return np.array(self.read[name].value)[()]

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


def _check_size(verb: str, size: int) -> None:
    if size > MAX_ELEMENTS:
        raise ValueError(
            f"function {verb} {size} numbers, above the limit of {MAX_ELEMENTS}; "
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
        or an array. It may use NumPy, SciPy or JAX, and need not be holomorphic. It is called about
        four times for each element that it reads, of which there may be 2,048.

    Returns
    -------
    An `Estimate` of the result's shape.

    Warns
    -----
    SamplingWarning
        If an element is not finite, or far from linear within the errors of the means, as the
        logarithm of a noisy mean is. Its error is then infinite, and it prints as "undetermined".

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
    groups = datasets(idata)
    estimates = estimate(groups)
    recorder = _Recorder(estimates)
    value, read = _numbers(function(recorder)), recorder.read
    if not read:
        raise ValueError('function reads no mean; use its argument, as in mean["name"].')
    sizes = [np.size(entry.value) for entry in read.values()]
    _check_size("reads", sum(sizes))
    _check_size("returns", value.size)

    def on_vector(vector: np.ndarray) -> np.ndarray:
        pieces = dict(zip(read, np.split(vector, np.cumsum(sizes)[:-1]), strict=True))
        means = {
            name: np.array(pieces.get(name, entry.value)).reshape(np.shape(entry.value))[()]
            for name, entry in estimates.items()
        }
        return _numbers(function(means)).ravel()

    residuals, share = residuals_of(records_of(groups), list(read))
    center = np.concatenate([np.ravel(entry.value) for entry in read.values()])
    _, error, r_hat, ess = propagation.propagate(on_vector, center, residuals)
    resolved = all(entry.resolved for entry in read.values())
    error[~np.isfinite(error) | (not resolved)] = complex(np.inf, np.inf)
    if count := int(np.isinf(error).sum()):
        reason = (
            "function is not finite there, or is far from linear within the errors of the means; "
            "draw more, or derive a smoother quantity"
            if resolved
            else "the average phase is compatible with zero; tb.diagnose says what to change"
        )
        message = f"{count} of {error.size} derived values are undetermined, because {reason}."
        warnings.warn(message, SamplingWarning, stacklevel=4)
    shaped = Ratio(*(x.reshape(value.shape) for x in (value, error, r_hat, ess)))
    return entry_of(shaped, share, resolved=count < error.size)
