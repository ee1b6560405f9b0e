"""Between a user's pytree of arrays and the flat vector that the samplers move."""

import math
import numbers

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from thimble_blackjax._core.arrays import library_of
from thimble_blackjax._core.sizes import MODEL
from thimble_blackjax._core.types import Array, PyTree


def _is_number_list(node: object) -> bool:
    if not isinstance(node, list) or not node:
        return False
    return all(
        item is None or isinstance(item, numbers.Number) or _is_number_list(item) for item in node
    )


def lists_to_arrays(tree: PyTree) -> PyTree:
    """Read each list of numbers as one array, where JAX would see one leaf per number."""
    return jax.tree.map(
        lambda node: jnp.asarray(node) if isinstance(node, list) else node,
        tree,
        is_leaf=_is_number_list,
    )


def _count(node: object) -> int:
    """The numbers in a pytree, without making an array of them."""
    return sum(len(x) if isinstance(x, range) else np.size(x) for x in jax.tree.leaves(node))


def real_position(position: PyTree, name: str = "initial_position") -> PyTree:
    """The argument ``name`` as a pytree of float64 NumPy arrays, or an error."""

    def convert(leaf: ArrayLike) -> np.ndarray:
        array = np.asarray(leaf)
        if array.dtype.kind not in "iufc" or not np.isfinite(array).all() or array.imag.any():
            raise ValueError(
                f"{name} must hold finite real numbers; pass an array, or a dict of "
                "arrays, and write a complex variable as two real ones, or give its domain."
            )
        return array.real.astype(float)

    MODEL.check(name, _count(position))
    position = jax.tree.map(convert, position, is_leaf=_is_number_list)
    if sum(leaf.size for leaf in jax.tree.leaves(position)) == 0:
        raise ValueError(f"{name} holds no variable; pass an array of one or more.")
    return position


def number_arrays(position: PyTree, name: str) -> PyTree:
    """The argument ``name`` as a pytree of NumPy arrays, real or complex."""
    MODEL.check(name, _count(position))
    arrays = jax.tree.map(np.asarray, position, is_leaf=_is_number_list)
    real_position(jax.tree.map(lambda x: abs(x) if x.dtype.kind == "c" else x, arrays), name)
    return arrays


def as_pairs(position: PyTree, like: PyTree) -> PyTree:
    """Where ``like`` has a complex leaf, a last axis holds the real and the imaginary part."""
    if not any(map(np.iscomplexobj, jax.tree.leaves(like))):
        return position

    def convert(model: np.ndarray, leaf: Array) -> Array:
        parts = [leaf.real, leaf.imag]
        return library_of(leaf).stack(parts, axis=-1) if np.iscomplexobj(model) else leaf

    return jax.tree.map(convert, like, position)


def from_pairs(pairs: PyTree, like: PyTree) -> PyTree:
    """The inverse of `as_pairs`, which is holomorphic in both parts."""
    return jax.tree.map(
        lambda model, x: x[..., 0] + 1j * x[..., 1] if np.iscomplexobj(model) else x, like, pairs
    )


def leaf_shapes(position: PyTree) -> tuple[tuple[str, tuple[int, ...]], ...]:
    """The name and shape of each leaf; a lone array is called ``x``."""
    shapes = []
    for path, leaf in jax.tree.leaves_with_path(position):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        is_named = bool(path) and not isinstance(path[0], jax.tree_util.SequenceKey)
        shapes.append((name if is_named else f"x{name}", leaf.shape))
    return tuple(shapes)


def ravel(tree: PyTree) -> Array:
    """Join a pytree's leaves into one vector; NumPy leaves stay on the host."""
    leaves = jax.tree.leaves(tree)
    library = jnp if any(isinstance(leaf, jax.Array) for leaf in leaves) else np
    return library.concatenate([library.ravel(leaf) for leaf in leaves])


def unravel(vector: Array, like: PyTree) -> PyTree:
    """Cut the last axis of ``vector`` into the leaves of ``like``."""
    leaves, structure = jax.tree.flatten(like)
    pieces, start = [], 0
    for shape in map(jnp.shape, leaves):
        stop = start + math.prod(shape)
        pieces.append(vector[..., start:stop].reshape(vector.shape[:-1] + shape))
        start = stop
    return jax.tree.unflatten(structure, pieces)


def spread(entries: PyTree, position: PyTree, default: float) -> np.ndarray:
    """One number for each variable, from one for all or an entry for each leaf or subtree."""

    def over(value: ArrayLike | None, subtree: PyTree) -> Array:
        given = np.asarray(value, dtype=object)
        values = np.where(given == None, default, given).astype(float)  # noqa: E711
        return ravel(jax.tree.map(lambda leaf: np.broadcast_to(values, leaf.shape), subtree))

    def is_entry(node: object) -> bool:
        return node is None or _is_number_list(node)

    if isinstance(entries, dict) and isinstance(position, dict):
        entries = dict.fromkeys(position) | entries
    elif isinstance(entries, tuple) and isinstance(position, np.ndarray):
        entries = list(entries)
    return np.asarray(ravel(jax.tree.map(over, entries, position, is_leaf=is_entry)))


def flat_period(period: PyTree, position: PyTree) -> np.ndarray:
    """One period for each variable, infinite where it has none."""
    try:
        periods = spread(period, position, np.inf)
    except (TypeError, ValueError):
        raise ValueError(
            "period must be None, a number, or one such entry for each leaf of initial_position; "
            "give it the same keys and shapes."
        ) from None
    if not (periods > 0).all():
        raise ValueError("period must be positive; pass None for a variable without one.")
    return periods
