"""The special functions at complex points, with three derivatives, against mpmath."""

import jax
import mpmath
import numpy as np
import pytest

from thimble_blackjax.geometry import special

RANDOM = np.random.default_rng(0)
NEAR = np.geomspace(1e-3, 6, 14) * np.exp(2j * np.pi * RANDOM.random(14))
POINTS = np.concatenate([NEAR, [0.19, 0.21j, 1.5, -2.5 + 1e-9j, -2.5 - 1e-9j, 3j, -7.3 + 4j]])
FAR = np.array([24.9, 25.1 + 1j, 3 - 26j, -26 + 2j, -101 + 3j, 400 - 30j, 1e6 + 1e5j])


def bessel(order):
    return lambda z: mpmath.besseli(order, z) * mpmath.exp(-z)


def log_ndtr(z):
    tail = mpmath.erfc(z / mpmath.sqrt(2)) / 2
    return mpmath.log1p(-tail) if z.real > 0 else mpmath.log(mpmath.erfc(-z / mpmath.sqrt(2)) / 2)


CASES = {
    "loggamma": (special.loggamma, mpmath.loggamma, [*FAR, -3 + 300j]),
    "erf": (special.erf, mpmath.erf, [1e-30j]),
    "erfc": (special.erfc, mpmath.erfc, [20 + 1j]),
    "erfcx": (special.erfcx, lambda z: mpmath.exp(z * z) * mpmath.erfc(z), []),
    "log_ndtr": (special.log_ndtr, log_ndtr, [12 + 1j]),
    "i0e": (special.bessel(0), bessel(0), FAR[:4]),
    "i1e": (special.bessel(1), bessel(1), FAR[:4]),
}


@pytest.mark.parametrize("name", CASES)
@mpmath.workdps(30)
def test_values_and_derivatives(name):
    function, exact, further = CASES[name]
    points = np.concatenate([POINTS, further])
    known = np.array([list(mpmath.diffs(exact, mpmath.mpc(z), 3)) for z in points], complex)
    for order, tolerance in enumerate([1e-13, 1e-11, 1e-9, 1e-7]):
        compiled = jax.jit(
            jax.vmap(function), compiler_options={"xla_backend_optimization_level": 0}
        )
        gaps = np.asarray(compiled(points)) - known[:, order]
        if name == "log_ndtr" and not order:
            gaps -= 2j * np.pi * np.round(gaps.imag / (2 * np.pi))
        floor = 1e-2 * (order > 0 or name in ("loggamma", "i1e")) * (1 + 99 * (name == "loggamma"))
        assert np.all(abs(gaps) <= tolerance * (abs(known[:, order]) + floor)), order
        function = jax.grad(function, holomorphic=True)


def test_the_far_left_tail_of_the_normal_keeps_its_digits():
    points = np.array([-99 + 1j, -101 + 3j, -1e8 + 0j])
    values, slopes = jax.vmap(jax.value_and_grad(special.log_ndtr, holomorphic=True))(points)
    with mpmath.workdps(50):
        known = [log_ndtr(mpmath.mpc(z)) for z in points]
        hazards = [
            mpmath.npdf(mpmath.mpc(z)) / mpmath.exp(x) for z, x in zip(points, known, strict=True)
        ]
    assert np.allclose(values.real, np.array(known, complex).real, rtol=1e-14)
    assert np.allclose(slopes, np.array(hazards, complex), rtol=1e-11)


def test_the_factor_of_a_complex_symmetric_matrix():
    real, imaginary = RANDOM.normal(size=(2, 3, 5, 5))
    lower = np.tril(real + 0.3j * imaginary, -1) + np.eye(5) * (2 + 0.5j * imaginary)
    assert np.allclose(special.cholesky(np.tril(lower @ lower.mT)), lower, atol=1e-13)
