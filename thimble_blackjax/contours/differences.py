"""The family for angles that the action ties together by their differences."""

import functools
import itertools
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its subpackages load on first use
from jax.lax import optimization_barrier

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

MAX_TERMS = 800
_MAX_NEIGHBOURS = 12
_SIGNS = np.array([[1], [-1]])


def _variables(lattice: Lattice, terms: tuple[Term, ...]) -> np.ndarray:
    """The three variables of each term at each site, as (term, 3, site)."""
    grid, axes = lattice.indices().reshape(-1, *lattice.shape), tuple(range(len(lattice.axes)))

    def at(place: Place) -> np.ndarray:
        own = grid[place[0]]
        return np.ravel(np.roll(own, [-step for step in place[1:]], axes) if axes else own)

    return np.array([[at(place) for place in term] for term in terms])


class _Sweep(NamedTuple):
    """The variables as rows that move in turn, filled up with spare ones that nothing reads.

    Each has slots for its terms, first those that read one other variable and then those that read
    two. An empty slot holds the number after the last term's.
    """

    places: np.ndarray  # of each variable, in the rows laid end to end
    variables: np.ndarray  # (row, column)
    terms: np.ndarray  # (row, slot, column)
    reads: np.ndarray  # (row, slot and then each double one again, sign, column), into the state


@functools.lru_cache(8)
def _sweep(lattice: Lattice, terms: tuple[Term, ...]) -> _Sweep:
    size, variables = int(np.prod(lattice.dims)), _variables(lattice, terms)
    own, read = variables[:, [0, 0]].ravel(), variables[:, 1:].ravel()
    links = scipy.sparse.csr_array((np.ones(len(own)), (own, read)), (size, size))
    rows = colours(links + links.T)
    counts = np.bincount(rows)
    is_used = np.arange(width := counts.max()) < counts[:, None]
    sources, columns = np.zeros(is_used.shape, int), np.empty(size, int)
    sources[is_used] = np.argsort(rows, kind="stable")
    columns[sources[is_used]] = np.nonzero(is_used)[1]

    # On a short lattice an offset may lead back to the variable itself.
    others = [[x for x in pair if x[0] != moved[0]] for moved, *pair in variables]
    numbers, reads = [], []
    for order in (1, 2):
        chosen = [number for number, each in enumerate(others) if len(each) == order]
        channels = [terms[number][0][0] for number in chosen]
        slots = [channels[:index].count(channel) for index, channel in enumerate(channels)]
        numbers.append(np.full((len(counts), max(slots, default=0) + 1, width), len(terms)))
        reads += [np.zeros_like(numbers[-1]) for _ in range(order)]
        for number, slot in zip(chosen, slots, strict=True):
            place = rows[variables[number, 0]], slot, columns[variables[number, 0]]
            numbers[-1][place] = number
            for table, other in zip(reads[-order:], others[number], strict=True):
                table[place] = 2 * width * rows[other] + columns[other]
    # The state is (row, sign, column), and a difference takes the other variable's opposite sign.
    both = np.hstack(reads)[:, :, None] + np.array([[width], [0]])
    tables = rows * width + columns, sources, np.hstack(numbers), both
    return _Sweep(*(table.astype(np.int32) for table in tables))


def _take(values: Field, indices: np.ndarray | jax.Array) -> jax.Array:
    return jnp.asarray(values).at[indices].get(mode="promise_in_bounds")


def _candidates(lattice: Lattice, hops: list[list[Place]]) -> tuple[Term, ...]:
    """As many as fit of five kinds of terms, from the most useful to the least.

    These are the differences to neighbours, their doubles, the differences over two hops, the sums
    of two to neighbours, and the differences over three hops.
    """

    def beyond(places: list[Place], known: list[Place]) -> list[Place]:
        ends = (
            (hop[0], *lattice.nearest(np.add(place[1:], hop[1:])))
            for place in places
            for hop in hops[place[0]]
        )
        return [end for end in dict.fromkeys(ends) if end not in known]

    kinds: list[list[Term]] = [[], [], [], [], []]
    for channel, near in enumerate(hops):
        own = (channel, *[0] * len(lattice.axes))
        further = beyond(near, [own, *near])
        kinds[0] += [(own, place, own) for place in near]
        kinds[1] += [(own, place, place) for place in near]
        kinds[2] += [(own, place, own) for place in further]
        kinds[3] += [(own, *pair) for pair in itertools.combinations(near, 2)]
        kinds[4] += [(own, place, own) for place in beyond(further, [own, *near, *further])]
    totals = np.cumsum([len(kind) for kind in kinds])
    return tuple(itertools.chain(*itertools.compress(kinds, 2 * totals <= MAX_TERMS)))


class Differences(Layer):
    """An angle x moves by the cosine or the sine of (x - a) + (x - b), for angles a and b nearby.

    One of the two may be x itself, which leaves a single difference. The angles move in turn, many
    at a time, while those that they read stand still. Each turn thus has a diagonal Jacobian, in
    any dimension. Each term has one weight.
    """

    terms: tuple[Term, ...] = static()
    sines: tuple[bool, ...] = static()  # whether each term is one

    @classmethod
    def suits(cls, model: FlatModel) -> bool:
        return super().suits(model) and has_difference_links(model)

    @classmethod
    def identity(cls, model: FlatModel, lattice: Lattice, draws: Positions) -> Self | None:
        if 2 * lattice.num_channels > MAX_TERMS:
            return None
        center, scale, frequency, _ = cls.frame(model, lattice, draws)
        hops = [
            [place for place in places if frequency[channel] and frequency[place[0]]]
            for channel, places in enumerate(neighbours(model, lattice))
        ]
        if not (terms := _candidates(lattice, [near[:_MAX_NEIGHBOURS] for near in hops])):
            return None
        terms, sines = zip(*itertools.product(terms, (False, True)), strict=True)
        return cls(np.zeros(len(terms)), center, scale, frequency, lattice, terms, sines)

    def keeping(self, is_kept: np.ndarray) -> Self:
        """The layer with only some of its terms."""
        terms, sines = (tuple(itertools.compress(x, is_kept)) for x in (self.terms, self.sines))
        return self.replace(terms=terms, sines=sines, weights=np.asarray(self.weights)[is_kept])

    def _scales(self) -> Field:
        """Of every variable."""
        return self.lattice.join(self.per_channel(self.scale) * np.ones((1, *self.lattice.shape)))

    def first_sensitivities(self, inputs: Fields, gradients: Fields) -> Complexes:
        """The derivatives of S_eff by weights that are zero, at rows of inputs and of gradients.

        In closed form, so that the terms are chosen, or the family is refused, without compiling.
        """
        scales, slopes = np.asarray(self._scales()), {}
        turns, forces = np.exp(1j * inputs / scales).T.copy(), (gradients * scales).T.copy()
        backs = 1 / turns
        terms = tuple(dict.fromkeys(self.terms))
        for term, (own, first, second) in zip(terms, _variables(self.lattice, terms), strict=True):
            order, force = np.count_nonzero([first[0] - own[0], second[0] - own[0]]), forces[own]
            up = np.sum(turns[own] ** 2 * backs[first] * backs[second] * (force - 1j * order), 0)
            down = np.sum(backs[own] ** 2 * turns[first] * turns[second] * (force + 1j * order), 0)
            slopes[term, False], slopes[term, True] = 0.5j * (up + down), 0.5 * (up - down)
        return np.transpose([slopes[key] for key in zip(self.terms, self.sines, strict=True)])

    @jax.jit  # so that the warm-up's many programs trace it once
    def _moved(self, position: Position) -> tuple[Field, ComplexScalar]:
        sweep, scales = _sweep(self.lattice, self.terms), self._scales()
        count = sweep.terms.shape[1]
        singles = 2 * count - sweep.reads.shape[1]
        # Products of exp(±ix) spare each term a complex cosine of its own.
        x = _take(position / scales, sweep.variables)[:, None]
        halves = self.weights * np.where(self.sines, -0.5j * _SIGNS, 0.5)
        factors = _take(jnp.pad(halves.T, ((0, 1), (0, 0))), sweep.terms)
        # Without the barriers XLA computes a value again for each use, and takes twice as long.
        start = optimization_barrier(jnp.cos(x) + 1j * _SIGNS * jnp.sin(x))

        def turn(state: jax.Array, row: tuple) -> tuple[jax.Array, tuple]:
            number, own, factor, reads = row
            read = optimization_barrier(_take(state.ravel(), reads))
            single = own * jnp.sum(factor[:singles] * read[:singles], axis=0)
            double = own**2 * jnp.sum(factor[singles:] * read[singles:count] * read[count:], axis=0)
            single, double = optimization_barrier((single, double))
            lift = jnp.sum(single + double, axis=0)
            growth = optimization_barrier(jnp.exp(lift))
            moved = own * jnp.stack([1 / growth, growth])
            diagonal = 1 - jnp.sum(_SIGNS * (single + 2 * double), axis=0)
            return jax.lax.dynamic_update_index_in_dim(state, moved, number, 0), (lift, diagonal)

        rows = np.arange(len(start)), start, factors.swapaxes(2, 3), sweep.reads
        lifts, diagonals = jax.lax.scan(turn, start, rows)[1]
        lift = scales * _take(lifts.ravel(), sweep.places)
        return position + 1j * lift, jnp.sum(jnp.log(diagonals))

    def transform_and_log_det(
        self, position: Position, model: FlatModel
    ) -> tuple[Field, ComplexScalar]:
        return self._moved(position)

    @property
    def label(self) -> str:
        return "differences"
