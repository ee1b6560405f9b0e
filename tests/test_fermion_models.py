"""The lattice models: exact answers against sums over their very actions, and against runs."""

import itertools

import jax
import numpy as np
import pytest
from scipy import special

import thimble_blackjax as tb
from thimble_blackjax import models
from thimble_blackjax._core.deferred import at_hand
from thimble_blackjax.models import _hubbard_exact

# Frustrated, with unequal bonds and sites, so that no symmetry hides a slip.
TRIANGLE = np.array([[0.3, 1.0, -0.6], [1.0, 0.0, 0.8], [-0.6, 0.8, -0.5]])
FLUX = TRIANGLE * np.exp(1j * np.array([[0, 0.7, -0.2], [-0.7, 0, 0.4], [0.2, -0.4, 0]]))


def assert_sums_are_exact(model, points, log_measures):
    """Compare the model's exact values with a sum over the points of a quadrature rule."""
    points = points.reshape(-1, *model.initial_position.shape) + 0j
    flat = points.reshape(len(points), -1)
    action, values = jax.jit(jax.vmap(lambda z: (model.flat.action(z), model.flat.observables(z))))(
        flat
    )
    weights = np.exp(log_measures - np.asarray(action) - model.exact_log_integral)
    assert abs(weights.sum() - 1) < 1e-9
    assert set(model.exact) == set(values)
    for name, value in values.items():
        mean = np.tensordot(weights, value, 1)
        np.testing.assert_allclose(model.exact[name], mean, atol=1e-9, err_msg=name)


def all_signs(count):
    return np.array(list(itertools.product([-1.0, 1.0], repeat=count)))


@pytest.mark.parametrize(
    ("hopping", "u", "n_time", "share", "by_site"),
    [(TRIANGLE, 3.0, 2, 0.3, False), (TRIANGLE, -2.0, 4, 1.0, True), (FLUX, 3.0, 2, 0.3, True)],
)
def test_hubbard_sums_to_its_exact_values(hopping, u, n_time, share, by_site):
    # The fermions' part is of first degree in exp(+-g x), so two points integrate a Gaussian field.
    model = models.hubbard(hopping, u, 1.5, 0.7, n_time, charge_share=share, by_site=by_site)
    squares = 1.5 / n_time * u * np.array([-share, 1 - share], complex)[: 1 + (share < 1)]
    nodes = np.repeat(np.arccosh(np.exp(squares / 2)) / np.sqrt(squares), 3 * n_time)
    measure = np.sum(nodes**2 / 2 + np.log(np.pi / 2) / 2)
    assert_sums_are_exact(model, all_signs(model.size) * nodes, measure)


@pytest.mark.parametrize(
    ("arguments", "log_partition", "charge"),
    [
        ((models.ring(2), 4, 4, 3, 32), 9.102422, 0.664243),
        ((3 * models.ring(4), 13, 1, 5, 5), 9.708975, 0.211719),
        ((models.triangular(2, 2), 3, 6, 0, 16), 17.618168, -0.156046),
    ],
)
def test_hubbard_transfer_matrix_matches_an_independent_one(arguments, log_partition, charge):
    solution = _hubbard_exact.Solution(*arguments)
    assert solution.log_partition == pytest.approx(log_partition, abs=1e-6)
    assert solution.equal_time["charge"].mean() == pytest.approx(charge, abs=1e-6)


def test_free_electrons_on_six_sites_follow_fermi(monkeypatch):
    monkeypatch.setattr(_hubbard_exact, "_CHUNK", 50)  # so that some chunks have no weight
    hopping, beta, mu = models.ring(6), 30.0, 0.9
    solution = _hubbard_exact.Solution(hopping, 0.0, beta, mu, 10)
    energies, orbitals = np.linalg.eigh(-hopping - mu * np.eye(6))
    decays = np.exp(-np.arange(10)[:, None] * 3.0 * energies) * special.expit(beta * energies)
    np.testing.assert_allclose(
        solution.correlator(), orbitals * decays[:, None] @ orbitals.T, atol=1e-10
    )


def test_dear_exact_values_wait_until_they_are_asked_for(monkeypatch):
    monkeypatch.setattr(_hubbard_exact, "QUICK_SITES", 3)
    model = models.hubbard()
    assert "charge" in model.exact and not at_hand(model.exact)
    assert model.exact["charge"] == pytest.approx(0.436669, abs=1e-6)
    assert set(at_hand(model.exact)) == set(model.observables) - {"correlator"}


@pytest.mark.filterwarnings("ignore::thimble_blackjax.SamplingWarning")  # the correlator's tail
@pytest.mark.slow
def test_hubbard_chains_cross_the_zeros_at_large_beta():
    # Two and three electrons compete here, and the weight changes its sign between their sectors.
    model = models.hubbard("ring:3", u=3, beta=12, mu=0, n_time=24)
    idata = tb.sample(model, seed=0, num_draws=4000, flow_time=0, progress_bar=False)
    assert all("'correlator[" in finding.message for finding in tb.diagnose(idata).findings)
    estimates = tb.estimate(idata)
    for name in ("charge", "double_occupancy", "energy"):
        result = estimates[name]
        assert abs(result.value.real - model.exact[name]) < 3 * result.error.real < 0.06
    # Every chain changes the sign of the weight again and again.
    is_negative = np.cos(idata["sample_stats"]["phase"].values) < 0
    assert np.diff(is_negative, axis=1).sum(axis=1).min() > 20


@pytest.mark.parametrize(
    ("lattice", "num_sites", "num_neighbours", "num_triangles"),
    [
        (models.ring(5), 5, 2, 0),
        (models.square(4, 5), 20, 4, 0),
        (models.triangular(4, 5), 20, 6, 40),
        (models.honeycomb(3, 4), 24, 3, 0),
    ],
)
def test_lattices(lattice, num_sites, num_neighbours, num_triangles):
    assert np.array_equal(lattice, lattice.T)
    assert lattice.sum(axis=1).tolist() == [num_neighbours] * num_sites
    assert np.trace(lattice @ lattice @ lattice) == 6 * num_triangles


def test_the_smallest_honeycomb_is_the_cube():
    levels = np.linalg.eigvalsh(models.honeycomb(2, 2))
    np.testing.assert_allclose(levels, [-3, -1, -1, -1, 1, 1, 1, 3])


def dirac_matrix(angles, mass, mu):
    shape = angles.shape[1:]
    matrix = mass * np.eye(np.prod(shape), dtype=complex)
    for site, axis in itertools.product(np.ndindex(shape), range(len(shape))):
        ahead = np.add(site, np.arange(len(shape)) == axis)
        half = (-1) ** sum(site[:axis]) * (-1 if ahead[0] == shape[0] else 1) / 2
        link = np.exp(mu * (axis == 0) + 1j * angles[axis][site])
        here, there = (np.ravel_multi_index(x, shape, mode="wrap") for x in (site, ahead))
        matrix[here, there] += half * link
        matrix[there, here] -= half / link
    return matrix


@pytest.mark.parametrize("shape", [(4, 2, 4), (4, 3, 2), (60, 4)])  # even-odd, and over slices
def test_thirring_is_the_dense_determinant(shape):
    model, volume = models.staggered_thirring(shape, mass=0.1, g2=0.7, mu=0.8), np.prod(shape)
    real, imaginary = np.random.default_rng(0).normal(size=(2, len(shape), *shape))
    angles = real + 0.2j * imaginary
    action, values = jax.jit(lambda z: (model.flat.action(z), model.flat.observables(z)))(
        angles.ravel()
    )
    matrix = dirac_matrix(angles, 0.1, 0.8)
    sign, log_modulus = np.linalg.slogdet(matrix)
    assert (
        abs(sign * np.exp(action - 2 / 0.7 * np.sum(1 - np.cos(angles)) + log_modulus) - 1) < 1e-8
    )
    by_mu = (dirac_matrix(angles, 0.1, 0.8 + 1e-5) - dirac_matrix(angles, 0.1, 0.8 - 1e-5)) / 2e-5
    for name, slope in (("density", by_mu), ("condensate", np.eye(volume))):
        assert abs(values[name] - np.trace(np.linalg.solve(matrix, slope)) / volume) < 1e-8


def test_thirring_sums_to_its_exact_values():
    # The determinant is of first degree in exp(+-iA), so two points integrate a link.
    model, mean_link = (
        models.staggered_thirring((2, 3), 0.3, 1.0, 0.6),
        special.i1(2) / special.i0(2),
    )
    measure = model.size * (np.log(np.pi * special.i0(2)) - 2 * mean_link)
    assert_sums_are_exact(model, all_signs(model.size) * np.arccos(mean_link), measure)


def test_thirring_transfer_matrix_matches_an_independent_one():
    exact = models.staggered_thirring((16, 6)).exact
    assert dict(exact) == pytest.approx({"density": 0.828776, "condensate": 0.012885}, abs=1e-6)


def test_u1_gauge_sums_to_its_exact_values():
    # Three links fix the three independent plaquettes of a 2 by 2 torus, and five do not matter.
    model, count = models.u1_gauge((2, 2), 0.7 + 1.5j), 20
    points = np.zeros((count**3, 8))
    points[:, [0, 2, 4]] = np.indices([count] * 3).reshape(3, -1).T * 2 * np.pi / count
    assert_sums_are_exact(model, points, 8 * np.log(2 * np.pi) - 3 * np.log(count))


@pytest.mark.parametrize("arguments", [(1.0, 0.5, 1.0), (40.0, 2.0, -3.0)])
def test_su3_one_link_sums_to_its_exact_values(arguments):
    points = (np.indices((64, 64)).reshape(2, -1).T + [0.1, 0.37]) * 2 * np.pi / 64
    assert_sums_are_exact(models.su3_one_link(*arguments), points, 2 * np.log(2 * np.pi / 64))


def test_su3_measure_counts_singlets():
    # The colour singlets are k quarks with k antiquarks for k up to 3, a baryon and an antibaryon.
    model = models.su3_one_link(beta=0, kappa=1, mu=0)
    assert np.exp(model.exact_log_integral) == pytest.approx(6)


def test_stephanov_sums_to_its_exact_values():
    # The determinant is of second degree in each variable, so two points integrate a Gaussian.
    measure = 8 * (0.5 + np.log(np.pi / 8) / 2)
    assert_sums_are_exact(models.stephanov(2, 0.1, 0.75), all_signs(8) / 2, measure)


@pytest.mark.parametrize(("u", "beta", "charge"), [(-4, 4, -0.3734), (-8, 8, -0.3893)])
@pytest.mark.slow
def test_attracting_electrons_change_their_number_of_pairs(u, beta, charge):
    kite = np.array([[0, 1, 1, 0], [1, 0, 1, 1], [1, 1, 0, 1], [0, 1, 1, 0]])
    model = models.hubbard(kite, u, beta, -0.1, 4 * beta)
    assert model.exact["charge"] == pytest.approx(charge, abs=5e-5)
    idata = tb.sample(model, seed=0, num_draws=2000, progress_bar=False)
    result = tb.estimate(idata)["charge"]
    assert abs(result.value.real - charge) < 3 * result.error.real < 0.04
    assert tb.diagnose(idata).ok
