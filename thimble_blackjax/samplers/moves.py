"""Moves that any sampler can make before a draw, and the test that accepts them on the contour."""

import functools
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.types import Position, Positions, PRNGKey, RealMatrix, Reals, RealScalar
from thimble_blackjax._core.value import Value, stored
from thimble_blackjax.samplers.jumps import metropolis
from thimble_blackjax.tracing.flat import FlatModel

State = dict[str, jax.Array]  # of one chain, by name, so that a checkpoint can hold it
LogDensity = Callable[[Position], jax.Array]


class Proposal(NamedTuple):
    """Where a move would lead. One that has passed a test of its own has an infinite bias."""

    position: Position
    log_bias: RealScalar  # log q(back) - log q(forth)
    own_rate: RealScalar = np.nan  # of acceptance in that test


class Target(NamedTuple):
    """The density that a sampler keeps, as a function of the model's coordinates."""

    logdensity: LogDensity
    state_at: Callable[[Position], State]  # with "position" and "logdensity" at least


class Move(Value):
    """A way to propose positions. It does not know the contour on which it is tested."""

    replaces_trajectory: ClassVar[bool] = False  # if so, HMC takes a single step after it

    def statistic(self, index: int) -> str:
        """The name of its acceptance rate, given its place among the moves."""
        return f"move_{index}_acceptance_rate"

    def propose(
        self, rng_key: PRNGKey, position: Position, model: FlatModel, logdensity_fn: LogDensity
    ) -> Proposal:
        raise NotImplementedError

    def propose_rows(
        self, random: np.random.Generator, positions: Positions, model: FlatModel
    ) -> tuple[Positions, Reals] | None:
        """The same with the biases for the pilot chains on the host; None if they do without it."""
        return None


@stored("translations")
class Translations(Move):
    """Add or subtract one of some vectors, each of which leads to a neighbouring sector."""

    vectors: RealMatrix  # as rows, in the user's units

    def statistic(self, index: int) -> str:
        return "translation_acceptance_rate"

    def propose(
        self, rng_key: PRNGKey, position: Position, model: FlatModel, logdensity_fn: LogDensity
    ) -> Proposal:
        choice = jax.random.uniform(rng_key) * len(self.vectors)
        step = jnp.where(choice % 1 < 0.5, 1, -1) * jnp.asarray(self.vectors)[choice.astype(int)]
        return Proposal(position + (step if model.units is None else step / model.units), 0.0)

    def propose_rows(
        self, random: np.random.Generator, positions: Positions, model: FlatModel
    ) -> tuple[Positions, Reals]:
        steps = random.choice(np.vstack([self.vectors, -self.vectors]), len(positions))
        return positions + steps, np.zeros(len(positions))


def make_moves(
    moves: Sequence[Move], rng_key: PRNGKey, state: State, model: FlatModel, target: Target
) -> tuple[State, jax.Array]:
    """Make each move in turn; return the state, with the same entries, and their acceptances.

    One loop serves them all, so that the action or the flow is compiled once. If the state lacks
    its log-density, a first pass stays in place to find it.
    """

    def branch(move: Move | None, key: PRNGKey, position: Position) -> Proposal:
        proposal = Proposal(position, np.inf)
        if move is not None:
            proposal = move.propose(key, position, model, target.logdensity)
        return jax.tree.map(lambda x: jnp.asarray(x, float), proposal)

    is_known = "logdensity" in state
    branches = [functools.partial(branch, move) for move in [None] * (not is_known) + [*moves]]

    def attempt(old: State, index: jax.Array) -> tuple[State, jax.Array]:
        move_key, test_key = jax.random.split(jax.random.fold_in(rng_key, index))
        start = model.space.nearest(old["position"])
        position, log_bias, own_rate = jax.lax.switch(index, branches, move_key, start)
        new = target.state_at(position)
        log_ratio = new["logdensity"] - old["logdensity"] + log_bias
        end, rate = metropolis(test_key, log_ratio, old, {name: new[name] for name in old})
        return end, jnp.where(jnp.isnan(own_rate), rate, own_rate)

    first = state if is_known else state | {"logdensity": jnp.zeros(())}
    end, rates = jax.lax.scan(attempt, first, jnp.arange(len(branches)))
    return {name: end[name] for name in state}, rates[-len(moves) :]
