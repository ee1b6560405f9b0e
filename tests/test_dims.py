"""Names and labels of axes, from the model to estimates, files and plots."""

import copy
import csv
import datetime
import io
import pickle

import arviz as az
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import thimble_blackjax as tb
from thimble_blackjax.results.container import datasets, description_of, groups_of, in_batches_of

SCHOOLS = ["St. Paul's", "007", r"$\bad$ <b>é"]  # unsorted, and only text
YEARS = [2021, 2020]
CENTERS = np.array([[1.0, 2.0], [3.0, 4.0], [5.0, 6.0]])
DIMS = {"theta": ["school", "year"], "mean": ["school"], "first": [None, "year"]}
COORDS = {"school": SCHOOLS, "year": YEARS}
OPTIONS = {"flow_time": 0, "num_draws": 512, "progress_bar": False}


def action(p):
    return jnp.sum((p["theta"] - CENTERS) ** 2) / 2 + p["mu"] ** 2 / 2


def theta(p):
    return p["theta"]


def mean(p):
    return p["theta"].mean(axis=1)


def first(p):
    return p["theta"][:1]


def schools(**options):
    return tb.Model(
        action,
        {"theta": np.zeros((3, 2)), "mu": 0.0},
        {"theta": theta, "mean": mean, "first": first},
        exact={"theta": CENTERS, "mean": CENTERS.mean(axis=1)},
        **options,
    )


@pytest.fixture(scope="module")
def plain():
    return schools()


@pytest.fixture(scope="module")
def model():
    return schools(dims=DIMS, coords=COORDS)


@pytest.fixture(scope="module")
def run(model):
    return tb.sample(model, seed=0, **OPTIONS)


def assert_labelled(run, schools=SCHOOLS):
    groups = groups_of(run)
    for name in ("theta", "unweighted_theta_re"):
        assert groups["posterior"][name].dims == ("chain", "draw", "school", "year")
    assert groups["posterior"]["school"].values.tolist() == schools
    assert groups["posterior"]["year"].values.tolist() == YEARS
    for school in schools:
        entry = tb.estimate(run)[f"theta[{school}, 2020]"]
        assert entry.exact == CENTERS[SCHOOLS.index(school), 1]
        assert abs(entry.value - entry.exact) <= 5 * abs(entry.error) + 1e-9 < 0.4


def test_labels_change_nothing_else(plain, model, run):
    assert_labelled(run)
    other = tb.sample(plain, seed=0, **OPTIONS)
    assert model.fingerprint == plain.fingerprint
    assert not {"dims", "coords", "shown"} & set(description_of(other))
    for name in ("posterior", "flowed_field"):
        xr.testing.assert_equal(datasets(run)[name], datasets(other)[name])
    assert run.flowed_field["theta"].dims == ("chain", "draw", "school", "year", "part")
    assert run.posterior["unweighted_first_re"].dims[2:] == ("unweighted_first_dim_0", "year")
    assert "theta[007, 2021]" in az.summary(run, var_names=["theta"]).index
    assert tb.estimate(other)["theta[1, 0]"].value == tb.estimate(run)["theta[007, 2021]"].value
    tb.plots.proposals(run)
    axes = tb.plots.trace(run, "mean")
    axes[0, 0].figure.canvas.draw()
    assert "mean[007]" in axes[2, 0].get_title()


def test_tables_show_the_labels(run):
    estimates = tb.estimate(run)
    assert "mean[St. Paul's]" in repr(estimates) and "first[0, 2020]" in repr(estimates)
    assert "<b>" not in estimates._repr_html_()
    assert estimates.to_xarray()["exact"].sel(observable="mean[007]") == 3.5
    one = estimates.to_xarray("theta")
    assert one["exact"].sel(school="007", year=2020) == 4
    assert np.array_equal(one["value"], estimates["theta"].value)
    assert estimates.to_xarray("average_phase")["value"].shape == ()
    with pytest.raises(KeyError, match="unknown"):
        estimates["mean[7]"]


def test_derive_and_diagnose_know_the_labels(run):
    by_label = tb.derive(run, lambda m: m["mean[007]"] - m["theta[007, 2020]"])
    by_index = tb.derive(run, lambda m: m["mean"][1] - m["theta"][1, 1])
    assert (by_label.value, by_label.error) == (by_index.value, by_index.error)
    groups = groups_of(run)
    apart = groups["posterior"].copy(deep=True)
    apart["unweighted_mean_re"].loc[{"chain": 0, "school": "007"}] += 5
    assert "mean[007]" in str(tb.diagnose(groups | {"posterior": apart}))


@pytest.mark.parametrize("is_batched", [False, True])
def test_a_selection_by_label_is_followed(model, run, is_batched, tmp_path):
    runs = [run, tb.sample(model, seed=1, **OPTIONS)]
    if is_batched:
        runs = [tb.merge([in_batches_of(4, datasets(one))]) for one in runs]
    assert_labelled(tb.merge(runs))
    chosen = [SCHOOLS[2], SCHOOLS[0]]
    cut = [one.sel(school=chosen) for one in runs]
    tb.save(merged := tb.merge(cut), tmp_path / "cut.nc")
    for one in (cut[0], merged, tb.load(tmp_path / "cut.nc")):
        assert_labelled(one, chosen)
    assert_labelled(merged.sel(school=chosen[1:]), chosen[1:])
    single = tb.estimate(runs[0].sel(school="007"))
    assert single["theta[2020]"].exact == 4 and single["mean"].exact == 3.5


def test_new_labels_are_shown_and_kept(run, tmp_path):
    groups = groups_of(run)
    groups = {k: g.assign_coords(year=["a", "b"]) if "year" in g else g for k, g in groups.items()}
    tb.save(groups, tmp_path / "new.nc")
    entry = tb.estimate(tb.load(tmp_path / "new.nc"))["theta[007, b]"]
    assert entry.value == tb.estimate(run)["theta[007, 2020]"].value and entry.exact is None


def test_merge_refuses_other_labels_and_supplies_missing_ones(plain, model, run):
    assert_labelled(tb.merge([tb.sample(plain, seed=1, **OPTIONS), run]))
    other = copy.copy(model)
    other.coords["year"] = [1, 2]
    assert model.coords["year"] == tuple(YEARS)
    with pytest.raises(ValueError, match=r"runs\[1\] has other dims or coords"):
        tb.merge([run, tb.sample(other, seed=1, **OPTIONS)])


def test_files_hold_the_labels(run, tmp_path):
    tb.save(run, tmp_path / "run.nc")
    assert_labelled(tb.load(tmp_path / "run.nc"))
    opened = az.from_netcdf(tmp_path / "run.nc")
    assert opened.posterior["school"].values.tolist() == SCHOOLS
    opened.sel(school=SCHOOLS[::-1]).to_netcdf(str(tmp_path / "turned.nc"), engine="h5netcdf")
    assert_labelled(tb.load(tmp_path / "turned.nc"), SCHOOLS[::-1])


def test_a_checkpoint_resumes_and_takes_up_labels(plain, model, run, tmp_path):
    options = OPTIONS | {"seed": 0, "checkpoint": tmp_path / "run.nc"}
    tb.sample(plain, **options | {"num_draws": 256})
    tb.sample(model, **options | {"num_draws": 384})
    assert_labelled(tb.load(tmp_path / "run.nc"))
    xr.testing.assert_equal(
        *(groups_of(x)["posterior"] for x in (tb.sample(model, **options), run))
    )


def test_thinned_positions_are_labelled(model):
    run = tb.sample(model, seed=0, thin_fields=2, **OPTIONS)
    assert run.thinned_position["theta"].dims[2:] == ("school", "year")


def test_a_scan_and_its_plot_keep_labels_as_text(model):
    table = tb.scan(lambda a: model, {"a": [1.0, 2.0]}, seed=0, **OPTIONS)
    name = f"mean[{SCHOOLS[2]}]"
    assert name in {row["observable"] for row in csv.DictReader(io.StringIO(tb.to_csv(table)))}
    ax = tb.plots.against_exact(table, name)
    ax.figure.canvas.draw()
    assert ax.get_ylabel() == "Re " + name.replace("$", r"\$")


def test_copies_keep_the_labels(model):
    for twin in (copy.deepcopy(model), pickle.loads(pickle.dumps(model))):
        assert (twin.dims, twin.coords) == (model.dims, model.coords)


@pytest.mark.parametrize(
    ("given", "stored"),
    [
        (np.array([0.1, 2], np.float32), (0.1, 2.0)),
        (jnp.arange(2), (0, 1)),
        (["a", 1], ("a", "1")),
        ({"a": 0, "b": 0}.keys(), ("a", "b")),
        (np.array(["2020-01-01", "2020-02-01"], "datetime64[ns]"), ("2020-01-01", "2020-02-01")),
        ([datetime.date(2020, 1, d) for d in (1, 2)], ("2020-01-01", "2020-01-02")),
    ],
)
def test_kinds_of_labels(model, given, stored):
    twin = copy.copy(model)
    twin.coords = {"year": given}
    assert twin.coords == {"year": stored}


@pytest.mark.parametrize(
    ("dims", "coords", "message"),
    [
        ({"thetta": ["a"]}, {}, "did you mean 'theta'"),
        ({"mean": ["a", "b"]}, {}, r"dims\['mean'\].*shape \(3,\)"),
        ({"theta": ["a", "a"]}, {}, "'a' twice"),
        ({"theta": ["chain", "a"]}, {}, "may not hold 'chain'"),
        ({"theta": [0, 1]}, {}, "list of names"),
        ({"theta": ["mu"]}, {}, "variable's name too"),
        ({"theta": ["a"], "first": ["a"]}, {}, "length 3 in 'theta' and 1 in 'first'"),
        (["school"], {}, "dims must map"),
        (DIMS, {"year": [1, 2, 3]}, r"coords\['year'\] has 3 labels, but 'theta' has 2"),
        (DIMS, {"year": [1, 1.0]}, "more than once"),
        (DIMS, {"year": "ab"}, "list of labels"),
        (DIMS, {"year": {1, 2}}, "list of labels"),
        (DIMS, {"year": [1, np.nan]}, "missing"),
        (DIMS, {"year": ["a", "b\0"]}, "no file can store"),
    ],
)
def test_bad_labels_are_refused(dims, coords, message):
    with pytest.raises(ValueError, match=message):
        schools(dims=dims, coords=coords)


def test_unused_coords_are_pointed_out():
    with pytest.warns(UserWarning, match="did you mean 'school'"):
        schools(dims=DIMS, coords={"scool": SCHOOLS})


def test_a_dimension_may_have_any_name(model, tmp_path):
    twin = copy.copy(model)
    twin.dims = {"theta": ["part", "a/b"], "mean": "part"}
    twin.coords = {"part": SCHOOLS}
    tb.save(tb.sample(twin, seed=0, **OPTIONS), tmp_path / "run.nc")
    assert tb.estimate(tb.load(tmp_path / "run.nc"))["theta[007, 1]"].exact == 4
