"""Infinite variance is found in autocorrelated draws, and a run waits while it cannot tell."""

import functools
import math

import numpy as np
import pytest
from scipy import stats
from synthetic_runs import as_run, gaussian_chains, gaussian_records

import thimble_blackjax as tb
from thimble_blackjax.results.container import description_of, in_batches_of, records_of
from thimble_blackjax.results.estimate import Analysis
from thimble_blackjax.results.tail_checks import tail_findings
from thimble_blackjax.run import stopping

NUM_RUNS, NUM_DRAWS = 10, 2**14
LOG_DENSITIES = {
    "normal": lambda x: -x * x / 2,
    "with a zero": lambda x: np.log(x * x) - x * x / 2,
    "student": lambda x: -2 * np.log1p(x * x / 3),
    "edge": lambda x: x - np.exp(x),  # the logarithm of an exponential variable
}


@functools.cache
def metropolis(name):
    """(run, chain, draw) of a random walk."""
    random, log_density = np.random.default_rng(0), LOG_DENSITIES[name]
    steps = 2.5 * random.normal(size=(NUM_DRAWS + 100, NUM_RUNS, 4))
    x, draws = np.ones((NUM_RUNS, 4)), []
    for step, slack in zip(steps, random.exponential(size=steps.shape), strict=True):
        x = np.where(log_density(x + step) - log_density(x) > -slack, x + step, x)
        draws.append(x)
    return np.stack(draws[100:], axis=-1)


def run_of(values, **description):
    records = gaussian_records(0, *values.shape[:2], k=0.3, correlation=0.0)
    del records["observable/x"], records["observable/x2"]
    return as_run(records | {"observable/y": values + 0j}, exact={}, **description)


def is_heavy(run):
    records = records_of(run)
    return any(tail_findings(records, Analysis(records, {}).estimates, {}))


@pytest.mark.parametrize(
    ("density", "observable", "is_infinite"),
    [
        ("with a zero", lambda x: 1 / x**2, True),
        ("student", lambda x: x**2, True),
        ("edge", lambda x: np.exp(-0.65 * x), True),
        ("with a zero", lambda x: abs(x) ** -0.5, False),
        ("edge", lambda x: np.exp(-0.25 * x), False),
        ("normal", lambda x: x**4, False),
        ("normal", np.exp, False),
        ("normal", lambda x: 1 / (x**2 + 1e-3), False),
    ],
)
def test_infinite_variance_is_told_from_skewness(density, observable, is_infinite):
    runs = [run_of(observable(x)) for x in metropolis(density)]
    for batch_size in (1, 4):
        verdicts = [is_heavy(in_batches_of(batch_size, run)) for run in runs]
        assert verdicts.count(is_infinite) >= NUM_RUNS - 1


def test_hundreds_of_skewed_elements_give_no_alarm():
    x = gaussian_chains(np.random.default_rng(0), (4, 1000, 100), 0.5)
    assert not is_heavy(run_of(np.concatenate([x**2, x**4, np.exp(x)], axis=2)))


def checks_of(values, target_error=None):
    """The stopping rule's view of a run of a model so large that it waits for 4,096 draws."""
    run = run_of(values, constant={"y": False}, layout=[["x", []]])
    description, records = description_of(run) | {"layout": [["x", [1000]]]}, records_of(run)
    goal = stopping.make_goal(["y"], None, target_error, None)
    return stopping.Checks(
        goal, lambda n: {key: x[:, :n] for key, x in records.items()}, description, has_flow=False
    )


def test_a_small_error_does_not_end_a_run_whose_tail_is_in_doubt():
    for x in metropolis("with a zero"):
        assert checks_of(30 + 1 / x**2).shortfall(2048) > 1
        assert checks_of(30 + np.cos(x)).shortfall(2048) <= 1


def test_a_run_gives_up_on_what_it_cannot_determine():
    x = metropolis("edge")[0]
    for values in (np.exp(-1.2 * x), 0 * x):
        checks = checks_of(values)
        assert checks.shortfall(2048) > 1 and checks.reason_to_give_up(2048, 1.0) is None
        assert checks.reason_to_give_up(8192, 1.0) == "undetermined"
    assert math.isinf(checks.shortfall(8192))
    # Another element that is short of the goal keeps the run going, and so does a user's target.
    assert checks_of(np.stack([0 * x, np.exp(3 * x)], -1)).reason_to_give_up(8192, 1.0) is None
    assert checks_of(np.exp(-1.2 * x), 0.01).reason_to_give_up(8192, 1.0) is None


@pytest.mark.filterwarnings("ignore:.*jump or kink")
def test_the_default_run_waits_for_a_rare_event():
    model = tb.Model(
        lambda x: x**2 / 2, 0.0, {"rare": lambda x: (x > 3.5) * 1.0, "one": lambda x: 1.0}
    )
    run = tb.sample(model, seed=0, progress_bar=False)
    entry = tb.estimate(run)["rare"]
    assert abs(entry.value - stats.norm.sf(3.5)) < 3 * entry.error.real < 1.5e-4
    assert tb.diagnose(run).ok
