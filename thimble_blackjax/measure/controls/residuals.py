"""The residuals f·∇S - div f of a family of vector fields f, and their sums for each observable.

Their reweighted means vanish on any contour, if f is smooth there and the weight decays. Each field
is a constant, or a linear map of a *source*. With P the inverse of the action's mean Hessian, the
maps are 1, P and P², and PQ and PQP for an observable whose mean Hessian is Q. Those are the first
orders of perturbation theory for the field whose residual would leave no variance.
"""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import sparse

from thimble_blackjax._core.types import Complexes, Fields, PRNGKey, Reals
from thimble_blackjax._core.value import stored
from thimble_blackjax.geometry.lattice import Lattice
from thimble_blackjax.measure.base import Recorder
from thimble_blackjax.measure.batches import CONTROLS
from thimble_blackjax.measure.controls.convolutions import Convolutions, product
from thimble_blackjax.measure.controls.curvature import SHARED, Function, seeds_of
from thimble_blackjax.measure.controls.lie import LieBasis
from thimble_blackjax.measure.controls.reading import weight_mark
from thimble_blackjax.measure.controls.thinning import Thinning
from thimble_blackjax.samplers.base import Setup
from thimble_blackjax.samplers.chains import Arrays, Raw
from thimble_blackjax.tracing.flat import FlatModel

_BLOCK_NUMBERS, _BLOCK_WORK = 2**15, 3e7  # few enough for the cache, and for a prompt Ctrl-C


@stored("power source")
class Power(NamedTuple):
    """A power of each variable's offset from the centre; for an angle, a sine or a cosine."""

    degree: int


@stored("gradient source")
class Gradient(NamedTuple):
    """A function's gradient without its linear part, at an image of the offset from the centre."""

    element: int  # see `Function`
    hessian: Complexes
    partners: np.ndarray  # see `Curvature`
    smoothing: float = 0.0  # the image is (1 - smoothing + smoothing P) times the offset
    winding: int = 1  # or its angles are so many times larger, which gives higher harmonics


@stored("basis")
class Basis(NamedTuple):
    """A family of fields. Maps and directions act on the variables over their ``scales``."""

    dims: np.ndarray  # of the `Lattice`
    axes: np.ndarray
    centre: Complexes
    scales: Reals
    propagator: Complexes  # P, with the norm 1
    sources: tuple[Power | Gradient, ...]
    hessians: Complexes  # Q of some elements
    hessian_owners: np.ndarray
    directions: Fields  # the constant fields
    direction_owners: np.ndarray

    @property
    def owners(self) -> np.ndarray:
        """The element that each residual is for: those of each source in turn, then the rest."""
        of_maps = np.concatenate([[SHARED] * 3, self.hessian_owners, self.hessian_owners])
        return np.append(np.tile(of_maps, len(self.sources)), self.direction_owners)

    def convolutions(self) -> Convolutions:
        return Convolutions(Lattice(tuple(self.dims.tolist()), tuple(self.axes.tolist())))

    def pruned(self, options: frozenset[int]) -> tuple["Basis", np.ndarray]:
        """The basis with only these sources, and which of its residuals that keeps.

        The option that follows the last source stands for the elements' own maps.
        """
        has_own, count = len(self.sources) in options, len(self.hessians)
        of_maps = np.arange(3 + 2 * count) < (np.inf if has_own else 3)
        of_sources = np.isin(np.arange(len(self.sources)), list(options))
        kept = np.append(np.outer(of_sources, of_maps), np.ones(len(self.directions), bool))
        return self._replace(
            sources=tuple(itertools.compress(self.sources, of_sources)),
            hessians=self.hessians[: count * has_own],
            hessian_owners=self.hessian_owners[: count * has_own],
        ), kept

    def work(self, model: FlatModel) -> float:
        """Of one draw's residuals."""
        maps, num_maps = self.convolutions(), 3 + 2 * len(self.hessians)
        total = 2 * maps.transform_work + num_maps * maps.work
        for source in self.sources:
            total += maps.transform_work + model.size * (10 + num_maps)
            if isinstance(source, Gradient):
                each = 2 * Function(model, self.scales, source.element).work
                each += model.size * num_maps / 2
                total += len(source.partners) * each + maps.work * (1 + bool(source.smoothing))
        return total + self.directions.size / 2

    def residuals(self, model: FlatModel) -> Callable[[Fields, Fields], Complexes]:
        """The function from some draws' fields and gradients to those, as (draw, residual)."""
        return Residuals(self, model).of_block


class Residuals:
    """A `Basis` with its tables, ready for the draws of a model."""

    def __init__(self, basis: Basis, model: FlatModel) -> None:
        self.basis, self.model, self.maps = basis, model, basis.convolutions()
        propagator, identity = basis.propagator, self.maps.identity
        own = propagator @ basis.hessians
        outer = np.concatenate(
            [[identity, propagator, propagator @ propagator], own, own @ propagator]
        )
        # One product with the gradient's spectrum then serves all maps.
        self._outer = outer.transpose(1, 2, 0, 3).reshape(*identity.shape[:2], -1)
        self._diagonals = self.maps.entries(outer, *[np.arange(model.size)] * 2).T
        self._frequencies = basis.scales * model.space.frequency
        self._has_angles = bool(self._frequencies.any())
        gradients = [x for x in basis.sources if isinstance(x, Gradient)]
        smoothed = propagator @ outer if any(x.smoothing for x in gradients) else outer
        self._tables = {id(x): self._table(x, outer, smoothed) for x in gradients}

    def _factors(self, source: Gradient) -> Reals:
        return np.where(self._frequencies > 0, source.winding, 1.0)

    def _table(self, source: Gradient, outer: Complexes, smoothed: Complexes) -> tuple:
        """The source's seeds, and the weights and offsets that make traces of their products."""
        seeds, (colours, rows) = seeds_of(source.partners), np.nonzero(source.partners >= 0)
        mixed = (1 - source.smoothing) * outer + source.smoothing * smoothed
        weights = np.zeros((*seeds.shape, len(outer)), complex)
        columns, factors = source.partners[colours, rows], self._factors(source)
        weights[colours, rows] = (self.maps.entries(mixed, columns, rows) * factors[columns]).T
        weights = weights.reshape(seeds.size, -1)
        offsets = -self.maps.applied(source.hessian, seeds).ravel() @ weights
        if self._has_angles:  # the linear part stays, as it is not periodic by itself
            linear = source.hessian * factors[self.maps.indices[:, 0]]
            offsets += np.einsum("kpab,pba->k", outer, linear)
        return seeds, weights, offsets

    def _power(self, degree: int, offsets: Fields) -> tuple[Fields, Fields]:
        """Its values and their derivatives."""
        lower = functools.reduce(np.multiply, [offsets] * (degree - 1), np.ones_like(offsets))
        values, slopes = lower * offsets, degree * lower
        if self._has_angles:
            is_angle = self._frequencies > 0
            rates = (degree + 1) // 2 * self._frequencies[is_angle]
            turns = rates * offsets[:, is_angle] - (degree % 2) * np.pi / 2
            values[:, is_angle], slopes[:, is_angle] = np.cos(turns) / rates, -np.sin(turns)
        return values, slopes

    def of_block(self, fields: Fields, gradients: Fields) -> Complexes:
        basis, maps, count = self.basis, self.maps, len(fields)
        gradients = gradients * basis.scales
        offsets = (fields - basis.centre) * (1 / basis.scales)
        spectra = maps.spectra(offsets)
        if any(isinstance(source, Gradient) and source.smoothing for source in basis.sources):
            change = product(basis.propagator, spectra) - spectra
            move = maps.rows(change) * basis.scales
        values = np.empty((count, len(basis.sources), *spectra.shape[1:]), complex)
        traces = np.empty((count, len(basis.sources), self._diagonals.shape[1]), complex)
        for index, source in enumerate(basis.sources):
            if isinstance(source, Power):
                own, slopes = self._power(int(source.degree), offsets)
                values[:, index], traces[:, index] = maps.spectra(own), slopes @ self._diagonals
                continue
            seeds, weights, constants = self._tables[id(source)]
            points, linear = fields, spectra
            if source.smoothing:
                points, linear = (
                    fields + source.smoothing * move,
                    spectra + source.smoothing * change,
                )
            if source.winding > 1:
                points = basis.centre + self._factors(source) * (fields - basis.centre)
            function = Function(self.model, basis.scales, int(source.element))
            own, products = function.products(points, seeds)
            values[:, index] = maps.spectra(own)
            if not self._has_angles:
                values[:, index] -= product(source.hessian, linear)
            traces[:, index] = products.reshape(count, -1) @ weights + constants
        pulled = maps.spectra(gradients, is_dual=True).swapaxes(0, 1) @ self._outer
        pulled = pulled.reshape(maps.num_sites, count, -1, maps.num_channels).transpose(1, 0, 3, 2)
        flows = values.reshape(count, -1, fields.shape[1]) @ pulled.reshape(*fields.shape, -1)
        return np.hstack([(flows - traces).reshape(count, -1), gradients @ basis.directions.T])


@np.errstate(all="ignore")
def in_blocks(
    residuals_fn: Callable, fields: Fields, gradients: Fields, block: int, first: int = 0
) -> Complexes:
    """The residuals of consecutive draws.

    A draw's number fixes its place in a block, and so its rounding, however a run is cut.
    """
    lead = first % block
    places = np.arange(-lead, len(fields) + -(lead + len(fields)) % block)
    blocks = np.clip(places, 0, len(fields) - 1).reshape(-1, block)
    found = np.concatenate([residuals_fn(fields[own], gradients[own]) for own in blocks])
    return found[lead : lead + len(fields)]


def block_for(model: FlatModel, draw_work: float) -> int:
    """The draws whose residuals are computed at once: a power of two."""
    return 2 ** int(
        math.log2(max(min(_BLOCK_NUMBERS / model.size, _BLOCK_WORK / draw_work, 512), 1))
    )


def in_users_units(model: FlatModel) -> FlatModel:
    """The model on the fields that a record holds."""
    return model if model.units is None else model.rescaled(1 / model.units).replace(units=None)


@stored("controls")
class Controls(Recorder):
    """For each element of the observables, the sum of residuals that is taken from it."""

    basis: Basis | LieBasis
    coefficients: Complexes
    places: np.ndarray  # the residual and the element of each coefficient
    num_elements: int
    block_size: int
    # Of all chains, for the rare draws that dominate what is left. The pilot tells how many: a run
    # that asked its own draws would stop just when it had missed the rare ones, and be biased.
    least_draws: float = 0.0
    thinning: Thinning | None = None

    is_shown = False

    @property
    def block(self) -> int:
        return int(self.block_size)

    @property
    def precision(self) -> float:
        """To which their means vanish, over their spread. Finite differences limit it."""
        return 1e-8 if any(isinstance(x, Gradient) for x in self.basis.sources) else 1e-13

    def sums(self, residuals: Complexes) -> Complexes:
        shape = residuals.shape[1], int(self.num_elements)
        return residuals @ sparse.csc_array((self.coefficients, tuple(self.places)), shape)

    def entry(self, model: FlatModel, raw: Raw, first: int = 0) -> Complexes:
        """For consecutive draws: that of each element, and then the draw's `weight_mark`."""
        if "_residuals" not in vars(self):  # a recorder serves one model
            vars(self)["_residuals"] = self.basis.residuals(in_users_units(model))
        gradients = raw.gradient if model.units is None else raw.gradient / model.units
        is_due = np.ones(len(gradients), bool)
        if self.thinning is not None:
            is_due = self.thinning.is_due(first + np.arange(len(gradients)))
        sums = np.zeros((len(gradients), int(self.num_elements)), complex)
        if is_due.any():
            rows = vars(self)["_residuals"], raw.field[is_due], gradients[is_due]
            found = in_blocks(*rows, self.block, first * (self.thinning is None))
            sums[is_due] = self.sums(found)
        if self.thinning is not None:
            sums = self.thinning.spread(in_users_units(model), raw.field, sums, is_due)
        return np.column_stack([sums, weight_mark(raw.log_weight, raw.phase)])

    def blanks(self, num_chains: int, num_rows: int) -> Arrays:
        """The entries of the rows that came before the fit."""
        shape = num_chains, num_rows, int(self.num_elements) + 1
        return {CONTROLS: np.full(shape, complex(np.nan, np.nan))}

    def records(self, setup: Setup, key: PRNGKey, chain: int, first: int, raw: Raw) -> Arrays:
        return {CONTROLS: self.entry(setup.model, raw, first)}
