"""A model's values at many points at once, for the searches and pilot chains on the host.

Compiling a large action takes seconds each time. So the whole warm-up shares two programs: one
for the action with its gradient, and one for the observables.
"""

import contextlib
import functools
import math
import time
import weakref
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.precision import float64
from thimble_blackjax._core.types import Array, Complexes, Fields
from thimble_blackjax.geometry import operations
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.tracing.functions import Program

MAX_DENSE_SEARCH = 1024  # variables; above, searches that factorise a matrix are skipped
MAX_ELEMENTS = 256  # of one observable; of a larger one the warm-up sees only a summary
_SUMMARY_ELEMENTS = 15
_VECTOR_NUMBERS = 2048  # small points are evaluated side by side, up to this many numbers
_BATCH_NUMBERS = 2**17  # in the largest array of a batch
_GROUP = 32  # values that are joined in one kernel
_THREADED_SECONDS = 4e-4  # a batch that takes longer is worth handing to a second thread


class Values(NamedTuple):
    action: Complexes
    gradient: Fields


class Inspection(NamedTuple):
    observables: list[Complexes]  # each flat, or summarised if it is large


def batch_size(size: int) -> int:
    """Points in one compiled call. A pilot run has two such batches of chains."""
    return 32 if size <= 16 else 16 if size <= 256 else 8 if size <= 1024 else 4


_largest_arrays: weakref.WeakKeyDictionary[object, int] = weakref.WeakKeyDictionary()


def _largest_array(programs: Sequence[Program]) -> int:
    for code in (program.code for program in programs if program.code not in _largest_arrays):
        results = (x.aval for step, _ in operations.equations(code.jaxpr) for x in step.outvars)
        _largest_arrays[code] = max((getattr(x, "size", 1) for x in results), default=1)
    return max((_largest_arrays[program.code] for program in programs), default=1)


def over_rows(function: Callable, *rows: jax.Array, programs: Sequence[Program] = ()) -> tuple:
    """Map ``function`` over a batch. Vectorising gains 4 times for 64 variables, not for 512."""
    if max(rows[0].size, _largest_array(programs)) <= _VECTOR_NUMBERS:
        with contextlib.suppress(NotImplementedError):  # an operation has no rule for vmap
            return jax.vmap(function)(*rows)
    return jax.lax.map(lambda x: function(*x), rows)


@functools.cache
def _second_thread() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(1, thread_name_prefix="thimble-probe")


_was_slow: dict[tuple[int, int, int], bool] = {}


def in_batches(
    function: Callable[..., Sequence], *arrays: np.ndarray, batch: int | None = None
) -> list[np.ndarray]:
    """Call a compiled function on rows of fixed number, and join its outputs.

    The clock only decides on which thread a batch runs, which changes no number.
    """
    count, size = arrays[0].shape
    batch = batch or batch_size(size)
    key = (id(getattr(function, "func", function)), size, batch)
    if spare := -count % batch if count else batch:
        fillers = (x[:1] if count else np.zeros((1, *x.shape[1:]), x.dtype) for x in arrays)
        pairs = zip(arrays, fillers, strict=True)
        arrays = tuple(np.concatenate([x, np.repeat(row, spare, axis=0)]) for x, row in pairs)

    def run(starts: range) -> list[list[np.ndarray]]:
        with float64():
            calls = (function(*(x[start : start + batch] for x in arrays)) for start in starts)
            return [[np.asarray(output) for output in outputs] for outputs in calls]

    starts, begun = range(0, count + spare, batch), time.perf_counter()
    half = len(starts) // 2 if _was_slow.get(key) else 0
    other = _second_thread().submit(run, starts[:half]) if half else None
    parts = run(starts[half:])
    seconds = (time.perf_counter() - begun) / (len(starts) - half)
    _was_slow[key] = _THREADED_SECONDS < seconds < 1000 * _THREADED_SECONDS  # else it compiled
    parts = other.result() + parts if other else parts
    return [np.concatenate(outputs)[:count] for outputs in zip(*parts, strict=True)]


def at_fields(
    function: Callable[..., Sequence],
    programs: Sequence[Program],
    model: FlatModel,
    fields: np.ndarray,
    *extras: np.ndarray,
) -> list[np.ndarray]:
    """``function(*programs, rows, *extras)`` for fields of any shape, with a number in each extra.

    A model with large arrays gets small batches, so that memory and padding stay small.
    """
    batch = int(np.clip(_BATCH_NUMBERS // _largest_array(programs), 1, batch_size(model.size)))
    columns = (np.broadcast_to(x, fields.shape[:-1]).ravel() for x in extras)
    bound = functools.partial(function, *programs)
    outputs = in_batches(bound, _rows(model, fields), *columns, batch=batch)
    return [x.reshape(*fields.shape[:-1], *x.shape[1:]) for x in outputs]


@jit
def _action(code: Program, fields: jax.Array) -> tuple:
    both = jax.value_and_grad(lambda z: code(z)[0], holomorphic=True)
    return over_rows(both, fields, programs=[code])


def _rows(model: FlatModel, fields: np.ndarray) -> Fields:
    return np.asarray(model.in_user_units(fields), complex).reshape(-1, model.size)


def fixing(model: FlatModel, fields: np.ndarray) -> Values:
    """The Gaussian that fixes the zero modes."""
    offsets = (fields - model.start) @ np.asarray(model.zero_modes).T
    return Values(np.sum(offsets**2, axis=-1) / 2, offsets @ np.asarray(model.zero_modes))


@np.errstate(all="ignore")
def probe(model: FlatModel, fields: np.ndarray) -> Values:
    """The action and its gradient at an array of fields of any shape."""
    action, gradient = at_fields(_action, [model.action_code], model, fields)
    if model.units is not None:
        gradient = gradient * model.units
    if model.zero_modes is None:
        return Values(action, gradient)
    return Values(*map(np.add, (action, gradient), fixing(model, fields)))


def _summary(value: jax.Array) -> jax.Array:
    """A few elements of a large observable, and a generic sum of all of them."""
    value = value.ravel()
    if value.size <= MAX_ELEMENTS:
        return value
    chosen = np.linspace(0, value.size - 1, _SUMMARY_ELEMENTS).astype(int)
    return jnp.append(value[chosen], jnp.sum(value * (1.5 + jnp.cos(jnp.arange(value.size)))))


def joined_values(values: Sequence[Array]) -> jax.Array:
    """The values end to end.

    XLA compiles each part of a concatenation apart, for 15 ms. Sums of padded parts share a kernel.
    """
    if len(values) <= _GROUP:
        return jnp.concatenate([*values, jnp.zeros(0, complex)])
    sums = []
    for first in range(0, len(values), _GROUP):
        group = values[first : first + _GROUP]
        ends = np.cumsum([x.size for x in group]).tolist()
        widths = [(end - x.size, ends[-1] - end, 0) for x, end in zip(group, ends, strict=True)]
        padded = (jax.lax.pad(x, 0j, [width]) for x, width in zip(group, widths, strict=True))
        sums.append(functools.reduce(jax.lax.add, padded))
    return jnp.concatenate(sums)


@jit
def _observables(code: Program, fields: jax.Array) -> tuple:
    return over_rows(lambda z: (joined_values([*map(_summary, code(z))]),), fields, programs=[code])


@np.errstate(all="ignore")
def inspect(model: FlatModel, fields: np.ndarray) -> Inspection:
    """The observables at an array of fields of any shape."""
    if not model.names:
        return Inspection([])
    (joined,) = at_fields(_observables, [model.observable_code], model, fields)
    sizes = [n if n <= MAX_ELEMENTS else _SUMMARY_ELEMENTS + 1 for n in observable_sizes(model)]
    return Inspection(np.split(joined, np.cumsum(sizes[:-1], dtype=int), axis=-1))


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
