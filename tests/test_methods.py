"""Each method from end to end, against quadrature or a closed form."""

import shutil
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from small_models import assert_agrees, one_variable, run, several_thimbles

import thimble_blackjax as tb
from thimble_blackjax.warmup.flows import flow_times

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(
    "options",
    [
        {"num_draws": 600},
        {"num_draws": 600, "ladder": [3.0, 0.5, 0.0]},
        {"num_draws": 800, "method": "parallel"},
    ],
    ids=["default", "own ladder", "parallel"],
)
def test_tempering_finds_every_thimble(options):
    model, exact = several_thimbles()
    idata, entry, codes = run(model, flow_time=3.0, **options)
    assert_agrees(entry, exact, 0.04)
    assert entry.error.real < 0.02  # so that a trapped chain's 0.1 would show
    assert not codes
    assert idata.sample_stats["flow_evaluations"].min() >= 2  # a lift alone needs so many


@pytest.mark.slow
def test_the_papers_protocol_finds_every_thimble():
    # Its random walk sticks beside the zeros, so an observable with a pole there gets an error
    # that varies tenfold between seeds. This one has no pole.
    model, exact = several_thimbles(lambda x: x * x)
    steps = {"num_rungs": 12, "num_rung_steps": 2, "num_local_steps": 5}
    _, entry, codes = run(model, flow_time=3.0, method="paper", num_draws=5000, **steps)
    assert_agrees(entry, exact, 0.25)
    assert not codes
    trapped = run(model, flow_time=3.0, method="local", num_draws=500)[1]
    assert abs((trapped.value - exact).real) > 5 * entry.error.real


def test_local_steps_are_trapped_and_flagged():
    model, exact = several_thimbles()
    idata, entry, codes = run(model, flow_time=3.0, method="local", num_draws=500)
    assert abs(entry.value - exact) > max(0.1, 10 * entry.error.real)
    assert entry.r_hat < 1.02
    assert "flow_time_disagreement" in codes
    assert (idata.sample_stats["flow_evaluations"] == 10).all()


def test_fallback_to_fixed_starts_is_right_and_reported(monkeypatch):
    monkeypatch.setattr(flow_times, "_MAX_FAILED_LIFTS", -1.0)
    model, exact = several_thimbles()
    _, entry, codes = run(model, flow_time=1.0, num_draws=1500)
    assert_agrees(entry, exact, 0.04)
    assert "transport_fallback" in codes


@pytest.mark.parametrize(
    ("action", "observable", "start", "largest_error"),
    [
        (lambda x: x * x / 2 - 2j * x + jnp.log(x * x + 0.49), lambda x: x * x, 0.0, 0.04),
        (lambda x: 3 * (x * x - 4) ** 2 + (0.2 + 0.3j) * x, lambda x: x, 2.0, 0.1),
    ],
    ids=["pole before the critical point", "separate modes"],
)
def test_defaults_on_awkward_actions(action, observable, start, largest_error):
    model, exact = one_variable(action, observable, start)
    _, entry, codes = run(model, num_draws=4000)
    assert_agrees(entry, exact, largest_error)
    assert not codes


def test_a_shift_removes_a_phase_of_1e_minus_39():
    model = tb.Model(lambda x: jnp.sum(x * x / 2 - 6j * x), np.zeros(5), {"O": lambda x: x})
    idata, entry, codes = run(model, num_draws=1000)
    assert_agrees(entry, 6j, 0.04)
    assert not codes and idata.sample_stats["flow_evaluations"].sum() == 0
    assert "sign_problem" in run(model, num_draws=1000, flow_time=0, plane="real")[2]


def test_flat_direction_without_a_period():
    def action(x):
        return (1 + 1j) * (x[0] - x[1]) ** 2 / 2 - 1j * (x[0] - x[1])

    _, entry, codes = run(tb.Model(action, [0, 0], {"O": lambda x: x[0] - x[1]}), num_draws=2000)
    assert_agrees(entry, 1j / (1 + 1j), 0.04)
    assert not codes
    with pytest.raises(ValueError, match="'O' changes along a direction"):
        run(tb.Model(action, [0, 0], {"O": lambda x: x[0]}))


def test_purely_oscillatory_weight():
    model = tb.Model(lambda x: -1j * x * x / 2, 0.0, {"O": lambda x: x * x})
    for options in ({}, {"plane": "tangent"}):
        _, entry, codes = run(model, num_draws=1500, **options)
        assert_agrees(entry, 1j, 0.05)
        assert not codes
    with pytest.raises(ValueError, match="does not decay"):
        run(model, flow_time=0)
    with pytest.raises(ValueError, match="ladder ends at 0"):
        run(model, ladder=[1.0, 0.0])


def test_warm_up_alone_spreads_the_chains_and_its_kernel_runs():
    model, exact = several_thimbles()
    (states, parameters), info = tb.warm_up(model, flow_time=3.0, num_chains=40).run(
        jax.random.key(0)
    )
    assert parameters["ladder"][0] == 3 and parameters["ladder"][-1] == 0 and not info["notes"]
    assert len(np.unique(np.round(states["field"].real / (2 * np.pi)))) > 1
    step = tb.tuned_step(model, parameters)
    state = {name: values[0] for name, values in states.items()}
    keys = jax.random.split(jax.random.key(1), 3000)
    _, draws = jax.lax.scan(lambda state, key: step(key, state), state, keys)
    weights = np.exp(-1j * draws["phase"])
    assert abs(weights @ draws["observable/O"] / weights.sum() - exact) < 0.1


STORED = {
    "plane": {"flow_time": 0},
    "tempered": {"flow_time": 3.0},
    "parallel": {"flow_time": 3.0, "method": "parallel"},
    "local": {"flow_time": 3.0, "method": "local"},
    "paper": {"flow_time": 3.0, "method": "paper", "num_rungs": 12, "num_local_steps": 5},
    "worldvolume": {"flow_time": 0.3, "method": "worldvolume"},
}


@pytest.mark.parametrize("kernel", STORED)
def test_a_checkpoint_of_format_1_goes_on(kernel, tmp_path):
    """The files hold ten draws of ``run(model, num_draws=10, checkpoint=path, **options)``."""
    path = shutil.copy(Path(__file__).parent / "data" / f"checkpoint1-{kernel}.nc", tmp_path)
    before = tb.load(path).sample_stats["lp"].values
    idata = run(several_thimbles()[0], num_draws=30, checkpoint=path, **STORED[kernel])[0]
    after = idata.sample_stats["lp"].values
    np.testing.assert_array_equal(after[:, :10], before)
    assert np.isfinite(after).all() and len(np.unique(after[:, 10:])) > 40


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"flow_time": -1}, "flow_time must be at least 0"),
        ({"flow_time": np.nan}, "flow_time must be a finite"),
        ({"ladder": [0.5, 0.1, 0.3]}, "ladder is out of order"),
        ({"ladder": [0.5, -0.1]}, "negative"),
        ({"ladder": [0.5, 0.0], "flow_time": 1}, "flow_time is 1"),
        ({"method": "tempred"}, "did you mean 'tempered'"),
        ({"method": "local", "num_rungs": 4}, "num_rungs does not apply"),
        ({"plane": [0.1, 0.2]}, "plane holds 2 shifts"),
        ({"speed_limit": 0}, "speed_limit must be greater"),
    ],
)
def test_bad_settings_get_one_line(options, message):
    with pytest.raises(ValueError, match=message) as caught:
        run(several_thimbles()[0], **options)
    assert "\n" not in str(caught.value)
