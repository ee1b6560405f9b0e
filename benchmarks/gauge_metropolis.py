"""The four-dimensional cases of groups.py by Metropolis and reweighting, in plain NumPy.

Run: python benchmarks/gauge_metropolis.py [--kappa 0.12 --mu 0.9] [--seconds 120]
It shares no code with the package. The errors are a jackknife over independent lattices.
"""

import argparse
import time

import numpy as np
from scipy import linalg

LENGTH, LATTICES, HITS, WARM_SWEEPS = 4, 16, 8, 150


def dagger(u):
    return u.swapaxes(-1, -2).conj()


def trace(u):
    return np.einsum("...ii", u)


def staples(u, m):
    """Links are (direction, t, x, y, z, lattice, row, column)."""
    total = 0
    for n in {0, 1, 2, 3} - {m}:
        ahead = np.roll(u[n], -1, m)
        total += ahead @ dagger(u[n] @ np.roll(u[m], -1, n))
        total += np.roll(dagger(u[m] @ ahead) @ u[n], 1, n)
    return total


def log_quarks(line, kappa, mu):
    """det(1 + hP) = 1 + h tr P + h² tr P⁻¹ + h³, for a quark and an antiquark of two spins."""
    loop, total = trace(line), 0
    for sign, own in ((1, loop), (-1, loop.conj())):
        h = (2 * kappa * np.exp(sign * mu)) ** LENGTH
        total += 2 * np.log(1 + h * own + h**2 * own.conj() + h**3)
    return total


def rest_of_line(u, t):
    return u[0, (t + 1) % LENGTH] @ u[0, (t + 2) % LENGTH] @ u[0, (t + 3) % LENGTH]


def sweep(u, kicks, random, beta, kappa, mu):
    sites = np.indices(u.shape[1:5])
    for m, parity in np.ndindex(4, 2):
        around = staples(u, m)
        # The links of one Polyakov line are not independent, so they take turns.
        for t in range(LENGTH) if kappa and m == 0 else [None]:
            own = (sites.sum(axis=0) % 2 == parity) & (t is None or sites[0] == t)
            link, staple = u[m][own], around[own]
            rest = None if t is None else rest_of_line(u, t)[own[t]]

            def height(link, staple=staple, rest=rest):
                gluons = beta / 3 * np.einsum("...ij,...ji", link, staple).real
                return gluons if rest is None else gluons + log_quarks(link @ rest, kappa, mu).real

            old = height(link)
            for _ in range(HITS):
                trial = kicks[random.integers(len(kicks), size=old.shape)] @ link
                is_taken = np.log(random.uniform(size=old.shape)) < (new := height(trial)) - old
                link[is_taken], old[is_taken] = trial[is_taken], new[is_taken]
            u[m][own] = link


def main(beta, kappa, mu, seconds):
    random, begun = np.random.default_rng(0), time.process_time()
    noise = random.normal(size=(500, 3, 3, 2)) @ [0.09, 0.09j]
    skew = noise - dagger(noise)
    kicks = linalg.expm(skew - trace(skew)[:, None, None] / 3 * np.eye(3))
    kicks = np.concatenate([kicks, dagger(kicks)])
    u, rows = np.tile(np.eye(3) + 0j, (4, *[LENGTH] * 4, LATTICES, 1, 1)), []
    while len(rows) < 2 * WARM_SWEEPS or time.process_time() - begun < seconds:
        sweep(u, kicks, random, beta, kappa, mu)
        plaquettes = [
            np.einsum(
                "txyzlij,txyzlij->l",
                u[m] @ np.roll(u[n], -1, m),
                (u[n] @ np.roll(u[m], -1, n)).conj(),
            )
            for m in range(4)
            for n in range(m)
        ]
        line = u[0, 0] @ rest_of_line(u, 0)
        phase = np.exp(1j * log_quarks(line, kappa, mu).imag.sum(axis=(0, 1, 2)))
        values = sum(plaquettes).real / (18 * LENGTH**4), trace(line).mean(axis=(0, 1, 2)) / 3
        rows.append([phase, *(phase * value for value in values)])
    means = np.mean(rows[WARM_SWEEPS:], axis=0).real
    others = (means.sum(axis=1, keepdims=True) - means) / (LATTICES - 1)
    others[1:] /= others[0]
    for name, own in zip(("phase", "plaquette", "P"), others, strict=True):
        print(f"{name}: {own.mean():.5f} ± {own.std() * np.sqrt(LATTICES - 1):.5f}")
    print(f"{len(rows)} sweeps of {LATTICES} lattices")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    for flag, default in (("beta", 5.5), ("kappa", 0), ("mu", 0), ("seconds", 120)):
        parser.add_argument(f"--{flag}", type=float, default=default)
    main(**vars(parser.parse_args()))
