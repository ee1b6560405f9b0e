"""The family for angles that the action ties together by their differences."""

import functools
import itertools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its subpackages load on first use

from thimble_blackjax._core.types import (
    Complexes,
    ComplexScalar,
    Field,
    Fields,
    Position,
    Positions,
)
from thimble_blackjax._core.value import static
from thimble_blackjax.contours.layer import Layer
from thimble_blackjax.geometry.lattice import Lattice, has_difference_links, neighbours
from thimble_blackjax.linalg.colouring import colours
from thimble_blackjax.tracing.flat import FlatModel

Place = tuple[int, ...]  # a channel, and then an offset along each axis
Term = tuple[Place, ...]  # the angle that moves, at no offset, and two that it reads

MAX_TERMS = 400
_MAX_NEIGHBOURS = 12


def _variables(lattice: Lattice, terms: tuple[Term, ...]) -> np.ndarray:
    """The three variables of each term at each site, as (term, 3, site)."""
    grid, axes = lattice.indices().reshape(-1, *lattice.shape), tuple(range(len(lattice.axes)))

    def at(place: Place) -> np.ndarray:
        own = grid[place[0]]
        return np.ravel(np.roll(own, np.negative(place[1:]), axes) if axes else own)

    return np.array([[at(place) for place in term] for term in terms])


class _Sweep(NamedTuple):
    """The variables as rows that move in turn, filled up with spare ones that nothing reads."""

    places: np.ndarray  # of each variable, in the rows laid end to end
    variables: np.ndarray  # (row, column)
    terms: np.ndarray  # (row, slot, column); an empty slot has the number after the last term's
    reads: np.ndarray  # (row, 2, slot, column), as places
    orders: np.ndarray  # (row, slot, column): how many of the two are other variables


@functools.lru_cache(8)
def _sweep(lattice: Lattice, terms: tuple[Term, ...]) -> _Sweep:
    size, variables = int(np.prod(lattice.dims)), _variables(lattice, terms)
    own, read = variables[:, [0, 0]].ravel(), variables[:, 1:].ravel()
    links = scipy.sparse.csr_array((np.ones(len(own)), (own, read)), (size, size))
    rows = colours(links + links.T)
    counts = np.bincount(rows)
    places = np.empty(size, int)
    places[np.argsort(rows, kind="stable")] = np.flatnonzero(
        np.arange(counts.max()) < counts[:, None]
    )
    everywhere = np.arange(len(counts) * counts.max())
    channels = [term[0][0] for term in terms]
    numbers = np.full((np.bincount(channels).max(), len(everywhere)), len(terms))
    reads = np.tile(everywhere, (2, len(numbers), 1))
    for number, (moved, *others) in enumerate(places[variables]):
        slot = channels[:number].count(channels[number])
        numbers[slot, moved], reads[:, slot, moved] = number, others
    sources = np.zeros(len(everywhere), int)
    sources[places] = np.arange(size)
    tables = sources, numbers, reads, np.sum(reads != everywhere, axis=0)
    folded = (np.moveaxis(x.reshape(*x.shape[:-1], len(counts), -1), -2, 0) for x in tables)
    return _Sweep(places, *(x.astype(np.int32) for x in folded))


def _candidates(lattice: Lattice, hops: list[list[Place]]) -> tuple[Term, ...]:
    """The differences to neighbours, their doubles, those to the next neighbours, and sums."""

    def beyond(first: Place, second: Place) -> Place:
        return (second[0], *lattice.nearest(np.add(first[1:], second[1:])))

    kinds: list[list[Term]] = [[], [], [], []]
    for channel, near in enumerate(hops):
        own = (channel, *[0] * len(lattice.axes))
        further = dict.fromkeys(
            beyond(first, second) for first in near for second in hops[first[0]]
        )
        kinds[0] += [(own, place, own) for place in near]
        kinds[1] += [(own, place, place) for place in near]
        kinds[2] += [(own, place, own) for place in further if place not in (own, *near)]
        kinds[3] += [(own, *pair) for pair in itertools.combinations(near, 2)]
    totals = np.cumsum([len(kind) for kind in kinds])
    return tuple(itertools.chain(*itertools.compress(kinds, totals <= MAX_TERMS)))


class Differences(Layer):
    """An angle x moves by the cosine and the sine of (x - a) + (x - b), for angles a and b nearby.

    One of the two may be x itself, which leaves a single difference. The angles move in turn, many
    at a time, while those that they read stand still. Each turn thus has a diagonal Jacobian, in
    any dimension. The weights are (term, cosine or sine).
    """

    terms: tuple[Term, ...] = static()

    @classmethod
    def suits(cls, model: FlatModel) -> bool:
        return has_difference_links(model)

    @classmethod
    def identity(cls, model: FlatModel, lattice: Lattice, draws: Positions) -> Self | None:
        if lattice.num_channels > MAX_TERMS:
            return None
        center, scale, frequency, _ = cls.frame(model, lattice, draws)
        hops = [
            [place for place in places if frequency[channel] and frequency[place[0]]]
            for channel, places in enumerate(neighbours(model, lattice))
        ]
        if not (terms := _candidates(lattice, [near[:_MAX_NEIGHBOURS] for near in hops])):
            return None
        return cls(np.zeros((len(terms), 2)), center, scale, frequency, lattice, terms)

    def keeping(self, is_kept: np.ndarray) -> Self:
        """The layer with only some of its terms."""
        terms = tuple(itertools.compress(self.terms, is_kept))
        return self.replace(terms=terms, weights=np.asarray(self.weights)[is_kept])

    def _scales(self) -> jax.Array:
        """Of every variable."""
        return self.lattice.join(self.per_channel(self.scale) * np.ones((1, *self.lattice.shape)))

    def first_sensitivities(self, inputs: Fields, gradients: Fields) -> Complexes:
        """The derivatives of S_eff by weights that are zero, at rows of inputs and of gradients.

        In closed form, so that the terms are chosen, or the family is refused, without compiling.
        """
        # What is no angle is never read.
        scales, slopes = np.asarray(self._scales()), []
        turns, forces = np.exp(1j * inputs / scales).T.copy(), (gradients * scales).T.copy()
        backs = 1 / turns
        for own, first, second in _variables(self.lattice, self.terms):
            order, force = np.count_nonzero([first[0] - own[0], second[0] - own[0]]), forces[own]
            up = np.sum(turns[own] ** 2 * backs[first] * backs[second] * (force - 1j * order), 0)
            down = np.sum(backs[own] ** 2 * turns[first] * turns[second] * (force + 1j * order), 0)
            slopes += [0.5j * (up + down), 0.5 * (up - down)]
        return np.transpose(slopes)

    def transform_and_log_det(
        self, position: Position, model: FlatModel
    ) -> tuple[Field, ComplexScalar]:
        sweep, scales = _sweep(self.lattice, self.terms), self._scales()
        # Products of exp(±ix) spare each term a complex cosine of its own.
        both = np.array([1, -1])
        start = jnp.exp(1j * both * (position / scales)[sweep.variables][..., None])
        weights = jnp.pad(self.weights, ((0, 1), (0, 0)))
        factors = ((weights[:, :1] - 1j * both * weights[:, 1:]) / 2)[sweep.terms]

        def turn(state: jax.Array, row: tuple) -> tuple[jax.Array, tuple]:
            number, own, factor, reads, orders = row
            first, second = state.reshape(-1, 2).at[reads].get(mode="promise_in_bounds")
            waves = factor * first * second
            lift = jnp.sum(own**2 * waves.sum(axis=0), axis=-1)
            slope = jnp.sum(both * own**2 * jnp.sum(orders[..., None] * waves, axis=0), axis=-1)
            moved = own * jnp.exp(-both * lift[:, None])
            return jax.lax.dynamic_update_index_in_dim(state, moved[:, ::-1], number, 0), (
                lift,
                slope,
            )

        rows = np.arange(len(start)), start, factors, sweep.reads, sweep.orders
        lifts, slopes = jax.lax.scan(turn, start[..., ::-1], rows)[1]
        return position + 1j * scales * lifts.ravel()[sweep.places], jnp.sum(jnp.log(1 - slopes))

    @property
    def label(self) -> str:
        return "differences"
