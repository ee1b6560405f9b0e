"""Check the actions of lattice_actions.py, and their references, by independent routes.

Run: python benchmarks/lattice_checks.py
A tiny lattice is summed exactly and compared with a transfer matrix, and the same transfer matrix
is then compared with the references of the larger lattices. Nothing is sampled.
"""

import functools
import itertools
import sys

import jax
import lattice_actions as actions
import numpy as np
from scipy import linalg, special

import thimble_blackjax as tb


def summed(model, name, positions, bosonic_action=0.0):
    """The mean over these positions, whose choice already accounts for ``bosonic_action``."""
    both = jax.jit(jax.vmap(lambda x: (model.action(x), model.observables[name](x))))
    action, values = map(np.asarray, both(positions + 0j))
    weights = np.exp(bosonic_action - action)
    return weights @ values / weights.sum()


def corners(size, mean_cosine):
    """Two nodes a variable, which integrate any function of degree one in exp(±ix) exactly."""
    return np.arccos(mean_cosine) * np.array(list(itertools.product([-1, 1], repeat=size)))


def thirring_density(n_time, n_space, mass, g2, mu):
    """The density from exterior powers of the transfer matrix, averaged slice by slice."""
    links = np.exp(1j * corners(n_space, special.i1(2 / g2) / special.i0(2 / g2)))
    identity = np.eye(n_space)
    shift = np.roll(identity, 1, axis=1)
    sectors = []
    for count in range(2 * n_space + 1):
        subsets = np.array(list(itertools.combinations(range(2 * n_space), count)), int)
        slices = []
        for sign in (1, -1):
            minors = 0
            for link in links:
                spatial = mass * identity + sign * (link[:, None] * shift - shift.T / link) / 2
                matrix = np.block([[-2 * spatial, identity], [identity, 0 * identity]])
                minors += np.linalg.det(matrix[subsets[:, None, :, None], subsets[:, None]])
            temporal = links.prod(1)[:, None] / np.tile(links, 2)[:, subsets].prod(2)
            slices.append(temporal.mean(0)[:, None] * minors / len(links))
        sectors.append(np.trace(np.linalg.matrix_power(slices[0] @ slices[1], n_time // 2)))
    charges = n_space - np.arange(2 * n_space + 1)
    weights = np.array(sectors) * np.exp(n_time * mu * charges)
    return weights @ charges / weights.sum() / n_space


def hubbard_charge(u, beta, n_time, mu, hopping):
    """The charge from the Trotter product in the Fock space of the two species."""
    lower, parity, delta = np.array([[0, 1], [0, 0]]), np.diag([1, -1]), beta / n_time
    modes = [
        functools.reduce(np.kron, [parity] * site + [lower] + [np.eye(2)] * (3 - site))
        for site in range(4)
    ]
    hop = hopping * sum(modes[site].T @ modes[site - 1] for site in range(4))
    kinetic = np.kron(linalg.expm(delta * (hop + hop.T)), linalg.expm(-delta * (hop + hop.T)))
    numbers = [np.diag(mode.T @ mode) for mode in modes]
    charges = np.array([np.subtract.outer(number, number).ravel() for number in numbers])
    transfer = kinetic * np.exp(delta * np.sum(mu * charges - u * charges**2 / 2, axis=0))
    weights = np.diag(np.linalg.matrix_power(transfer, n_time))
    return weights @ charges.mean(0) / weights.sum()


def comparisons():
    """Yield a label, two values that must agree, and the difference that rounding allows."""
    shipped = tb.models.bose_gas(4, 3, 3, mass=0.7, coupling=0.4, mu=1.3)
    field = np.random.default_rng(0).normal(size=(2, 4, 3, 3, 2)) @ [1, 0.3j]
    positions = field, np.moveaxis(field, 0, -1), {"re": field[0], "im": field[1]}, field.ravel()
    for layout, position in zip(actions.BOSE_GAS_LAYOUTS, positions, strict=True):
        model = actions.bose_gas((4, 3, 3), 1.3, layout, mass=0.7, coupling=0.4)
        yield f"Bose gas, {layout}, action", model.action(position), shipped.action(field), 1e-9
        for name, function in model.observables.items():
            expected = shipped.observables[name](field)
            yield f"Bose gas, {layout}, {name}", function(position), expected, 1e-9
    for ((n_time,), mu), exact in actions.BOSE_GAS_EXACT.items():
        expected = tb.models.bose_gas(n_time, mu=mu).exact["phi2"]
        yield f"Bose gas, {n_time} sites", exact["phi2"], expected, 5e-5

    angles = corners(16, special.i1(2) / special.i0(2))
    for shape in (4, 2), (2, 4):
        model, bosonic = actions.thirring(*shape), 2 * np.sum(1 - np.cos(angles), axis=1)
        value = summed(model, "density", angles.reshape(-1, 2, *shape), bosonic)
        yield f"Thirring {shape}, summed", value, thirring_density(*shape, 0.25, 1, 1), 1e-9
    for key, exact in actions.THIRRING_EXACT.items():
        if key[1] <= 4:  # Wider lattices would take minutes.
            yield f"Thirring {key}", exact["density"], thirring_density(*key), 1e-6

    # Gauge freedom lets the three links of a spanning tree stay at zero.
    model, links = actions.u1_gauge((2, 2), 1 + 0.5j), np.zeros((12**5, 8))
    links[:, [2, 3, 5, 6, 7]] = np.indices((12,) * 5).reshape(5, -1).T * 2 * np.pi / 12
    value = summed(model, "plaquette", links.reshape(-1, 2, 2, 2))
    yield "U(1) (2, 2), summed", value, model.exact["plaquette"], 1e-6

    phi, model = corners(12, np.exp(-1 / 2)), actions.hubbard_ring(3.0, 1.0, 3, 2.0)
    value = summed(model, "charge", phi, np.sum(phi**2, axis=1) / 2)
    yield "Hubbard, 3 slices, summed", value, hubbard_charge(3.0, 1.0, 3, 2.0, 1.0), 1e-9
    for key, exact in actions.HUBBARD_EXACT.items():
        yield f"Hubbard {key}", exact["charge"], hubbard_charge(*key), 1e-6


def main():
    jax.config.update("jax_enable_x64", True)
    print("| check | value | difference | met |\n|---|---|---|---|")
    misses = []
    for label, value, expected, tolerance in comparisons():
        difference = abs(complex(value - expected))
        met = "yes" if difference <= tolerance else "**no**"
        print(f"| {label} | {complex(value):.6g} | {difference:.1e} | {met} |", flush=True)
        if met != "yes":
            misses.append(label)
    sys.exit(f"Missed: {'; '.join(misses)}" if misses else 0)


if __name__ == "__main__":
    main()
