"""Numerical checks of what Cauchy's theorem asks of a model.

They look at values and not at code: ``slogdet`` is built from a modulus and a sign, yet
``log(sign) + logabsdet`` is holomorphic.
"""

import hashlib
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from thimble_blackjax._compile import jit

if TYPE_CHECKING:
    from thimble_blackjax.flat import FlatModel

_SPREADS = (0.03, 0.1, 0.3, 0.3, 1.0, 1.0, 2.0)


@jit
def _values_and_slopes(flat: "FlatModel", field: Any, direction: Any) -> Any:
    return jax.jvp(lambda z: flat.action_code(z) + flat.observable_code(z), (field,), (direction,))


def _evaluator(flat: "FlatModel") -> Callable[..., Any]:
    return lambda field, direction: jax.device_get(
        _values_and_slopes(flat, field.astype(complex), direction.astype(complex))
    )


def _probes(flat: "FlatModel") -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Fixed points near the start, each with a direction. The fingerprint rests on them."""
    index = np.arange(1, flat.size + 1)
    for count, spread in enumerate(_SPREADS, start=1):
        real, imaginary, direction = np.sin(np.outer([1.7, 2.9, 4.3], index**1.5 + 7.1 * count))
        yield flat.start + spread * (real + 0.3j * imaginary), direction


def _differ(first: Any, second: Any, tolerance: float, floor: float) -> bool:
    """False where either is not finite: a probe may land on a singularity."""
    return bool(np.any(abs(first - second) > tolerance * (abs(first) + abs(second)) + floor))


def _change(index: int, before: Any, after: Any) -> Any:
    """``after - before``; for the action (index 0) modulo 2 pi i, which e^(-S) does not see."""
    change = after - before
    return change - 2j * np.pi * np.round(change.imag / (2 * np.pi)) if index == 0 else change


@np.errstate(all="ignore")
def check(flat: "FlatModel") -> None:
    """Raise unless the action and observables are holomorphic, and periodic where declared."""
    evaluate = _evaluator(flat)
    labels = ["action", *(f"observable {name!r}" for name in flat.names)]
    start_action = evaluate(flat.start, flat.start)[0][0]
    if not np.isfinite(start_action):
        raise ValueError(
            f"action must be finite at initial_position, got {complex(start_action)}; "
            "start where the weight is not zero."
        )
    period = np.where(np.isfinite(flat.period), flat.period, 0.0)
    wrong_slopes = np.zeros(len(labels), int)
    for field, direction in _probes(flat):
        values, slopes = evaluate(field, direction)
        _, turned = evaluate(field, 1j * direction)
        step = 1e-6 * (0.6 + 0.8j)
        ahead, behind = (evaluate(field + s * direction, direction)[0] for s in (step, -step))
        around, _ = evaluate(field + period * np.round(1.9 * direction), direction)
        for index, label in enumerate(labels):
            noise = 1e-9 * (1e-3 + np.max(abs(values[index]), initial=0.0))
            difference = _change(index, behind[index], ahead[index]) / (2 * step)
            wrong_slopes[index] += _differ(slopes[index], difference, 1e-2, 1e4 * noise)
            # Cauchy-Riemann; differences catch what has no true derivative, as sign has not.
            if _differ(1j * slopes[index], turned[index], 1e-7, noise) or wrong_slopes[index] > 4:
                raise ValueError(
                    f"{label} is not holomorphic, so the contour cannot be moved; write it "
                    "without abs, conj, real, imag, sign or angle (x * x for |x|^2)."
                )
            if _differ(_change(index, values[index], around[index]), 0.0, 0.0, 1e3 * noise):
                raise ValueError(
                    f"{label} does not repeat with the given period; correct period, or write "
                    "it with periodic functions such as cos and exp(1j * x)."
                )


@np.errstate(all="ignore")
def fingerprint(flat: "FlatModel") -> str:
    """A digest of the model's values at the probes, to eight digits.

    Unlike one of its code, it survives a new JAX or a tidier way to write the same action.
    """
    evaluate = _evaluator(flat)
    digest = hashlib.sha256(repr(flat.names).encode())
    digest.update(np.concatenate([flat.start, flat.period]).astype("<f8").tobytes())
    for field, direction in _probes(flat):
        for value in evaluate(field, direction)[0]:
            parts = np.nan_to_num(np.stack([value.real, value.imag]), posinf=0.0, neginf=0.0)
            # The odd factors keep round numbers away from the edges of the rounding.
            exponent = np.floor(np.log2(1.2345 * np.max(abs(parts), initial=1e-12)))
            digits = np.floor(parts / 2**exponent * 1e8 + 0.4321)
            digest.update(np.append(digits, exponent).astype("<i8").tobytes())
    return digest.hexdigest()
