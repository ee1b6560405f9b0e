"""Hessians of the action or of an observable: their mean, and the few entries that vary.

Only what is not quadratic makes a Hessian vary, and on a local model that is very sparse. Variables
whose varying entries share no row get one colour, so one product for each colour gives them all.
The products are central differences of the gradient that the warm-up has compiled. They are good
to 1e-10, and spare the seconds that higher derivatives take to compile.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import sparse

from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.types import Complexes, Fields, Reals
from thimble_blackjax.geometry import probe
from thimble_blackjax.geometry.work import work_of
from thimble_blackjax.measure.controls.convolutions import Convolutions
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.tracing.functions import Program

ACTION = -1  # in the place of the number of an observable's element
SHARED = -1  # the owner of a field that serves every element of the observables
_STEP = 1e-5  # in the variables' scales
_VARIES, _MISMATCH = 1e-9, 1e-7  # of the largest entry
_BLOCK = 2**18  # numbers handled at once


@jit
def _observable_gradients(code: Program, fields: jax.Array, elements: jax.Array) -> tuple:
    def element(field: jax.Array, index: jax.Array) -> jax.Array:
        return probe.joined_values([value.ravel() for value in code(field)])[index]

    gradient = jax.grad(element, holomorphic=True)
    return probe.over_rows(lambda *row: (gradient(*row),), fields, elements, programs=[code])


class Function(NamedTuple):
    """The action, or an element of the observables. Derivatives are by variables over scales."""

    model: FlatModel
    scales: Reals
    element: int = ACTION

    @property
    def code(self) -> Program:
        return self.model.action_code if self.element == ACTION else self.model.observable_code

    @property
    def work(self) -> float:
        """Of one gradient, with its way to the compiled code and back."""
        return 2 * work_of(self.code.code.jaxpr) + 2500 + 15 * self.model.size

    def _slopes(self, fields: Fields) -> Fields:
        if self.element == ACTION:
            return probe.probe(self.model, fields).gradient
        index = np.array(self.element)
        return probe.at_fields(_observable_gradients, [self.code], self.model, fields, index)[0]

    def gradients(self, fields: Fields) -> Fields:
        return self._slopes(fields) * self.scales

    def products(self, fields: Fields, directions: Reals) -> tuple[Fields, Complexes]:
        """The gradients, and the Hessians times the directions as (field, direction, variable)."""
        steps = _STEP * self.scales * directions
        ahead, behind = self._slopes(fields[:, None] + np.stack([steps, -steps])[:, None])
        gradients = (ahead[:, 0] + behind[:, 0]) * (self.scales / 2)
        return gradients, (ahead - behind) * (self.scales / (2 * _STEP))

    def mean_products(self, fields: Fields, shares: Reals | Complexes, directions: Reals) -> Fields:
        step = max(1, _BLOCK // directions.size)
        blocks = (slice(first, first + step) for first in range(0, len(fields), step))
        parts = [
            np.tensordot(shares[b], self.products(fields[b], directions)[1], 1) for b in blocks
        ]
        return np.sum(parts, axis=0)


def first_site(maps: Convolutions) -> Reals:
    """A unit vector for each channel."""
    return 1.0 * (maps.indices[:, :1] == np.arange(maps.indices.size))


def seeds_of(partners: np.ndarray) -> Reals:
    """For each colour, the sum of its variables' unit vectors."""
    return np.array([np.isin(np.arange(len(row)), row) for row in partners], float)


def _coloured(maps: Convolutions, varies: np.ndarray, max_colours: int) -> np.ndarray | None:
    """The `Curvature.partners`, given which entries of the first site's columns vary."""
    if varies.sum(axis=1).max() > max_colours:
        return None
    channels, variables = np.nonzero(varies)
    sites = maps.offsets(maps.sites[variables, None], np.arange(maps.num_sites), sign=1)
    rows, columns = maps.indices[maps.channels[variables, None], sites], maps.indices[channels]
    rows, columns, size = rows.ravel(), columns.ravel(), maps.indices.size
    pattern = sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))
    clashes, colours = sparse.csr_array(pattern.T @ pattern), np.full(size, -1)
    for variable, others in enumerate(np.split(clashes.indices, clashes.indptr[1:-1])):
        taken = set(colours[others].tolist())
        colours[variable] = next(colour for colour in range(size) if colour not in taken)
    if colours.max() >= max_colours:
        return None
    partners = np.full((colours.max() + 1, size), -1)
    partners[colours[columns], rows] = columns
    return partners


class Curvature(NamedTuple):
    """What the draws of a pilot show of a function's Hessian."""

    mean: Complexes  # as a convolution
    # For each colour and row, the column whose entry varies, or -1. None if nothing varies, if
    # that takes too many colours, or if the function lacks the lattice's symmetry.
    partners: np.ndarray | None

    @classmethod
    def of(
        cls,
        function: Function,
        maps: Convolutions,
        fields: Fields,
        weights: Complexes,
        max_colours: int,
        budget: float,
    ) -> "Curvature":
        """The mean is over as many of the first ``fields`` as the ``budget`` of work allows."""

        def affordable(directions: Reals) -> tuple[Fields, Complexes, Reals]:
            count = max(4, int(budget / (2 * len(directions) * function.work)))
            return fields[:count], shares_of(weights[:count]), directions

        offsets = fields - fields.mean(axis=0)
        farthest = np.argsort(-abs(offsets / function.scales).max(axis=1))[:4]
        beyond: Fields = fields[-1] + offsets[-1]
        trials = np.vstack([fields[:2], fields[farthest[0]], beyond])
        gradients, columns = function.products(trials, units := first_site(maps))
        size = max(abs(columns[0]).max(), abs(gradients[0]).max())
        varies = ~(abs(columns - columns[0]).max(axis=0) <= _VARIES * size)
        if not varies.any():
            return cls(maps.of_columns(columns[0]), None)
        if (partners := _coloured(maps, varies, max_colours)) is not None:
            fixed, seeds = np.where(varies, 0, columns[0]), seeds_of(partners)
            # A wrong pattern would bias every trace, so it must give a generic product too.
            directions = np.vstack([seeds, np.cos(np.arange(seeds.shape[1]) ** 2)])
            constants = maps.applied(maps.of_columns(fixed), directions)
            tested = np.vstack([fields[farthest], fields[2:6]])
            found = function.products(tested, directions)[1] - constants
            rebuilt = np.sum(found[:, :-1] * directions[-1, partners] * (partners >= 0), axis=1)
            if abs(rebuilt - found[:, -1]).max() <= _MISMATCH * size:
                means = function.mean_products(*affordable(seeds)) - constants[:-1]
                colours, rows = np.nonzero(partners >= 0)
                others = partners[colours, rows]
                sites = maps.offsets(maps.sites[rows], maps.sites[others])
                places = maps.channels[others], maps.indices[maps.channels[rows], sites]
                np.add.at(fixed, places, means[colours, rows] / maps.num_sites)
                return cls(maps.of_columns(fixed), partners)
        return cls(maps.of_columns(function.mean_products(*affordable(units))), None)


def shares_of(weights: Complexes) -> Complexes:
    """For rough means, which do without the phase if that is lost in noise."""
    usable = weights if abs(weights.sum()) > 3 * np.linalg.norm(weights) else abs(weights)
    return np.asarray(usable / usable.sum(), complex)
