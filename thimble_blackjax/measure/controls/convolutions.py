"""Linear maps that commute with a lattice's translations, as one matrix for each momentum.

A map is an array (..., momentum, channel, channel), so NumPy's products and inverses apply. A model
without translations has one momentum, and its maps are dense matrices.
"""

import math

import numpy as np
from scipy import fft

from thimble_blackjax._core.types import Complexes, Fields
from thimble_blackjax.geometry.lattice import Lattice

_NULL = 1e-8  # a singular value below this share of the largest belongs to a symmetry


class Convolutions:
    """The maps of one lattice, and the way between rows of fields and their spectra."""

    def __init__(self, lattice: Lattice) -> None:
        self.indices, self.shape = lattice.indices(), lattice.shape or (1,)
        self.num_channels, self.num_sites = self.indices.shape
        self.channels, self.sites = np.divmod(np.argsort(self.indices.ravel()), self.num_sites)
        self._dims = lattice.dims
        others = (axis for axis in range(len(lattice.dims)) if axis not in lattice.axes)
        self._order = [0, *(1 + axis for axis in (*lattice.axes, *others))]

    @property
    def identity(self) -> Complexes:
        return np.tile(np.eye(self.num_channels, dtype=complex), (self.num_sites, 1, 1))

    def _transform(self, values: Complexes, axis: int, is_inverse: bool = False) -> Complexes:
        """The Fourier transform along an axis that counts the sites."""
        if self.num_sites == 1:
            return values
        unfolded = values.reshape(*values.shape[:axis], *self.shape, -1)
        axes = range(axis, axis + len(self.shape))
        return (fft.ifftn if is_inverse else fft.fftn)(unfolded, axes=axes).reshape(values.shape)

    def spectra(self, rows: Fields, is_dual: bool = False) -> Complexes:
        """As (row, momentum, channel). Summed against a dual one, it gives the dot product."""
        sites = rows.reshape(-1, *self._dims).transpose(self._order)
        return self._transform(sites.reshape(len(rows), self.num_sites, -1), 1, is_dual)

    def rows(self, spectra: Complexes) -> Fields:
        """The inverse of `spectra`."""
        shape = np.take((len(spectra), *self._dims), self._order).tolist()
        sites = self._transform(spectra, 1, True).reshape(shape)
        return sites.transpose(np.argsort(self._order).tolist()).reshape(len(spectra), -1)

    def applied(self, matrices: Complexes, rows: np.ndarray) -> Fields:
        return self.rows(product(matrices, self.spectra(rows)))

    def of_columns(self, columns: Fields) -> Complexes:
        """The map with these columns for the channels of the first site."""
        return self.spectra(columns).transpose(1, 2, 0)

    def offsets(self, sites: np.ndarray, origins: np.ndarray, sign: int = -1) -> np.ndarray:
        """The number of each site as seen from its origin; with ``sign=1``, the way back."""
        pairs = zip(*(np.unravel_index(x, self.shape) for x in (sites, origins)), strict=True)
        return np.ravel_multi_index([a + sign * b for a, b in pairs], self.shape, mode="wrap")

    def entries(self, maps: Complexes, rows: np.ndarray, columns: np.ndarray) -> Complexes:
        """Those of each of several maps, at these pairs of variables."""
        offsets = self.offsets(self.sites[rows], self.sites[columns])
        kernels = self._transform(maps, 1, True)
        return kernels[:, offsets, self.channels[rows], self.channels[columns]]

    def averaged(self, rows: np.ndarray) -> np.ndarray:
        """Each variable's value replaced by the mean over its channel."""
        return rows[..., self.indices].mean(axis=-1)[..., self.channels]

    @property
    def work(self) -> float:
        """Of applying one map to a spectrum."""
        return self.indices.size * (4 + 0.4 * self.num_channels)

    @property
    def transform_work(self) -> float:
        return self.indices.size * (4 + math.log2(self.num_sites))


def product(matrices: Complexes, spectra: Complexes) -> Complexes:
    """A map applied to spectra."""
    return (spectra.swapaxes(0, 1) @ matrices.swapaxes(1, 2)).swapaxes(0, 1)


def softest_inverse(matrices: Complexes) -> tuple[Complexes, float]:
    """The pseudo-inverse over its own norm, and that norm."""
    left, sizes, right = np.linalg.svd(matrices)
    inverses = 1 / np.where(sizes > _NULL * sizes.max(), sizes, np.inf)
    norm = float(inverses.max()) or 1.0
    return ((left * (inverses / norm)[:, None]) @ right).conj().swapaxes(1, 2), norm
