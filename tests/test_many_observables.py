"""Alike observables are computed as one array, and keep their values."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import thimble_blackjax as tb
from thimble_blackjax.model.signature import same_model
from thimble_blackjax.results.description import describe
from thimble_blackjax.tracing import functions as tracing

TABLE = np.random.default_rng(0).normal(size=(200, 6))
FORMS = [
    lambda x, i: jnp.cos((1 + i / 7) * x[i % 6]),
    lambda x, i: x[i % 5] * x[(3 * i) % 6] / (3 + x[0] ** 2),
    lambda x, i: x.reshape(2, 3)[i % 2, 1:] ** (i % 3),
    lambda x, i: (3 + x[::2]) ** (0.5 + i % 2),
    lambda x, i: TABLE[i] @ x + jnp.mean(jnp.roll(x, i) * x),
    lambda x, i: jnp.where(np.arange(6) < i % 6, x, 1j).sum(),
    lambda x, i: jnp.logaddexp(x[np.array([i % 6, 0])], 0.1 * i),
    lambda x, i: tb.linalg.log_det(jnp.diag(x + 2 + i)),
    lambda x, i: jax.lax.fori_loop(0, 3, lambda _, y: y * x[i % 6] + i, x[0]),
    lambda x, i: jax.random.uniform(jax.random.key(i)) * x[0],
    lambda x, i: jnp.sin(jnp.asarray(i / 3)) + 0j,
    lambda x, i: x,
]


def program(functions):
    return tracing.trace("observables", lambda x: [f(x) for f in functions], 6, order=0)


def test_mixed_forms_keep_their_values(monkeypatch):
    monkeypatch.setattr(tracing, "MANY_RESULTS", 2)
    functions = [lambda x, i=i, f=f: f(x, i) for i in range(3) for f in FORMS]
    point = TABLE[0] + 0.3j * TABLE[1]
    found = jax.jit(lambda code, x: code(x))(program(functions), point)
    expected = jax.jit(lambda x: [function(x) for function in functions])(point)
    for value, right in zip(found, expected, strict=True):
        np.testing.assert_allclose(value, right, rtol=1e-13)


@pytest.mark.parametrize("form", FORMS[:4])
def test_the_arithmetic_does_not_grow_with_their_number(form):
    def count(number):
        equations = program([lambda x, i=i: form(x, i) for i in range(number)]).code.jaxpr.eqns
        return sum(each.primitive.name not in ("slice", "squeeze") for each in equations)

    assert count(180) == count(90) < 60


def test_a_run_stored_without_it_has_the_same_model(monkeypatch):
    def described(scale):
        observables = {f"o{i}": lambda x, i=i: scale * i * x[i % 2] for i in range(5)}
        return describe(tb.Model(lambda x: x @ x, np.zeros(2), observables))

    plain = described(1.0)
    monkeypatch.setattr(tracing, "MANY_RESULTS", 2)
    assert described(1.0)["signature"]["structure"] != plain["signature"]["structure"]
    assert same_model(plain, described(1.0)) == [] != same_model(plain, described(1.001))
