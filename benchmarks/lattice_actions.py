"""Lattice actions as a user would write them, with nothing taken from the shipped models.

Each function returns a `tb.Model`. Its ``exact`` holds what is known exactly at those parameters,
and `BOSE_GAS_ESTIMATES` holds what is known only from other simulations.
"""

import math

import jax.numpy as jnp
import numpy as np
from scipy import linalg, special

import thimble_blackjax as tb

# These references come from transfer matrices; lattice_checks.py computes the cheap ones again.
BOSE_GAS_EXACT = {  # The key is (shape, mu), at mass = coupling = 1.
    ((64,), 1.2): {"phi2": 0.2861},
    ((700,), 1.0): {"phi2": 0.28599},
}
THIRRING_EXACT = {  # The key is (n_time, n_space, mass, g2, mu).
    (8, 4, 0.25, 1.0, 1.0): {"density": 0.671575},
    (4, 4, 0.05, 1.0, 1.0): {"density": 0.682867},
    (6, 6, 0.05, 1.0, 1.0): {"density": 0.722912},
    (16, 6, 0.05, 1.0, 1.0): {"density": 0.828776},
}
HUBBARD_EXACT = {  # The key is (u, beta, n_time, mu, hopping).
    (4.0, 4.0, 16, 2.0, 1.0): {"charge": 0.436669},
    (13.0, 1.0, 5, 5.0, 3.0): {"charge": 0.211719},
}
# These are earlier estimates of phi2, each with its error and its source. A comparison must add
# their errors to its own. The Langevin runs had a fixed step, which was not extrapolated to zero.
BOSE_GAS_ESTIMATES = {
    ((8, 8), 1.5): (0.7541, 0.0021, "HMC on a trained contour"),
    ((4, 4, 4, 4), 1.0): (0.1268, 0.0009, "HMC on a trained contour"),
    ((4, 4, 4, 4), 1.3): (0.3743, 0.0006, "complex Langevin, step 0.01"),
    ((6, 6, 6, 6), 1.0): (0.12059, 0.00013, "complex Langevin, step 0.01"),
    ((8, 8, 8, 8), 1.0): (0.11957, 0.00010, "complex Langevin, step 0.01"),
}
BOSE_GAS_LAYOUTS = "first", "last", "dict", "flat"


def log_det(matrix):
    sign, log_modulus = jnp.linalg.slogdet(matrix)
    return log_modulus + jnp.log(sign)


def bose_gas(shape, mu, layout="first", mass=1.0, coupling=1.0):
    """A complex scalar at finite density, on a periodic lattice whose first axis is time.

    The two real fields are stored as ``(2, *shape)`` in the layout "first", as ``(*shape, 2)`` in
    "last", under the keys "re" and "im" in "dict", and end to end in "flat".
    """
    shape = tuple(shape)
    if layout not in BOSE_GAS_LAYOUTS:
        raise ValueError(f"layout must be one of {BOSE_GAS_LAYOUTS}, got {layout!r}.")
    start, split = {
        "first": (np.zeros((2, *shape)), lambda x: (x[0], x[1])),
        "last": (np.zeros((*shape, 2)), lambda x: (x[..., 0], x[..., 1])),
        "dict": ({"re": np.zeros(shape), "im": np.zeros(shape)}, lambda x: (x["re"], x["im"])),
        "flat": (np.zeros(2 * math.prod(shape)), lambda x: x.reshape(2, *shape)),
    }[layout]

    def fields(position):
        re, im = split(position)
        return (re + 1j * im) / math.sqrt(2), (re - 1j * im) / math.sqrt(2)

    def hops(phi, phi_bar, axis):
        potential = mu if axis == 0 else 0.0
        forward = math.exp(-potential) * phi_bar * jnp.roll(phi, -1, axis)
        backward = math.exp(potential) * jnp.roll(phi_bar, -1, axis) * phi
        return forward, backward

    def action(position):
        phi, phi_bar = fields(position)
        square = phi_bar * phi
        total = (2 * len(shape) + mass**2) * square + coupling * square**2
        for axis in range(len(shape)):
            forward, backward = hops(phi, phi_bar, axis)
            total -= forward + backward
        return jnp.sum(total)

    def phi2(position):
        phi, phi_bar = fields(position)
        return jnp.mean(phi_bar * phi)

    def density(position):
        forward, backward = hops(*fields(position), 0)
        return jnp.mean(backward - forward)

    exact = BOSE_GAS_EXACT.get((shape, mu)) if mass == coupling == 1 else None
    return tb.Model(action, start, {"phi2": phi2, "density": density}, exact=exact)


def thirring(n_time=8, n_space=4, mass=0.25, g2=1.0, mu=1.0):
    """Staggered fermions in 1+1 dimensions, with link angles of shape (2, n_time, n_space)."""
    volume = n_time * n_space
    sites = np.arange(volume).reshape(n_time, n_space)
    time = np.indices(sites.shape)[0]
    # The signs are the antiperiodic boundary in time and the staggered phase in space.
    signs = np.where(time == n_time - 1, -1.0, 1.0), (-1.0) ** time

    def hops(angles, axis):
        here, ahead = sites.ravel(), np.roll(sites, -1, axis).ravel()
        link = jnp.exp((mu if axis == 0 else 0.0) + 1j * angles[axis]).ravel()
        half = signs[axis].ravel() / 2
        empty = jnp.zeros((volume, volume), complex)
        return empty.at[here, ahead].add(half * link), empty.at[ahead, here].add(half / link)

    def dirac(angles):
        matrix = mass * np.eye(volume)
        for axis in range(2):
            forward, backward = hops(angles, axis)
            matrix = matrix + forward - backward
        return matrix

    def action(angles):
        return 2 / g2 * jnp.sum(1 - jnp.cos(angles)) - log_det(dirac(angles))

    def density(angles):
        forward, backward = hops(angles, 0)
        return jnp.trace(jnp.linalg.solve(dirac(angles), forward + backward)) / volume

    return tb.Model(
        action,
        np.zeros((2, n_time, n_space)),
        {"density": density},
        period=2 * np.pi,
        exact=THIRRING_EXACT.get((n_time, n_space, mass, g2, mu)),
    )


def u1_gauge(shape=(8, 8), beta=2j):
    """Compact U(1) on a two-dimensional torus, with link angles of shape (2, *shape)."""

    def plaquettes(angles):
        first, second = angles
        return jnp.cos(first + jnp.roll(second, -1, 0) - jnp.roll(first, -1, 1) - second)

    return tb.Model(
        lambda angles: -beta * jnp.sum(plaquettes(angles)),
        np.zeros((2, *shape)),
        {"plaquette": lambda angles: jnp.mean(plaquettes(angles))},
        period=2 * np.pi,
        exact={"plaquette": u1_plaquette(math.prod(shape), beta)},
    )


def u1_plaquette(volume, beta):
    """The exact plaquette, from the character expansion Z = sum of I_n(beta)**volume."""
    highest = 30 + 2 * math.ceil(abs(beta))
    bessel = special.ive(np.arange(-highest - 1, highest + 2), complex(beta))
    bessel /= abs(bessel).max()  # This keeps the powers in range on a large lattice.
    terms, slopes = bessel[1:-1], (bessel[:-2] + bessel[2:]) / 2
    return complex(np.sum(terms ** (volume - 1) * slopes) / np.sum(terms**volume))


def hubbard_ring(u=4.0, beta=4.0, n_time=16, mu=2.0, hopping=1.0):
    """Four sites in the particle-hole basis, with a flat vector and a Python loop over time."""
    n_sites, delta = 4, beta / n_time
    identity = np.eye(n_sites)
    kinetic = hopping * (np.roll(identity, 1, 0) + np.roll(identity, -1, 0))
    propagators = {s: linalg.expm(s * delta * (kinetic + mu * identity)) for s in (1, -1)}

    def fermion_matrix(phi, s):
        product = identity
        for t in range(n_time):
            phases = jnp.exp(1j * s * phi[t * n_sites : (t + 1) * n_sites])
            product = product @ propagators[s] @ jnp.diag(phases)
        return identity + product

    def action(phi):
        fermions = log_det(fermion_matrix(phi, 1)) + log_det(fermion_matrix(phi, -1))
        return phi @ phi / (2 * delta * u) - fermions

    def charge(phi):
        holes, particles = (jnp.linalg.inv(fermion_matrix(phi, s)) for s in (-1, 1))
        return jnp.trace(holes - particles) / n_sites

    exact = HUBBARD_EXACT.get((u, beta, n_time, mu, hopping))
    return tb.Model(action, np.zeros(n_time * n_sites), {"charge": charge}, exact=exact)


def su3_spins(shape=(10, 10, 10), tau=0.125, kappa=0.02, mu=1.0):
    """The SU(3) spin model in eigenvalue angles, whose weight has zeros on every site."""

    def eigenvalue_angles(x):
        return jnp.stack([x[0], x[1], -x[0] - x[1]])

    def loops(x, sign=1):
        return jnp.exp(sign * 1j * eigenvalue_angles(x)).sum(axis=0)

    def action(x):
        angles, loop, back = eigenvalue_angles(x), loops(x), loops(x, -1)
        links = sum(loop * jnp.roll(back, 1, k) + back * jnp.roll(loop, 1, k) for k in range(3))
        haar = jnp.log(jnp.sin((angles - jnp.roll(angles, 1, 0)) / 2) ** 2).sum()
        return -jnp.sum(tau * links + kappa * (math.exp(mu) * loop + math.exp(-mu) * back)) - haar

    start = np.stack([np.full(shape, 1.5), np.full(shape, -1.4)])
    return tb.Model(action, start, {"P": lambda x: jnp.mean(loops(x))}, period=2 * np.pi)
