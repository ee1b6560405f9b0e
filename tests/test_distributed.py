"""Two real processes, which talk over 127.0.0.1 only."""

import os
import signal
import socket
from contextlib import contextmanager

import jax
import pytest
import xarray as xr
from run_helpers import (
    OPTIONS,
    assert_same_run,
    exit_code,
    gaussian,
    num_draws,
    process,
    sample,
    save_often,
    wait_for_saves,
)

import thimble_blackjax as tb
from thimble_blackjax.cli import main
from thimble_blackjax.run import distributed

GRID = {"twist": [0.3, 0.5, 0.7]}


def without_proxies():
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        del os.environ[name]


def join_and(work, port, rank, path):
    without_proxies()
    distributed.initialize_distributed(f"127.0.0.1:{port}", 2, rank, heartbeat_seconds=10)
    work(path, rank)
    jax.distributed.shutdown()


@contextmanager
def two_processes(work, path, join=join_and):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    with (
        process(path.parent, join, work, port, 0, path) as first,
        process(path.parent, join, work, port, 1, path) as second,
    ):
        yield first, second


def run_for_long(path, rank):
    save_often()
    sample(num_draws=10**6, checkpoint=path)


def resume_and_more(path, rank):
    with pytest.raises(ValueError, match="seed is 3 there and 4 here"):
        sample(seed=4, checkpoint=path)
    with pytest.raises(ValueError, match="another model or seed"):
        sample(seed=rank, num_draws=50)
    tb.save(sample(num_draws=5000, checkpoint=path), f"{path}.resumed{rank}")
    tb.save(sample(num_chains=3, target_error=0.03), f"{path}.target{rank}")
    tb.save(sample(num_chains=1, num_draws=50), f"{path}.single{rank}")
    tb.scan(gaussian, GRID, num_draws=2000, **OPTIONS).to_netcdf(f"{path}.scan{rank}")


def test_two_processes_give_the_draws_of_one_through_a_kill_and_a_sigterm(tmp_path):
    path = tmp_path / "run.nc"
    sample(num_draws=10, checkpoint=path)  # spares the children a warm-up
    with two_processes(run_for_long, path) as (first, second):
        wait_for_saves(3, path, first)
        second.kill()
        assert exit_code(first) not in (0, None)

    with two_processes(run_for_long, path) as (first, second):
        wait_for_saves(1, path, first)
        os.kill(second.pid, signal.SIGTERM)
        assert exit_code(first) != 0
        assert "Interrupted" in first.log.read_text()
    assert 10 < num_draws(tb.load(path)) < 5000

    with two_processes(resume_and_more, path) as children:
        for child in children:
            assert exit_code(child) == 0, child.log.read_text()
    expected = {
        "resumed": sample(num_draws=5000),
        "target": sample(num_chains=3, target_error=0.03),
        "single": sample(num_chains=1, num_draws=50),
    }
    scan = tb.scan(gaussian, GRID, num_draws=2000, **OPTIONS)
    for rank in (0, 1):
        for name, run in expected.items():
            assert_same_run(tb.load(f"{path}.{name}{rank}"), run)
        xr.testing.assert_identical(xr.load_dataset(f"{path}.scan{rank}"), scan)


def join_by_flags(command, port, rank, path):
    without_proxies()
    flags = f"--coordinator 127.0.0.1:{port} --num-processes 2 --process-id {rank}"
    assert main([*command.split(), *flags.split(), "--out", str(path)]) == 0
    jax.distributed.shutdown()


@pytest.mark.slow
def test_the_command_joins_two_processes_for_an_integral(tmp_path):
    path, command = tmp_path / "run.nc", "run airy --integral --num-draws 500 --quiet"
    alone = tb.integrate(tb.models.airy(), seed=0, num_draws=500, progress_bar=False)
    with two_processes(command, path, join_by_flags) as children:
        for child in children:
            assert exit_code(child) == 0, child.log.read_text()
    assert_same_run(tb.load(path), alone.run)


def run_on_two_devices(path):
    jax.config.update("jax_num_cpu_devices", 2)
    assert len(jax.local_devices()) == 2
    sample(num_draws=200, checkpoint=path)


def test_two_devices_give_the_draws_of_one(tmp_path):
    sample(num_draws=10, checkpoint=tmp_path / "run.nc")
    with process(tmp_path, run_on_two_devices, tmp_path / "run.nc") as child:
        assert exit_code(child) == 0, child.log.read_text()
    assert_same_run(tb.load(tmp_path / "run.nc"), sample(num_draws=200))


def test_open_mpi_5_goes_by_mpi4py_or_says_so(monkeypatch):
    monkeypatch.delenv("OMPI_MCA_orte_hnp_uri", raising=False)
    for name in ("SIZE", "RANK", "LOCAL_RANK"):
        monkeypatch.setenv(f"OMPI_COMM_WORLD_{name}", "1")
    monkeypatch.setattr(distributed.importlib.util, "find_spec", lambda name: None)
    with pytest.raises(ValueError, match="install mpi4py, or pass coordinator"):
        distributed._launcher()
    monkeypatch.setattr(distributed.importlib.util, "find_spec", lambda name: name)
    assert distributed._launcher() == "mpi4py"
    monkeypatch.setenv("OMPI_MCA_orte_hnp_uri", "0.0;tcp://127.0.0.1:1")
    assert distributed._launcher() == "ompi"


def test_the_launcher_is_named_so_that_jax_never_guesses(monkeypatch):
    calls = []
    monkeypatch.setattr(jax.distributed, "initialize", lambda *_, **options: calls.append(options))
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    for variable in distributed._LAUNCHERS.values():
        monkeypatch.delenv(variable, raising=False)
    with pytest.raises(ValueError, match="No SLURM step or Open MPI job"):
        distributed.initialize_distributed()
    for variable in ("SLURM_STEP_NODELIST", "OMPI_COMM_WORLD_SIZE"):
        monkeypatch.setenv(variable, "1")
        distributed.initialize_distributed()
    assert [call["cluster_detection_method"] for call in calls] == ["slurm", "ompi"]
    for arguments, message in [
        (("127.0.0.1:1234",), "go together"),
        (("127.0.0.1", 2, 0), "host:port"),
        (("127.0.0.1:1234", 2, 2), "count from 0"),
    ]:
        with pytest.raises(ValueError, match=message):
            distributed.initialize_distributed(*arguments)
