"""A normalised density that resembles the weight's modulus: a mixture of Gaussians.

An angle is first unrolled onto the whole line, under a window whose copies add up to one. That
keeps the integral, and lets one kind of reference serve every kind of variable.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from thimble_blackjax._core.arrays import library_of, nearest_image
from thimble_blackjax._core.types import Array, Count, Position, RealMatrix, RealVector
from thimble_blackjax._core.value import stored

_TURNS = np.arange(-2.0, 3.0)  # of an angle, that its window reaches


@stored("mixture")
class Mixture(NamedTuple):
    """Gaussians, each the image ``center + scale @ noise`` of a standard one."""

    centers: RealMatrix  # (component, N)
    scales: RealMatrix  # (component, N, N), or (component, N) for diagonal ones
    inverse_scales: RealMatrix
    log_shares: RealVector
    log_volumes: RealVector  # log |det scale|

    def place(self, component: Count, noise: RealVector) -> Position:
        return self.centers[component] + _times(self.scales[component], noise)

    def standardised(self, point: Position) -> Array:
        """The noise from which each component would make ``point``."""
        return jax.vmap(_times)(self.inverse_scales, point - self.centers)

    def log_terms(self, noises: Array) -> Array:
        """Each component's share of the density, given its noise along the last two axes."""
        constant = self.centers.shape[1] * math.log(2 * math.pi) / 2
        return self.log_shares - self.log_volumes - (noises**2).sum(axis=-1) / 2 - constant


def _times(scale: RealMatrix, vector: RealVector) -> RealVector:
    return scale @ vector if scale.ndim == 2 else scale * vector


@stored("windows")
class Windows(NamedTuple):
    """For each angle a Gaussian, divided by the sum of its copies a whole number of turns away."""

    centers: RealVector
    widths: RealVector
    period: RealVector  # infinite for a variable that is no angle, whose window is 1

    def _copies(self, points: Array) -> tuple[Array, Array]:
        """The offsets from the centre of each point's copies, and their shares, on a last axis."""
        library = library_of(self.period)
        turn = library.where(library.isfinite(self.period), self.period, 0.0)[:, None]
        nearest = nearest_image(points - self.centers, self.period)[..., None]
        offsets = nearest + turn * _TURNS
        shares = library.exp((nearest**2 - offsets**2) / (2 * self.widths[:, None] ** 2))
        return offsets, shares

    def unrolled(self, points: Array, uniforms: Array) -> Array:
        """A copy of each angle, chosen by ``uniforms`` in proportion to the window."""
        offsets, shares = self._copies(points)
        totals = shares.cumsum(axis=-1)
        chosen = (totals < uniforms[..., None] * totals[..., -1:]).sum(axis=-1, keepdims=True)
        return self.centers + (offsets * (chosen == np.arange(len(_TURNS)))).sum(axis=-1)

    def log_value(self, points: Array) -> Array:
        library, (offsets, shares) = library_of(self.period), self._copies(points)
        own, nearest = points - self.centers, offsets[..., len(_TURNS) // 2]
        logs = (nearest**2 - own**2) / (2 * self.widths**2) - library.log(shares.sum(axis=-1))
        logs = library.where(library.abs(own) < self.period * len(_TURNS) / 2, logs, -np.inf)
        return library.where(library.isfinite(self.period), logs, 0.0).sum(axis=-1)

    def slopes(self, points: Array) -> Array:
        """The gradient of `log_value`, at rows of points."""
        offsets, shares = self._copies(points)
        mean = (offsets * shares).sum(axis=-1) / shares.sum(axis=-1)
        return (mean - (points - self.centers)) / self.widths**2
