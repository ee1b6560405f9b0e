"""Stored checkpoints, in format 2 one for each kind of warm-up, open and go on to the right answer.

Each file holds the first draws of its call below. They stand for users' files, so a change that
fails here needs a migration, and never a new file.
"""

import shutil
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from small_models import several_thimbles, su2_links

import thimble_blackjax as tb

pytestmark = pytest.mark.filterwarnings("ignore::thimble_blackjax.SamplingWarning")

DATA = Path(__file__).parent / "data"
GAS = {"n_time": 8, "mu": 1.5}


def two_modes():
    def action(x):
        return -jnp.log(jnp.exp(-x * x / 2) + 4 * jnp.exp(-((x - 10) ** 2) / 2))

    return tb.Model(action, 0.0, {"x": lambda x: x}, exact={"x": 8.0})


def half_line():
    return tb.Model(
        lambda x: (1 - 3j) * x, 1.0, bounds=(0, None), exact_log_integral=-np.log(1 - 3j)
    )


def thimbles():
    model, exact = several_thimbles()
    return tb.Model(model.action, 0.0, model.observables, exact={"O": exact})


# The call, its model and options; what must have run; an entry, and the error that it must reach.
CASES = {
    "trained": (tb.sample, lambda: tb.models.bose_gas(**GAS), {}, "linear", "phi2", 0.02),
    "guided": (
        tb.sample,
        lambda: tb.models.oscillator(2, 2),
        {},
        "preconditioned",
        "correlator",
        0.1,
    ),
    "modes": (tb.sample, two_modes, {}, "real plane", "x", 0.3),
    "tempered": (tb.sample, thimbles, {"flow_time": 3.0}, "flow", "O", 0.04),
    "integral": (tb.integrate, half_line, {}, "shift", "log_integral", 0.05),
}


def run(name, path, num_draws):
    call, make, options = CASES[name][:3]
    call(make(), seed=0, num_draws=num_draws, checkpoint=path, progress_bar=False, **options)
    return tb.load(path)


@pytest.mark.parametrize(("version", "name"), [*((2, name) for name in CASES), (3, "integral")])
def test_a_checkpoint_goes_on(version, name, tmp_path):
    path = shutil.copy(DATA / f"checkpoint{version}-{name}.nc", tmp_path)
    contour, observable, error = CASES[name][3:]
    before, after = tb.load(path), run(name, path, 1000)
    assert before.attrs["format_version"] == version and contour in before.attrs["contour"]
    np.testing.assert_array_equal(after.sample_stats["lp"][:, :16], before.sample_stats["lp"])
    entry = tb.estimate(after)[observable]
    assert np.all(abs(entry.value - entry.exact) < 4 * abs(entry.error))
    assert np.all(abs(entry.error) < error)


def gaussian(observable, exact):
    return tb.Model(lambda x: x**2 / 2, 0.0, {"O": observable}, exact={"O": exact})


# What format 3 added: a model, its goal, and where its run shows the addition.
ADDED = {
    "excursions": (su2_links, None, "sample_stats", "excursion_acceptance_rate"),
    "controls": (lambda: gaussian(lambda x: x**4, 3.0), None, "checks", "controls"),
    "own": (
        lambda: gaussian(lambda x: jnp.exp(6j * x), np.exp(-18)),
        "0.5%",
        "checks",
        "on_own_contour",
    ),
}


def run_with(name, path, num_draws):
    make, goal = ADDED[name][:2]
    options = {"num_chains": 2, "thin_fields": 0, "progress_bar": False, "target_error": goal}
    return tb.sample(make(), seed=0, num_draws=num_draws, checkpoint=path, **options)


@pytest.mark.parametrize("name", ADDED)
def test_a_checkpoint_goes_on_with_what_it_had_taken_up(name, tmp_path):
    path = shutil.copy(DATA / f"checkpoint3-{name}.nc", tmp_path)
    group, variable = ADDED[name][2:]
    before = tb.load(path)[group][variable].values
    after = run_with(name, path, before.shape[1] + 600)
    np.testing.assert_array_equal(after[group][variable][:, : before.shape[1]], before)
    assert np.isfinite(after[group][variable][:, before.shape[1] :]).all()
    entry = tb.estimate(after)["O"]
    assert abs(entry.value - entry.exact) < 4 * abs(entry.error) < 0.3 * abs(entry.exact)


@pytest.mark.parametrize(
    ("name", "model", "label", "logdensity"),
    [
        ("gas", tb.models.bose_gas(**GAS), "shift + linear + local nonlinear", -2.130946004182164),
        ("link", tb.models.one_link(), "shift + site by site", 2.810901386518912),
    ],
)
def test_a_saved_contour_is_the_same_map(name, model, label, logdensity):
    """The log-densities are those of the release that wrote the files."""
    contour = tb.contours.Trained.load(DATA / f"contour1-{name}.json")
    position = model.unravel(np.sin(1 + np.arange(model.size)) / 2)
    assert contour.label == label
    assert tb.logdensity(model, contour)(position) == pytest.approx(logdensity, rel=1e-9)
