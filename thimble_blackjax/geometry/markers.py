"""A model's markers of singularities at many points, and their slopes."""

import functools
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.precision import float64
from thimble_blackjax._core.types import Complexes, Fields, Reals
from thimble_blackjax.geometry import library, operations
from thimble_blackjax.geometry.operations import Site
from thimble_blackjax.geometry.primitives import Kind
from thimble_blackjax.geometry.probe import at_fields, fixing, joined_values, over_rows
from thimble_blackjax.geometry.work import work_of
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.tracing.functions import Program

_HOST_WORK = 40  # what NumPy spends on each marker and coordinate, in multiplications
_COMPILING = 4e5  # the work of one slope by differences at which compiling a gradient pays
_MANY = 32  # logarithms, above which one gradient is cheaper than a test of each
_NO_GRADIENT = (TypeError, ValueError, NotImplementedError)


def _traced_sites(code: Program, size: int) -> list[Site]:
    found: list[Site] = []

    def collect(code: Program, field: jax.Array) -> None:
        found.extend(operations.evaluate(code.code.jaxpr, code.inputs(field))[1])

    if not operations.is_plainly_entire(code.code.jaxpr):
        jax.eval_shape(collect, code, jax.ShapeDtypeStruct((size,), complex))
    return found


@functools.lru_cache(32)
def _shared_sites(structure: jax.tree_util.PyTreeDef, shapes: tuple, size: int) -> list[Site]:
    return _traced_sites(structure.unflatten(shapes), size)


@float64()
def code_sites(code: Program, size: int) -> list[Site]:
    leaves, structure = jax.tree.flatten(code)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves)
    return _shared_sites(structure, shapes, size)


@float64()
def describe_site(model: FlatModel, index: int) -> str:
    """An operation and its line, which is not that of another model with the same code."""
    codes = model.action_code, model.observable_code
    site = [each for code in codes for each in _traced_sites(code, model.size)][index]
    return operations.located(site.operation, library.user_line(site.source) if site.source else "")


def sites(model: FlatModel) -> list[Site]:
    """Where the action, then the observables, can be singular. None means that all are entire."""
    return code_sites(model.action_code, model.size) + observable_sites(model)


def observable_sites(model: FlatModel) -> list[Site]:
    return code_sites(model.observable_code, model.size)


def _marked(action: Program, observables: Program, field: jax.Array) -> tuple:
    (value,), _, markers = operations.evaluate(action.code.jaxpr, action.inputs(field))
    if code_sites(observables, field.size):
        markers += operations.evaluate(observables.code.jaxpr, observables.inputs(field))[2]
    return joined_values(markers), value


@jit
def _all(action: Program, observables: Program, fields: jax.Array) -> tuple:
    one = functools.partial(_marked, action, observables)
    return over_rows(one, fields, programs=[action, observables])


def _one(action: Program, observables: Program, fields: Fields, chosen: np.ndarray) -> tuple:
    markers, value = _all(action, observables, fields)
    return np.asarray(markers)[np.arange(len(chosen)), chosen], value


@jit
def _slopes(action: Program, observables: Program, fields: jax.Array, chosen: jax.Array) -> tuple:
    slope = jax.grad(lambda z, index: _marked(action, observables, z)[0][index].real)
    return over_rows(lambda *row: (slope(*row),), fields, chosen, programs=[action, observables])


@jit
def _coefficients(code: Program, field: jax.Array, nudges: Sequence[jax.Array]) -> jax.Array:
    def action(nudges: Sequence[jax.Array]) -> jax.Array:
        return operations.evaluate(code.code.jaxpr, code.inputs(field), nudges=nudges)[0][0]

    return jax.grad(action, holomorphic=True)(nudges)


class Markers:
    """The markers of all of a model's sites, end to end. It counts the points that it evaluates."""

    def __init__(self, model: FlatModel) -> None:
        self.model, self.sites, self.widths = model, sites(model), np.asarray(model.widths)
        sizes = np.array([site.size for site in self.sites], int)
        self.site_of = np.repeat(np.arange(len(sizes)), sizes)
        self.kinds = np.array([site.kind for site in self.sites], int)[self.site_of]
        self._programs = [model.action_code, model.observable_code]
        self.num_evaluations = 0
        self._has_gradient = True

    @functools.cached_property
    def work(self) -> float:
        """Of one evaluation, in multiplications."""
        own = sum(work_of(program.code.jaxpr) for program in self._programs)
        return own + _HOST_WORK * (len(self.kinds) + self.model.size)

    @np.errstate(all="ignore")
    def __call__(
        self, fields: Fields, chosen: np.ndarray | None = None
    ) -> tuple[Complexes, Complexes]:
        """Every marker, or the one ``chosen`` for each point; and the action."""
        model, extras = self.model, () if chosen is None else (chosen,)
        markers, action = at_fields(
            _one if extras else _all, self._programs, model, fields, *extras
        )
        self.num_evaluations += action.size
        if model.zero_modes is not None:
            action = action + fixing(model, fields).action
        if model.bounds is not None:  # where a variable rounds onto its edge, nothing is real
            is_rounded = model.bounds.is_rounded(np.asarray(model.in_user_units(fields), complex))
            action = np.where(is_rounded, np.nan, action)
        return markers, action

    @property
    def _differentiates(self) -> bool:
        return self._has_gradient and self.model.size * self.work > _COMPILING

    def compile_both(self) -> None:
        """Compile the markers and their slopes side by side, as the first calls would in turn."""
        point = np.asarray(self.model.start, complex)[None]
        with ThreadPoolExecutor(1) as pool:
            if self._differentiates:  # if this fails, `slopes` will find out for itself
                pool.submit(at_fields, _slopes, self._programs, self.model, point, np.zeros(1, int))
            at_fields(_all, self._programs, self.model, point)

    @property
    def evaluations_per_slope(self) -> int:
        return 2 if self._differentiates else self.model.size

    @np.errstate(all="ignore")
    def slopes(self, fields: Fields, chosen: np.ndarray, values: Complexes, steps: Reals) -> Fields:
        """The gradients of the chosen markers, in widths. ``steps`` serve for differences."""
        if self._differentiates:
            try:
                (slopes,) = at_fields(_slopes, self._programs, self.model, fields, chosen)
                self.num_evaluations += 2 * len(fields)
                return slopes * self.model.in_user_units(self.widths)
            except _NO_GRADIENT:  # of a callback or a while loop
                self._has_gradient = False
        rows = zip(fields, chosen, steps, strict=True)
        if self.model.size**2 * len(fields) > 2**20:
            moved = np.stack([self(z + h * np.diag(self.widths), k)[0] for z, k, h in rows])
        else:
            points = fields[:, None] + steps[:, None, None] * np.diag(self.widths)
            moved = self(points, chosen[:, None])[0]
        changes, is_switch = moved - values[:, None], self.kinds[chosen, None] == Kind.SWITCH
        # A logarithm's argument is nearly linear even beside its zero.
        return (np.where(is_switch, changes.real, np.expm1(changes)) / steps[:, None]).astype(
            complex
        )

    @float64()
    def harmless(self) -> np.ndarray:
        """The logarithms that need no search, as the weight has a whole power of their argument.

        A lattice may have thousands, and one gradient by the logarithms gives every power.
        """
        own, is_harmless = code_sites(self.model.action_code, self.model.size), self.kinds < 0
        sizes = {site.tap: site.size for site in own if site.tap is not None}
        if sum(sizes.values()) <= _MANY:
            return is_harmless
        offsets = np.random.default_rng(0).normal(size=(3, self.model.size)) * [[0.3], [1], [3]]
        points = self.model.in_user_units(self.model.start + self.widths * offsets * (1 + 0.1j))
        nudges = [np.zeros(size, complex) for size in sizes.values()]
        try:
            found = [_coefficients(self.model.action_code, z, nudges) for z in points]
        except _NO_GRADIENT:
            return is_harmless
        for index, site in enumerate(own):
            if site.tap is not None:
                powers = -np.array([each[site.tap] for each in found])
                whole = np.round(powers[0].real)
                is_whole = np.all(abs(powers - whole) < 1e-9, axis=0)
                # A power of 0 may only mean that another branch of the code was taken.
                is_safe = whole > 0 if site.kind == Kind.ZERO else whole != 0
                is_harmless[self.site_of == index] = is_whole & is_safe
        return is_harmless
