"""The family in differences of angles, and the sparse determinant of a user's own contour."""

import functools
import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy

import thimble_blackjax as tb
from thimble_blackjax.contours import Plane, Trained
from thimble_blackjax.contours.binding import bound
from thimble_blackjax.contours.coupling import Coupling
from thimble_blackjax.contours.custom import Custom
from thimble_blackjax.contours.differences import Differences
from thimble_blackjax.contours.shift import Shift
from thimble_blackjax.contours.sitewise import Sitewise
from thimble_blackjax.geometry.lattice import find_lattice
from thimble_blackjax.linalg.banded import Band
from thimble_blackjax.warmup.candidates.trained import FAMILIES
from thimble_blackjax.warmup.pilot.start import settled_chains
from thimble_blackjax.warmup.settings import Settings
from thimble_blackjax.warmup.task import Task
from thimble_blackjax.warmup.training.trainer import as_training

# Each program runs once or twice, so optimising it would only take time.
quick_jit = functools.partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


def xy(shape, beta=0.7, mu=0.8, period=2 * np.pi, field=0.0):
    def action(x):
        x = x * (2 * np.pi / period)
        links = (x - jnp.roll(x, -1, axis) - 1j * mu * (axis == 0) for axis in range(x.ndim))
        return -jnp.sum(beta * sum(map(jnp.cos, links)) + field * jnp.cos(x))

    return tb.Model(action, np.zeros(shape), period=period)


def ladder():
    """Two rows of angles in degrees, and a row of open variables."""

    def action(x):
        a, b, r = jnp.deg2rad(x["a"]), jnp.deg2rad(x["b"]), x["r"]
        links = jnp.cos(a - jnp.roll(a, 1) + 0.5j) + jnp.cos(b - jnp.roll(b, 1))
        return jnp.sum(r * r - links - r * jnp.cos(a - b))

    start = dict.fromkeys("abr", np.zeros(5))
    return tb.Model(action, start, period={"a": 360.0, "b": 360.0, "r": np.inf})


def untrained(model, kind=Differences):
    draws = np.random.default_rng(0).normal(size=(8, model.size))
    return kind.identity(model.flat, find_lattice(model.flat), draws)


def randomised(layer, size=0.02):
    return layer.with_weights(size * np.random.default_rng(0).normal(size=layer.weights.shape))


def assert_has_its_jacobians_determinant(contour, model, position):
    def both(x):
        jacobian = jax.jacfwd(contour.transform)(x, model.flat)
        return contour.transform_and_log_det(x, model.flat)[1], jacobian

    log_det, jacobian = quick_jit(both)(position)
    assert abs(np.linalg.det(jacobian) - 1) > 1e-3
    np.testing.assert_allclose(np.exp(log_det), np.linalg.det(jacobian), rtol=1e-9)


@pytest.mark.parametrize("make", [lambda: xy((5, 2, 3)), ladder], ids=["odd lengths", "mixed"])
def test_the_determinant_and_the_first_sensitivities_are_those_of_autodiff(make):
    model = make()
    layer, random = untrained(model), np.random.default_rng(1)
    position = random.normal(size=model.size) * model.flat.widths
    assert_has_its_jacobians_determinant(randomised(layer), model, position)

    field, direction = position + 0.2j * random.normal(size=model.size), randomised(layer).weights
    gradient = random.normal(size=model.size) + 1j

    @quick_jit
    def action(weights):
        moved, log_det = layer.replace(weights=weights).transform_and_log_det(field, model.flat)
        return gradient @ moved - log_det

    slope = (action(1e-5 * direction) - action(-1e-5 * direction)) / 2e-5
    ours = layer.first_sensitivities(field[None], gradient[None])[0] @ direction
    np.testing.assert_allclose(ours, slope, rtol=1e-6)


def test_training_raises_a_rings_phase_and_keeps_its_integral():
    model, currents = xy((4,), beta=1.0, mu=1.2), np.arange(-20, 21)
    task = Task.of(model, Settings(), np.random.default_rng(0))
    chains = settled_chains(model.flat, Plane(np.zeros(4)), task.random, None)
    (family,) = (family for family in FAMILIES if family.kind is Differences)
    training = family.added(task, as_training(chains), 1.0, is_forced=True)
    contour = Trained.from_json(training.contour.to_json())
    # The weight does not change if all angles turn together, so the first may stay at zero.
    grid = np.linspace(0, 2 * np.pi, 32, endpoint=False)
    points = np.stack(np.meshgrid([0.0], grid, grid, grid), axis=-1).reshape(-1, 4)

    def weights(x):
        field, log_det = contour.transform_and_log_det(x, model.flat)
        return jnp.exp(log_det - model.flat.action(field)), jnp.exp(-model.flat.action(x))

    bent, flat = map(np.asarray, jax.jit(jax.vmap(weights))(points))
    exact = np.sum((scipy.special.iv(currents, 1.0) * np.exp(1.2 * currents)) ** 4)
    np.testing.assert_allclose(bent.mean(), exact, rtol=1e-6)
    assert 1 - exact / abs(bent).mean() < (1 - exact / abs(flat).mean()) / 2


def test_each_family_is_tried_only_where_the_action_leaves_it_a_gain():
    def suited(model):
        return [kind.suits(model.flat) for kind in (Sitewise, Coupling, Differences)]

    assert suited(xy((6,), period=1.0)) == [False, False, True]
    assert suited(xy((6,), field=0.3)) == [True, True, True]
    summed = tb.Model(lambda x: -jnp.cos(x.sum() + 1j), np.zeros(6), period=2 * np.pi)
    assert suited(summed) == [True, True, False]


def test_a_saved_layer_fits_a_lattice_round_which_its_terms_wrap():
    large, small = xy((6, 5)), xy((3, 2))
    saved = Trained((randomised(untrained(large)), untrained(large, Shift))).to_json()
    contour = bound(Trained.from_json(saved), small)
    assert_has_its_jacobians_determinant(contour, small, np.arange(6.0))
    for name, value in (("sines", [True]), ("terms", [[[0, 0, 0], [1, 0, 1], [0, 0, 0]]])):
        content = json.loads(saved)
        content["layers"][0][name] = value
        with pytest.raises(ValueError, match=f"damaged.*'{name}'"):
            Trained.from_json(json.dumps(content))


@pytest.mark.parametrize(("size", "reach"), [(23, 1), (61, 5)])
def test_a_band_pivots_past_a_zero_diagonal_and_has_the_dense_derivative(size, reach):
    random = np.random.default_rng(0)
    order = random.permutation(size)
    gaps = (order[:, None] - order) % size
    pattern = np.minimum(gaps, size - gaps) <= reach
    matrix = (random.normal(size=(size, size, 2)) @ [1, 1j]) * pattern * (gaps > 0)
    band = Band.of(scipy.sparse.csr_array(pattern))
    both = jax.value_and_grad(lambda x: band.log_det(band.seeds @ x.T), holomorphic=True)
    log_det, slopes = quick_jit(both)(matrix)
    np.testing.assert_allclose(np.exp(log_det), np.linalg.det(matrix), rtol=1e-9)
    np.testing.assert_allclose(slopes * pattern, np.linalg.inv(matrix).T * pattern, atol=1e-9)


def _flow(x):
    links = jnp.cos(x - jnp.roll(x, -1, 0))
    return x + 0.2j * (links - jnp.roll(links, 1, 0))


STRIP = xy((12, 2))
HOPS = np.roll(np.eye(12), 1, 0) + 2 * np.roll(np.eye(12), -1, 0)
NEXT = np.roll(np.arange(12), 1)
# Each map, with the rank of its band's entries: 1 for a diagonal, 3 for blocks, and 0 if dense.
MAPS = {
    "matrix": (lambda x: x + 0.1j * jnp.sin(HOPS @ x + (x.T @ HOPS).T), 3),
    "indices": (lambda x: (x + 0j).at[NEXT].add(0.2j * jnp.sin(x + x[NEXT, ::-1])), 3),
    "loop": (lambda x: jax.lax.fori_loop(0, 2, lambda _, z: _flow(z), x + 0j), 3),
    "convolution": (
        lambda x: x + 0.2j * jnp.convolve(jnp.sin(x).ravel(), np.ones(3), "same").reshape(x.shape),
        3,
    ),
    "triangular": (lambda x: (x + 0j).at[::2].add(0.3j * jnp.cos(x[::2] - x[1::2])), 1),
    # Only where the first variable is near 3 does it feel the one that feels it.
    "hidden": (
        lambda x: (
            (x + 0.3j * jnp.sin(x[0, 0]))
            .at[0, 0]
            .add(jnp.where(abs(x[0, 0] - 3) < 1e-3, 1j * jnp.sin(x[5, 1]), 0))
        ),
        3,
    ),
    "table": (lambda x: x + 1j * jnp.interp(x, np.arange(-4.0, 5), np.cos(np.arange(9))), 1),
    "branches": (lambda x: jax.lax.cond(x[0, 0] > 0, _flow, lambda x: x + 0j, x), 3),
    "mean": (lambda x: x + 0.3j * jnp.sin(x) * jnp.cos(x).mean(), 0),
    "moving indices": (lambda x: x + 0.3j * jnp.sin(x[jnp.argmax(x[:, 0])]), 0),
    "unknown": (lambda x: x + 0.1j * jnp.fft.fft2(jnp.sin(x)).real, 0),
}


@pytest.mark.parametrize("name", MAPS)
def test_a_users_contour_has_the_dense_determinant(name):
    (function, rank), model = MAPS[name], STRIP
    contour = Custom.of(function, model)
    assert (contour.band.entries.ndim if contour.band else 0) == rank
    position = np.append(3.0, np.random.default_rng(0).normal(size=23))
    assert_has_its_jacobians_determinant(contour, model, position)


def test_a_local_contour_may_have_more_variables_than_a_dense_one():
    model = tb.Model(lambda x: -jnp.sum(jnp.cos(x)), np.zeros((1025, 2)), period=2 * np.pi)
    assert Custom.of(_flow, model).band.entries.size < 10 * model.size
    with pytest.raises(ValueError, match="dense Jacobian"):
        Custom.of(MAPS["mean"][0], model)


def test_a_diagonal_contour_in_a_loop_may_have_as_many():
    model = tb.Model(lambda x: jnp.sum(x * x), np.zeros(3000))
    contour = bound(lambda x: jax.lax.map(lambda one: one + 0.2j * jnp.tanh(one), x), model)
    log_det = contour.transform_and_log_det(np.full(3000, 0.5), model.flat)[1]
    np.testing.assert_allclose(log_det, 3000 * np.log(1 + 0.2j / np.cosh(0.5) ** 2))
