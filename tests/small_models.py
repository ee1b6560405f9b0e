"""Small models that several test files share, so that each compiles once."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy import special

import thimble_blackjax as tb


def quadrature(action, observable, low=-40.0, high=40.0):
    """The mean on the real line by the trapezoid rule, which converges exponentially here."""
    x = jnp.linspace(low, high, 40_000, endpoint=False) + 0j
    weight = jnp.exp(-action(x))
    return complex(jnp.sum(weight * observable(x)) / jnp.sum(weight))


def one_variable(action, observable, start=0.0, period=None):
    """A model with the observable "O", and its mean."""
    limits = () if period is None else (0.0, period)
    model = tb.Model(action, start, {"O": observable}, period)
    return model, quadrature(action, observable, *limits)


def _determinant(x):
    return 1 + 3 * jnp.exp(1j * x)


@functools.cache
def several_thimbles(observable=lambda x: 1 / _determinant(x)):
    """The paper's model reduced to its one hard direction: a thimble between each pair of zeros."""
    return one_variable(lambda x: 0.1 * x**2 - jnp.log(_determinant(x)), observable)


def assert_agrees(entry, exact, largest_error):
    """Within four errors, each small enough to tell a wrong answer."""
    for part in (np.real, np.imag):
        assert np.all(part(entry.error) < largest_error), entry
        assert np.all(abs(part(entry.value - exact)) <= 4 * part(entry.error) + 1e-9), (
            entry,
            exact,
        )


def run(model, seed=0, **options):
    """The run, the estimate of "O", and the codes of the findings."""
    idata = tb.sample(model, seed=seed, progress_bar=False, **options)
    return idata, tb.estimate(idata)["O"], {f.code for f in tb.diagnose(idata).findings}


def su2_links(count=100, beta=1 + 0.4j):
    def mean(u):
        return jnp.trace(u, axis1=1, axis2=2).mean()

    exact = {"O": 2 * special.iv(2, beta) / special.iv(1, beta)}
    start, action = np.tile(np.eye(2), (count, 1, 1)), lambda u: -beta / 2 * count * mean(u)
    return tb.Model(action, start, {"O": mean}, domain=tb.domains.SU(2), exact=exact)
