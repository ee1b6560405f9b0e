"""Whether a function is analytic inside a small circle, told from its values on that circle.

An analytic function has no negative frequencies there. That holds at any scale of the function, so
a pole is found however small the integral is beside the weight.
"""

import numpy as np

from thimble_blackjax._core.types import Complexes, Fields, Positions
from thimble_blackjax.geometry.markers import Markers
from thimble_blackjax.geometry.probe import inspect

NUM_POINTS = 48
_LOW = 10  # negative frequencies that are looked at
_NUM_TWINS = 8
# Between twins, in radii. A defect must exceed the change across it, so a steep line needs less.
GAP, SMALL_GAP = 1e-8, 1e-11
_ABOVE_ROUNDING = 10.0
_SMALLEST = 1e-11  # of the function's size
_WILD = 20.0  # a larger change of Re S round a tiny circle is an edge or an essential singularity


def circles(centers: Fields, radii: Fields, count: int = NUM_POINTS) -> Fields:
    """Points ``center + radius * w`` for w on the unit circle, along a new second axis."""
    turns = np.exp(2j * np.pi * (np.arange(count) + 0.37) / count)
    return centers[:, None] + turns[:, None] * radii[:, None]


def circles_with_twins(centers: Fields, radii: Fields, gap: float) -> Fields:
    """Further points, which all but coincide with some on the circle, show the rounding."""
    points = circles(centers, radii)
    twins = points[:, :_NUM_TWINS] * (1 + 1e-14) + gap * radii[:, None]
    return np.concatenate([points, twins], axis=1)


def _integrands(markers: Markers, points: Fields) -> tuple[Complexes, list[Complexes]]:
    """The action; then the weight and each observable times it, as (row, point, element)."""
    action = markers(points, np.zeros((), int))[1]
    weight = np.exp(action.real.min(axis=1, keepdims=True) - action)[..., None]
    observables = inspect(markers.model, points).observables
    return action, [weight, *(weight * values for values in observables)]


def has_negative_frequencies(values: Complexes, floor: np.ndarray) -> np.ndarray:
    """For values (circle, point, element): whether any element has some, on each circle."""
    values, twins = values[:, :NUM_POINTS], values[:, NUM_POINTS:]
    spectrum = abs(np.fft.fft(values, axis=1)) / NUM_POINTS
    rounding = abs(twins - values[:, :_NUM_TWINS]).max(axis=1)
    limit = _ABOVE_ROUNDING * rounding + (_SMALLEST + floor[:, None]) * abs(values).max(axis=1)
    return (~(spectrum[:, -_LOW:].max(axis=1) <= limit)).any(axis=1)


@np.errstate(all="ignore")
def is_singular(markers: Markers, centers: Fields, radii: Fields, gap: float = GAP) -> np.ndarray:
    """For each centre: whether the weight, then each observable times it, is singular there.

    ``radii`` is (centre, circle, N), and any one of a centre's circles decides.
    """
    shape = radii.shape[:2]
    centers, radii = np.repeat(centers, shape[1], axis=0), radii.reshape(-1, radii.shape[2])
    action, products = _integrands(markers, circles_with_twins(centers, radii, gap))
    is_wild = ~(np.ptp(action.real, axis=1) < _WILD)
    floor = 1e-15 * abs(action).max(axis=1)  # a large constant in the action leaves fewer digits
    found = np.stack([is_wild | has_negative_frequencies(f, floor) for f in products], axis=1)
    return found.reshape(*shape, -1).any(axis=1)


@np.errstate(all="ignore")
def orders(markers: Markers, center: Positions, step: Positions) -> np.ndarray:
    """The power of the inverse distance by which each of those grows, on the worse side."""
    shares = np.array([[1], [-1]]) * np.array([1, 2, 0.01, 0.02])
    products = _integrands(markers, (center + shares[..., None] * step).astype(complex))[1]
    # Differences leave out the regular part, which could hide a weak pole.
    changes = [abs(f[:, ::2] - f[:, 1::2]).max(axis=2, initial=0.0) for f in products]
    ratios = np.nan_to_num([x[:, 1] / x[:, 0] for x in changes], nan=0.0)
    return np.log(ratios.max(axis=1)) / np.log(100)
