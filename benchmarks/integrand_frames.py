"""A seeded family of integrands of 1 to 200 variables, in turned and rescaled frames.

Each is a product or a chain in variables y, so quadrature or a transfer matrix gives its value.
The model sees y only through a random rotation and a unit for each variable. Bounded variables and
angles are rescaled, but cannot be turned. No value here comes from the package.
"""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from integrand_family import Draw
from scipy import integrate, special, stats

import thimble_blackjax as tb

SIZES = (1, 3, 12, 50, 200)
_LINE = np.linspace(-12, 12, 4801)  # the trapezoid rule converges exponentially on it


@dataclasses.dataclass(frozen=True)
class Case:
    """One integrand: ``action`` and ``observable`` are functions of y."""

    parameters: dict
    action: Callable
    observable: Callable
    reference: complex
    has_finite_variance: bool = True
    bounds: tuple[float, float] | None = None
    period: float | None = None
    index: int = 0
    kind: str = ""
    size: int = 1

    @property
    def label(self):
        values = ", ".join(f"{name}={value}" for name, value in self.parameters.items())
        return f"{self.size} variables: {values}"

    def model(self):
        random = np.random.default_rng([self.index, 1])
        units = 10 ** random.uniform(-3, 3, self.size)
        is_free = self.bounds is None and self.period is None
        turn = np.linalg.qr(random.normal(size=(self.size, self.size)))[0] if is_free else None

        def variables(x):
            return turn @ (x / units) if is_free else x / units

        return tb.Model(
            lambda x: self.action(variables(x)),
            units * (0.5 if self.bounds else random.normal(0, 0.3, self.size)),
            {"observable": lambda x: self.observable(variables(x))},
            period=self.period and self.period * units,
            bounds=self.bounds and tuple(end * units for end in self.bounds),
        )


def _field(draw, size, strongest):
    """A vector in a random direction."""
    direction = draw.generator.normal(size=size)
    return draw.real(0.2, strongest) * direction / np.linalg.norm(direction)


def _beside(draw, size, count, action):
    """``action`` of the first few variables, and Gaussians in an imaginary field for the rest."""
    stiffness = draw.generator.uniform(0.4, 2.5, size - count)
    field = _field(draw, size - count, 1.0) * np.sqrt(stiffness) if size > count else np.empty(0)
    return lambda y: (
        action(y[:count]) + jnp.sum((stiffness * y[count:] / 2 + 1j * field) * y[count:])
    )


def _mean(action, observable):
    weight = np.exp(-action)
    return np.sum(weight * observable, axis=-1) / np.sum(weight, axis=-1)


def _chain_mean(site, link, observable, size):
    """The mean over the sites of an open chain, by a transfer matrix on a grid."""
    passed = [np.ones(len(site), complex)]
    for _ in range(size - 1):
        message = link @ (site * passed[-1])
        passed.append(message / abs(message).max())
    weights = np.array(passed) * site * np.array(passed[::-1])
    return np.mean(weights @ observable / weights.sum(axis=1))


def _radial_mean(count, k, weight, observable):
    """Under a Gaussian of a few variables in an imaginary field of size k, as functions of y.y."""

    def integral(function):
        def density(r):
            waves = special.hyp0f1(count / 2, -((k * r) ** 2) / 4)
            return stats.chi.pdf(r, count) * waves * weight(r * r) * function(r * r)

        return integrate.quad(density, 0, 14, points=[0.3, 1, 3], epsrel=1e-10, limit=200)[0]

    return integral(observable) / integral(np.ones_like)


def product(draw, size):
    a4, spin = draw.real(0.02, 0.25), draw.real(-1, 1) / np.sqrt(size)
    a2 = draw.generator.uniform(0.2, 1.2, size) + 1j * spin
    field = _field(draw, size, 2 + np.log10(size))

    def terms(y, a2=a2, field=field):
        return a4 * y**4 + a2 * y**2 + 1j * field * y

    reference = _mean(terms(_LINE, a2[:, None], field[:, None]), 1 + _LINE**2).mean()
    parameters = {"a4": a4, "field": f"{np.linalg.norm(field):.3g}"}
    return Case(parameters, lambda y: terms(y).sum(), lambda y: 1 + jnp.mean(y**2), reference)


def chain(draw, size):
    a4, a2, link = draw.real(0.05, 0.3), draw.real(0.1, 0.8), draw.log(0.2, 2)
    k, y = draw.signed(0.5, 2) * size**-0.35, _LINE[::12]

    def site(y):
        return a4 * y**4 + a2 * y**2 + 1j * k * y

    matrix = np.exp(-link * (y[:, None] - y) ** 2 / 2)
    return Case(
        {"a4": a4, "a2": a2, "link": link, "k": f"{k:.3g}"},
        lambda y: site(y).sum() + link * jnp.sum(jnp.diff(y) ** 2) / 2,
        lambda y: jnp.mean(y**2 + y),
        _chain_mean(np.exp(-site(y)), matrix, y**2 + y, size),
    )


def angles(draw, size):
    link, h, mu = draw.real(0.2, 1.2), draw.real(0.5, 2), draw.signed(0.3, 1.2) * size**-0.35
    y = np.linspace(0, 2 * np.pi, 64, endpoint=False)
    site, matrix = np.exp(h * np.cos(y - 1j * mu)), np.exp(link * np.cos(y[:, None] - y))
    return Case(
        {"link": link, "h": h, "mu": f"{mu:.3g}"},
        lambda y: -h * jnp.cos(y - 1j * mu).sum() - link * jnp.cos(jnp.diff(y)).sum(),
        lambda y: jnp.mean(jnp.exp(1j * y)),
        _chain_mean(site, matrix, np.exp(1j * y), size),
        period=2 * np.pi,
    )


def pole(draw, size):
    """The best shift is -ik, so the pole is in its way in about four cases of ten."""
    k, place = draw.signed(0.5, 1.8), draw.near_axis(0.15)
    return Case(
        {"k": k, "pole": place},
        _beside(draw, size, 1, lambda y: jnp.sum(y**2 / 2 + 1j * k * y)),
        lambda y: 1 / (y[0] - place),
        _mean(_LINE**2 / 2 + 1j * k * _LINE, 1 / (_LINE - place)),
    )


def small_pole(draw, size):
    """A singular set that no line through the draws would meet."""
    count, offset = min(size, 3), draw.log(0.05, 2)
    field = _field(draw, count, 1.4)
    k = np.linalg.norm(field)
    return Case(
        {"offset": offset, "k": f"{k:.3g}"},
        _beside(draw, size, count, lambda y: y @ (y / 2 + 1j * field)),
        lambda y: 1 / (y[:count] @ y[:count] + offset),
        _radial_mean(count, k, np.ones_like, lambda r2: 1 / (r2 + offset)),
    )


def cut(draw, size):
    count, offset, power = min(size, 2), draw.log(0.05, 2), draw.signed(0.2, 0.9)
    field = _field(draw, count, 1.2)
    k = np.linalg.norm(field)
    return Case(
        {"offset": offset, "power": power, "k": f"{k:.3g}"},
        _beside(
            draw, size, count, lambda y: y @ (y / 2 + 1j * field) + power * jnp.log(y @ y + offset)
        ),
        lambda y: 4 + y[:count] @ y[:count],
        _radial_mean(count, k, lambda r2: (r2 + offset) ** -power, lambda r2: 4 + r2),
    )


def determinant(draw, size):
    """The observable has a pole at a zero of the weight, which every third time is real."""
    is_real = draw.real(0, 3) < 1
    mass, k = 0.0 if is_real else draw.log(0.3, 2), 0.0 if is_real else draw.real(-0.8, 0.8)
    weight = np.exp(-(_LINE**2) / 2 - 1j * k * _LINE)
    return Case(
        {"mass": mass, "k": k},
        _beside(draw, size, 1, lambda y: jnp.sum(y**2 / 2 + 1j * k * y - jnp.log(y**2 + mass**2))),
        lambda y: 1 / (y[0] ** 2 + mass**2),
        weight.sum() / np.sum(weight * (_LINE**2 + mass**2)),
        has_finite_variance=not is_real,
    )


def student(draw, size):
    count, nu = min(size, 3), draw.log(2.5, 20)
    return Case(
        {"nu": nu},
        _beside(draw, size, count, lambda y: (nu + 1) / 2 * jnp.log1p(y**2 / nu).sum()),
        lambda y: jnp.mean(y[:count] ** 2),
        nu / (nu - 2),
        has_finite_variance=nu > 4,
    )


def funnel(draw, size):
    """Neal's funnel has a spread of 3. With one variable only its neck is left."""
    count, spread, k = min(size, 6), draw.log(0.4, 3), draw.real(-0.4, 0.4)

    def action(y):
        neck = y[0] ** 2 / (2 * spread**2) + 1j * k * y[0] / spread
        return neck + jnp.sum(y[1:] ** 2 * jnp.exp(-y[0]) + y[0]) / 2

    return Case(
        {"spread": spread, "k": k},
        _beside(draw, size, count, action),
        lambda y: (y[0] / spread - 1) ** 2,
        1 + (1 + 1j * k) ** 2,
    )


def half_lines(draw, size):
    """Gamma variables with a complex rate. The observable's power may be negative."""
    shapes = draw.generator.uniform(0.6, 4, size)
    rate, power = 1 + 1j * draw.signed(0.3, 2) * size**-0.35, draw.real(-0.7, 1) * shapes[0]
    power = min(power, 2.0)
    return Case(
        {"shape": f"{shapes[0]:.3g}", "rate": f"{rate:.3g}", "power": f"{power:.3g}"},
        lambda y: jnp.sum(rate * y - (shapes - 1) * jnp.log(y)),
        lambda y: jnp.exp(power * jnp.log(y[0])),
        special.poch(shapes[0], power) / rate**power,
        has_finite_variance=shapes[0] + 2 * power > 0,
        bounds=(0.0, np.inf),
    )


def box(draw, size):
    """Beta variables in an imaginary field."""
    (a, b), field = draw.generator.uniform(0.6, 4, (2, size)), _field(draw, size, 7)
    means = a / (a + b) * special.hyp1f1(a + 1, a + b + 1, -1j * field)
    return Case(
        {"field": f"{np.linalg.norm(field):.3g}"},
        lambda y: jnp.sum(1j * field * y - (a - 1) * jnp.log(y) - (b - 1) * jnp.log(1 - y)),
        jnp.mean,
        np.mean(means / special.hyp1f1(a, a + b, -1j * field)),
        bounds=(0.0, 1.0),
    )


_RECIPES = (product, chain, angles, pole, small_pole, cut, determinant, student, funnel)
RECIPES = {recipe.__name__: recipe for recipe in (*_RECIPES, half_lines, box)}


def kind_of(index):
    """Eleven kinds and five sizes, so that 55 indices in a row hold every pair."""
    return list(RECIPES)[index % len(RECIPES)]


def shape_of(index):
    """Cases of one shape share their compiled code."""
    return index % (len(RECIPES) * len(SIZES))


def generate(index):
    """The case with this index, which no other affects."""
    kind, size = kind_of(index), SIZES[index % len(SIZES)]
    case = RECIPES[kind](Draw(index), size)
    return dataclasses.replace(case, index=index, kind=kind, size=size)
