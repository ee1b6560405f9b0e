"""Which elements of the observables are the same everywhere, so that no spread means no error.

An analytic function that is constant near the start is constant everywhere, and a few values decide
that. But a step, or an exponential that underflows, is flat here and not elsewhere. So an element
that seems constant must also stay so when such operations are made to give other results.
"""

import zlib
from collections.abc import Iterator
from typing import cast

import jax
import numpy as np
from jax.extend import core
from jax.typing import ArrayLike

from thimble_blackjax._core.jaxprs import opened
from thimble_blackjax._core.types import Fields, Json
from thimble_blackjax.geometry import operations, probe
from thimble_blackjax.geometry.operations import bind, body_of, equations, is_reference
from thimble_blackjax.geometry.primitives import RANKINGS
from thimble_blackjax.linalg.sealing import SEALED
from thimble_blackjax.tracing.flat import FlatModel

_NUM_POINTS = 8
_NUDGE = 1e-11  # of the widths; it changes nothing but how a value is rounded
_TOLERANCE, _NOISE_MARGIN = 1e-10, 100  # relative to a value, and to what the nudge does to it
_NUMBERS = 2**20  # of the observables, evaluated at once
_NUM_PLAIN, _NUM_SHAKEN = 3, 13  # trials at different points, and further ones at the first point
_SATURATION = 1e-8

_STEPS = {"lt", "le", "gt", "ge", "eq", "ne", "floor", "ceil", "round", "sign", "abs"}
_STEPS |= {"max", "min", "clamp", "is_finite"}
# The values at which an operation levels off. Any of them may also overflow.
_LIMITS: dict[str, tuple[int, ...]] = dict.fromkeys(("exp", "exp2", "pow", "integer_pow"), (0,))
_LIMITS |= {"expm1": (-1,), "tanh": (-1, 1), "erf": (-1, 1), "erfc": (0, 2), "logistic": (0, 1)}
_LIMITS |= {"cosh": (), "sinh": ()}
_OPAQUE = {*RANKINGS, "pure_callback", "io_callback", "ffi_call"}
_INDEXING = ("gather", "scatter", "dynamic_")
_ANALYTIC_CALLS = ("det", "_det", "slogdet", "solve", "inv")  # whichever pivots they take

Trials = list[np.ndarray]  # one variable's values; trials that agree share one array


def _points(model: FlatModel) -> Fields:
    """Real points near the start, each followed by its nudged twin."""
    offsets = np.random.default_rng(0).normal(size=(_NUM_POINTS, 2, model.size))
    offsets[:, 1] = offsets[:, 0] + _NUDGE * offsets[:, 1]
    return np.asarray(model.start) + np.asarray(model.widths) * offsets.reshape(-1, model.size)


def _flat_elements(model: FlatModel, points: Fields) -> tuple[np.ndarray, np.ndarray]:
    """Which elements, end to end, are the same at these points; and their rounding errors."""
    step = 2 * max(1, _NUMBERS // (2 * sum(probe.observable_sizes(model))))
    first, spread, noise = None, np.zeros(()), np.zeros(())
    for start in range(0, len(points), step):
        values = np.concatenate(probe.whole_values(model, points[start : start + step])[1:], axis=1)
        first = values[0] if first is None else first
        spread = np.maximum(spread, abs(values - first).max(axis=0))
        noise = np.maximum(noise, abs(values[::2] - values[1::2]).max(axis=0))
    tolerance = _TOLERANCE * abs(np.asarray(first)) + _NOISE_MARGIN * noise
    return (spread <= tolerance) & np.isfinite(tolerance), tolerance


def _is_analytic(equation: core.JaxprEqn) -> bool:
    name = str(equation.params.get("name"))
    return name in _ANALYTIC_CALLS or name.startswith(SEALED)


def _kind(variable: core.Var | core.Literal) -> str:
    return getattr(getattr(variable.aval, "dtype", None), "kind", "")


def _is_step(equation: core.JaxprEqn) -> bool:
    if equation.primitive.name == "convert_element_type":
        return _kind(equation.invars[0]) in "fc" and _kind(equation.outvars[0]) in "iub"
    return equation.primitive.name in _STEPS


def _saturates(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    return name in _LIMITS and (name != "integer_pow" or abs(equation.params["y"]) > 8)


def _is_opaque(equation: core.JaxprEqn) -> bool:
    """Whether the operation may be flat in places, in a way that is not followed here."""
    return equation.primitive.name in _OPAQUE or any(
        _is_opaque(inner)
        or _saturates(inner)
        or (_is_step(inner) and _kind(inner.invars[0]) in "fc")
        for body in core.jaxprs_in_params({} if _is_analytic(equation) else equation.params)
        for inner in body.eqns
    )


def _varies(trials: Trials) -> np.ndarray:
    others = (np.asarray(x != trials[0]) for x in trials if x is not trials[0])
    return sum(others, np.zeros(np.shape(trials[0]), bool))


def _doubtful(equation: core.JaxprEqn, operands: list[Trials], result: Trials) -> np.ndarray | bool:
    """The entries of a result that might be different somewhere else."""
    name, value = equation.primitive.name, result[0]
    if name == "abs" and np.imag(operands[0][0]).any():
        return False
    if _is_step(equation) or _saturates(equation):
        moves = sum(map(_varies, operands), np.zeros(np.shape(value), bool))
        if _is_step(equation):
            return moves
        gaps = [abs(value - limit) for limit in _LIMITS[name]]
        return moves & ~(np.min([*gaps, 1 / abs(value)], axis=0) > _SATURATION)
    has_moving_index = name.startswith(_INDEXING) and any(
        _kind(variable) in "iu" and _varies(trials).any()
        for variable, trials in zip(equation.invars[1:], operands[1:], strict=True)
    )
    return ~_varies(result) if has_moving_index or _is_opaque(equation) else False


def _shaken(
    equation: core.JaxprEqn, operands: list[Trials], result: Trials, doubtful: np.ndarray | bool
) -> Iterator[np.ndarray]:
    """The trials, with arbitrary values in the doubtful entries of all but the plain ones."""
    name = equation.primitive.name
    # The same operation on the same values gives the same result, as identities need.
    text = b"".join(np.asarray(trials[0]).tobytes() for trials in operands)
    random = np.random.default_rng(zlib.crc32(name.encode() + text))
    # Complex numbers are compared by imaginary parts if the real ones tie, so ties come later.
    first = _NUM_PLAIN + 2 * (name in ("eq", "ne"))
    yield from result[:first]
    for number, value in enumerate(result[first:]):
        other: np.ndarray = random.uniform(0, 3, value.shape)
        if value.dtype == bool:  # two trials meet, and fail, any number of conditions at once
            other = other > (-1, 3, 1.5)[min(number, 2)]
        yield np.where(doubtful, other.astype(value.dtype), value)


def _results(equation: core.JaxprEqn, operands: list[Trials]) -> list[Trials]:
    """One equation in every trial. Equal operands are evaluated once."""
    known: dict[tuple[int, ...], list[np.ndarray]] = {}
    rows = []
    for trial in range(_NUM_PLAIN + _NUM_SHAKEN):
        values = [trials[trial] for trials in operands]
        if (key := tuple(map(id, values))) not in known:
            known[key] = jax.device_get(bind(equation, cast(list[jax.Array], values)))
        rows.append(known[key])
    return [list(trials) for trials in zip(*rows, strict=True)]


def _run(jaxpr: core.Jaxpr, inputs: list[Trials]) -> list[Trials]:
    """The outputs of a jaxpr in every trial; ``inputs`` begins with its constants."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(variable: core.Var | core.Literal) -> Trials:
        if isinstance(variable, core.Var):
            return values[variable]
        return _fixed(np.asarray(variable.val, getattr(variable.aval, "dtype", None)))

    for equation in (jaxpr.eqns[index] for index in sorted(operations.needed_equations(jaxpr))):
        operands = list(map(read, equation.invars))
        moves = any(x is not trials[0] for trials in operands for x in trials)
        is_followed = moves and not _is_analytic(equation)
        body = body_of(equation, [trials[0] for trials in operands]) if is_followed else None
        if body is not None:
            constants = map(_fixed, getattr(body, "consts", ()))
            results = _run(opened(body), [*constants, *operands])
        else:
            results = _results(equation, operands)
            for index, result in enumerate(results if is_followed else ()):
                if np.any(doubtful := _doubtful(equation, operands, result)):
                    results[index] = list(_shaken(equation, operands, result, doubtful))
        values.update(zip(equation.outvars, results, strict=True))
    return list(map(read, jaxpr.outvars))


def _fixed(value: ArrayLike) -> Trials:
    return [cast(np.ndarray, value)] * (_NUM_PLAIN + _NUM_SHAKEN)


@np.errstate(all="ignore")
def constant_observables(model: FlatModel) -> Json:
    """For each observable whether it is constant, or an array of that if its elements differ."""
    model = model.on_real_plane()
    code, sizes = model.observable_code, probe.observable_sizes(model)
    jaxpr, points = code.code.jaxpr, _points(model)
    if any(is_reference(v.aval) for equation, _ in equations(jaxpr) for v in equation.invars):
        return dict.fromkeys(model.names, False)  # the trials would share a mutable array
    variables = operations.moving_variables(jaxpr)
    moving = [id(variable) in variables for variable in jaxpr.outvars]
    constant: Json = {name: not moves for name, moves in zip(model.names, moving, strict=True)}
    if not any(moving) or not sum(sizes):
        return constant
    try:
        ends = np.cumsum(sizes)[:-1]
        flat, tolerances = (np.split(x, ends) for x in _flat_elements(model, points))
        chosen = [index for index, moves in enumerate(moving) if moves and flat[index].any()]
        if not chosen:
            return constant
        fields = list(np.asarray(model.in_user_units(points[::2][:_NUM_PLAIN]), complex))
        inputs = [*map(_fixed, code.inputs(fields[0])[:-1]), fields + fields[:1] * _NUM_SHAKEN]
        results = _run(jaxpr.replace(outvars=[jaxpr.outvars[index] for index in chosen]), inputs)
    except (RuntimeError, ValueError):  # a callback may refuse these points, which proves nothing
        return constant
    for index, trials in zip(chosen, results, strict=True):
        mask = flat[index]
        for trial in trials[_NUM_PLAIN:]:
            mask &= np.ravel(abs(trial * 1.0 - trials[0])) <= tolerances[index]
        is_mixed = mask.any() and not mask.all()
        constant[model.names[index]] = mask.reshape(trials[0].shape) if is_mixed else mask.all()
    return constant
