"""What every sampler is, and a sampler put together with its model and contour."""

import dataclasses
from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from thimble_blackjax._core.types import Array, Count, Position, PRNGKey, RealScalar
from thimble_blackjax._core.value import Value
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.samplers.moves import Move, Target, make_moves
from thimble_blackjax.samplers.moves import State as State
from thimble_blackjax.tracing.flat import FlatModel

Record = dict[str, Array]  # of one draw; see `measure`

_IN_UNITS = ("position", "field", "proposal")


def for_arviz(energy: RealScalar, step_size: RealScalar, num_steps: Count) -> Record:
    """A draw's statistics under the names that ArviZ reads.

    If no one trajectory made the draw, its energy is the potential alone.
    """
    entries = {"energy": energy, "step_size": step_size, "n_steps": num_steps}
    return {name: jnp.asarray(value) for name, value in entries.items()}


class Sampler(Value):
    """A Markov chain on a contour, with its tuning as its fields."""

    label: ClassVar[str]  # what a result calls it
    moves: tuple[Move, ...] = dataclasses.field(default=(), kw_only=True)  # before each draw

    def step(
        self, rng_key: PRNGKey, state: State, model: FlatModel, contour: Contour
    ) -> tuple[State, Record]:
        """The sampler's own transition of one chain, and the record of where it ends."""
        raise NotImplementedError

    def draw(
        self, rng_key: PRNGKey, state: State, model: FlatModel, contour: Contour
    ) -> tuple[State, Record]:
        """The moves, then `step`."""
        if not self.moves:
            return self.step(rng_key, state, model, contour)
        move_key, key = jax.random.split(rng_key)
        state, rates = self.after_moves(move_key, state, model, contour)
        state, record = self.step(key, state, model, contour)
        return state, record | {x.statistic(i): rates[i] for i, x in enumerate(self.moves)}

    def after_moves(
        self, rng_key: PRNGKey, state: State, model: FlatModel, contour: Contour
    ) -> tuple[State, jax.Array]:
        """The state after the moves, and their probabilities of acceptance."""
        target = Target(
            lambda position: contour.logdensity(position, model),
            lambda position: self.state_at(position, model, contour),
        )
        return make_moves(self.moves, rng_key, state, model, target)

    def state_at(self, position: Position, model: FlatModel, contour: Contour) -> State:
        """All that a chain may keep of a position."""
        raise NotImplementedError

    def with_moves(self, moves: tuple[Move, ...]) -> Self:
        """The same sampler with these moves and no others."""
        return self.replace(moves=moves)


class Setup(NamedTuple):
    """Everything that makes draws. It is a pytree, so new numbers in it compile nothing."""

    model: FlatModel
    contour: Contour
    sampler: Sampler

    def draw(self, rng_key: PRNGKey, state: State) -> tuple[State, Record]:
        """One draw, recorded in the user's own variables."""
        state, record = self.sampler.draw(rng_key, state, self.model, self.contour)
        converted = {
            key: self.model.in_user_units(record[key]) for key in _IN_UNITS if key in record
        }
        return state, record | converted
