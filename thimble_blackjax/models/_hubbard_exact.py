"""The Hubbard model at a finite time step, from its transfer matrix.

That matrix is ``exp(-step K / 2) exp(-step V) exp(-step K / 2)`` for the kinetic and the potential
energy. It keeps the number of electrons of each spin, so it is diagonalised block by block.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from thimble_blackjax._core.types import Reals
from thimble_blackjax.models import _fock

Numbers = np.ndarray  # complex only if the hopping is

MAX_SITES = 8  # the largest block then has 4,900 states
QUICK_SITES = 6  # up to here everything takes about a second
_NEGLIGIBLE = 45.0  # of a state's log-weight below the logarithm of the partition function
_CHUNK = 512  # states whose matrix elements are held at once


class _Sector(NamedTuple):
    """The states with a given number of electrons of one spin."""

    filled: np.ndarray  # (state, site)
    kinetic: Numbers
    half_step: Numbers  # exp(-step K / 2), divided by its largest eigenvalue
    log_scale: float  # of a whole step, with the chemical potential


class _Block(NamedTuple):
    """The eigenstates with given numbers of both spins, the heaviest first."""

    log_values: Reals
    vectors: Numbers  # (state, up, down)
    potential: Reals  # exp(-step V) as (up, down), divided by its largest entry
    log_scale: float  # what was taken out of the transfer matrix


class Solution:
    """Exact values by site. Nothing is computed until it is asked for."""

    def __init__(self, matrix: Numbers, u: float, beta: float, mu: float, n_time: int) -> None:
        self.matrix, self.u, self.mu, self.n_time = matrix, u, mu, n_time
        self.size, self.step = len(matrix), beta / n_time

    @functools.cached_property
    def _creators(self) -> Reals:
        return np.stack([each.toarray() for each in _fock.creators(self.size)])

    @functools.cached_property
    def _sectors(self) -> list[_Sector]:
        kinetic = -np.einsum("xy,xab,ycb->ac", self.matrix, *[self._creators] * 2, optimize=True)
        filled, sectors = _fock.occupations(self.size), []
        for count, states in enumerate(_fock.sectors(self.size)):
            own = kinetic[np.ix_(states, states)]
            levels, vectors = np.linalg.eigh(own)
            half_step = vectors * np.exp(self.step / 2 * (levels[0] - levels)) @ vectors.T.conj()
            log_scale = self.step * (self.mu * (count - self.size / 2) - levels[0])
            sectors.append(_Sector(filled[states], own, half_step, log_scale))
        return sectors

    def _block(self, up: _Sector, down: _Sector) -> _Block:
        exponents = -self.step * self.u / 2 * np.sum((up.filled[:, None] + down.filled - 1) ** 2, 2)
        potential = np.exp(exponents - exponents.max())
        left, right = (each.half_step[:, None] * each.half_step.conj() for each in (up, down))
        transfer = np.einsum("aci,ij,bdj->abcd", left, potential, right, optimize=True)
        transfer = transfer.reshape(potential.size, -1)
        values, vectors = linalg.eigh(transfer.T.conj(), overwrite_a=True, driver="evd")
        log_scale = up.log_scale + down.log_scale + exponents.max()
        log_values = np.log(np.maximum(values[::-1], 1e-300)) + log_scale
        return _Block(
            log_values, vectors.T[::-1].reshape(-1, *potential.shape), potential, log_scale
        )

    @functools.cached_property
    def _thermal(self) -> tuple[float, dict[str, Reals]]:
        log_weights, results = [], []
        for up, down in itertools.combinations_with_replacement(self._sectors, 2):
            block = self._block(up, down)
            log_weight = special.logsumexp(self.n_time * block.log_values)
            log_weights.append(log_weight + np.log(1 if up is down else 2))  # with its mirror image
            results.append(self._means(up, down, block, log_weight))
        chances = special.softmax(log_weights)
        means = {name: np.tensordot(chances, [x[name] for x in results], 1) for name in results[0]}
        return float(special.logsumexp(log_weights)), means

    def _means(self, up: _Sector, down: _Sector, block: _Block, log_weight: float) -> dict:
        """The observables within one block."""
        # The weights of one step fewer, since the step in which we measure is written out.
        log_chances = (self.n_time - 1) * block.log_values + block.log_scale - log_weight
        count = np.count_nonzero(log_chances > -_NEGLIGIBLE)
        vectors, log_values = block.vectors[:count], block.log_values[:count]
        stepped = abs(up.half_step @ vectors @ down.half_step.T) ** 2
        chances = block.potential * np.tensordot(np.exp(log_chances[:count]), stepped, 1)
        kinetic = vectors.conj() * (up.kinetic @ vectors + vectors @ down.kinetic.T)
        kinetic = np.exp(self.n_time * log_values - log_weight) @ kinetic.real.sum(axis=(1, 2))
        ups, downs = up.filled[:, None], down.filled[None]
        charges, moments = ups + downs - 1, (ups - downs) / 2
        potential = self.u / 2 * np.tensordot(chances, charges**2).sum()
        return {
            "charge": np.tensordot(chances, charges),
            "double_occupancy": np.tensordot(chances, ups * downs),
            "energy": (kinetic + potential) / self.size,
            # Summed over all blocks, the three components of the spin are alike.
            "spin_correlation": 3 * np.einsum("ab,abx,aby->xy", chances, moments, moments),
        }

    @property
    def log_partition(self) -> float:
        return self._thermal[0]

    @property
    def equal_time(self) -> dict[str, Reals]:
        return self._thermal[1]

    def correlator(self) -> Numbers:
        """``<c[x](t) c'[y](0)>`` as (t, x, y), by adding an electron of spin up to each block."""
        states = _fock.sectors(self.size)
        total = np.zeros((self.n_time, self.size, self.size), self.matrix.dtype)
        for down in self._sectors:
            blocks = itertools.pairwise(self._block(up, down) for up in self._sectors)
            for (before, after), (old, new) in zip(blocks, itertools.pairwise(states), strict=True):
                total += self._transitions(before, after, self._creators[:, new][:, :, old])
        return total

    def _transitions(self, before: _Block, after: _Block, creators: Reals) -> Numbers:
        total = np.zeros((self.n_time, self.size, self.size), self.matrix.dtype)
        times, level = np.arange(self.n_time), self.log_partition / self.n_time
        old = np.exp(np.outer(before.log_values - level, self.n_time - times))
        new = np.exp(np.outer(after.log_values - level, times))
        num_heavy = np.count_nonzero(self.n_time * (after.log_values - level) > -_NEGLIGIBLE)
        targets = after.vectors.reshape(len(new), -1).conj()
        for start in range(0, len(old), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            # A transition counts only if one of its two states has some weight.
            count = len(new) if old[start, 0] > np.exp(-_NEGLIGIBLE) else num_heavy
            added = creators[:, None] @ before.vectors[chunk]
            elements = added.reshape(*added.shape[:2], -1) @ targets[:count].T
            for x, y in itertools.combinations_with_replacement(range(self.size), 2):
                products = elements[x].conj() * elements[y]
                total[:, x, y] += np.sum(products @ new[:count] * old[chunk], 0)
        return total + np.triu(total, 1).mT.conj()
