"""The linear family: a convolution on a lattice, or a dense matrix for a few variables."""

import itertools
from collections.abc import Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its subpackages load on first use

from thimble_blackjax._core.types import (
    Complexes,
    ComplexMatrix,
    ComplexScalar,
    Field,
    Position,
    Positions,
    RealMatrix,
    Reals,
)
from thimble_blackjax._core.value import static
from thimble_blackjax.contours.layer import Layer
from thimble_blackjax.geometry.lattice import Lattice, Offset, couplings, shortest
from thimble_blackjax.tracing.flat import FlatModel

_MAX_WEIGHTS = 600
_MAX_NEIGHBOURS, _MAX_OFFSETS, _MAX_HOPS = 8, 24, 4
# One product with rolled copies beats a Fourier transform until they outgrow the cache.
_MAX_STACKED = 2**15
# The best K falls off as a propagator does. Its far tail matters only on a large lattice.
_BLURS, _LEAST_BLURRED_SIZE = (0.25, 1.0, 4.0), 2048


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
    return tuple(offsets)


def _momenta(lattice: Lattice) -> Reals:
    return 2 * np.pi * np.array(list(np.ndindex(lattice.shape))) / np.array(lattice.shape)


def _damping(lattice: Lattice, blurs: Sequence[float]) -> Reals:
    """1 / (1 + blur * p^2) with the lattice's own p^2, as (momentum, blur)."""
    return 1 / (1 + np.outer(np.sum(2 - 2 * np.cos(_momenta(lattice)), axis=1), blurs))


def _filtered(spectrum: ComplexMatrix, x: jax.Array) -> jax.Array:
    """Sites (channel, *shape) times a matrix at each momentum, that of a real convolution."""
    if jnp.iscomplexobj(x):
        return _filtered(spectrum, x.real) + 1j * _filtered(spectrum, x.imag)
    axes = tuple(range(1, x.ndim))
    waves = jnp.fft.rfftn(x, axes=axes)
    waves = jnp.sum(spectrum[..., : waves.shape[-1]] * waves, axis=1)
    return jnp.fft.irfftn(waves, x.shape[1:], axes)


class Linear(Layer):
    """x + iKx for a real symmetric K, which leaves angles alone.

    Each term of K reads the field at an offset, after blurring it over the root of ``blurs``
    sites. The weights are (term, channel, channel). The determinant is a constant, a product over
    momenta that `with_weights` works out once, as it does K at each momentum for a large lattice.
    """

    log_det: ComplexScalar
    offsets: tuple[Offset, ...] = static()
    blurs: tuple[float, ...] = static()
    spectrum: ComplexMatrix | None = None  # (channel, channel, *shape)

    @classmethod
    def identity(cls, model: FlatModel, lattice: Lattice, draws: Positions) -> Self | None:
        count = lattice.num_channels
        if model.space.is_angle.all() or count**2 > _MAX_WEIGHTS:
            return None
        stencil = _stencil(model, lattice)
        terms = [(offset, 0.0) for offset in stencil]
        if lattice.axes and model.size >= _LEAST_BLURRED_SIZE:
            straight = [offset for offset in stencil if np.count_nonzero(offset) <= 1]
            terms += [(offset, blur) for offset in straight for blur in _BLURS]
        offsets, blurs = zip(*terms[: _MAX_WEIGHTS // count**2], strict=True)
        center, scale, frequency, _ = cls.frame(model, lattice, draws)
        weights = np.zeros((len(offsets), count, count))
        return cls(weights, center, scale, frequency, lattice, np.complex128(0), offsets, blurs)

    def _open_pairs(self) -> RealMatrix:
        return (self.frequency == 0)[:, None] * (self.frequency == 0)

    def _waves(self) -> Complexes:
        """Each term's factor, as (momentum, term)."""
        phases = _momenta(self.lattice) @ np.array(self.offsets, float).T
        return np.exp(1j * phases) * _damping(self.lattice, self.blurs)

    def _jacobians(self) -> Complexes:
        """1 + iK at each momentum."""
        half = np.tensordot(self._waves(), self.weights * self._open_pairs(), 1)
        return np.eye(self.lattice.num_channels) + 1j * (half + half.conj().swapaxes(1, 2))

    def with_weights(self, weights: Reals) -> Self:
        layer = super().with_weights(weights)
        jacobians, count = layer._jacobians(), self.lattice.num_channels
        signs, log_moduli = np.linalg.slogdet(jacobians)
        spectrum = None
        is_large = 2 * len(self.offsets) * count * len(jacobians) > _MAX_STACKED
        if self.lattice.axes and (is_large or any(self.blurs)):
            kernel = (jacobians - np.eye(count)) / 1j
            spectrum = kernel.transpose(1, 2, 0).reshape(count, count, *self.lattice.shape)
        return layer.replace(log_det=np.sum(log_moduli + 1j * np.angle(signs)), spectrum=spectrum)

    def sensitivities(self, inputs: Complexes, gradients: Complexes) -> Complexes:
        """The derivatives of S_eff by the weights, at rows of inputs and of gradients of S.

        In closed form, since compiling them for every offset would take seconds.
        """
        indices, shape = self.lattice.indices(), self.lattice.shape
        axes, center, scale = range(2, 2 + len(shape)), self.center[:, None], self.scale[:, None]
        x, g = (inputs[:, indices] - center) / scale, gradients[:, indices] * scale
        if shape:
            x = scipy.fft.fftn(x.reshape(*x.shape[:2], *shape), axes=axes).reshape(x.shape)
            g = scipy.fft.ifftn(g.reshape(*g.shape[:2], *shape), axes=axes).reshape(g.shape)
        waves, count = self._waves(), len(self.offsets)
        products = g[:, :, None] * x[:, None] - np.linalg.inv(self._jacobians()).T
        sums = np.tensordot(products, np.hstack([waves, waves.conj()]), 1).transpose(0, 3, 1, 2)
        slopes = 1j * (sums[:, :count] + sums[:, count:].swapaxes(2, 3)) * self._open_pairs()
        return slopes.reshape(len(inputs), -1)

    @property
    def terms(self) -> list[tuple[Offset, float]]:
        return list(zip(self.offsets, self.blurs, strict=True))

    def keeping(self, is_kept: np.ndarray) -> Self:
        """The layer with only some of its terms."""
        offsets, blurs = zip(*itertools.compress(self.terms, is_kept), strict=True)
        weights = np.asarray(self.weights)[is_kept]
        return self.replace(offsets=offsets, blurs=blurs, weights=weights).with_weights(weights)

    def holding(self, smaller: Layer) -> Self:
        """The layer with the weights of one that has some of its terms."""
        assert isinstance(smaller, Linear)
        weights = np.zeros(self.weights.shape)
        weights[[self.terms.index(term) for term in smaller.terms]] = smaller.weights
        return self.with_weights(weights)

    def _convolved(self, x: jax.Array) -> jax.Array:
        if self.spectrum is not None:
            return _filtered(self.spectrum, x)
        axes, weights = tuple(range(1, x.ndim)), self.weights * self._open_pairs()
        rolled = [
            jnp.roll(x, [sign * r for r in offset], axes)
            for sign in (-1, 1)
            for offset in self.offsets
        ]
        matrices = jnp.concatenate([weights, weights.swapaxes(1, 2)])
        return jnp.tensordot(matrices, jnp.stack(rolled), ((0, 2), (0, 1)))

    def transform_and_log_det(
        self, position: Position, model: FlatModel
    ) -> tuple[Field, ComplexScalar]:
        lift = self._convolved(jnp.asarray(self.standardised(self.lattice.split(position))))
        return position + 1j * self.lattice.join(self.per_channel(self.scale) * lift), self.log_det
