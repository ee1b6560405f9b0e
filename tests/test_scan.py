import csv
import io
import os
import signal
import threading

import numpy as np
import pytest
import xarray as xr
from run_helpers import OPTIONS, gaussian

import thimble_blackjax as tb
from thimble_blackjax.results.findings import SamplingWarning
from thimble_blackjax.run import job


def scan(twists, **options):
    return tb.scan(gaussian, {"twist": twists}, **{**OPTIONS, "num_draws": 3000, **options})


@pytest.fixture(scope="module")
def result():
    with pytest.warns(SamplingWarning, match="1 of 3 points .* twist is too large"):
        return scan([0.3, 200, 0.6])


def test_a_failed_point_loses_no_other(result):
    assert result["ok"].values.tolist() == [True, False, True]
    assert result["value_re"].sel(twist=200).isnull().all()
    square = result.sel(twist=[0.3, 0.6], observable="square")
    exact = 1 / (1 + 1j * square["twist"].values)
    for part, expected in (("re", exact.real), ("im", exact.imag)):
        np.testing.assert_allclose(square[f"exact_{part}"], expected)
        assert (abs(square[f"value_{part}"] - expected) < 4 * square[f"error_{part}"]).all()
        assert (square[f"error_{part}"] < 0.04).all()


def test_resumes_point_by_point_also_on_another_grid(result, tmp_path, monkeypatch):
    scan([0.6], checkpoint=tmp_path / "scan")
    warm_ups, make_plan = [], job.make_plan
    monkeypatch.setattr(job, "make_plan", lambda *a: warm_ups.append(a) or make_plan(*a))
    resumed = scan([0.1 + 0.2, 0.6], checkpoint=tmp_path / "scan")
    assert len(warm_ups) == 1
    np.testing.assert_allclose(resumed["value_re"], result["value_re"].sel(twist=[0.3, 0.6]))
    with pytest.raises(ValueError, match="num_chains is 4 there and 2 here"):
        scan([0.6], checkpoint=tmp_path / "scan", num_chains=2)


def test_two_dimensions_one_of_them_an_option_of_sample():
    grid = {"twist": np.array([0.3, 0.6]), "num_draws": [1000, 2000, 3000]}
    result = tb.scan(gaussian, grid, **OPTIONS | {"progress_bar": True})
    assert result["value_re"].dims == ("twist", "num_draws", "observable")
    square = result.sel(observable="square")
    exact = (1 / (1 + 1j * square["twist"])).imag
    assert (abs(square["value_im"] - exact) < 4 * square["error_im"]).all()
    # The errors are small enough to tell the two twists apart.
    assert (4 * square["error_im"] < np.ptp(exact.values)).all()
    assert (result["draws_made"] == result["num_draws"]).all()


def test_ctrl_c_returns_the_points_done(result):
    def interrupting(twist):
        if twist == 0.6:
            os.kill(os.getpid(), signal.SIGINT)
        return gaussian(twist)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("signals reach the main thread only")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.warns(SamplingWarning, match="2 of 3 points .* not run"):
        partial = tb.scan(interrupting, {"twist": [0.3, 0.6, 0.9]}, **OPTIONS, num_draws=3000)
    signal.signal(signal.SIGINT, previous)
    xr.testing.assert_equal(partial.sel(twist=0.3), result.sel(twist=0.3))


def test_netcdf_and_csv_keep_names_as_text(result, tmp_path):
    result.to_netcdf(tmp_path / "scan.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "scan.nc"), result)
    rows = list(csv.DictReader(io.StringIO(tb.to_csv(result, tmp_path / "scan.csv"))))
    assert [row["observable"] for row in rows[:3]] == ["square", "'=odd", "average_phase"]
    assert float(rows[0]["value_im"]) == result["value_im"][0, 0] < 0
    assert rows[3]["value_re"] == "" and "too large" in rows[3]["findings"]
    assert len(tb.to_csv(result.sel(twist=0.3, observable="square")).splitlines()) == 2
    with pytest.raises(FileExistsError, match="overwrite=True"):
        tb.to_csv(result, tmp_path / "scan.csv")


@pytest.mark.parametrize(
    ("grid", "options", "message"),
    [
        ({}, {}, "grid must map"),
        ({"twist": 0.5}, {}, "must be a list"),
        ({"twist": []}, {}, "at least one"),
        ({"twist": [np.nan]}, {}, "finite"),
        ({"twist": [1, 1.0]}, {}, "repeats"),
        ({"twist": range(10**12)}, {}, "limit of 100000 points"),
        ({"twsit": [1]}, {}, "did you mean 'twist'"),
        ({"twist": [1]}, {"num_drawz": 5}, "did you mean 'num_draws'"),
        ({"twist": [1]}, {"fixed": {"twist": 2}}, "give it once"),
        ({"twist": [1, 2]}, {"num_draws": -1}, "num_draws"),
        ({"twist": [200, 300]}, {}, "too large"),
    ],
)
def test_bad_scans_are_refused_before_any_work(grid, options, message, monkeypatch):
    monkeypatch.setattr(job, "make_plan", None)
    with pytest.raises(ValueError, match=message):
        tb.scan(gaussian, grid, **OPTIONS, **options)
