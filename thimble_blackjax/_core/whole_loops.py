"""Have JAX 0.10 compile a loop as one kernel, as later versions do unasked.

Left alone it dispatches every operation of every pass, which triples the time of a flow solve with
16 variables. XLA has no option for this that a library may set, so the loops are marked as its own
pass would mark them.
"""

import functools
import math
from collections.abc import Callable
from typing import TypeVar, cast

import jax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.lax import optimization_barrier

from thimble_blackjax._core import jaxprs
from thimble_blackjax._core.types import PyTree

Result = TypeVar("Result")

IS_NEEDED = jax.__version_info__[:2] == (0, 10)
_MAX_PRODUCTS = 2**14  # within a kernel, a matrix product is a plain loop and no library call

# What XLA can emit within one kernel. LAPACK, FFTs, sorts, scatters and callbacks are not among it.
_PLAIN = frozenset(
    """
    while scan cond jit closed_call custom_jvp_call custom_vjp_call stop_gradient
    add add_any sub mul div rem neg abs sign max min clamp floor ceil round nextafter is_finite
    square integer_pow pow sqrt rsqrt exp expm1 log log1p logistic erf_inv
    sin cos tan sinh cosh tanh asinh atan2 complex real imag conj
    eq ne lt le gt ge and or xor not select_n shift_left shift_right_logical
    convert_element_type bitcast_convert_type copy iota broadcast_in_dim reshape squeeze transpose
    rev slice split stack unstack tile concatenate pad gather dynamic_slice dynamic_update_slice
    reduce_sum reduce_prod reduce_max reduce_min reduce_and reduce_or empty empty2
    random_seed random_split random_fold_in random_bits random_wrap random_unwrap
    """.split()  # noqa: SIM905
)


def _shaped(variable: core.Var | core.Literal) -> jax.core.ShapedArray:
    return cast(jax.core.ShapedArray, variable.aval)


def _is_plain(equation: core.JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in ("scatter", "scatter-add"):  # with one index it becomes the update of a slice
        return bool(_shaped(equation.invars[1]).ndim == 1)
    if name == "dot_general":
        summed = equation.params["dimension_numbers"][0][0]
        terms = math.prod(_shaped(equation.invars[0]).shape[axis] for axis in summed)
        return bool(terms * _shaped(equation.outvars[0]).size <= _MAX_PRODUCTS)
    inner = (e for jaxpr in core.jaxprs_in_params(equation.params) for e in jaxpr.eqns)
    return name in _PLAIN and not equation.effects and all(map(_is_plain, inner))


def _as_kernel(equation: core.JaxprEqn) -> core.JaxprEqn:
    """The equation inside a marked call."""

    # XLA aborts the process if a marked call has an unused argument. So all are handed back, and
    # barriers keep it from folding constants into the call or dropping results.
    def kernel(*values: jax.Array) -> PyTree:
        return optimization_barrier((equation.primitive.bind(*values, **equation.params), values))

    def marked(*values: jax.Array) -> PyTree:
        results = jax.jit(kernel)(*optimization_barrier(values))
        results = set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
        return optimization_barrier(results)[0]

    (call,) = jax.make_jaxpr(jax.jit(marked))(*(value.aval for value in equation.invars)).eqns
    return call.replace(invars=equation.invars, outvars=equation.outvars)


def _marked(node: PyTree) -> PyTree:
    """A jaxpr, or any parameter of an equation, with its outermost plain loops marked."""
    is_closed = isinstance(node, tuple | core.ClosedJaxpr)
    return jaxprs.rewritten(node, _marked_equation) if is_closed else node


def _marked_equation(equation: core.JaxprEqn) -> core.JaxprEqn:
    if equation.primitive.name in ("while", "scan") and _is_plain(equation):
        return _as_kernel(equation)
    return jaxprs.with_parameters(equation, _marked)


def with_whole_loops(function: Callable[..., Result]) -> Callable[..., Result]:
    """``function``, to be jitted for a CPU with the options of `_compile`."""

    @functools.wraps(function)
    def call(*arguments: PyTree, **keywords: PyTree) -> Result:
        traced = jax.make_jaxpr(lambda: function(*arguments, **keywords), return_shape=True)
        closed, shapes = traced()
        return jax.tree.unflatten(jax.tree.structure(shapes), core.jaxpr_as_fun(_marked(closed))())

    return call
