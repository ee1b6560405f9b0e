"""Each rule of the continuation, against the real function that it continues."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from continued import continuation, errors
from jax import lax
from jax.scipy import linalg, special

import thimble_blackjax as tb
from thimble_blackjax.geometry import primitives
from thimble_blackjax.geometry.rules import Doubt, NoRule

CENTER = np.array([0.05, -0.03, 0.6, -0.8])  # the circle takes the first two through zero
MATRIX = np.random.default_rng(0).normal(size=(4, 4))
WEIGHTS = np.array([1.0, 0.3 - 2j, -0.7j, 2.0])


def field(x):
    return (x + 1.5) * jnp.exp(1j * x[::-1]) + 0.3j


def covariance(x):
    return MATRIX @ MATRIX.T + jnp.diag(jnp.exp(x)) + jnp.outer(x, x)


@jax.custom_jvp
def wrong_slope(x):
    return jnp.abs(field(x)) ** 2


wrong_slope.defjvps(lambda change, result, x: change)


@jax.custom_vjp
def clipped_slope(x):
    return jnp.sin(x)


clipped_slope.defvjp(lambda x: (jnp.sin(x), None), lambda _, back: (jnp.clip(back, -0.1, 0.1),))


def scanned(x):
    def step(carry, each):
        phi, count, total = carry
        return (
            jnp.conj(phi) * each / 2 + x[0],
            count + 0.5,
            total + abs(phi) ** 2,
        ), phi.imag * count

    (phi, _, total), parts = lax.scan(step, (1j, 0.0, 0.0), field(x), reverse=True)
    return phi + total + parts @ x


PARTS = {
    "modulus": lambda x: abs(field(x)) + abs(field(x)) ** 3 + jnp.sign(field(x)),
    "vdot": lambda x: jnp.vdot(field(x), WEIGHTS * jnp.roll(field(x), 1)),
    "parts": lambda x: field(x).real * (WEIGHTS / field(x)).imag - (2 - field(x)).conj(),
    "angle": lambda x: jnp.angle(field(x)) + jnp.arctan2(x, -2 + x) * (np.arange(4) > 1),
    "norms": lambda x: jnp.linalg.norm(field(x)) + jnp.var(field(x)) + jnp.hypot(x, 2) + jnp.std(x),
    "even powers": lambda x: abs(x) ** 2 + (abs(x) / 3)[::-1] ** 4.0 + jnp.square(abs(x + 1j * x)),
    "complex functions": lambda x: (jnp.log(field(x)) + field(x) ** x + jnp.sqrt(field(x))).real,
    "on the cut": lambda x: jnp.log(x - 3 + 0j).real + abs(jnp.sqrt(x - 3 + 0j)),
    "fft": lambda x: WEIGHTS * abs(jnp.fft.fft(field(x))) ** 2 + jnp.fft.ifft(x).imag * x,
    "real fft": lambda x: x * jnp.fft.irfft(jnp.fft.rfft(x) ** 2 * WEIGHTS[1:]),
    "indexing": lambda x: jnp.zeros(3).at[1].set(x[0]).at[np.array([0, 0, 2])].add(x[1:] ** 2) ** 2,
    "convolution": lambda x: jnp.convolve(x, jnp.cumsum(x)) + jnp.prod(x) + jnp.pad(x, (1, 2)),
    "softplus": lambda x: jax.nn.softplus(x) * jax.nn.log_sigmoid(x) + jax.nn.mish(x),
    "by hand": lambda x: jnp.maximum(x, 0) + jnp.log1p(jnp.exp(-abs(x))),
    "softmax": lambda x: jax.nn.softmax(x) * jax.nn.log_softmax(x) + jax.nn.logsumexp(x),
    "activations": lambda x: jax.nn.gelu(x, False) + jax.nn.silu(x) + jax.nn.squareplus(x),
    "logarithms": lambda x: (
        jax.nn.log1mexp(x + 2) + special.logit(x / 4 + 0.5) + lax.cumlogsumexp(x)
    ),
    "gamma": lambda x: special.gammaln(x / 4 - 1.5) + special.betaln(jnp.exp(x), 2.0),
    "digamma": lambda x: (
        special.digamma(x + 2) + special.polygamma(1, x + 3) + special.gamma(x + 3)
    ),
    "erf": lambda x: (
        special.erf(x) * special.erfc(x) + special.ndtr(x) + special.log_ndtr(9 * x - 1) / 99
    ),
    "bessel": lambda x: special.i0e(x + 2) + special.i1e(x - 2) + jnp.i0(x) + jnp.sinc(x),
    "cholesky": lambda x: linalg.cho_solve(linalg.cho_factor(covariance(x)), x),
    "solve": lambda x: (
        jnp.linalg.solve(covariance(x), field(x)).real + jnp.linalg.inv(covariance(x))
    ),
    "positive solve": lambda x: linalg.solve(covariance(x), x, assume_a="pos"),
    "slogdet": lambda x: (
        jnp.linalg.slogdet(-covariance(x)[1:, 1:])[1] + jnp.linalg.det(covariance(x))
    ),
    "complex slogdet": lambda x: jnp.linalg.slogdet(9 * MATRIX + jnp.diag(field(x)))[1],
    "log_det": lambda x: tb.linalg.log_det(-covariance(x)[1:, 1:]).real,
    "expm": lambda x: abs(linalg.expm(1j * jnp.outer(x, x + 1))) ** 2,
    "scan": scanned,
    "cond": lambda x: lax.cond(
        x[0] > 0, lambda: abs(field(x)) ** 2, lambda: (field(x) * field(x).conj()).real
    ),
    "checkpoint": jax.checkpoint(jax.jit(lambda x: field(x).conj() ** 2)),
    "custom rules": lambda x: wrong_slope(x) + clipped_slope(x) + lax.stop_gradient(x**2),
    "vmap": lambda x: jax.vmap(special.betaln, (0, None))(jnp.exp(jnp.outer(x, x)), 2.0) * MATRIX,
    "grad": jax.grad(lambda x: jnp.linalg.solve(covariance(x), x) @ jax.nn.softplus(x)),
    "away from kinks": lambda x: jnp.sort(x)[0] * x.max() + (x + 7) % 5 + lax.clamp(-2.0, x, 2.0),
}


@pytest.mark.parametrize("name", PARTS)
def test_a_continuation_is_analytic_and_has_the_real_values(name):
    assert errors(PARTS[name], CENTER) < 1e-10


def test_every_function_of_one_number_in_the_table():
    listed = {*primitives.ENTIRE, *primitives.MEROMORPHIC, *primitives.BRANCHED}
    functions = []
    for name in sorted(listed - {"real", "imag", "is_finite"}):
        try:
            is_unary = jax.eval_shape(getattr(lax, name), CENTER).shape == CENTER.shape
        except (TypeError, ValueError, AttributeError):
            continue
        functions += [(getattr(lax, name), 1.5 if name == "acosh" else 0.5)] * is_unary
    assert len(functions) > 20
    assert errors(lambda x: sum(f(x / 5 + middle) for f, middle in functions), CENTER) < 1e-10


def test_a_counted_while_loop():
    def looped(x):
        return lax.while_loop(
            lambda c: c[0] < 2.5, lambda c: (c[0] + 1, c[1].conj() * x + 1j), (0.0, field(x))
        )[1]

    assert errors(looped, CENTER, slopes=False) < 1e-10


@pytest.mark.parametrize(
    "kinked", [jnp.abs, jax.nn.relu, jnp.floor, jax.nn.elu, lambda x: x[:2].max()]
)
def test_the_check_fails_on_a_kink_which_stays_in_doubt(kinked):
    assert errors(kinked, CENTER) > 1e-6
    assert continuation(kinked, CENTER).doubt is Doubt.ANY


@pytest.mark.parametrize(
    ("function", "is_smooth"),
    [
        (lambda x: jnp.where(jnp.exp(x) > 0, jnp.log(1 + x**2), -jnp.inf), True),
        (lambda x: jnp.log1p(-jnp.clip(jax.nn.sigmoid(x), 1e-308, 1 - 2e-16)), True),
        (lambda x: abs(x[0] + 1j * x[1]) ** 4 / (2 + jnp.cos(x)) + jax.nn.logsumexp(x), True),
        (lambda x: special.gammaln(jax.nn.softplus(x)) * jnp.sqrt(1 + x @ x), True),
        (lambda x: jnp.where(x**2 * np.arange(4) > 0, 1, 2), False),
        (lambda x: jnp.clip(jax.nn.sigmoid(x), 1e-3, 1), False),
        (lambda x: jnp.maximum(x, 1e-308), False),
        (lambda x: jnp.where(jnp.sqrt(x) >= 0, 1, 2), False),
        (lambda x: jnp.sqrt(x @ x), False),
        (lambda x: abs(x[0] + 1j * x[1]) ** 3, False),
        (lambda x: 1 / (1 + jnp.cos(x)), False),
        (lambda x: lax.scan(lambda c, y: (c - 1, jnp.log(c)), jnp.exp(x[0]), x)[1], False),
        (lambda x: lax.cond(x[0] > 0, jnp.sin, jnp.cos, x), False),
    ],
)
def test_ranges_prove_only_what_is_smooth(function, is_smooth):
    assert (continuation(function, CENTER).doubt is Doubt.NONE) == is_smooth


@pytest.mark.parametrize(
    ("function", "name"),
    [
        (lambda x: jnp.linalg.eigvalsh(covariance(x)), "eigvalsh"),
        (lambda x: special.gammainc(2.0, x), "igamma"),
        (lambda x: linalg.lu(covariance(x))[1], "lu"),
        (lambda x: lax.while_loop(lambda y: y @ y < 9, lambda y: 2 * y, x), "a while_loop"),
        (lambda x: jax.pure_callback(np.sin, jax.typeof(x), x), "pure_callback"),
        (lambda x: jax.new_ref(x)[...], "a mutable array"),
    ],
)
def test_an_operation_without_a_rule_is_named_with_its_line(function, name):
    with pytest.raises(
        NoRule, match=f"{name}.*, at test_continuation.py:{function.__code__.co_firstlineno}"
    ):
        continuation(function, CENTER)
