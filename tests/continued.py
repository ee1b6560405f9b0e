"""Checks of a continuation that need only the real function: Cauchy's formulas on a circle."""

import jax
import numpy as np

from thimble_blackjax.geometry.continuation import continued
from thimble_blackjax.geometry.ranges import FINITE

TURNS = np.exp(2j * np.pi * np.arange(32) / 32)
QUICKLY = {"xla_backend_optimization_level": 0}


def continuation(function, center):
    return continued(jax.make_jaxpr(function)(center), [FINITE])


def errors(function, center, radius=0.15, slopes=True):
    """How far the continuation is from the real function, and from being analytic.

    An analytic function that has the real one's values on a stretch of a line is its continuation.
    """
    center = np.asarray(center, float)
    step = radius * np.cos(1 + np.arange(center.size)).reshape(center.shape)
    extended = continuation(function, center).function
    line = np.array([-0.9, 0.0, 0.7])

    def along(t):
        return extended(center + t * step).sum()

    def on_line(t):
        return function(center + t * step).sum()

    each = jax.value_and_grad(along, holomorphic=True) if slopes else lambda t: (along(t), t)
    each, on_line = (jax.jit(f, compiler_options=QUICKLY) for f in (each, on_line))
    (values, derivatives), real = np.array([each(t) for t in TURNS]).T, list(map(on_line, line))
    series = np.fft.fft(values) / len(TURNS)
    taylor = np.polynomial.Polynomial(series[:24])
    found = [abs(taylor(line) - real).max(), abs(series[24:]).max()]
    if slopes:
        found.append(abs(taylor.deriv()(TURNS) - derivatives).max() / 100)
    return np.max(found) / (1 + abs(series).max())
