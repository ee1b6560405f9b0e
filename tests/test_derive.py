"""Functions of means: their errors against closed forms, a jackknife and many seeds."""

import jax.numpy as jnp
import numpy as np
import pytest
from synthetic_runs import as_run, gaussian_chains, gaussian_records

import thimble_blackjax as tb
from thimble_blackjax.results.container import in_batches_of


def variance(mean):
    return mean["x2"] - mean["x"] ** 2


def correlator_run(seed, noise):
    """C(t) = exp(-t/2) times a factor common to all t, plus noise of each t's own."""
    records, rng = gaussian_records(seed), np.random.default_rng(seed + 10_000)
    common = 1 + 0.5 * gaussian_chains(rng, (4, 400, 1), 0.7)
    values = common * np.exp(-np.arange(len(noise)) / 2) + noise * rng.normal(
        size=(4, 400, len(noise))
    )
    return as_run(records | {"observable/C": values + 0j})


def effective_mass(mean):
    return np.log(mean["C"].real[:-1] / mean["C"].real[1:])


@pytest.mark.parametrize("name", ["x2", "average_phase"])
def test_a_mean_itself_keeps_its_error(name):
    run = as_run(gaussian_records())
    derived, entry = tb.derive(run, lambda mean: mean[name]), tb.estimate(run)[name]
    for key in ("value", "error", "r_hat", "ess", "net_ess"):
        assert getattr(derived, key) == pytest.approx(getattr(entry, key), rel=1e-6)


def test_the_error_is_that_of_a_jackknife():
    records = gaussian_records(draws=5000, correlation=0.0)
    x, w = records["observable/x"].ravel(), np.exp(-1j * records["phase"]).ravel()
    others = {
        name: ((w * o).sum() - w * o) / (w.sum() - w) for name, o in (("x", x), ("x2", x * x))
    }
    spread = [np.sqrt(len(x) - 1) * part(variance(others)).std() for part in (np.real, np.imag)]
    error = tb.derive(as_run(records), variance).error
    assert [error.real, error.imag] == pytest.approx(spread, rel=0.06)


def test_two_sigma_covers_an_effective_mass():
    found = [
        tb.derive(correlator_run(seed, np.full(3, 0.02)), effective_mass) for seed in range(150)
    ]
    covered = [abs(entry.value.real - 0.5) < 2 * entry.error.real for entry in found]
    assert 0.92 <= np.mean(covered) <= 0.98
    # The common factor cancels. Errors added as if independent would be ten times as large.
    correlator = tb.estimate(correlator_run(0, np.full(3, 0.02)))["C"]
    assert found[0].error[0].real < correlator.error[0].real / 5


def test_only_the_noisy_end_of_a_correlator_is_undetermined():
    run = correlator_run(0, np.array([0.02, 0.02, 0.02, 10.0]))
    with pytest.warns(tb.SamplingWarning, match="1 of 3 derived values.*draw more") as caught:
        masses = tb.derive(run, effective_mass)
    assert caught[0].filename == __file__
    assert np.isfinite(masses.error).tolist() == [True, True, False]
    assert str(masses).endswith("undetermined]")


def test_a_square_of_nearly_nothing_gets_no_tiny_error():
    with pytest.warns(tb.SamplingWarning, match="far from linear"):
        square = tb.derive(as_run(gaussian_records()), lambda mean: abs(mean["x2"]) ** 2)
    assert not square.resolved and str(square) == "undetermined"


def test_a_sign_problem_leaves_nothing_to_derive():
    with pytest.warns(tb.SamplingWarning, match="average phase is compatible with zero"):
        assert not tb.derive(as_run(gaussian_records(k=6.0)), lambda mean: mean["x"]).resolved


def test_a_constant_and_a_mean_that_is_not_finite():
    records = gaussian_records()
    pair = np.stack([records["observable/x"], np.full((4, 400), np.nan)], axis=-1)
    run = as_run(records | {"observable/pair": pair, "observable/two": np.full((4, 400), 2 + 0j)})
    assert str(tb.derive(run, lambda mean: mean["two"] ** 2)) == "4"
    first = tb.derive(run, lambda mean: mean["pair"][0])
    assert first.error == pytest.approx(tb.estimate(run)["x"].error)


def test_batches_and_jax_give_the_same_answer():
    run = as_run(gaussian_records(draws=8192))
    single = tb.derive(run, variance)
    batched = tb.derive(in_batches_of(8, run), lambda mean: jnp.asarray(variance(mean)))
    assert batched.value == pytest.approx(single.value, rel=1e-12)
    assert batched.error == pytest.approx(single.error, rel=0.1)


def test_the_entries_of_an_integral_are_correlated_as_they_must_be():
    model = tb.Model(lambda x: x**2 / 2 - 1j * x, 0.0, {"x2": lambda x: x**2 + 3})
    result = tb.integrate(model, seed=0, flow_time=0, plane="real", num_draws=2000)
    log = tb.derive(result, lambda mean: mean["log_integral"])
    assert log.error == pytest.approx(result.log_error, rel=1e-6)
    ratio = tb.derive(result, lambda mean: mean["integral of x2"] / mean["integral"])
    assert ratio.error == pytest.approx(tb.estimate(result)["x2"].plain_error, rel=0.01)


@pytest.mark.parametrize(
    ("function", "error", "message"),
    [
        ("x2", TypeError, "function must be callable"),
        (lambda mean: {"a": mean["x"]}, TypeError, "must return a number or an array"),
        (lambda mean: [mean["x"], [1, 2]], TypeError, "must return a number or an array"),
        (lambda mean: 1.0, ValueError, "reads no mean"),
        (lambda mean: mean["x3"], KeyError, "'x3' is unknown"),
        (lambda mean: np.full(3000, mean["x"]), ValueError, "above the limit of 2048"),
    ],
)
def test_bad_functions_are_refused(function, error, message):
    with pytest.raises(error, match=message):
        tb.derive(as_run(gaussian_records()), function)


def test_a_large_observable_costs_only_the_elements_that_matter():
    records, calls = gaussian_records(draws=100), []
    large = np.random.default_rng(1).normal(3, 1, (4, 100, 50, 100)) + 0j

    def function(mean):
        calls.append(1)
        return mean["large"][7, 1] - mean["large"][40, 2] * mean["x"]

    run = as_run(records | {"observable/large": large})
    small = as_run(records | {"observable/a": large[..., 7, 1], "observable/b": large[..., 40, 2]})
    expected = tb.derive(small, lambda mean: mean["a"] - mean["b"] * mean["x"])
    assert tb.derive(run, function).error == pytest.approx(expected.error, rel=1e-3)
    assert len(calls) < 400
    with pytest.raises(ValueError, match="depends on more than 2048"):
        tb.derive(run, lambda mean: mean["large"].sum())
