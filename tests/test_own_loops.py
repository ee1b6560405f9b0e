"""A warm-up or a run handed to BlackJAX, and a loop's states and infos handed back."""

from pathlib import Path

import arviz as az
import blackjax
import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm

import thimble_blackjax as tb
from thimble_blackjax.contours import Flow, Plane
from thimble_blackjax.contours.rescaled import in_user_units

DATA = Path(__file__).parent / "data"
KEYS = jax.random.split(jax.random.key(0), 4)


@pytest.fixture(autouse=True)
def closed_figures():
    yield
    plt.close("all")


def test_nuts_takes_what_the_warm_up_found():
    model = tb.Model(
        lambda p: (1 + 2j) * p["r"] / 1e3 - 6 * jnp.log(p["r"]) + 1e4 * p["v"] ** 2 + 200j * p["v"],
        {"r": 1e3, "v": 0.0},
        {"r": lambda p: p["r"]},
        bounds={"r": (0, None)},
    )
    (state, found), _ = tb.warm_up(model, num_chains=4).run(KEYS[0])
    logdensity_fn = tb.logdensity(model, found["contour"])
    nuts = blackjax.nuts(logdensity_fn, found["step_size"], found["inverse_mass_matrix"])

    def step(states, key):
        history = jax.vmap(nuts.step)(jax.random.split(key, 4), states)
        return history[0], history

    # As (draw, chain).
    first = jax.vmap(nuts.init)(found["initial_position"])
    history = jax.lax.scan(step, first, jax.random.split(KEYS[1], 300))[1]
    run = tb.to_inference_data(model, history, contour=found["contour"], control_variates=False)
    stats, mean = run.sample_stats, tb.estimate(run)["r"]
    assert dict(stats.sizes) == {"chain": 4, "draw": 300}
    assert stats["acceptance_rate"].mean() > 0.7 and stats["n_steps"].mean() < 16
    assert abs(mean.value - 7e3 / (1 + 2j)) < 4 * abs(mean.error) < 400
    np.testing.assert_array_equal(tb.contour_of(run).shift, found["contour"].shift)

    step, start = tb.tuned_step(model, found), jax.tree.map(lambda x: x[0], state)
    draws = jax.lax.scan(
        lambda state, key: step(key, state), start, jax.random.split(KEYS[2], 400)
    )[1]
    mean = tb.estimate(tb.to_inference_data(model, draws, contour=found["contour"]))["r"]
    assert abs(mean.value - 7e3 / (1 + 2j)) < 4 * abs(mean.error) < 800


def test_a_flow_in_units_of_its_own_is_the_same_surface():
    model = tb.Model(lambda x: jnp.sum((x * np.array([1 / 64, 8])) ** 4 + 1j * x), np.zeros(2))
    units, own = np.array([64, 1 / 8]), np.array([0.3, -0.4])
    flow = Flow(0.05, Plane(np.array([0.01, -0.1])), 3.0)
    expected = flow.logdensity(own, model.flat.rescaled(units))
    assert tb.logdensity(model, in_user_units(flow, units))(own * units) == pytest.approx(expected)


@pytest.mark.parametrize(
    "name",
    [
        "checkpoint1-tempered",
        "checkpoint2-trained",
        "checkpoint2-guided",
        "checkpoint1-worldvolume",
    ],
)
def test_a_stored_run_gives_its_contour(name):
    kinds = {"tempered": "flow", "worldvolume": "worldvolume"}
    run = tb.load(DATA / f"{name}.nc")
    assert tb.contour_of(run).label == kinds.get(name[12:], run.sample_stats.attrs.get("contour"))


def test_the_papers_loop_has_its_ladder_and_proposals():
    model, ladder = tb.models.one_link(beta=0.5, kappa=2.0, mu=0.5), np.array([0.3, 0.05, 0.0])
    sweep = tb.tempered_sweep(
        lambda x, time: tb.flowed_logdensity(model, time)(x),
        np.append(ladder, -1.0),
        mcmc_parameters={"sigma": np.array([0.8, 1.0, 2.0, 0.0])},
        num_mcmc_steps=2,
        num_local_steps=2,
        num_rungs=3,
    )
    states, infos = jax.lax.map(
        lambda key: run_inference_algorithm(key, sweep, 200, initial_position=0.0)[1], KEYS
    )
    run = tb.to_inference_data(model, states, 0.3, info=infos)
    times, rates = tb.plots.ladder(run).lines[0].get_data()
    np.testing.assert_array_equal(times, ladder)
    np.testing.assert_allclose(rates, infos.rung_acceptance.mean(axis=(0, 1))[:3])
    fields, proposals = (run[name]["x"].values for name in ("flowed_field", "proposal"))
    np.testing.assert_array_equal(fields[infos.is_accepted], proposals[infos.is_accepted])
    np.testing.assert_array_equal(np.isnan(proposals[..., 0]), ~infos.is_valid)
    assert len(tb.plots.proposals(run).get_legend().texts) == 2
    assert tb.contour_of(run).time == 0.3
    with pytest.raises(ValueError, match="cut and thin it as you did"):
        tb.to_inference_data(model, states.position[:, 50:], 0.3, info=infos)


def test_arviz_finds_its_statistics_and_our_trace_is_reweighted():
    model = tb.Model(lambda x: jnp.sum(x**2 / 2 - 0.5j * x), np.zeros(4), {"x": lambda x: x[0]})
    run = tb.sample(
        model,
        seed=0,
        contour=Plane(0.0),
        num_draws=2000,
        progress_bar=False,
        control_variates=False,
    )
    stats = run.sample_stats
    # The momenta add half a unit for each variable.
    assert float((stats["energy"] + stats["lp"]).mean()) == pytest.approx(2, abs=0.1)
    assert stats["n_steps"].min() >= 1 and stats["step_size"].min() > 0
    assert stats["diverging"].dtype == bool
    az.plot_energy(run)
    lines = tb.plots.trace(run)[1, 1].lines  # of the imaginary part, which is 0 in every draw
    assert [line.get_ydata()[-1] for line in lines] == pytest.approx([0.5] * 5, abs=0.15)
    with pytest.raises(ValueError, match="observable"):
        tb.plots.trace(run, "y")
