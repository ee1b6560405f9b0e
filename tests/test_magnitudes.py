"""Scaling an observable scales its value and error, and changes nothing else."""

import numpy as np
import pytest
from synthetic_runs import as_run, gaussian_records

import thimble_blackjax as tb
from thimble_blackjax._core import formatting
from thimble_blackjax.results.container import in_batches_of, records_of
from thimble_blackjax.run import stopping
from thimble_blackjax.stats import bridge

SCALES = [1e-300, 1e-170, 1e170, 1e300]


def run_at(scale, batch_size=1, heavy=False):
    records = gaussian_records(draws=2048, k=0.5)
    x = records.pop("observable/x")
    records["observable/x2"] = scale * (abs(x) ** -0.9 if heavy else x**2)
    return in_batches_of(batch_size, as_run(records))


@pytest.mark.parametrize("batch_size", [1, 4])
@pytest.mark.parametrize("scale", SCALES)
def test_estimates_findings_and_stopping(scale, batch_size):
    plain, scaled = (run_at(s, batch_size) for s in (1.0, scale))
    for find in (lambda r: tb.estimate(r)["x2"], lambda r: tb.derive(r, lambda m: 1 * m["x2"])):
        expected, entry = find(plain), find(scaled)
        assert entry.value / scale == pytest.approx(expected.value)
        assert entry.error / scale == pytest.approx(expected.error)
        assert (entry.r_hat, entry.ess) == pytest.approx((expected.r_hat, expected.ess))
    logs = [tb.derive(r, lambda mean: np.log(mean["x2"])).error for r in (plain, scaled)]
    assert logs[1] == pytest.approx(logs[0], rel=1e-4)
    inverse = tb.derive(scaled, lambda mean: 1 / mean["x2"])
    assert abs(inverse.error) / abs(inverse.value) == pytest.approx(abs(logs[0]), rel=0.01)
    goal = stopping.make_goal(["x2"], None, None, None)
    factors = [stopping.shortfall(goal, records_of(run)) for run in (plain, scaled)]
    assert factors[1] == pytest.approx(factors[0])
    assert tb.diagnose(scaled).ok
    assert "heavy_tails" in str(tb.diagnose(run_at(scale, batch_size, heavy=True)))


@pytest.mark.parametrize("scale", SCALES)
def test_integrals(scale):
    records, random = gaussian_records(k=0.5), np.random.default_rng(1)
    records |= {key: random.random((4, 400)) for key in (bridge.FORWARD, bridge.REVERSE)}
    runs = [
        as_run(records | {bridge.LOG_SCALE: np.full((4, 400), np.log(s))}) for s in (1.0, scale)
    ]
    for name in ("integral", "integral of x2"):
        expected = tb.estimate(runs[0])[name].error
        assert tb.estimate(runs[1])[name].error / scale == pytest.approx(expected)
        derived = tb.derive(runs[1], lambda mean, name=name: mean[name])
        assert derived.error / scale == pytest.approx(expected)


def test_printing():
    assert formatting.with_error(7.512e-301, 4e-304) == "7.512(4)e-301"
    assert formatting.with_error(7.512e300, 4e297) == "7.512(4)e300"
