"""Whether a function is analytic inside a small circle, told from its values on that circle.

An analytic function has no negative frequencies there. That holds at any scale of the function, so
a pole is found however small the integral is beside the weight.
"""

import numpy as np

from thimble_blackjax._types import Complexes, Fields
from thimble_blackjax.flat import FlatModel
from thimble_blackjax.geometry.probe import inspect

NUM_POINTS = 64
_LOW = 10  # negative frequencies that are looked at
_NUM_TWINS = 8
_ABOVE_ROUNDING = 10.0
_SMALLEST = 1e-11  # of the function's size
_WILD = 20.0  # a larger change of Re S round a tiny circle is an edge or an essential singularity


def circles(centers: Fields, radii: Fields, count: int = NUM_POINTS) -> Fields:
    """Points ``center + radius * w`` for w on the unit circle, along a new second axis."""
    turns = np.exp(2j * np.pi * (np.arange(count) + 0.37) / count)
    return centers[:, None] + turns[:, None] * radii[:, None]


def _has_negative_frequencies(values: Complexes, floor: np.ndarray) -> np.ndarray:
    """For values (circle, point, element): whether any element has some, on each circle."""
    values, twins = values[:, :NUM_POINTS], values[:, NUM_POINTS:]
    spectrum = abs(np.fft.fft(values, axis=1)) / NUM_POINTS
    rounding = np.median(abs(twins - values[:, :_NUM_TWINS]), axis=1)
    limit = _ABOVE_ROUNDING * rounding + (_SMALLEST + floor[:, None]) * abs(values).max(axis=1)
    return (~(spectrum[:, -_LOW:].max(axis=1) <= limit)).any(axis=1)


@np.errstate(all="ignore")
def is_singular(model: FlatModel, centers: Fields, radii: Fields) -> np.ndarray:
    """For each circle: whether the weight, then each observable times it, is singular inside."""
    points = circles(centers, radii)
    # Points that all but coincide with some on the circle show how large the rounding is.
    twins = points[:, :_NUM_TWINS] * (1 + 1e-14) + 1e-8 * radii[:, None]
    observables, _, action = inspect(model, np.concatenate([points, twins], axis=1))
    weight = np.exp(action.real.min(axis=1, keepdims=True) - action)[..., None]
    is_wild = ~(np.ptp(action.real, axis=1) < _WILD)
    floor = 1e-15 * abs(action).max(axis=1)  # a large constant in the action leaves fewer digits
    products = [weight, *(weight * values for values in observables)]
    return np.stack([is_wild | _has_negative_frequencies(f, floor) for f in products], axis=1)
