"""Warm-up ends soon after its deadline, wherever that falls. The clock counts evaluations."""

from unittest import mock

import jax
import jax.numpy as jnp
import pytest

import thimble_blackjax as tb
from thimble_blackjax.warmup import clock
from thimble_blackjax.warmup.pilot import density
from thimble_blackjax.warmup.policy import make_plan
from thimble_blackjax.warmup.settings import Settings
from thimble_blackjax.warmup.task import Hooks


def two_wells():
    def action(x):
        return 3 * (x[0] ** 2 - 2) ** 2 + (1 + 0.6j) * x[1:] @ x[1:] / 2 + 0.5j * x[1] * x[2]

    return tb.Model(action, jnp.ones(12), {"x": lambda x: x[0]})


@pytest.mark.parametrize(
    ("stage", "delay"),
    [
        ("training", 5),
        *(("modes", n) for n in range(1, 1000, 140)),
        ("training shift + linear", 5),
        ("site by site", 100),
    ],
)
def test_little_is_evaluated_after_the_deadline(stage, delay, monkeypatch):
    transform, model, since, stages = density.transform_many, two_wells(), [], []

    def ticking(*arguments):
        since.extend([1] * any(stage in name for name in stages))
        return transform(*arguments)

    monkeypatch.setattr(density, "transform_many", ticking)  # which each evaluation calls once
    monkeypatch.setattr(clock, "time", mock.Mock(monotonic=since.__len__))
    plan = make_plan(model, jax.random.key(0), Settings(), delay, Hooks(stages.append))
    # What remains is to end the runs under way and to measure the phase, with four draws each.
    assert delay < len(since) < delay + 80
    # A layer that has not paid by then is left out, and the plane's modes have been searched.
    is_searched = "linear" in stage and plan.report["contour"] == "real plane"
    assert ("warm_up_cut_short" in [note["code"] for note in plan.report["notes"]]) != is_searched
