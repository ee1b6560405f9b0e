"""The determinant of a sparse matrix that is known by its products with a few vectors."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its subpackages load on first use

from thimble_blackjax.linalg.colouring import colours
from thimble_blackjax.linalg.elimination import log_det_and_inverse, normalise, product

_LEAST_BLOCKS = 3  # with fewer, a dense factorisation is as quick
_MAX_AREA = 2**20  # of the size times the bandwidth, which sets the memory


class Band(NamedTuple):
    """The matrix, reordered so that only its diagonal blocks and those beside them matter.

    Attributes
    ----------
    seeds
        The vectors, as rows. No row of the matrix meets two of the columns that one of them sums.
    entries
        Where each entry stands in the products laid end to end, followed by a 0 and a 1. They are
        (block, row, column of three blocks), or just the diagonal if nothing else matters.
    """

    seeds: np.ndarray
    entries: np.ndarray

    @classmethod
    def of(cls, pattern: "scipy.sparse.csr_array") -> "Band | None":
        """For a pattern that includes the diagonal; None if it is too full to gain from."""
        size, graphs = pattern.shape[0], scipy.sparse.csgraph
        if np.sum(np.diff(pattern.indptr) ** 2.0) > 64 * _MAX_AREA:
            return None
        # An entry that lies on no cycle adds nothing to the determinant, as in a triangular matrix.
        parts = graphs.connected_components(pattern, connection="strong")[1]
        rows, columns = pattern.nonzero()
        rows, columns = (x[parts[rows] == parts[columns]] for x in (rows, columns))
        cycles = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), pattern.shape)
        places = np.argsort(graphs.reverse_cuthill_mckee(cycles))
        width = int(abs(places[rows] - places[columns]).max())
        if _LEAST_BLOCKS * width > size or size * width > _MAX_AREA:
            return None
        groups = colours(scipy.sparse.csr_array(pattern.T @ pattern))
        seeds = (np.arange(groups.max() + 1)[:, None] == groups).astype(float)
        if not width:
            return cls(seeds, groups * size + np.arange(size))
        entries = np.full((size + -size % width, 3 * width), seeds.size)
        spare = np.arange(size, len(entries))  # the identity fills up the last block
        entries[spare, width + spare % width] = seeds.size + 1
        within = places[columns] - (places[rows] // width - 1) * width
        entries[places[rows], within] = groups[columns] * size + rows
        return cls(seeds, entries.reshape(-1, width, 3 * width))

    def log_det(self, products: jax.Array) -> jax.Array:
        """On no particular branch. Each row of ``products`` is the matrix times a seed."""
        values = jnp.concatenate([products.ravel(), np.array([0, 1])])
        blocks = values.at[self.entries].get(mode="promise_in_bounds")
        if blocks.ndim == 1:
            return jnp.sum(jnp.log(blocks))
        width = blocks.shape[1]

        def eliminate(left: jax.Array, block: jax.Array) -> tuple[jax.Array, tuple]:
            """One block of columns, with pivots from all the rows that reach into it."""
            rows = jnp.concatenate([jnp.pad(left, ((0, 0), (0, width))), block])
            log_det, _, mixed, chosen = normalise(rows[:, :width])
            is_other = jnp.all(jnp.arange(2 * width)[:, None] != chosen, axis=1)
            others = jnp.sum(jnp.cumsum(is_other) <= jnp.arange(width)[:, None], axis=1)
            order = jnp.concatenate([chosen, others])
            pivots, rest = jnp.split(rows[:, width:].at[order].get(mode="promise_in_bounds"), 2)
            ratios = mixed.at[others].get(mode="promise_in_bounds")
            swaps = jnp.sum(jnp.triu(order[:, None] > order))
            return rest - product(ratios, pivots), (log_det, swaps)

        last, (log_dets, swaps) = jax.lax.scan(eliminate, blocks[0, :, width:], blocks[1:])
        total = jnp.sum(log_dets) + log_det_and_inverse(last[:, :width])[0]
        return total + 1j * jnp.pi * (jnp.sum(swaps) % 2)
