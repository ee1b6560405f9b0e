"""The policy alone: which candidates the search tries, given made-up summaries."""

import functools

import jax.numpy as jnp
import numpy as np
import pytest

import thimble_blackjax as tb
from thimble_blackjax._core.precision import float64
from thimble_blackjax.contours import Plane, Trained
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.warmup import score
from thimble_blackjax.warmup.outcome import PilotRun
from thimble_blackjax.warmup.policy import table_for
from thimble_blackjax.warmup.search import Best, search
from thimble_blackjax.warmup.settings import Settings
from thimble_blackjax.warmup.task import Task

FAMILIES = ["linear", "site by site", "local nonlinear"]
LOOSE, TIGHT = 500.0, 1e9


@functools.cache
def model(size):
    return tb.Model(lambda x: jnp.sum(x * x), np.zeros(size)).flat


@float64()
def summary(size, phase, num_draws=score.OPEN_ENDED, rough=0.0):
    """A phase of None stands for a weight that only oscillates."""
    pilot = PilotRun(model(size), Plane(np.zeros(size)), np.zeros((1, size)))
    if phase is None:
        return pilot
    return pilot._replace(
        hmc=HMC(0.5, np.ones(size), 4.0),
        average_phase=phase,
        rough_phase=rough,
        draw_work=score.draw_work(pilot.model, pilot.contour, 4.0),
        num_draws=num_draws,
    )


@float64()
def tried(pilot, reaches=None, deadline=None, **options):
    """The names of the attempts. ``reaches`` gives the phases of those that win."""
    names, settings = [], Settings(**options)

    def attempt(name, task, best):
        names.append(name)
        if name not in (reaches or {}):
            return best
        if name not in FAMILIES:
            return best._replace(flow=name)
        changes = {"contour": Trained(()), "average_phase": reaches[name]}
        return best._replace(pilot=best.pilot._replace(**changes))

    table = [
        row._replace(attempt=functools.partial(attempt, row.name)) for row in table_for(settings)
    ]
    search(Task(None, pilot.model, settings, None, None, [], deadline), Best(pilot, pilot), table)
    return names


@pytest.mark.parametrize("size", [1, 30, 1000])
def test_an_easy_phase_ends_the_search_whatever_the_goal(size):
    assert tried(summary(size, 0.7)) == []


@pytest.mark.parametrize("size", [1, 30, 1000])
def test_a_poor_phase_is_trained_for_a_tight_goal_and_not_for_a_loose_one(size):
    assert tried(summary(size, 0.2, LOOSE)) == []
    assert tried(summary(size, 0.2, TIGHT)) == tried(summary(size, 0.2)) == FAMILIES


def test_dearer_candidates_come_in_as_the_goal_tightens():
    counts = [len(tried(summary(30, 0.01, count))) for count in np.geomspace(1e-2, 1e6, 60)]
    assert counts == sorted(counts) and set(counts) == {0, 1, 2, 3, 4}


def test_a_family_that_succeeds_is_checked_and_ends_the_search():
    assert tried(summary(30, 0.01), {"linear": 0.8}) == ["linear", "modes of the trained contour"]


def test_a_hidden_phase_gets_a_second_look_only_if_that_could_spare_the_training():
    assert tried(summary(30, 0.0, LOOSE, rough=0.1))[0] == "second look"
    assert tried(summary(30, 0.0, TIGHT, rough=0.1))[0] == "linear"
    assert tried(summary(30, 0.0, LOOSE, rough=1e-4))[0] == "linear"


@pytest.mark.parametrize(
    ("size", "flows"),
    [(30, ["tempered flow"]), (100, ["preconditioned flow", "worldvolume"]), (1000, [])],
)
def test_flows_are_the_last_resort(size, flows):
    assert tried(summary(size, 0.0)) == [*FAMILIES, "longer pilot", *flows]


def test_a_flow_that_wins_ends_the_search():
    assert tried(summary(100, 0.0), {"preconditioned flow": 0.5})[-1] == "preconditioned flow"


def test_a_weight_that_only_oscillates_flows_even_when_time_is_up():
    assert tried(summary(1, None), deadline=0.0) == ["tempered flow"]
    assert tried(summary(30, None)) == ["preconditioned flow", "worldvolume", "tempered flow"]
    assert tried(summary(30, 0.01), deadline=0.0) == []


def test_what_the_user_asks_for_is_taken_at_any_price():
    easy = summary(30, 0.9, LOOSE)
    assert tried(easy, flow_time=0.5) == ["tempered flow"]
    assert tried(easy, method="worldvolume") == ["worldvolume"]
    assert tried(summary(30, 0.0), flow_time=0) == []
    assert tried(summary(100, 0.001), method="tempered") == ["tempered flow"]
