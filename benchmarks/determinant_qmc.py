"""Ordinary determinant QMC for the Hubbard model, to compare with.

It has Hirsch's discrete field in the spin channel and flips one spin at a time. Its time step is
that of `tb.models.hubbard`, so both have the same exact values, but they share no code. It is plain
NumPy over many chains at once; a compiled program would be several times faster.
"""

import time

import numpy as np
from scipy import linalg

SPINS = np.array([1, -1])[:, None, None]
NUM_CHAINS, NUM_WARM_UP = 64, 50
REFRESH = 4  # slices between two fresh Green's functions


def cyclic_matrices(hop, factors):
    """A well-conditioned matrix of short products, for each spin and chain.

    It has the determinant of 1 + the product of all slices, and that inverse as its first block.
    """
    size, count = len(hop), -(-len(factors) // REFRESH)
    cyclic = np.zeros((*factors.shape[1:3], count, size, count, size))
    for index in range(count):
        product = np.eye(size)
        for factor in factors[index * REFRESH : (index + 1) * REFRESH]:
            product = (hop * factor[..., None, :]) @ product
        cyclic[..., (index + 1) % count, :, index, :] = product if index == count - 1 else -product
    identity = np.eye(count * size)
    return cyclic.reshape(*factors.shape[1:3], *identity.shape) + identity


def sweep(fields, signs, hop, coupling, random):
    """Update every spin in place. Returns each chain's mean of the sign times 1, q and n↑n↓."""
    totals, back = 0, np.linalg.inv(hop)
    for t, field in enumerate(fields):
        if t % REFRESH == 0:
            factors = np.exp(coupling * SPINS * np.roll(fields, -t, axis=0)[:, None])
            matrices = cyclic_matrices(hop, factors)
            columns = np.linalg.solve(matrices, np.eye(matrices.shape[-1], len(hop)))
            greens = columns[..., : len(hop), :].copy()
        for site in range(len(hop)):
            changes = np.expm1(-2 * coupling * SPINS[:, 0] * field[:, site])
            ratios = 1 + changes * (1 - greens[..., site, site])
            is_flipped = random.uniform(size=len(field)) < abs(ratios.prod(axis=0))
            field[is_flipped, site] *= -1
            signs[is_flipped] *= np.sign(ratios.prod(axis=0))[is_flipped]
            row = greens[..., site, :] * (is_flipped * changes / ratios)[..., None]
            greens -= (np.eye(len(hop))[site] - greens[..., site])[..., None] * row[..., None, :]
        up, down = 1 - np.diagonal(greens, 0, 2, 3)
        totals += signs * np.mean([np.ones_like(up), up + down - 1, up * down], axis=2)
        factor = np.exp(coupling * SPINS * field)
        greens = hop @ (factor[..., None] * greens / factor[..., None, :]) @ back
    return totals / len(fields)


def run(hopping, u, beta, mu, n_time, seconds, seed=0):
    """The sign, the charge and the double occupancy, with their errors, in so much CPU time."""
    start, random, step = time.process_time(), np.random.default_rng(seed), beta / n_time
    hop = linalg.expm(step * (hopping + mu * np.eye(len(hopping))))
    coupling = np.arccosh(np.exp(step * u / 2))
    fields = random.choice([-1.0, 1.0], (n_time, NUM_CHAINS, len(hopping)))
    matrices = cyclic_matrices(hop, np.exp(coupling * SPINS * fields[:, None]))
    signs, sweeps = np.linalg.slogdet(matrices).sign.prod(axis=0), []
    while len(sweeps) < 2 * NUM_WARM_UP or time.process_time() - start < seconds:
        sweeps.append(sweep(fields, signs, hop, coupling, random))
    sign, *others = np.mean(sweeps[NUM_WARM_UP:], axis=0)
    # The chains are independent, so their scatter gives the errors.
    results = {"sign": (sign.mean(), sign.std(ddof=1) / NUM_CHAINS**0.5)}
    for name, values in zip(("charge", "double_occupancy"), others, strict=True):
        mean = values.mean() / sign.mean()
        results[name] = mean, np.std(values - mean * sign, ddof=1) / NUM_CHAINS**0.5 / sign.mean()
    return results
