"""From what a user passes as ``contour=`` to a checked contour of one model."""

import functools
import hashlib
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.precision import float64, is_traced
from thimble_blackjax._core.types import Complexes, Fields, Positions, PyTree
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.contours.custom import Custom
from thimble_blackjax.contours.flow import Flow
from thimble_blackjax.contours.plane import Plane
from thimble_blackjax.contours.trained import Trained
from thimble_blackjax.geometry.maps import check_map
from thimble_blackjax.geometry.probe import in_batches, over_rows
from thimble_blackjax.model.model import Model
from thimble_blackjax.tracing.flat import FlatModel

ContourLike = Contour | Callable[[PyTree], PyTree]

_SPREADS = np.geomspace(0.1, 100, 16)[:, None]  # in widths: where a contour is looked at
_TOLERANCE = 1e-7


@float64()
def bound(contour: ContourLike, model: Model) -> Contour:
    """``contour`` laid out for ``model``; an error if it cannot be a contour of that model."""
    if isinstance(contour, type) or not (isinstance(contour, Contour) or callable(contour)):
        raise ValueError(
            f"contour must be one of tb.contours or a function, got {contour!r}; pass "
            "tb.contours.Plane(0.3) or lambda x: x + 0.3j, say."
        )
    if not isinstance(contour, Plane | Flow | Trained):
        remedy = "leave it out, or pass one from tb.optimize_contour."
        model.flat.space.refuse_curved("a contour of your own", remedy)
    if not isinstance(contour, Contour):
        contour = Custom.of(contour, model)
    contour = contour.for_model(model)
    if not isinstance(contour, Plane | Flow | Trained) and not is_traced(contour):
        check_map(functools.partial(fields_on, contour, model.flat), model.flat)
    return contour


@jit
def _transform(contour: Contour, model: FlatModel, positions: jax.Array) -> tuple:
    def one(position: jax.Array) -> tuple:
        field, log_det = contour.transform_and_log_det(position, model)
        return field, jnp.asarray(log_det, complex)

    return over_rows(one, positions)


def transform_many(
    contour: Contour, model: FlatModel, positions: Positions | Fields
) -> tuple[Fields, Complexes]:
    """The fields and the log-determinants at rows of positions."""
    if isinstance(contour, Plane):  # NumPy will do
        fields, log_det = contour.transform_and_log_det(positions, model)
        return np.asarray(fields), np.full(len(positions), log_det, complex)
    fields, log_dets = in_batches(functools.partial(_transform, contour, model), positions)
    return fields, log_dets


@jit
def _fields(contour: Contour, model: FlatModel, positions: jax.Array) -> tuple:
    return over_rows(lambda position: (contour.transform(position, model),), positions)


def fields_on(contour: Contour, model: FlatModel, positions: Positions) -> Fields:
    """The fields alone, for a contour whose determinant is dear."""
    return in_batches(functools.partial(_fields, contour, model), positions)[0]


def _units(model: FlatModel) -> np.ndarray:
    """The widths to a power of ten, so that a stored digest does not rest on their last digits."""
    return 10.0 ** np.round(np.log10(model.widths) + 0.0731)


def _probes(model: FlatModel) -> Positions:
    offsets = np.sin(np.outer(np.arange(1, len(_SPREADS) + 1) + 0.37, np.arange(model.size) + 2.3))
    return np.asarray(model.space.retracted(model.start + _SPREADS * _units(model) * offsets))


@float64()
@np.errstate(all="ignore")
def digest(contour: Contour, model: Model) -> str:
    """A name that tells this contour from others by its values, to about seven digits."""
    positions = _probes(model.flat)
    moves = transform_many(contour, model.flat, positions)[0] - positions
    # Projected, and offset by an odd number, so that no value lies on an edge of the rounding.
    sums = moves @ (np.cos(np.arange(model.size)) / _units(model.flat))
    digits = np.floor(np.arcsinh(np.nan_to_num(sums.view(float))) / _TOLERANCE + 0.4321)
    return f"{contour.label} {hashlib.sha256(digits.astype('<i8').tobytes()).hexdigest()[:12]}"
