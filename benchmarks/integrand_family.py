"""A seeded family of integrands in one and two variables, each with its value by quadrature.

A recipe draws the parameters of a template. Recipes that share a template give each parameter the
same Python type, because only then do their models share compiled code.
"""

import dataclasses
from collections.abc import Callable

import integrand_templates as templates
import jax.numpy as jnp
import numpy as np
from integrand_templates import circle, line, quadrature, turned_tails

import thimble_blackjax as tb

FAMILY_SEED = 1703


@dataclasses.dataclass(frozen=True)
class Case:
    """One integrand. Its model's variables are the template's multiplied by ``scales``."""

    index: int
    kind: str
    template: Callable
    parameters: dict
    start: tuple[float, ...]
    scales: tuple[float, ...]
    constant: complex
    reference: complex
    has_finite_variance = True

    @property
    def size(self):
        return len(self.start)

    @property
    def label(self):
        settings = self.parameters | {"start": self.start, "scales": self.scales}
        values = ", ".join(f"{name}={value}" for name, value in settings.items())
        return f"{self.template.__name__}: {values}, constant={self.constant}"

    def in_plain_units(self):
        return dataclasses.replace(self, scales=(1.0,) * len(self.scales), constant=0j)

    def model(self):
        """Make the model, which raises ValueError if the package refuses it."""
        action, observable = self.template(jnp, **self.parameters)

        def variables(position):
            return [position[axis] / scale for axis, scale in enumerate(self.scales)]

        return tb.Model(
            lambda position: action(*variables(position)) + self.constant,
            np.multiply(self.start, self.scales),
            {"observable": lambda position: observable(*variables(position))},
            period=2 * np.pi * np.array(self.scales) if self.kind == "periodic" else None,
            name=self.template.__name__,
        )


class Draw:
    """Random Python numbers of three digits, so that a printed case can be typed in again."""

    def __init__(self, index):
        self.generator = np.random.default_rng([FAMILY_SEED, index])

    def real(self, low, high):
        return float(f"{self.generator.uniform(low, high):.3g}")

    def log(self, low, high):
        return float(f"{np.exp(self.generator.uniform(np.log(low), np.log(high))):.3g}")

    def sign(self):
        return float(self.generator.choice([-1, 1]))

    def signed(self, low, high):
        return self.sign() * self.real(low, high)

    def complex(self, low, high, imaginary):
        return complex(self.real(low, high), self.real(-imaginary, imaginary))

    def near_axis(self, nearest=0.03):
        return complex(self.real(-1.5, 1.5), self.sign() * self.log(nearest, 2.5))


# A recipe returns a template, its parameters, and a starting value and a path for each variable.


def polynomial(draw):
    parameters = {
        "a4": draw.complex(0.1, 0.6, 0.3),
        "a3": draw.complex(-0.3, 0.3, 0.3),
        "a2": draw.complex(-1, 1, 2),
        "a1": draw.complex(-0.5, 0.5, 2),
    }
    return templates.quartic, parameters, (0.0,), [line(8, 0.05)]


def coupled_polynomial(draw):
    parameters = {
        "a4": draw.real(0.15, 0.5),
        "a": draw.complex(-0.5, 1, 1),
        "b": draw.complex(-0.5, 1, 1),
        "c": draw.complex(-0.7, 0.7, 1),
        "k": draw.real(-1.5, 1.5),
    }
    return templates.coupled_quartic, parameters, (0.0, 0.0), [line(5, 0.4)] * 2


def rational(draw):
    width, centre = draw.log(0.2, 1.5), draw.signed(0.3, 1.5)
    parameters = {
        "a": draw.complex(0.7, 1.5, 1),
        "centre": centre,
        "k": draw.real(-2, 2),
        "strength": complex(np.round(draw.complex(-2, 3, 3) * width**2, 4)),
        "width": width,
    }
    return templates.rational, parameters, (centre,), [line(12, 0.03)]


def observable_pole(draw):
    # The best shift is near -ik, so that the pole is in its way in about four cases of ten.
    parameters = {"a": draw.complex(0.8, 1.3, 0.5), "k": draw.signed(0.5, 2.2)}
    parameters["pole"] = draw.near_axis()
    return templates.observable_pole, parameters, (0.0,), [line(11, 0.02)]


def coupled_pole(draw):
    parameters = {"c": draw.complex(-0.3, 0.3, 0.5), "k": draw.signed(0.5, 2)}
    parameters |= {"slope": draw.signed(0.3, 1), "pole": draw.near_axis(0.2)}
    return templates.coupled_pole, parameters, (0.0, 0.0), [line(7.5, 0.3)] * 2


def weight_pole(draw):
    parameters = {"k": draw.signed(0.5, 2), "power": float(draw.generator.choice([1, 1, 2]))}
    parameters["point"] = draw.near_axis(0.05 * parameters["power"] ** 2)
    return templates.singular_weight, parameters, (0.0,), [line(10, 0.02)]


def weight_cut(draw):
    parameters = {"k": draw.signed(0.5, 2), "power": draw.signed(0.1, 0.9)}
    parameters["point"] = draw.near_axis()
    return templates.singular_weight, parameters, (0.0,), [line(10, 0.02)]


def square_root(draw):
    parameters = {"mass": draw.real(1, 3), "width": draw.log(0.1, 2), "k": draw.signed(0.5, 2)}
    parameters["point"] = draw.near_axis()
    return templates.square_root, parameters, (0.0,), [line(35, 0.02)]


def mixture(draw):
    parameters = {"first": draw.log(0.3, 1.5), "second": draw.log(0.3, 1.5)}
    parameters |= {"distance": draw.signed(6, 14), "height": draw.log(0.1, 10)}
    parameters["k"] = draw.real(-0.8, 0.8)
    start = parameters["distance"] if draw.sign() > 0 else 0.0
    return templates.mixture, parameters, (start,), [line(28, 0.1)]


def funnel_wells(draw):
    radius = draw.real(1.5, 3)
    parameters = {"barrier": draw.real(8, 30), "radius": radius, "tilt": draw.real(-0.6, 0.6)}
    parameters |= {"flare": draw.signed(0.2, 0.7), "k": draw.real(-0.6, 0.6)}
    start = float(draw.generator.choice([-radius, 0, radius]))
    paths = [line(1.8 * radius, 0.08 * radius), line(30, 0.6)]
    return templates.funnel_wells, parameters, (start, 0.0), paths


def lens(draw):
    # Strong lenses have images beside the origin as well as the one near the source.
    frequency, source = draw.log(0.5, 3), draw.sign() * draw.log(1, 15)
    strength = frequency * abs(source) * draw.log(0.5, 5)
    parameters = {"a": complex(0, -frequency), "centre": source, "k": 0.0}
    parameters |= {"strength": complex(0, -round(strength, 2)), "width": 1.0}
    path = turned_tails(abs(source) + 8, 0.02, -0.75 * np.pi, 0.25 * np.pi, 15)
    return templates.rational, parameters, (source,), [path]


def fresnel_pole(draw):
    parameters = {"a": complex(0, -draw.log(0.5, 4)), "k": draw.real(-1, 1)}
    parameters["pole"] = draw.near_axis(0.1)
    path = turned_tails(6, 0.04, -0.75 * np.pi, 0.25 * np.pi, 15)
    return templates.observable_pole, parameters, (0.0,), [path]


def cusp(draw):
    parameters = {"a4": -1j, "a3": 0j, "a2": complex(0, draw.real(-2, 6))}
    parameters["a1"] = complex(0, draw.real(-3, 3))
    path = turned_tails(3, 0.02, -0.875 * np.pi, 0.125 * np.pi, 3)
    return templates.quartic, parameters, (0.0,), [path]


def one_angle(draw):
    parameters = {"beta": draw.complex(0.3, 3, 1), "kappa": draw.log(0.5, 4)}
    parameters["mu"] = draw.signed(0.2, 2.5)
    return templates.one_angle, parameters, (0.0,), [circle(0.1)]


def two_angles(draw):
    parameters = {"beta": draw.complex(0.5, 2, 0.7), "link": draw.complex(-0.5, 1, 0.5)}
    parameters |= {"kappa": draw.log(0.5, 4), "mu": draw.signed(0.2, 2)}
    return templates.two_angles, parameters, (0.0, 0.0), [circle(0.5)] * 2


def heavy_tail(draw):
    side = draw.sign()
    parameters = {"power": max(1.0, draw.real(0.5, 3)), "k": side * draw.log(0.2, 3)}
    parameters["q"] = side * draw.real(0.3, 1.5)
    path = turned_tails(4, 0.1, side * np.pi / 2, side * np.pi / 2, 150)
    return templates.heavy_tail, parameters, (0.0,), [path]


def step(draw):
    parameters = {"a": draw.complex(0.5, 1.5, 1.5), "k": draw.real(-1.5, 1.5)}
    parameters["edge"] = draw.real(-1, 1)
    return templates.step, parameters, (0.0,), [line(14, 0.1, parameters["edge"])]


RECIPES = {
    "polynomial": [polynomial] * 3 + [coupled_polynomial] * 3,
    "rational": [rational] * 3,
    "observable_pole": [observable_pole] * 3 + [coupled_pole],
    "weight_pole": [weight_pole] * 3,
    "cut": [weight_cut] * 2 + [square_root] * 2,
    "wells": [mixture] * 2 + [funnel_wells] * 2,
    "oscillating": [lens] * 2 + [fresnel_pole, cusp],
    "periodic": [one_angle] * 2 + [two_angles] * 2,
    "heavy_tail": [heavy_tail] * 3,
    "step": [step] * 2,
}
# The cycle's length is prime, so that a stride and the rescaled odd indices meet every recipe.
_CYCLE = [(kind, recipe) for kind, recipes in RECIPES.items() for recipe in recipes]


def kind_of(index):
    return _CYCLE[index % len(_CYCLE)][0]


def shape_of(index):
    """Cases of one shape share their compiled code."""
    return index % len(_CYCLE)


def generate(index):
    """The case with this index, which no other affects; None if its quadrature fails."""
    kind, recipe = _CYCLE[index % len(_CYCLE)]
    draw = Draw(index)
    template, parameters, start, paths = recipe(draw)
    reference = quadrature(template(np, **parameters), paths)
    if reference is None:
        return None
    scales = tuple(draw.log(1e-8, 1e8) for _ in start)
    constant = complex(draw.sign() * draw.log(1, 1e6), draw.sign() * draw.log(1, 1e3))
    case = Case(index, kind, template, parameters, start, scales, constant, reference)
    return case if index % 2 else case.in_plain_units()
