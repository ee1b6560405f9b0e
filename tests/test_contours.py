"""What every kind of contour must keep, and a user's own contour from end to end."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from small_models import assert_agrees, run, several_thimbles

import thimble_blackjax as tb
from thimble_blackjax.contours import Contour, Flow, Plane, Trained, linear
from thimble_blackjax.contours.binding import bound
from thimble_blackjax.contours.coupling import Coupling
from thimble_blackjax.contours.curved import CurvedLayer
from thimble_blackjax.contours.custom import Custom
from thimble_blackjax.contours.differences import Differences
from thimble_blackjax.contours.euler_flow import EulerFlow
from thimble_blackjax.contours.layer import Layer
from thimble_blackjax.contours.linear import Linear
from thimble_blackjax.contours.own import Own
from thimble_blackjax.contours.plane import RotatedPlane
from thimble_blackjax.contours.preconditioned import PreconditionedFlow
from thimble_blackjax.contours.rescaled import Rescaled, RescaledFlow, in_user_units
from thimble_blackjax.contours.shift import Shift
from thimble_blackjax.contours.sitewise import Sitewise
from thimble_blackjax.contours.trained import FAMILIES
from thimble_blackjax.geometry.lattice import Lattice

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def layer(family, model, lattice):
    random = np.random.default_rng(0)
    identity = family.identity(model.flat, lattice, random.normal(size=(64, model.size)))
    return identity and identity.with_weights(0.04 * random.normal(size=identity.weights.shape))


def stack(model, lattice):
    return Trained(tuple(filter(None, (layer(kind, model, lattice) for kind in FAMILIES.values()))))


def rotated(model, lattice):
    angles = np.linspace(0.1, 0.3, model.size)
    rotation = np.diag(np.exp(1j * angles))
    return None if model.period else RotatedPlane(0 * angles, rotation, angles, angles.sum())


def own(model, lattice):
    random, variables = np.random.default_rng(0), np.arange(model.size)
    pairs = variables[:0].reshape(2, 0)
    family = Own.identity(model.flat, random.normal(size=(64, model.size)), variables, pairs, False)
    return family.with_weights(0.04 * random.normal(size=family.weights.shape))


def rescaled(contour, model):
    return in_user_units(contour, 2.0 ** (np.arange(model.size) % 2))


KINDS = {
    Plane: lambda model, _: bound(Plane(0.3), model),
    RotatedPlane: rotated,
    Flow: lambda model, _: bound(Flow(0.1, Plane(0.1), tolerance=1e-11), model),
    EulerFlow: lambda model, _: EulerFlow(0.1, np.zeros(model.size), np.full(2, 0.5), 10.0),
    PreconditionedFlow: lambda model, lattice: PreconditionedFlow(
        stack(model, lattice), np.eye(model.size) + 0.2, np.full(2, 0.05), 10.0
    ),
    Custom: lambda model, _: bound(lambda x: x + 0.2j * jnp.sin(x + jnp.roll(x, 1)), model),
    "diagonal": lambda model, _: bound(lambda x: x + 0.2j * jnp.cos(x), model),
    Trained: stack,
    Own: own,
    RescaledFlow: lambda model, _: rescaled(KINDS[Flow](model, _), model),
    Rescaled: lambda model, _: rescaled(KINDS[EulerFlow](model, _), model),
} | {
    kind: lambda *pair, kind=kind: layer(kind, *pair)
    for kind in (Shift, Sitewise, Linear, Coupling, Differences)
}


def name_of(kind):
    return getattr(kind, "__name__", kind)


def ring(shape, period=None):
    def action(x):
        if period:
            return -jnp.sum(jnp.cos(x) + 0.2 * jnp.cos(x - jnp.roll(x, 1, -1) + 0.3j))
        return jnp.sum(x * x / 2 + 0.2j * x * jnp.roll(x, 1, -1))

    return tb.Model(action, np.zeros(shape), period=period), Lattice(shape, (len(shape) - 1,))


def test_the_contract_covers_every_kind():
    def kinds(base):
        return {sub for kind in base.__subclasses__() for sub in {kind, *kinds(kind)}}

    ours = {kind for kind in kinds(Contour) if kind.__module__.startswith("thimble_blackjax")}
    curved = {CurvedLayer, *kinds(CurvedLayer)}  # the tests of the domains have these
    assert ours - {Layer} - curved <= set(KINDS)


@pytest.mark.parametrize("kind", KINDS, ids=name_of)
@pytest.mark.parametrize(("shape", "period"), [((2, 5), None), ((4,), 2 * np.pi)])
def test_the_determinant_is_the_jacobians_and_periods_are_kept(kind, shape, period):
    model, lattice = ring(shape, period)
    if (contour := KINDS[kind](model, lattice)) is None:
        assert kind in ((RotatedPlane, Linear) if period else (Differences,))
        return
    position = np.random.default_rng(1).normal(size=model.size)
    both = jax.jit(lambda x: contour.transform_and_log_det(x, model.flat))
    field, log_det = both(position)
    jacobian = jax.jit(jax.jacfwd(lambda x: contour.transform(x, model.flat)))(position)
    assert abs(field - position).max() > 0.01
    np.testing.assert_allclose(np.exp(log_det), np.linalg.det(jacobian), rtol=1e-6)
    if period:
        turns = period * np.array([1, 0, -2, 1])
        np.testing.assert_allclose(both(position + turns)[0], field + turns, atol=1e-8)


@pytest.mark.parametrize("shape", [(2, 7), (2, 4, 3, 2, 5)])
def test_a_large_lattices_convolution_is_the_same_by_fourier_transform(shape, monkeypatch):
    def action(x):
        hops = sum(x[0] * jnp.roll(x[1], 1, axis) for axis in range(len(shape) - 1))
        return jnp.sum(x * x) + 0.2j * jnp.sum(hops)

    model = tb.Model(action, np.zeros(shape))
    lattice = Lattice(shape, tuple(range(1, len(shape))))
    monkeypatch.setattr(linear, "_LEAST_BLURRED_SIZE", 0)
    transformed = layer(Linear, model, lattice)
    assert any(transformed.blurs) and transformed.spectrum is not None
    axes, eye = lattice.axes, np.eye(model.size).reshape(-1, *shape)
    shifts = [(np.roll(eye, 1, a + 1) + np.roll(eye, -1, a + 1)) for a in axes]
    laplacian = sum(2 * eye - hops for hops in shifts).reshape(model.size, -1)
    field = [1, 1j] @ np.random.default_rng(0).normal(size=(2, model.size))
    for point in (field.real, field):
        x, lift = transformed.standardised(point.reshape(shape)).ravel(), 0
        for weights, (offset, blur) in zip(transformed.weights, transformed.terms, strict=True):
            blurred = np.linalg.solve(np.eye(model.size) + blur * laplacian, x).reshape(shape)
            lift += np.tensordot(weights, np.roll(blurred, np.negative(offset), axes), 1)
            lift += np.tensordot(weights.T, np.roll(blurred, offset, axes), 1)
        theirs = point + 1j * (transformed.per_channel(transformed.scale) * lift).ravel()
        ours = jax.jit(transformed.transform)(point, model.flat)
        np.testing.assert_allclose(ours, theirs, atol=1e-12)
    jacobian = jax.jacfwd(transformed.transform)(field.real, model.flat)
    np.testing.assert_allclose(np.exp(transformed.log_det), np.linalg.det(jacobian), rtol=1e-9)


# The differences move only angles; `test_differences.py` checks their integral.
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind is not Differences], ids=name_of)
def test_a_gaussians_integral_is_kept(kind):
    model, lattice = ring((2,))
    contour = KINDS[kind](model, lattice)
    grid = np.linspace(-8, 8, 101)

    def integrand(position):
        field, log_det = contour.transform_and_log_det(position, model.flat)
        return jnp.exp(log_det - model.flat.action(field))

    points = np.stack(np.meshgrid(grid, grid), axis=-1).reshape(-1, 2)
    integral = jax.jit(lambda x: jax.lax.map(integrand, x))(points).sum() * (grid[1] - grid[0]) ** 2
    np.testing.assert_allclose(integral, 2 * np.pi / np.sqrt(1 + 0.4**2), rtol=1e-5)


LINK = tb.Model(lambda x: -2 / 1.08**2 * jnp.cos(x) - 1j * x, 0.0, {"O": jnp.cos}, 2 * np.pi)
ANGLES = np.linspace(0, 2 * np.pi, 200, endpoint=False)
WEIGHTS = np.exp(-np.asarray(LINK.action(ANGLES)))
COSINE = WEIGHTS @ np.cos(ANGLES) / WEIGHTS.sum()


def bent(x, a=1.144):
    return x + 1j * (a - 0.574 * jnp.cos(x) + 0.1006 * jnp.cos(2 * x))


def test_a_function_as_the_contour_with_a_checkpoint(tmp_path):
    path = tmp_path / "run.nc"
    run(LINK, contour=bent, num_draws=100, checkpoint=path)
    idata, entry, codes = run(LINK, contour=bent, num_draws=2000, checkpoint=path)
    assert_agrees(entry, COSINE, 0.02)
    assert not codes and idata.attrs["contour"] == "function"
    # Each draw's phase, since their mean rests on the one draw in 5,000 that has the other sign.
    x = idata.posterior["x"].values
    weights = np.exp(-LINK.action(bent(x))) * (1 + 0.574j * np.sin(x) - 0.2012j * np.sin(2 * x))
    phases = np.exp(-1j * idata.sample_stats["phase"].values)
    np.testing.assert_allclose(phases, weights / abs(weights), atol=1e-9)
    np.testing.assert_array_equal(
        idata.sample_stats["lp"], run(LINK, contour=bent, num_draws=2000)[0].sample_stats["lp"]
    )
    for other in ({"contour": lambda x: bent(x, 1.0)}, {"flow_time": 0}):
        with pytest.raises(ValueError, match="another run: contour is"):
            run(LINK, num_draws=10, checkpoint=path, **other)


def test_a_contour_in_a_scan():
    table = tb.scan(
        tb.models.one_link,
        {"mu": [0.5, 1.0]},
        fixed={"kappa": 0.5},
        seed=0,
        contour=bent,
        num_draws=2000,
        progress_bar=False,
    ).sel(observable="plaquette")
    assert (abs(table["value_re"] - table["exact_re"]) < 4 * table["error_re"]).all()
    assert (table["error_re"] < 0.05).all()


def test_a_new_kind_of_contour_is_one_class():
    class Wave(tb.contours.Contour):
        height: float

        def transform(self, position, model):
            return position + 1j * self.height * (2 - jnp.cos(position))

    idata, entry, codes = run(LINK, contour=Wave(0.55), num_draws=2000)
    assert_agrees(entry, COSINE, 0.02)
    assert not codes and "Contour: wave. Sampler: hmc." in str(tb.diagnose(idata))


def test_a_plane_as_the_contour_is_the_option_of_that_name():
    first, second = (
        run(LINK, num_draws=50, **options)[0].sample_stats["lp"]
        for options in ({"contour": Plane(0.7)}, {"plane": 0.7, "flow_time": 0})
    )
    np.testing.assert_array_equal(first, second)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"contour": lambda x: x + 0.1j * x}, "does not close round"),
        ({"contour": lambda x: jnp.stack([x, x])}, "must return a position of shape"),
        ({"contour": lambda x: x + 1j * np.cos(x)}, "jax.numpy"),
        ({"contour": "bent"}, "must be one of tb.contours or a function"),
        ({"contour": Plane}, "must be one of tb.contours or a function"),
        ({"contour": bent, "flow_time": 0.5}, "flow_time and contour both"),
        ({"contour": Plane([1.0, 2.0])}, "2 shifts for 1"),
    ],
)
def test_bad_contours_get_one_line(options, message):
    with pytest.raises(ValueError, match=message) as caught:
        run(LINK, **options)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("contour", "message"),
    [
        (lambda x: x + 1j * jnp.exp(-((x - 2) ** 2)), r"pole or branch point at x = 2\+0.5i"),
        (lambda x: x * jnp.exp(0.6j), "growth"),
        (lambda x: -x + 0j, "turns back"),
        (lambda x: jnp.tanh(x) + 0j, "ends"),
        (lambda x: x + 0.2j * (x > 0.5), "jumps"),
    ],
)
def test_a_contour_that_changes_the_integral_is_refused(contour, message):
    model = tb.Model(lambda x: x**4 / 40, 0.0, {"O": lambda x: 1 / (x - 2 - 0.5j)})
    for call in (lambda: run(model, contour=contour), lambda: tb.logdensity(model, contour)):
        with pytest.raises(ValueError, match=message):
            call()


QUARTIC = tb.Model(
    lambda x: jnp.sum(x**4 / 4 + (1 + 1j) * x * x / 2), np.zeros(2), {"O": lambda x: x * x}
)
KEYS = jax.random.split(jax.random.key(0), 4)


def tilted(x):
    return x - 0.25j * jnp.tanh(x)


def chains_of(algorithm, num_draws):
    def chain(key):
        start = jax.random.normal(key, (2,))
        options = {"initial_position": start, "transform": lambda state, _: state.position}
        return run_inference_algorithm(key, algorithm, num_draws, **options)[1]

    return jax.vmap(chain)(KEYS)[:, 100:]


def by_smc(logdensity_fn):
    def prior(x):
        return -x @ x / 2

    smc = blackjax.tempered_smc(
        prior,
        lambda x: logdensity_fn(x) - prior(x),
        blackjax.mala.build_kernel(),
        blackjax.mala.init,
        {"step_size": jnp.array([0.25])},
        blackjax.smc.resampling.systematic,
        10,
    )
    state, step = smc.init(jax.random.normal(KEYS[0], (6000, 2))), jax.jit(smc.step)
    for key, level in zip(KEYS, (0.3, 0.6, 1.0, 1.0), strict=True):
        state, _ = step(key, state, level)
    return state.particles


@pytest.mark.parametrize(
    "sampler",
    [
        lambda density: chains_of(blackjax.nuts(density, 0.4, np.ones(2)), 2000),
        lambda density: chains_of(blackjax.mclmc(density, L=1.5, step_size=0.15), 12_000)[:, ::6],
        by_smc,
    ],
    ids=["nuts", "mclmc", "smc"],
)
def test_blackjax_samples_any_contour(sampler):
    idata = tb.to_inference_data(QUARTIC, sampler(tb.logdensity(QUARTIC, tilted)), contour=tilted)
    assert_agrees(tb.estimate(idata)["O"], 0.428142 - 0.148010j, 0.02)


@pytest.mark.slow
def test_the_thimble_sampler_from_public_parts():
    model, exact = several_thimbles()
    family, ladder = tb.flow_family(model, 3.0), np.array([3.0, 0.0])
    parameters = {"flow_time": ladder, "step_size": family.step_size}
    kernel = tb.tempered_transition(
        family.logdensity,
        ladder,
        family.step,
        family.init,
        parameters,
        transport_fn=family.transport,
    )
    options = {"initial_position": family.point(0.0), "transform": lambda state, _: state.position}
    _, points = run_inference_algorithm(KEYS[0], kernel, 3000, **options)
    idata = tb.to_inference_data(model, points.position[:, 0], contour=family.contour)
    assert_agrees(tb.estimate(idata)["O"], exact, 0.04)
    assert tb.diagnose(idata).ok
