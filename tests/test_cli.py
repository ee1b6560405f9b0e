"""The thimble command, mostly called in this process so that compiled code is shared."""

import csv
import inspect
import json
import os
import subprocess
import sys
from collections import defaultdict
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr

import thimble_blackjax as tb
from thimble_blackjax.cli import main, options, runtime, values

EXAMPLE = Path(__file__).parents[1] / "examples" / "my_model.py"
QUICK = ["--flow-time", "0", "--method", "local", "--num-chains", "2", "--quiet"]
QUARTIC = ["quartic", "--sigma", "1+1j", *QUICK]


@pytest.fixture
def thimble(capsys, monkeypatch, tmp_path):
    """Run a command in an empty folder; return its status, standard output and standard error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(runtime, "_use_cache", lambda enabled: None)

    def call(*words):
        status = main([str(word) for word in words])
        return (status, *capsys.readouterr())

    return call


def strict_json(result):
    status, out, err = result
    assert status == 0, err
    return json.loads(out, parse_constant=pytest.fail)


def assert_refused(result, *fragments):
    status, out, err = result
    assert (status, out, err.count("\n")) == (2, "", 1), err
    assert all(fragment in err for fragment in fragments), err


def python(*words, **environment):
    inherited = {key: value for key, value in os.environ.items() if not key.startswith("JAX_")}
    return subprocess.run(
        [sys.executable, *map(str, words)],
        env=inherited | {key: str(value) for key, value in environment.items()},
        capture_output=True,
        text=True,
        check=True,
    )


@pytest.mark.parametrize(
    ("word", "value"),
    [("3", 3), ("1/6", 1 / 6), ("-1e-2", -0.01), ("1+1j", 1 + 1j), ("1 - 2i", 1 - 2j), ("−2", -2)],
)
def test_numbers_are_read_and_written_back(word, value):
    assert repr(values.number(word)) == repr(value)
    assert values.number(values.text(value)) == value


def test_a_range_holds_the_values_one_would_type():
    assert values.numbers("0.8:1.4:7") == [0.8, 0.9, 1.0, 1.1, 1.2, 1.3, 1.4]
    assert repr(values.numbers("8:2:4")) == "[8, 6, 4, 2]"


def test_every_option_of_sample_has_a_flag():
    renamed = {"model", "checkpoint", "progress_bar", "moves"}  # a move is a Python function
    wanted = set(map(options.flag, inspect.signature(tb.sample).parameters.keys() - renamed))
    assert wanted <= options.command_parser("run").flags.keys()


@pytest.mark.parametrize(
    ("line", "fragment"),
    [
        ("rnu thirring", "did you mean 'run'?"),
        ("run", "MODEL is missing"),
        ("run thiring", "did you mean 'thirring'?"),
        ("run absent.py", "'absent.py' was not found"),
        ("run thirring airy", "'airy' was not expected"),
        ("run thirring --nsites 4", "did you mean --n-sites?"),
        ("run thirring --flowtime 1", "did you mean --flow-time?"),
        ("run thirring --method temperd", "did you mean 'tempered'?"),
        ("run thirring --mu", "--mu: expected one argument"),
        ("run thirring --mu 0,5", "comma"),
        ("run thirring --flow-time 0,5", "comma"),
        ("run thirring --mu 1/0", "not a finite number"),
        ("run thirring --mu nan", "not a finite number"),
        ("run thirring --mu 1 2", "--mu takes one value"),
        ("run thirring --mu 1j", "mu must be a finite real number"),
        ("run --n_sites 3 thirring", "n_sites must be even"),
        ("run thirring --g2 -1e-2", "g2 must be greater than 0, got -0.01"),
        ("run airy --flow-time -1/2", "flow_time"),
        ("run airy --flow-time inf", "flow_time"),
        ("run airy --ladder 0.5 0 0.2", "out of order"),
        ("run airy --out absent/run.nc", "cannot be written"),
        ("run airy --out .", "is a folder"),
        ("run airy --process-id 0", "pass all three"),
        ("scan airy --t 1", "several values"),
        ("scan airy --t 0:1", "first:last:count"),
        ("scan airy --t 0:1:1000000000", "first:last:count"),
        ("scan airy --t 0 1 --out absent/scan.csv", "cannot be written"),
        ("scan airy --t 0 1 --out scan.txt", ".csv or .nc"),
        ("summary absent.nc", "is not a file"),
        ("summary run.nc --jsno", "did you mean --json?"),
        ("merge", "FILE"),
    ],
)
def test_a_mistake_is_one_line_before_any_sampling(thimble, monkeypatch, tmp_path, line, fragment):
    monkeypatch.setattr("thimble_blackjax.run.job.make_plan", lambda *_: pytest.fail("sampled"))
    assert_refused(thimble(*line.split()), fragment)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("code", "fragment"),
    [
        ("x = 1", "must define `model`"),
        ("def model(:", "line 2: SyntaxError"),
        ("import absent_module", "line 2: ModuleNotFoundError"),
        ("def model(): return 1", "returned int"),
        ("def model(beta): pass", "required: --beta"),
        ("model = tb.Model(lambda x: -(x**2), 1.0)", "diverges"),
        ("def action(x):\n    return y\nmodel = tb.Model(action, 1.0)", "line 3: NameError"),
    ],
)
def test_a_faulty_model_file_is_one_line(thimble, code, fragment):
    Path("faulty.py").write_text(f"import thimble_blackjax as tb\n{code}\n")
    assert_refused(thimble("run", "faulty.py"), fragment)


def test_models_lists_flags_that_rebuild_the_defaults(thimble):
    listed = strict_json(thimble("models", "--json"))
    assert list(listed) == list(tb.models.SHIPPED)
    assert listed["thirring"]["parameters"] == tb.models.thirring().parameters
    assert "--n-sites 16 --mass 1 --g2 1/6 --mu 1" in thimble("models")[1]


def test_run_saves_resumes_and_is_summarised(thimble):
    command = ["run", *QUARTIC, "--out", "my rün.nc", "--json"]
    first = strict_json(thimble(*command, "--num-draws", 500))
    assert (first["num_draws"], first["seed"], first["parameters"]["sigma"]) == (500, 0, [1, 1])
    longer = strict_json(thimble(*command, "--num-draws", "2e3"))
    assert longer == strict_json(thimble("summary", "my rün.nc", "--json"))
    assert longer == strict_json(thimble("run", *QUARTIC, "--num-draws", 2000, "--json"))

    entry = longer["estimates"]["x2"]
    np.testing.assert_allclose(entry["exact"], [0.428142, -0.148010], atol=1e-6)
    assert max(entry["error"]) < 0.02
    assert (abs(np.subtract(entry["value"], entry["exact"])) < 3 * np.array(entry["error"])).all()
    assert "0.428142 - 0.14801i" in thimble("summary", "my rün.nc")[1]

    assert_refused(thimble(*command, "--seed", 1), "seed is 0 there", "--overwrite")
    replaced = strict_json(thimble(*command, "--seed", 1, "--num-draws", 9, "--overwrite"))
    assert replaced["seed"] == 1


def test_a_run_stopped_after_warm_up_can_be_summarised(thimble, monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr("thimble_blackjax.run.job._draw", interrupt)
    assert thimble("run", *QUARTIC, "--out", "run.nc")[:2] == (130, "")
    report = strict_json(thimble("summary", "run.nc", "--json"))
    assert (report["num_draws"], report["stop_reason"]) == (0, "unfinished")
    assert report["estimates"] == {}


def test_findings_are_printed_once_and_are_no_failure(thimble):
    status, out, err = thimble("run", *QUARTIC, "--num-draws", 2)
    assert (status, err) == (0, "")
    assert out.count("[low_ess]") == 1
    report = strict_json(thimble("run", *QUARTIC, "--num-draws", 2, "--json"))
    assert report["diagnosis"]["ok"] is False


def test_merge(thimble):
    for seed in (1, 2):
        thimble("run", *QUARTIC, "--num-draws", 100 * seed, "--seed", seed, "--out", f"{seed}.nc")
    assert_refused(thimble("merge", "1.nc", "1.nc"), "seed 1 twice")
    assert_refused(thimble("merge", "1.nc", "2.nc"), "--trim")
    assert_refused(thimble("merge", "1.nc", "2.nc", "--trim", "--out", "1.nc"), "--overwrite")
    merged = strict_json(thimble("merge", "1.nc", "2.nc", "--trim", "--out", "all.nc", "--json"))
    assert (merged["num_chains"], merged["num_draws"], merged["seed"]) == (4, 100, [1, 2])
    assert merged == strict_json(thimble("summary", "all.nc", "--json"))


def test_scan_writes_and_extends_only_its_own_table(thimble):
    command = ["scan", *QUARTIC, "--num-draws", 200]
    points = strict_json(thimble(*command, "--coupling", 1, 2, "--out", "t.csv", "--json"))[
        "points"
    ]
    assert [point["at"] for point in points] == [{"coupling": 1}, {"coupling": 2}]
    exact = tb.models.quartic(1 + 1j, 2).exact["x2"]
    assert complex(*points[1]["estimates"]["x2"]["exact"]) == exact

    status, out, _ = thimble(*command, "--coupling", "1:2:3", "--out", "t.csv")
    assert (status, out.split()[:4]) == (0, ["coupling", "observable", "estimate", "exact"])
    with open("t.csv", newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["observable"] == "x2"]
    assert [row["coupling"] for row in rows] == ["1.0", "1.5", "2.0"]
    assert float(rows[2]["value_re"]) == points[1]["estimates"]["x2"]["value"][0]
    assert_refused(thimble(*command, "--coupling", 1, 2, "--seed", 1, "--out", "t.csv"), "exists")

    status, out, _ = thimble(*command, "--coupling", -1, "--coupling", 2, "--out", "t.nc")
    assert (status, "coupling=-1: failed" in out) == (0, True)
    table = xr.load_dataset("t.nc", engine="h5netcdf")
    assert table["value_re"].sel(coupling=2, observable="x2") == float(rows[2]["value_re"])


def test_a_model_file_from_another_system_gives_its_flags(thimble):
    folder = Path("mes modèles")
    folder.mkdir()
    (folder / "cli_neighbour.py").write_text("WIDTH = 1.0\n")
    code = """
import thimble_blackjax as tb
from cli_neighbour import WIDTH
print("chatter, é")
def model(centre=0, seed=1, flip=False, label="x", weights=(1, 1)):
    print("more chatter")
    mean = 1j * centre * sum(weights) * (-1 if flip else 1)
    return tb.Model(lambda x: (x - mean) ** 2 / WIDTH, 0.0, {label: lambda x: x})
"""
    path = folder / "é 1.py"
    path.write_text(code, encoding="utf-8-sig", newline="\r\n")
    flags = "--centre -1/4 --model-seed 5 --flip true --label <b>$x --weights 1 2"
    report = strict_json(
        thimble("run", path, *flags.split(), *QUICK, "--num-draws", 1000, "--json")
    )
    assert report["model"] == "é 1"
    assert report["parameters"] == {"centre": -0.25, "seed": 5, "flip": True, "label": "<b>$x"}
    entry = report["estimates"]["<b>$x"]
    assert abs(entry["value"][1] - 0.75) <= 3 * entry["error"][1] + 1e-9 < 0.15


def test_the_example_agrees_with_its_transfer_matrix(thimble):
    angles = np.linspace(0, 2 * np.pi, 24, endpoint=False)
    link = np.exp(0.5 * np.cos(angles[:, None] - angles) + 0.8j * np.cos(angles))
    ring = np.diag(np.linalg.matrix_power(link, 4))
    exact = np.cos(angles) @ ring / ring.sum()
    report = strict_json(thimble("run", EXAMPLE, *QUICK, "--num-draws", 2000, "--json"))
    entry = report["estimates"]["magnetization"]
    assert abs(entry["value"][1] - exact.imag) < 3 * entry["error"][1] < exact.imag / 4


def test_help_and_slips_do_not_import_jax():
    code = (
        "import contextlib, sys; from thimble_blackjax.cli import main\n"
        "assert main(['run', 'thirring', '--seed', '0,5']) == 2\n"
        "with contextlib.suppress(SystemExit): main(['run', '--help'])\n"
        "assert 'jax' not in sys.modules"
    )
    assert "--flow-time" in python("-c", code).stdout


def test_a_fresh_process_loads_in_float64_and_fills_the_cache(tmp_path):
    path = tmp_path / "gauss.py"
    path.write_text(
        "import jax.numpy as jnp, thimble_blackjax as tb\n"
        "width = jnp.array(0.1)\n"
        "assert width.dtype == 'float64'\n"
        "model = tb.Model(lambda x: x * x / width, 0.0)\n"
    )
    words = ["-m", "thimble_blackjax", "run", path, *QUICK, "--num-draws", 200, "--json"]
    result = python(*words, XDG_CACHE_HOME=tmp_path)
    assert (json.loads(result.stdout)["model"], result.stderr) == ("gauss", "")
    assert list((tmp_path / "thimble_blackjax").iterdir())


def test_the_cache_may_be_unwritable_or_turned_off(monkeypatch, tmp_path):
    updates = {}
    # A folder of the user's own, as CI has, would end the function before it tries any.
    monkeypatch.setattr(
        runtime.jax, "config", mock.Mock(update=updates.__setitem__, values=defaultdict(str))
    )
    (tmp_path / "file").touch()
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "file"))
    runtime._use_cache(True)
    assert updates == {}
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    runtime._use_cache(False)
    assert updates == {"jax_enable_compilation_cache": False}
    assert not (tmp_path / "thimble_blackjax").exists()
    runtime._use_cache(True)
    assert updates["jax_compilation_cache_dir"] == str(tmp_path / "thimble_blackjax")


@pytest.mark.parametrize(
    ("words", "name"),
    [
        (["one_link", "--thin-fields", "1e30"], "thin_fields"),
        (["one_link", "--num-local-steps", "1e30"], "num_local_steps"),
        (["bose_gas", "--mass", "1e200"], "mass"),
        (["stephanov", "--mass", "1e200"], "mass"),
        (["stephanov", "--mu", "1e200"], "mu"),
        (["quartic", "--sigma", "1e200j"], "sigma"),
    ],
)
def test_huge_numbers_get_one_line(thimble, words, name):
    assert_refused(thimble("run", *words), f"{name} must")


def test_a_system_without_locks_gets_one_line(thimble, monkeypatch):
    monkeypatch.setitem(sys.modules, "fcntl", None)
    assert_refused(thimble("run", *QUARTIC, "--out", "run.nc"), "needs file locks")


@pytest.mark.parametrize(("kind", "status"), [(OSError, 2), (KeyboardInterrupt, 130)])
def test_a_failed_command_says_where_its_draws_are(kind, status, capsys, monkeypatch):
    def fail(arguments):
        error = kind("the disk is full")
        error.add_note("The draws are in 'kept.nc', and in this error's attribute `run`.")
        raise error

    monkeypatch.setattr("thimble_blackjax.cli.commands.summary", fail)
    assert main(["summary", "run.nc"]) == status
    assert capsys.readouterr().err.endswith("thimble: note: The draws are in 'kept.nc'.\n")
