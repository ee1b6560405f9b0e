"""Numerical checks of what Cauchy's theorem asks of a model.

They look at values and not at code: ``slogdet`` is built from a modulus and a sign, yet
``log(sign) + logabsdet`` is holomorphic.
"""

from collections.abc import Collection
from typing import NamedTuple

import jax
import numpy as np

from thimble_blackjax._core.labels import override
from thimble_blackjax._core.precision import float64
from thimble_blackjax._core.types import Complexes, Fields
from thimble_blackjax.geometry import operations
from thimble_blackjax.geometry.cauchy import circles
from thimble_blackjax.geometry.probe import inspect, probe
from thimble_blackjax.geometry.work import affordable
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.tracing.functions import Program

_SPREADS = np.array([0.03, 0.1, 0.3, 0.3, 1.0, 1.0, 2.0, 4.0])[:, None]  # in widths
_RADIUS, _NUM_POINTS = 1e-3, 16
_FEWEST_CIRCLES = 4  # however dear the model is
_ROUNDING = 1e-14
_SECOND_RADIUS = 0.37  # of the first
# Through these, JAX's derivative need not be that of the values.
_OPAQUE = ("custom_jvp", "custom_vjp", "stop_gradient", "callback", "ffi_call", "bitcast", "while")


class Unusable(ValueError):
    """A refusal of some functions as they were traced. Column 0 is the action."""

    def __init__(self, message: str, columns: Collection[int] = (0,)) -> None:
        super().__init__(message)
        self.columns = columns


def labels(model: FlatModel) -> list[str]:
    return ["action", *(f"observable {name!r}" for name in model.names)]


def _values(model: FlatModel, fields: Fields) -> list[Complexes]:
    return [probe(model, fields).action[..., None], *inspect(model, fields).observables]


def _change(index: int, before: Complexes, after: Complexes) -> Complexes:
    """``after - before``; for the action (index 0) modulo 2 pi i, which e^(-S) does not see."""
    change = after - before
    return change - 2j * np.pi * np.round(change.imag / (2 * np.pi)) if index == 0 else change


class _Circles(NamedTuple):
    """What one function's values round some circles show, by circle and element."""

    first: Complexes  # the value at each circle's first point
    defect: Complexes  # the part of the slope that no holomorphic function has, or else zero
    allowed: np.ndarray  # the largest change of a value that counts as none


def _round_circles(model: FlatModel, centers: Fields, radii: Fields) -> list[_Circles]:
    """For the action, and then each observable."""
    points, found = circles(centers, radii, _NUM_POINTS), []
    slopes = np.sum(probe(model, centers).gradient * (points[:, 0] - centers), axis=1)[:, None]
    for index, values in enumerate(_values(model, points)):
        changes = values - values[:, :1]
        # Where the action is steep, its phase truly turns by more than pi.
        is_steep = abs(changes.real).max(axis=1, keepdims=True) > 1
        changes = np.where(is_steep, changes, _change(index, values[:, :1], values))
        spectrum = np.fft.fft(changes, axis=1) / _NUM_POINTS
        slope, defect = spectrum[:, 1], spectrum[:, -1]
        size = np.max(abs(values), axis=(1, 2), keepdims=True, initial=0.0)[:, 0]
        # A probe may straddle a kink or land on a singularity; its high frequencies excuse it.
        noise = 20 * abs(spectrum[:, 6:11]).max(axis=1) + _ROUNDING * size
        defect = np.where(abs(defect) > noise + 1e-7 * abs(slope), defect, 0)
        if index == 0:
            # Where the values have lost their digits, the gradient may be anything.
            is_clear = noise < abs(slope) + 1e-9 * (1 + size)
            is_off = is_clear & (abs(slope - slopes) > noise + 1e-3 * abs(slopes) + _ROUNDING)
            defect = np.where(is_off & (defect == 0), slope - slopes, defect)
        found.append(_Circles(values[:, 0], defect, 100 * noise + 1e-3 * abs(slope) + 1e-12 * size))
    return found


def _is_complex_linear(code: Program, output: int, centers: Fields, radii: Fields) -> bool:
    """Whether JAX's derivative, if it can be trusted, shows that a defect was only rounding.

    The real part of ``1 - tanh(x)`` is lost at large x, while the imaginary part keeps its digits.
    """
    names = {equation.primitive.name for equation, _ in operations.equations(code.code.jaxpr)}
    if any(word in name for name in names for word in _OPAQUE):
        return False
    slope = jax.jit(lambda z, step: jax.jvp(lambda w: code(w)[output], (z,), (step,))[1])
    for center, radius in zip(centers, radii + 0j, strict=True):
        with float64():
            along, across = (np.asarray(slope(center, step)) for step in (radius, 1j * radius))
        if np.any(abs(across - 1j * along) > 1e-9 * abs(along)):
            return False
    return True


@np.errstate(all="ignore")
def check(model: FlatModel, assume: Collection[str] = ()) -> None:
    """Raise unless the action and observables are holomorphic, and periodic where declared."""
    programs = model.action_code, model.observable_code
    count = min(affordable(code, _NUM_POINTS, _FEWEST_CIRCLES, len(_SPREADS)) for code in programs)
    spreads = _SPREADS[np.linspace(0, len(_SPREADS) - 1, count).astype(int)]
    real, imaginary, directions = np.random.default_rng(0).normal(size=(3, count, model.size))
    centers = model.start + spreads * model.widths * (real + 0.3j * imaginary)
    radii = np.asarray(_RADIUS * model.widths * directions / np.sqrt(model.size))
    found = _round_circles(model, centers, radii)
    suspects = [i for i, each in enumerate(found) if each.defect.any() and i not in model.real_only]
    if suspects and "holomorphic" not in assume:
        # A true defect shrinks with the circle, which rounding and overflow do not imitate.
        smaller = _round_circles(model, centers, _SECOND_RADIUS * radii)
        are_apart = [flag for code in programs for flag in operations.takes_apart(code.code.jaxpr)]
        faulty = []
        for index in suspects:
            expected = _SECOND_RADIUS * found[index].defect
            if not np.any(abs(smaller[index].defect - expected) < 0.1 * abs(expected)):
                continue
            code, output = programs[min(index, 1)], max(index - 1, 0)
            if are_apart[index] or not _is_complex_linear(code, output, centers, radii):
                faulty.append(index)
        if faulty:
            raise Unusable(
                f"{labels(model)[faulty[0]]} is not holomorphic as it is written; make the model "
                f"anew, and it will be continued.{override('holomorphic')}",
                faulty,
            )
    turns = model.space.turn * np.round(1.9 * real + 0.6)
    if "periodic" in assume or not turns.any():
        return
    around = _values(model, circles(centers, radii, _NUM_POINTS)[:, 0] + turns)
    for index, (label, each) in enumerate(zip(labels(model), found, strict=True)):
        if np.any(abs(_change(index, each.first, around[index])) > each.allowed):
            raise ValueError(
                f"{label} does not repeat with the given period; correct period, or write it with "
                f"periodic functions such as cos and exp(1j * x).{override('periodic')}"
            )
