"""Trading some average phase for smaller errors.

The best phase is often found right beside zeros of the weight, where observables have poles and
chains are slow. So the whole deformation is stretched or shrunk while the errors fall.
"""

import numpy as np

from thimble_blackjax._core.types import Complexes
from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.geometry.markers import observable_sites, sites
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.pilot.chains import SLOW
from thimble_blackjax.warmup.pilot.density import sensitivities
from thimble_blackjax.warmup.pilot.summary import centres, numerator_error, observables_at
from thimble_blackjax.warmup.training.trainer import Training, log_gain_between, moved

_NUM_DRAWS = 64
_STRIDE = 0.4  # in standard deviations of the log-weight, which costs a tenth of the phase
_MAX_STRIDES = 4
_IMPROVEMENT = 0.8  # of the squared errors, for a stride to be kept


def _measure(training: Training) -> tuple[Complexes, list[Complexes], Complexes]:
    """The weights, the observables and the sensitivities of some draws."""
    chains = training.chains
    draws = chains.run(_NUM_DRAWS, SLOW if chains.modes is None else 0.0)
    slopes = sensitivities(chains.model, training.contour, draws)
    return np.exp(-1j * draws.action.imag), observables_at(chains, draws), slopes


def _squared_errors(weights: Complexes, values: list[Complexes], means: list) -> np.ndarray:
    pairs = zip(values, means, strict=True)
    return np.array([np.sum(abs(numerator_error(weights, *pair)) ** 2) for pair in pairs])


def _applies(training: Training) -> bool:
    model = training.chains.model
    return bool(training.contour.weights.any() and model.names and sites(model))


def price(training: Training) -> float:
    """The work of `lower_errors` if it tries both ways; none if an observable may have poles."""
    chains = training.chains
    if not _applies(training) or observable_sites(chains.model):
        return 0.0
    return 3 * _NUM_DRAWS * len(chains.step_sizes) * chains.draw_work()


@np.errstate(all="ignore")
def lower_errors(training: Training, guard: Guard) -> Training:
    """The contour, scaled to where the observables' errors are smallest."""
    direction, deadline = training.contour.weights, training.chains.deadline
    if is_past(deadline) or not _applies(training):
        return training
    weights, values, slopes = _measure(training)
    means = centres(weights, values)
    scale = _squared_errors(weights, values, means)
    is_counted = scale > 1e-20 * np.array([np.sum(abs(mean) ** 2) for mean in means])
    stride = direction * min(_STRIDE / np.std(slopes @ direction), 1 / _MAX_STRIDES)
    if not is_counted.any() or not np.isfinite(stride).all():
        return training
    first = training.log_gain
    # Shrinking a shift stays within the region that it swept.
    is_inside = len(training.contour.layers) == 1
    for step, check in ((-stride, None if is_inside else guard), (stride, guard)):
        best, strides = 1.0, 0
        while (
            strides < _MAX_STRIDES
            and not is_past(deadline)
            and isinstance(trial := moved(training, step, check), Training)
        ):
            weights, values, new_slopes = _measure(trial)
            log_gain = training.log_gain + log_gain_between(slopes, new_slopes, step)
            ratios = _squared_errors(weights, values, means) / scale
            cost = np.exp(2 * (first - log_gain)) * np.mean(ratios[is_counted])
            if not cost < _IMPROVEMENT * best:
                break
            training, slopes = trial._replace(log_gain=log_gain), new_slopes
            best, strides = cost, strides + 1
        if strides:
            break
    return training._replace(forgone=np.exp(first - training.log_gain))
