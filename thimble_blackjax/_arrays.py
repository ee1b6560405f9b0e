"""Two small operations that the solvers share."""

from typing import TypeVar

import jax
import jax.numpy as jnp

from thimble_blackjax._types import ComplexMatrix, Flag

Tree = TypeVar("Tree")


def squared_norm(array: ComplexMatrix) -> jax.Array:
    return jnp.sum(array.real**2 + array.imag**2)


def select(condition: Flag, chosen: Tree, otherwise: Tree) -> Tree:
    """``jnp.where`` on every leaf of two like pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
