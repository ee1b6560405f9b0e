"""Trajectories on the bare group for a contour that is bent a little."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats
from small_models import su2_links

import thimble_blackjax as tb
from thimble_blackjax.contours import Plane, Trained
from thimble_blackjax.contours.curved import Bend
from thimble_blackjax.domains import SU
from thimble_blackjax.geometry.lattice import find_lattice
from thimble_blackjax.samplers import moves
from thimble_blackjax.samplers.excursions import Excursion
from thimble_blackjax.samplers.hmc import HMC


@pytest.mark.parametrize("is_broken", [False, True])
def test_an_excursion_keeps_the_density_of_the_contour(is_broken, monkeypatch):
    """Chains begin from exact draws, made by rejection from the invariant measure."""
    model = tb.Model(lambda u: -(1 + 1j) * jnp.trace(u), np.eye(2), domain=SU(2)).flat
    bend = Bend.identity(model, find_lattice(model), model.start[None])
    contour, random = Trained((bend.with_weights(np.array([0.1, 0.2])),)), np.random.default_rng(0)
    a, b, c, d = stats.uniform_direction(4).rvs(20_000, random).T
    points = np.column_stack([a, b, c, d, -c, d, a, -b])
    logs = jax.jit(jax.vmap(lambda x: contour.logdensity(x, model)))(points)
    starts = points[np.log(random.uniform(size=len(points))) < logs - logs.max()]
    if is_broken:
        test = moves.metropolis
        monkeypatch.setattr(moves, "metropolis", lambda key, ratio, *x: test(key, 0 * ratio, *x))
    hmc = HMC(0.5, np.ones(8), 3.0)
    sampler = hmc.with_moves((Excursion(Plane(np.zeros(8)), hmc, 2),))

    def chain(key, start):
        state = sampler.state_at(start, model, contour)
        return sampler.after_moves(key, state, model, contour)[0]["position"]

    keys = jax.random.split(jax.random.key(0), len(starts))
    ends = np.asarray(jax.jit(jax.vmap(chain))(keys, starts))
    changes = np.column_stack([ends - starts, ends**2 - starts**2])
    assert np.mean(np.any(ends != starts, axis=1)) > 0.5
    assert (abs(changes.mean(axis=0) / stats.sem(changes)).max() > 4) == is_broken


def test_many_links_with_a_faint_phase_each_make_excursions():
    model = su2_links()
    idata = tb.sample(model, num_draws=1000, seed=0, progress_bar=False)
    moved = idata["sample_stats"]
    assert moved["excursion_acceptance_rate"].mean() > 0.7 and moved["n_steps"].mean() < 2
    entry = tb.estimate(idata)["O"]
    miss = entry.value - entry.exact
    assert abs(miss.real) < 4 * entry.error.real < 0.01 and abs(miss.imag) < 4 * entry.error.imag
    assert tb.diagnose(idata).ok
