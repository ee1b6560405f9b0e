"""``method="worldvolume"`` from the warm-up to the estimate."""

from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import thimble_blackjax as tb
from thimble_blackjax.results.container import description_of
from thimble_blackjax.warmup.candidates.plane import first
from thimble_blackjax.warmup.flows import worldvolume
from thimble_blackjax.warmup.flows.intervals import Interval, Intervals
from thimble_blackjax.warmup.flows.worldvolume import _notes
from thimble_blackjax.warmup.outcome import Tuned
from thimble_blackjax.warmup.settings import Settings
from thimble_blackjax.warmup.task import Task


def sample(model, **options):
    return tb.sample(model, seed=0, method="worldvolume", progress_bar=False, **options)


def gaussian():
    """On the real plane the average phase is 2**(-32 / 4) = 0.004."""
    return tb.Model(lambda x: (0.5 + 0.5j) * (x @ x), np.zeros(32), {"x2": lambda x: x @ x / 32})


def last_resort(model):
    with jax.enable_x64(True):
        task = Task.of(model, Settings(), np.random.default_rng(0))
        return worldvolume.tune(task, first(task, tunes_shift=False).pilot, to_beat=1e300)


@pytest.mark.slow
def test_the_automatic_interval_cures_a_phase_that_the_plane_cannot_measure():
    model = gaussian()
    idata = sample(model, num_chains=5, num_draws=400)
    estimates = tb.estimate(idata)
    miss, error = estimates["x2"].value - 1 / (1 + 1j), estimates["x2"].error
    assert abs(miss.real) < 3 * error.real < 0.06
    assert abs(miss.imag) < 3 * error.imag < 0.06
    assert abs(estimates["average_phase"].value) > 0.3
    shares = idata["sample_stats"]["flow_time"] / description_of(idata)["report"]["flow_time"]
    assert (shares.min("draw") < 0.1).all() and (shares.max("draw") > 0.9).all()
    assert tb.diagnose(idata).ok


def test_a_last_resort_is_taken_if_it_cures_the_phase():
    assert isinstance(last_resort(gaussian()), Tuned)


def test_a_last_resort_gives_up_early_on_thimbles_that_cancel():
    # Each angle has two thimbles, so flowing gains much, yet the phase stays below 0.35**64.
    model = tb.Model(lambda x: -2j * jnp.sum(jnp.cos(x)), np.zeros(64), period=2 * np.pi)
    with mock.patch.object(
        Intervals, "settled", autospec=True, side_effect=Intervals.settled
    ) as spy:
        assert last_resort(model) is None
    assert spy.call_count <= 4


def test_an_oscillatory_weight_keeps_off_the_start_plane():
    model = tb.models.airy()
    idata = sample(model, flow_time=1.0, plane="real", num_draws=1500)
    times = idata["sample_stats"]["flow_time"]
    assert 0.25 <= times.min() < 0.3 and 0.95 < times.max() <= 1
    entry = tb.estimate(idata)["x"]
    assert abs(entry.value.imag - model.exact["x"].imag) < 3 * entry.error.imag < 0.1


def test_a_pilot_that_fared_badly_is_reported():
    pilot = Interval(None, np.zeros(2), 0.1, 1.0, is_spread=True, failed_share=0.05)
    assert _notes(pilot) == []
    notes = _notes(pilot._replace(is_spread=False, failed_share=0.4))
    assert [note["code"] for note in notes] == ["flow_time_not_crossed", "failed_solves"]


def test_an_empty_interval_is_refused():
    with pytest.raises(ValueError, match="flow_time above 0"):
        sample(tb.models.quartic(), flow_time=0, num_draws=10)
