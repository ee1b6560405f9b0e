"""What the lattice fermions share: observables from one calculation, and an entire weight."""

import functools
from collections.abc import Callable, Iterable, Mapping

import jax
import jax.numpy as jnp

from thimble_blackjax._core.types import Array
from thimble_blackjax.linalg.sealing import harmless_zeros
from thimble_blackjax.model.model import Model
from thimble_blackjax.model.reading import Reading

Measure = Callable[[jax.Array], Mapping[str, Array]]


class Joint:
    """One entry of what ``measure`` returns, as an observable."""

    def __init__(self, measure: Measure, name: str) -> None:
        self.measure, self.name = measure, name

    def __call__(self, position: jax.Array) -> Array:
        return self.measure(position)[self.name]


def joint(measure: Measure, names: Iterable[str]) -> dict[str, Joint]:
    """The observables of a `FermionModel`."""
    return {name: Joint(measure, name) for name in names}


class _JointReading(Reading):
    @harmless_zeros()
    def _action(self, failed: list[int], field: jax.Array) -> list[jax.Array]:
        return super()._action(failed, field)

    @harmless_zeros()
    def _observables(self, failed: list[int], field: jax.Array) -> list[jax.Array]:
        # Traced one by one, each observable would compile its own Green's functions.
        position = self._unravel(field)
        measured = functools.cache(lambda measure: measure(position))
        return [
            jnp.asarray(measured(each.measure)[each.name], complex)
            for each in self._functions
            if isinstance(each, Joint)
        ]


class FermionModel(Model):
    """Its weight is a determinant, which cancels the only poles of its observables."""

    _reader = _JointReading
