"""Observables with many elements are diagnosed as arrays, and the one bad element is named."""

import tracemalloc

import numpy as np
from synthetic_runs import as_run, gaussian_records

import thimble_blackjax as tb
from thimble_blackjax.results import diagnose
from thimble_blackjax.stats import tails


def run_of(values):
    records = gaussian_records(0, *values.shape[:2], k=0.0, correlation=0.0)
    return as_run(records | {"observable/big": values.astype(complex)})


def messages(*runs):
    return {finding.code: finding.message for finding in tb.diagnose(*runs).findings}


def test_only_suspects_are_looked_at_one_by_one(monkeypatch):
    rng = np.random.default_rng(0)
    values, others = rng.normal(size=(2, 4, 1000, 10, 30))
    values[:, :, 3, 7] = np.outer([1, -1, 1, -1], rng.pareto(0.6, 1000))
    rng.permuted(values[:, :, 3, 7], axis=1, out=values[:, :, 3, 7])
    values[0, :, 5, 2] += 3
    others[:, :, 9, 1] += 1
    named = []
    monkeypatch.setattr(diagnose, "element_name", lambda *key: named.append(key) or str(key))
    tb.diagnose(run_of(values))
    assert 0 < len(named) < 30
    monkeypatch.undo()
    found = messages(run_of(values), run_of(others))
    assert "'big[3, 7]'" in found["heavy_tails"] and "'big[5, 2]'" in found["r_hat"]
    assert "(element 271)" in found["flow_time_disagreement"]


def test_memory_is_in_proportion_to_the_result():
    run = run_of(np.random.default_rng(0).normal(size=(2, 10, 200_000)))
    tracemalloc.start()
    try:
        assert "big[" in messages(run)["low_ess"]
        assert tracemalloc.get_traced_memory()[1] < 4 * sum(g.nbytes for g in run.values())
    finally:
        tracemalloc.stop()


def test_the_screen_drops_no_heavy_tail():
    rng = np.random.default_rng(0)
    sizes = rng.pareto(rng.uniform(0.5, 8, (400, 1)), (400, 300)).repeat(3, axis=1)
    ess = rng.uniform(50, 1200, 400)
    is_heavy = np.array(
        [bool(tails.heavy_shape(*row, 1.0)) for row in zip(sizes, ess, strict=True)]
    )
    passed = tails.has_tail(900, ess) & tails.may_be_heavy(sizes, ess)
    assert is_heavy.sum() > 20 and passed[is_heavy].all() and not passed.all()
