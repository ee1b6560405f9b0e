"""Observables with many elements are diagnosed as arrays, and the one bad element is named."""

import tracemalloc

import numpy as np
from synthetic_runs import as_run, gaussian_records

import thimble_blackjax as tb
from thimble_blackjax.results import coords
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
    named, fitted, fit = [], [], tails.fit
    monkeypatch.setattr(tails, "fit", lambda *series: fitted.append(1) or fit(*series))
    monkeypatch.setattr(coords, "element_name", lambda *key: named.append(key) or str(key))
    tb.diagnose(run_of(values))
    assert 0 < len(named) < 30 and 0 < len(fitted) < 30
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
