"""Compact U(1) gauge theory in two dimensions, at a complex coupling."""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from scipy import special

from thimble_blackjax.model.model import Model
from thimble_blackjax.models import _limits
from thimble_blackjax.models._recipe import shipped

_MAX_BETA = 1e3


@shipped
def u1_gauge(shape: Sequence[int] = (4, 4), beta: complex = 1 + 0.5j) -> Model:
    """U(1) gauge theory on a two-dimensional torus, with a complex coupling.

    ``S = -beta sum(cos(plaquette))``. A position holds the angles of the links, with shape
    ``(2, *shape)``. At an imaginary ``beta`` no contour cures the sign problem of a large lattice.

    Parameters
    ----------
    shape
        Sites along the two directions.
    beta
        Inverse coupling; any complex number up to 1000 in size.

    Returns
    -------
    Model
        With the observable ``"plaquette"``, the mean cosine, and its exact value.

    Examples
    --------
    >>> model = tb.models.u1_gauge((4, 4), beta=1 + 0.5j)
    >>> print(np.round(model.exact["plaquette"], 4))
    (0.4754+0.1772j)
    """
    shape = _limits.lattice_shape(shape, (2,), "(4, 4)")
    volume = math.prod(shape)
    _limits.variables(2 * volume, "the sizes in shape")
    beta = _limits.complex_number("beta", beta)
    if abs(beta) > _MAX_BETA:
        raise ValueError(f"beta must be at most {_MAX_BETA:g} in size, got {beta!r}; lower it.")

    def plaquette(angles: jax.Array) -> jax.Array:
        first, second = angles
        return jnp.mean(jnp.cos(first + jnp.roll(second, -1, 0) - jnp.roll(first, -1, 1) - second))

    mean, log_integral = _exact(volume, beta)
    return Model(
        lambda angles: -beta * volume * plaquette(angles),
        np.zeros((2, *shape)),
        {"plaquette": plaquette},
        period=2 * math.pi,
        exact={} if mean is None else {"plaquette": mean},
        exact_log_integral=log_integral,
        name="u1_gauge",
        parameters={"shape": shape, "beta": beta},
    )


def _exact(volume: int, beta: complex) -> tuple[complex, complex] | tuple[None, None]:
    """From ``Z = (2 pi)**(2 V) sum_n I_n(beta)**V``; None where that sum cancels to nothing."""
    highest = 30 + 2 * math.ceil(abs(beta))
    bessel = special.ive(np.arange(-highest - 1, highest + 2), beta)
    scale = abs(bessel).max()
    terms, slopes = bessel[1:-1] / scale, (bessel[:-2] + bessel[2:]) / (2 * scale)
    total = np.sum(terms**volume)
    if abs(total) < 1e-8:
        return None, None
    log_scale = math.log(scale) + abs(beta.real) + 2 * math.log(2 * math.pi)
    return complex(terms ** (volume - 1) @ slopes / total), volume * log_scale + np.log(total)
