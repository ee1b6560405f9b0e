"""Trading some average phase for smaller errors.

The best phase is often found right beside zeros of the weight, where observables have poles and
chains are slow. So the whole deformation is stretched or shrunk while the errors fall.
"""

import numpy as np

from thimble_blackjax._core.types import Complexes
from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.geometry.markers import sites
from thimble_blackjax.stats.ratio import reweight, weigh
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.pilot.chains import SLOW
from thimble_blackjax.warmup.pilot.density import sensitivities
from thimble_blackjax.warmup.pilot.summary import observables_at
from thimble_blackjax.warmup.training.trainer import Training, log_gain_between, moved

_NUM_DRAWS = 64
_STRIDE = 0.4  # in standard deviations of the log-weight, which costs a tenth of the phase
_MAX_STRIDES = 4
_IMPROVEMENT = 0.8  # of the squared errors, for a stride to be kept
_NOISY_PHASE = 0.1


def _measure(training: Training) -> tuple[Complexes, list[Complexes], Complexes]:
    """The weights, the observables and the sensitivities of some draws."""
    chains = training.chains
    draws = chains.run(_NUM_DRAWS, SLOW if chains.modes is None else 0.0)
    slopes = sensitivities(chains.model, training.contour, draws)
    return np.exp(-1j * draws.action.imag), observables_at(chains, draws), slopes


def _squared_errors(weights: Complexes, values: list[Complexes], means: list) -> np.ndarray:
    """Of each observable's numerator; those of the ratios are larger by 1 / phase^2."""
    residuals = (weigh(own - mean, weights) for own, mean in zip(values, means, strict=True))
    return np.array([np.sum(abs(reweight(r, abs(weights)).error) ** 2) for r in residuals])


@np.errstate(all="ignore")
def lower_errors(training: Training, guard: Guard) -> Training:
    """The contour, scaled to where the observables' errors are smallest."""
    model, direction = training.chains.model, training.contour.weights
    deadline = training.chains.deadline
    if is_past(deadline) or not (direction.any() and model.names and sites(model)):
        return training
    weights, values, slopes = _measure(training)
    # The means only centre the residuals, and do without the phase if that is too noisy.
    usable = weights if abs(weights.mean()) > _NOISY_PHASE else abs(weights)
    means = [reweight(weigh(own, usable), usable).value for own in values]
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
    return training
