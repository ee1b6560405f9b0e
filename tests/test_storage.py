"""The container, ArviZ's use of it, files, and merging."""

import cProfile
import errno
import os
import pstats
import subprocess
import sys
import warnings
from pathlib import Path

import arviz as az
import h5py
import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from synthetic_runs import as_run, gaussian_records

import thimble_blackjax as tb
from thimble_blackjax.results import container
from thimble_blackjax.storage import runs as storage

NAMES = ["a/b", "a%2Fb", "é <b> x", r"$\nosuch$", "lp", "chain", "x_re", "new\nline"]


def awkward_run(thin_fields=1):
    """Names that clash or break HDF5 paths, a constant part, NaN, and a pytree position."""
    records, rng = gaussian_records(draws=60), np.random.default_rng(1)
    field = rng.normal(size=(4, 60, 3)) + 1j * rng.normal(size=(4, 60, 3))
    records |= {f"observable/{name}": field[..., 0] + k for k, name in enumerate(NAMES)}
    bulky = {"position": field.real, "field": field, "proposal": field * np.nan}
    records |= {key: values[:, ::thin_fields] for key, values in bulky.items()}
    layout = [["chain", []], ["a/b", [2, 1]]]
    return records, as_run(records, layout=layout, thin_fields=thin_fields, seed=2**70)


def assert_same(first, second):
    first, second = container.datasets(first), container.datasets(second)
    assert first.keys() == second.keys()
    for name in first:
        xr.testing.assert_equal(first[name], second[name])
    assert container.description_of(first) == container.description_of(second)


@pytest.mark.parametrize("thin_fields", [1, 7])
def test_arviz_reads_it_without_warning_or_loss(thin_fields, tmp_path):
    records, groups = awkward_run(thin_fields)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        idata = container.from_datasets(groups)
        assert "unweighted_lp_im" in az.summary(idata).index
        assert float(az.rhat(idata)["unweighted_lp_im"]) < 1.1
        assert float(az.ess(idata)["unweighted_lp_im"]) > 50
        az.plot_trace(idata, var_names="nosuch", filter_vars="like")
        plt.gcf().canvas.draw()
        plt.close("all")
        idata.to_netcdf(str(tmp_path / "run.nc"))
        for back in (az.from_netcdf(str(tmp_path / "run.nc")), tb.load(tmp_path / "run.nc")):
            assert_same(back, groups)
    rows = container.records_of(back)
    for key in (f"observable/{name}" for name in rows.observables):
        np.testing.assert_array_equal(rows[key], records[key])
    np.testing.assert_array_equal(container.field_of(back, "field"), records["field"])


def test_a_file_of_format_1_still_opens():
    # tb.sample(tb.models.one_link(), seed=0, flow_time=0.5, num_chains=2, num_draws=40)
    idata = tb.load(Path(__file__).parent / "data" / "format1.nc")
    assert (idata.attrs["format_version"], idata.attrs["seed"]) == (1, 0)
    assert container.field_of(idata, "field").shape == (2, 40, 1)
    plaquette = tb.estimate(idata)["plaquette"]
    assert plaquette.exact == pytest.approx(1.80394, abs=1e-5)
    assert abs((plaquette.value - plaquette.exact).real) < 3 * plaquette.error.real < 0.3
    assert [finding.code for finding in tb.diagnose(idata).findings] == ["low_ess"]


def test_selecting_draws_with_arviz():
    records = gaussian_records()
    later = container.from_datasets(as_run(records)).sel(draw=slice(100, None), chain=[1, 3])
    expected = tb.estimate(as_run({key: x[1::2, 100:] for key, x in records.items()}))
    assert tb.estimate(later)["x"].value == expected["x"].value


def test_save_never_overwrites_unasked(tmp_path):
    path, first, second = tmp_path / "é run.nc", awkward_run()[1], as_run(gaussian_records())
    tb.save(first, path)
    with pytest.raises(FileExistsError, match="overwrite=True"):
        tb.save(second, path)
    loaded = tb.load(path)
    tb.save(second, path, overwrite=True)
    assert_same(loaded, first)
    assert_same(tb.load(path), second)


def test_overwriting_keeps_a_link_and_the_permissions(tmp_path):
    path, link, second = tmp_path / "run.nc", tmp_path / "link.nc", as_run(gaussian_records(1))
    tb.save(as_run(gaussian_records()), path)
    path.chmod(0o640)
    link.symlink_to(path)
    tb.save(second, link, overwrite=True)
    assert link.is_symlink() and path.stat().st_mode & 0o777 == 0o640
    assert_same(tb.load(path), second)
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(OSError, match="a folder or a device"):
        tb.save(second, tmp_path / "pipe", overwrite=True)


def test_estimates_are_written_whichever_netcdf_library_is_installed(tmp_path):
    table = tb.estimate(as_run(gaussian_records())).to_xarray()
    table.isel(observable=[0, 1]).to_netcdf(tmp_path / "table.nc")
    back = xr.load_dataset(tmp_path / "table.nc", engine="h5netcdf")
    np.testing.assert_array_equal(back["value"], table["value"][:2])


@pytest.mark.skipif(not az.__version__.startswith("0."), reason="later ones write no such file")
def test_a_run_opens_where_arviz_cannot_write_its_cache(tmp_path):
    (tmp_path / "file").touch()
    program = (
        "import os, sys, thimble_blackjax as tb\n"
        "assert tb.load(sys.argv[1]).posterior and os.environ['XDG_CACHE_HOME'].endswith('file')"
    )
    words = [sys.executable, "-c", program, Path(__file__).parent / "data" / "format1.nc"]
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path / "file")}
    done = subprocess.run(words, env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_a_failing_write_keeps_the_old_file(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    old = as_run(gaussian_records())
    tb.save(old, tmp_path / "run.nc")
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="cannot be written .No space"):
        tb.save(as_run(gaussian_records(1)), tmp_path / "run.nc", overwrite=True)
    assert os.listdir(tmp_path) == ["run.nc"]
    assert_same(tb.load(tmp_path / "run.nc"), old)


def test_bad_files_are_named(tmp_path):
    path, groups = tmp_path / "run.nc", as_run(gaussian_records())
    with pytest.raises(FileNotFoundError, match="is not a file"):
        tb.load(path)
    tb.save(groups, path)
    whole = path.read_bytes()
    for size in (0, 5, 2000, len(whole) - 10):
        path.write_bytes(whole[:size])
        with pytest.raises(ValueError, match="truncated or damaged"):
            tb.load(path)
    path.write_text("mu,value\n")
    with pytest.raises(ValueError, match="not a run of thimble_blackjax"):
        tb.load(path)
    xr.Dataset({"a": ("b", [1.0])}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ValueError, match="not a run of thimble_blackjax"):
        tb.load(path)
    groups["sample_stats"].attrs["format_version"] = 4
    storage.write_groups(groups, path)
    with pytest.raises(ValueError, match="format version 4.*upgrade"):
        tb.load(path)
    with pytest.raises(TypeError, match="tb.load"):
        tb.estimate(str(path))


def test_damage_to_any_array_or_to_the_description_is_named(tmp_path):
    path = tmp_path / "run.nc"
    tb.save(as_run(gaussian_records(draws=50)), path)
    whole, places = path.read_bytes(), {}
    with h5py.File(path) as file:
        for group in file.values():
            for name, array in group.items():
                if array.dtype.kind in "if" and array.id.get_offset():
                    places[f"'{name}' of group '{group.name[1:]}'"] = array.id.get_offset()
    assert len(places) > 20
    for name, offset in places.items():
        path.write_bytes(whole[: offset + 6] + bytes([whole[offset + 6] ^ 1]) + whole[offset + 7 :])
        with pytest.raises(ValueError, match=f"run.nc' is damaged: .* {name}"):
            tb.load(path)
    for old, new in ((b'"k": 1.0', b'"k": 3.0'), (b"float64[4, 50]", b"float64[4, 40]")):
        path.write_bytes(whole.replace(old, new))
        with pytest.raises(ValueError, match="run.nc' is damaged: attribute"):
            tb.load(path)


def test_damage_that_would_hang_hdf5_is_refused(tmp_path):
    whole = (Path(__file__).parent / "data" / "format2.nc").read_bytes()
    start = whole.index(b"GCOL") + 200
    (tmp_path / "run.nc").write_bytes(whole[:start] + bytes(600) + whole[start + 600 :])
    # In another process, since no signal ends that loop.
    program = "import sys, thimble_blackjax as tb; tb.load(sys.argv[1])"
    words = [sys.executable, "-c", program, tmp_path / "run.nc"]
    done = subprocess.run(words, capture_output=True, text=True, timeout=120)
    assert "run.nc' is truncated or damaged" in done.stderr


@pytest.mark.parametrize(
    "change",
    [
        lambda group: group,
        lambda group: group.isel(draw=slice(10, None), chain=[0, 2]),
        lambda group: group.isel(chain=[3, 1, 0, 2]),
        lambda group: group.assign_coords(draw=group["draw"] + 100),
        lambda group: group.drop_vars("acceptance_rate", errors="ignore").assign(new=group["draw"]),
    ],
)
def test_a_file_cut_or_rewritten_by_xarray_is_not_damaged(change, tmp_path):
    tb.save(awkward_run()[1], tmp_path / "run.nc")
    with xr.open_datatree(tmp_path / "run.nc", engine="h5netcdf") as tree:
        changed = tree.map_over_datasets(lambda g: change(g) if "draw" in g.dims else g)
        changed.to_netcdf(tmp_path / "changed.nc", engine="h5netcdf")
        assert_same(tb.load(tmp_path / "changed.nc"), changed)


def test_a_loaded_run_may_be_edited_and_written_by_arviz(tmp_path):
    tb.save(as_run(gaussian_records()), tmp_path / "run.nc")
    idata = tb.load(tmp_path / "run.nc")
    idata.sample_stats["lp"].values[:] = 1.0
    idata.to_netcdf(str(tmp_path / "edited.nc"))
    assert (tb.load(tmp_path / "edited.nc").sample_stats["lp"] == 1).all()


def test_a_run_in_progress_is_read_up_to_its_first_bad_piece(tmp_path):
    records, path = gaussian_records(), tmp_path / "run.nc"
    folder = storage.parts_folder(path)

    def piece(start, stop):
        part = {key: x[:, start:stop] for key, x in records.items()}
        return as_run(part, first_draw=start, stop_reason="unfinished")

    storage.write_groups(piece(0, 0), path)
    with pytest.raises(ValueError, match="no draws yet"):
        tb.estimate(tb.load(path))
    storage.write_groups(piece(0, 100), path)
    folder.mkdir()
    for start, stop in [(50, 100), (100, 150), (150, 200), (300, 400)]:
        storage.write_groups(piece(start, stop), folder / f"{start:03d}.nc")
    assert_same(tb.load(path), piece(0, 200))
    (folder / "150.nc").write_bytes(b"")
    with pytest.warns(UserWarning, match="150.nc. is truncated"):
        assert_same(tb.load(path), piece(0, 150))


def test_merged_runs_on_different_surfaces(tmp_path):
    # The plane Im x = -1 passes through the critical point, where the phase is constant.
    shifted = gaussian_records(seed=1, chains=2, k=0.0)
    shifted["observable/x"] = shifted["observable/x"] - 1j
    shifted["observable/x2"] = shifted["observable/x"] ** 2
    shifted["critical_action"] = np.full((2, 400), 0.5 + 0j)
    shifted["rung_acceptance"] = np.full((2, 400, 3), 0.5)
    tuning = {"shift": -np.ones(1), "ladder": np.array([0.2, 0.1, 0.0])}
    runs = [as_run(gaussian_records()), as_run(shifted, seed=1, tuning=tuning)]
    merged = tb.merge([tb.merge(runs), as_run(gaussian_records(2), seed=2)])
    tb.save(merged, tmp_path / "merged.nc")
    assert_same(tb.load(tmp_path / "merged.nc"), merged)
    assert merged.posterior.sizes["chain"] == 10
    assert merged.tuning["shift"].values.tolist() == [[0.0], [-1.0], [0.0]]
    x = tb.estimate(merged)["x"]
    assert abs(x.value.imag + 1) < 3 * x.error.imag < 2.4 * tb.estimate(runs[0])["x"].error.imag
    assert tb.diagnose(merged).ok


@pytest.mark.parametrize(
    ("records", "description", "message"),
    [
        ({"seed": 1}, {}, "seed 0 twice"),
        ({}, {"seed": None}, "repeats the draws"),
        ({"seed": 1}, {"seed": 1, "parameters": {"k": 2.0}}, "k=2.0 but runs.0. has k=1.0"),
        ({"seed": 1}, {"seed": 1, "fingerprint": "other"}, "another model"),
        ({"seed": 1}, {"seed": 1, "settings": {"flow_time": 0.5}}, "flow_time=0.5"),
        ({"seed": 1, "draws": 300}, {"seed": 1}, "trim=True"),
    ],
)
def test_merge_refuses_by_name(records, description, message):
    with pytest.raises(ValueError, match=message):
        tb.merge([as_run(gaussian_records()), as_run(gaussian_records(**records), **description)])


def test_merge_trims_when_asked():
    runs = [as_run(gaussian_records()), as_run(gaussian_records(1, draws=300), seed=1)]
    assert tb.merge(runs, trim=True).sample_stats["lp"].shape == (8, 300)


def test_merge_keeps_fields_thinned_differently():
    full, other = gaussian_records(), gaussian_records(1)
    other |= {key: other[key][:, ::2] for key in ("position", "field")}
    merged = tb.merge([as_run(full), as_run(other, seed=1, thin_fields=2)])
    position = merged.thinned_position["x"].values
    np.testing.assert_array_equal(position[:4], full["position"][..., 0])
    np.testing.assert_array_equal(position[4:, ::2], other["position"][..., 0])


def test_xarray_reads_what_we_write_and_we_what_it_writes(tmp_path):
    groups = awkward_run()[1]
    groups["extra"] = xr.Dataset(
        {
            "empty": (("none", "place"), np.zeros((0, 2))),
            "flag": ("bare", [True, False, True], {"unit": "µm", "range": [1.0, 2.0]}),
            "when": ("place", np.array(["2020-01-01", "2021-06-01"], "M8[ns]")),
            "scalar": np.float32(2.5),
        },
        {"place": ["é", "second"], "height": ("place", [1, 2]), "chosen": 3},
        {"title": ""},
    )
    tb.save(groups, tmp_path / "ours.nc")
    with xr.open_datatree(tmp_path / "ours.nc", engine="h5netcdf") as tree:
        assert_same(tree, groups)
        tree.to_netcdf(tmp_path / "theirs.nc", engine="h5netcdf")
    for name in ("ours.nc", "theirs.nc"):
        xr.testing.assert_identical(storage.read_groups(tmp_path / name)["extra"], groups["extra"])


def test_the_work_of_saving_and_loading_is_proportional_to_the_variables(tmp_path):
    def calls(count):
        records = gaussian_records(draws=8)
        pairs = np.repeat(records["field"], 2, axis=2)
        records |= {f"observable/o{index}": pairs for index in range(count)}
        records |= {"field": np.tile(pairs, count), "position": np.tile(pairs.real, count)}
        with cProfile.Profile() as profile:
            run = as_run(records, layout=[[f"x{index}", [2]] for index in range(count)])
            tb.save(container.from_datasets(run), tmp_path / "run.nc", overwrite=True)
            container.records_of(tb.load(tmp_path / "run.nc"))
        return pstats.Stats(profile).total_calls

    calls(1)  # the imports
    assert calls(60) < 10 * calls(6)
