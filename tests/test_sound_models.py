"""Ordinary models are accepted, refusals can be overruled, and dear models are probed less."""

import jax.numpy as jnp
import numpy as np
import pytest

import thimble_blackjax as tb
from thimble_blackjax.geometry import far_field, work
from thimble_blackjax.model.signature import same_model
from thimble_blackjax.results.description import describe

EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def accepted(*arguments, **options):
    model = tb.Model(*arguments, **options)
    far_field.check_periods(model.flat)
    return model


@pytest.mark.parametrize("size", [1, 30])
@pytest.mark.parametrize(
    ("scale", "bounds", "start"),
    [
        (1.0, (0, None), 0.1),
        (1.0, (0, None), 0.0),
        (1.0, (0, None), 1e-12),
        (1e6, (0, None), 0.0),
        (1e-6, (0, None), 0.0),
        (1.0, (5, None), 5 + 1e-9),
        (1.0, (0, 1e6), 0.0),
        (1.0, (0, 1), 1 - 1e-12),
    ],
)
def test_a_bounded_gaussian_from_any_start(size, scale, bounds, start):
    model = accepted(lambda x: jnp.sum((x / scale) ** 2), np.full(size, start), bounds=bounds)
    distance = model.flat.bounds.bounded(model.flat.start) - bounds[0]
    assert np.all((distance / scale > 0.01) & (distance / scale < 3))
    np.testing.assert_allclose(model.flat.bounds.bounded(model.flat.origin), model.initial_position)


@pytest.mark.parametrize(
    ("n_time", "n_beta", "coupling"), [(1, 1, 1), (2, 2, 1), (2, 2, 500), (150, 8, 1)]
)
def test_a_closed_path_in_real_time(n_time, n_beta, coupling):
    steps = 0.4 * np.repeat([1, -1, -1j], [n_time, n_time, n_beta])

    def action(x):
        potential = x**2 / 2 + coupling * x**4 / 24
        kinetic = (jnp.roll(x, -1) - x) ** 2 / (2 * steps)
        return -1j * jnp.sum(kinetic - steps * (potential + jnp.roll(potential, -1)) / 2)

    assert accepted(action, np.zeros(len(steps))).flat.widths.min() > 0.01


@pytest.mark.parametrize("is_centred", [True, False])
def test_the_eight_schools_from_zeros(is_centred):
    def action(p):
        mu, tau, theta = p["mu"], p["tau"], p["theta"]
        effects = theta if is_centred else mu + tau * theta
        group = jnp.sum(((theta - mu) / tau) ** 2) / 2 + 8 * jnp.log(tau)
        priors = (
            mu**2 / 50 + jnp.log(1 + (tau / 5) ** 2) + (group if is_centred else theta @ theta / 2)
        )
        return priors + jnp.sum(((EFFECTS - effects) / ERRORS) ** 2) / 2

    start = {"mu": 0.0, "tau": 0.0, "theta": np.zeros(8)}
    assert accepted(action, start, bounds={"tau": (0, None)}).initial_position["tau"] > 0


def test_an_observable_whose_real_part_rounds_away_near_the_start():
    window = {"window": lambda x: jnp.tanh(9 * (x - 30)) - jnp.tanh(9 * (x - 31))}
    assert list(accepted(lambda x: x * x, 0.0, window).observables) == ["window"]
    tiny = tb.Model(lambda x: x * x, 0.0, {"tiny": lambda x: 1e-200j * x.imag})
    assert tiny.flat.observables(np.array([1j]))["tiny"] == 0  # as on the real line


def test_a_weight_that_drops_to_a_low_shelf_and_goes_on_falling():
    model = accepted(lambda x: x + 1 / (x**2 + 1e-12), 1.0, bounds=(0, None))
    assert model.size == 1


@pytest.mark.parametrize(
    ("word", "action", "options"),
    [
        ("periodic", jnp.cos, {"period": 3.0}),
        ("convergent", lambda x: -x * x, {}),
        ("convergent", lambda x: x + jnp.log(x), {"bounds": (0, None)}),
    ],
)
@pytest.mark.filterwarnings("ignore:.*real plane")
def test_a_refusal_names_the_word_that_overrules_it(word, action, options):
    with pytest.raises(ValueError, match=f'assume="{word}"'):
        tb.Model(action, 1.0, assume="contour", **options)
    model = tb.Model(action, 1.0, assume=[word], **options)
    assert describe(model)["assume"] == [word]
    with pytest.raises(ValueError, match=f'assume="{word}"'):
        model.assume = ()
    assert model.assume == (word,)


def test_a_function_that_is_assumed_holomorphic_is_used_as_it_is_written():
    model = tb.Model(lambda x: x * x + 1e-3 * x.real, 1.0, assume="holomorphic")
    assert model.flat.action(np.array([1j])) == -1
    with pytest.raises(ValueError, match='not holomorphic.*assume="holomorphic"'):
        model.assume = ()


def test_a_dear_action_is_probed_at_few_points_and_is_still_known(monkeypatch):
    def made(power):
        return tb.Model(lambda x: jnp.sum(x**2 + 1e-30 * x**power), np.zeros(3))

    full, counts, probe = describe(made(8)), [], far_field.probe
    monkeypatch.setattr(work, "_BUDGET", 1.0)
    monkeypatch.setattr(far_field, "probe", lambda m, x: counts.append(x.size // 3) or probe(m, x))
    sparse = describe(made(8))
    assert 0 < sum(counts) < 100
    assert sparse["signature"] != full["signature"] and same_model(full, sparse) == []
    assert same_model(full, describe(made(10)))
    with pytest.raises(ValueError, match="diverges"):
        tb.Model(lambda x: -jnp.sum(x**2), np.zeros(3))
