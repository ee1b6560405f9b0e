"""A message names the cause, and a remedy can be followed."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from small_models import assert_agrees, run

import thimble_blackjax as tb
from thimble_blackjax.results import remedies
from thimble_blackjax.run import stopping

pytestmark = pytest.mark.filterwarnings("ignore")


def square(x):
    return jnp.sum(x * x)


@pytest.mark.parametrize("size", [1, 20])
@pytest.mark.parametrize(
    ("wrong", "message"),
    [(lambda s: jnp.exp(-s), "the weight itself"), (lambda s: -s, "a log-density")],
)
def test_a_weight_or_a_log_density_is_not_taken_for_an_action(wrong, message, size):
    with pytest.raises(ValueError, match=f"diverges.*{message}"):
        tb.Model(lambda x: wrong((1 + 2j) * square(x) / 2 + 1j * x[0]), np.zeros(size))


def test_an_angle_without_its_period_is_refused():
    with pytest.raises(ValueError, match="declare its period"):
        run(tb.Model(lambda x: -jnp.cos(x) + 1j * jnp.sin(x), 0.0, {"O": jnp.cos}))


def test_the_flow_from_a_singular_determinant_is_the_limit():
    matrix = np.diag([1.0, 2.0, 3.0, 0.0]) + np.eye(4, k=1)

    def action(x):
        return square(x - 0.3) / 2 + 0.2j * jnp.linalg.det(matrix + jnp.diag(x))

    there, beside = (tb.flow(action, np.full(4, offset), 0.3) for offset in (0.0, 1e-9))
    np.testing.assert_allclose(there.field, beside.field, atol=1e-6)
    np.testing.assert_allclose(there.log_det_jacobian, beside.log_det_jacobian, atol=1e-6)


def test_a_run_without_a_flow_hears_nothing_of_flows():
    model = tb.Model(lambda x: x * x / 2 - 6j * x, 0.0, {"O": lambda x: x})
    idata, _, codes = run(model, plane="real", flow_time=0, num_draws=20)
    assert {"sign_problem", "low_ess"} <= codes
    assert "flow" not in str(tb.diagnose(idata)).lower()
    assert not any(
        "flow" in remedies.remedy(code, False, {}).replace("overflow", "")
        for code in remedies._REMEDIES
    )


def test_a_hopeless_run_gives_up_and_says_how_long_it_would_take(monkeypatch):
    monkeypatch.setattr(stopping, "_HOPELESS_NUMBERS", 0)
    model = tb.Model(lambda x: x * x / 2 - 6j * x, 0.0, {"O": lambda x: x})
    with pytest.warns(tb.SamplingWarning, match=r"would take over \d+ \w+.*pass max_seconds"):
        idata, entry, _ = run(model, plane="real", flow_time=0, target_error=0.1)
    assert not entry.resolved and "times as long" in str(tb.diagnose(idata))


@pytest.mark.slow
def test_the_worldvolume_of_a_pure_phase_has_a_stable_flow_time():
    model = tb.Model(lambda x: -0.5j * x * x, 0.0, {"O": lambda x: x * x})
    times = []
    for seed in range(4):
        idata, entry, codes = run(model, seed, method="worldvolume", num_draws=1000)
        assert_agrees(entry, 1j, 0.1)
        assert not codes
        times.append(idata.attrs["flow_time"])
    assert max(times) < min(2.5 * min(times), 5)


def test_the_warm_up_keeps_no_large_observable():
    model = tb.Model(
        lambda x: square(x) / 2 - 1j * x[0], np.zeros(200), {"O": lambda x: jnp.outer(x, x)}
    )
    tracemalloc.start()
    tb.warm_up(model).run(jax.random.key(0))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 150e6  # the observable at one round of pilot draws alone would take 200 MB
