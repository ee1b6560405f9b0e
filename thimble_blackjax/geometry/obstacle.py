"""What can stand in the way of a deformation, and how it is told to the user."""

import enum
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.types import Fields, Positions
from thimble_blackjax.tracing.flat import FlatModel

# A deformation. It gives each of M positions the corners of its way to the contour: (M, K, N).
Paths = Callable[[Positions], Fields]

_MAX_SHOWN = 3


class Cause(enum.Enum):
    POLE = "a pole or branch point"
    CUT = "a branch cut"
    KINK = "a jump or kink"
    EDGE = "an edge"
    GROWTH = "growth without bound"
    REAL = "no continuation"
    UNSEARCHED = "not been searched for kinks"  # a real weight, until a contour is asked for


class Obstacle(NamedTuple):
    """Why a deformation would change the integral."""

    cause: Cause
    subject: str  # "the weight", or an observable
    place: str
    operation: str = ""
    diverges: bool = False  # whether it is a pole that no integral can pass through

    def __str__(self) -> str:
        source = f" (from {self.operation})" if self.operation else ""
        return f"{self.subject} has {self.cause.value} {self.place}{source}"

    @property
    def may_be_overruled(self) -> bool:
        """Whether the model has values off the real plane at all."""
        return self.cause is not Cause.REAL


def subject(model: FlatModel, column: int) -> str:
    return f"observable {model.names[column - 1]!r}" if column else "the weight"


def show(
    model: FlatModel, field: np.ndarray, variables: np.ndarray | None = None, digits: int = 7
) -> str:
    """A point in the user's units, or a few of its ``variables``, counted as in `Model.ravel`."""
    unit = 10.0 ** np.floor(np.log10(np.asarray(model.in_user_units(model.widths))) - digits)
    values = np.round(np.asarray(model.in_user_units(field)) / unit) * unit
    with np.errstate(all="ignore"):
        values = np.asarray(model.within_bounds(values))

    def text(value: complex) -> str:
        real, imaginary = f"{value.real:z.4g}", f"{value.imag:+.4g}i"
        return real if not value.imag else real + imaginary if value.real else imaginary.lstrip("+")

    if model.size == 1:
        return f"x = {text(values[0])}"
    variables = np.arange(model.size) if variables is None else variables
    shown = [f"x[{index}] = {text(values[index])}" for index in variables[:_MAX_SHOWN]]
    return ", ".join(shown + ["..."] * (len(variables) > _MAX_SHOWN))
