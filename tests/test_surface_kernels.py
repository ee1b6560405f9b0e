"""Invariance of the kernels that move on the plane and on flowed surfaces, and the transport."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from small_models import several_thimbles

import thimble_blackjax as tb
from thimble_blackjax.contours.binding import bound
from thimble_blackjax.contours.plane import Plane
from thimble_blackjax.contours.preconditioned import PreconditionedFlow
from thimble_blackjax.contours.surface import Surfaces
from thimble_blackjax.mcmc import refined_hmc
from thimble_blackjax.samplers import guided, hmc, jumps, surface_steps
from thimble_blackjax.samplers.transport import lift, transport
from thimble_blackjax.warmup.pilot.chains import PilotChains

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


MODES = jumps.Modes(
    np.array([[-2.2], [1.5]]),
    np.array([[0.5], [1.0]]),
    np.array([[2.0], [1.0]]),
    np.log([0.5, 1.0]),
    np.log([0.3, 0.7]),
)


@pytest.mark.parametrize(("period", "keeps_density"), [(np.inf, True), (8.0, False)])
def test_jumps_are_invariant_unless_broken(period, keeps_density, monkeypatch):
    def action(x):
        y = x if np.isinf(period) else 2.5 * jnp.sin(2 * np.pi * x / period)
        return (y * y - 4) ** 2 / 8 + 0.5 * y

    model = tb.Model(action, 0.0, period=None if np.isinf(period) else period)
    # The trajectories are too short to mend what a wrong jump does.
    sampler, plane = hmc.HMC(1e-3, np.ones(1), 1.0, modes=MODES), Plane(np.zeros(1))

    def move(key, x):
        def step(state, key):
            return sampler.step(key, state, model.flat, plane)[0], None

        value, gradient = jax.value_and_grad(plane.logdensity)(x, model.flat)
        start = sampler.first_states(x, value, -gradient) if keeps_density else {"position": x}
        return jax.lax.scan(step, start, jax.random.split(key, 12))[0]["position"]

    exact = np.where(abs(GRID) < period / 2, -action(GRID), -np.inf)
    assert p_value(exact, move) > 1e-3
    rule = jumps.static_binomial_sampling
    monkeypatch.setattr(jumps, "static_binomial_sampling", lambda k, r, *x: rule(k, r / 3, *x))
    assert p_value(exact, move) < 1e-6


def test_the_pilots_trajectories_are_invariant_unless_broken(monkeypatch):
    model = tb.Model(lambda x: (x * x - 4) ** 2 / 8 + 0.5 * x, 0.0)
    density = np.exp(-model.action(GRID))
    cumulative = (np.cumsum(density) - density / 2) / density.sum()

    def p_after_moves():
        random = np.random.default_rng(0)
        starts = np.interp(random.uniform(size=(COUNT, 1)), cumulative, GRID)
        chains = PilotChains(model.flat, Plane(np.zeros(1)), starts, np.ones(1), random, None)
        ends = chains.run(6).position[:, -1]
        assert np.mean(ends != starts) > 0.5
        return stats.kstest(np.interp(ends[:, 0], GRID, cumulative), "uniform").pvalue

    assert p_after_moves() > 1e-3
    accept = PilotChains.accept
    monkeypatch.setattr(PilotChains, "accept", lambda self, new, r: accept(self, new, r / 20))
    assert p_after_moves() < 1e-6


@pytest.mark.parametrize("variant", ["plain", "tempered", "stretched", "bent", "long"])
def test_hmc_is_invariant_unless_broken(variant, monkeypatch):
    model = tb.Model(lambda x: (x * x - 4) ** 2 / 8 + (0.5 + 1j) * x, 0.0)
    ladder = np.array([1.0, 0.4, 0.1])
    heating = hmc.Heating(ladder, 3, 0.8 * ladder**-0.25) if variant == "tempered" else None
    stretch = hmc.Stretch(np.ones((1, 1)), np.array([1.3])) if variant == "stretched" else None
    sampler = hmc.HMC(0.8, np.ones(1), 2.0, heating, stretch=stretch)
    if variant == "long":
        sampler = sampler.replace(max_refinements=3, long_share=0.25)
    bend = 0.3 * (variant == "bent")
    contour = bound(lambda x: x + 1j * (0.2 + bend * jnp.sin(x)), model)

    def move(key, x):
        def step(state, key):
            return sampler.step(key, state, model.flat, contour)[0], None

        value, gradient = jax.value_and_grad(contour.logdensity)(x, model.flat)
        start = sampler.first_states(x, value, -gradient)
        return jax.lax.scan(step, start, jax.random.split(key, 6))[0]["position"]

    field, slope = GRID + 1j * (0.2 + bend * np.sin(GRID)), 1 + 1j * bend * np.cos(GRID)
    logdensity = np.log(abs(slope)) - model.action(field).real
    assert p_value(logdensity, move) > 1e-3
    energy = refined_hmc.safe_energy_diff
    monkeypatch.setattr(refined_hmc, "safe_energy_diff", lambda *x: energy(*x) / 20)
    assert p_value(logdensity, move) < 1e-6


@pytest.mark.parametrize(("broken", "step_size"), [("first test", 1.5), ("second test", 0.7)])
def test_guided_hmc_is_invariant_unless_broken(broken, step_size, monkeypatch):
    model = tb.Model(lambda x: x**4 / 12 + (0.1 + 0.4j) * x * x + 0.3j * x, 0.0)
    flow = PreconditionedFlow(Plane(np.zeros(1)), np.eye(1), np.full(2, 0.5), 3.0)
    sampler = guided.GuidedHMC(step_size, np.array([[0.7]]), 1.0)

    def move(key, x):
        def step(state, key):
            return sampler.step(key, state, model.flat, flow)[0], None

        start = guided.state_at(x, model.flat, flow)
        return jax.lax.scan(step, start, jax.random.split(key, 6))[0]["position"]

    field = jax.vmap(lambda x: flow.transform(x, model.flat))(GRID[:, None])[:, 0]
    logdensity = np.log(abs(np.gradient(field, GRID))) - model.action(field).real
    assert p_value(logdensity, move) > 1e-3
    if broken == "first test":
        energy = refined_hmc.safe_energy_diff
        monkeypatch.setattr(refined_hmc, "safe_energy_diff", lambda *x: energy(*x) / 1000)
    else:
        monkeypatch.setattr(guided, "log_correction", lambda *states: 0.0)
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


def test_a_transport_that_could_not_be_undone_is_rejected(surfaces):
    hop = jax.jit(lambda point: transport(surfaces, 1.0, False, point, 1.0, 0.0)[1].is_valid)
    point = jax.jit(surfaces.point)(np.array([0.3]), 1.0)
    assert hop(point)
    # Like a point on a fold: the lift from its real part arrives on another sheet.
    folded = point._replace(position=point.position + 0.2, field=point.field + 0.2j)
    assert not hop(folded)
    assert hop(folded._replace(is_lift=jnp.array(True)))  # so it is the check that rejects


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
