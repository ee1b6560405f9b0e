"""The determinant and the Green's functions of one plus a product of time slices.

A long product has scales too far apart for floating point. It is therefore kept as a ratio
``Y @ inverse(X)``. A slice multiplies Y, and the columns of the panel ``[X; Y]`` are then mixed so
that its best rows become the identity. No entry grows, and the ratio stays the same. Unlike a QR
decomposition this is holomorphic, so JAX's derivatives of it are right, and stable too.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from thimble_blackjax._core import checks
from thimble_blackjax.linalg import sealing
from thimble_blackjax.linalg.elimination import log_det_and_inverse, normalise, principal, product


def fermion_log_det(slices: ArrayLike, group: int = 1) -> jax.Array:
    """``log det(1 + B[-1] @ ... @ B[1] @ B[0])``, accurate at any length of the product.

    Parameters
    ----------
    slices
        The matrices B, of shape ``(..., n_time, n, n)``.
    group
        How many slices are multiplied before each stabilisation. More is faster, but the rounding
        error is about 1e-16 times the condition number of such a product.

    Returns
    -------
    jax.Array
        Of shape ``(...)``, with an imaginary part between -pi and pi.

    Examples
    --------
    >>> slices = np.tile([[np.cosh(1), np.sinh(1)], [np.sinh(1), np.cosh(1)]], (1000, 1, 1))
    >>> round(complex(tb.linalg.fermion_log_det(slices)).real, 8)
    1000.0
    """
    group = checks.integer("group", group)
    return sealing.evaluate("fermion_log_det", _log_det, slices, 3, group)[0]


def greens_functions(slices: ArrayLike, group: int = 1) -> tuple[jax.Array, jax.Array]:
    """The equal-time and the time-displaced Green's functions of a product of slices.

    With ``L = B[t - 1] @ ... @ B[0]`` and ``R = B[-1] @ ... @ B[t]``, the first is
    ``G(t, t) = inverse(1 + L @ R)`` and the second is ``G(t, 0) = L @ G(0, 0)``.

    Parameters
    ----------
    slices, group
        As for `fermion_log_det`.

    Returns
    -------
    equal_time, displaced
        Each has the shape of ``slices``, with t from 0 to ``n_time - 1``.

    Examples
    --------
    >>> equal_time, displaced = tb.linalg.greens_functions(np.full((3, 1, 1), 2.0))
    >>> np.round(9 * np.ravel(np.asarray(displaced)).real, 8).tolist()
    [1.0, 2.0, 4.0]
    """
    group = checks.integer("group", group)
    _, equal_time, displaced = sealing.evaluate("greens_functions", _greens, slices, 3, group)
    return equal_time, displaced


def _grouped(slices: jax.Array, group: int) -> jax.Array:
    """The slices as (place in a group, group, n, n), filled up with identities."""
    n_time, size, _ = slices.shape
    count = -(-n_time // group)
    spare = np.broadcast_to(np.eye(size), (-n_time % count, size, size))
    return jnp.concatenate([slices, spare]).reshape(count, -1, size, size).swapaxes(0, 1)


def _multiplied(start: jax.Array, slices: jax.Array) -> tuple[jax.Array, jax.Array]:
    """``start`` multiplied from the left by each slice in turn: the end, and all before it."""
    return jax.lax.scan(lambda total, each: (product(each, total), total), start, slices)


def _sweep(factors: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
    """X and Y before each factor, and the log-determinant that the mixing has taken out."""
    size = factors.shape[-1]
    identity = jnp.eye(size, dtype=complex)
    if len(factors) == 1:
        return identity[None], identity[None], jnp.zeros((), complex)

    def step(ratio: tuple, factor: jax.Array) -> tuple[tuple, tuple]:
        panel = jnp.concatenate([ratio[0], product(factor, ratio[1])])
        log_det, _, panel, _ = normalise(panel)
        return (panel[:size], panel[size:]), (*ratio, log_det)

    (x, y), (xs, ys, log_dets) = jax.lax.scan(step, (identity, identity), factors[:-1])
    return jnp.concatenate([xs, x[None]]), jnp.concatenate([ys, y[None]]), jnp.sum(log_dets)


def _log_det(slices: jax.Array, group: int) -> tuple[jax.Array]:
    groups = _grouped(slices, group)
    factors = _multiplied(groups[0], groups[1:])[0]
    xs, ys, taken_out = _sweep(factors)
    return (principal(taken_out + log_det_and_inverse(xs[-1] + product(factors[-1], ys[-1]))[0]),)


def _greens(slices: jax.Array, group: int) -> tuple[jax.Array, jax.Array, jax.Array]:
    """A second sweep, from the end, holds what follows a group as ``inverse(X') @ Y'``.

    Then ``1 - G(t, t) = Y M Y'`` and ``G(t, 0) = Y M X'``, with ``M = inverse(X' X + Y' Y)``.
    Moving a slice from Y' to Y leaves M alone, so a whole group shares it.
    """
    groups = _grouped(slices, group)
    factors = _multiplied(groups[0], groups[1:])[0]
    xs, ys, taken_out = jax.vmap(_sweep)(jnp.stack([factors, factors[::-1].mT]))
    x, y, x_after, y_after = xs[0], ys[0], xs[1, ::-1].mT, ys[1, ::-1].mT
    y_end, lefts = _multiplied(y, groups)
    middle = product(x_after, x) + product(y_after, y_end)
    log_dets, inverses = jax.vmap(log_det_and_inverse)(middle)
    # The transposes of M Y', as Y' takes in the slices of its group from the last to the first.
    first, rights = _multiplied(product(inverses, y_after).mT, groups[::-1].mT)
    rights = jnp.concatenate([first[None], rights[:0:-1]]).mT
    equal_time = jnp.eye(slices.shape[-1]) - product(lefts, rights)
    displaced = product(lefts, product(inverses, x_after)[None])

    def in_order(values: jax.Array) -> jax.Array:
        return values.swapaxes(0, 1).reshape(-1, *slices.shape[1:])[: len(slices)]

    return taken_out[0] + log_dets[-1], in_order(equal_time), in_order(displaced)
