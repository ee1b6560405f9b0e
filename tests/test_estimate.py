"""The reweighted ratio, its error, and how it is shown."""

import json

import numpy as np
import pytest
from synthetic_runs import as_run, gaussian_chains, gaussian_records

import thimble_blackjax as tb
from thimble_blackjax._core import formatting
from thimble_blackjax.results.container import in_batches_of
from thimble_blackjax.stats.ratio import reweight


@pytest.mark.parametrize(
    ("chains", "draws", "correlation", "k"),
    [(4, 200, 0.0, 1.0), (4, 300, 0.9, 1.0), (1, 500, 0.7, 0.5), (4, 400, 0.5, 1.8)],
)
def test_two_sigma_covers_the_truth(chains, draws, correlation, k):
    covered = []
    for seed in range(600):
        x = gaussian_chains(np.random.default_rng(seed), (chains, draws), correlation)
        weights = np.exp(-1j * k * x)
        value, error, _, _ = reweight(weights * x, weights)
        covered.append([abs(value.real) < 2 * error.real, abs(value.imag + k) < 2 * error.imag])
    assert np.all(np.abs(np.mean(covered, axis=0) - 0.95) <= 0.03)


def test_two_sigma_covers_a_skewed_quantity():
    covered = []
    for seed in range(1000):
        x = gaussian_chains(np.random.default_rng(seed), (4, 400), 0.8)
        weights = np.exp(-1j * x)
        value, error, _, _ = reweight(weights * x**2, weights)
        covered.append(abs(value.real) < 2 * error.real)
    assert 0.92 <= np.mean(covered) <= 0.98


def test_binned_chains_give_the_closed_form_error():
    x = gaussian_chains(np.random.default_rng(0), (4, 100_001), 0.9)
    _, error, _, ess = reweight(x, np.ones_like(x))
    time = (1 + 0.9) / (1 - 0.9)
    assert error == pytest.approx(np.sqrt(time / x.size), rel=0.05)
    assert ess == pytest.approx(x.size / time, rel=0.1)


@pytest.mark.parametrize("batch_size", [1, 8])
def test_net_ess_falls_with_the_phase_and_ess_does_not(batch_size):
    for k in (0.0, 1.0, 2.0):
        records = gaussian_records(draws=16_000, k=k, correlation=0.0)
        records["observable/noise"] = np.random.default_rng(1).normal(size=(4, 16_000)) * (1 + 1j)
        estimates = tb.estimate(in_batches_of(batch_size, as_run(records)))
        entry = estimates["noise"]
        assert entry.ess == pytest.approx(64_000, rel=0.1)
        assert entry.net_ess == pytest.approx(64_000 * np.exp(-k * k), rel=0.15)
        assert entry.error.real == pytest.approx(entry.net_ess**-0.5, rel=0.05)
        assert str(estimates).splitlines()[0].split()[-2:] == ["ess", "net_ess"]


def test_r_hat_and_ess_match_arviz():
    import arviz as az

    x = gaussian_chains(np.random.default_rng(0), (4, 2000), 0.7)
    _, _, r_hat, ess = reweight(x, np.ones_like(x))
    assert r_hat == pytest.approx(float(az.rhat(x, method="split")), rel=1e-9)
    assert ess == pytest.approx(float(az.ess(x, method="mean")), rel=0.03)


def test_chains_that_disagree_widen_the_error():
    x = np.random.default_rng(0).normal(size=(4, 5000)) + np.array([[0], [0], [1], [1]])
    _, error, r_hat, _ = reweight(x, np.ones_like(x))
    assert error.real > 0.2
    assert r_hat > 1.1


def test_the_denominators_noise_cancels_for_a_constant():
    entry = tb.estimate(as_run(gaussian_records() | {"observable/c": np.full((4, 400), 2j)}))["c"]
    assert entry.value == pytest.approx(2j)
    assert abs(entry.error) < 1e-14
    assert (entry.r_hat, str(entry)) == (1.0, "2i")


def test_weights_may_be_huge_or_zero():
    records = gaussian_records()
    kept = tb.estimate(as_run({key: x[:, 1:] for key, x in records.items()}))
    records["log_weight"] += 2000
    records["log_weight"][:, 0] = -np.inf
    records["phase"][:, 0] = records["observable/x"][:, 0] = np.nan
    for name, entry in tb.estimate(as_run(records)).items():
        assert entry.value == pytest.approx(kept[name].value)


def test_arrays_are_estimated_element_by_element():
    records = gaussian_records()
    pair = np.stack([records["observable/x"], records["observable/x2"]], axis=-1)
    estimates = tb.estimate(as_run(records | {"observable/m": pair[:, :, None]}))
    assert estimates["m"].error.shape == (1, 2)
    assert estimates["m"].error[0, 1] == pytest.approx(estimates["x2"].error)
    row = estimates.to_xarray().sel(observable="m[0, 1]")
    assert row["value"].item() == pytest.approx(estimates["x2"].value)


def test_tables_show_exact_values_and_keep_names_as_text():
    records = gaussian_records()
    estimates = tb.estimate(as_run(records | {"observable/<b>\x1b": records["observable/x"]}))
    phase = estimates["average_phase"]
    assert abs(phase.value.real - np.exp(-0.5)) < 3 * phase.error.real
    assert str(estimates).splitlines()[1].split()[:5] == ["x", *str(estimates["x"]).split(), "-1i"]
    assert "\x1b" not in str(estimates)
    assert "&lt;b&gt;" in estimates._repr_html_()
    with pytest.raises(KeyError, match="did you mean 'average_phase'"):
        estimates["average phase"]


def test_no_ratio_is_shown_when_the_phase_vanishes():
    estimates = tb.estimate(as_run(gaussian_records(k=6.0)))
    assert estimates["x"].error == complex(np.inf, np.inf)
    assert str(estimates["x"]) == "undetermined"
    assert "compatible with zero" in str(estimates)
    assert json.loads(json.dumps(estimates.to_dict(), allow_nan=False))["x"]["error"] == [None] * 2


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.5753, 0.006, "0.575(6)"),
        (0.602, 0.02, "0.602(20)"),
        (0.5753, 0.00996, "0.575(10)"),
        (0.5753, 0.0097, "0.575(10)"),
        (-0.0001, 0.05, "0.00(5)"),
        (12.34, 1.5, "12.3(1.5)"),
        (1234.0, 7.0, "1234(7)"),
        (123456.0, 700.0, "1.235(7)e5"),
        (5.1e-6, 4e-7, "5.1(4)e-6"),
        (2.0, 0.0, "2"),
    ],
)
def test_numbers_with_errors(value, error, text):
    assert formatting.with_error(value, error) == text
