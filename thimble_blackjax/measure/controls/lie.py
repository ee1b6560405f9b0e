"""The fields for variables on groups and spheres, whose residuals use the Lie derivative.

A few *features* are linear in a site's coordinates, such as the two parts of a trace. Each field is
a feature's gradient along the domain, times a product of features.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.types import Complexes, Fields, Reals
from thimble_blackjax._core.value import stored
from thimble_blackjax.geometry.lattice import Lattice
from thimble_blackjax.measure.controls.curvature import ACTION, SHARED, Function
from thimble_blackjax.tracing.flat import FlatModel

_MAX_FEATURES, _MAX_FUNCTIONS = 4, 8
_MAX_DEGREE, _MAX_FIELDS = 5, 48  # the latter of one degree
_NUM_DRAWS = 64
_CLEAR = 5.0  # errors from the features so far, for a mean gradient to give another


def _monomials(count: int, degree: int) -> list[tuple[int, ...]]:
    """The features in each product; the constant goes with those of degree 1."""
    return [()] * (degree == 1) + [*itertools.combinations_with_replacement(range(count), degree)]


@stored("lie basis")
class LieBasis(NamedTuple):
    """As `Basis`. The last option stands for the features of other sites."""

    dims: np.ndarray  # of the `Lattice`
    axes: np.ndarray
    features: Reals  # (feature, channel)
    centre: Reals
    sources: tuple[int, ...]  # the degrees
    has_others: bool

    @property
    def lattice(self) -> Lattice:
        return Lattice(tuple(self.dims.tolist()), tuple(self.axes.tolist()))

    @property
    def _counts(self) -> list[int]:
        """The residuals of each option."""
        count, num_others = len(self.features), 2 * len(self.axes) + bool(len(self.axes))
        own = [count * len(_monomials(count, int(degree))) for degree in self.sources]
        return [*own, count**2 * num_others * int(self.has_others)]

    @property
    def owners(self) -> np.ndarray:
        return np.full(sum(self._counts), SHARED)

    def pruned(self, options: frozenset[int]) -> tuple["LieBasis", np.ndarray]:
        is_kept = np.isin(np.arange(len(self.sources) + 1), list(options))
        sources = tuple(itertools.compress(self.sources, is_kept))
        smaller = self._replace(sources=sources, has_others=bool(self.has_others and is_kept[-1]))
        return smaller, np.repeat(is_kept, self._counts)

    def work(self, model: FlatModel) -> float:
        num_sites = math.prod(self.lattice.shape)
        return 60 * len(self.features) * model.size + 20 * num_sites * sum(self._counts)

    def residuals(self, model: FlatModel) -> Callable[[Fields, Fields], Complexes]:
        indices = self.lattice.indices()
        space, shape = model.space.within(indices[:, 0]), self.lattice.shape

        def of_block(fields: Fields, forces: Fields) -> Complexes:
            sites = fields[:, indices.T]
            # With the feature first, then the draw and the site.
            values = np.einsum("kc,dsc->kds", self.features, sites) - self.centre[:, None, None]
            pulls = np.einsum("kc,dsc->kds", self.features, forces[:, indices.T])
            tangents = [space.tangent(sites, 0 * sites + row) for row in self.features]
            overlaps = np.einsum("lc,kdsc->lkds", self.features, np.array(tangents))
            found = []
            for degree in self.sources:
                for factors in _monomials(len(values), int(degree)):
                    terms = values[list(factors)].prod(axis=0) * pulls
                    for place, factor in enumerate(factors):
                        others = [*factors[:place], *factors[place + 1 :]]
                        terms -= values[others].prod(axis=0) * overlaps[factor]
                    found.append(terms.mean(axis=2))
            if self.has_others and shape:
                grid = values.reshape(*values.shape[:2], *shape)
                for step, axis in itertools.product((1, -1), range(2, grid.ndim)):
                    near = np.roll(grid, step, axis).reshape(values.shape)
                    found += [(own * pulls).mean(axis=2) for own in near]
                for mean, own in zip(values.mean(axis=2), overlaps.mean(axis=3), strict=True):
                    found.append(mean * pulls.mean(axis=2) - own / math.prod(shape))
            return np.vstack([np.zeros((0, len(fields))), *found]).T

        return of_block


def _features(model: FlatModel, indices: np.ndarray, fields: Fields, elements: np.ndarray) -> Reals:
    """All of a small site's coordinates, or else the mean gradients that stand out of the noise."""
    is_usable = ~model.space.is_angle[indices[:, 0]]
    if is_usable.sum() <= _MAX_FEATURES:
        return np.eye(len(indices))[is_usable]
    candidates = []
    for element in (*elements[:_MAX_FUNCTIONS].tolist(), ACTION):
        gradients = Function(model, np.ones(model.size), element).gradients(fields[:_NUM_DRAWS])
        rows = np.nan_to_num(gradients[:, indices].mean(axis=2)) * is_usable
        for part in (rows.real, rows.imag):
            noise = np.linalg.norm(part.std(axis=0)) / math.sqrt(len(part)) + 1e-9 * abs(rows).max()
            candidates.append(part.mean(axis=0) / (noise + 1e-300))
    found = np.zeros((0, len(indices)))
    for mean in sorted(candidates, key=np.linalg.norm, reverse=True):
        new = mean - found.T @ (found @ mean)
        if np.linalg.norm(new) > _CLEAR and len(found) < _MAX_FEATURES:
            found = np.vstack([found, new / np.linalg.norm(new)])
    return found


def lie_basis(
    model: FlatModel, lattice: Lattice, fields: Fields, elements: np.ndarray
) -> LieBasis | None:
    """All candidates; None if nothing is linear on average, as under a gauge symmetry."""
    indices = lattice.indices()
    try:
        features = _features(model, indices, fields, elements)
    except (NotImplementedError, ValueError):  # an observable need have no derivative
        return None
    if not (count := len(features)):
        return None
    degrees = [
        k for k in range(1, _MAX_DEGREE + 1) if count * len(_monomials(count, k)) <= _MAX_FIELDS
    ]
    centre = features @ fields[:, indices].real.mean(axis=(0, 2))
    dims, axes = (np.array(x, int) for x in lattice)
    return LieBasis(dims, axes, features, centre, tuple(degrees), True)
