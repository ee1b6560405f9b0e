"""The linear family: a convolution on a lattice, or a dense matrix for a few variables."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._types import (
    Complexes,
    ComplexMatrix,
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
# One product with rolled copies beats a Fourier transform until they outgrow the cache.
_MAX_STACKED = 2**15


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
    momenta that `with_weights` works out once, as it does K at each momentum for a large lattice.
    """

    log_det: ComplexScalar
    offsets: tuple[Offset, ...] = static()
    spectrum: ComplexMatrix | None = None  # (channel, channel, *shape)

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
        jacobians, count = layer._jacobians(), self.lattice.num_channels
        signs, log_moduli = np.linalg.slogdet(jacobians)
        spectrum = None
        if self.lattice.axes and 2 * len(self.offsets) * count * len(jacobians) > _MAX_STACKED:
            kernel = (jacobians - np.eye(count)) / 1j
            spectrum = kernel.transpose(1, 2, 0).reshape(count, count, *self.lattice.shape)
        return layer.replace(log_det=np.sum(log_moduli + 1j * np.angle(signs)), spectrum=spectrum)

    def with_traced_weights(self, weights: jax.Array) -> Self:
        return self.replace(weights=weights, spectrum=None)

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

    def _convolved(self, x: jax.Array) -> jax.Array:
        axes, weights = tuple(range(1, x.ndim)), self.weights * self._open_pairs()
        if self.spectrum is None:
            shifts = [[s * r for r in offset] for s in (-1, 1) for offset in self.offsets]
            rolled = jnp.stack([jnp.roll(x, shift, axes) for shift in shifts])
            matrices = jnp.concatenate([weights, weights.swapaxes(1, 2)])
            return jnp.tensordot(matrices, rolled, ((0, 2), (0, 1)))
        if jnp.iscomplexobj(x):
            return self._convolved(x.real) + 1j * self._convolved(x.imag)
        waves = jnp.fft.rfftn(x, axes=axes)
        waves = jnp.sum(self.spectrum[..., : waves.shape[-1]] * waves, axis=1)
        return jnp.fft.irfftn(waves, x.shape[1:], axes)

    def transform_and_log_det(
        self, position: Position, model: FlatModel
    ) -> tuple[Field, ComplexScalar]:
        lift = self._convolved(jnp.asarray(self.standardised(self.lattice.split(position))))
        return position + 1j * self.lattice.join(self.per_channel(self.scale) * lift), self.log_det
