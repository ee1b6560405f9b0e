"""What a user passes as ``domain=``, ``period=`` and ``bounds=``, and starts that must fit it."""

import itertools
from typing import NamedTuple

import jax
import numpy as np

from thimble_blackjax._core.types import PyTree, Reals
from thimble_blackjax.domains.base import Curved, Domain
from thimble_blackjax.domains.flat import Line
from thimble_blackjax.domains.space import Part, Space
from thimble_blackjax.tracing import layout
from thimble_blackjax.tracing.bounds import Bounds, checked_bounds

_TOLERANCE = 1e-5  # which lets a start in single precision pass


class Placed(NamedTuple):
    """A start, with complex arrays where the domain's elements are; and where it may go."""

    position: PyTree
    space: Space
    bounds: Bounds | None


def _of_leaves(domain: PyTree, position: PyTree) -> list[Domain]:
    """One for each leaf, from one for all or an entry for each leaf or subtree."""
    if isinstance(domain, dict) and isinstance(position, dict) and domain.keys() <= position.keys():
        return [x for key in sorted(position) for x in _of_leaves(domain.get(key), position[key])]
    if domain is None or isinstance(domain, Domain):
        return [domain or Line()] * len(jax.tree.leaves(position))
    entries, parts = (
        jax.tree.leaves(tree, lambda node, tree=tree: node is not tree)  # type: ignore[misc]
        for tree in (domain, position)
    )
    is_tree = not (jax.tree_util.all_leaves([domain]) or jax.tree_util.all_leaves([position]))
    if not is_tree or isinstance(domain, dict) or len(entries) != len(parts):
        raise ValueError(
            "domain must be one of tb.domains, or one or None for each leaf of initial_position, "
            f'got {domain!r}; pass tb.domains.SU(3), or {{"u": tb.domains.SU(3)}} with its keys.'
        )
    return [x for pair in zip(entries, parts, strict=True) for x in _of_leaves(*pair)]


def _on_domain(name: str, leaf: np.ndarray, domain: Domain) -> np.ndarray:
    """The leaf, exactly on its domain and of the type that this has."""
    if not isinstance(domain, Curved):
        return layout.real_position(leaf, name) if leaf.size else leaf.real.astype(float)
    if leaf.shape[leaf.ndim - len(domain.shape) :] != domain.shape:
        raise ValueError(
            f"{name} must end in axes of shape {domain.shape} to lie in {domain}, got "
            f"{leaf.shape}; put the lattice's axes first."
        )
    like = np.zeros((), complex if domain.is_complex else float)
    given = layout.as_pairs(leaf, like)
    points = given.reshape(-1, domain.size).T
    with np.errstate(all="ignore"):
        near = domain.retracted(points.real.astype(float))
    is_off = ~(abs(near - points).max(axis=0) < _TOLERANCE)
    for index in np.argwhere(is_off.reshape(leaf.shape[: -len(domain.shape)])):
        place = f"its element {index.tolist()}" if index.size else "it"
        example = f"np.eye({domain.shape[0]})" + "[0]" * (len(domain.shape) == 1)
        raise ValueError(
            f"{name} must hold {domain.rule} to lie in {domain}, but {place} is none; start from "
            f"copies of {example}, say."
        )
    return np.asarray(layout.from_pairs(near.T.reshape(given.shape), like))


def on_domain(position: PyTree, domain: PyTree, name: str) -> PyTree:
    """The argument ``name`` as a pytree of NumPy arrays on the domain, or an error."""
    if domain is None:
        return layout.real_position(position, name)
    position = layout.number_arrays(position, name)
    leaves, structure = jax.tree.flatten(position)
    names = [f"{name} at {x!r}" for x, _ in layout.leaf_shapes(position)]
    names = [name] if jax.tree_util.all_leaves([position]) else names
    return jax.tree.unflatten(
        structure, map(_on_domain, names, leaves, _of_leaves(domain, position))
    )


def placed(position: PyTree, domain: PyTree, period: PyTree, bounds: PyTree) -> Placed:
    position = on_domain(position, domain, "initial_position")
    pairs, domains = layout.as_pairs(position, position), _of_leaves(domain, position)
    periods = layout.flat_period(period, pairs)
    edges = checked_bounds(bounds, pairs, periods)
    if domain is None:
        return Placed(position, Space(periods), edges)
    sizes = [leaf.size for leaf in jax.tree.leaves(pairs)]

    def spread(values: list) -> Reals:
        return np.repeat(values, sizes, axis=0)

    is_taken = spread([not isinstance(each, Line) for each in domains]).astype(bool)
    is_bounded = False if edges is None else edges.is_bounded
    for argument, is_set in (("period", np.isfinite(periods)), ("bounds", is_bounded)):
        if np.any(is_taken & is_set):
            raise ValueError(
                f"domain and {argument} both apply to one variable; give {argument} for the other "
                f'leaves alone, as in {argument}={{"x": ...}}.'
            )
    periods = np.minimum(periods, spread([each.length for each in domains]))
    low, high = spread([each.ends for each in domains]).T
    if edges is not None:
        low, high = np.maximum(low, edges.low), np.minimum(high, edges.high)
    parts, start = [], 0
    for each, group in itertools.groupby(zip(domains, sizes, strict=True), lambda pair: pair[0]):
        size = sum(size for _, size in group)
        parts += [Part(each, start, size // each.size)] if isinstance(each, Curved) and size else []
        start += size
    edges = checked_bounds((low, high), layout.ravel(pairs), periods)
    return Placed(position, Space(periods, tuple(parts)), edges)
