"""The linear family: a convolution on a lattice, or a dense matrix for a few variables."""

from typing import Self

import jax.numpy as jnp
import numpy as np

from thimble_blackjax._types import (
    Complexes,
    ComplexScalar,
    Field,
    Position,
    Positions,
    RealMatrix,
    Reals,
)
from thimble_blackjax._value import static
from thimble_blackjax.contours.layer import Layer
from thimble_blackjax.flat import FlatModel
from thimble_blackjax.geometry.lattice import Lattice, Offset, couplings, shortest

_MAX_WEIGHTS = 600
_MAX_NEIGHBOURS, _MAX_OFFSETS, _MAX_HOPS = 8, 24, 4
# One matrix product is the faster way until the rolled copies outgrow the cache.
_MAX_STACKED, _FUSED_CHANNELS = 2**15, 4


def _stencil(model: FlatModel, lattice: Lattice) -> tuple[Offset, ...]:
    """The site itself, those that the action couples to it, and theirs in turn."""
    origin = (0,) * len(lattice.axes)
    hops = list(couplings(model, lattice))[:_MAX_NEIGHBOURS] if lattice.axes else []
    offsets = [origin]
    for _ in range(_MAX_HOPS):
        further = [
            np.add(old, np.multiply(s, hop)) for old in offsets for hop in hops for s in (1, -1)
        ]
        wider = list(dict.fromkeys([*offsets, *(shortest(tuple(o), lattice) for o in further)]))
        if len(wider) > _MAX_OFFSETS:
            break
        offsets = wider
    return tuple(offsets[: _MAX_WEIGHTS // lattice.num_channels**2])


class Linear(Layer):
    """x + iKx for a real symmetric K, which leaves angles alone.

    The weights are (offset, channel, channel). The determinant is a constant, a product over
    momenta that `with_weights` works out once.
    """

    log_det: ComplexScalar
    offsets: tuple[Offset, ...] = static()

    @classmethod
    def identity(cls, model: FlatModel, lattice: Lattice, draws: Positions) -> Self | None:
        count = lattice.num_channels
        if np.isfinite(model.period).all() or count**2 > _MAX_WEIGHTS:
            return None
        offsets = _stencil(model, lattice)
        center, scale, frequency, _ = cls.frame(model, lattice, draws)
        weights = np.zeros((len(offsets), count, count))
        return cls(weights, center, scale, frequency, lattice, np.complex128(0), offsets)

    def _open_pairs(self) -> RealMatrix:
        return (self.frequency == 0)[:, None] * (self.frequency == 0)

    def _waves(self) -> Complexes:
        """exp(i p r), as (momentum, offset)."""
        shape = self.lattice.shape
        momenta = 2 * np.pi * np.array(list(np.ndindex(shape))) / np.array(shape)
        return np.exp(1j * momenta @ np.array(self.offsets, float).T)

    def _jacobians(self) -> Complexes:
        """1 + iK at each momentum."""
        half = np.tensordot(self._waves(), self.weights * self._open_pairs(), 1)
        return np.eye(self.lattice.num_channels) + 1j * (half + half.conj().swapaxes(1, 2))

    def with_weights(self, weights: Reals) -> Self:
        layer = super().with_weights(weights)
        signs, log_moduli = np.linalg.slogdet(layer._jacobians())
        return layer.replace(log_det=np.sum(log_moduli + 1j * np.angle(signs)))

    def constant_slopes(self) -> Complexes:
        inverses, waves = np.linalg.inv(self._jacobians()), self._waves().T
        slopes = np.tensordot(waves, inverses.swapaxes(1, 2), 1) + np.tensordot(
            waves.conj(), inverses, 1
        )
        return 1j * (slopes * self._open_pairs()).ravel()

    def keeping(self, is_kept: np.ndarray) -> Self:
        """The layer with only some of its offsets."""
        offsets = tuple(offset for offset, flag in zip(self.offsets, is_kept, strict=True) if flag)
        weights = np.asarray(self.weights)[is_kept]
        return self.replace(offsets=offsets, weights=weights).with_weights(weights)

    def holding(self, smaller: Layer) -> Self:
        """The layer with the weights of one that has some of its offsets."""
        assert isinstance(smaller, Linear)
        weights = np.zeros(self.weights.shape)
        weights[[self.offsets.index(offset) for offset in smaller.offsets]] = smaller.weights
        return self.with_weights(weights)

    def transform_and_log_det(
        self, position: Position, model: FlatModel
    ) -> tuple[Field, ComplexScalar]:
        x = jnp.asarray(self.standardised(self.lattice.split(position)))
        axes, weights = tuple(range(1, x.ndim)), self.weights * self._open_pairs()
        rolled = [
            jnp.roll(x, [s * r for r in offset], axes) for s in (-1, 1) for offset in self.offsets
        ]
        matrices = jnp.concatenate([weights, weights.swapaxes(1, 2)])
        if len(rolled) * x.size <= _MAX_STACKED or len(x) > _FUSED_CHANNELS:
            lift = jnp.tensordot(matrices, jnp.stack(rolled), ((0, 2), (0, 1)))
        else:
            matrices = matrices.reshape(*matrices.shape, *[1] * len(axes))
            lift = sum(jnp.sum(m * r, axis=1) for m, r in zip(matrices, rolled, strict=True))  # type: ignore[assignment]
        return position + 1j * self.lattice.join(self.per_channel(self.scale) * lift), self.log_det
