"""Worldvolume HMC: its solvers, its distribution and its weight over flow time."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import worldvolume_quadrature as quadrature

import thimble_blackjax as tb
from thimble_blackjax.contours.worldvolume import worldvolume
from thimble_blackjax.mcmc import _constraint_solver as worldvolume_solver
from thimble_blackjax.mcmc import worldvolume_hmc
from thimble_blackjax.warmup.flows import potential


@pytest.fixture(scope="module")
def line():
    return quadrature.volume_of(1)


@pytest.mark.parametrize(("size", "nodes"), [(1, 1024), (2, 64)])
def test_draws_follow_the_distribution_and_weigh_to_the_integral(size, nodes):
    positions, _, measured = quadrature.run_chain(quadrature.volume_of(size), 10_000, 0.9)
    pulls, _ = quadrature.share_pulls(positions, quadrature.exact_shares(size, nodes))
    assert np.abs(pulls).max() < 4
    assert np.mean(pulls**2) < 2.2
    value, error = quadrature.cosine(measured)
    assert abs(value.real - quadrature.exact_cosine(size).real) < 3 * error < 0.05


def test_failed_solves_are_reported_and_rejected(line, monkeypatch):
    # Real failures are too rare to count on, so sound solves are made to look like each kind.
    def find_root(residual_fn, first, tolerance):
        root = worldvolume_solver.find_root(residual_fn, first, tolerance)
        return root._replace(converged=root.converged & (first[0] < 0.5))

    monkeypatch.setattr(worldvolume_hmc, "find_root", find_root)
    monkeypatch.setattr(worldvolume_hmc, "_RETURN_TOLERANCE", 0.0)
    positions, info, _ = quadrature.run_chain(line, 300, 0.3)
    assert info.is_unsolved.sum() > 10 and info.is_irreversible.sum() > 10
    assert (info.is_unsolved ^ info.is_irreversible).all()
    assert not info.is_accepted.any() and not info.acceptance_rate.any()
    assert (positions == 0.3).all()


def test_a_broken_acceptance_rule_is_seen(line, monkeypatch):
    monkeypatch.setattr(worldvolume_hmc, "safe_energy_diff", lambda *_: 0.0)
    positions, *_ = quadrature.run_chain(line, 10_000, 0.9)
    pulls, _ = quadrature.share_pulls(positions, quadrature.exact_shares(1, 1024))
    assert np.abs(pulls).max() > 4


def test_batches_of_chains_and_new_parameters_share_one_trace(line):
    traces = []

    @jax.jit
    def step(keys, states, volume, step_size, num_steps):
        traces.append(None)
        return jax.vmap(tb.worldvolume_hmc(volume, step_size, num_steps).step)(keys, states)

    states = jax.vmap(tb.worldvolume_hmc(line, 0.1, 1).init)(jnp.array([[0.1, 0.2], [-0.4, 0.9]]))
    keys = jax.random.split(jax.random.key(0), 2)
    _, coarse = step(keys, states, line, 0.04, 5)
    moved, fine = step(keys, states, line._replace(radius=line.radius + 0.0), 0.01, 20)
    assert len(traces) == 1
    assert np.allclose(fine.proposal.position, coarse.proposal.position, atol=5e-3)
    assert (fine.acceptance_rate > 0.999).all()
    assert (moved.position != states.position).all()


def test_the_solver_handles_stretched_directions_and_reports_a_missing_root():
    stretch = jnp.concatenate([jnp.array([1e4, 1.0]), jnp.linspace(18.0, 22.0, 48)])
    inverse = worldvolume_solver.approximate_inverse(lambda v: stretch * v, 50, 8)

    def residual(x):
        return inverse(stretch * (x + 0.1 * x**2 - 0.3))

    root = worldvolume_solver.find_root(residual, residual(jnp.zeros(50)), 1e-8)
    assert root.converged and root.evaluations < 15
    assert np.allclose(root.value, (np.sqrt(1.12) - 1) / 0.2, atol=1e-7)
    assert not worldvolume_solver.find_root(lambda x: x**2 + x + 1, jnp.ones(1), 1e-8).converged
    assert not worldvolume_solver.find_root(lambda x: x * jnp.nan, jnp.ones(1), 1e-8).converged


def test_slopes_average_to_the_derivative_of_the_phase_quenched_integral(line):
    x = np.linspace(-np.pi, np.pi, 256, endpoint=False)

    def moduli(flow_time):
        field, tangent = jax.jvp(
            jax.vmap(lambda x: line.field(x[None], flow_time)), (x,), (np.ones_like(x),)
        )
        return np.abs(np.exp(-quadrature.action(np.asarray(field))) * tangent[:, 0])

    slopes = [potential.slope_and_phase(line, point[None], 0.1)[0] for point in x]
    expected = np.log(moduli(0.1001).sum() / moduli(0.0999).sum()) / 0.0002
    assert abs(expected) > 0.1
    assert np.average(slopes, weights=moduli(0.1)) == pytest.approx(expected, rel=1e-3)


def test_the_potential_is_the_integral_of_the_slopes(line):
    times = np.linspace(*line.walls, 400)
    coefficients = potential.fit(times, -30 * np.exp(-4 * times), line.walls)
    arcs = np.linspace(0, np.pi * line.radius, 9)
    values = np.cos(np.outer(arcs / line.radius, np.arange(coefficients.size))) @ coefficients
    expected = 7.5 * np.exp(-4 * line.flow_time(arcs))
    assert np.allclose(values, expected - expected[-1], atol=0.05)


def test_bad_arguments_are_named(line):
    model = tb.models.quartic()
    for name, call in {
        "flow_time": lambda: worldvolume(model, 0.1, min_flow_time=0.2),
        "num_flow_steps": lambda: worldvolume(model, 0.1, num_flow_steps=0),
        "potential": lambda: worldvolume(model, 0.1, potential=[np.nan]),
        "volume": lambda: tb.worldvolume_hmc(model, 0.1, 3),
        "step_size": lambda: tb.worldvolume_hmc(line, 0.0, 3),
        "num_integration_steps": lambda: tb.worldvolume_hmc(line, 0.1, 0),
        "position": lambda: tb.worldvolume_hmc.init(np.zeros(1), line),
    }.items():
        with pytest.raises(ValueError, match=f"^{name} must"):
            call()
    with pytest.raises(TypeError, match=r"^model must"):
        worldvolume(jnp.sum, 0.1)
