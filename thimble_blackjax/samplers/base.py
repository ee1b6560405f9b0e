"""What every sampler is, and a sampler put together with its model and contour."""

from typing import ClassVar, NamedTuple

import jax

from thimble_blackjax._core.types import Array, PRNGKey
from thimble_blackjax._core.value import Value
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.tracing.flat import FlatModel

State = dict[str, jax.Array]  # of one chain, by name, so that a checkpoint can hold it
Record = dict[str, Array]  # of one draw; see `measure`

_IN_UNITS = ("position", "field", "proposal")


class Sampler(Value):
    """A Markov chain on a contour, with its tuning as its fields."""

    label: ClassVar[str]  # what a result calls it

    def step(
        self, rng_key: PRNGKey, state: State, model: FlatModel, contour: Contour
    ) -> tuple[State, Record]:
        """Make one draw of one chain."""
        raise NotImplementedError


class Setup(NamedTuple):
    """Everything that makes draws. It is a pytree, so new numbers in it compile nothing."""

    model: FlatModel
    contour: Contour
    sampler: Sampler

    def draw(self, rng_key: PRNGKey, state: State) -> tuple[State, Record]:
        """One draw, recorded in the user's own variables."""
        state, record = self.sampler.step(rng_key, state, self.model, self.contour)
        converted = {
            key: self.model.in_user_units(record[key]) for key in _IN_UNITS if key in record
        }
        return state, record | converted
