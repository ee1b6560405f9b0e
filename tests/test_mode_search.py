"""What the search for modes covers. The pilot chains alone show it, which compiles little."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, special, stats

import thimble_blackjax as tb
from thimble_blackjax.geometry.symmetries import images
from thimble_blackjax.warmup.modes import join, search
from thimble_blackjax.warmup.pilot import density
from thimble_blackjax.warmup.pilot.start import settled_chains
from thimble_blackjax.warmup.pilot.summary import observables_at

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def settled(model, seed=0, shift=0.0):
    plane = tb.contours.Plane(np.full(model.size, shift))
    return settled_chains(model.flat, plane, np.random.default_rng(seed), None)


def assert_joined(model, exact, largest_error, seed=0):
    """The mean of the first observable is right, and nothing is amiss."""
    chains = settled(model, seed)
    assert join.join_modes(chains) == []
    means = observables_at(chains, chains.run(120))[0][:, 40:, 0].real.mean(axis=1)
    assert abs(means.mean() - exact) < 4 * stats.sem(means) < 4 * largest_error


def mixed(*log_weights):
    return -jax.nn.logsumexp(jnp.stack(log_weights))


def two_phases(size, quadratic, cubic, divide):
    """An O(N) model whose two phases weigh the same, and the mean of x.x / N."""
    r = np.linspace(0.01, 12, 20_000)

    def logs(a):
        return (size / 2 - 1) * np.log(r) - size * np.polyval([cubic, quadratic, a, 0], r)

    a = optimize.brentq(lambda a: special.softmax(logs(a))[r < divide].sum() - 0.5, 0, 3)
    powers = np.array([cubic, quadratic, a, 0])
    model = tb.Model(
        lambda x: size * jnp.polyval(powers, x @ x / size),
        np.ones(size),
        {"r": lambda x: x @ x / size},
    )
    return model, special.softmax(logs(a)) @ r


@pytest.mark.parametrize("size", [30, 100])
def test_both_phases_of_many_variables_count(size):
    model, exact = two_phases(size, -0.36, 0.026, 2.9)
    assert exact == pytest.approx(3.299, abs=5e-3)
    for seed in range(2):
        assert_joined(model, exact, 0.4, seed)


@pytest.mark.parametrize("size", [30, 100, 1000])
def test_a_turned_mode_is_recalled_only_if_it_is_light(size):
    """Its slopes and its scatter both suggest far less volume than it has."""
    normal = np.cos(np.arange(size) ** 2) / np.linalg.norm(np.cos(np.arange(size) ** 2))
    widths = np.geomspace(0.1, 10, size)

    def model_with(log_weight):
        def action(x):
            y = jnp.fft.fft(x - 8, norm="ortho") / (1 + 1j) + jnp.fft.ifft(x - 8, norm="ortho") / (
                1 - 1j
            )
            y = (y - 2 * normal * (normal @ y)) / widths
            return mixed(-x @ x / 2, np.array(log_weight) - y @ y / 2)

        return tb.Model(action, np.zeros(size), other_starts=[np.full(size, 8.0)])

    for log_weight, is_kept in ((0.0, True), (-100.0 - size, False)):
        chains = settled(model_with(log_weight))
        search.spread(chains, 1, join.MAX_MODES)
        is_far = chains.state.position.mean(axis=1) > 4
        assert is_far.any() == is_kept and not is_far.all()


def test_a_frequency_is_found_anywhere_in_its_range():
    times = 100 * np.mod(0.618 * np.arange(1, 81), 1)
    data = np.sin(4.6 * times + 1)
    model = tb.Model(
        lambda x: 2 * jnp.sum((data - jnp.sin(x["f"] * times + x["p"])) ** 2),
        {"f": 1.0, "p": 0.0},
        {"f": lambda x: x["f"]},
        period={"p": 2 * np.pi},
        bounds={"f": (0.5, 10)},
    )
    chains = settled(model)
    assert join.join_modes(chains) == []
    # By quadrature, all but 0.14% of the weight lies there. The rest is an alias at 0.99.
    assert np.mean(abs(observables_at(chains, chains.run(60))[0] - 4.6) < 0.05) > 0.99


def test_a_peak_off_the_axes_of_a_box_is_found():
    peaks = np.array([[0.2, 0.3, 0.25], [0.9, 0.55, 0.8]])
    model = tb.Model(
        lambda x: -jnp.log(1e-9 + jnp.exp(-jnp.sum((x - peaks) ** 2, axis=1) / 8e-4).sum()),
        peaks[0],
        {"x": lambda x: x[0]},
        bounds=(0, 1),
    )
    assert_joined(model, 0.55, 0.02)


def test_a_far_narrow_peak_counts_once_it_is_a_start():
    def action(x):
        return mixed(-x @ x / 2, np.log(1e4) - jnp.sum((x - np.array([20, -7])) ** 2) / 2e-4)

    model = tb.Model(action, np.zeros(2), {"x": lambda x: x[0]}, other_starts=[[20.02, -7]])
    assert_joined(model, 10, 0.5)


TIMES = np.linspace(0, 20, 60)
TONES = np.array([[1.3, 1.0, 0.5], [2.9, 0.6, 2.0]])  # frequency, amplitude and phase


def misfit(frequencies, amplitudes, phases):
    signal = np.sin(np.outer(TIMES, TONES[:, 0]) + TONES[:, 2]) @ TONES[:, 1]
    return 50 * jnp.sum(
        (signal - jnp.sin(jnp.outer(TIMES, frequencies) + phases) @ amplitudes) ** 2
    )


def test_two_tones_swap_and_change_their_signs():
    model = tb.Model(
        lambda x: misfit(*x.T),
        TONES,
        {"f": lambda x: x[0, 0]},
        period=np.tile([np.inf, np.inf, 2 * np.pi], (2, 1)),
        bounds=(np.tile([0.5, -2, -np.inf], (2, 1)), np.tile([6, 2, np.inf], (2, 1))),
    )
    assert_joined(model, 2.1, 0.05)


def labelled(p):
    """Two components whose leaves swap while their weight goes to one minus itself."""
    data = np.concatenate([np.linspace(-3, -1, 10), np.linspace(3, 4, 20)])
    terms = [
        jnp.log(weight / p[width]) - (data - p[mean]) ** 2 / (2 * p[width] ** 2)
        for weight, mean, width in ((p["w"], "a", "wide"), (1 - p["w"], "mean", "b"))
    ]
    return (
        p["a"] ** 2 / 50
        + p["mean"] ** 2 / 50
        + (p["other"] - 1) ** 2
        + jnp.sum(-jax.nn.logsumexp(jnp.stack(terms), axis=0))
    )


def clusters(x):
    centers = 3 * np.cos(np.arange(48).reshape(4, 12) ** 2)
    return -jax.nn.logsumexp(-jnp.sum((centers[:, None] - x) ** 2, axis=2), axis=1).sum()


def factors(p):
    data = np.outer([1, 2, -1], [2, 1, 3, -2])
    return jnp.sum((jnp.outer(*p[:2]) + p[2] - data) ** 2) + p[0] @ p[0] + p[1] @ p[1] + p[2] ** 2


@pytest.mark.parametrize(
    ("action", "center", "bounds", "count"),
    [
        (
            labelled,
            {"a": -2, "wide": 0.6, "mean": 3.5, "b": 0.3, "w": 0.33, "other": 1},
            {"w": (0, 1), "wide": (0.1, 5), "b": (0.1, 5)},
            2,
        ),
        (clusters, 3 * np.cos(np.arange(48).reshape(4, 12) ** 2), None, 24),
        (factors, (np.array([1, 2, -1.0]), np.array([2, 1, 3, -2.0]), 0.5), None, 2),
    ],
)
def test_every_image_is_found_whatever_the_layout(action, center, bounds, count):
    flat = tb.Model(action, center, bounds=bounds).flat
    exact, _ = images(flat, flat.starts, np.full(flat.size, 0.05), False, 48)
    assert 1 + len(exact) == count


def test_the_integral_holds_both_images():
    peaks = np.array([[1, 5], [5, 1]])
    model = tb.Model(lambda x: mixed(*-jnp.sum((x - peaks) ** 2, axis=1) / 2e-4), peaks[0])
    result = tb.integrate(model, seed=0, progress_bar=False)
    assert abs(result.value.real - 4e-4 * np.pi) < 4 * result.error.real < 6e-5
    assert tb.diagnose(result).ok


def test_slow_chains_in_a_box_are_no_alarm():
    model = tb.Model(lambda x: -10j * x.sum(), np.full(6, 0.5), {"x": jnp.mean}, bounds=(0, 1))
    assert tb.warm_up(model).run(jax.random.key(0))[1]["notes"] == []


def test_a_finding_names_angles_within_their_period():
    flat = tb.Model(lambda x: jnp.cos(2 * x), 0.0, period=2 * np.pi).flat
    finding = join.separate_modes(flat, np.array([[2.5], [-4.5]]) * np.pi, "Modes")
    assert "x = 1.57; x = -1.57" in finding["message"]


def test_one_mode_costs_few_evaluations(monkeypatch):
    chains, probe, rows = settled(tb.models.thirring(n_sites=32)), density.probe, []
    monkeypatch.setattr(density, "probe", lambda m, x: rows.append(len(x)) or probe(m, x))
    assert join.join_modes(chains) == [] and chains.modes is None
    assert sum(rows) < 40 * len(chains.step_sizes) * (chains.num_integration_steps + 2)
