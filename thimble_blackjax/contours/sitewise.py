"""The family that moves each variable by a function of itself alone."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.types import ComplexScalar, Field, Position, Positions
from thimble_blackjax._core.value import static
from thimble_blackjax.contours.layer import Layer
from thimble_blackjax.geometry.lattice import Lattice, turns_freely
from thimble_blackjax.tracing.flat import FlatModel

_NUM_TERMS = 8
_MAX_CHANNELS = 64
_STRETCH = 1.25  # the Hermite functions then cover about three standard deviations either way


def _fourier(angle: jax.Array) -> list[jax.Array]:
    cosine, sine = jnp.cos(angle), jnp.sin(angle)
    terms = [cosine, sine]
    while len(terms) < _NUM_TERMS:
        terms += [terms[-2] * cosine - terms[-1] * sine, terms[-1] * cosine + terms[-2] * sine]
    return terms


def _hermite(x: jax.Array) -> list[jax.Array]:
    terms = [0 * x, jnp.exp(-x * x / 2)]
    for order in range(1, _NUM_TERMS):
        terms.append((2 / order) ** 0.5 * x * terms[-1] - (1 - 1 / order) ** 0.5 * terms[-2])
    return terms[1:]


class Sitewise(Layer):
    """x + i f(x): a Fourier series for an angle, else Hermite functions, which vanish far out.

    Its Jacobian is diagonal.
    """

    has_angles: bool = static()
    has_open: bool = static()

    @classmethod
    def suits(cls, model: FlatModel) -> bool:
        return super().suits(model) and not turns_freely(model)

    @classmethod
    def identity(cls, model: FlatModel, lattice: Lattice, draws: Positions) -> Self | None:
        if lattice.num_channels > _MAX_CHANNELS:
            return None
        weights, is_open = np.zeros((_NUM_TERMS, lattice.num_channels)), model.space.is_open
        center, scale, frequency, _ = cls.frame(model, lattice, draws)
        return cls(
            weights, center, scale, frequency, lattice, not is_open.all(), bool(is_open.any())
        )

    def _lift(self, sites: jax.Array) -> jax.Array:
        x, lift = jnp.asarray(self.standardised(sites)), jnp.zeros_like(sites)
        for is_used, is_own, terms_fn in (
            (self.has_angles, self.frequency > 0, _fourier),
            (self.has_open, self.frequency == 0, lambda x: _hermite(_STRETCH * x)),
        ):
            for weights, term in zip(self.weights, terms_fn(x), strict=True) if is_used else ():
                lift += self.per_channel(is_own * self.scale * weights) * term
        return lift

    def transform_and_log_det(
        self, position: Position, model: FlatModel
    ) -> tuple[Field, ComplexScalar]:
        sites = jnp.asarray(self.lattice.split(position))
        lift, slope = jax.jvp(self._lift, (sites,), (jnp.ones_like(sites),))
        return position + 1j * self.lattice.join(lift), jnp.sum(jnp.log(1 + 1j * slope))

    @property
    def label(self) -> str:
        return "site by site"
