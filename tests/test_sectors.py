"""Sectors that differ by a translation are found and joined; others are reported."""

import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import thimble_blackjax as tb
from thimble_blackjax.contours import Plane
from thimble_blackjax.results.move_checks import move_findings
from thimble_blackjax.stats import tails
from thimble_blackjax.warmup.modes import sectors
from thimble_blackjax.warmup.pilot.start import settled_chains

SITES = 40


def steps(x):
    return jnp.roll(x, -1, -1) - x


def windings(x):
    return np.round(np.angle(np.exp(1j * steps(x))).sum(axis=-1) / (2 * np.pi)).astype(int)


def chains_of(action, shape, period=2 * np.pi):
    model = tb.Model(action, np.zeros(shape), period=period).flat
    return settled_chains(model, Plane(np.zeros(model.size)), np.random.default_rng(0), None)


def test_the_default_weighs_a_rotors_sectors():
    beta, scale, order = 6.0, 1e-2, np.random.default_rng(0).permutation(SITES)
    model = tb.Model(
        lambda x: -beta * jnp.cos(steps(x[order]) / scale).sum(),
        np.zeros(SITES),
        {"Q2": lambda x: (jnp.sin(steps(x[order]) / scale).sum() / (2 * np.pi)) ** 2},
        period=2 * np.pi * scale,
    )
    run = tb.sample(model, seed=0, num_draws=3000, progress_bar=False)
    # The steps are independent but for their sum, which a Fourier series fixes.
    angles = np.linspace(-np.pi, np.pi, 512, endpoint=False)
    waves = np.exp(beta * (np.cos(angles) - 1) + 1j * np.arange(-30, 31)[:, None] * angles)
    one, sine, square = (waves @ np.sin(angles) ** k / 100 for k in range(3))
    terms = square * one ** (SITES - 1) + (SITES - 1) * sine**2 * one ** (SITES - 2)
    exact = SITES * (terms.sum() / np.sum(one**SITES)).real / (2 * np.pi) ** 2
    found = tb.estimate(run)["Q2"]
    assert abs(found.value - exact) < 4 * found.error.real < 0.25 * exact
    assert tb.diagnose(run).ok


def test_the_shortest_translations_follow_from_far_minima():
    chains = chains_of(lambda x: -5 * jnp.cos(steps(x)).sum(), (2, SITES))
    turns = np.array([[0, 0], [3, 2], [5, 0], [2, -3], [0, 4]])
    minima = (turns[..., None] * 2 * np.pi * np.arange(SITES) / SITES).reshape(len(turns), -1)
    assert sectors.add_translations(chains, minima)
    found = abs(windings(sectors.translations_of(chains).reshape(-1, 2, SITES)))
    assert sorted(found.tolist()) == [[0, 1], [1, 0]]


def test_rows_of_minima_need_no_period():
    chains = chains_of(lambda x: jnp.sum(steps(x) ** 2 - 2 * jnp.cos(x) + 1e-3 * x**2), SITES, None)
    assert sectors.add_translations(chains, np.outer([0, 3], np.full(SITES, 6.2)), are_rough=True)
    np.testing.assert_allclose(abs(sectors.translations_of(chains)), 2 * np.pi, rtol=0.01)


@pytest.mark.parametrize(("warp", "codes"), [(0.0, []), (0.7, ["frozen_sectors"])])
def test_sectors_that_no_translation_joins_are_reported(warp, codes):
    chains = chains_of(
        lambda x: -9 * jnp.cos(steps(x + warp * jnp.sin(x + np.arange(SITES) ** 2))).sum(), SITES
    )
    minima = sectors.quenched_minima(chains)
    assert sectors.add_translations(chains, minima) == (not warp)
    assert [note["code"] for note in sectors.frozen_notes(chains, minima)] == codes


@pytest.mark.parametrize(("rate", "solves", "count"), [(1e-3, 1, 1), (0.1, 1, 0), (1e-3, 0, 0)])
def test_translations_that_a_flow_spoils_are_reported(rate, solves, count):
    entries = {"phase": 0.0, "flow_evaluations": solves, "translation_acceptance_rate": rate}
    stats = xr.Dataset({k: (("chain", "draw"), np.full((4, 500), x)) for k, x in entries.items()})
    assert len(list(move_findings(stats, 1))) == count


def test_a_nearly_whole_charge_has_no_heavy_tail():
    random = np.random.default_rng(0)
    for _ in range(10):
        charges = np.round(1.1 * random.normal(size=6000)) + 0.1 * random.normal(size=6000)
        assert tails.fit(charges**2 - np.mean(charges**2) + 0j, None, 3000.0)[0] < 0.45
