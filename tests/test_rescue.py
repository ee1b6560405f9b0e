"""Nothing that goes wrong once draws are made costs them, and no edited run goes on."""

import errno
import json
import os
import re
import shutil
import signal
import tempfile
import warnings
from fractions import Fraction
from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from run_helpers import OPTIONS, assert_same_run, gaussian, num_draws, sample

import thimble_blackjax as tb
from thimble_blackjax._core.labels import plain
from thimble_blackjax.results import container, integral
from thimble_blackjax.run import job, table
from thimble_blackjax.storage import checkpoint, draws

pytestmark = pytest.mark.filterwarnings(r"ignore:\d+ (finding|of)")
DATA = Path(__file__).parent / "data"


@pytest.fixture(autouse=True)
def aside(tmp_path, monkeypatch):
    (folder := tmp_path / "aside").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.fixture(scope="module")
def whole():
    return sample(num_draws=300)


def failing(error):
    def fail(*arguments, **options):
        raise error

    return fail


def named_file(notes):
    return re.search(r"in '(.*?)', which tb.load reads", str(notes))[1]


def assert_begins(run, whole):
    ours, theirs = (container.records_of(one) for one in (run, whole))
    for key, values in ours.items():
        np.testing.assert_array_equal(values, theirs[key][:, : num_draws(run)])


def test_a_callback_that_raises_in_mid_run(monkeypatch):
    made, add = [0], draws.Draws.add

    def square(x):
        if 50 < made[0] < 10**6:
            raise RuntimeError("the instrument is off")
        return x * x

    def counted(self, segment, *rest):
        add(self, segment, *rest)
        made[0] = max(made[0], self.num_draws)

    def observable(x):
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(square, shape, x, vmap_method="expand_dims")

    monkeypatch.setattr(draws.Draws, "add", counted)
    model = tb.Model(lambda x: x * x / 2, 0.0, {"square": observable})
    with pytest.raises(Exception, match="the instrument is off") as caught:
        sample(model, num_draws=10**5, num_chains=1)
    run, file = caught.value.run, named_file(caught.value.__notes__)
    assert num_draws(run) == made[0] > 50
    assert_same_run(tb.load(file), run)
    count, made[0] = made[0] + 20, 10**6
    longer = sample(model, num_draws=count, num_chains=1, checkpoint=file)
    assert num_draws(longer) == count
    assert_begins(run, longer)


@pytest.mark.parametrize("error", [MemoryError("no room"), KeyboardInterrupt()])
@pytest.mark.parametrize("step", ["_copy_into", "num_bytes", "with_marks"])
def test_a_failure_while_draws_are_added_or_joined(step, error, whole, monkeypatch):
    function, calls = getattr(draws, step), []

    def fails_once(*arguments):
        calls.append(1)
        if len(calls) == {"_copy_into": 3, "num_bytes": 9, "with_marks": 1}[step]:
            raise error
        return function(*arguments)

    monkeypatch.setattr(draws, "PIECE_BYTES", 1000)
    monkeypatch.setattr(draws, step, fails_once)
    with pytest.raises(type(error)) as caught:
        sample(num_draws=300)
    assert num_draws(caught.value.run) == 300 or step == "num_bytes"
    assert_begins(caught.value.run, whole)
    assert_same_run(sample(num_draws=300, checkpoint=named_file(caught.value.__notes__)), whole)


@pytest.mark.parametrize("step", ["diagnose", "from_datasets"])
@pytest.mark.parametrize("on_disk", [False, True])
def test_a_failure_after_the_last_draw(step, on_disk, whole, monkeypatch, tmp_path, aside):
    monkeypatch.setitem(tb.sample.__globals__, step, failing(ZeroDivisionError("ours")))
    with pytest.raises(ZeroDivisionError, match="ours") as caught:
        sample(num_draws=300, checkpoint=tmp_path / "run.nc" if on_disk else None)
    assert_same_run(caught.value.run, whole)
    assert len(os.listdir(aside)) == (not on_disk)


def test_ctrl_c_in_the_last_diagnosis_or_the_conversion_returns_the_draws(whole, monkeypatch):
    def converted(groups):
        signal.raise_signal(signal.SIGINT)
        return container.from_datasets(groups)

    monkeypatch.setitem(tb.sample.__globals__, "diagnose", failing(KeyboardInterrupt()))
    monkeypatch.setitem(tb.sample.__globals__, "from_datasets", converted)
    with pytest.warns(tb.SamplingWarning, match="call tb.diagnose"):
        assert_same_run(sample(num_draws=300), whole)


def test_a_warning_that_is_an_error_carries_the_result():
    with warnings.catch_warnings():
        warnings.simplefilter("error", tb.SamplingWarning)
        with pytest.raises(tb.SamplingWarning) as caught:
            tb.sample(gaussian(), num_draws=9, **OPTIONS)
        assert num_draws(caught.value.run) == 9
        with pytest.raises(tb.SamplingWarning) as caught:
            tb.scan(gaussian, {"twist": [0.5]}, num_draws=9, **OPTIONS)
        assert caught.value.table["draws_made"].item() == 9


def test_a_disk_that_is_full_at_the_last_save(whole, monkeypatch, tmp_path, aside):
    draw = job._draw

    def filling(*arguments):
        result = draw(*arguments)
        monkeypatch.setattr(os, "fsync", failing(OSError(errno.ENOSPC, "No space left")))
        return result

    monkeypatch.setattr(job, "_draw", filling)
    with pytest.raises(OSError, match="make room") as caught:
        sample(num_draws=300, checkpoint=tmp_path / "run.nc")
    assert_same_run(caught.value.run, whole)
    assert not os.listdir(aside) and "tb.load" not in caught.value.__notes__[0]


def test_a_failure_in_the_estimate_of_an_integral(monkeypatch):
    monkeypatch.setattr(integral, "estimate", failing(MemoryError()))
    with pytest.raises(MemoryError) as caught:
        tb.integrate(gaussian(), num_draws=300, **OPTIONS)
    entry = tb.estimate(caught.value.run)["integral"]
    assert abs(entry.value - np.sqrt(2 * np.pi / (1 + 0.5j))) < 4 * abs(entry.error)


def test_a_scan_keeps_a_point_whose_summary_fails_or_is_interrupted(monkeypatch):
    summaries, summary_row = [], table.summary_row

    def troubled(groups, complaint):
        summaries.append(groups)
        if len(summaries) == 1:
            raise MemoryError
        signal.raise_signal(signal.SIGINT)
        return summary_row(groups, complaint)

    monkeypatch.setattr(table, "summary_row", troubled)
    result = tb.scan(gaussian, {"twist": [0.5, 0.6, 0.7]}, num_draws=300, **OPTIONS)
    assert result["draws_made"].values.tolist() == [0, 300, 0]
    assert_same_run(tb.load(named_file(result["findings"].values[0])), summaries[0])


def test_a_run_with_no_observables_and_thinned_fields(tmp_path, monkeypatch):
    monkeypatch.setattr(draws, "PIECE_BYTES", 20_000)
    model, path = tb.Model(gaussian().action, 0.0), tmp_path / "run.nc"
    expected = sample(model, num_draws=300, thin_fields=10)
    assert expected.thinned_position["x"].shape == (4, 30)
    phase = tb.estimate(expected)["average_phase"]
    assert abs(phase.value - (1 + 0.5j) ** -0.5) < 4 * abs(phase.error)
    sample(model, num_draws=105, thin_fields=10, checkpoint=path)
    assert_same_run(sample(model, num_draws=300, thin_fields=10, checkpoint=path), expected)
    other = sample(model, num_draws=300, seed=4)
    assert tb.merge([tb.load(path), other]).thinned_position["x"].shape == (8, 300)


def test_any_parameter_can_be_stored_and_compared():
    given = {"file": Path("d.csv"), "set": {"b", "a"}, "f": gaussian, "type": np.float64}
    given |= {"ratio": Fraction(1, 3), "numbers": np.array([np.nan, 1j]), 3: (np.int8(1), b"x")}
    assert json.dumps(plain(given)) == (
        '{"file": "d.csv", "set": ["a", "b"], "f": "<function gaussian>", '
        '"type": "<class \'numpy.float64\'>", "ratio": "Fraction(1, 3)", '
        '"numbers": [[NaN, 0.0], [0.0, 1.0]], "3": [1, "b\'x\'"]}'
    )


def test_a_checkpoint_takes_corrected_exact_values(whole, tmp_path):
    wrong = container.description_of(whole) | {"exact": {"square": [[1.0, 0.0]] * 3}}
    tb.save(container.with_description(container.datasets(whole), wrong), tmp_path / "run.nc")
    run = sample(num_draws=300, checkpoint=tmp_path / "run.nc")
    assert tb.estimate(run)["square"].exact == 1 / (1 + 0.5j)


LAYOUT_EDITS = [
    lambda g: g.assign_coords(draw=g["draw"] + 1),
    lambda g: g.isel(draw=slice(None, None, -1)),
    lambda g: g.isel(part=[1, 0], missing_dims="ignore"),
    lambda g: g.assign_coords(chain=g["chain"] + 1),
    lambda g: g.transpose("draw", ...),
    lambda g: g.rename(draw="step"),
    lambda g: g.drop_vars(["unweighted_square_re", "unweighted_square_im"], errors="ignore"),
]
VALUE_EDITS = [
    lambda g: g.isel(chain=[1, 0, 2, 3]).assign_coords(chain=g["chain"]),
    lambda g: g.assign(x=2 * g["x"]) if "x" in g else g,
    lambda g: g.drop_vars("acceptance_rate", errors="ignore"),
]


def assert_refused(path, **options):
    before = path.read_bytes()
    with pytest.raises(checkpoint.ConflictError, match="edited.*overwrite=True"):
        sample(num_draws=10**4, checkpoint=path, **options)
    assert path.read_bytes() == before


@pytest.mark.parametrize("change", LAYOUT_EDITS + VALUE_EDITS)
def test_an_edited_run_is_no_checkpoint(change, whole, tmp_path):
    groups = container.groups_of(whole)
    tb.save({k: change(g) if "draw" in g.dims else g for k, g in groups.items()}, tmp_path / "a.nc")
    assert_refused(tmp_path / "a.nc")


@pytest.mark.parametrize("change", LAYOUT_EDITS)
def test_nor_is_a_file_of_an_earlier_release_that_xarray_has_edited(change, tmp_path):
    with xr.open_datatree(shutil.copy(DATA / "format2.nc", tmp_path), engine="h5netcdf") as tree:
        tree = tree.map_over_datasets(lambda g: change(g) if "draw" in g.dims else g)
        tb.save(tree, tmp_path / "a.nc")
    assert_refused(tmp_path / "a.nc", num_chains=1, thin_fields=0)


def test_the_batches_of_an_earlier_release_are_guarded_once_loaded():
    run = tb.load(DATA / "format2.nc")
    assert np.isfinite(tb.estimate(run)["square"].value)
    run.posterior["unweighted_square_re"].values[0, 3] += 1e-9
    with pytest.raises(ValueError, match="edit of its observable 'square'"):
        tb.estimate(run)
