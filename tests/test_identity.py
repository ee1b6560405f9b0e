"""No model runs another's compiled code, or shares a checkpoint, a merge or a diagnosis with it."""

import gc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from run_helpers import OPTIONS, sample
from synthetic_runs import as_run, gaussian_records

import thimble_blackjax as tb
from thimble_blackjax.model.signature import same_model
from thimble_blackjax.results.description import describe, differences
from thimble_blackjax.tracing.functions import trace

SIZE = 400  # JAX leaves constants above 1,024 bytes out of the lowered text


def table(k):
    """Two of these differ in the middle only, which no printed form shows."""
    values = np.ones(SIZE)
    values[SIZE // 2] = k
    return values


def with_rule(k, order):
    """The sine, with a derivative of this order that is wrong by a factor."""
    if order == 0:
        return lambda x: table(k).prod() * jnp.sin(x) + (table(k) * x).sum()
    function = jax.custom_jvp(jnp.sin)
    function.defjvp(lambda x, dx: (function(x[0]), with_rule(k, order - 1)(x[0]) * dx[0]))
    return function


def nested(k):
    return jax.jit(lambda x: (table(k) * x * x).sum())


def with_callback(k):
    shape = jax.ShapeDtypeStruct((), complex)
    return lambda x: x * x * jax.pure_callback(lambda: np.complex128(k), shape)


def with_key(k):
    key = jax.random.key(k)
    return lambda x: x * x * jax.random.uniform(key)


CLOSURES = {
    "integers": lambda k: lambda x: (table(k).astype(int) * x * x).sum(),
    "booleans": lambda k: lambda x: jnp.where(np.arange(5 * SIZE) < SIZE + k, x * x, 0).sum(),
    "key": with_key,
    "exponent": lambda k: lambda x: x ** (k + 0.5),
    "jit": nested,
    "scan": lambda k: lambda x: jax.lax.scan(lambda c, _: (nested(k)(c), None), x, length=2)[0],
    "cond": lambda k: lambda x: jax.lax.cond(True, nested(k), jnp.sin, x),
    "checkpoint": lambda k: jax.checkpoint(nested(k)),
    "first rule": lambda k: with_rule(k, 1),
    "second rule": lambda k: with_rule(k, 2),
    "callback": with_callback,
}


def program(function):
    return trace("action", lambda field: [function(field[0])], 1, order=1)


def derivatives(function):
    x = jnp.asarray(0.7 + 0j)
    slope = jax.grad(function, holomorphic=True)
    return jnp.stack([function(x), slope(x), jax.grad(slope, holomorphic=True)(x)])


@pytest.mark.parametrize("kind", CLOSURES)
def test_a_model_never_runs_the_code_of_another(kind):
    shared = jax.jit(lambda code: derivatives(lambda x: code(x[None])[0]))
    results = []
    for k in (2, 3):
        results.append(shared(program(CLOSURES[kind](k))))
        alone = jax.jit(lambda k=k: derivatives(CLOSURES[kind](k)))()
        np.testing.assert_allclose(results[-1], alone, rtol=1e-12)
        gc.collect()
    assert not np.allclose(*results)
    is_shared = program(CLOSURES[kind](2)).code == program(CLOSURES[kind](2)).code
    assert is_shared == (kind != "callback")


def test_float_constants_share_code_and_the_jaxpr_is_the_call():
    first, second = (
        program(lambda x, k=k: (k * table(k)[np.arange(SIZE)] * jnp.logaddexp(x, k)).sum())
        for k in (2.0, 3.0)
    )
    assert first.code == second.code
    (value,) = jax.core.eval_jaxpr(first.code.jaxpr, [], *second.inputs(np.ones(1)))
    assert value == pytest.approx(3 * (SIZE + 2) * np.logaddexp(1, 3))


@pytest.mark.parametrize("wrap", [jax.jit, lambda function: function])
@pytest.mark.parametrize("kind", [int, float])
def test_a_table_changed_in_place_leaves_the_earlier_model_alone(wrap, kind):
    values = np.ones(SIZE, kind)
    first = program(wrap(lambda x: (x * values).sum()))
    values *= 2
    assert first(np.ones(1))[0] == SIZE


def test_two_lattices_with_tables_of_one_shape():
    for shape, right in (((10, 10), 0.401), ((100, 1), 1.091)):
        sites = np.arange(100).reshape(shape)
        neighbours = np.stack([np.roll(sites, -1, axis).ravel() for axis in (0, 1)])
        model = tb.Model(
            lambda x, n=neighbours: (0.2 * x @ x + ((x[n] - x) ** 2).sum()) / 2,
            np.zeros(100),
            {"square": lambda x: (x * x).mean()},
        )
        square = tb.estimate(sample(model, plane="real", num_draws=1000))["square"]
        assert abs(square.value - right) < 4 * square.error.real + 5e-4 < 0.1


def mixture(w, centre=10.0, offset=0.0, is_rewritten=False, **labels):
    def action(x):
        if is_rewritten:
            return offset - jnp.logaddexp(-0.5 * x * x, np.log(w) - 0.5 * (x - centre) ** 2)
        return offset - jnp.log(jnp.exp(-(x**2) / 2) + w * jnp.exp(-((x - centre) ** 2) / 2))

    return tb.Model(action, 0.0, {"x": lambda x: x}, **labels)


@pytest.mark.parametrize("is_rewritten", [False, True])
@pytest.mark.parametrize("shared", [{}, {"centre": -30.0}, {"centre": 5.0, "offset": 1e11}])
def test_a_difference_far_away_or_beside_a_large_constant_is_seen(shared, is_rewritten):
    first = describe(mixture(0.25, **shared))
    other, same = (describe(mixture(w, is_rewritten=is_rewritten, **shared)) for w in (4.0, 0.25))
    assert first["fingerprint"] == other["fingerprint"]
    assert same_model(first, other) and not same_model(first, same)


def test_constants_tell_apart_what_no_probe_meets_but_forgive_rounding():
    def bump(height, kind):
        def action(x):
            return (
                x * x / 2 - jax.jit(lambda: kind(height) * jnp.exp(-1e4 * (x - 3.3) ** 2))().sum()
            )

        return describe(tb.Model(action, 0.0))

    for kind in (float, table, lambda k: table(k).astype(int)):
        assert "a constant" in same_model(bump(2.0, kind), bump(3.0, kind))[0]
    assert not same_model(bump(2.0, table), bump(2.0 + 1e-14, table))


def test_parameters_count_whatever_the_name_and_an_absent_setting_is_none():
    old = describe(mixture(0.25, parameters={"w": 0.25}), settings={"ladder": None})
    del old["signature"]
    renamed = describe(mixture(0.25, name="b", parameters={"w": 0.25}), settings={"new": None})
    assert not differences(old, renamed)
    other = describe(mixture(4.0, name="b", parameters={"w": 4.0}))
    assert "w is 0.25 there and 4.0 here" in same_model(old, other)


def test_no_checkpoint_or_scan_mixes_two_models(tmp_path):
    options = {**OPTIONS, "plane": "real", "num_draws": 10}
    sample(mixture(0.25), checkpoint=tmp_path / "run.nc", **options)
    with pytest.raises(ValueError, match="holds another run: a constant"):
        sample(mixture(4.0), checkpoint=tmp_path / "run.nc", **options)
    options |= {"grid": {"centre": [10.0]}, "checkpoint": tmp_path / "scan"}
    with pytest.warns(tb.SamplingWarning):
        tb.scan(mixture, fixed={"w": 0.25}, **options)
    with pytest.raises(ValueError, match="holds another run: a constant"):
        tb.scan(mixture, fixed={"w": 4.0}, **options)


def test_no_merge_or_diagnosis_mixes_two_models_even_beside_a_run_without_a_signature():
    old = as_run(gaussian_records(0))
    first, second = (
        as_run(gaussian_records(seed), seed=seed, signature=describe(mixture(w))["signature"])
        for seed, w in ((1, 0.25), (2, 4.0))
    )
    for runs in ([old, first, second], [tb.merge([old, first]), second]):
        with pytest.raises(ValueError, match="another model.*a constant"):
            tb.merge(runs)
        with pytest.raises(ValueError, match="same model"):
            tb.diagnose(*runs)
