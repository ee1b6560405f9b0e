"""A model's values at many points at once, for the searches and pilot chains on the host.

Compiling a large action takes seconds each time. So the whole warm-up shares two programs: one
for the action with its gradient, and one for the observables and the markers of singularities.
"""

import functools
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._compile import jit
from thimble_blackjax._precision import float64
from thimble_blackjax._types import Complexes, Fields
from thimble_blackjax.flat import FlatModel
from thimble_blackjax.geometry import operations
from thimble_blackjax.geometry.operations import Site
from thimble_blackjax.tracing import Program

MAX_DENSE_SEARCH = 1024  # variables; above, searches that factorise a matrix are skipped
MAX_ELEMENTS = 256  # of one observable; of a larger one the warm-up sees only a summary
_SUMMARY_ELEMENTS = 15
_VECTOR_NUMBERS = 2048  # small points are evaluated side by side, up to this many numbers
_THREADED_SECONDS = 4e-4  # a batch that takes longer is worth handing to a second thread


class Values(NamedTuple):
    action: Complexes
    gradient: Fields


class Inspection(NamedTuple):
    observables: list[Complexes]  # each flat, or summarised if it is large
    markers: Complexes  # of all the sites, end to end
    action: Complexes  # computed only if there are sites


def batch_size(size: int) -> int:
    """Points in one compiled call. A pilot run has two such batches of chains."""
    return 32 if size <= 16 else 16 if size <= 256 else 8 if size <= 2048 else 4


def over_rows(function: Callable, *rows: jax.Array) -> tuple:
    """Map ``function`` over a batch. Vectorising gains 4 times for 64 variables, not for 512."""
    is_small = rows[0].size <= _VECTOR_NUMBERS
    return jax.vmap(function)(*rows) if is_small else jax.lax.map(lambda x: function(*x), rows)


@functools.cache
def _second_thread() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, thread_name_prefix="thimble-probe")


_was_slow: dict[tuple[int, int], bool] = {}


def in_batches(function: Callable[..., Sequence], *arrays: np.ndarray) -> list[np.ndarray]:
    """Call a compiled function on rows of fixed number, and join its outputs.

    The clock only decides on which thread a batch runs, which changes no number.
    """
    count, size = arrays[0].shape
    batch, key = batch_size(size), (id(getattr(function, "func", function)), size)
    if spare := -count % batch:
        arrays = tuple(np.concatenate([x, np.repeat(x[:1], spare, axis=0)]) for x in arrays)

    def run(starts: range) -> list[list[np.ndarray]]:
        with float64():
            calls = (function(*(x[start : start + batch] for x in arrays)) for start in starts)
            return [[np.asarray(output) for output in outputs] for outputs in calls]

    starts, begun = range(0, count, batch), time.perf_counter()
    half = len(starts) // 2 if _was_slow.get(key) else 0
    other = _second_thread().submit(run, starts[:half]) if half else None
    parts = run(starts[half:])
    seconds = (time.perf_counter() - begun) / (len(starts) - half)
    _was_slow[key] = _THREADED_SECONDS < seconds < 1000 * _THREADED_SECONDS  # else it compiled
    parts = other.result() + parts if other else parts
    return [np.concatenate(outputs)[:count] for outputs in zip(*parts, strict=True)]


@jit
def _action(code: Program, fields: jax.Array) -> tuple:
    return over_rows(jax.value_and_grad(lambda z: code(z)[0], holomorphic=True), fields)


def _rows(model: FlatModel, fields: np.ndarray) -> Fields:
    return np.asarray(model.in_user_units(fields), complex).reshape(-1, model.size)


def _fixing(model: FlatModel, fields: np.ndarray) -> Values:
    """The Gaussian that fixes the zero modes."""
    offsets = (fields - model.start) @ np.asarray(model.zero_modes).T
    return Values(np.sum(offsets**2, axis=-1) / 2, offsets @ np.asarray(model.zero_modes))


@np.errstate(all="ignore")
def probe(model: FlatModel, fields: np.ndarray) -> Values:
    """The action and its gradient at an array of fields of any shape."""
    function = functools.partial(_action, model.action_code)
    action, gradient = in_batches(function, _rows(model, fields))
    action, gradient = action.reshape(fields.shape[:-1]), gradient.reshape(fields.shape)
    if model.units is not None:
        gradient = gradient * model.units
    if model.zero_modes is None:
        return Values(action, gradient)
    return Values(*map(np.add, (action, gradient), _fixing(model, fields)))


def _summary(value: jax.Array) -> jax.Array:
    """A few elements of a large observable, and a generic sum of all of them."""
    value = value.ravel()
    if value.size <= MAX_ELEMENTS:
        return value
    chosen = np.linspace(0, value.size - 1, _SUMMARY_ELEMENTS).astype(int)
    return jnp.append(value[chosen], jnp.sum(value * (1.5 + jnp.cos(jnp.arange(value.size)))))


@functools.lru_cache(256)
def _sites(structure: jax.tree_util.PyTreeDef, shapes: tuple, size: int) -> list[Site]:
    found = []

    def collect(code: Program, field: jax.Array) -> None:
        found.extend(operations.evaluate(code.code.jaxpr, code.inputs(field))[1])

    jax.eval_shape(collect, structure.unflatten(shapes), jax.ShapeDtypeStruct((size,), complex))
    return found


@float64()
def sites(model: FlatModel) -> list[Site]:
    """Where the action, then the observables, can be singular. None means that all are entire."""
    found = []
    for code in (model.action_code, model.observable_code):
        leaves, structure = jax.tree.flatten(code)
        shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
        found += _sites(structure, shapes, model.size)
    return found


@jit
def _inspect(action: Program, observables: Program, fields: jax.Array) -> tuple:
    def one(field: jax.Array) -> tuple:
        (value,), _, markers = operations.evaluate(action.code.jaxpr, action.inputs(field))
        values, _, more = operations.evaluate(observables.code.jaxpr, observables.inputs(field))
        joined = jnp.concatenate([*markers, *more, jnp.zeros(0, complex)])
        return joined, value if joined.size else 0j, *map(_summary, values)

    shapes = jax.eval_shape(observables, fields[0])
    if max((shape.size for shape in shapes), default=0) > _VECTOR_NUMBERS:
        return jax.lax.map(one, fields)
    return over_rows(one, fields)


@np.errstate(all="ignore")
def inspect(model: FlatModel, fields: np.ndarray) -> Inspection:
    """The observables and the markers at an array of fields of any shape."""
    function = functools.partial(_inspect, model.action_code, model.observable_code)
    outputs = in_batches(function, _rows(model, fields))
    markers, action, *values = (x.reshape(*fields.shape[:-1], *x.shape[1:]) for x in outputs)
    if model.zero_modes is not None:
        action = action + _fixing(model, fields).action
    if model.bounds is not None:  # where a variable rounds onto its edge, no singularity is real
        is_rounded = model.bounds.is_rounded(np.asarray(model.in_user_units(fields), complex))
        action = np.where(is_rounded, np.nan, action)
    return Inspection(values, markers, action)


@float64()
def observable_sizes(model: FlatModel) -> list[int]:
    outputs = model.observable_code.code.jaxpr.outvars
    return [math.prod(cast(jax.core.ShapedArray, variable.aval).shape) for variable in outputs]


_whole = jit(lambda code, field: [value.ravel() for value in code(field)])


@float64()
def whole_values(model: FlatModel, fields: Fields) -> list[Complexes]:
    """The action and every element of each observable, as columns, at a few rows of fields."""
    if max(observable_sizes(model), default=0) <= MAX_ELEMENTS:
        observables = inspect(model, fields).observables
    else:
        rows = [jax.device_get(_whole(model.observable_code, row)) for row in _rows(model, fields)]
        observables = [np.stack(values) for values in zip(*rows, strict=True)]
    return [probe(model, fields).action[:, None], *observables]


def compile_both(model: FlatModel) -> None:
    """Compile the two programs side by side, as the first call of each would in turn."""
    point = np.asarray(model.start, complex)[None]
    with ThreadPoolExecutor(1) as pool:
        other = pool.submit(inspect, model, point)
        probe(model, point)
        other.result()
