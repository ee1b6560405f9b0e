"""The three tempering kernels on a skewed double well, which quadrature can solve."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from scipy import integrate, stats

import thimble_blackjax as tb
from thimble_blackjax.mcmc import parallel_tempering, tempered_transition
from thimble_blackjax.mcmc.transport import TransportInfo
from thimble_blackjax.warmup.flows.ladder import equalize

LADDER = np.array([1.0, 0.55, 0.2, 0.05])
WIDTHS = LADDER**-0.25
GRID = np.linspace(-7, 7, 20001)
KERNELS = ["tempered_transition", "tempered_sweep", "parallel_tempering"]
KEY = jax.random.key(0)


def well(x, beta):
    return beta * (0.4 * x - (x**2 - 2) ** 2)


def cdf(beta):
    mass = integrate.cumulative_trapezoid(np.exp(well(GRID, beta)), GRID, initial=0)
    return mass / mass[-1]


def p_value(draws, beta=1.0):
    return stats.kstest(np.ravel(draws), lambda x: np.interp(x, GRID, cdf(beta))).pvalue


def stretch(x, from_level, to_level):
    """A nonlinear transport that fails, in both directions alike, on part of the left well."""
    power = (from_level / to_level) ** 0.15
    y = jnp.sinh(power * jnp.arcsinh(x))
    log_slope = jnp.log(power) + (jnp.log1p(y**2) - jnp.log1p(x**2)) / 2
    is_valid = jnp.abs(x + y + 2.5) > 0.1
    return jnp.where(is_valid, y, jnp.nan), TransportInfo(log_slope, is_valid, 3)


def walk_step(key, state, logdensity_fn, sigma):
    step = blackjax.mcmc.random_walk.normal(sigma)
    return blackjax.additive_step_random_walk.build_kernel()(key, state, logdensity_fn, step)


WALK = walk_step, blackjax.additive_step_random_walk.init
INNER = {
    "walk": (*WALK, {"sigma": 0.7 * WIDTHS}),
    "mala": (blackjax.mala.build_kernel(), blackjax.mala.init, {"step_size": 0.08 * WIDTHS**2}),
    "hmc": (
        blackjax.hmc.build_kernel(),
        blackjax.hmc.init,
        {
            "step_size": 0.2,
            "inverse_mass_matrix": WIDTHS[:, None] ** 2,
            "num_integration_steps": [2, 3, 3, 4],
        },
    ),
}


def evolution(name, inner="walk", transport_fn=None, size=10000):
    """Exact draws and a function that takes three steps from them; a column for each replica.

    The function's argument multiplies the log-weight in the acceptance rule: only 1 is right.
    """
    algorithm = getattr(tb, name)(well, LADDER, *INNER[inner], transport_fn=transport_fn)
    uniform = np.random.default_rng(0).random((len(LADDER), size))
    exact = np.transpose([np.interp(u, cdf(b), GRID) for u, b in zip(uniform, LADDER, strict=True)])
    is_parallel = name == "parallel_tempering"

    def chain(key, x):
        if is_parallel:
            state = parallel_tempering.init_replicas(x, well, LADDER)
        else:
            state = algorithm.init(x[0])
        state, _ = jax.lax.scan(lambda s, k: algorithm.step(k, s), state, jax.random.split(key, 3))
        return state.replicas if is_parallel else state.position[None]

    accept = tempered_transition.static_binomial_sampling
    swap = parallel_tempering._swap_probability

    @jax.jit
    def evolve(positions, factor):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(
                tempered_transition,
                "static_binomial_sampling",
                lambda key, weight, *ends: accept(key, factor * weight, *ends),
            )
            patch.setattr(parallel_tempering, "_swap_probability", lambda w: swap(factor * w))
            return jax.vmap(chain)(jax.random.split(KEY, size), positions)

    return exact, lambda factor: np.asarray(evolve(exact, factor))


@pytest.mark.parametrize(
    ("name", "inner", "transport_fn"),
    [
        ("tempered_transition", "walk", None),
        ("tempered_transition", "mala", stretch),
        ("tempered_sweep", "hmc", None),
        ("tempered_sweep", "walk", stretch),
        ("parallel_tempering", "hmc", None),
        ("parallel_tempering", "walk", stretch),
    ],
)
def test_keeps_the_target_unless_its_acceptance_rule_is_broken(name, inner, transport_fn):
    before, evolve = evolution(name, inner, transport_fn)
    after = evolve(1.0)
    assert np.mean(np.sign(before[:, 0]) != np.sign(after[:, 0])) > 0.05  # it does change mode
    for draws, beta in zip(after.T, LADDER, strict=False):
        assert p_value(draws, beta) > 1e-3
    assert p_value(evolve(0.1)[:, 0]) < 1e-6


def scripted_step(key, state, logdensity_fn, shift):
    """Not a sampler: it makes the order and number of the inner steps visible."""

    class Info:
        acceptance_rate, num_evaluations, num_failures = shift / 10, 100, 1

    return state._replace(position=state.position + shift), Info


def scripted_sweep(logdensity_fn=lambda x, level: level * x, transport_fn=None, **options):
    inner = scripted_step, WALK[1], {"shift": [1.0, 2.0, 3.0]}, [9, 1, 2]
    algorithm = tb.tempered_sweep(
        logdensity_fn, [4.0, 2.0, 1.0], *inner, transport_fn=transport_fn, **options
    )
    return jax.device_get(jax.jit(lambda: algorithm.step(KEY, algorithm.init(0.0)))())


def test_the_walk_follows_neals_schedule():
    state, info = scripted_sweep(
        transport_fn=lambda x, a, b: (x, TransportInfo(0.5, True, 1)), num_local_steps=5
    )
    # The hops happen at 5, 7, 19 and 21.
    np.testing.assert_allclose(info.outward_log_weights, [-10 + 0.5, -7 + 0.5])
    np.testing.assert_allclose(info.return_log_weights, [42 + 0.5, 19 + 0.5])
    np.testing.assert_allclose(info.rung_acceptance, [0.1, 0.2, 0.3])
    assert info.local_acceptance_rate == pytest.approx(0.1)
    assert (info.num_evaluations, info.num_failures) == (1104, 11)
    assert (state.position, state.logdensity, info.proposal) == (21, 84, 21)


def test_an_invalid_transport_stops_the_walk_and_keeps_the_local_steps():
    state, info = scripted_sweep(transport_fn=lambda x, a, b: (x, TransportInfo(0.0, b > 1, 1)))
    assert (state.position, info.is_valid, info.is_accepted, info.acceptance_rate) == (10, 0, 0, 0)
    assert (info.num_evaluations, info.num_failures) == (1102, 12)
    assert np.isnan(info.rung_acceptance[2]) and np.isnan(info.return_log_weights).all()


def test_a_weight_that_is_not_finite_rejects():
    @jax.jit
    def sweep(value):
        return scripted_sweep(lambda x, level: jnp.where(level == 2, value, x))

    for value in (np.inf, -np.inf, np.nan):
        state, info = jax.device_get(sweep(value))
        assert (state.position, info.is_valid, info.is_accepted) == (10, False, False)
        assert info.num_evaluations == 1000


@pytest.mark.parametrize("name", KERNELS)
def test_one_trace_serves_every_ladder_and_padding_is_ignored(name):
    calls = []

    def counted(function):
        return lambda *args, **kwargs: (calls.append(function), function(*args, **kwargs))[1]

    api = getattr(tb, name)
    kernel = api.build_kernel(counted(walk_step), WALK[1], counted(stretch))

    @jax.jit
    def step(state, ladder, sigma, num_steps, num_rungs):
        return kernel(KEY, state, well, ladder, {"sigma": sigma}, num_steps, num_rungs)

    state = api.init(np.array(1.3), well, LADDER)
    plain, info = step(state, LADDER, WIDTHS, 2, 3)
    padded = step(state, np.r_[LADDER[:3], np.nan], np.r_[WIDTHS[:3], np.nan], 2, 3)[0]
    longer = step(state, LADDER**0.5, WIDTHS, 3, 4)[1]
    step(plain, LADDER, WIDTHS, 1, 1)
    assert calls.count(walk_step) == calls.count(stretch) == 1
    assert padded.position == plain.position and padded.logdensity == plain.logdensity
    assert np.isnan(info.rung_acceptance[3]) and np.isfinite(longer.rung_acceptance[3])


@pytest.mark.parametrize(("name", "x64"), [("tempered_sweep", True), ("parallel_tempering", False)])
def test_pytrees_in_single_precision(name, x64):
    def family(position, beta):
        return well(position["x"], beta) - jnp.sum((position["y"] - 3) ** 2) / 2

    with jax.enable_x64(x64):
        start = {"x": jnp.float32(-1.4), "y": jnp.full((2, 1), 3, jnp.float32)}
        inner = () if name == "tempered_sweep" else (*WALK, {"sigma": np.float32(0.7 * WIDTHS)})
        algorithm = getattr(tb, name)(family, LADDER.tolist(), *inner)
        _, (states, _) = run_inference_algorithm(KEY, algorithm, 10000, initial_position=start)
    x, y = states.position["x"], states.position["y"]
    assert x.dtype == y.dtype == np.float32 and y.shape == (10000, 2, 1)
    assert p_value(np.asarray(x)[::40]) > 1e-3


def test_one_block_of_a_gibbs_sweep():
    def joint(x, y, beta):
        return well(x, beta) - beta * (y - x / 2) ** 2 / 2

    def sweep(carry, key):
        (x, y), (x_key, y_key) = carry, jax.random.split(key)
        block = tb.tempered_sweep(lambda x, beta: joint(x, y, beta), LADDER, num_local_steps=1)
        x = block.step(x_key, block.init(x))[0].position
        walk = blackjax.normal_random_walk(lambda y: joint(x, y, 1.0), 2.0)
        y = walk.step(y_key, walk.init(y))[0].position
        return (x, y), (x, y)

    x, y = np.asarray(jax.lax.scan(sweep, (-1.4, 0.0), jax.random.split(KEY, 30000))[1])
    assert p_value(x[::40]) > 1e-3
    assert stats.kstest((y - x / 2)[::40], "norm").pvalue > 1e-3


def test_free_swaps_make_one_round_trip_a_step():
    algorithm = tb.parallel_tempering(
        lambda x, level: -(x**2), LADDER, scripted_step, WALK[1], {"shift": 0.0}
    )
    step, trips = jax.jit(algorithm.step), []
    state = algorithm.init(np.array(1.0))._replace(position=np.array(-1.0))
    for _ in range(10):
        state, info = step(KEY, state)
        trips.append(int(info.round_trips))
    # Reversible swaps would diffuse; these move every replica one rung in each half step.
    assert trips[:3] == [0] * 3 and trips[5:] == [1] * 5
    assert (float(info.barrier), int(info.num_evaluations)) == (0, 800)
    assert sorted(state.replicas.tolist()) == [-1, 1, 1, 1]  # the replaced position took part


def test_adaptation_finds_the_geometric_ladder_of_a_gaussian():
    def family(x, beta):
        return -beta * jnp.sum(x**2) / 2

    def exact_step(key, state, logdensity_fn, label):
        beta = -2 * logdensity_fn(jnp.array([1.0, 0.0]))
        return state._replace(position=jax.random.normal(key, (2,)) / jnp.sqrt(beta)), None

    ladder = np.linspace(1, 1e-3, 10)
    warm_up = tb.parallel_tempering_adaptation(
        family, ladder, exact_step, WALK[1], {"label": 2 * ladder}
    )
    (state, parameters), info = warm_up.run(KEY, np.zeros(2), 8000)
    np.testing.assert_allclose(parameters["ladder"], np.geomspace(1, 1e-3, 10), rtol=0.1)
    np.testing.assert_allclose(parameters["mcmc_parameters"]["label"], 2 * parameters["ladder"])
    # In two dimensions a swap between powers in the ratio r is accepted at the rate 2 / (1 + r).
    assert info.barrier[-1] == pytest.approx(9 * (1 - 2 / (1 + 1000 ** (1 / 9))), rel=0.02)
    assert info.num_steps.sum() == 8000
    tuned = tb.parallel_tempering(family, **parameters)
    assert jax.eval_shape(tuned.step, KEY, state)[0].replicas.shape == (10, 2)
    with pytest.raises(ValueError, match="position must have a finite log-density"):
        warm_up.run(KEY, np.full(2, np.inf))
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(warm_up.run)(KEY, np.zeros(2))


def test_adaptation_carries_replicas_to_their_new_levels():
    def relabel(position, from_level, to_level):
        return position | {"level": to_level}, TransportInfo(0.0)

    def step(key, state, logdensity_fn):
        x = jax.random.normal(key) / jnp.sqrt(state.position["level"])
        return state._replace(position=state.position | {"x": x}), None

    def family(position, level):
        return -position["level"] * position["x"] ** 2 / 2

    warm_up = tb.parallel_tempering_adaptation(
        family, LADDER, step, WALK[1], {}, transport_fn=relabel
    )
    (state, parameters), _ = warm_up.run(KEY, {"x": 0.0, "level": 1.0}, 100)
    assert not np.allclose(parameters["ladder"], LADDER)
    np.testing.assert_array_equal(state.replicas["level"], parameters["ladder"])


@pytest.mark.parametrize("direction", [1, -1])
def test_equalize_inverts_the_cumulative_cost(direction):
    levels = np.linspace(1, 9, 40)[::direction]
    spaced = equalize(levels, np.abs(np.diff(np.log(levels))), 5)
    np.testing.assert_allclose(spaced, np.geomspace(1, 9, 5)[::direction], rtol=1e-3)
    assert (spaced[0], spaced[-1]) == (levels[0], levels[-1])


def test_equalize_copes_with_free_gaps_and_refuses_bad_costs():
    np.testing.assert_allclose(equalize([0, 1, 2], [0, 0], 5), [0, 0.5, 1, 1.5, 2])
    assert (np.diff(equalize([0, 1, 2, 3], [0, 1, 0], 9)) > 0).all()
    for costs in ([1], [1, -1], [1, np.nan]):
        with pytest.raises(ValueError, match="costs must be 2 finite"):
            equalize([0, 1, 2], costs, 3)


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"ladder": [1, 0.2, 0.5, 0.1]}, "out of order"),
        ({"ladder": [1, 0.5, 0.5, 0.1]}, "out of order"),
        ({"ladder": [1, 0.5, np.nan, 0.1]}, "finite"),
        ({"ladder": [1.0]}, "two or more"),
        ({"ladder": "hot"}, "two or more"),
        ({"mcmc_parameters": {"sigma": np.ones(3)}}, "'sigma'.*first axis must be 4"),
        ({"mcmc_parameters": 0.5}, "must be a dict"),
        ({"num_mcmc_steps": -1}, "num_mcmc_steps"),
        ({"num_mcmc_steps": 1.5}, "num_mcmc_steps"),
        ({"num_mcmc_steps": [1, 2]}, "each of 4 rungs"),
        ({"num_rungs": 5}, "num_rungs"),
    ],
)
def test_bad_arguments_get_one_line(name, change, message):
    arguments = {"ladder": LADDER, "mcmc_parameters": {"sigma": 1.0}} | change
    with pytest.raises(ValueError, match=message) as error:
        getattr(tb, name)(well, mcmc_step_fn=WALK[0], mcmc_init_fn=WALK[1], **arguments)
    assert "\n" not in str(error.value)
