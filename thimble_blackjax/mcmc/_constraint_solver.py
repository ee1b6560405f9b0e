"""Solvers on single vectors, for the constraints of the worldvolume.

By hand because the matrix must never be formed: the quasi-Newton root finders for JAX hold it.
Nothing is carried from one solve to the next, so a reversed trajectory meets the very same solves.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

Operator = Callable[[jax.Array], jax.Array]

MAX_ITERATIONS = 30


class Root(NamedTuple):
    """A solution, whether it is one, and the calls of the residual that it took."""

    value: jax.Array
    converged: jax.Array
    evaluations: jax.Array


def approximate_inverse(matrix_times: Operator, size: int, rank: int) -> Operator:
    """Invert a positive matrix on a Krylov space of ``rank`` vectors, and as a number elsewhere.

    The flow stretches a few directions far more than the rest, and the space finds those first.
    """
    probes = jnp.asarray(np.random.default_rng(0).normal(size=(rank, size)))

    def extend(index: jax.Array, carry: tuple) -> tuple:
        basis, images, vector = carry
        # The probe starts the space, and continues it if the matrix has nothing new to add.
        vector += 1e-6 * probes[index]
        for _ in range(2):
            vector -= (basis @ vector) @ basis
        vector /= jnp.linalg.norm(vector)
        image = matrix_times(vector)
        return basis.at[index].set(vector), images.at[index].set(image), image

    empty = jnp.zeros((rank, size))
    basis, images, _ = jax.lax.fori_loop(0, rank, extend, (empty, empty, empty[0]))
    projected = basis @ images.T
    scale = 1 / projected[-1, -1]
    correction = (jnp.linalg.inv(projected) - scale * jnp.eye(rank)) @ basis
    return lambda vector: scale * vector + (basis @ vector) @ correction


def find_root(residual_fn: Operator, first: jax.Array, tolerance: float) -> Root:
    """Broyden's method from ``x = 0``, where the residual is ``first``.

    The residual's Jacobian should be near the identity. It must shrink by the factor ``tolerance``.
    """
    initial = first @ first

    def unfinished(carry: tuple) -> jax.Array:
        count, _, size, *_ = carry
        return (count < MAX_ITERATIONS) & (size > tolerance**2 * initial) & (size < 1e3 * initial)

    def iterate(carry: tuple) -> tuple:
        # The inverse Jacobian is 1 + left.T @ right; `step` is minus that times the residual.
        count, x, _, step, left, right = carry
        residual = residual_fn(x + step)
        ahead = residual + (right @ residual) @ left
        column = -ahead / (step @ (ahead + step))
        row = step + (left @ step) @ right
        left, right = left.at[count].set(column), right.at[count].set(row)
        return count + 1, x + step, residual @ residual, (step @ step) * column, left, right

    empty = jnp.zeros((MAX_ITERATIONS, first.size))
    start = (0, jnp.zeros_like(first), initial, -first, empty, empty)
    count, x, size, *_ = jax.lax.while_loop(unfinished, iterate, start)
    return Root(x, size <= tolerance**2 * initial, jnp.asarray(count))
