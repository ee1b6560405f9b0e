"""A model whose observables come from one calculation."""

import functools
from collections.abc import Callable, Iterable, Mapping

import jax
import jax.numpy as jnp

from thimble_blackjax._types import Array
from thimble_blackjax.model import Model

Measure = Callable[[jax.Array], Mapping[str, Array]]


class Joint:
    """One entry of what ``measure`` returns, as an observable."""

    def __init__(self, measure: Measure, name: str) -> None:
        self.measure, self.name = measure, name

    def __call__(self, position: jax.Array) -> Array:
        return self.measure(position)[self.name]


def joint(measure: Measure, names: Iterable[str]) -> dict[str, Joint]:
    """The observables of a `JointModel`."""
    return {name: Joint(measure, name) for name in names}


class JointModel(Model):
    """It traces ``measure`` once. Otherwise each observable would compile its own inverses."""

    def _flat_observables(self, field: jax.Array) -> list[jax.Array]:
        position = self.unravel(field)
        measured = functools.cache(lambda measure: measure(position))
        return [
            jnp.asarray(measured(each.measure)[each.name], complex)
            for each in self.observables.values()
            if isinstance(each, Joint)
        ]
