import os
import signal
import threading
import warnings

import jax
import numpy as np
import pytest
from run_helpers import OPTIONS, assert_same_run, gaussian, num_draws, sample
from synthetic_runs import as_run, gaussian_records
from threadpoolctl import threadpool_info, threadpool_limits

import thimble_blackjax as tb
from thimble_blackjax.results import _arviz
from thimble_blackjax.results.container import datasets, description_of, field_of, records_of
from thimble_blackjax.results.findings import SamplingWarning
from thimble_blackjax.run import job, limits, stopping
from thimble_blackjax.samplers import chains
from thimble_blackjax.storage import draws
from thimble_blackjax.storage.packing import pack, unpack


@pytest.fixture(scope="module")
def reference():
    return sample(num_draws=600)


def test_draws_depend_on_neither_cores_nor_segments(reference, monkeypatch):
    monkeypatch.setattr(chains, "available_cores", lambda: 1)
    monkeypatch.setattr(chains, "_SEGMENT_SECONDS", 1e-3)
    monkeypatch.setattr(draws, "PIECE_BYTES", 50_000)
    assert_same_run(sample(num_draws=600), reference)


def test_lapack_has_one_thread_during_a_run_only(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    during, make_plan = [], job.make_plan
    monkeypatch.setattr(job, "make_plan", lambda *a: during.append(threads()) or make_plan(*a))
    with threadpool_limits(2, user_api="blas"):
        if not threads():
            pytest.skip("this BLAS has no threads to limit")
        sample(num_draws=5)
        assert during == [{1}] and threads() == {2}


def test_chains_and_seeds_differ(reference):
    phases = np.concatenate(
        [run.sample_stats["phase"].values for run in (reference, sample(seed=4, num_draws=600))]
    )
    assert len(np.unique(phases[:, -50:], axis=0)) == 8


def test_float64_without_the_global_flag(reference):
    with jax.enable_x64(False):
        assert_same_run(sample(num_draws=600), reference)


def test_another_parameter_seed_or_length_compiles_nothing(reference, caplog, request):
    request.addfinalizer(lambda: jax.config.update("jax_log_compiles", False))
    jax.config.update("jax_log_compiles", True)  # for every thread
    sample(gaussian(0.7), seed=11, num_draws=77)
    assert not [line for line in caplog.messages if "jit(block)" in line]
    chains._block_function.cache_clear()
    sample(num_draws=5)
    assert [line for line in caplog.messages if "Compiling jit(block)" in line]


def test_target_error_stops_at_the_first_check_that_meets_it():
    result = sample(target_error=0.005)
    count, estimates = num_draws(result), tb.estimate(result)
    for name in ("square", "=odd"):
        entry = estimates[name]
        assert max(entry.error.real, entry.error.imag) <= 0.005
        assert abs(entry.value - entry.exact) < 4 * abs(entry.error)
    checks = [stopping.next_check(0, first=512)]
    while checks[-1] < count:
        checks.append(stopping.next_check(checks[-1], first=512))
    assert checks[-1] == count
    with pytest.warns(SamplingWarning, match="short of target_error, which needs about 1"):
        sample(target_error=0.005, num_draws=checks[-2])


def test_a_loose_target_still_waits_for_enough_effective_draws():
    assert tb.estimate(sample(target_error={"square": 10.0}))["square"].ess >= 400


def test_a_target_is_not_met_while_the_average_phase_is_noisy():
    goal = stopping.make_goal(["x", "x2"], None, 100.0, None)
    for draws_a_chain, is_enough in ((1000, False), (10_000, True)):
        run = as_run(gaussian_records(draws=draws_a_chain, k=2.0, correlation=0.0))
        assert tb.estimate(run)["x"].resolved and tb.estimate(run)["x"].ess > 400
        assert (stopping.shortfall(goal, records_of(run)) <= 1) == is_enough


def test_default_goal_is_one_percent_and_ends_on_a_vanishing_mean():
    result = sample()
    square = tb.estimate(result)["square"]
    assert description_of(result)["stop_reason"] == "target_error"
    assert max(square.error.real, square.error.imag) <= 0.01 * abs(square.value)


def test_time_limits_say_what_is_missing(monkeypatch):
    with pytest.warns(SamplingWarning, match="of the 1000000000 asked"):
        assert num_draws(sample(num_draws=10**9, max_seconds=1e-3)) >= 4
    monkeypatch.setattr(stopping, "DEFAULT_SECONDS", 1e-3)
    with pytest.warns(SamplingWarning, match="default limit .* short of a 1% error"):
        sample()


def test_an_open_ended_run_stops_before_it_fills_the_memory(monkeypatch):
    monkeypatch.setattr(limits, "MAX_STORED_BYTES", 10**6)
    with pytest.warns(SamplingWarning, match="the most that fit in memory"):
        sample(target_error=1e-9, control_variates=False)


def test_an_observable_that_is_not_finite_ends_the_wait(reference):
    groups = {name: group.copy(deep=True) for name, group in datasets(reference).items()}
    goal = stopping.make_goal(["square"], None, 1e-3, None)
    assert 1 < stopping.shortfall(goal, records_of(groups)) < np.inf
    groups["posterior"]["unweighted_square_re"][0, 0] = np.inf
    assert np.isnan(stopping.shortfall(goal, records_of(groups)))


def test_findings_are_reported_unasked_and_progress_goes_to_stderr(capsys):
    with pytest.warns(SamplingWarning, match="Remedy"):
        tb.sample(gaussian(), **{**OPTIONS, "progress_bar": True}, num_draws=1)
    printed = capsys.readouterr()
    assert not printed.out and "1/1" in printed.err
    with warnings.catch_warnings():
        warnings.simplefilter("error", SamplingWarning)
        tb.sample(gaussian(), **OPTIONS, num_draws=5000)


def test_the_exact_answer_changes_no_draw(reference):
    model = gaussian()
    model.exact = {"square": 1e6}
    assert_same_run(sample(model, num_draws=600), reference)


def test_thinning_keeps_the_same_fields_and_every_weight(reference):
    thinned, bare = sample(num_draws=600, thin_fields=7), sample(num_draws=600, thin_fields=None)
    np.testing.assert_array_equal(field_of(thinned, "field"), field_of(reference, "field")[:, ::7])
    assert field_of(bare, "field") is None
    for run in (thinned, bare):
        assert tb.estimate(run)["square"].value == tb.estimate(reference)["square"].value


def test_automatic_thinning_is_that_of_a_run_which_knew_its_length(monkeypatch, tmp_path):
    monkeypatch.setattr(draws, "AUTO_FIELD_BYTES", 20_000)
    result = sample(num_draws=600)
    field = datasets(result)["flowed_field"]
    assert field.sizes["draw"] < 600 and field_of(result, "field").nbytes < 20_000
    assert_same_run(result, sample(num_draws=600, thin_fields=int(field["draw"][1])))
    sample(num_draws=50, checkpoint=tmp_path / "run.nc")
    assert_same_run(result, sample(num_draws=600, checkpoint=tmp_path / "run.nc"))


def test_ctrl_c_returns_what_is_done(monkeypatch):
    add, before = draws.Draws.add, signal.getsignal(signal.SIGINT)

    def interrupt_late(self, segment, *rest):
        add(self, segment, *rest)
        if self.num_draws > 100:
            os.kill(os.getpid(), signal.SIGINT)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach the main thread only")
    with monkeypatch.context() as patch, pytest.warns(SamplingWarning, match="Interrupted"):
        patch.setattr(draws.Draws, "add", interrupt_late)
        result = sample(num_draws=10**6)
    assert signal.getsignal(signal.SIGINT) is before
    assert_same_run(result, sample(num_draws=num_draws(result)))


def test_sample_works_off_the_main_thread(reference):
    results = []
    thread = threading.Thread(target=lambda: results.append(sample(num_draws=600)))
    thread.start()
    thread.join()
    assert_same_run(results[0], reference)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"seed": -1}, "seed"),
        ({"seed": jax.random.key(0)}, "seed must be a whole number, not a key"),
        ({"num_draws": 0}, "num_draws"),
        ({"num_draws": 2.5}, "num_draws"),
        ({"target_error": 0}, "target_error"),
        ({"target_error": {}}, "target_error"),
        ({"target_error": {"sqare": 0.1}}, "did you mean 'square'"),
        ({"max_seconds": float("nan")}, "max_seconds"),
        ({"thin_fields": -1}, "thin_fields"),
        ({"thin_fields": "all"}, "thin_fields"),
        ({"overwrite": "no"}, "overwrite"),
        ({"checkpoint": 1}, "checkpoint"),
        ({"num_draws": 10**9}, r"would store about [\d,]+ GB"),
        ({"num_chains": 10**6}, "num_chains"),
        ({"flow_time": 1.0, "num_rungs": 10**9}, "rungs"),
    ],
)
def test_bad_arguments_are_refused_before_any_work(options, message, monkeypatch):
    monkeypatch.setattr(job, "make_plan", None)
    with pytest.raises(ValueError, match=message) as caught:
        sample(**options)
    assert "\n" not in str(caught.value)


def test_a_failing_import_of_arviz_comes_before_any_work(monkeypatch):
    def failing():
        raise OSError("read-only")

    monkeypatch.setattr(job, "make_plan", None)
    monkeypatch.setattr(_arviz, "version", lambda name: "0.23.4")
    monkeypatch.setattr(_arviz, "_imported", failing)
    with pytest.raises(OSError, match="set XDG_CACHE_HOME"):
        sample()


def test_too_many_variables_are_refused_with_the_memory_needed(monkeypatch):
    monkeypatch.setattr(job, "make_plan", None)
    model = tb.Model(lambda x: (x * x).sum(), np.zeros(5000))
    with pytest.raises(ValueError, match=r"5000 variables.* would need about \d+ GB.*worldvolume"):
        sample(model, flow_time=0.1)
    with pytest.raises(ValueError, match="limit of 4096 for the worldvolume"):
        sample(model, flow_time=0.1, method="worldvolume")
    with pytest.raises(ValueError, match="limit of 4096 for the worldvolume"):
        tb.warm_up(model, method="worldvolume")


def test_packing_keeps_every_bit_and_refuses_objects():
    value = {"a": [np.array(1 + 2j), None, 0.1], "b": np.empty((0, 3), bool)}
    np.testing.assert_equal(unpack(pack(value)), value)
    with pytest.raises(ValueError, match="allow_pickle"):
        pack({"a": np.array([print])})


def test_a_run_of_dear_draws_stops_near_its_goal():
    records = gaussian_records(draws=512, k=0.5, correlation=0.0)
    goal, large = stopping.make_goal(["x"], None, 0.035, None), {"layout": [["x", [512]]]}
    checks = stopping.Checks(
        goal, lambda n: {k: x[:, :n] for k, x in records.items()}, large, False
    )
    count, looks = checks.first, 1
    while not (checks.is_worthwhile(count) and checks.shortfall(count) <= 1):
        count = stopping.next_check(count, checks.first)
        looks += checks.is_worthwhile(count)
    assert count < 512 and 0.8 < checks.shortfall(count) <= 1 and looks < 8
