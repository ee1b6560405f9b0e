"""Observables far below their noise, as a user would write them, with their exact values."""

import jax.numpy as jnp
import numpy as np
from scipy import special

import thimble_blackjax as tb


def exact_loop(length, beta, area):
    """On a torus, by the expansion in characters."""
    orders = np.arange(-30, 31)
    ratios, shifted = (special.ive(n, beta) / special.ive(0, beta) for n in (orders, orders + 1))
    return np.sum(ratios ** (length**2 - area) * shifted**area) / np.sum(ratios ** (length**2))


def wilson_loops(length, beta, sides):
    """U(1) in links on a torus, with square loops of one or several ``sides``."""

    def action(links):
        x, y = links
        return -beta * jnp.sum(jnp.cos(x + jnp.roll(y, -1, 0) - jnp.roll(x, -1, 1) - y))

    def loop(links, n):
        x, y = links
        return jnp.exp(1j * jnp.sum(x[:n, 0] + y[n, :n] - x[:n, n] - y[0, :n]))

    def loops(links):
        return jnp.stack([loop(links, n) for n in np.ravel(sides)]).reshape(np.shape(sides))

    exact = np.vectorize(exact_loop)(length, beta, np.square(sides))
    start = np.zeros((2, length, length))
    return tb.Model(action, start, {"W": loops}, period=2 * np.pi, exact={"W": exact})


def characteristic(count, frequency):
    """E exp(i t X), for a sum X of skewed variables with a quartic action."""

    def potential(x):
        return x**2 / 2 + x**3 / 5 + x**4 / 4

    grid = np.linspace(-6, 6, 2001)
    weights = np.exp(-potential(grid))
    exact = (weights @ np.exp(1j * frequency * grid) / weights.sum()) ** count
    observables = {"cf": lambda x: jnp.exp(1j * frequency * jnp.sum(x))}
    return tb.Model(
        lambda x: jnp.sum(potential(x)), np.zeros(count), observables, exact={"cf": exact}
    )


def exact_correlator(length, times):
    """By a transfer matrix in the modulus of the field, for each charge."""
    radii = np.linspace(0, 3, 301)[1:]
    half = np.sqrt(radii * np.exp(-3 * radii**2 - radii**4))
    transfer = [half * special.iv(n, 2 * np.outer(radii, radii)) * half[:, None] for n in range(4)]
    transfer = [matrix / np.linalg.eigvalsh(transfer[0])[-1] for matrix in transfer]

    def power(charge, steps):
        return np.linalg.matrix_power(transfer[abs(charge)], steps)

    def trace(n, t):
        return np.sum((radii[:, None] * power(n + 1, t) * radii) * power(n, length - t))

    total = sum(np.trace(power(n, length)) for n in range(-3, 4))
    return np.array([sum(trace(n, t) for n in range(-3, 3)) for t in times]) / total


def correlator(length, longest):
    """<φ*(t) φ(0)> of the Bose gas at μ = 0 and m = λ = 1."""

    def fields(x):
        return (x[0] + 1j * x[1]) / np.sqrt(2), (x[0] - 1j * x[1]) / np.sqrt(2)

    def action(x):
        phi, bar = fields(x)
        hops = bar * jnp.roll(phi, -1) + jnp.roll(bar, -1) * phi
        return jnp.sum(3 * bar * phi + (bar * phi) ** 2 - hops)

    def observable(x):
        phi, bar = fields(x)
        return bar[: longest + 1] * phi[0]

    exact = {"C": exact_correlator(length, range(longest + 1))}
    return tb.Model(action, np.zeros((2, length)), {"C": observable}, exact=exact)
