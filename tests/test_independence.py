"""Repeated draws count once, and swapped axes are noticed."""

import numpy as np
import pytest
import xarray as xr
from synthetic_runs import as_run, gaussian_chains, gaussian_records

import thimble_blackjax as tb
from thimble_blackjax.results import independence
from thimble_blackjax.results.container import in_batches_of


def changed(run, change):
    return {name: change(g) if "chain" in g.dims else g for name, g in run.items()}


def renumbered(group):
    return group.assign_coords({dim: np.arange(group.sizes[dim]) for dim in ("chain", "draw")})


@pytest.mark.parametrize("batch_size", [1, 2])
@pytest.mark.parametrize(
    "repeat",
    [
        lambda g: g.isel(chain=[0, 1, 2, 3] * 4),
        lambda g: renumbered(g.isel(chain=np.repeat(range(4), 4))),
        lambda g: renumbered(xr.concat([g] * 3, "draw")),
        lambda g: xr.concat([g, g.roll(draw=300)], "chain"),
    ],
)
def test_repeats_leave_the_error_as_it_was(repeat, batch_size):
    run = in_batches_of(batch_size, as_run(gaussian_records(draws=2000)))
    repeated = changed(run, repeat)
    for find in (lambda r: tb.estimate(r)["x"], lambda r: tb.derive(r, lambda m: m["x"] ** 2)):
        assert find(repeated).error == pytest.approx(find(run).error, rel=0.05)
        assert find(repeated).ess == pytest.approx(find(run).ess, rel=0.1)
    assert "times over" in str(tb.estimate(repeated))
    assert [finding.code for finding in tb.diagnose(repeated).findings] == ["repeated_draws"]


def test_draws_that_recur_honestly_are_no_repeats():
    random = np.random.default_rng(0)
    x = random.normal(size=(200, 40))
    rejected = np.take_along_axis(x, np.cumsum(random.random(x.shape) < 0.3, axis=1), axis=1)
    from_one_start = np.where(rejected == x[:, :1], 0.0, rejected)
    resampled = random.choice(x[:10].ravel(), (1, 4000))
    for series in (
        from_one_start,
        resampled,
        np.sort(resampled),
        1.0 * (x > 0),
        x.round().clip(-2, 2),
    ):
        assert independence.redundancy([series]) == 1


@pytest.mark.parametrize(
    ("shape", "correlation"), [((4, 2000), 0.9), ((2, 3000), 0.4), ((100, 50), 0.8)]
)
def test_swapped_axes_are_refused(shape, correlation):
    x = gaussian_chains(np.random.default_rng(0), shape, correlation)
    with pytest.raises(ValueError, match=r"positions holds .* seem swapped.*swapaxes"):
        tb.to_inference_data(tb.Model(lambda x: x**2 / 2, 0.0), x.T, 0.0)
    records = gaussian_records(0, *shape, correlation=correlation)
    run = as_run({key: values.swapaxes(0, 1) for key, values in records.items()})
    for function in (tb.estimate, tb.diagnose, lambda r: tb.derive(r, lambda mean: mean["x"])):
        with pytest.raises(ValueError, match="seem swapped"):
            function(run)


@pytest.mark.parametrize("correlation", [-0.5, 0.0, 0.9])
def test_many_short_chains_are_accepted(correlation):
    for seed in range(30):
        random = np.random.default_rng(seed)
        x = gaussian_chains(random, (2000, 4), correlation)
        settling = x + 20 * 0.5 ** np.arange(4)
        in_families = x + np.repeat(3 * random.normal(size=(20, 1)), 100, axis=0)
        independence.check_axes("x", [x, x**2, settling, in_families], "")
    entry = tb.estimate(as_run(gaussian_records(0, 2000, 4, 0.0, max(correlation, 0))))["x"]
    assert abs(entry.value) < 4 * abs(entry.error) < 0.15
