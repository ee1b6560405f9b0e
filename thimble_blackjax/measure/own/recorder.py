"""An observable's value on a contour of its own, for each draw of the weight's contour.

With z(x) the observable's contour, Q = O(z) det(dz/dx) exp(S_eff(x) - S(z)) has the mean of O.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.types import Complexes, Field, Fields, Json, PRNGKey, Reals
from thimble_blackjax._core.value import static, stored
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.contours.own import Own
from thimble_blackjax.geometry.probe import MAX_ELEMENTS, in_batches
from thimble_blackjax.measure.base import Recorder
from thimble_blackjax.measure.batches import OWN, Arrays
from thimble_blackjax.measure.controls.reading import weight_mark
from thimble_blackjax.samplers.base import Setup
from thimble_blackjax.samplers.chains import Raw
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup.training.objective import element_of

_MAX_COLUMNS = 1024
_PRECISION = 1e-11  # of Q, which is a ratio of large exponentials
_BATCH_NUMBERS, _BATCHES = 2**13, (4, 128)


def layout_of(model: FlatModel) -> Json:
    """For each observable that is small enough: its first place in the entry, and its shape."""
    layout, start = {}, 0
    for name, shape in model.observable_shapes.items():
        if 0 < (size := math.prod(shape)) <= min(MAX_ELEMENTS, _MAX_COLUMNS - start):
            layout[name], start = [start, list(shape)], start + size
    return layout


def described(model: FlatModel, since: int = 0) -> Json:
    """What a run that has such contours, ``since`` this draw, adds to its description."""
    return {OWN: {"places": layout_of(model), "precision": _PRECISION, "since": since}}


def num_columns(layout: Json) -> int:
    return sum(math.prod(shape) for _, shape in layout.values())


def _batch(model: FlatModel) -> int:
    return int(np.clip(_BATCH_NUMBERS // model.size, *_BATCHES))


@jit
def _trained(
    model: FlatModel, own: Own, weights: jax.Array, elements: jax.Array, fields: jax.Array
) -> tuple:
    def one(field: jax.Array) -> tuple:
        def value(choice: tuple) -> jax.Array:
            moved, log_det = own.with_weights(choice[0]).transform_and_log_det(field, model)
            factor = jnp.exp(before - model.action(moved) + log_det)
            return element_of(model, moved, choice[1]) * factor

        before = model.action(field)
        return (jax.lax.map(value, (weights, elements)),)

    return jax.lax.map(one, fields)  # in turn, so that a draw's digits ignore its batch


def values_on(
    model: FlatModel, own: Own, weights: Reals, elements: np.ndarray, fields: Fields
) -> Complexes:
    """Q as (draw, element), with a row of ``weights`` for each of the ``elements``."""
    program = functools.partial(_trained, *jax.device_put((model, own, weights, elements)))
    return in_batches(program, fields, batch=_batch(model))[0]


def _entry(values: Complexes, raw: Raw) -> Arrays:
    return {OWN: np.column_stack([values, weight_mark(raw.log_weight, raw.phase)])}


@stored("own contours")
class TrainedContours(Recorder):
    """The elements that have no contour get zeros."""

    family: Own
    weights: Reals  # (element, weight)
    elements: np.ndarray  # their places among all the model's
    columns: np.ndarray  # and in the entry
    num_columns: int

    is_shown = False

    @property
    def block(self) -> int:
        return int(np.clip(_BATCH_NUMBERS // len(self.family.center), *_BATCHES))

    def blanks(self, num_chains: int, num_rows: int) -> Arrays:
        """The entries of the rows that came before the training."""
        shape = num_chains, num_rows, int(self.num_columns) + 1
        return {OWN: np.full(shape, complex(np.nan, np.nan))}

    def records(self, setup: Setup, key: PRNGKey, chain: int, first: int, raw: Raw) -> Arrays:
        values = np.zeros((len(raw.field), int(self.num_columns)), complex)
        chosen = self.family, self.weights, self.elements
        values[:, self.columns] = values_on(setup.model, *chosen, raw.field)
        return _entry(values, raw)


@jit
def _given(model: FlatModel, base: Contour, given: "GivenContours", positions: jax.Array) -> tuple:
    def one(position: jax.Array) -> tuple:
        def on(contour: Contour) -> tuple[Field, jax.Array]:
            field, log_det = contour.transform_and_log_det(position, model)
            return field, model.action(field) - log_det

        before, layout = on(base)[1], layout_of(model)
        values = {name: jnp.zeros(math.prod(shape), complex) for name, (_, shape) in layout.items()}
        for name, (field, action) in zip(given.names, map(on, given.contours), strict=True):
            values[name] = model.observables(field)[name].ravel() * jnp.exp(before - action)
        return (jnp.concatenate([*values.values()]),)

    return jax.lax.map(one, positions)


class GivenContours(Recorder):
    """The user's, one for each observable named. No file holds them: each call brings them."""

    contours: tuple[Contour, ...]
    names: tuple[str, ...] = static()

    def records(self, setup: Setup, key: PRNGKey, chain: int, first: int, raw: Raw) -> Arrays:
        program = functools.partial(_given, *jax.device_put((setup.model, setup.contour, self)))
        return _entry(in_batches(program, raw.point, batch=_batch(setup.model))[0], raw)
