"""The shipped models: their exact answers against quadrature of the very actions."""

import inspect
import itertools

import jax
import numpy as np
import pytest
from scipy import special

from thimble_blackjax import models


def trapezoid(low, high, size):
    return np.linspace(low, high, size, endpoint=False), np.ones(size)


def hermite(scale, size):
    nodes, weights = special.roots_hermite(size)
    return scale * nodes, weights * np.exp(nodes**2)


def integrate(model, *rules):
    """Expectation values on a product grid; a single rule serves every variable."""
    shape = np.shape(model.initial_position)
    rules = rules if len(rules) > 1 else rules * int(np.prod(shape))
    nodes, weights = (np.meshgrid(*part, indexing="ij") for part in zip(*rules, strict=True))
    points = np.stack(nodes, -1).reshape(-1, *shape).astype(complex)
    action, values = jax.jit(
        jax.vmap(lambda x: (model.action(x), {k: f(x) for k, f in model.observables.items()}))
    )(points)
    weight = np.prod(weights, axis=0).ravel() * np.exp(-np.asarray(action))
    return {name: weight @ np.asarray(value) / weight.sum() for name, value in values.items()}


def assert_exact(model, values, rtol=1e-7):
    assert model.exact.keys() == model.observables.keys()
    for name, value in model.exact.items():
        np.testing.assert_allclose(value, values[name], rtol=rtol, err_msg=name)


def gaussian_covariance(model):
    """The inverse Hessian of the action at the origin."""
    origin = np.zeros(np.shape(model.initial_position), complex)
    hessian = jax.jit(jax.hessian(model.action, holomorphic=True))(origin)
    return np.linalg.inv(np.reshape(hessian, (origin.size, origin.size)))


def dirac_matrix(phi, mass, mu):
    size = len(phi)
    matrix = mass * np.eye(size, dtype=complex)
    for t in range(size):
        sign = -1 if t == size - 1 else 1
        matrix[t, (t + 1) % size] += sign * np.exp(mu + 1j * phi[t]) / 2
        matrix[(t + 1) % size, t] -= sign * np.exp(-mu - 1j * phi[t]) / 2
    return matrix


@pytest.mark.parametrize(
    ("n_sites", "mass", "mu"), [(2, 1.0, 1.0), (6, -0.4, -0.7), (16, 0.0, 0.3), (1024, 1.0, 1.4)]
)
def test_thirring_agrees_with_the_explicit_matrix(n_sites, mass, mu):
    model = models.thirring(n_sites, mass, 0.25, mu)
    phi = np.random.default_rng(0).normal(size=(n_sites, 2)) @ [1, 0.2j]
    matrix = dirac_matrix(phi, mass, mu)
    sign, magnitude = np.linalg.slogdet(matrix)
    inverse = np.linalg.inv(matrix)
    by_mu = (dirac_matrix(phi, mass, mu + 1e-5) - dirac_matrix(phi, mass, mu - 1e-5)) / 2e-5
    action, values = jax.jit(
        lambda x: (model.action(x), {k: f(x) for k, f in model.observables.items()})
    )(phi)
    assert np.exp(2 * np.sum(1 - np.cos(phi)) - magnitude - action) == pytest.approx(sign)
    assert values["condensate"] == pytest.approx(np.trace(inverse) / n_sites, abs=1e-9)
    assert values["density"] == pytest.approx(np.sum(inverse.T * by_mu) / n_sites, abs=1e-8)


def test_thirring_does_not_overflow_far_from_the_real_plane():
    model = models.thirring(n_sites=1024, mu=1.4)
    gradient = jax.grad(model.action, holomorphic=True)

    @jax.jit
    def everything(x):
        curvature = jax.jvp(gradient, (x,), (x,))
        return model.action(x), curvature, [f(x) for f in model.observables.values()]

    for shift in (-3, 0, 1.4, 5):
        for value in jax.tree.leaves(everything(np.full(1024, 0.1 + 1j * shift))):
            assert np.isfinite(value).all()
    assert model.exact["density"] == pytest.approx(1)


@pytest.mark.parametrize(("n_sites", "mass", "mu"), [(2, 1.0, 1.0), (4, -0.5, -0.9)])
def test_thirring_exact(n_sites, mass, mu):
    model = models.thirring(n_sites, mass, 0.5, mu)
    assert_exact(model, integrate(model, trapezoid(-np.pi, np.pi, 12)))


def test_thirring_default_is_the_papers_point():
    assert models.thirring().exact["condensate"] == pytest.approx(0.575, abs=5e-4)


@pytest.mark.parametrize("t", [1.0, 0.0, -3.0])
def test_airy_exact(t):
    nodes, weights = trapezoid(-9, 9, 2000)
    assert_exact(models.airy(t), integrate(models.airy(t), (nodes + 1j, weights)))


@pytest.mark.parametrize(
    ("sigma", "coupling"),
    [(1 + 1j, 1), (-2 + 4j, 1), (-2 - 4j, 0.5), (3j, 2), (-3j, 2), (-3, 1), (0, 2), (2 + 1j, 0)],
)
def test_quartic_exact(sigma, coupling):
    model = models.quartic(sigma, coupling)
    assert_exact(model, integrate(model, trapezoid(-8, 8, 2000)))


@pytest.mark.parametrize("parameters", [{}, {"beta": -1.0, "kappa": 0.5, "mu": -1.0}])
def test_one_link_exact(parameters):
    model = models.one_link(**parameters)
    assert_exact(model, integrate(model, trapezoid(-np.pi, np.pi, 64)))


@pytest.mark.parametrize(("n", "mass"), [(1, 0.5), (2, 0.004), (2, 0.7)])
def test_stephanov_exact(n, mass):
    # The integrand is a Gaussian times a polynomial, for which this rule is exact.
    model = models.stephanov(n, mass, 0.6)
    assert_exact(model, integrate(model, hermite(n**-0.5, 4 if n == 1 else 3)))


def test_stephanov_derivatives_match_finite_differences():
    model = models.stephanov(3, 0.1, 0.6)
    point, direction = np.random.default_rng(0).normal(size=(2, 2, 3, 3, 2)) @ [1, 0.3j]
    both = jax.value_and_grad(model.action, holomorphic=True)
    evaluate = jax.jit(lambda x: jax.jvp(both, (x,), (direction,)))
    above, below = (evaluate(point + step * direction)[0] for step in (1e-6, -1e-6))
    for slope, high, low in zip(evaluate(point)[1], above, below, strict=True):
        np.testing.assert_allclose(slope, (high - low) / 2e-6, rtol=1e-6)


def test_oscillator_exact():
    # The turning point has no weight of its own: its integral converges only after the other two.
    model = models.oscillator(n_time=1, n_beta=1, spacing=0.8, coupling=3.0)
    ends = trapezoid(-5, 5, 100)
    assert_exact(model, integrate(model, ends, trapezoid(-9, 9, 60), ends), rtol=1e-4)


def test_oscillator_exact_over_a_long_contour():
    size = {"n_time": 7, "n_beta": 3, "spacing": 0.3, "omega": 1.3}
    free = models.oscillator(**size, coupling=0)
    covariance = gaussian_covariance(free)
    assert_exact(free, {"correlator": covariance[0, :8]})

    # First-order perturbation theory, with the vertices read off the action.
    weak = models.oscillator(**size, coupling=1e-4)
    vertices = jax.jit(jax.vmap(lambda x: weak.action(x) - free.action(x)))(np.eye(17) + 0j)
    change = -12 * (covariance[0] * np.asarray(vertices) * np.diag(covariance)) @ covariance[:, :8]
    np.testing.assert_allclose(weak.exact["correlator"] - covariance[0, :8], change, rtol=2e-3)


@pytest.mark.parametrize(("n_time", "mu"), [(1, 1.5), (2, -1.2)])
def test_bose_gas_exact_in_one_dimension(n_time, mu):
    model = models.bose_gas(n_time, mu=mu)
    assert_exact(model, integrate(model, trapezoid(-3.6, 3.6, 26)), rtol=1e-5)


@pytest.mark.parametrize("dimension", [1, 3])
def test_free_bose_gas_exact(dimension):
    model = models.bose_gas(4, 3, dimension, mass=0.8, coupling=0, mu=0.5)
    covariance = gaussian_covariance(model)
    origin = np.zeros(np.shape(model.initial_position), complex)
    values = {
        name: np.vdot(covariance.conj(), jax.jit(jax.hessian(f, holomorphic=True))(origin)) / 2
        for name, f in model.observables.items()
    }
    assert_exact(model, values)


def test_bose_gas_transfer_matrix_has_the_free_limit():
    free, weak = (models.bose_gas(12, coupling=coupling, mu=0.7) for coupling in (0, 1e-9))
    assert_exact(weak, free.exact, rtol=1e-6)


def test_no_exact_answer_is_claimed_where_none_is_known():
    assert models.bose_gas(dimension=2).exact == {}
    assert models.oscillator(n_time=30, spacing=0.8, coupling=100).exact == {}


@pytest.mark.parametrize("name", models.SHIPPED)
def test_a_changed_parameter_keeps_the_traced_program(name):
    function = models.SHIPPED[name]
    defaults = {k: p.default for k, p in inspect.signature(function).parameters.items()}
    # These say how to read a file, and are stored only if given.
    defaults = {key: value for key, value in defaults.items() if key not in ("columns", "header")}
    first = function()
    second = function(**{k: 1.1 * v for k, v in defaults.items() if isinstance(v, float | complex)})
    chosen = {key: first.parameters[key] for key, value in defaults.items() if value == "auto"}
    assert (first.name, first.parameters) == (name, defaults | chosen)
    assert first.fingerprint != second.fingerprint
    assert jax.tree.structure(first.flat) == jax.tree.structure(second.flat)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("thirring", {"n_sites": 15}),
        ("thirring", {"n_sites": 0}),
        ("thirring", {"n_sites": 10**9}),
        ("thirring", {"g2": 0}),
        ("airy", {"t": 1e9}),
        ("quartic", {"coupling": -1}),
        ("quartic", {"sigma": 1j, "coupling": 0}),
        ("one_link", {"mu": 1e3}),
        ("stephanov", {"n": 2.5}),
        ("oscillator", {"spacing": 2}),
        ("oscillator", {"n_time": 10**9}),
        ("bose_gas", {"mu": 1.5, "coupling": 0}),
        ("bose_gas", {"n_space": 1000, "dimension": 4}),
        ("hubbard", {"hopping": [[0, 1], [0, 0]]}),
        ("hubbard", {"hopping": [[0, 1j], [1j, 0]]}),
        ("hubbard", {"hopping": [[0, 1], [1]]}),
        ("hubbard", {"hopping": "rnig:4"}),
        ("hubbard", {"hopping": "square:4"}),
        ("hubbard", {"n_time": 10**9}),
        ("hubbard", {"n_time": 2, "beta": 100}),
        ("hubbard", {"u": 1e300}),
        ("hubbard", {"beta": 0}),
        ("hubbard", {"charge_share": 0}),
        ("hubbard", {"charge_share": 1.5}),
        ("staggered_thirring", {"shape": (5, 4)}),
        ("staggered_thirring", {"shape": (4,)}),
        ("staggered_thirring", {"shape": (4, 1.5)}),
        ("staggered_thirring", {"shape": (4, 40, 40)}),
        ("u1_gauge", {"shape": (10**6, 10**6)}),
        ("u1_gauge", {"beta": 1e9j}),
        ("su3_one_link", {"kappa": -1}),
    ],
)
def test_parameters_out_of_range_are_named_in_one_line(name, parameters):
    with pytest.raises(ValueError, match=rf"^[^\n]*\b{next(iter(parameters))}\b[^\n]*;[^\n]*$"):
        models.SHIPPED[name](**parameters)


@pytest.mark.parametrize("name", models.SHIPPED)
def test_every_parameter_refuses_what_is_no_finite_number(name):
    function = models.SHIPPED[name]
    for key, bad in itertools.product(inspect.signature(function).parameters, (np.nan, "1", None)):
        with pytest.raises(ValueError, match=f"^{key} must be"):
            function(**{key: bad})
