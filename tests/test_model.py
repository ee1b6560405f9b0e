import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import thimble_blackjax as tb


def square(x):
    return jnp.sum(x * x)


def determinant_model(coupling):
    def action(p):
        matrix = coupling * np.arange(4.0).reshape(2, 2) + jnp.diag(p["a"] + 3)
        sign, log_modulus = jnp.linalg.slogdet(matrix)
        return coupling * square(p["a"]) - 1j * jnp.cos(p["angle"]) - jnp.log(sign) - log_modulus

    start = {"a": [0, 1], "angle": 0.0}
    return tb.Model(action, start, {"a": lambda p: p["a"]}, period={"angle": 2 * np.pi})


def test_pytree_with_a_period_for_one_leaf_and_slogdet():
    model = determinant_model(1.0)
    assert model.layout == (("a", (2,)), ("angle", ()))
    np.testing.assert_array_equal(model.flat.period, [np.inf, np.inf, 2 * np.pi])
    a, b = 0.3 + 0.2j, -0.1j
    determinant = (a + 3) * (b + 6) - 2
    expected = [2 * a - (b + 6) / determinant, 2 * b - (a + 3) / determinant, 1j * np.sin(0.5)]
    np.testing.assert_allclose(model.flat.gradient(np.array([a, b, 0.5])), expected)


def test_a_changed_parameter_changes_the_values_but_does_not_recompile():
    traces = []

    @jax.jit
    def action(flat):
        traces.append(1)
        return flat.action(flat.start)

    models = [determinant_model(coupling) for coupling in (1.0, 2.5, 1.0)]
    for model in models:
        start = jax.tree.map(lambda leaf: leaf + 0j, model.initial_position)
        assert np.isclose(action(model.flat), model.action(start))
    assert len(traces) == 1
    assert models[0].fingerprint == models[2].fingerprint != models[1].fingerprint


def test_constants_inside_a_jitted_action_are_not_mistaken_for_another_models():
    action = jax.jit(lambda flat: flat.action(flat.start))
    for coupling in (1.0, 2.0):
        model = tb.Model(jax.jit(lambda x, c=coupling: square(np.full(2, c) * x)), [1.0, 1.0])
        assert action(model.flat) == 2 * coupling**2


@pytest.mark.parametrize(
    "function",
    [
        lambda x: jnp.sum(jnp.abs(x) ** 2),
        lambda x: jnp.sum(x * x.conj()),
        lambda x: square(x) + 1e-4 * x[0].real,
        lambda x: square(x) + jnp.sign(x[1]),
        lambda x: jnp.linalg.slogdet(jnp.diag(x))[1],
    ],
)
@pytest.mark.filterwarnings("ignore:.*real plane")
def test_what_is_not_holomorphic_as_written_is_continued(function):
    model = tb.Model(lambda x: square(x) + function(x), [1.0, 2.0], {"O": function})
    point, step = np.array([0.7, 1.6]), np.array([0.3, -0.2])
    value, slope = jax.jvp(function, (point,), (step,))
    field = point + 1e-8j * step
    for found in (model.flat.action(field) - square(field), model.flat.observables(field)["O"]):
        assert np.allclose([found.real, 1e8 * found.imag], [value, slope], atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((lambda x: x * x, [1.0, 2.0]), "action must return a scalar"),
        ((jnp.log, 0.0), "action must be finite"),
        ((np.sin, 0.0), "jax.numpy"),
        ((lambda x: x.astype(jnp.complex64), 0.0), "single precision"),
        ((3, 0.0), "action must be a function"),
        ((square, [1j]), "initial_position"),
        ((square, np.zeros(0)), "initial_position"),
        ((square, 0.0, [square]), "observables"),
        ((square, 0.0, {"average_phase": square}), "rename"),
        ((square, 0.0, None, -1.0), "period must be positive"),
        ((lambda p: p["a"] ** 2, {"a": 0.0}, None, {"b": 1.0}), "same keys"),
        ((jnp.cos, 0.0, None, np.pi), "action does not repeat"),
        ((jnp.cos, 0.0, {"x": lambda x: x}, 2 * np.pi), "'x' does not repeat"),
    ],
)
def test_bad_input_gets_one_line(arguments, message):
    with pytest.raises(ValueError, match=message) as caught:
        tb.Model(*arguments)
    assert "\n" not in str(caught.value)


def test_float64_without_the_global_flag():
    with jax.enable_x64(False):
        result = tb.flow(square, 1 + 1e-12j, 0.5)
        assert result.field.dtype == np.complex128
        assert np.isclose(complex(result.field).imag, 1e-12 / np.e, rtol=1e-6, atol=0)
        with pytest.raises(ValueError, match="float64"):
            jax.jit(lambda x: tb.flow(square, x, 0.5))(1.0)
        rounded = jnp.array([0.1, 0.2])
        with pytest.warns(UserWarning, match="float32 constants"):
            tb.Model(lambda x: square(rounded * x), [0.0, 0.0])


def test_importing_everything_changes_nothing_and_prints_nothing():
    program = (
        "import os, jax, blackjax; before = dict(jax.config.values), dict(os.environ)\n"
        "from thimble_blackjax import *\n"
        "assert before == (dict(jax.config.values), dict(os.environ))"
    )
    done = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr) == (0, "", "")
