"""An edit of a run takes effect or is refused, whether or not the run is stored in batches."""

import numpy as np
import pytest
import xarray as xr
from synthetic_runs import as_run, gaussian_records

import thimble_blackjax as tb
from thimble_blackjax.results import container

ROWS, COLUMNS = "unweighted_m_dim_0", "unweighted_m_dim_1"
PARTS = ["unweighted_m_re", "unweighted_m_im"]
OFFSETS = np.arange(6.0).reshape(2, 3) ** 2


def matrix_run(size, seed=0):
    """``m`` is real, so that ArviZ's container keeps its zeros in a group of their own."""
    records = gaussian_records(seed, draws=256, correlation=0.9)
    records["observable/m"] = records["observable/x2"][..., None, None] + OFFSETS
    exact = {"m": np.stack([OFFSETS, 0 * OFFSETS], axis=-1).tolist()}
    pilot = {"value": np.reshape(exact["m"], (6, 2)).tolist(), "error": [[0.2, 0.2]] * 6}
    report = {"flow_time": 0.0, "cross_checks": [{"flow_time": 0.0, "estimates": {"m": pilot}}]}
    run = as_run(records, exact=exact, report=report, seed=seed)
    return container.from_datasets(container.in_batches_of(size, run))


def edited(run, change, names=None):
    """The run with ``change`` made to the named groups, or to all that have draws."""
    groups = container.groups_of(run)
    names = names or [name for name, group in groups.items() if "draw" in group.dims]
    return groups | {name: change(groups[name].copy(deep=True)) for name in names if name in groups}


def select(**indices):
    return lambda group: group.isel(indices, missing_dims="ignore")


@pytest.fixture(scope="module", params=[1, 4], ids=["single", "batched"])
def run(request):
    return matrix_run(request.param)


@pytest.mark.parametrize("names", [None, ["posterior"]])
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (select(**{COLUMNS: [2, 0]}), lambda x: x[:, [2, 0]]),
        (select(**{COLUMNS: [2, 1, 0]}), lambda x: x[:, ::-1]),
        (select(**{ROWS: 1}), lambda x: x[1]),
        (select(**{ROWS: 1, COLUMNS: 2}), lambda x: x[1, 2]),
        (select(**{ROWS: [1, 1]}), lambda x: x[[1, 1]]),
        (lambda g: g.transpose("chain", "draw", COLUMNS, ..., missing_dims="ignore"), np.transpose),
    ],
)
def test_selected_elements_keep_their_own_numbers(run, change, expected, names):
    whole, cut = tb.estimate(run)["m"], edited(run, change, names)
    entry = tb.estimate(cut)["m"]
    for key in ("value", "error", "exact"):
        assert np.shape(getattr(entry, key)) == np.shape(expected(OFFSETS))
        np.testing.assert_allclose(getattr(entry, key), expected(getattr(whole, key)), atol=1e-12)
    codes = [[finding.code for finding in tb.diagnose(one).findings] for one in (cut, run)]
    assert codes[0] == codes[1] and "flow_time_disagreement" not in codes[0]


def test_a_selection_is_saved_and_merged(run, tmp_path):
    size = container.batch_size_of(run)
    runs = [run, matrix_run(size, seed=1)]
    cuts = [edited(one, select(**{COLUMNS: [2, 0]})) for one in runs]
    tb.save(cuts[0], tmp_path / "cut.nc")
    merged = tb.merge([tb.load(tmp_path / "cut.nc"), cuts[1]])
    entry, whole = (
        tb.estimate(edited(merged, select(**{COLUMNS: 0})))["m"],
        tb.estimate(tb.merge(runs))["m"],
    )
    np.testing.assert_allclose(entry.value, whole.value[:, 2])
    np.testing.assert_array_equal(entry.exact, OFFSETS[:, 2])
    with pytest.raises(ValueError, match="other elements"):
        tb.merge([cuts[0], edited(runs[1], select(**{COLUMNS: [0, 2]}))])


def test_new_labels_keep_the_values(run):
    named = edited(run, lambda g: g.assign_coords({ROWS: ["up", "down"]}), ["posterior"])
    entry = tb.estimate(named)["m"]
    np.testing.assert_array_equal(entry.value, tb.estimate(run)["m"].value)
    assert entry.exact is None


def doubled(group):
    group[PARTS[0]].values[:] *= 2
    return group


BOTH = ["posterior", "posterior_degenerate"]


def renamed(group):
    return group.rename({key: key.replace("_m_", "_n_") for key in PARTS if key in group})


@pytest.mark.parametrize(
    ("change", "names", "name", "expected"),
    [
        (doubled, ["posterior"], "m", lambda x: 2 * x),
        (lambda g: g.assign({PARTS[1]: g[PARTS[0]]}), ["posterior"], "m", lambda x: x + 1j * x),
        (lambda g: g.sum(COLUMNS), BOTH, "m", lambda x: x.sum(axis=1)),
        (lambda g: g.isel({ROWS: 1}, drop=True), BOTH, "m", lambda x: x[1]),
        (lambda g: g.isel({ROWS: [1, 0]}).assign_coords({ROWS: [7, 8]}), BOTH, "m", np.flipud),
        (renamed, BOTH, "n", lambda x: x),
        (lambda g: g.assign(phase=-g["phase"]), ["sample_stats"], "m", np.conj),
    ],
)
def test_edited_values_take_effect_unless_in_batches(run, change, names, name, expected, tmp_path):
    changed = edited(run, change, names)
    tb.save(changed, tmp_path / "run.nc")
    for one in (changed, tb.load(tmp_path / "run.nc")):
        if container.batch_size_of(run) == 1:
            value = expected(tb.estimate(run)["m"].value)
            np.testing.assert_allclose(tb.estimate(one)[name].value, value)
            continue
        for use in (tb.estimate, tb.diagnose, lambda one: tb.merge([one])):
            with pytest.raises(ValueError, match="stored in batches.*tb.derive"):
                use(one)


def test_a_dropped_observable_is_gone(run):
    without = edited(run, lambda g: g.drop_vars(PARTS, errors="ignore"))
    assert list(tb.estimate(without)) == ["x", "x2", "average_phase"]
    with pytest.raises(ValueError, match="only the part unweighted_m_im"):
        tb.estimate(edited(run, lambda g: g.drop_vars(PARTS[0]), ["posterior"]))


@pytest.mark.parametrize(
    "change",
    [
        lambda g: g.isel(draw=np.random.default_rng(0).permutation(g.sizes["draw"])),
        lambda g: g.transpose(),
        lambda g: g.transpose("draw", ...) if "phase" not in g else g,
        lambda g: g.isel(part=[1, 0], missing_dims="ignore"),
        lambda g: g.transpose("chain", "draw", "part", ..., missing_dims="ignore"),
        lambda g: g.assign_coords(draw=g["draw"] + 1, chain=[5, 6, 7, 8]),
        lambda g: g.isel(weighted_m_dim_1=[2, 0, 1], missing_dims="ignore"),
    ],
)
def test_another_order_of_the_same_labels_changes_nothing(run, change):
    tables = (tb.estimate(one).to_xarray() for one in (edited(run, change), run))
    xr.testing.assert_allclose(*tables, rtol=1e-9)


@pytest.mark.parametrize(
    ("change", "names", "message"),
    [
        (lambda g: g.rename(chain="draw", draw="chain"), None, "seem swapped"),
        (select(chain=0), None, "chain and draw dimensions"),
        (select(chain=[1, 0, 2, 3]), ["checks"], "other draws in checks"),
        (select(draw=slice(10, None)), ["posterior"], "other draws in posterior"),
        (lambda g: xr.concat([g, g], "draw"), None, "repeats some of its draws"),
        (lambda g: g.drop_vars("log_weight"), ["sample_stats"], "lost log_weight"),
    ],
)
def test_draws_that_no_longer_fit_together_are_refused(run, change, names, message):
    with pytest.raises(ValueError, match=message):
        tb.diagnose(edited(run, change, names))


def test_without_its_batches_a_run_is_one_of_single_draws():
    groups = container.groups_of(matrix_run(4))
    del groups["batches"]
    firsts = edited(matrix_run(1), select(draw=slice(None, None, 4)))
    assert tb.estimate(groups).to_dict() == tb.estimate(firsts).to_dict()
    assert container.batch_size_of(tb.merge([groups])) == 1
