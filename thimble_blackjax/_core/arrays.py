"""Small operations that the solvers share."""

from types import ModuleType
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.types import Array, ComplexMatrix, Flag, RealMatrix, RealVector

Tree = TypeVar("Tree")


def library_of(*arrays: Array) -> ModuleType:
    """NumPy for arrays on the host, where JAX would compile each operation for each new shape."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def squared_norm(array: ComplexMatrix) -> jax.Array:
    return jnp.sum(array.real**2 + array.imag**2)


def select(condition: Flag, chosen: Tree, otherwise: Tree) -> Tree:
    """``jnp.where`` on every leaf of two like pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def nearest_image(offsets: RealMatrix, period: RealVector) -> RealMatrix:
    """The same offsets with each periodic one within half a period of zero."""
    library = library_of(offsets, period)
    length = library.where(library.isfinite(period), period, 0.0)
    return offsets - length * library.round(offsets / period)
