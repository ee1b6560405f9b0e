"""Neither the units of a variable nor a constant in the action changes a result or a finding."""

import jax.numpy as jnp
import numpy as np
import pytest
from small_models import assert_agrees, quadrature, run

import thimble_blackjax as tb

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def quartic(x):
    return x**4 / 4 + (1 + 1j) * x * x / 2 - 2j * x


def wells(x):
    return 2 * (x * x - 3) ** 2 + (0.3 + 0.2j) * x


def pole(x):
    return 1 / (x - 0.3 - 0.6j)


# The action and the observable of the first variable, and their mean. The second is Gaussian.
CASES = {
    "quartic": (quartic, lambda x: x * x, quadrature(quartic, lambda x: x * x), 0.04),
    "wells": (wells, lambda x: x, quadrature(wells, lambda x: x), 0.08),
    "pole": (quartic, pole, quadrature(quartic, pole), 0.1),
}


def units_and_constant(seed, size):
    random = np.random.default_rng(seed)
    return 10 ** random.uniform(-8, 8, size), complex(
        *random.normal(size=2) * 10 ** random.uniform(0, 8)
    )


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("name", CASES)
def test_rescaled_variables_without_a_flow(name, seed):
    action, observable, exact, error = CASES[name]
    units, constant = units_and_constant(seed, 2)
    model = tb.Model(
        lambda x: action(x[0] / units[0]) + (x[1] / units[1] - 1) ** 2 / 2 + constant,
        np.zeros(2),
        {"O": lambda x: observable(x[0] / units[0]) * x[1] / units[1]},
    )
    _, entry, codes = run(model, seed, num_draws=3000)
    assert_agrees(entry, exact, error)
    assert not codes


@pytest.mark.parametrize("seed", range(3))
def test_rescaled_variables_with_a_flow(seed):
    units, constant = units_and_constant(seed, 2)
    model = tb.Model(
        lambda x: -0.5j * jnp.sum((x / units) ** 2) + constant,
        np.zeros(2),
        {"O": lambda x: (x / units) ** 2},
    )
    idata, entry, codes = run(model, seed, num_draws=800)
    assert_agrees(entry, 1j, 0.15)
    assert not codes
    assert np.all(abs(np.log10(idata.posterior["x"].std(("chain", "draw")) / units)) < 1)


def test_a_given_flow_time_is_in_the_users_units():
    unit = 1e-6
    model = tb.Model(lambda x: (x / unit) ** 2 / 2, 0.0, {"O": lambda x: (x / unit) ** 2})
    idata, entry, codes = run(model, flow_time=0.5 * unit**2, speed_limit=None, num_draws=500)
    assert_agrees(entry, 1.0, 0.1)
    assert not codes and idata.attrs["flow_time"] == pytest.approx(0.5 * unit**2)
    assert idata.tuning["ladder"][0] == pytest.approx(0.5 * unit**2)
    fields = idata.flowed_field["x"].sel(part="re")
    np.testing.assert_allclose(fields, np.exp(0.5) * idata.posterior["x"], rtol=1e-4)


def test_a_wide_variable_is_no_flat_direction():
    model = tb.Model(
        lambda x: (x[0] ** 2 + (x[1] / 1e7) ** 2) / 2, [0, 0], {"O": lambda x: (x[1] / 1e7) ** 2}
    )
    _, entry, codes = run(model, num_draws=2000)
    assert_agrees(entry, 1.0, 0.04)
    assert not codes
    assert tb.Model(lambda x: 1e8 * x * x / 2, 0.0).flat.widths == pytest.approx(1e-4, rel=0.2)


def test_a_sum_of_moduli_has_no_flat_direction():
    with pytest.warns(UserWarning, match="kink"):
        model = tb.Model(lambda x: jnp.abs(x - 1).sum(), np.zeros(6), {"x": lambda x: x})
    x = tb.estimate(tb.sample(model, seed=0, num_draws=1000, progress_bar=False))["x"]
    assert np.all(abs(x.value - 1) < 4 * x.error.real) and np.all(x.error.real < 0.15)
