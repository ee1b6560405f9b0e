"""The local nonlinear family, which moves every other slice of the lattice and then the rest."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._types import ComplexScalar, Field, Position, Positions
from thimble_blackjax._value import static
from thimble_blackjax.contours.base import log_det
from thimble_blackjax.contours.layer import Layer
from thimble_blackjax.flat import FlatModel
from thimble_blackjax.geometry.lattice import Lattice, couplings

_MAX_CHANNELS = 4
_MIN_LENGTH = 2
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
    def identity(cls, model: FlatModel, lattice: Lattice, draws: Positions) -> Self | None:
        count, is_periodic = lattice.num_channels, np.isfinite(model.period)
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

    def _envelopes(self, x: jax.Array) -> list[jax.Array]:
        """A wide and a narrow one. Gaussians, because a layer may have no pole."""
        wide = jnp.exp(-sum(part * part for part in x) / (_REACH * len(x)))
        return [wide, jnp.square(jnp.square(wide)) * wide]

    def _inputs(self, x: jax.Array) -> jax.Array:
        """What a neighbour shows of itself."""
        if self.is_periodic:
            return jnp.concatenate([jnp.cos(x), jnp.sin(x)])
        return jnp.concatenate([x * envelope for envelope in self._envelopes(x)])

    def _move(self, weights: jax.Array, x: jax.Array, inputs: list) -> tuple[jax.Array, jax.Array]:
        """Half of the sites, moved; and the log-determinant."""
        count = len(x)

        def combine(matrix: jax.Array, values: list) -> jax.Array:
            return jnp.stack([sum(w * v for w, v in zip(c, values, strict=True)) for c in matrix.T])

        pulls = [combine(matrix[: len(inputs)], inputs) for matrix in weights]
        if self.is_periodic:
            return x + 1j * pulls[0], jnp.zeros((), complex)

        def lift(x: jax.Array) -> jax.Array:
            own = [combine(matrix[len(inputs) :], list(x)) for matrix in weights]
            return sum(e * (p + o) for e, p, o in zip(self._envelopes(x), pulls, own, strict=True))  # type: ignore[return-value]

        value, push = jax.linearize(lift, x)
        units = [
            jnp.broadcast_to(self.per_channel(unit), x.shape)
            for unit in jnp.eye(count, dtype=x.dtype)
        ]
        blocks = jnp.stack([unit + 1j * push(unit) for unit in units])
        if count > 2:
            return x + 1j * value, jnp.sum(log_det(jnp.moveaxis(blocks, (0, 1), (-1, -2))))
        det = (
            blocks[0, 0]
            if count == 1
            else blocks[0, 0] * blocks[1, 1] - blocks[0, 1] * blocks[1, 0]
        )
        return x + 1j * value, jnp.sum(jnp.log(det))

    def transform_and_log_det(
        self, position: Position, model: FlatModel
    ) -> tuple[Field, ComplexScalar]:
        x = jnp.moveaxis(self.standardised(self.lattice.split(position)), 1 + self.axis, 1)
        # Of an odd number of slices, the last stays where it is.
        paired = x.shape[1] // 2 * 2
        even, odd, spare = x[:, 0:paired:2], x[:, 1:paired:2], x[:, paired:]

        shown = self._inputs(jnp.concatenate([x[:, -1:], odd], axis=1))
        even, first = self._move(self.weights[0], even, [*shown[:, :-1], *shown[:, 1:]])
        shown = self._inputs(jnp.concatenate([even, spare if spare.size else even[:, :1]], axis=1))
        odd, second = self._move(self.weights[1], odd + 0j, [*shown[:, :-1], *shown[:, 1:]])

        moved = jnp.stack([even, odd], axis=2).reshape(len(x), paired, *x.shape[2:])
        moved = jnp.moveaxis(jnp.concatenate([moved, spare], axis=1), 1, 1 + self.axis)
        sites = self.per_channel(self.center) + self.per_channel(self.scale) * moved
        return self.lattice.join(sites), first + second

    @property
    def label(self) -> str:
        return "local nonlinear"
