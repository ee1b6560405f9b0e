"""What every domain must keep, and models on groups and spheres from end to end."""

import pickle

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.core import jaxpr_as_fun
from scipy import linalg, special, stats

import thimble_blackjax as tb
from thimble_blackjax.contours import Plane, Trained
from thimble_blackjax.contours.curved import Bend, Multipliers
from thimble_blackjax.contours.own import Own
from thimble_blackjax.contours.sitewise import Sitewise
from thimble_blackjax.domains import SU, Circle, Interval, Line, Sphere, U
from thimble_blackjax.domains.base import Curved
from thimble_blackjax.domains.space import Part, Space
from thimble_blackjax.geometry.lattice import Lattice, find_lattice
from thimble_blackjax.mcmc import refined_hmc
from thimble_blackjax.measure.controls.lie import lie_basis
from thimble_blackjax.model.domain import placed
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.tracing import layout
from thimble_blackjax.tracing.small_products import summed_out
from thimble_blackjax.warmup.modes.agreement import have_melted
from thimble_blackjax.warmup.pilot.chains import PilotChains

QUIET = {"seed": 0, "progress_bar": False}
DOMAINS = [
    Line(),
    Circle(3.0),
    Interval(-1, 2),
    Sphere(2),
    Sphere(5),
    U(1),
    U(3),
    SU(2),
    SU(3),
    SU(4),
]
CURVED = [domain for domain in DOMAINS if isinstance(domain, Curved)]


def haar(domain, shape, random):
    """Draws of the invariant measure, by SciPy."""
    count = int(np.prod(shape))
    if isinstance(domain, Sphere):
        points = stats.uniform_direction(domain.n).rvs(count, random)
    elif domain == U(1):
        points = np.exp(2j * np.pi * random.uniform(size=count))
    elif isinstance(domain, Curved):
        points = stats.unitary_group(domain.n).rvs(count, random).reshape(count, *domain.shape)
        if isinstance(domain, SU):
            points[:, 0] /= np.linalg.det(points)[:, None]
    else:
        points = random.uniform(size=count)
    return points.reshape(*shape, *domain.shape)


def coordinates(points):
    return layout.ravel(layout.as_pairs(points, points))


def as_elements(domain, vector):
    parts = np.reshape(vector, (-1, *domain.shape, 1 + domain.is_complex))
    return parts @ [1, 1j][: parts.shape[-1]]


def defect(domain, vector):
    """Of the domain's own equations."""
    points = as_elements(domain, vector)
    if isinstance(domain, Sphere):
        return abs(np.sum(points**2, axis=1) - 1).max()
    if not isinstance(domain, Curved):
        return 0.0
    misses = abs(points @ points.conj().swapaxes(1, 2) - np.eye(domain.n)).max()
    return max(misses, isinstance(domain, SU) * abs(np.linalg.det(points) - 1).max())


def test_the_contract_covers_every_domain():
    assert {type(domain).__name__ for domain in DOMAINS} == set(tb.domains.__all__)


@pytest.mark.parametrize("domain", DOMAINS, ids=repr)
def test_free_motion_is_reversible_and_keeps_the_domain_and_the_energy(domain):
    random = np.random.default_rng(0)
    start, space, _ = placed(haar(domain, (4,), random), domain, None, None)
    point, noise = coordinates(start), random.normal(size=4 * domain.size)
    projector = space.tangent(np.tile(point, (len(point), 1)), np.eye(len(point)))
    np.testing.assert_allclose(projector @ projector, projector.T, atol=1e-12)
    assert round(np.trace(projector)) == space.dimension == 4 * domain.dimension

    momentum, times = projector @ noise, np.full(len(point), 1.7)
    end, carried = space.glided(point, momentum, times)
    assert defect(domain, end) < 1e-13 and abs(end - point).max() > 0.1
    np.testing.assert_allclose(space.tangent(end, carried), carried, atol=1e-12)
    np.testing.assert_allclose(carried @ carried, momentum @ momentum)
    np.testing.assert_allclose(space.glided(end, -carried, times), [point, -momentum], atol=1e-12)
    near = space.glided(point, momentum, 1e-7 * times)[0]
    np.testing.assert_allclose((near - point) / 1.7e-7, momentum, atol=1e-5)

    assert defect(domain, space.retracted(noise)) < 1e-12
    np.testing.assert_allclose(space.retracted(point), point, atol=1e-14)
    np.testing.assert_allclose(space.nearest(point + space.turn), space.nearest(point), atol=1e-14)
    assert all(defect(domain, image) < 1e-13 for image in space.images(point))
    assert space.is_open.all() == isinstance(domain, Line | Interval)


def test_flat_domains_are_what_period_and_bounds_give():
    def action(p):
        return p["x"] ** 2 - jnp.cos(p["a"]) + p["r"]

    start = {"x": 0.0, "a": 0.0, "r": 1.0}
    old = tb.Model(action, start, period={"a": 2 * np.pi}, bounds={"r": (0, None)})
    new = tb.Model(action, start, domain={"x": Line(), "a": Circle(), "r": Interval(0)})
    assert new.fingerprint == old.fingerprint


def one_element(domain):
    return Space(np.full(domain.size, np.inf), (Part(domain, 0, 1),))


@pytest.mark.parametrize(
    ("domain", "is_broken"), [(SU(3), False), (Sphere(4), False), (Sphere(4), True)], ids=repr
)
def test_hmc_keeps_a_density_on_the_domain(domain, is_broken, monkeypatch):
    """Chains begin from exact draws, made by rejection from the invariant measure."""
    random, space = np.random.default_rng(1), one_element(domain)
    points = coordinates(haar(domain, (100_000,), random)).reshape(-1, domain.size)
    if is_broken:
        monkeypatch.setattr(refined_hmc, "safe_energy_diff", lambda old, new: 0 * new)

    def logdensity(x):
        return 2 * x[..., 0] - 6 * x[..., 2] ** 2 - 2

    starts = points[np.log(random.uniform(size=len(points))) < logdensity(points)]
    kernel = refined_hmc.build_kernel(refined_hmc.NO_REFINEMENTS, space)

    def chain(key, start):
        def step(state, key):
            return kernel(key, state, logdensity, 0.7, jnp.full(domain.size, 0.8), 3)[0], None

        first = blackjax.hmc.init(start, logdensity)
        return jax.lax.scan(step, first, jax.random.split(key, 4))[0].position

    ends = np.asarray(
        jax.jit(jax.vmap(chain))(jax.random.split(jax.random.key(0), len(starts)), starts)
    )
    changes = np.column_stack([ends - starts, ends**2 - starts**2])
    pulls = changes.mean(axis=0) / stats.sem(changes)
    assert np.mean(np.any(ends != starts, axis=1)) > 0.5 and defect(domain, ends) < 1e-12
    assert (abs(pulls).max() > 4) == is_broken


@pytest.mark.parametrize("domain", [SU(3), Sphere(3)], ids=repr)
def test_a_million_steps_stay_on_the_domain(domain):
    start = haar(domain, (), np.random.default_rng(2))
    model = tb.Model(lambda x: -x.ravel()[0].real, start, domain=domain).flat
    sampler, contour = HMC(0.3, np.ones(domain.size), 20.0), Plane(np.zeros(domain.size))

    def step(state, key):
        state, record = sampler.step(key, state, model, contour)
        return state, (state["position"], record["n_steps"])

    first = sampler.state_at(model.start, model, contour)
    positions, counts = jax.lax.scan(step, first, jax.random.split(jax.random.key(0), 60_000))[1]
    assert counts.sum() > 1e6 and np.ptp(positions, axis=0).min() > 1
    assert defect(domain, np.asarray(positions)) < 1e-14


@pytest.mark.parametrize(
    "subscripts",
    ["sij,sjk->sik", "sji,skj->sik", "isj,jks->sik", "sij,sj->si", "sij,sji->s", "si,sj->sji"],
)
def test_small_products_are_summed_out_in_any_layout(subscripts):
    random, sizes = np.random.default_rng(0), {"s": 20, "i": 2, "j": 3, "k": 4}
    shapes = [[sizes[axis] for axis in side] for side in subscripts.split("->")[0].split(",")]
    operands = [random.normal(size=(*shape, 2)) @ [1, 1j] for shape in shapes]
    traced = jax.make_jaxpr(jax.jit(lambda x, y: jnp.einsum(subscripts, x, y)))(*operands)
    rewritten = summed_out(traced)
    assert "dot_general" in str(traced) and "dot_general" not in str(rewritten)
    (found,) = jaxpr_as_fun(rewritten)(*operands)
    np.testing.assert_allclose(found, np.einsum(subscripts, *operands), atol=1e-13)


def chart(domain, point):
    """The axes of a chart whose invariant measure is 1 at ``point``, which may be complex."""
    if isinstance(domain, Sphere):
        frame = np.linalg.solve(
            linalg.sqrtm((basis := linalg.null_space(point[None])).T @ basis), basis.T
        )
        frame[0] *= np.linalg.det(np.vstack([point, frame]))
        return frame
    matrix, inverse = (point.reshape(*domain.shape, 2) @ [1, sign] for sign in (1j, -1j))
    generators = 1j * domain._basis
    moves, mirrors = generators @ matrix, -generators.swapaxes(1, 2) @ inverse
    parts = np.stack([moves + mirrors, -1j * (moves - mirrors)], axis=-1)
    return parts.reshape(len(moves), -1) / 2


def ring(domain, length):
    def action(points):
        return -jnp.sum(points * jnp.roll(points, 1, axis=0).conj()).real

    return tb.Model(action, haar(domain, (length,), np.random.default_rng(2)), domain=domain)


@pytest.mark.parametrize(
    ("domain", "length"),
    [(Sphere(3), 4), (Sphere(4), 3), (U(2), 2), (SU(2), 2), (SU(3), 2)],
    ids=repr,
)
def test_each_determinant_is_that_of_autodiff_in_a_chart(domain, length):
    model, random = ring(domain, length), np.random.default_rng(3)
    flat, point = model.flat, model.flat.start
    lattice, variables = find_lattice(flat), np.arange(model.size)
    assert lattice == Lattice((length, domain.size), (0,))
    layers = [kind.identity(flat, lattice, point[None]) for kind in (Bend, Multipliers)]
    own = Own.identity(flat, point[None], variables, variables[:0].reshape(2, 0), False)
    tilt = own.replace(kinds=(("tilt", count := length * domain.multiplier_counts[0]),))
    for contour in (*layers, own, tilt.with_weights(np.zeros(count))):
        contour = contour.with_weights(0.2 * random.normal(size=contour.weights.size))
        both = jax.jit(
            jax.jacfwd(
                lambda x, c=contour: (c.transform(x, flat), c.transform_and_log_det(x, flat)),
                has_aux=True,
            )
        )
        jacobian, (field, log_det) = jax.device_get(both(point))
        assert abs(field.imag).max() > 0.03
        before, after = (
            linalg.block_diag(*(chart(domain, x) for x in each.reshape(length, -1)))
            for each in (point + 0j, field)
        )
        np.testing.assert_allclose(after @ after.T, np.eye(len(after)), atol=1e-11)
        # The image's tangents lie in the complexified domain's, so the image stays on that.
        pushed = jacobian @ before.T
        np.testing.assert_allclose(after.T @ after @ pushed, pushed, atol=1e-8)
        np.testing.assert_allclose(np.exp(log_det), np.linalg.det(after @ pushed), rtol=1e-7)


def test_the_dagger_continues_to_the_inverse():
    model = tb.Model(
        lambda u: -jnp.trace(u).real, np.eye(3), {"dagger": lambda u: u.conj().T}, domain=SU(3)
    )
    layer = Multipliers.identity(model.flat, find_lattice(model.flat), model.flat.start[None])
    field = layer.with_weights(np.linspace(-0.4, 0.5, 16)).transform(model.flat.start, model.flat)
    matrix = np.asarray(model.unravel(field))
    assert abs(matrix @ matrix.conj().T - np.eye(3)).max() > 0.1
    np.testing.assert_allclose(
        model.flat.observables(field)["dagger"], np.linalg.inv(matrix), atol=1e-12
    )


@pytest.mark.parametrize("domain", [Sphere(3), U(2), SU(3)], ids=repr)
def test_the_residuals_of_the_lie_derivative_have_no_mean(domain):
    random = np.random.default_rng(4)
    start = haar(domain, (3,), random)
    model = tb.Model(lambda x: 0 * jnp.sum(x), start, {"x": lambda x: jnp.sum(x)}, domain=domain)
    fields = coordinates(haar(domain, (20_000, 3), random)).reshape(-1, model.size) + 0j
    basis = lie_basis(model.flat, Lattice((3, domain.size), (0,)), fields, np.arange(1))
    residuals = basis.residuals(model.flat)(fields, model.flat.space.force(fields, 0 * fields)).real
    assert residuals.shape[1] == len(basis.owners) > 20 and residuals.std(axis=0).min() > 1e-3
    assert abs(residuals.mean(axis=0) / stats.sem(residuals)).max() < 4.2


def assert_exact(idata, exact, most):
    estimates = tb.estimate(idata)
    for name, value in exact.items():
        miss, error = estimates[name].value - value, estimates[name].error
        assert abs(miss.real) < 4 * error.real < most and abs(miss.imag) <= 4 * error.imag, name
    assert tb.diagnose(idata).ok


BETA = 2 + 4j
TRACE = {"trace": 2 * special.iv(2, BETA) / special.iv(1, BETA)}


def link_action(u):
    return -BETA / 2 * jnp.trace(u)


def trace(u):
    return jnp.trace(u)


@pytest.fixture(scope="module")
def link():
    return tb.Model(link_action, np.eye(2), {"trace": trace}, domain=SU(2))


def test_a_link_on_a_trained_contour_resumes_and_stays_on_its_group(link, tmp_path):
    options = QUIET | {"checkpoint": tmp_path / "link.nc"}
    tb.sample(link, num_draws=1000, **options)
    idata = tb.sample(pickle.loads(pickle.dumps(link)), num_draws=20_000, **options)
    assert_exact(idata, TRACE, 0.002)
    assert abs(tb.estimate(idata)["average_phase"].value) > 0.6  # 0.38 on the group itself
    assert tb.estimate(idata)["trace"].gain > 100
    assert defect(SU(2), idata["posterior"]["x"].values) < 1e-15 * 8
    assert "excursion_acceptance_rate" not in idata["sample_stats"]  # the bend is too strong

    contour = Trained.from_json(tb.contour_of(idata).to_json())
    np.testing.assert_array_equal(contour.for_model(link).weights, tb.contour_of(idata).weights)
    with pytest.raises(ValueError, match="contour was trained for other groups"):
        contour.for_model(tb.Model(lambda x: x @ x, np.zeros(8)))


def test_a_layer_for_numbers_is_refused_on_a_group(link):
    numbers = tb.Model(lambda x: x @ x, np.zeros(8)).flat
    layer = Sitewise.identity(numbers, Lattice((8,), ()), np.eye(8))
    with pytest.raises(ValueError, match=r"site by site takes no variables in SU\(2\)"):
        layer.for_model(link)


def test_a_loop_of_ones_own(link):
    (state, parameters), _ = tb.warm_up(link, flow_time=0).run(jax.random.key(0))
    step = tb.tuned_step(link, parameters)
    keys = jax.random.split(jax.random.key(1), 20_000)
    draws = jax.lax.scan(lambda state, key: step(key, state), state, keys)[1]
    assert_exact(tb.to_inference_data(link, draws, contour=parameters["contour"]), TRACE, 0.01)


def test_gauge_links_on_a_torus_have_the_plaquette_of_the_character_expansion():
    def plaquette(u):
        one, other = u[0] @ jnp.roll(u[1], -1, 0), u[1] @ jnp.roll(u[0], -1, 1)
        return jnp.vdot(other, one).real / 32

    beta, orders = 2 + 0.3j, np.arange(1, 20)
    weights = special.iv(orders, beta) ** 16
    exact = weights @ (special.ivp(orders, beta) / special.iv(orders, beta)) / weights.sum()
    start = np.tile(np.eye(2), (2, 4, 4, 1, 1))
    model = tb.Model(lambda u: -16 * beta * plaquette(u), start, {"p": plaquette}, domain=SU(2))
    assert_exact(tb.sample(model, num_draws=2000, **QUIET), {"p": exact - 1 / beta}, 0.01)


def test_groups_stand_beside_other_variables():
    def action(p):
        field = p["u"][0, 0] * p["x"] * 0.5j
        return p["x"] ** 2 / 2 - field - jnp.cos(p["a"]) + p["r"] - 2 * p["s"][2]

    start = {"x": 0.0, "u": np.eye(1), "a": 0.0, "r": 1.0, "s": [0.6, 0.0, 0.8]}
    observables = {
        "xu": lambda p: p["x"] * p["u"][0, 0].conj(),
        "cos": lambda p: jnp.cos(p["a"]),
        "r": lambda p: p["r"],
        "z": lambda p: p["s"][2],
    }
    domain = {"u": U(1), "s": Sphere(3)}
    model = tb.Model(
        action, start, observables, {"a": 2 * np.pi}, bounds={"r": (0, None)}, domain=domain
    )
    exact = {"xu": 0.5j, "cos": special.i1(1) / special.i0(1), "r": 1, "z": 1 / np.tanh(2) - 0.5}
    assert_exact(tb.sample(model, num_draws=4000, **QUIET), exact, 0.1)


@pytest.mark.parametrize("has_move", [False, True])
def test_modes_on_a_sphere_are_joined(has_move):
    def energy(z):
        return -40 * z**2 - 0.5 * z

    model = tb.Model(lambda s: energy(s[2]), [0, 0, -1], {"z": lambda s: s[2]}, domain=Sphere(3))
    heights, shares = special.roots_legendre(200)
    shares = shares * np.exp(-energy(heights))
    idata = tb.sample(model, num_draws=4000, moves=[lambda key, s: (-s, 0.0)] * has_move, **QUIET)
    assert_exact(idata, {"z": shares @ heights / shares.sum()}, 0.2)


@pytest.mark.parametrize(("coupling", "is_ordered"), [(1.0, False), (8.0, True)])
def test_cold_scouts_melt_unless_their_order_is_a_mode(coupling, is_ordered):
    start = np.tile([0.0, 0.0, 1.0], (40, 1))
    action = lambda s: -coupling * s[:, 2].sum() ** 2 / 80  # noqa: E731
    model = tb.Model(action, start, {"m": lambda s: s[:, 2].mean()}, domain=Sphere(3)).flat
    positions = np.resize([model.start, -model.start], (PilotChains.count(model), model.size))
    widths, random = np.full(model.size, 0.5), np.random.default_rng(0)
    chains = PilotChains(model, Plane(0 * widths), positions, widths, random, None)
    chains.step_sizes /= 100  # as a descent to the minimum leaves them
    assert have_melted(chains) != is_ordered


def test_a_faint_loop_gets_multipliers_of_its_own():
    def loop(u):
        return jnp.linalg.multi_dot([*u])[0, 0]

    def action(u):
        return -2 * jnp.trace(u, axis1=1, axis2=2).real.sum()

    model = tb.Model(action, np.tile(np.eye(2), (12, 1, 1)), {"loop": loop}, domain=SU(2))
    exact = (special.iv(2, 4) / special.iv(1, 4)) ** 12
    idata = tb.sample(model, target_error="5%", **QUIET)
    assert_exact(idata, {"loop": exact}, exact / 4)
    assert tb.estimate(idata)["loop"].gain > 100


def test_the_shipped_models_have_their_independent_values():
    free = tb.models.polyakov_ring(3, coupling=0.0, fugacity=0.7).exact
    matrices = haar(SU(3), (200_000,), np.random.default_rng(5))
    weights, loops = np.linalg.det(np.eye(3) + 0.7 * matrices) ** 2, np.trace(matrices, 0, 1, 2)
    for name, values in (("polyakov", loops), ("conjugate_polyakov", loops.conj())):
        assert abs(weights @ values / weights.sum() - free[name]) < 0.015
    assert abs(tb.models.polyakov_ring().exact["polyakov"] - 0.858) < 5e-4

    chain, spins = (
        tb.models.o3_chain(3, 0.8, 0.6),
        haar(Sphere(3), (400_000, 3), np.random.default_rng(6)),
    )
    links = np.asarray(jax.jit(jax.vmap(chain.observables["link"]))(spins))
    assert abs(np.average(links, weights=np.exp(2.4 * links)) - chain.exact["link"]) < 0.004


@pytest.mark.parametrize(
    ("start", "options", "message"),
    [
        ({"u": 2 * np.eye(2)}, {"domain": SU(2)}, r"initial_position at 'u' must hold unitary"),
        ([np.eye(2), np.diag([1, -1])], {"domain": SU(2)}, r"at 'x1' .*determinant 1"),
        (np.stack([np.eye(2), np.zeros((2, 2))]), {"domain": U(2)}, r"its element \[1\] is none"),
        (np.eye(3), {"domain": SU(2)}, r"must end in axes of shape \(2, 2\)"),
        ([1.0, 0.1j], {"domain": Sphere(2)}, "must hold real unit vectors"),
        (np.eye(2), {"domain": SU}, "domain must be one of tb.domains"),
        (np.eye(2), {"domain": "SU(2)"}, "domain must be one of tb.domains"),
        ({"u": np.eye(2)}, {"domain": {"v": SU(2)}}, "domain must be one of tb.domains"),
        (np.eye(2), {"domain": SU(2), "period": 1.0}, "domain and period both apply"),
        (
            np.eye(2),
            {"domain": SU(2), "other_starts": [np.ones((2, 2))]},
            r"other_starts\[0\] must",
        ),
    ],
)
def test_a_bad_start_or_domain_is_named(start, options, message):
    with pytest.raises(ValueError, match=message):
        tb.Model(lambda _: 0.0, start, **options)


@pytest.mark.parametrize(
    "call",
    [
        lambda model: tb.logdensity(model, tb.contours.Plane()),
        lambda model: tb.flowed_logdensity(model, 0.1),
        lambda model: tb.flow_family(model, 0.1),
        lambda model: tb.worldvolume(model, 0.1),
        lambda model: tb.integrate(model, **QUIET),
        lambda model: tb.plots.contour(model, flow_time=0.1),
        lambda model: tb.sample(model, flow_time=0.1, **QUIET),
        lambda model: tb.sample(model, method="worldvolume", **QUIET),
        lambda model: tb.sample(model, plane=0.1, **QUIET),
        lambda model: tb.sample(model, contour=lambda u: u + 0.1j, **QUIET),
        lambda model: tb.sample(model, moves=[lambda key, u: (u + 0.1, 0.0)], **QUIET),
        lambda model: tb.sample(model, moves=[lambda f: blackjax.mala(f, 0.1)], **QUIET),
    ],
)
def test_whatever_would_leave_the_group_is_refused(link, call):
    with pytest.raises(ValueError, match=r"SU\(2\); "):
        call(link)
