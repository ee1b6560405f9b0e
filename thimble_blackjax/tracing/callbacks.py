"""``jax.pure_callback`` in double precision, whatever JAX's global flag says.

XLA may run a callback on a thread of its own, where `float64` is not in force and JAX rounds both
the arguments and the results. So the numbers cross as 32-bit words.
"""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core, linear_util
from jax.interpreters import ad, batching, mlir

from thimble_blackjax._core import jaxprs
from thimble_blackjax._core.precision import float64

_NAME = "pure_callback"


def _is_wide(dtype: np.dtype) -> bool:
    return dtype in (np.float64, np.complex128, np.int64, np.uint64)


def _as_words(array: jax.Array) -> jax.Array:
    """The same bits, along a new last axis."""
    if not _is_wide(array.dtype):
        return array
    parts = [array.real, array.imag] if jnp.iscomplexobj(array) else [array]
    return jnp.concatenate([jax.lax.bitcast_convert_type(x, np.uint32) for x in parts], axis=-1)


def _from_words(words: jax.Array, dtype: np.dtype) -> jax.Array:
    if dtype == np.complex128:
        return jax.lax.complex(*(_from_words(x, np.dtype(float)) for x in jnp.split(words, 2, -1)))
    return jax.lax.bitcast_convert_type(words, dtype) if _is_wide(dtype) else words


def _no_derivative(*_: object, **__: object) -> NoReturn:
    raise ValueError("Pure callbacks do not support JVP")


def _call(
    *arrays: jax.Array,
    callback: Callable[..., Sequence[jax.Array]],
    result_avals: Sequence[jax.core.ShapedArray],
    **options: Any,
) -> list[jax.Array]:
    given, wanted = [x.dtype for x in arrays], [aval.dtype for aval in result_avals]

    @float64()
    def on_host(*words: jax.Array) -> list[np.ndarray]:
        arguments = (
            jnp.asarray(np.array(x, order="C").view(dtype)[..., 0]) if _is_wide(dtype) else x
            for x, dtype in zip(words, given, strict=True)
        )
        results = (
            np.array(*pair, order="C") for pair in zip(callback(*arguments), wanted, strict=True)
        )
        return [x[..., None].view(np.uint32) if _is_wide(x.dtype) else x for x in results]

    @jax.custom_jvp  # or else a derivative through the words would be zero
    def call(*arrays: jax.Array) -> list[jax.Array]:
        shapes = [jax.eval_shape(_as_words, aval) for aval in result_avals]
        words = jax.pure_callback(on_host, shapes, *map(_as_words, arrays), **options)
        return list(map(_from_words, words, wanted))

    call.defjvp(_no_derivative)
    return call(*map(jnp.asarray, arrays))


def _batched(
    arrays: Sequence[jax.Array], axes: Sequence[int | None], **parameters: Any
) -> tuple[list[jax.Array], list[int]]:
    results = jax.vmap(functools.partial(_call, **parameters), tuple(axes))(*arrays)
    return results, [0] * len(results)


# It has the name and the parameters of JAX's own, so that whatever reads a jaxpr sees no change.
_PRECISE = core.Primitive(_NAME)
_PRECISE.multiple_results = True
_PRECISE.def_impl(_call)
_PRECISE.def_abstract_eval(lambda *_, result_avals, **__: result_avals)
mlir.register_lowering(_PRECISE, mlir.lower_fun(_call, multiple_results=True))
batching.primitive_batchers[_PRECISE] = _batched
ad.primitive_jvps[_PRECISE] = _no_derivative


def has_global_float64() -> bool:
    """Whether JAX is in double precision on a new thread, such as one of XLA's."""
    with ThreadPoolExecutor(1) as pool:
        return bool(pool.submit(jax.config.read, "jax_enable_x64").result())


def has_callback(equation: core.JaxprEqn) -> bool:
    inner = (each for jaxpr in core.jaxprs_in_params(equation.params) for each in jaxpr.eqns)
    return equation.primitive.name == _NAME or any(map(has_callback, inner))


def precise(equation: core.JaxprEqn) -> core.JaxprEqn:
    """The equation with its callbacks replaced, at any depth and in its derivative rule."""
    if equation.primitive.name == _NAME:
        return equation.replace(primitive=_PRECISE)
    changed = jaxprs.with_parameters(equation, lambda node: jaxprs.rewritten(node, precise))
    if changed is equation or (rule := equation.params.get("jvp_jaxpr_fun")) is None:
        return changed

    @functools.cache
    def precise_rule(*is_zero: bool) -> tuple:
        jaxpr, *rest = rule.call_wrapped(*is_zero)
        return jaxprs.rewritten(jaxpr, precise), *rest

    wrapped = linear_util.wrap_init(precise_rule, debug_info=rule.debug_info)
    return changed.replace(params=changed.params | {"jvp_jaxpr_fun": wrapped})
