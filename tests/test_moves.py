"""Moves of the user's and translations: they keep each sampler's density, and work in a run."""

import functools

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import thimble_blackjax as tb
from thimble_blackjax.contours import Flow, Plane
from thimble_blackjax.contours.euler_flow import EulerFlow
from thimble_blackjax.contours.preconditioned import PreconditionedFlow
from thimble_blackjax.run import job
from thimble_blackjax.samplers import moves as moves_module
from thimble_blackjax.samplers import user_moves
from thimble_blackjax.samplers.guided import GuidedHMC
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.samplers.local import Local
from thimble_blackjax.samplers.moves import Translations
from thimble_blackjax.samplers.tempered import ParallelTempered
from thimble_blackjax.samplers.worldvolume import WorldvolumeHMC

ONE, NUM_DRAWS = np.ones(1), 4000
QUIET = {"seed": 0, "progress_bar": False}
SKEWED = tb.Model(lambda x: x**4 / 4 + (0.3 + 0.6j) * x**2 - 0.7 * x, 0.0)
GAMMA = tb.Model(
    lambda x: (1 + 0.5j) * x - 2 * jnp.log(x), 1.0, {"x": lambda x: x}, bounds=(0, None)
)
ANGLE = tb.Model(lambda x: jnp.cos(x) + 0.5 * jnp.sin(2 * x), 0.0, period=2 * np.pi)


def drift(key, x):
    """An asymmetric step."""
    step = 0.4 + jax.random.normal(key)
    return x + step, ((step - 0.4) ** 2 - (step + 0.4) ** 2) / 2


def stretch(key, x):
    log_factor = jax.random.normal(key)
    return x * jnp.exp(log_factor), log_factor


def mala(logdensity_fn):
    return blackjax.mala(logdensity_fn, 0.5)


PLAIN, PLANE = HMC(0.1, ONE, 1.0), Plane(0.2 * ONE)
FLOW = Flow(0.1, PLANE, 3.0, 1e-6)
EULER = EulerFlow(0.3, 0 * ONE, ONE, 3.0)
VOLUME = WorldvolumeHMC(0.0, 0.3, np.array([0.0, 0.5]), 0.1, 1.0)
WALK = blackjax.hmc.build_kernel(), blackjax.hmc.init
TUNING = {"step_size": 0.6, "inverse_mass_matrix": ONE, "num_integration_steps": 2}
# The model, its units, the sampler, the contour and the move.
WAYS = {
    "proposal": (SKEWED, None, PLAIN, PLANE, drift),
    "bounded, in units": (GAMMA, 4 * ONE, PLAIN, Plane(0.05 * ONE), stretch),
    "out of bounds": (GAMMA, None, PLAIN, PLANE, drift),
    "angle": (ANGLE, None, PLAIN, PLANE, drift),
    "angle, not on a circle": (ANGLE, None, PLAIN, PLANE, stretch),
    "translation": (SKEWED, 2 * ONE, PLAIN, PLANE, Translations(np.array([[0.7], [1.1]]))),
    "kernel": (GAMMA, 4 * ONE, PLAIN, Plane(0.05 * ONE), mala),
    "kernel in parts": (GAMMA, None, PLAIN, PLANE, (*WALK, TUNING)),
    "flow": (SKEWED, None, Local(0.1, 1), FLOW, drift),
    "replicas": (SKEWED, None, ParallelTempered(None, 1.0, True, None), FLOW, drift),
    "guided": (
        SKEWED,
        None,
        GuidedHMC(0.1, np.eye(1), 1.0),
        PreconditionedFlow(PLANE, np.eye(1), 0.1 * ONE, 9.0),
        drift,
    ),
    "worldvolume": (SKEWED, None, VOLUME, EULER, drift),
}
ARC = 0.5


def log_densities(sampler, model, contour, grid):
    if sampler is not VOLUME:
        return jax.jit(jax.vmap(lambda x: contour.logdensity(x[None], model)))(grid)
    # The area of the surface, by differences.
    volume = sampler.volume(model, contour)
    embed = jax.jit(jax.vmap(lambda x, arc: volume.embed(jnp.stack([x, arc])), (0, None)))
    points = embed(grid, ARC)
    areas = np.linalg.norm(
        np.cross(embed(grid + 1e-6, ARC) - points, embed(grid, ARC + 1e-6) - points), axis=1
    )
    return jax.vmap(volume.logdensity)(points) + np.log(areas)


@pytest.mark.parametrize("way", WAYS)
def test_a_move_keeps_the_density_and_a_broken_rule_does_not(way, monkeypatch):
    given, units, sampler, contour, move = WAYS[way]
    model = given.flat.rescaled(units)
    moves = (move,) if isinstance(move, Translations) else user_moves.bound_moves([move], given)
    reach = np.pi if given is ANGLE else 6 / (1 if units is None else units[0])
    grid = np.linspace(-reach, reach, 2001)
    logs = np.asarray(log_densities(sampler, model, contour, grid))
    cdf = integrate.cumulative_trapezoid(np.exp(logs - logs.max()), grid, initial=0)
    starts = np.interp(np.random.default_rng(0).uniform(size=NUM_DRAWS), cdf / cdf[-1], grid)
    metropolis, log_det = moves_module.metropolis, user_moves._log_det

    def chain(key, start, factor):
        # The two halves of the rule: the test itself, and the Jacobian of the bounds.
        monkeypatch.setattr(
            moves_module,
            "metropolis",
            lambda key, ratio, *places: metropolis(key, factor * ratio, *places),
        )
        monkeypatch.setattr(user_moves, "_log_det", lambda *x: factor * log_det(*x))
        if sampler is VOLUME:
            state = {"position": jnp.stack([start, ARC])}
        elif isinstance(sampler, GuidedHMC) or "bound" in way:
            state = {"position": start[None]}
        else:
            state = sampler.state_at(start[None], model, contour)
        if isinstance(sampler, ParallelTempered):
            state = {name: jnp.stack([x, x]) for name, x in state.items()}

        def step(state, key):
            return sampler.with_moves(moves).after_moves(key, state, model, contour)

        state, rates = jax.lax.scan(step, state, jax.random.split(key, 6))
        return state["position"].ravel()[0], rates.mean()

    run = jax.jit(
        lambda factor: jax.lax.map(
            lambda x: chain(*x, factor), (jax.random.split(jax.random.key(0), NUM_DRAWS), starts)
        )
    )

    def p_value(ends):
        ends = (ends + reach) % (2 * reach) - reach
        return stats.kstest(ends, lambda x: np.interp(x, grid, cdf / cdf[-1])).pvalue

    ends, rates = map(np.asarray, run(1.0))
    assert 0.2 < rates.mean() < 0.99 and np.mean(abs(ends - starts) > 1e-6) > 0.7
    assert p_value(ends) > 1e-3
    assert p_value(np.asarray(run(2.0)[0])) < 1e-6


def langevin_without_a_test(logdensity_fn):
    def step(key, state):
        position = state.position + 0.1 * state.logdensity_grad + 0.45 * jax.random.normal(key)
        return blackjax.mala.init(position, logdensity_fn), None

    return blackjax.base.SamplingAlgorithm(mala(logdensity_fn).init, step)


PAIR = tb.Model(lambda x: jnp.sum(x**4), np.zeros(2))


@pytest.mark.parametrize(
    ("moves", "message"),
    [
        (drift, "moves must be a list"),
        ([drift, 3], r"moves\[1\] is neither"),
        ([lambda key, x: x], r"return \(proposal, 0.0\)"),
        ([lambda key, x: (x[0], 0.0)], r"shape \(2,\), got \(\)"),
        ([lambda key, x: ({"x": x}, 0.0)], "must propose a position of shape"),
        ([lambda key, x: (x + 1j, 0.0)], "real position"),
        ([lambda key, x: (x, x)], "sum it over the variables"),
        ([lambda key, x: (x if x[0] > 0 else -x, 0.0)], "write it with jax.numpy"),
        ([lambda x: x], "no sampling algorithm"),
        ([mala(lambda x: 0.0)], "bound to a density"),
        ([functools.partial(blackjax.mclmc, L=1.0, step_size=0.1)], "unadjusted"),
        ([lambda f: blackjax.sgld(jax.grad(f))], "unadjusted"),
        ([langevin_without_a_test], "unadjusted"),
        ([lambda f: blackjax.ghmc(f, 0.1, 2 * np.ones(2), 0.5, 0.1)], "keeps its state"),
        (
            [lambda f: blackjax.elliptical_slice(f, mean=np.zeros(2), cov=np.ones(2))],
            "another density",
        ),
    ],
)
def test_a_bad_move_is_refused_before_the_warm_up(moves, message, monkeypatch):
    monkeypatch.setattr(job, "make_plan", None)
    with pytest.raises(ValueError, match=message):
        tb.sample(PAIR, moves=moves, **QUIET)


def test_moves_are_stored_resumed_and_reported(tmp_path):
    moves = [stretch, lambda key, x: (-x, 0.0), mala]
    options = QUIET | {"contour": Plane(-0.3), "moves": moves}
    with pytest.warns(tb.SamplingWarning, match=r"moves\[1\] was never accepted") as caught:
        whole = tb.sample(GAMMA, num_draws=2000, **options)
        tb.sample(GAMMA, num_draws=700, checkpoint=tmp_path / "run.nc", **options)
        resumed = tb.sample(GAMMA, num_draws=2000, checkpoint=tmp_path / "run.nc", **options)
    assert "moves[0]" not in str(caught[0].message)
    np.testing.assert_array_equal(whole.posterior["x"], resumed.posterior["x"])
    rates = [float(resumed.sample_stats[f"move_{i}_acceptance_rate"].mean()) for i in range(3)]
    assert 0.3 < rates[0] < 0.8 and rates[1] == 0 and 0.5 < rates[2] < 1
    mean = tb.estimate(whole)["x"]
    assert abs(mean.value - 3 / (1 + 0.5j)) < 4 * abs(mean.error) < 0.15
    with pytest.raises(ValueError, match="holds another run: moves"):
        tb.sample(GAMMA, checkpoint=tmp_path / "run.nc", **options | {"moves": [drift, *moves[1:]]})


@pytest.mark.slow
def test_a_move_joins_modes_in_a_scan_of_integrals():
    def wells(tilt):
        action = lambda x: 30 * (x**2 - 1) ** 2 + tilt * x  # noqa: E731
        return tb.Model(action, 1.0, {"x": lambda x: x})

    options = QUIET | {"flow_time": 0, "plane": "real", "num_draws": 1000, "integral": True}
    table = tb.scan(wells, {"tilt": [0.3, 0.6]}, moves=[lambda key, x: (-x, 0.0)], **options)
    grid = np.linspace(-3, 3, 6001)
    for tilt in (0.3, 0.6):
        weights = np.exp(-30 * (grid**2 - 1) ** 2 - tilt * grid)
        for name, exact in (
            ("x", weights @ grid / weights.sum()),
            ("integral", weights.sum() / 1e3),
        ):
            row = table.sel(tilt=tilt, observable=name)
            assert abs(row["value_re"] - exact) < 4 * row["error_re"] < 0.1
