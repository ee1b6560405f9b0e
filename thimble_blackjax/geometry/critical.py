"""The thimble that a point lies on, found inside compiled code."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from thimble_blackjax._core.arrays import squared_norm
from thimble_blackjax._core.types import ComplexMatrix, Count, Field, Flag, RealScalar
from thimble_blackjax.tracing.flat import FlatModel


class _Search(NamedTuple):
    field: Field
    residual: RealScalar  # |gradient|^2 at `field`
    trial: Field
    step: Field
    length: RealScalar
    num_steps: Count
    done: Flag


def hessian(model: FlatModel, field: Field) -> tuple[jax.Array, jax.Array]:
    """The gradient and the Hessian."""
    gradient, times = jax.linearize(model.gradient, field)
    return gradient, jax.vmap(times, 1, 1)(jnp.eye(model.size, dtype=complex))


def critical_point(model: FlatModel, field: Field, max_steps: int) -> tuple[Field, Flag]:
    """A zero of the gradient by damped Newton steps from ``field``, and whether it was found."""

    def iterate(search: _Search) -> _Search:
        gradient, matrix = hessian(model, search.trial)
        residual = squared_norm(gradient)
        # Least squares with a slight ridge, since a symmetry makes the Hessian singular.
        normal = matrix.conj().T @ matrix
        ridge = 1e-13 * jnp.trace(normal).real + 1e-100
        step = jnp.linalg.solve(normal + ridge * jnp.eye(model.size), -matrix.conj().T @ gradient)
        # Newton's step bounds the change of the action; a long one would leave for another thimble.
        change = jnp.sum(abs(gradient * step))
        better = (residual < search.residual) & jnp.isfinite(change)
        field = jnp.where(better, search.trial, search.field)
        step = jnp.where(better, step, search.step)
        length = jnp.where(
            better, jnp.minimum(1.0, jnp.sqrt(model.size / change)), search.length / 3
        )
        done = better & (change < 1e-16) & (residual <= 1e-12 * jnp.sqrt(squared_norm(matrix)))
        residual = jnp.where(better, residual, search.residual)
        return _Search(
            field, residual, field + length * step, step, length, search.num_steps + 1, done
        )

    search = jax.lax.while_loop(
        lambda search: ~search.done & (search.num_steps < max_steps) & (search.length > 1e-8),
        iterate,
        _Search(field, jnp.inf, field, jnp.zeros_like(field), 1.0, 0, False),
    )
    return search.field, search.done


def find_thimble(
    model: FlatModel, field: Field, jacobian: ComplexMatrix
) -> tuple[jax.Array, jax.Array]:
    """The critical point of the thimble through ``field``, and its action; NaN if none is found.

    Re S falls along a thimble towards its critical point. So go downhill along the surface, whose
    tangents are the columns of ``jacobian``, and finish with Newton's method.
    """
    basis = jnp.linalg.qr(jnp.vstack([jacobian.real, jacobian.imag]))[0]
    tangents = basis[: model.size] + 1j * basis[model.size :]

    def descend(_: jax.Array, carry: tuple) -> tuple:
        field, height, direction, rate = carry
        # No step aims to lower Re S by more than a little, lest it leap into another valley.
        rate = jnp.minimum(rate, (0.3 + model.size / 20) / squared_norm(direction))
        trial = field - rate * direction
        value, gradient = jax.value_and_grad(model.action, holomorphic=True)(trial)
        lower = value.real < height
        moved = (trial, value.real, tangents @ (gradient @ tangents).real, 1.3 * rate)
        stayed = (field, height, direction, 0.4 * rate)
        return jax.tree.map(lambda a, b: jnp.where(lower, a, b), moved, stayed)

    start = (field, jnp.inf, jnp.zeros_like(field), 1e6)
    point, found = critical_point(model, jax.lax.fori_loop(0, 30, descend, start)[0], 25)
    value = model.action(point)
    value = value.real + 1j * jnp.angle(jnp.exp(1j * value.imag))
    return jnp.where(found, point, jnp.nan), jnp.where(found, value, jnp.nan)
