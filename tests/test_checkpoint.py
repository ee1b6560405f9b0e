import os
import resource
import signal
import time

import h5py
import jax
import numpy as np
import pytest
from run_helpers import (
    assert_same_run,
    exit_code,
    gaussian,
    num_draws,
    parts,
    process,
    sample,
    save_often,
    wait_for_saves,
)

import thimble_blackjax as tb
from thimble_blackjax.results.container import datasets, from_datasets
from thimble_blackjax.results.findings import SamplingWarning
from thimble_blackjax.run import job
from thimble_blackjax.storage import draws


@pytest.fixture
def path(tmp_path):
    return tmp_path / "ein Lauf, café.nc"


def run_for_long(path):
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job inherits "ignore"
    save_often()
    sample(num_draws=10**6, checkpoint=path)


def run_with_small_files(path, size, die):
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 1e9)  # write nothing else
    resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, size))
    signal.signal(signal.SIGXFSZ, signal.SIG_DFL if die else signal.SIG_IGN)
    sample(num_draws=50_000, checkpoint=path)


def assert_resumes(path):
    count = num_draws(tb.load(path)) + 50
    expected = sample(num_draws=count)
    assert_same_run(sample(num_draws=count, checkpoint=path), expected)
    assert_same_run(tb.load(path), expected)
    assert not path.with_name(f"{path.name}.parts").exists()


def test_a_finished_run_is_reread_extended_or_cut_without_a_warm_up(path, monkeypatch):
    short, long = sample(num_draws=100), sample(num_draws=300)
    assert_same_run(sample(num_draws=100, checkpoint=path), short)
    monkeypatch.setattr(job, "make_plan", None)
    written = path.stat().st_mtime_ns
    assert_same_run(sample(num_draws=100, checkpoint=path), short)
    assert path.stat().st_mtime_ns == written
    path.chmod(0o640)
    assert_same_run(sample(num_draws=300, checkpoint=path), long)
    assert path.stat().st_mode & 0o777 == 0o640
    cut = sample(num_draws=100, checkpoint=path)
    assert datasets(cut)["posterior"].equals(datasets(short)["posterior"])
    assert_same_run(tb.load(path), long)
    assert os.listdir(path.parent) == [path.name]


def test_a_run_in_many_pieces_holds_one_at_a_time(path, monkeypatch):
    held, add = [], draws.Draws.add

    def watched(self, segment, *rest):
        add(self, segment, *rest)
        held.append(len(self._pieces) + self._pending_bytes)

    expected = sample(num_draws=3000)
    monkeypatch.setattr(draws, "PIECE_BYTES", 300_000)
    monkeypatch.setattr(draws.Draws, "add", watched)
    assert_same_run(sample(num_draws=3000, checkpoint=path), expected)
    assert 0 in held and max(held) <= 300_000


def test_a_saved_result_goes_on_to_the_same_target(path):
    tb.save(sample(num_draws=130), path)
    assert_same_run(sample(target_error=0.02, checkpoint=path), sample(target_error=0.02))


def test_time_alone_is_a_budget_for_the_whole_run(path):
    first = sample(max_seconds=0.3, checkpoint=path)
    assert_same_run(sample(max_seconds=0.3, checkpoint=path), first)


def test_another_run_is_refused_by_name_and_left_alone(path):
    sample(num_draws=20, checkpoint=path)
    content = path.read_bytes()
    unnamed = gaussian()
    unnamed.fingerprint = "0"
    for options, message in [
        ({"seed": 4}, "seed is 3 there and 4 here"),
        ({"num_chains": 2}, "num_chains is 4 there and 2 here"),
        ({"thin_fields": 2}, "thin_fields is 'auto' there and 2 here"),
        ({"model": gaussian(0.6)}, "twist is 0.5 there and 0.6 here"),
        ({"model": unnamed}, "action, observables, period or initial position"),
    ]:
        with pytest.raises(ValueError, match=message):
            sample(num_draws=20, checkpoint=path, **options)
    assert path.read_bytes() == content
    sample(seed=4, num_draws=20, checkpoint=path, overwrite=True)
    assert_same_run(tb.load(path), sample(seed=4, num_draws=20))


def test_files_that_cannot_go_on_are_refused_and_left_alone(path):
    result = sample(num_draws=20, checkpoint=path)
    whole, phases = path.read_bytes(), result.sample_stats["phase"].values.tobytes()
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 4
    newer = path.read_bytes()
    cut = {n: g.isel(draw=slice(5), missing_dims="ignore") for n, g in datasets(result).items()}
    tb.save(from_datasets(cut), path, overwrite=True)
    for content, message in [
        (path.read_bytes(), "cut or merged"),
        (whole[: len(whole) // 2], "truncated"),
        (whole.replace(phases, bytes(len(phases))), "damaged: variable 'phase'"),
        (b"my thesis", "not a run of thimble_blackjax"),
        (newer, "format version 4"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=f"{message}.*overwrite=True"):
            sample(num_draws=30, checkpoint=path)
        assert path.read_bytes() == content


def test_an_unwritable_path_is_refused_before_the_warm_up(tmp_path, monkeypatch):
    monkeypatch.setattr(job, "make_plan", None)
    with pytest.raises(OSError, match="cannot be written"):
        sample(checkpoint=tmp_path / "missing" / "run.nc")
    with pytest.raises(ValueError, match="is a folder"):
        sample(checkpoint=tmp_path, overwrite=True)


@pytest.mark.slow
def test_sigkill_at_twenty_random_moments(path):
    for kills, delay in enumerate(np.random.default_rng(0).uniform(0, 0.4, 20), 1):
        with process(path.parent, run_for_long, path) as child:
            wait_for_saves(1, path, child)
            time.sleep(delay)
        assert child.exitcode == -signal.SIGKILL
        assert "damaged" not in child.log.read_text()
        if kills % 5 == 0:  # so that the next ones extend a finished file
            assert len(parts(path)) == 5
            assert_resumes(path)


@pytest.mark.parametrize("die", [True, False])
def test_a_write_that_kills_or_fails_half_way_keeps_the_last_save(path, die):
    sample(num_draws=100, checkpoint=path)
    with process(path.parent, run_with_small_files, path, 500_000, die) as child:
        assert exit_code(child) == (-signal.SIGXFSZ if die else 1)
    if die:
        assert list(path.parent.glob("*.parts/.*.tmp"))
    else:
        assert "saved draws a chain are safe" in child.log.read_text()
    assert num_draws(tb.load(path)) >= 100
    assert_resumes(path)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_running_job_can_be_read_is_locked_and_stops_on_a_signal(path, number):
    sample(num_draws=10, checkpoint=path)  # spares the child a warm-up
    with process(path.parent, run_for_long, path) as child:
        wait_for_saves(3, path, child)
        assert np.isfinite(tb.estimate(tb.load(path))["square"].value)
        with pytest.raises(OSError, match="in use by another run"):
            sample(checkpoint=path, overwrite=True)
        os.kill(child.pid, number)
        assert exit_code(child) == (143 if number == signal.SIGTERM else 1)
    assert f"Interrupted: {num_draws(tb.load(path))} draws" in child.log.read_text()
    assert_resumes(path)


def test_damaged_or_orphaned_pieces(path):
    sample(num_draws=10, checkpoint=path)
    with process(path.parent, run_for_long, path) as child:
        wait_for_saves(3, path, child)
    head = path.rename(path.with_name("elsewhere"))
    with pytest.raises(FileExistsError, match="is gone, but its draws"):
        sample(checkpoint=path)
    head.rename(path)
    (part,) = parts(path)
    content = part.read_bytes()
    part.unlink()  # the save before may share its storage
    part.write_bytes(content[:1000])
    with pytest.warns(SamplingWarning, match="truncated.* the draws from (?!10 )"):
        assert_same_run(sample(num_draws=200, checkpoint=path), sample(num_draws=200))
