"""Symmetries, trained contours, and the default's use of them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from small_models import assert_agrees, run
from test_contours import COSINE, LINK

import thimble_blackjax as tb
from thimble_blackjax.contours import Trained
from thimble_blackjax.contours.trained import FAMILIES
from thimble_blackjax.geometry.lattice import find_lattice
from thimble_blackjax.warmup.candidates.trained import Family
from thimble_blackjax.warmup.pilot import density
from thimble_blackjax.warmup.training import objective, trainer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def train(model, **options):
    return tb.optimize_contour(model, **{"seed": 0, "progress_bar": False} | options)


def phase(idata):
    return abs(tb.estimate(idata)["average_phase"].value)


def gas(n_time, mu=1.2):
    shipped = tb.models.bose_gas(n_time=n_time, mu=mu)
    return tb.Model(
        shipped.action, np.zeros((2, n_time)), {"O": shipped.observables["phi2"]}
    ), shipped.exact["phi2"]


def links(phi):
    """Of two fields on a 6 by 4 lattice, which are told apart, as the axes are."""
    hops = phi[0] * jnp.roll(phi[1], 1, 0) + 0.3 * phi[0] * jnp.roll(phi[0], 1, 1)
    return jnp.sum(phi * phi + 0.1j * hops)


@pytest.mark.parametrize(
    ("action", "start", "shape", "channels"),
    [
        (links, np.zeros((2, 6, 4)), (6, 4), 2),
        (lambda x: links(jnp.moveaxis(x, 2, 0)), np.zeros((6, 4, 2)), (6, 4), 2),
        (lambda x: links(x.reshape(2, 6, 4)), np.zeros(48), (6, 4), 2),
        (
            lambda p: links(jnp.stack([p["a"], p["b"]])),
            dict.fromkeys("ab", np.zeros((6, 4))),
            (6, 4),
            2,
        ),
        (lambda x: links(x) + jnp.sum(x[:, ::2] ** 2), np.zeros((2, 6, 4)), (3, 4), 4),
        (lambda x: links(x) + x[0, 0, 0] ** 2, np.zeros((2, 6, 4)), (), 48),
    ],
    ids=["fields first", "fields last", "flat", "dict", "staggered", "defect"],
)
def test_the_lattice_is_found_from_the_action(action, start, shape, channels):
    lattice = find_lattice(tb.Model(action, start).flat)
    assert (lattice.shape, lattice.num_channels) == (shape, channels)


def test_sensitivities_are_the_derivatives_by_the_weights():
    model = gas(5)[0].flat
    random, lattice = np.random.default_rng(0), find_lattice(model)
    positions = random.normal(size=(3, model.size)) / 2
    kinds = [kind for kind in FAMILIES.values() if kind.suits(model)]
    contour = Trained(tuple(kind.identity(model, lattice, positions) for kind in kinds))
    weights, step = 0.02 * random.normal(size=(2, len(contour.weights)))

    def at(share):
        return density.evaluate(model, contour.with_weights(weights + share * step), positions)

    slopes = density.sensitivities(model, contour.with_weights(weights), at(0).take(None))[0]
    np.testing.assert_allclose(
        slopes @ step, (at(1e-5).action - at(-1e-5).action) / 2e-5, rtol=1e-5
    )


def test_one_link_reaches_a_phase_of_0999():
    contour, history = train(LINK)
    idata, entry, codes = run(LINK, contour=contour, num_draws=2000)
    assert_agrees(entry, COSINE, 0.02)
    assert not codes and phase(idata) > 0.999
    assert float(history["log_gain"][-1]) == pytest.approx(-np.log(0.6449), abs=0.1)


def test_the_default_trains_what_no_shift_can_do_and_says_so(tmp_path):
    model, exact = gas(32)
    idata, entry, codes = run(model, num_draws=1000, checkpoint=tmp_path / "run.nc")
    assert_agrees(entry, exact, 0.006)  # without the phase it is 0.41
    assert not codes and phase(idata) > 0.3
    assert "linear" in idata.attrs["contour"] and "raised the average phase" in str(
        tb.diagnose(idata)
    )
    longer = run(model, num_draws=1100, checkpoint=tmp_path / "run.nc")[0]
    assert abs(tb.estimate(longer)["O"].value - entry.value) < 0.005
    assert "sign_problem" in run(model, num_draws=200, method="tempered", flow_time=0)[2]


def test_a_run_killed_while_training_goes_on_to_the_same_draws(tmp_path, monkeypatch):
    model, path, calls = gas(32)[0], tmp_path / "run.nc", []
    expected, with_family = run(model, num_draws=20)[0], Family.added

    def watched(family, *rest, **options):
        calls.append(family.kind.__name__)
        if len(calls) == 2:
            raise KeyboardInterrupt
        return with_family(family, *rest, **options)

    monkeypatch.setattr(Family, "added", watched)
    with pytest.raises(KeyboardInterrupt):
        run(model, num_draws=20, checkpoint=path)
    resumed = run(model, num_draws=20, checkpoint=path)[0]
    assert calls.count("Linear") == 1
    np.testing.assert_array_equal(resumed.sample_stats["lp"], expected.sample_stats["lp"])


def test_a_contour_is_saved_carried_to_a_larger_lattice_and_trained_on(tmp_path):
    contour, history = train(gas(16)[0], families=["linear"])
    contour.save(tmp_path / "gas.json")
    with pytest.raises(FileExistsError, match="overwrite=True"):
        contour.save(tmp_path / "gas.json")
    loaded = Trained.load(tmp_path / "gas.json")
    np.testing.assert_array_equal(loaded.weights, contour.weights)
    model, exact = gas(32)
    _, entry, codes = run(model, contour=loaded, num_draws=3000)
    assert_agrees(entry, exact, 0.006)
    assert not codes
    _, further = train(gas(16, mu=1.22)[0], start=loaded, families=["linear"])
    assert further["log_gain"][-1] < 0.2 < 1 < history["log_gain"][-1]
    with pytest.raises(ValueError, match="trained for 2 fields a site"):
        run(LINK, contour=loaded)
    (tmp_path / "other.json").write_text('{"layers": 3}')
    with pytest.raises(ValueError, match="no saved contour"):
        Trained.load(tmp_path / "other.json")


def test_training_stays_where_the_integral_converges(monkeypatch):
    """The quadratic term wants a turn of 40 degrees; the quartic allows 22.5."""
    model = tb.Model(lambda x: (1 - 6j) * x * x / 2 + 0.01 * x**4, 0.0)

    def angle():
        field = train(model, families=["linear"])[0].transform(jnp.array([1e3]), model.flat)
        return float(jnp.angle(field[0]))

    assert 0.2 < angle() < np.pi / 8
    # Without the checks it runs off, which the search for modes notices; it then goes back.
    monkeypatch.setattr(objective, "obstacle_to", lambda *_: None)
    monkeypatch.setattr(trainer, "wall_before", lambda *_: None)
    assert angle() == 0


def test_an_easy_run_compiles_the_action_into_three_programs(monkeypatch):
    from jax._src import compiler

    programs, compile_ = [], compiler.compile_or_get_cached

    def watched(backend, computation, *rest, **options):
        programs.append("exponential_minus_one" in str(computation))
        return compile_(backend, computation, *rest, **options)

    monkeypatch.setattr(compiler, "compile_or_get_cached", watched)
    jax.clear_caches()
    model = tb.Model(
        lambda x: jnp.sum(x * x - 2j * x - jnp.log(3 + jnp.expm1(1j * x))),
        np.zeros(3),
        {"O": jnp.sum},
    )
    assert run(model, num_draws=100)[0].attrs["contour"] == "shift"
    assert 2 <= sum(programs) <= 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"families": ["linar"]}, "did you mean 'linear'"),
        ({"families": "linear"}, "must be a list"),
        ({"start": tb.contours.Plane(1.0)}, "start must be a trained contour"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        train(LINK, **options)
