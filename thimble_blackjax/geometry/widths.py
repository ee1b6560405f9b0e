"""The natural width of each variable, so that no search depends on the user's units."""

import numpy as np

from thimble_blackjax._core.types import Field, Reals
from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.tracing.flat import FlatModel

_SMALLEST, _LARGEST = 1e-18, 1e18
# Near its edge a bounded variable is a logarithm, in which the action hardly bends.
_WIDEST_BOUNDED = 3.0
_GROWTH = 16.0  # at most, in one iteration
_MAX_ITERATIONS = 60
_NUM_DIRECTIONS = 4  # each taken both ways
_STEEP = 100.0  # a slope, in widths, at which a start is far from the weight
_STRIDE = 2.0  # of a bounded variable towards the weight; a shorter way is not taken
_ORDINARY = 2.0**6  # widths within this factor of 1 need no change of units


@np.errstate(all="ignore")
def find_widths(model: FlatModel, center: Field) -> Reals:
    """The distances from ``center`` over which the gradient changes by their inverse.

    For a Gaussian these are the conditional standard deviations. All variables move at once, with
    random signs, and grow from almost nothing, so the cost does not rise with their number.
    """
    center, space = np.asarray(center), model.space
    slope = np.nan_to_num(probe(model, center[None]).gradient[0])
    # A variable in which the action is linear has the scale of its slope, if it has any.
    linear = np.where(abs(slope) > 1 / _LARGEST, 1 / abs(slope), 1.0)
    ceiling = np.minimum(space.extent / np.where(space.is_curved, 8, 4), _LARGEST)
    if model.bounds is not None:
        ceiling = np.where(model.bounds.is_bounded, _WIDEST_BOUNDED, ceiling)
    widths, is_curved = _balanced(model, center, slope, ceiling)
    is_linear = ~(is_curved & (widths < _LARGEST)) & space.is_open
    linear = np.minimum(linear, ceiling)
    if is_linear.any() and not is_linear.all():
        # Its width ran away, and has squeezed that of any variable which it multiplies.
        widths = _balanced(model, center, slope, np.where(is_linear, linear, ceiling))[0]
    # A group's or a sphere's own bend turns the action's slope into a curvature.
    held = np.minimum(widths**-2, _LARGEST) + abs(slope)
    widths = np.where(space.is_curved, space.pooled(held) ** -0.5, widths)
    return np.where(is_linear, linear, widths)


def _balanced(
    model: FlatModel, center: np.ndarray, slope: np.ndarray, ceiling: Reals
) -> tuple[Reals, np.ndarray]:
    """The widths up to ``ceiling``, and whether the action bends along each variable."""
    signs: np.ndarray = np.random.default_rng(0).choice([-1.0, 1.0], (_NUM_DIRECTIONS, model.size))
    signs = np.vstack([signs, -signs]) * np.linspace(0.8, 1.2, 2 * _NUM_DIRECTIONS)[:, None]
    floor = _SMALLEST + 1e-13 * abs(center)
    widths, growth = np.minimum(floor, ceiling), _GROWTH
    is_curved = np.zeros(model.size, bool)
    for _ in range(_MAX_ITERATIONS):
        gradient = probe(model, center + signs * widths).gradient
        is_usable = np.isfinite(gradient).all(axis=1, keepdims=True)
        if not is_usable.any():
            widths, growth = np.maximum(widths / 4, floor), max(growth**0.5, 1.5)
            continue
        changes = np.where(is_usable, abs(gradient - slope), 0.0)
        changes[changes < 1e-13 * abs(slope)] = 0  # rounding
        bends = widths * np.sqrt(np.sum(changes**2, axis=0) / is_usable.sum())
        is_curved |= bends > 0.01
        # Damped, because an action may rise much faster than a square.
        factors = np.clip(bends**-0.3, 0.25, growth)
        previous, widths = widths, np.clip(widths * factors, floor, ceiling)
        if np.all(abs(np.log(widths / previous)) < 0.03):
            break
    return widths, is_curved


@np.errstate(all="ignore")
def near_the_weight(model: FlatModel) -> FlatModel:
    """The model with a better start, if a bounded variable begins far from where the weight is.

    Such a variable is a logarithm, so its width there can be wrong by many powers of ten.
    """
    if model.bounds is None:
        return model
    point, widths = np.array(model.start), np.asarray(model.widths)
    first = slope = probe(model, point[None]).gradient[0]
    downhill = point - model.bounds.is_bounded * np.sign(first.real)
    onwards = probe(model, downhill[None]).gradient[0]
    is_flat = (abs(onwards - first) < 0.05) & (abs(first.real) > 0.1)
    is_far = model.bounds.is_bounded & (is_flat | (abs(first.real) * widths > _STEEP))
    steps = np.where(is_far, -_STRIDE * np.sign(first.real), 0.0)
    for _ in range(_MAX_ITERATIONS):
        if np.all(abs(steps) < 0.1) or not np.isfinite(slope).all():
            break
        point += steps
        slope = probe(model, point[None]).gradient[0]
        # Leaving an edge, it stops where the phase begins to turn, if that comes before the peak.
        is_past = is_flat & (abs(slope) > 3 * np.maximum(abs(first), 1))
        uphill = np.where(is_past, -first.real, slope.real)
        steps = np.where(steps * uphill >= 0, -steps / 2, steps)
    # In a funnel the way leads on for ever.
    if np.any(abs(steps) >= 0.1) or np.all(abs(point - model.start) <= _STRIDE):
        return model
    return model.replace(start=point, given_start=model.start, widths=find_widths(model, point))


def units_for(widths: Reals, uniform: bool) -> Reals | None:
    """Powers of two near the widths, for a flow to work in; None if the user's units will do.

    A flow time that the user gave has a meaning only if all the units are ``uniform``.
    """
    exponents = np.log2(widths)
    if uniform:
        exponents = np.full_like(exponents, exponents.mean())
    is_ordinary = np.all(abs(exponents) <= np.log2(_ORDINARY)) and np.ptp(exponents) <= 4
    return None if is_ordinary else 2.0 ** np.round(exponents)
