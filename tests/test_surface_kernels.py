"""Invariance of the kernels that move on the plane and on flowed surfaces, and the transport."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from small_models import several_thimbles

import thimble_blackjax as tb
from thimble_blackjax.contours.plane import Plane
from thimble_blackjax.contours.surface import Surfaces
from thimble_blackjax.samplers import hmc, jumps, surface_steps
from thimble_blackjax.samplers.transport import lift, transport

GRID = np.linspace(-16, 16, 4001)
COUNT = 3000


def p_value(logdensity, move):
    """Move exact draws, and test whether they are still exact."""
    density = np.exp(logdensity - np.max(logdensity))
    cumulative = (np.cumsum(density) - density / 2) / density.sum()
    starts = np.interp(np.random.default_rng(0).uniform(size=COUNT), cumulative, GRID)
    keys = jax.random.split(jax.random.key(0), COUNT)
    ends = jax.jit(lambda *xs: jax.lax.map(lambda x: move(*x), xs))(keys, starts[:, None])[:, 0]
    assert np.mean(ends != starts) > 0.5
    return stats.kstest(np.interp(ends, GRID, cumulative), "uniform").pvalue


@pytest.fixture(scope="module")
def surfaces():
    model, _ = several_thimbles()
    return Surfaces(model.flat, Plane(np.reshape(model.shift, 1)), 1.5, 1e-5)


@pytest.fixture(scope="module")
def flowed_logdensity(surfaces):
    return jax.lax.map(lambda x: surfaces.point(x, 1.0).logdensity, GRID[:, None])


@pytest.mark.parametrize("step_fn", [surface_steps.langevin, surface_steps.random_walk])
def test_surface_steps_are_invariant_unless_broken(
    surfaces, flowed_logdensity, step_fn, monkeypatch
):
    def point_fn(x):
        return surfaces.point(x, 1.0)

    def move(key, x):
        def step(point, key):
            return step_fn(key, point, point_fn, 3.0)

        return jax.lax.scan(step, point_fn(x), jax.random.split(key, 8))[0].position

    assert p_value(flowed_logdensity, move) > 1e-3
    rule = jumps.static_binomial_sampling
    monkeypatch.setattr(jumps, "static_binomial_sampling", lambda k, r, *x: rule(k, r / 3, *x))
    assert p_value(flowed_logdensity, move) < 1e-6


@pytest.mark.parametrize("tempered", [False, True])
def test_plane_step_is_invariant_unless_broken(tempered, monkeypatch):
    model = tb.Model(lambda x: (x * x - 4) ** 2 / 8 + (0.5 + 1j) * x, 0.0)
    ladder = np.array([1.0, 0.4, 0.1])
    heating = hmc.Heating(ladder, 3, 0.8 * ladder**-0.25) if tempered else None
    sampler = hmc.HMC(0.8, np.ones(1), 2.0, heating)

    def move(key, x):
        def step(x, key):
            return sampler.move(key, x, model.flat, Plane(np.array([0.2])))

        return jax.lax.scan(step, x, jax.random.split(key, 6))[0]

    logdensity = -model.action(GRID + 0.2j).real
    assert p_value(logdensity, move) > 1e-3
    energy = hmc.hmc.safe_energy_diff
    monkeypatch.setattr(hmc.hmc, "safe_energy_diff", lambda *x: energy(*x) / 20)
    assert p_value(logdensity, move) < 1e-6


def test_transport_reaches_the_rims_and_can_be_undone(surfaces):
    @jax.jit
    def down_and_up(x):
        def hop(point, times):
            point, info = transport(surfaces, 1.0, False, point, *times)
            # Forget how the point was found, so that the next hop has to check it.
            return point._replace(is_lift=jnp.array(False)), (point, info)

        return jax.lax.scan(hop, surfaces.unflowed(x), jnp.array([[0.0, 3.0], [3.0, 0.0]]))[1]

    for x in (0.3, 2.5, np.pi - 0.01, np.pi + 0.01, -7.0):  # a zero lies below pi
        points, info = down_and_up(np.array([x]))
        assert info.is_valid.all() and (info.num_evaluations > 0).all()
        np.testing.assert_allclose(points.field.real, x, atol=1e-3)
        assert np.isclose(info.log_det_jacobian.sum(), 0, atol=1e-9)
        ahead, behind = (down_and_up(np.array([x + h]))[0].position[0, 0] for h in (4e-3, -4e-3))
        assert np.isclose(np.exp(info.log_det_jacobian[0]), (ahead - behind) / 8e-3, rtol=0.05)


def test_a_chain_can_leave_a_rim_where_the_flow_has_stalled():
    model = tb.models.thirring()
    surfaces = Surfaces(model.flat, Plane(np.asarray(model.ravel(model.shift))), 13.35, 1e-5)
    rim = 1e-4 * np.array(
        [597, 1426, 1318, -3804, 342, -629, 1529, -1650]
        + [-1743, -1578, 722, 1790, 2519, -1982, -297, -196]
    )

    @jax.jit
    def ways_out(position):
        point_fn = functools.partial(surfaces.point, flow_time=0.5)
        point, keys = point_fn(position), jax.random.split(jax.random.key(0), 200)
        steps = jax.lax.map(lambda key: surface_steps.langevin(key, point, point_fn, 0.3)[1], keys)
        return point, lift(surfaces, point.field.real, 0.5, 0.6)[0], steps

    point, found, steps = ways_out(rim)
    assert np.linalg.cond(point.jacobian) > 300
    assert found.is_lift
    np.testing.assert_allclose(found.position, rim, atol=0.01)
    assert steps.acceptance_rate.mean() > 0.06  # 0.01 in the surface's metric alone
