"""Functions that JAX has for real numbers only, at complex ones.

Each is a named call, which the search for singularities does not enter: `primitives` says where it
is singular. Their derivatives are closed forms, which compile faster than those of a series.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import Polynomial

SPECIAL = "tb.special."  # begins the name of each call

Function = Callable[[jax.Array], jax.Array]

_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510)  # B2, B4...
_SHIFT = 10  # from here on, Stirling's series has every digit
_NUM_WEIDEMAN = 40
_BESSEL_NODES, _BESSEL_TERMS, _BESSEL_FAR = 32, 16, 25.0


def _named(name: str, function: Callable) -> Callable:
    def call(z: jax.Array) -> jax.Array:
        return function(z)

    call.__name__ = SPECIAL + name
    return jax.jit(call)


def _special(name: str, value: Function, slope: Callable[..., jax.Array]) -> Function:
    """A function whose derivative is ``slope(argument, result)``."""
    function = jax.custom_jvp(value)
    function.defjvps(lambda tangent, result, z: tangent * slope(z, result))
    return _named(name, function)


def _horner(coefficients: Sequence[float] | np.ndarray, z: jax.Array) -> jax.Array:
    """The coefficients rise in order."""
    total = jnp.full_like(z, coefficients[-1])
    for coefficient in coefficients[-2::-1]:
        total = total * z + complex(coefficient)
    return total


def side(z: jax.Array) -> jax.Array:
    """1 on and above the real axis, and -1 below it."""
    return jnp.where(z.imag < 0, -1.0, 1.0)


def _turn(z: jax.Array) -> jax.Array:
    """exp(±2 pi i z) - 1, with the sign for which it cannot overflow."""
    return jnp.expm1(2j * np.pi * side(z) * (z - jnp.round(z.real)))


def _loggamma(z: jax.Array) -> jax.Array:
    is_left = z.real < 0
    w = jnp.where(is_left, 1 - z, z)
    far = w + _SHIFT
    series = [b / ((2 * k + 2) * (2 * k + 1)) for k, b in enumerate(_BERNOULLI)]
    value = (far - 0.5) * jnp.log(far) - far + math.log(2 * np.pi) / 2
    value += _horner(series, 1 / far**2) / far
    # Two factors in the right half plane have a product that stays off the cut.
    pairs = w[..., None] + np.arange(0, _SHIFT, 2)
    value -= jnp.log(pairs * (pairs + 1)).sum(axis=-1)
    log_sine = jnp.log(-_turn(z) / 2) + 1j * np.pi * side(z) * (0.5 - z)
    return jnp.where(is_left, math.log(np.pi) - log_sine - value, value)


def _polygamma(order: int, z: jax.Array) -> jax.Array:
    is_left, factorial, sign = z.real < 0, math.factorial, (-1) ** (order + 1)
    w = jnp.where(is_left, 1 - z, z)
    shift = _SHIFT + 2 * order
    inverse = 1 / (w + shift)
    series = [
        b * factorial(2 * k + order + 1) / factorial(2 * k + 2) for k, b in enumerate(_BERNOULLI)
    ]
    value = factorial(order - 1) * inverse**order if order else jnp.log(inverse)
    value += inverse ** (order + 1) * (factorial(order) / 2 + inverse * _horner(series, inverse**2))
    value += factorial(order) * ((1 / (w[..., None] + np.arange(shift))) ** (order + 1)).sum(
        axis=-1
    )
    reflection = Polynomial(
        [0, np.pi]
    )  # the derivatives of pi cot(pi z), in powers of the cotangent
    for _ in range(order):
        reflection = reflection.deriv() * Polynomial([-np.pi, 0, -np.pi])
    cotangent = 1j * side(z) * (1 + 2 / _turn(z))
    return jnp.where(is_left, -value - _horner(reflection.coef, cotangent), sign * value)


@functools.cache
def polygamma(order: int) -> Function:
    """The derivative of `loggamma` of this order plus one."""
    value = functools.partial(_polygamma, order)
    return _special("digamma", value, lambda z, _: polygamma(order + 1)(z))


# The branch that is real on the positive axis, and cut along the negative one.
loggamma = _special("gammaln", _loggamma, lambda z, _: polygamma(0)(z))


@functools.cache
def _weideman() -> tuple[float, np.ndarray]:
    """The scale and the coefficients of Weideman's rational series for Faddeeva's function."""
    count, scale = 2 * _NUM_WEIDEMAN, math.sqrt(_NUM_WEIDEMAN / math.sqrt(2))
    angles = np.pi * np.arange(1 - count, count) / count
    nodes = scale * np.tan(angles / 2)
    waves = np.cos(np.outer(np.arange(1, _NUM_WEIDEMAN + 1), angles))
    return scale, waves @ (np.exp(-(nodes**2)) * (scale**2 + nodes**2)) / (2 * count)


def _right_erfcx(z: jax.Array) -> jax.Array:
    """erfcx of whichever of z and -z lies in the right half plane."""
    (scale, coefficients), z = _weideman(), jnp.where(z.real < 0, -z, z)
    inverse = 1 / (scale + z)
    return inverse * (2 * inverse * _horner(coefficients, (scale - z) * inverse) + np.pi**-0.5)


def _erfc(z: jax.Array) -> jax.Array:
    tail = jnp.exp(-z * z) * _right_erfcx(z)
    return jnp.where(z.real < 0, 2 - tail, tail)


def _erf(z: jax.Array) -> jax.Array:
    series = [2 / np.pi**0.5 * (-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(9)]
    return jnp.where(abs(z) < 0.2, z * _horner(series, z * z), 1 - _erfc(z))


def _erfcx(z: jax.Array) -> jax.Array:
    right = _right_erfcx(z)
    return jnp.where(z.real < 0, 2 * jnp.exp(z * z) - right, right)


def _log_ndtr(z: jax.Array) -> jax.Array:
    half = _right_erfcx(z / math.sqrt(2)) / 2
    return jnp.where(z.real < 0, jnp.log(half) - z * z / 2, jnp.log1p(-half * jnp.exp(-z * z / 2)))


def _hazard(z: jax.Array, log_ndtr: jax.Array) -> jax.Array:
    """Far to the left the two terms of the exponent cancel, and a series takes over."""
    is_far = z.real < -100
    far, exponent = jnp.where(is_far, z, -100), jnp.where(is_far, 0, -z * z / 2 - log_ndtr)
    series = -far * _horner([1, 1, -2, 10], 1 / far**2)
    return jnp.where(is_far, series, jnp.exp(exponent) / math.sqrt(2 * np.pi))


erf = _special("erf", _erf, lambda z, _: 2 / np.pi**0.5 * jnp.exp(-z * z))
erfc = _special("erfc", _erfc, lambda z, _: -2 / np.pi**0.5 * jnp.exp(-z * z))
erfcx = _special("erfcx", _erfcx, lambda z, result: 2 * z * result - 2 / np.pi**0.5)
log_ndtr = _special("log_ndtr", _log_ndtr, _hazard)


def _bessel(order: int, z: jax.Array) -> jax.Array:
    w = jnp.where(z.real < 0, -z, z)
    angles = np.pi * (np.arange(_BESSEL_NODES) + 0.5) / _BESSEL_NODES
    near = jnp.mean(jnp.exp(w[..., None] * (np.cos(angles) - 1)) * np.cos(order * angles), axis=-1)
    k = np.arange(1, _BESSEL_TERMS)
    series = np.append(1, np.cumprod((4 * order**2 - (2 * k - 1) ** 2) / (8 * k)))
    lesser = 1j * side(w) * (-1) ** order * jnp.exp(-2 * w) * _horner(series, 1 / w)
    far = (_horner(series, -1 / w) + lesser) / jnp.sqrt(2 * np.pi * w)
    value = jnp.where(abs(w) < _BESSEL_FAR, near, far)
    return jnp.where(z.real < 0, (-1) ** order * jnp.exp(2 * w) * value, value)


@functools.cache
def bessel(order: int) -> Function:
    """exp(-z) times the modified Bessel function I of a small whole order."""

    def slope(z: jax.Array, result: jax.Array) -> jax.Array:
        return (bessel(abs(order - 1))(z) + bessel(order + 1)(z)) / 2 - result

    return _special("bessel", functools.partial(_bessel, order), slope)


@jax.custom_jvp
@functools.partial(jnp.vectorize, signature="(n,n)->(n,n)")
def _cholesky(matrix: jax.Array) -> jax.Array:
    """LAPACK factorises only Hermitian matrices in this way, and not symmetric ones."""
    indices = jnp.arange(len(matrix))

    def add_row(index: jax.Array, upper: jax.Array) -> jax.Array:
        row = matrix[:, index] - (upper[:, index, None] * upper).sum(axis=0)
        return upper.at[index].set(jnp.where(indices < index, 0, row / jnp.sqrt(row[index])))

    return lax.fori_loop(0, len(matrix), add_row, jnp.zeros_like(matrix)).T


@_cholesky.defjvp
def _cholesky_slope(primals: tuple, tangents: tuple) -> tuple[jax.Array, jax.Array]:
    factor, (change,) = _cholesky(*primals), tangents
    solve = functools.partial(lax.linalg.triangular_solve, factor, lower=True)
    inner = solve(
        solve(jnp.tril(change) + jnp.tril(change, -1).mT, transpose_a=True), left_side=True
    )
    size = factor.shape[-1]
    return factor, factor @ (inner * (np.tri(size) - np.eye(size) / 2))


# The lower triangle L with L @ L.T equal to a symmetric matrix, of which it reads that triangle.
cholesky = _named("cholesky", _cholesky)

# Which way to write softplus. The two agree but for 2 pi i, beyond its branch points at ±i pi.
is_negative = _named("softplus", lambda gap: gap.real < 0)
# Choices that change nothing: a value at the limit of rounding, and a sum that is always one.
is_rounding = _named("guard", lambda gap: abs(gap) <= 1)
is_below = _named("guard", lambda gap: gap.real < 0)
