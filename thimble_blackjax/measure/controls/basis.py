"""The fields that are worth trying, from a model and the draws of a pilot."""

import itertools

import numpy as np

from thimble_blackjax._core.types import Complexes, Fields, Reals
from thimble_blackjax.geometry import probe
from thimble_blackjax.geometry.lattice import Lattice, find_lattice
from thimble_blackjax.geometry.markers import code_sites
from thimble_blackjax.measure.controls.convolutions import Convolutions, softest_inverse
from thimble_blackjax.measure.controls.curvature import (
    ACTION,
    SHARED,
    Curvature,
    Function,
    first_site,
    shares_of,
)
from thimble_blackjax.measure.controls.lie import LieBasis, lie_basis
from thimble_blackjax.measure.controls.residuals import Basis, Gradient, Power
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup.score import SECOND

MAX_NUMBERS = 2**21  # in one map, and in the Hessians of all elements together
_MAX_COLOURS = 64
_FEW_CHANNELS = 32  # each has a constant field that all elements share
_FEW_TURNED = 4  # channels, among which symmetries are looked for
_FEW_ELEMENTS = 4  # if no more are curved, their own gradients are sources
_DEGREES, _SMOOTHINGS, _WINDINGS = (1, 2, 3, 4), (0.5, 1.0), (2, 3)
_BUDGET = 0.03 * SECOND  # for a mean Hessian, or for the means of all elements
_NEGLIGIBLE = 1e-7


def _lattice(model: FlatModel, field: Complexes, elements: np.ndarray) -> Lattice:
    """The action's translations; none if an observable lacks them and dense maps are cheap."""
    lattice = find_lattice(model)
    if not lattice.axes or len(elements) * model.size**2 > MAX_NUMBERS // 8:
        return lattice
    rolled = [np.roll(field.reshape(lattice.dims), 1, axis).ravel() for axis in lattice.axes]
    pairs = zip(
        probe.observable_sizes(model),
        probe.inspect(model, np.array([field, *rolled]))[0],
        strict=True,
    )
    values = np.hstack([x for size, x in pairs if size <= probe.MAX_ELEMENTS])
    is_symmetric = np.allclose(values, values[0], rtol=1e-8, atol=0)
    return lattice if is_symmetric else Lattice((model.size,), ())


def _turns(model: FlatModel, maps: Convolutions, field: Complexes) -> Reals:
    """The swaps and flips of a lattice's channels that keep the action, as matrices.

    Chains turn slowly along a Goldstone mode, so their own means lack its symmetry.
    """
    identity = np.eye(count := maps.num_channels)
    if maps.num_sites == 1 or count > _FEW_TURNED:
        return identity[None]
    swaps = identity[np.array([*itertools.permutations(range(count))])]
    flips = np.array([*itertools.product([1, -1], repeat=count)])
    turns = (swaps[:, None] * flips[:, None]).reshape(-1, count, count)
    images = (turns @ field[maps.indices])[:, maps.channels, maps.sites]
    actions = probe.probe(model, images).action
    return turns[abs(actions - actions[0]) <= 1e-9 * (1 + abs(actions[0]))]


def _centre(model: FlatModel, maps: Convolutions, fields: Fields, shares: Complexes) -> Complexes:
    """The mean field, which for an angle is taken on the circle."""
    centre, is_angle = maps.averaged(shares @ fields), model.space.is_angle
    rates = model.space.frequency
    turns = np.angle(maps.averaged(abs(shares) @ np.exp(1j * rates * fields.real)))
    centre.real[is_angle] = turns[is_angle] / rates[is_angle]
    return centre


def _own_fields(
    functions: list[Function],
    maps: Convolutions,
    fields: Fields,
    weights: Complexes,
    basis: Basis,
    norm: float,
) -> Basis:
    """``basis`` with the fields that each element's own mean gradient and Hessian give."""
    action, budget = functions[0]._replace(element=ACTION), _BUDGET / len(functions)
    count = max(4, int(budget / functions[0].work))
    slopes, curved = {}, []
    for function in functions:
        gradients = function.gradients(fields[:count])
        slopes[function.element] = shares_of(weights[:count]) @ gradients
        if abs(gradients - gradients[0]).max() > _NEGLIGIBLE * abs(gradients).max():
            curved.append(function.element)
    hessians: dict[int, Complexes] = {}
    directions: dict[int, Complexes] = {}
    sources = list(basis.sources)
    has_room = len(functions) * basis.propagator.size <= MAX_NUMBERS
    for function in functions:
        slope, hessian = slopes[function.element], np.zeros_like(basis.propagator)
        if has_room and function.element in curved:
            most = _MAX_COLOURS * (len(curved) <= _FEW_ELEMENTS)
            hessian, partners = Curvature.of(function, maps, fields, weights, most, budget)
            sources += [] if partners is None else [Gradient(function.element, hessian, partners)]
            # The draws' noise leaves the mean gradient, as far as the Hessian explains it.
            offsets = shares_of(weights[:count]) @ (fields[:count] - basis.centre) / basis.scales
            offsets = np.where(action.model.space.is_angle, 0, offsets)
            slope = slope - maps.applied(hessian, offsets[None])[0]
        direction = norm * maps.applied(basis.propagator, slope[None])[0]
        size = np.sqrt(abs(direction @ slope))
        if has_room and size > _NEGLIGIBLE * abs(hessian).max():
            # The constant field leaves a quadratic term, from the action's third derivative.
            ends = basis.centre + np.outer([1, -1], basis.scales * direction / size)
            columns = action.mean_products(ends, np.array([1, -1]) / 2, first_site(maps))
            if abs(columns).max() > _NEGLIGIBLE:
                hessian = hessian - size * maps.of_columns(columns)
        for found, own in ((hessians, hessian), (directions, direction)):
            if 0 < (largest := abs(own).max()) < np.inf:
                found[function.element] = own / largest
    return basis._replace(
        sources=tuple(sources),
        hessians=np.reshape([*hessians.values()], (-1, *basis.propagator.shape)) + 0j,
        hessian_owners=np.array([*hessians], int),
        directions=np.vstack([basis.directions, *directions.values()]),
        direction_owners=np.array([*basis.direction_owners, *directions], int),
    )


def _scales(model: FlatModel, maps: Convolutions, gradients: Fields) -> Reals:
    """How far each variable moves while the others are held."""
    sizes = maps.averaged(np.median(abs(gradients[:: 1 + len(gradients) // 256]), axis=0))
    scales = np.minimum(1 / (1.5 * sizes), model.space.extent / (2 * np.pi))
    return np.where(np.isfinite(scales), scales, model.widths)


def widest_basis(
    model: FlatModel, fields: Fields, gradients: Fields, weights: Complexes, elements: np.ndarray
) -> Basis | LieBasis | None:
    """All candidates, from draws in a random order. None if the maps would be too large."""
    lattice = _lattice(model, fields[0], elements)
    if model.curved:
        return lie_basis(model, lattice, fields, elements)
    if model.size * lattice.num_channels > MAX_NUMBERS:
        return None
    maps, shares = Convolutions(lattice), shares_of(weights)
    turns, scales = _turns(model, maps, fields[0]), _scales(model, maps, gradients)
    scales = (abs(turns).mean(axis=0) @ scales[maps.indices[:, 0]])[maps.channels]
    action = Function(model, scales)
    hessian, partners = Curvature.of(action, maps, fields, weights, _MAX_COLOURS, 4 * _BUDGET)
    if not np.isfinite(hessian).all():
        return None
    if len(turns) > 1:
        hessian = np.sum([turn.T @ hessian @ turn for turn in turns], axis=0) / len(turns)
    propagator, norm = softest_inverse(hessian)
    # The gradient's mean should be zero, and so tells how far noise has moved the field's.
    drift = norm * maps.applied(propagator, maps.averaged(shares @ gradients * scales)[None])[0]
    has_angles = model.space.is_angle.any()
    centre = _centre(model, maps, fields, shares)
    if not has_angles:
        centre = (turns.mean(axis=0) @ (centre - scales * drift)[maps.indices[:, 0]])[maps.channels]
    sources: list[Power | Gradient] = [*map(Power, _DEGREES)]
    if partners is not None:
        sources.append(own := Gradient(ACTION, hessian, partners))
        # Away from the contour any other gradient may have poles and cuts.
        if model.size > 1 and not code_sites(model.action_code, model.size):
            smoothed = [own._replace(smoothing=share) for share in _SMOOTHINGS]
            sources += [own._replace(winding=k) for k in _WINDINGS] if has_angles else smoothed
    channels = np.arange(maps.num_channels * (maps.num_channels <= _FEW_CHANNELS))
    basis = Basis(
        np.array(lattice.dims, int),
        np.array(lattice.axes, int),
        centre,
        scales,
        propagator,
        tuple(sources),
        np.zeros((0, *propagator.shape), complex),
        np.zeros(0, int),
        (channels[:, None] == maps.channels) + 0j,
        np.full(len(channels), SHARED),
    )
    functions = [Function(model, scales, int(element)) for element in elements]
    try:
        return _own_fields(functions, maps, fields, weights, basis, norm)
    except (NotImplementedError, ValueError):  # an observable need have no derivative
        return basis
