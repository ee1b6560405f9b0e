"""A measurement, from the call to the draws.

A `Measurement` is what a call asks for. Warm-up fits it, which gives a `Recorder` that a checkpoint
stores and that adds entries to each record. Its `Reading` turns those into results.
"""

from collections.abc import Sequence
from typing import ClassVar

import jax

from thimble_blackjax._core.types import Json, PRNGKey
from thimble_blackjax._core.value import Value
from thimble_blackjax.measure.batches import IDENTITIES
from thimble_blackjax.measure.identities import identities
from thimble_blackjax.measure.reading import Reading
from thimble_blackjax.model.model import Model
from thimble_blackjax.samplers.base import Setup
from thimble_blackjax.samplers.chains import Arrays, Chains, Raw
from thimble_blackjax.warmup.outcome import Tuned


class Recorder(Value):
    """A fitted measurement."""

    is_shown: ClassVar[bool] = True  # in a result's group ``tuning``

    @property
    def block(self) -> int:
        """The draws that it handles at once, so that fewer would cost it as much."""
        return 1

    def drawing(self, setup: Setup) -> Setup:
        """The setup that makes the draws, if the measurement needs further moves."""
        return setup

    def records(self, setup: Setup, key: PRNGKey, chain: int, first: int, raw: Raw) -> Arrays:
        """Its entries for consecutive draws of one chain."""
        raise NotImplementedError


class Measurement:
    """Something to measure beside the plain means."""

    stage: str  # what the progress bar calls its fit
    reading: Reading
    num_chains = 1  # for which its fit needs starts
    time_share = 0.0  # of the warm-up's, under max_seconds

    def described(self, model: Model, description: Json) -> Json:
        """The description of a run that has it; an error if this model cannot have it."""
        raise NotImplementedError

    def fit(self, tuned: Tuned, rng_key: PRNGKey, deadline: float | None) -> tuple[Recorder, Tuned]:
        """Its recorder, and ``tuned`` with the states and the report that go with that."""
        raise NotImplementedError


def drawing(setup: Setup, recorders: Sequence[Recorder]) -> Setup:
    """The setup with the further moves of all these measurements."""
    for recorder in recorders:
        setup = recorder.drawing(setup)
    return setup


def measuring_chains(
    setup: Setup, recorders: Sequence[Recorder], starts: Arrays, key: PRNGKey, indices: list[int]
) -> Chains:
    """Chains whose records have the identities, and the entries of all these measurements."""
    keys = [jax.random.fold_in(key, 2**32 - 1 - n) for n in range(len(recorders))]  # of no chain

    def entries(chain: int, first: int, raw: Raw) -> Arrays:
        found = {IDENTITIES: identities(setup.model, raw.field, raw.gradient)}
        for recorder, own in zip(recorders, keys, strict=True):
            found |= recorder.records(setup, own, chain, first, raw)
        return found

    return Chains(drawing(setup, recorders), starts, key, indices, entries)
