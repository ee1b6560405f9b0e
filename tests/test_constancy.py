"""An observable that has not varied is undetermined, unless it cannot vary."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from synthetic_runs import as_run, gaussian_records

import thimble_blackjax as tb
from thimble_blackjax.results.container import in_batches_of
from thimble_blackjax.results.description import describe

CENTRES = np.array([0.0, 40.0])


def rotation(x):
    c, s = jnp.cos(x[0]), jnp.sin(x[0])
    return jnp.kron(jnp.array([[c, -s], [s, c]]), jnp.eye(2))


CASES = {
    "number": (lambda x: 2.0, True),
    "times zero": (lambda x: 0 * jnp.exp(x[0]), True),
    "identity": (lambda x: jnp.sin(x[0]) ** 2 + jnp.cos(x[0]) ** 2, True),
    "rounding alone": (lambda x: jnp.exp(x[0]) * jnp.exp(-x[0]) - 1, True),
    "softmax": (lambda x: jnp.sum(jnp.exp(x) / jnp.sum(jnp.exp(x))), True),
    "determinant": (lambda x: jnp.linalg.det(rotation(x)), True),
    "sealed": (lambda x: jnp.exp(tb.linalg.log_det(rotation(x))), True),
    "entries": (lambda x: jnp.array([1.0, x[0], x[1] > 30]), [True, False, False]),
    "masked": (lambda x: jnp.triu(jnp.outer(x > 30, x > 30)) * 1.0, [[0, 0], [1, 0]]),
    "pairs": (lambda x: (jnp.abs(x[:, None] - x) < 1e-6) * 1.0, [[1, 0], [0, 1]]),
    "tiny": (lambda x: 1e-300 * x[0], False),
    "never": (lambda x: (x[0] > 30) * 1.0, False),
    "always": (lambda x: jnp.all(x < 30) * 1.0, False),
    "window": (lambda x: jnp.where(x[0] > 30, jnp.where(x[0] > 30.001, 0.0, 1.0), 0.0), False),
    "underflow": (lambda x: jnp.exp(-1e4 * (x[0] - 30) ** 2), False),
    "absorbed": (lambda x: 1 + jnp.exp(-((x[0] - 12) ** 2)), False),
    "sigmoid": (lambda x: 1 / (1 + jnp.exp(10 * (x[0] - 30))), False),
    "bump": (lambda x: 1 + jnp.tanh(9 * (x[0] - 30)) - jnp.tanh(9 * (x[0] - 31)), False),
    "ramp": (lambda x: jnp.maximum(x[0].real - 30, 0), False),
    "in a loop": (lambda x: jax.lax.map(lambda c: jnp.exp(-((x[0] - c) ** 2)), CENTRES), False),
    "bins": (lambda x: jnp.zeros(3).at[(x[0].real / 30).astype(int)].add(1.0), False),
}


@pytest.mark.filterwarnings("ignore:.*jump or kink")
def test_what_is_constant():
    model = tb.Model(lambda x: x @ x / 2, np.zeros(2), {name: f for name, (f, _) in CASES.items()})
    assert describe(model)["constant"] == {name: known for name, (_, known) in CASES.items()}


def events(count, k=0.0):
    records = gaussian_records(k=k, draws=1024)
    rare = np.zeros(4096, complex)
    rare[50 + 90 * np.arange(count)] = 1
    entries = [np.ones(4096), 1 - rare, records["observable/x"].ravel()]
    return records | {"observable/v": np.stack(entries, axis=-1).reshape(4, 1024, 3)}


@pytest.mark.parametrize("batch_size", [1, 8])
@pytest.mark.parametrize("k", [0.0, 1.0])
def test_only_the_element_that_has_hardly_varied_is_undetermined(k, batch_size):
    constant = {"x": False, "x2": False, "v": [True, False, False]}
    for count in (0, 3, 40):
        run = in_batches_of(batch_size, as_run(events(count, k), constant=constant))
        assert np.isinf(tb.estimate(run)["v"].error).tolist() == [False, count < 40, False]
        found = {finding.code: finding.message for finding in tb.diagnose(run).findings}
        assert ("'v[1]'" in found.get("unvaried", "")) == (count < 40)


def test_what_is_derived_from_it_is_undetermined_too():
    run = as_run(events(0), constant={"v": [True, False, False]})
    with pytest.warns(tb.SamplingWarning, match="1 of 2 derived values.*hardly varied"):
        entry = tb.derive(run, lambda mean: mean["v"][1:] + mean["v"][0])
    assert np.isinf(entry.error).tolist() == [True, False]


def test_a_run_that_does_not_say_what_is_constant_keeps_its_estimates():
    assert abs(tb.estimate(as_run(events(0)))["v"].error[1]) < 1e-14
