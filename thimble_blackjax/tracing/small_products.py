"""Products of many small complex matrices, such as a lattice's links, as sums over one axis.

XLA multiplies them one by one, which makes the gradient of an SU(3) gauge action four times slower.
"""

import math
from typing import cast

import jax
import jax.numpy as jnp
from jax.extend import core

from thimble_blackjax._core import jaxprs
from thimble_blackjax.domains.matrices import kept

_MAX_ORDER, _MIN_COUNT = 4, 16


def summed_out(closed: core.ClosedJaxpr) -> core.ClosedJaxpr:
    return cast(core.ClosedJaxpr, jaxprs.rewritten(closed, _summed_out))


def _summed_out(equation: core.JaxprEqn) -> core.JaxprEqn:
    if equation.primitive.name != "dot_general":
        return jaxprs.with_parameters(equation, lambda node: jaxprs.rewritten(node, _summed_out))
    summed, batch = equation.params["dimension_numbers"]
    avals = [cast(jax.core.ShapedArray, x.aval) for x in (*equation.invars, *equation.outvars)]
    shape = avals[2].shape
    lead = shape[: len(batch[0])]
    is_small = all(0 < x.size <= _MAX_ORDER**2 * math.prod(lead) for x in avals)
    if not (is_small and math.prod(lead) >= _MIN_COUNT and all(x.dtype == complex for x in avals)):
        return equation

    def small_product(*operands: jax.Array) -> jax.Array:
        count = math.prod(avals[0].shape[axis] for axis in summed[0])
        sides = []
        for x, first, last in zip(map(kept, operands), batch, summed, strict=True):
            free = [axis for axis in range(x.ndim) if axis not in (*first, *last)]
            sides.append(x.transpose(*first, *last, *free).reshape(*lead, count, -1))
        left, right = jnp.swapaxes(sides[0], -1, -2), sides[1]
        return (left[..., None] * right[..., None, :, :]).sum(axis=-2).reshape(shape)

    (call,) = jax.make_jaxpr(jax.jit(small_product))(*avals[:2]).eqns
    return equation.replace(primitive=call.primitive, params=call.params)
