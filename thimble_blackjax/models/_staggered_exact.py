"""The Thirring model in 1+1 dimensions, from its transfer matrix.

``det(1 + prod(T))`` is a trace over the Fock space of T's 2 L modes, two at each site. Each slice
is of first degree in ``exp(+-iA)`` of every link, so the links can be integrated one by one.
"""

import math

import numpy as np
from scipy import sparse, special

from thimble_blackjax._core.types import Reals
from thimble_blackjax.models import _fock

MAX_SITES = 6  # of space; the largest block then has 924 states


def solve(n_time: int, size: int, mass: float, g2: float, mu: float) -> dict[str, float]:
    """The density, the condensate and the logarithm of the integral."""
    mean_link = special.i1e(2 / g2) / special.i0e(2 / g2)
    even, odd, by_mass = _slices(size, mass, mean_link)
    log_scales, traces, slopes = [], [], []
    for count, states in enumerate(_fock.sectors(2 * size)):
        # The pair of slices, and its derivative by the mass.
        pair, slope = (each[states][:, states] for each in (odd @ even, by_mass))
        rest, log_scale = _power(pair.toarray(), n_time // 2 - 1)
        log_scales.append(log_scale + n_time * mu * (size - count))
        traces.append(pair.multiply(rest.T).sum())
        slopes.append(n_time / 2 * slope.multiply(rest.T).sum())
    weights = np.exp(np.array(log_scales) - max(log_scales))
    total, volume = weights @ traces, n_time * size
    links = 2 * math.log(2 * math.pi * special.i0e(2 / g2)) - math.log(2)
    return {
        "density": float(weights * traces @ np.linspace(1, -1, len(traces)) / total),
        "condensate": float(weights @ slopes / total / volume),
        "log_integral": float(max(log_scales) + np.log(total) + volume * links),
    }


def _slices(size: int, mass: float, mean_link: float) -> tuple[sparse.csr_array, ...]:
    """The mean of an even and of an odd slice at mu = 0, and their product's slope by the mass."""
    creators, filled = _fock.creators(2 * size), _fock.occupations(2 * size)
    first, second = filled[:, :size], filled[:, size:]
    identity = sparse.eye_array(len(filled), format="csr")

    def move(x: int, y: int) -> sparse.csr_array:
        """These commute and square to 0, so ``[[1, C], [0, 1]]`` has a factor for each entry."""
        return creators[x % size] @ creators[size + y % size].T

    # [[0, 1], [1, 0]] exchanges the two kinds of mode.
    exchanged = np.hstack([second, first]) @ 2 ** np.arange(2 * size)
    signs = (-1.0) ** (first.sum(axis=1) * second.sum(axis=1))
    exchange = sparse.csr_array((signs, (exchanged, np.arange(len(filled)))))
    in_time = sparse.diags_array(mean_link ** np.sum(first == second, axis=1))
    source = -2 * sum(move(x, x) for x in range(size))
    slices, slopes = [], []
    for sign in (1, -1):
        within = exchange
        for x in range(size):
            ahead, behind = -sign * move(x, x + 1), sign * move(x + 1, x)
            link = identity + mean_link * (ahead + behind) + ahead @ behind
            within = link @ (identity - 2 * mass * move(x, x)) @ within
        slices.append(in_time @ within)
        slopes.append(in_time @ source @ within)
    return *slices, slopes[1] @ slices[0] + slices[1] @ slopes[0]


def _power(matrix: Reals, exponent: int) -> tuple[Reals, float]:
    """A power as a matrix of entries up to 1, and the logarithm of its factor."""
    if exponent == 0:
        return np.eye(len(matrix)), 0.0
    result, log_scale = matrix, 0.0
    if exponent > 1:
        half, log_scale = _power(matrix, exponent // 2)
        result = half @ half @ matrix if exponent % 2 else half @ half
    largest = abs(result).max() + 1e-300
    return result / largest, 2 * log_scale + math.log(largest)
