"""No divergence is lost in batches, and draws from before they were recorded still join."""

import numpy as np
import pytest
from synthetic_runs import as_run, gaussian_records

import thimble_blackjax as tb
from thimble_blackjax.results import container
from thimble_blackjax.samplers.chains import Segment
from thimble_blackjax.storage import runs as storage
from thimble_blackjax.storage.draws import Draws
from thimble_blackjax.storage.plans import Plan
from thimble_blackjax.storage.tuning import Tuning


def records_with_divergences(seed=0):
    random = np.random.default_rng(seed)
    records = gaussian_records(seed) | {"diverging": random.random((4, 400)) < 0.1}
    return records | {"log_weight": np.where(random.random((4, 400)) < 0.1, -np.inf, records["lp"])}


def assert_counted(run, diverging, size):
    run, shares = container.datasets(run), diverging.reshape(len(diverging), -1, size).mean(axis=2)
    assert run["sample_stats"]["diverging"].dtype == bool
    np.testing.assert_array_equal(run["sample_stats"]["diverging"], shares > 0)
    if size > 1:
        np.testing.assert_array_equal(run["batches"]["diverging"], shares)


@pytest.mark.parametrize("num_old", [0, 64, 67, 203])
def test_a_run_that_grows_into_batches(num_old):
    records = records_with_divergences()
    records["diverging"][:, :num_old] = False
    draws = Draws(container.description_of(as_run(records, thin_fields=1)) | {"thin_fields": 1})
    draws.begin(Plan(Tuning(None, None), {}, {}))
    ends = sorted({0, 64, 67, 128, 203, 400})
    for start, stop in zip(ends, ends[1:], strict=False):
        known = [key for key in records if stop > num_old or key != "diverging"]
        draws.add(Segment({key: records[key][:, start:stop] for key in known}, {}, 0.0))
        if stop == num_old and draws._pending:
            draws._seal()
        if stop in (64, 128):
            draws.grow_batches(stop // 16)
    assert_counted(draws.finish("num_draws"), records["diverging"], 8)


@pytest.mark.parametrize("sizes", [(1, 1), (4, 1), (1, 4), (2, 8)])
def test_merging_with_an_older_run(sizes):
    records = records_with_divergences()
    runs = as_run(gaussian_records(1), seed=1), as_run(records)
    merged = tb.merge(map(container.in_batches_of, sizes, runs))
    expected = np.concatenate([np.zeros((4, 400), bool), records["diverging"]])
    assert_counted(merged, expected, max(sizes))


def test_an_older_checkpoint_is_read_with_its_new_pieces():
    records = records_with_divergences()
    joined = storage.join([as_run(gaussian_records(1)), as_run(records, first_draw=400)])
    assert_counted(joined, np.concatenate([np.zeros((4, 400), bool), records["diverging"]], 1), 1)
