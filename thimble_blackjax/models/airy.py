"""The Airy integral, whose integrand is a pure phase on the real line."""

import jax
import numpy as np
from scipy import special

from thimble_blackjax._core import checks
from thimble_blackjax.model.model import Model
from thimble_blackjax.models._recipe import shipped


@shipped
def airy(t: float = 1.0) -> Model:
    """The Airy integral: one variable, purely oscillatory.

    ``S = -i (x**3 / 3 + t x)``, so that ``Z = 2 pi Ai(t)``.

    Parameters
    ----------
    t
        Argument of the Airy function. One thimble contributes above 0, and two below.

    Returns
    -------
    Model
        With the observable ``"x"`` and its exact value ``-i Ai'(t) / Ai(t)``.

    Examples
    --------
    >>> model = tb.models.airy(t=1.0)
    >>> model.size, sorted(model.exact)
    (1, ['x'])
    """
    t = checks.number("t", t)
    if abs(t) > 1e5:  # SciPy's Airy functions give NaN from about 1e6
        raise ValueError(f"t must lie between -1e5 and 1e5, got {t!r}; pass a value in range.")

    def action(x: jax.Array) -> jax.Array:
        return x * (x * x * (-1j / 3) - 1j * t)

    # The scaled functions do not underflow, but exist for positive arguments only.
    value, slope, _, _ = special.airye(t) if t > 0 else special.airy(t)
    return Model(
        action,
        np.zeros(()),
        {"x": lambda x: x},
        exact={"x": complex(0, -slope / value)},
        exact_log_integral=np.log(2 * np.pi * value + 0j) - 2 / 3 * max(t, 0) ** 1.5,
        name="airy",
        parameters={"t": t},
    )
