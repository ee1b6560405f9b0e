"""Edits, copies and pickles of a model, and what is checked when it is made."""

import copy
import functools
import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import thimble_blackjax as tb
from thimble_blackjax._core import compiling
from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.model.signature import same_model
from thimble_blackjax.results.description import describe

POINT = np.array([0.3 + 0.1j, -0.7])


def circular():
    items = []
    items.append(items)
    return items


def weighted(weights, position):
    return jnp.sum(weights * position["x"] ** 2)


def first(position):
    return position["x"]


def made(weights=None, **options):
    action = functools.partial(weighted, np.array([1.0, 2.0]) if weights is None else weights)
    options = {"exact": {"x": 0.0}, "parameters": {"k": 1.0}} | options
    return tb.Model(action, {"x": np.zeros(2)}, {"x": first}, **options)


@pytest.mark.parametrize("twin", [lambda model: model, copy.copy, copy.deepcopy])
def test_an_edit_that_would_leave_a_stale_number_is_refused(twin):
    model = twin(made())
    for name in ("action", "observables", "initial_position", "period", "bounds", "size", "flat"):
        with pytest.raises(ValueError, match=f"model.{name} cannot be changed"):
            setattr(model, name, None)
    for edit in (
        lambda: model.observables.update(x=jnp.sin),
        lambda: model.observables.setdefault("y", jnp.sin),
        lambda: model.observables.pop("x"),
        lambda: model.parameters.update(k=2.0),
        lambda: setattr(model, "parameters", {"k": 2.0}),
        lambda: model.initial_position["x"].fill(1.0),
    ):
        with pytest.raises(ValueError, match=r"cannot|read-only"):
            edit()
    assert model.observables == {"x": first} and model.parameters == {"k": 1.0}
    model.initial_position["x"] = np.ones(2)
    with pytest.raises(ValueError, match="initial_position cannot be changed"):
        tb.sample(model, seed=0)


def test_labels_may_be_edited_and_are_checked():
    model = made()
    model.name, model.exact_log_integral, model.assume = "other", 1.5, "contour"
    model.exact["x"], model.parameters["file"] = [1.0, 2.0], "d.csv"
    stored = describe(model)
    assert (stored["name"], stored["assume"], model.exact_log_integral) == (
        "other",
        ["contour"],
        1.5,
    )
    assert stored["exact"] == {"x": [[1, 0], [2, 0]]}
    assert stored["parameters"] == {"k": 1.0, "file": "d.csv"}
    assert jax.tree.map(lambda x: 2 * x, model.exact) == {"x": [2.0, 4.0]}
    with pytest.raises(ValueError, match=r"shape \(3,\)"):
        model.exact["x"] = np.zeros(3)
    with pytest.raises(ValueError, match="cannot be stored"):
        model.parameters["f"] = circular()
    assert model.exact == {"x": [1.0, 2.0]}


def test_the_callers_own_bounds_stay_theirs():
    bounds = {"x": (np.full(2, -1.0), None)}
    model = made(bounds=bounds)
    bounds["x"][0][:] = -2
    bounds["x"] = None
    np.testing.assert_array_equal([model.flat.bounds.low, model.bounds["x"][0]], -1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"exact": {"x": np.zeros((2, 2))}}, "has shape"),
        ({"exact": {"x": "zero"}}, "must be a number"),
        ({"exact": 3.0}, "must map names"),
        ({"parameters": {"seen": circular()}}, "cannot be stored"),
        ({"assume": "convergant"}, "did you mean 'convergent'"),
    ],
)
def test_what_would_fail_after_sampling_fails_at_once(options, message):
    with pytest.raises(ValueError, match=message):
        made(**options)


def test_a_path_is_a_parameter_and_a_misspelt_exact_value_is_noticed():
    with pytest.warns(UserWarning, match="did you mean 'x'") as caught:
        made(exact={"xx": 0.0}, parameters={"file": Path("d.csv"), "z": np.array([1j])})
    assert caught[0].filename == __file__


def test_a_gradient_that_is_not_finite():
    data = np.array([1, 2, np.nan, 3])
    with pytest.raises(ValueError, match=r"gradient of nan .* nansum"):
        tb.Model(lambda x: jnp.nansum((data - x) ** 2) / 2, 0.0)


def test_a_huge_model_is_refused_before_it_takes_memory():
    tracemalloc.start()
    with pytest.raises(ValueError, match="above the limit of 262144"):
        tb.Model(pytest.fail, {"x": np.broadcast_to(0.0, (10**5, 10**5))})
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6
    with pytest.raises(ValueError, match="observables have 900000000 elements"):
        tb.Model(lambda x: x @ x, np.zeros(30_000), {"pairs": lambda x: jnp.outer(x, x)})


@pytest.mark.parametrize(
    "twin", [copy.copy, copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))]
)
def test_a_copy_is_the_same_model_although_a_captured_array_has_changed(twin):
    weights = np.array([1.0, 2.0])
    model = made(weights, bounds=(-5, None), assume="periodic")
    weights *= 7
    other = twin(twin(model))
    assert other.flat.action(POINT) == model.flat.action(POINT)
    assert describe(other) == describe(model)
    other.exact["x"] = 1.0
    assert model.exact == {"x": 0.0}
    with pytest.raises(ValueError, match="cannot be changed"):
        other.observables["y"] = first


def test_a_pickle_whose_code_has_changed_is_refused_on_use():
    weights = np.array([1, 2])
    model = made(weights)
    weights *= 7
    other = pickle.loads(pickle.dumps(model))
    with pytest.raises(ValueError, match="no longer compute"):
        tb.sample(other, seed=0)


@pytest.mark.parametrize("name", ["quartic", "staggered_thirring"])
def test_shipped_models_pickle_with_their_edits(name):
    function = pickle.loads(pickle.dumps(tb.models.SHIPPED[name]))
    model = function((2, 2)) if name == "staggered_thirring" else function(1j)
    model.name = "mine"
    other = pickle.loads(pickle.dumps(pickle.loads(pickle.dumps(model))))
    assert dict(other.exact) == dict(model.exact) and other.name == "mine"
    assert other.exact_log_integral == model.exact_log_integral
    assert same_model(describe(other), describe(model)) == []


FORKED = """
import multiprocessing, thimble_blackjax as tb
def work(model):
    return tb.sample(model, seed=0)
model = tb.models.airy()
with multiprocessing.get_context("fork").Pool(1) as pool:
    pool.map_async(work, [model]).get(120)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_forked_worker_is_told_to_spawn():
    done = subprocess.run([sys.executable, "-c", FORKED], capture_output=True, text=True)
    assert 'get_context("spawn")' in done.stderr.splitlines()[-1]


def test_only_the_programs_used_last_are_kept():
    traces = []
    double = compiling.jit(lambda x: traces.append(x.shape) or 2 * x)
    for size in range(1, compiling._PROGRAMS_KEPT + 2):
        for each in (size, 1):
            double(np.ones(each))
    assert len(traces) == compiling._PROGRAMS_KEPT + 1
    double(np.ones(2))
    assert len(traces) == compiling._PROGRAMS_KEPT + 2


@pytest.mark.filterwarnings("ignore:overflow")
def test_callbacks_keep_double_precision_on_any_thread():
    def on_host(function, x):
        shape = jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(
            lambda y: function(np.asarray(y)), shape, x, vmap_method="expand_dims"
        )

    cosh = jax.custom_jvp(functools.partial(on_host, np.cosh))
    cosh.defjvp(lambda x, dx: (cosh(x[0]), on_host(np.sinh, x[0]) * dx[0]))
    jax.config.update("jax_enable_x64", False)
    try:
        model = tb.Model(
            lambda x: jnp.sum(cosh(x)),
            np.zeros(2),
            {"exp": jax.jit(functools.partial(on_host, np.exp))},
        )
        run = tb.sample(model, seed=0, num_draws=50, plane="real", progress_bar=False)
        gradient = probe(model.flat, POINT[None]).gradient[0]
    finally:
        jax.config.update("jax_enable_x64", True)
    np.testing.assert_allclose(gradient, np.sinh(POINT), rtol=1e-14)
    expected = np.exp(run.posterior["x"].values)
    np.testing.assert_allclose(run.posterior["unweighted_exp_re"], expected, rtol=1e-14)
    with pytest.raises(ValueError, match="do not support JVP"):
        jax.jacfwd(jax.vmap(model.flat.observables), holomorphic=True)(POINT[None])
