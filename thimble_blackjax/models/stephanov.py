"""Stephanov's chiral random matrix model of QCD at finite density."""

import math
from fractions import Fraction

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax import linalg
from thimble_blackjax._core import checks
from thimble_blackjax.model.model import Model
from thimble_blackjax.models import _limits
from thimble_blackjax.models._recipe import shipped


@shipped
def stephanov(n: int = 2, mass: float = 0.004, mu: float = 0.75) -> Model:
    """A chiral random matrix model of QCD at finite density.

    ``S = n tr(X'X) - n mu**2 - log det(mass**2 + (X - i mu)(X' - i mu))`` for a complex
    ``n`` by ``n`` matrix ``X`` with adjoint ``X'``. A position has shape ``(2, n, n)``: the real
    and imaginary parts of ``X``, each of which the flow makes complex.

    Parameters
    ----------
    n
        Size of the matrix, at most 64.
    mass
        Quark mass.
    mu
        Chemical potential.

    Returns
    -------
    Model
        With observables ``"condensate"`` and ``"density"``, and their exact values. They are
        the derivatives of ``-S / (2 n)`` by ``mass`` and by ``mu``.

    Examples
    --------
    >>> model = tb.models.stephanov(n=2, mu=0.75)
    >>> model.size, sorted(model.exact)
    (8, ['condensate', 'density'])
    """
    n = checks.integer("n", n, 1, 64)
    mass = checks.number("mass", mass)
    mu = checks.number("mu", mu)
    _limits.check_size("mass", mass)
    _limits.check_size("mu", mu)
    mass_term, mu_term = mass**2 * np.eye(n), mu * np.eye(n)

    def blocks(parts: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """``X - i mu``, ``X' - i mu`` and the matrix whose determinant is the weight."""
        real, imaginary = parts
        upper = real + 1j * (imaginary - mu_term)
        lower = (real - 1j * (imaginary + mu_term)).T
        return upper, lower, upper @ lower + mass_term

    def action(parts: jax.Array) -> jax.Array:
        return n * (jnp.sum(parts * parts) - mu**2) - linalg.log_det(blocks(parts)[2])

    def condensate(parts: jax.Array) -> jax.Array:
        return mass / n * jnp.trace(linalg.inverse(blocks(parts)[2]))

    def density(parts: jax.Array) -> jax.Array:
        upper, lower, matrix = blocks(parts)
        return mu - 0.5j / n * jnp.sum(linalg.inverse(matrix).T * (upper + lower))

    exact, log_integral = _exact(n, mass, mu)
    return Model(
        action,
        # X = 0 would be a zero of the determinant at mass = mu; X = 1 is one for no real mu.
        np.stack([np.eye(n), np.zeros((n, n))]),
        {"condensate": condensate, "density": density},
        exact=exact,
        exact_log_integral=log_integral,
        name="stephanov",
        parameters={"n": n, "mass": mass, "mu": mu},
    )


def _exact(n: int, mass: float, mu: float) -> tuple[dict[str, float], complex]:
    """The derivatives and the logarithm of ``Z = (pi / n)**(n**2) exp(n mu**2) P / n**n``.

    Here ``P = sum_k C(n, k) k! (-n mu**2)**(n - k) L_k(-n mass**2)`` with Laguerre
    polynomials ``L_k``. The terms cancel badly, so they are summed as exact fractions.
    """
    x, y = n * Fraction(mass) ** 2, -n * Fraction(mu) ** 2
    total = by_x = by_y = Fraction(0)
    for k in range(n + 1):
        coefficients = [Fraction(math.comb(k, j), math.factorial(j)) for j in range(k + 1)]
        laguerre = sum(c * x**j for j, c in enumerate(coefficients))
        slope = sum(j * c * x ** (j - 1) for j, c in enumerate(coefficients) if j)
        total += math.perm(n, k) * y ** (n - k) * laguerre
        by_x += math.perm(n, k) * y ** (n - k) * slope
        by_y += math.perm(n, k) * (n - k) * y ** max(n - k - 1, 0) * laguerre
    if total == 0:
        raise ValueError(f"mu = {mu!r} is a zero of the partition function; pass another value.")
    log_total = math.log(abs(total.numerator)) - math.log(total.denominator)
    log_total += n * (n * math.log(math.pi / n) + mu**2 - math.log(n))
    means = {"condensate": mass * float(by_x / total), "density": mu * float(1 - by_y / total)}
    return means, complex(log_total, math.pi * (total < 0))
