"""The local nonlinear family, which moves every other slice of the lattice and then the rest."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.types import ComplexScalar, Field, Position, Positions
from thimble_blackjax._core.value import static
from thimble_blackjax.contours.base import log_det
from thimble_blackjax.contours.layer import Layer
from thimble_blackjax.geometry.lattice import Lattice, couplings, turns_freely
from thimble_blackjax.tracing.flat import FlatModel

_MAX_CHANNELS = 4
_MIN_LENGTH = 2
_POWERS = (1, 5)  # of the wide envelope
_REACH = 12.0  # of the wider envelope, in a site's mean squared standardised field


class Coupling(Layer):
    """Each site moves by a function of itself and of its two neighbours along one axis.

    The neighbours stand still meanwhile, so the Jacobian is block diagonal. The function is linear
    in the fields near their usual values and vanishes far out; for angles it is linear in the
    neighbours' cosines and sines. The weights are (half, envelope, input, channel).
    """

    axis: int = static()  # among the lattice's own
    is_periodic: bool = static()

    @classmethod
    def suits(cls, model: FlatModel) -> bool:
        return super().suits(model) and not turns_freely(model)

    @classmethod
    def identity(cls, model: FlatModel, lattice: Lattice, draws: Positions) -> Self | None:
        count, is_periodic = lattice.num_channels, model.space.is_angle
        if not lattice.axes or count > _MAX_CHANNELS or is_periodic.any() != is_periodic.all():
            return None
        # The axis whose links oscillate most: time, at finite density.
        links = couplings(model, lattice)
        steps = [tuple(row) for row in np.eye(len(lattice.axes), dtype=int).tolist()]
        strengths = [links.get(step, 0j).imag + 1e-3 * links.get(step, 0j).real for step in steps]
        axis = int(np.argmax(strengths))
        if not strengths[axis] or lattice.shape[axis] < _MIN_LENGTH:
            return None
        weights = np.zeros(
            (2, 1, 4 * count, count) if is_periodic.all() else (2, 2, 5 * count, count)
        )
        center, scale, frequency, _ = cls.frame(model, lattice, draws)
        return cls(weights, center, scale, frequency, lattice, axis, bool(is_periodic.all()))

    def _envelopes(self, x: jax.Array) -> jax.Array:
        """A wide and a narrow one. They are Gaussians, because a layer may have no pole."""
        wide = jnp.exp(-jnp.sum(x * x, axis=0) / (_REACH * len(x)))
        return jnp.stack([wide**power for power in _POWERS])

    def _inputs(self, x: jax.Array) -> jax.Array:
        """What each slice sees of the two beside it, given all the slices between."""
        if self.is_periodic:
            shown = jnp.concatenate([jnp.cos(x), jnp.sin(x)])
        else:
            shown = (self._envelopes(x)[:, None] * x).reshape(-1, *x.shape[1:])
        return jnp.concatenate([shown[:, :-1], shown[:, 1:]])

    def _move(
        self, weights: jax.Array, x: jax.Array, inputs: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """Half of the sites, moved; and the log-determinant."""
        if self.is_periodic:
            return x + 1j * jnp.tensordot(weights[0], inputs, (0, 0)), jnp.zeros((), complex)
        count, envelopes = len(x), self._envelopes(x)
        terms = envelopes[:, None] * jnp.tensordot(weights, jnp.concatenate([inputs, x]), (1, 0))
        # The derivative of each site's move by its own fields, as (by, of, *sites).
        by_envelopes = sum(
            -2 * power / (_REACH * count) * term for power, term in zip(_POWERS, terms, strict=True)
        )
        slopes = jnp.tensordot(weights[:, -count:], envelopes, (0, 0)) + x[:, None] * by_envelopes
        blocks = jnp.eye(count).reshape(count, count, *[1] * (x.ndim - 1)) + 1j * slopes
        if count > 2:
            log_dets = log_det(jnp.moveaxis(blocks, (0, 1), (-1, -2)))
        else:
            (a, b), (c, d) = blocks if count == 2 else ((blocks[0, 0], 0), (0, 1))
            log_dets = jnp.log(a * d - b * c)
        return x + 1j * terms.sum(axis=0), jnp.sum(log_dets)

    def transform_and_log_det(
        self, position: Position, model: FlatModel
    ) -> tuple[Field, ComplexScalar]:
        x = jnp.moveaxis(self.standardised(self.lattice.split(position)), 1 + self.axis, 1)
        # Of an odd number of slices, the last stays where it is.
        paired = x.shape[1] // 2 * 2
        even, odd, spare = x[:, 0:paired:2], x[:, 1:paired:2], x[:, paired:]

        shown = self._inputs(jnp.concatenate([x[:, -1:], odd], axis=1))
        even, first = self._move(self.weights[0], even, shown)
        shown = self._inputs(jnp.concatenate([even, spare if spare.size else even[:, :1]], axis=1))
        odd, second = self._move(self.weights[1], odd, shown)

        moved = jnp.stack([even, odd], axis=2).reshape(len(x), paired, *x.shape[2:])
        moved = jnp.moveaxis(jnp.concatenate([moved, spare], axis=1), 1, 1 + self.axis)
        sites = self.per_channel(self.center) + self.per_channel(self.scale) * moved
        return self.lattice.join(sites), first + second

    @property
    def label(self) -> str:
        return "local nonlinear"
