"""Batches of draws, the time limit, and the size check."""

import functools
import shutil
import time
import tracemalloc
import warnings
from pathlib import Path
from unittest import mock

import jax.numpy as jnp
import numpy as np
import pytest
from run_helpers import assert_same_run, gaussian, num_draws, sample
from synthetic_runs import as_run, gaussian_records

import thimble_blackjax as tb
from thimble_blackjax.measure import batches
from thimble_blackjax.results.container import batch_size_of, description_of, in_batches_of
from thimble_blackjax.results.findings import Diagnosis
from thimble_blackjax.run import clock, job, limits, stopping
from thimble_blackjax.samplers import chains
from thimble_blackjax.storage import checkpoint, draws

DATA = Path(__file__).parent / "data"


@pytest.fixture
def few_rows(monkeypatch):
    monkeypatch.setattr(draws, "MAX_ROWS", 512)


def made(idata):
    return num_draws(idata) * batch_size_of(idata)


def codes(run):
    return [finding.code for finding in tb.diagnose(run).findings]


def test_batches_keep_every_draws_worth_at_an_average_phase_of_two_percent():
    k = np.sqrt(-2 * np.log(0.02))
    single = as_run(gaussian_records(draws=2**17, k=k))
    batched = in_batches_of(128, single)
    assert num_draws(batched) == 1024 and codes(batched) == codes(single) == []
    for name, entry in tb.estimate(batched).items():
        expected = tb.estimate(single)[name]
        assert entry.value == pytest.approx(expected.value, rel=1e-9)
        assert entry.error == pytest.approx(expected.error, rel=0.1)
        assert entry.ess == pytest.approx(expected.ess, rel=0.25)
    assert abs(entry.value - 0.02) < 4 * abs(entry.error) < 0.01


def test_batches_keep_the_findings_of_draws_that_are_not_stored():
    records = gaussian_records(draws=2**15)
    is_hidden = np.arange(2**15) % 16 > 0
    tail = np.random.default_rng(1).pareto(0.8, (4, 2**15))
    for key, change, code in [
        ("identities", 0.1 * is_hidden[:, None], "schwinger_dyson"),
        ("observable/x", tail * is_hidden, "heavy_tails"),
        ("observable/x", np.where(np.arange(2**15) == 5, np.nan, 0), "not_finite"),
    ]:
        assert code in codes(in_batches_of(16, as_run(records | {key: records[key] + change})))


def test_batches_of_uneven_vanishing_or_cancelling_weights():
    records, random = gaussian_records(draws=1024), np.random.default_rng(1)
    is_lost = random.random((4, 1024)) < 0.3
    records["log_weight"] = np.where(is_lost, -np.inf, 900 + random.normal(size=is_lost.shape))
    records["observable/x"] = np.where(is_lost, np.nan, records["observable/x"])
    for name, entry in tb.estimate(in_batches_of(4, as_run(records))).items():
        assert entry.value == pytest.approx(tb.estimate(as_run(records))[name].value, rel=1e-12)
    phases, values = np.array([[0, 0, np.pi, -np.pi]]), np.array([[3, 1, 1, 1 + 0j]])
    records = {"phase": phases, "log_weight": 0 * phases, "observable/x": values}
    weighted = batches.Rows(batches.complete_batches(records, [None, None])).weighted("x")
    assert weighted.item() == pytest.approx(0.5)


@pytest.mark.parametrize("thin_fields", ["auto", 3])
def test_a_batched_run_is_the_same_however_it_was_stopped(
    few_rows, monkeypatch, tmp_path, thin_fields
):
    options = {"target_error": 0.01, "thin_fields": thin_fields}
    expected = sample(**options)
    assert batch_size_of(expected) >= 8 and num_draws(expected) < 512
    every = sample(num_draws=made(expected), thin_fields=thin_fields)
    assert num_draws(every) == made(expected)
    for name, entry in tb.estimate(expected).items():
        assert entry.value == pytest.approx(tb.estimate(every)[name].value, rel=1e-10)

    # Single draws first, then pieces, and a failure in the middle of a batch.
    options["checkpoint"] = tmp_path / "run.nc"
    sample(num_draws=1100, checkpoint=options["checkpoint"], thin_fields=thin_fields)
    monkeypatch.setattr(draws, "PIECE_BYTES", 150_000)
    add = draws.Draws.add

    def short_segments(source, *rest):
        source.capacity = 37
        return chains.segments(source, *rest)

    monkeypatch.setattr(job, "segments", short_segments)

    def failing(self, segment, *rest):
        add(self, segment, *rest)
        if self.num_draws > 2700 and self.num_draws % self.batch_size:
            raise RuntimeError("the node failed")

    with monkeypatch.context() as patch, pytest.raises(RuntimeError, match="the node failed"):
        patch.setattr(draws.Draws, "add", failing)
        sample(**options)
    assert 2600 < made(tb.load(options["checkpoint"])) < made(expected)
    assert_same_run(sample(**options), expected)
    assert_same_run(tb.load(options["checkpoint"]), expected)


def test_pieces_left_by_a_kill_as_the_batches_double_are_not_joined(
    few_rows, monkeypatch, tmp_path
):
    path, remove = tmp_path / "run.nc", checkpoint.Checkpoint._remove_parts

    def killed(self):
        if self.batch_size == 4:
            raise KeyboardInterrupt
        remove(self)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(checkpoint, "_SAVE_INTERVAL", (0.0, 0.0))
        patch.setattr(checkpoint.Checkpoint, "_remove_parts", killed)
        sample(target_error=0.02, checkpoint=path)
    assert list(tmp_path.glob("*.parts/*.nc")) and made(tb.load(path)) == 1024
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*damaged")
        assert_same_run(sample(target_error=0.01, checkpoint=path), sample(target_error=0.01))


def test_a_checkpoint_of_format_2_goes_on(few_rows, tmp_path):
    """The file is ``sample(num_chains=1, target_error=0.05, thin_fields=0)`` with few rows."""
    path = shutil.copy(DATA / "format2.nc", tmp_path)
    before = tb.load(path)
    assert before.attrs["format_version"] == 2 and batch_size_of(before) > 1
    with pytest.warns(tb.SamplingWarning, match="holds batches of 32 draws"):
        after = sample(num_chains=1, num_draws=8192, thin_fields=0, checkpoint=path)
    start = before.sample_stats["lp"].values[:, :: 32 // batch_size_of(before)]
    np.testing.assert_array_equal(after.sample_stats["lp"][:, : start.size], start)
    square = tb.estimate(after)["square"]
    assert made(after) == 8192 and abs(square.value - square.exact) < 4 * abs(square.error)


def test_runs_with_different_batches_merge():
    runs = [as_run(gaussian_records(seed, draws=1024), seed=seed) for seed in range(3)]
    merged = tb.merge([runs[0], in_batches_of(8, runs[1]), in_batches_of(2, runs[2])])
    assert batch_size_of(merged) == 8
    for name, entry in tb.estimate(tb.merge(runs)).items():
        assert tb.estimate(merged)[name].value == pytest.approx(entry.value, rel=1e-10)
    with pytest.raises(ValueError, match="runs.1. is shorter than one of the batches"):
        tb.merge([merged, as_run(gaussian_records(3, draws=5), seed=3)], trim=True)


@pytest.mark.parametrize("target", [0.013, 0.009, 0.006])
def test_a_target_is_overshot_by_little_and_with_few_checks(target, monkeypatch):
    calls, shortfall = [], stopping.shortfall
    monkeypatch.setattr(stopping, "shortfall", lambda *a: calls.append(1) or shortfall(*a))
    errors = [entry.error for entry in tb.estimate(sample(target_error=target)).values()]
    assert 0.93 * target < max(np.real(errors).max(), np.imag(errors).max()) <= target
    assert len(calls) < 20


def test_max_seconds_includes_a_slow_diagnosis(monkeypatch, tmp_path):
    """On a clock that only drawing and diagnosing advance, so the machine's load cannot matter."""
    spent, add, origin = [], draws.Draws.add, functools.cache(time.monotonic)

    def slow_add(self, segment, *rest):
        spent.append(2e-5 * segment.num_draws)
        add(self, segment, *rest)

    def slow_diagnosis(groups):
        spent.append(2e-5 * num_draws(groups))
        return tb.diagnose(groups)

    sample(num_draws=10)
    for module in (job, clock):
        monkeypatch.setattr(module, "time", mock.Mock(monotonic=lambda: origin() + sum(spent)))
    monkeypatch.setattr(draws.Draws, "add", slow_add)
    monkeypatch.setattr(job, "diagnose", slow_diagnosis)
    monkeypatch.setitem(tb.sample.__globals__, "diagnose", slow_diagnosis)
    with pytest.warns(tb.SamplingWarning, match="Stopped by max_seconds"):
        result = sample(num_draws=10**9, max_seconds=6, checkpoint=tmp_path / "run.nc")
    assert 3 < sum(spent) < 1.05 * 6 and batch_size_of(result) == 1


def test_only_max_seconds_hurries_the_warm_up_and_sampling_keeps_its_share(monkeypatch):
    deadlines, make_plan = [], job.make_plan

    def slow(*arguments):
        deadlines.append(arguments[3])
        time.sleep(1.0)
        return make_plan(*arguments)

    sample(num_draws=10)
    monkeypatch.setattr(job, "make_plan", slow)
    monkeypatch.setattr(stopping, "DEFAULT_SECONDS", 0.9)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tb.SamplingWarning)
        assert min(made(sample()), made(sample(max_seconds=0.9))) > 100
    assert deadlines[0] is None and deadlines[1] is not None


def test_the_remedy_for_a_hurried_warm_up_works_under_a_checkpoint(monkeypatch, tmp_path):
    note, make_plan = {"code": "warm_up_cut_short", "message": "", "remedy": "Wait."}, job.make_plan

    def hurried(*arguments):
        plan = make_plan(*arguments)
        return plan._replace(report=plan.report | {"notes": [note]})

    options = {"num_draws": 20, "checkpoint": tmp_path / "run.nc"}
    with monkeypatch.context() as patch:
        patch.setattr(job, "make_plan", hurried)
        sample(**options)
    assert "overwrite=True" in str(tb.diagnose(sample(max_seconds=100, **options)))
    assert "warm_up_cut_short" not in codes(sample(max_seconds=100, overwrite=True, **options))


def test_a_huge_observable_is_refused_before_the_warm_up(monkeypatch):
    monkeypatch.setattr(job, "make_plan", None)
    model = tb.Model(lambda x: x @ x / 2, np.zeros(300), {"outer": lambda x: jnp.outer(x, x)})
    for memory, options, message in [
        (1.5e8, {"num_chains": 1, "num_draws": 4}, "observables hold 90,000 numbers.*0.16 GB"),
        (2e8, {"num_draws": 10}, "num_draws=10 would store"),
    ]:
        monkeypatch.setattr(limits, "available_memory", lambda memory=memory: memory)
        with pytest.raises(ValueError, match=message):
            sample(model, **options)


def test_large_draws_need_memory_in_proportion_to_their_result(monkeypatch):
    plain = gaussian()
    model = tb.Model(plain.action, 0.0, {"many": lambda x: x * np.arange(200_000)})
    plan = job.make_plan(plain, chains.seed_keys(0)[0], job.Settings(flow_time=0))
    monkeypatch.setattr(job, "make_plan", lambda *_: plan)
    # The estimate holds the large arrays of a diagnosis, without its slow pass over the elements.
    monkeypatch.setitem(
        tb.sample.__globals__, "diagnose", lambda groups: tb.estimate(groups) and Diagnosis((), 0.0)
    )
    sample(model, num_draws=1)
    tracemalloc.start()
    result = sample(model, num_draws=10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert description_of(result)["stop_reason"] == "num_draws"
    assert peak / (4 * 10 * 200_000 * 16) < limits._COPIES_AT_THE_END
