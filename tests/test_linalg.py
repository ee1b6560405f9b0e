"""tb.linalg against NumPy, mpmath and JAX's own derivatives."""

import functools
import warnings

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from scipy.linalg import expm

import thimble_blackjax as tb
from thimble_blackjax import linalg
from thimble_blackjax.geometry import operations
from thimble_blackjax.geometry.markers import sites


def random(*shape, seed=0):
    real, imaginary = np.random.default_rng(seed).normal(size=(2, *shape))
    return real + 1j * imaginary


def chain(matrices, size):
    return functools.reduce(lambda total, each: each @ total, matrices, np.eye(size))


@pytest.mark.parametrize("size", [1, 5, 12])  # plain loops, and LAPACK
def test_log_det_and_inverse_match_numpy(size):
    matrices = random(2, 3, size, size)
    matrices[0, 0] = np.eye(size)[np.roll(np.arange(size), 2)]  # this needs pivoting
    matrices[0, 1] *= 1e120  # its determinant overflows
    sign, modulus = np.linalg.slogdet(matrices)
    value = np.asarray(linalg.log_det(matrices))
    np.testing.assert_allclose(np.exp(value - modulus), sign, atol=1e-11)
    assert np.all(abs(value.imag) <= np.pi + 1e-12)
    assert abs(linalg.inverse(matrices) @ matrices - np.eye(size)).max() < 1e-12


@pytest.mark.parametrize("size", [3, 12])
def test_a_singular_matrix_has_no_weight(size):
    matrix = random(size, size)
    matrix[:, 1] = 0
    assert complex(linalg.log_det(matrix)).real == -np.inf
    assert not np.isfinite(linalg.inverse(matrix)).all()


def test_second_derivatives_are_right_and_share_one_factorisation():
    base, directions = random(12, 12), random(12, 12, 3, seed=1)

    def hessian(log_det):
        return jax.hessian(lambda z: log_det(base + directions @ z), holomorphic=True)

    ours, theirs = hessian(linalg.log_det), hessian(lambda m: jnp.log(jnp.linalg.det(m)))
    point = np.zeros(3, complex)
    np.testing.assert_allclose(jax.jit(ours)(point), jax.jit(theirs)(point), rtol=1e-10)
    used = [e.primitive.name for e, _ in operations.equations(jax.make_jaxpr(ours)(point).jaxpr)]
    assert used.count("lu") == 1


def test_tiny_matrices_call_no_library():
    slope = jax.jit(jax.grad(linalg.fermion_log_det, holomorphic=True))
    assert "lapack" not in slope.lower(random(6, 4, 4)).as_text()
    assert "lapack" in slope.lower(random(6, 12, 12)).as_text()


@pytest.mark.parametrize(("n_time", "size", "group"), [(1, 2, 1), (7, 3, 3), (3, 9, 1)])
def test_short_products_match_the_definitions(n_time, size, group):
    slices = random(n_time, size, size)
    matrix = np.eye(size) + chain(slices, size)
    value = linalg.fermion_log_det(slices, group)
    np.testing.assert_allclose(np.exp(value), np.linalg.det(matrix), rtol=1e-10)
    for t, pair in enumerate(zip(*linalg.greens_functions(slices, group), strict=True)):
        before, after = chain(slices[:t], size), chain(slices[t:], size)
        expected = np.linalg.inv(np.eye(size) + before @ after), before @ np.linalg.inv(matrix)
        np.testing.assert_allclose(pair, expected, atol=1e-11)


@pytest.mark.parametrize(("size", "n_time", "group"), [(4, 200, 10), (10, 20, 1)])
def test_beta_times_bandwidth_of_200_keeps_eight_digits(size, n_time, group):
    ring = np.roll(np.eye(size), 1, 0) + np.roll(np.eye(size), -1, 0)
    step = 50 / n_time
    fields = np.exp(0.3 * np.sqrt(step) * random(n_time, 1, size))
    slices, t = expm(step * (ring + 0.3 * np.eye(size))) * fields, n_time // 2 + 1
    with mpmath.workdps(150):
        exact = [mpmath.matrix(each.tolist()) for each in slices]
        before, after = (
            functools.reduce(lambda total, each: each * total, part)
            for part in (exact[:t], exact[t:])
        )
        matrix = mpmath.eye(size) + after * before
        log_det = complex(mpmath.log(mpmath.det(matrix)))
        expected = [(mpmath.eye(size) + before * after) ** -1, before * matrix**-1]
        equal_time, displaced = (np.array(each.tolist(), complex) for each in expected)

    naive = np.linalg.slogdet(np.eye(size) + chain(slices, size)).logabsdet
    assert abs(naive - log_det.real) > 1
    function = jax.value_and_grad(lambda b: linalg.fermion_log_det(b, group), holomorphic=True)
    value, slopes = jax.jit(function)(slices)
    assert abs(value - log_det) < 1e-8
    ours = [each[t] for each in linalg.greens_functions(slices, group)]
    # The derivative by a slice gives the equal-time function by another route.
    ours.append(np.eye(size) - slopes[t].T @ slices[t])
    for found, wanted in zip(ours, (equal_time, displaced, equal_time), strict=True):
        assert abs(found - wanted).max() < 1e-8 * abs(wanted).max()


def test_the_gradient_loses_no_more_digits_than_the_value():
    slices = expm(np.array([[0.2, 1.0], [1.0, 0.2]])) * np.exp(0.3 * random(40, 1, 2))
    slope = jax.jit(jax.grad(linalg.fermion_log_det, holomorphic=True), static_argnums=1)
    np.testing.assert_allclose(slope(slices, 10), slope(slices, 1), atol=1e-6)  # a group spans e^20


def test_second_derivatives_of_a_long_product_are_stable():
    hop, (phi, direction) = expm(np.array([[0.2, 1.0], [1.0, 0.2]])), 0.3 * random(2, 100, 1, 2)
    slope = jax.grad(lambda z: linalg.fermion_log_det(hop * jnp.exp(z), 4), holomorphic=True)
    both = jax.jit(lambda z: jax.jvp(slope, (z,), (direction,)))
    ahead, behind = (both(phi + step * direction)[0] for step in (1e-5, -1e-5))
    np.testing.assert_allclose(both(phi)[1], (ahead - behind) / 2e-5, atol=1e-7)


def test_the_program_does_not_grow_with_the_slices():
    def length(n_time):
        def total(slices):
            return linalg.fermion_log_det(slices, 4) + linalg.greens_functions(slices, 4)[1].sum()

        traced = jax.make_jaxpr(jax.grad(total, holomorphic=True))(random(n_time, 3, 3))
        return sum(1 for _ in operations.equations(traced.jaxpr))

    assert length(4000) == length(16)


def test_precision_does_not_depend_on_the_global_flag():
    with jax.enable_x64(False):
        assert abs(complex(linalg.log_det([[1 + 1e-12]])) - 1e-12) < 1e-15
        with pytest.raises(ValueError, match="tb.linalg.inverse needs float64"):
            jax.jit(linalg.inverse)(np.eye(2))


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (linalg.log_det, [np.ones((2, 3))], r"matrix must have shape \(..., n, n\)"),
        (linalg.inverse, ["text"], "matrix must be an array of numbers"),
        (linalg.fermion_log_det, [np.eye(2)], "slices must have shape"),
        (linalg.greens_functions, [np.ones((0, 2, 2))], "no empty axis"),
        (linalg.fermion_log_det, [np.ones((3, 2, 2)), 0], "group must be a whole number"),
    ],
)
def test_bad_arguments_are_named(function, arguments, message):
    with pytest.raises(ValueError, match=message):
        function(*arguments)


def matrix_of(x):
    """Its determinant is 1 + x**2, and the best pivot changes at x = 1."""
    return x * np.eye(2) + np.array([[0, 1], [-1, 0]])


def slices_of(x):
    return jnp.stack([matrix_of(x) - np.eye(2), np.eye(2)])


def shift_past_the_zero(term, observable=jnp.sin):
    model = tb.Model(lambda x: x * x / 2 + term(x), 0.3, {"o": observable})
    return tb.sample(model, seed=0, plane=1.5, flow_time=0, num_draws=1000, progress_bar=False)


def test_a_contour_may_cross_a_zero_of_the_weight():
    idata = shift_past_the_zero(
        lambda x: -linalg.fermion_log_det(slices_of(x)),
        lambda x: linalg.inverse(matrix_of(x))[1, 0],
    )
    result = tb.estimate(idata)["o"]
    assert abs(result.value.real - 0.5) < 3 * result.error.real < 0.2


@pytest.mark.parametrize(
    ("term", "observable", "name"),
    [
        (lambda x: linalg.log_det(matrix_of(x)), jnp.sin, "log_det"),
        (lambda x: -linalg.fermion_log_det(slices_of(x)) / 2, jnp.sin, "fermion_log_det"),
        (jnp.zeros_like, lambda x: linalg.greens_functions(slices_of(x))[0], "greens_functions"),
        (
            jnp.zeros_like,
            jax.grad(lambda x: linalg.log_det(matrix_of(x)), holomorphic=True),
            "log_det",
        ),
    ],
)
def test_a_contour_may_not_cross_a_pole_or_a_cut(term, observable, name):
    with pytest.raises(ValueError, match=f"tb.linalg.{name}"):
        shift_past_the_zero(term, observable)


def test_only_the_determinant_is_searched():
    found = sites(tb.Model(lambda x: x * x - linalg.fermion_log_det(slices_of(x)), 0.3).flat)
    assert [(site.operation, site.size) for site in found] == [("tb.linalg.fermion_log_det", 1)] * 2


def test_rounding_errors_at_large_fields_are_not_taken_for_poles():
    hop = expm(0.375 * (1 - np.eye(4)))

    def action(x):
        return jnp.sum(x * x) / 2 - linalg.fermion_log_det(hop * jnp.exp(x)[:, None], 8)

    with warnings.catch_warnings(action="error"):
        tb.Model(action, np.zeros((16, 4)))
