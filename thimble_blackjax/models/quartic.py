"""A quartic integral in one variable with a complex mass term."""

import math

import jax
import numpy as np
from scipy import special

from thimble_blackjax._core import checks
from thimble_blackjax.model.model import Model
from thimble_blackjax.models import _limits
from thimble_blackjax.models._recipe import shipped


@shipped
def quartic(sigma: complex = -2 + 4j, coupling: float = 1.0) -> Model:
    """A quartic integral in one variable with a complex mass term.

    ``S = sigma x**2 / 2 + coupling x**4 / 4``.

    Parameters
    ----------
    sigma
        Complex coefficient of the quadratic term.
    coupling
        Coefficient of the quartic term; 0 needs a positive real part of ``sigma``.

    Returns
    -------
    Model
        With the observable ``"x2"``, the square of the variable, and its exact value.

    Examples
    --------
    >>> model = tb.models.quartic(sigma=1 + 2j)
    >>> model.size, sorted(model.exact)
    (1, ['x2'])
    """
    sigma = _limits.complex_number("sigma", sigma)
    _limits.check_size("sigma", sigma)
    coupling = checks.number("coupling", coupling, 0)
    if coupling == 0 and sigma.real <= 0:
        raise ValueError(
            f"sigma needs a positive real part at coupling 0, got {sigma!r}; raise either."
        )

    def action(x: jax.Array) -> jax.Array:
        square = x * x
        return square * (sigma / 2 + coupling / 4 * square)

    moment = _second_moment(sigma, coupling)
    return Model(
        action,
        np.zeros(()),
        {"x2": lambda x: x * x},
        exact={"x2": moment} if np.isfinite(moment) else {},
        exact_log_integral=lambda: _log_integral(sigma, coupling),
        name="quartic",
        parameters={"sigma": sigma, "coupling": coupling},
    )


def _log_integral(sigma: complex, coupling: float) -> complex | None:
    """From Bessel functions of order 1/4; None where SciPy's fail."""
    if sigma.imag < 0:  # keeps z on the upper side of the Bessel functions' cut
        mirrored = _log_integral(sigma.conjugate(), coupling)
        return mirrored and mirrored.conjugate()
    if sigma.real >= 0 and coupling < 1e-6 * abs(sigma) ** 2:
        return np.log(2 * np.pi / sigma) / 2 - 3 * coupling / (4 * sigma**2)
    z = sigma**2 / (8 * coupling)
    if z == 0:
        return math.lgamma(0.25) - math.log(4 * coupling) / 4
    if sigma.real >= 0:
        value = np.log(np.sqrt(sigma / (2 * coupling)) * special.kve(0.25, z))
    else:
        bessel = special.ive([0.25, -0.25], z).sum()
        value = np.log(np.pi / 2 * np.sqrt(-sigma / coupling) * bessel) + z + abs(z.real)
    return value if np.isfinite(value) else None


def _second_moment(sigma: complex, coupling: float) -> complex:
    """``-2 d log Z / d sigma``, where Z is a Bessel function of order 1/4."""
    if sigma.imag < 0:  # keeps z on the upper side of the Bessel functions' cut
        return _second_moment(sigma.conjugate(), coupling).conjugate()
    if sigma.real >= 0 and coupling < 1e-6 * abs(sigma) ** 2:  # the closed form cancels here
        return (1 - 3 * coupling / sigma**2) / sigma
    z = sigma**2 / (8 * coupling)
    if z == 0:
        return complex(2 * math.gamma(0.75) / math.gamma(0.25) / math.sqrt(coupling))
    if sigma.real >= 0:
        ratio = special.kve(0.75, z) / special.kve(0.25, z)
    else:
        ratio = -special.ive([0.75, -0.75], z).sum() / special.ive([0.25, -0.25], z).sum()
    return complex(sigma / (2 * coupling) * (ratio - 1))
