"""The formulas of the generated integrands, and the quadrature that gives their values.

A template takes an array library and its parameters, and returns the action and the observable as
functions of the variables. The quadrature calls it with NumPy and the model with JAX. Nothing here
uses the package.
"""

import functools

import numpy as np

TOLERANCE = 1e-7  # This is ten times finer than the accuracy that the references promise.


def quartic(xp, *, a4, a3, a2, a1):
    return lambda x: a4 * x**4 + a3 * x**3 + a2 * x**2 + a1 * x, lambda x: x**2


def coupled_quartic(xp, *, a4, a, b, c, k):
    def action(x, y):
        return a4 * (x**4 + y**4) + a * x**2 + b * y**2 + c * x * y + 1j * k * x

    return action, lambda x, y: x * (x + y)


def rational(xp, *, a, centre, k, strength, width):
    def action(x):
        return a * (x - centre) ** 2 / 2 + 1j * k * x + strength / (width**2 + x**2)

    return action, lambda x: x


def observable_pole(xp, *, a, k, pole):
    return lambda x: a * x**2 / 2 + 1j * k * x, lambda x: 1 / (x - pole)


def coupled_pole(xp, *, c, k, slope, pole):
    def action(x, y):
        return (x**2 + y**2) / 2 + c * x * y + 1j * k * x

    return action, lambda x, y: 1 / (x + slope * y - pole)


def singular_weight(xp, *, k, power, point):
    return lambda x: x**2 / 2 + 1j * k * x + power * xp.log(x - point), lambda x: x


def square_root(xp, *, mass, width, k, point):
    return lambda x: mass * xp.sqrt(width**2 + x**2) + 1j * k * x, lambda x: xp.sqrt(x - point)


def mixture(xp, *, first, second, distance, height, k):
    def action(x):
        near, far = (x / first) ** 2 / 2, ((x - distance) / second) ** 2 / 2
        return 1j * k * x - xp.log(xp.exp(-near) + height * xp.exp(-far))

    return action, lambda x: x


def funnel_wells(xp, *, barrier, radius, tilt, flare, k):
    def action(x, y):
        wells = barrier * ((x / radius) ** 2 - 1) ** 2 + tilt * x
        return wells + xp.exp(-flare * x) * y**2 / 2 + 1j * k * y

    return action, lambda x, y: x


def one_angle(xp, *, beta, kappa, mu):
    def determinant(x):
        return 1 + kappa * xp.cos(x - 1j * mu)

    def density(x):
        return 1j * kappa * xp.sin(x - 1j * mu) / determinant(x)

    return lambda x: -beta * xp.cos(x) - xp.log(determinant(x)), density


def two_angles(xp, *, beta, link, kappa, mu):
    def action(x, y):
        bosonic = beta * (xp.cos(x) + xp.cos(y)) + link * xp.cos(x - y)
        return -bosonic - xp.log(1 + kappa * xp.cos(x + y - 1j * mu))

    return action, lambda x, y: xp.cos(x)


def heavy_tail(xp, *, power, k, q):
    return lambda x: power * xp.log(1 + x**2) - 1j * k * x, lambda x: xp.exp(1j * q * x)


def step(xp, *, a, k, edge):
    return lambda x: a * x**2 / 2 + 1j * k * x, lambda x: xp.where(x > edge, 1.0, 0.0)


# A path maps a stretch to the ends of its panels. The second quadrature stretches it, so that a
# tail cut too early, or turned on the wrong side of a pole, shows as a disagreement.


def _panels(start, stop, width):
    return np.linspace(start, stop, int(np.ceil(abs(stop - start) / width)) + 1)


def line(reach, width, centre=0.0):
    """The real line, with a panel's end at ``centre``, where the integrand may jump."""

    def path(stretch):
        half = _panels(0, reach * stretch, width)
        return centre + np.concatenate([-half[:0:-1], half])

    return path


def circle(width):
    return lambda stretch: stretch + _panels(0, 2 * np.pi, width)


def turned_tails(reach, width, left, right, length):
    """The real line up to ``reach``, and from there rays at the angles ``left`` and ``right``."""

    def path(stretch):
        end, ray = reach * stretch, np.geomspace(width / 10, length * stretch, 100)
        before, after = -end + ray[::-1] * np.exp(1j * left), end + ray * np.exp(1j * right)
        return np.concatenate([before, _panels(-end, end, width), after])

    return path


def _mean(functions, paths, order, stretch):
    nodes, weights = np.polynomial.legendre.leggauss(order)
    axes, measures = [], []
    for path in paths:
        ends = path(stretch)
        halves = np.diff(ends)[:, None] / 2
        axes.append(np.ravel(ends[:-1, None] + halves * (1 + nodes)))
        measures.append(np.ravel(halves * weights))
    action, observable = (function(*np.ix_(*axes)) for function in functions)
    weight = functools.reduce(np.multiply.outer, measures) * np.exp(action.real.min() - action)
    return complex(np.sum(weight * observable) / np.sum(weight))


@np.errstate(all="ignore")
def quadrature(functions, paths):
    """The observable's mean by Gauss-Legendre panels, or None if two resolutions disagree."""
    coarse, fine = _mean(functions, paths, 10, 1.0), _mean(functions, paths, 14, 1.17)
    return fine if abs(fine - coarse) <= TOLERANCE * abs(fine) else None
