"""Regions that a chain would miss are found, weighed and joined, or else named."""

import jax.numpy as jnp
import numpy as np
import pytest
from small_models import assert_agrees, quadrature, run

import thimble_blackjax as tb
from thimble_blackjax.warmup.modes import heating, join

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def wells_of_unequal_volume(start):
    def action(x):
        t, y = x[0], x[1:]
        return 1.5 * (t * t - 4) ** 2 - 0.56 * t + jnp.exp(-t / 2) * (y @ y) / 2 + 6 * t

    return tb.Model(action, start * np.eye(25)[0], {"O": lambda x: x[0]})


@pytest.mark.parametrize("start", [0.0, 2.0, -2.0])
def test_a_mode_counts_by_its_volume(start):
    exact = quadrature(lambda t: 1.5 * (t * t - 4) ** 2 - 0.56 * t, lambda t: t, -5, 5)
    assert abs(exact - 1.608) < 1e-3
    _, entry, codes = run(wells_of_unequal_volume(start), num_draws=3000)
    assert_agrees(entry, exact, 0.04)
    assert not codes


def test_modes_that_cannot_be_joined_are_named(monkeypatch):
    monkeypatch.setattr(join, "_fit", lambda chains, labels: None)
    monkeypatch.setattr(heating, "_MAX_HALVINGS", 1)
    idata, _, codes = run(wells_of_unequal_volume(0.0), num_draws=200)
    assert "separate_modes" in codes
    assert "x[0] = -" in str(tb.diagnose(idata))


def test_a_narrow_mode_far_away():
    def action(x):
        return -jnp.logaddexp(-x * x / 2, jnp.log(40.0) - ((x - 300) / 0.1) ** 2 / 2)

    _, entry, codes = run(tb.Model(action, 0.0, {"O": lambda x: x / 300}), num_draws=3000)
    assert_agrees(entry, 0.8, 0.02)
    assert not codes


@pytest.mark.slow
def test_more_modes_than_can_be_listed_are_reached_by_heating():
    def well(x):
        return 0.5 * (x * x - 4) ** 2 + 0.2 * x

    model = tb.Model(lambda x: jnp.sum(well(x)), np.full(6, 2.0), {"O": jnp.mean})
    idata, entry, codes = run(model, num_draws=4000)
    assert_agrees(entry, quadrature(well, lambda x: x, -6, 6), 0.04)
    assert not codes and "plane_powers" in idata.tuning


@pytest.mark.slow
def test_a_heavy_tail_is_one_mode():
    model = tb.Model(lambda x: jnp.log(1 + x * x) - 3j * x, 0.0, {"O": lambda x: jnp.exp(1j * x)})
    for options in ({}, {"method": "tempered"}):
        _, entry, codes = run(model, num_draws=4000, **options)
        assert_agrees(entry, np.exp(-1), 0.02)
        assert not codes


def lens(source, strength, start):
    def action(x):
        return -1j * ((x - source) ** 2 / 2 + strength / (1 + x * x))

    return tb.Model(action, start, {"O": lambda x: x})


@pytest.mark.parametrize(
    ("model", "exact", "num_draws", "error"),
    [
        ((10.0, 20.0, 10.0), 7.039 - 2.125j, 2000, 0.12),
        ((100.0, 500.0, 100.0), 106.434 - 1.768j, 24_000, 1.2),
    ],
)
def test_every_image_of_a_lens_counts(model, exact, num_draws, error):
    _, entry, codes = run(lens(*model), num_draws=num_draws)
    assert_agrees(entry, exact, error)  # the main image alone gives the source's position
    assert not codes


def test_images_measured_in_a_hurry_are_sampled_and_flagged():
    with pytest.warns(tb.SamplingWarning):
        idata = tb.sample(lens(10.0, 20.0, 10.0), seed=0, max_seconds=0.01)
    assert "warm_up_cut_short" in [finding.code for finding in tb.diagnose(idata).findings]


@pytest.mark.slow
def test_a_lens_just_outside_its_caustic():
    """The two images near the lens have become complex, and still count."""

    def action(x):
        return -1j * (1.19 * (x - 10.6) ** 2 / 2 + 15.39 / (1 + x * x))

    _, entry, codes = run(tb.Model(action, 10.6, {"O": lambda x: x}), num_draws=2000)
    assert_agrees(entry, 11.8586 + 0.2658j, 0.2)  # by quadrature; the main image gives 10.6
    assert not codes


def test_images_that_a_method_does_not_join_are_named():
    idata, _, codes = run(lens(10.0, 20.0, 10.0), method="local", flow_time=0.1, num_draws=20)
    assert "separate_modes" in codes
    assert "x = 10" in str(tb.diagnose(idata))


@pytest.mark.slow
def test_mirror_images_that_stay_apart_spoil_only_the_integral(monkeypatch):
    monkeypatch.setattr(join, "_fit", lambda chains, labels: None)
    monkeypatch.setattr(heating, "_MAX_HALVINGS", 1)
    model = tb.Model(lambda x: 5 * (x * x - 4) ** 2, 2.0, {"O": lambda x: x * x})
    assert "separate_modes" not in run(model, num_draws=200)[2]
    result = tb.integrate(model, seed=0, num_draws=200, progress_bar=False)
    assert "separate_modes" in {finding.code for finding in tb.diagnose(result).findings}
