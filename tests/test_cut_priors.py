"""A likelihood that is zero on part of the prior gives the right evidence, or a warning."""

import pickle

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from jax.scipy.stats import norm, uniform
from scipy import integrate, stats

import thimble_blackjax as tb

DATA = np.array([0.4, 1.1, 2.0, 0.7, 1.5])
LADDER = [1.0, 0.5, 0.2, 0.05, 0.0]
MALA = blackjax.mala.build_kernel(), blackjax.mala.init, {"step_size": 0.1}


def unguarded(t, beta):
    return norm.logpdf(t) + beta * uniform.logpdf(DATA, 0, jnp.exp(t)).sum()


def guarded(t, beta):
    return jnp.where(beta > 0, unguarded(t, beta), norm.logpdf(t))


def bounded_prior(t, beta):
    return uniform.logpdf(t, 0, 2) - beta * t**2


def infos(algorithm, family, ladder, num_steps):
    kernel = algorithm(family, ladder, *MALA)
    return run_inference_algorithm(jax.random.key(0), kernel, num_steps, initial_position=1.0)[1][1]


@pytest.mark.filterwarnings("error")
def test_the_guarded_form_is_right():
    exact = np.log(integrate.quad(lambda t: stats.norm.pdf(t) * np.exp(-5 * t), np.log(2), 9)[0])
    info = infos(tb.parallel_tempering, guarded, LADDER, 20_000)
    evidence = tb.parallel_tempering.log_evidence(info)
    assert abs(evidence.log_value - exact) < 3 * evidence.log_error < 0.1


@pytest.mark.parametrize(
    ("family", "last", "cause"), [(unguarded, 0.0, "was NaN"), (guarded, 1e-6, "stops short")]
)
def test_a_cut_prior_is_reported(family, last, cause):
    info = infos(tb.parallel_tempering, family, [*LADDER[:-1], last], 300)
    with pytest.warns(RuntimeWarning, match=cause) as caught:
        tb.parallel_tempering.log_evidence(pickle.loads(pickle.dumps(info)))
    assert caught[0].filename == __file__


@pytest.mark.filterwarnings("error")
def test_the_edge_of_the_prior_itself_is_no_cut():
    info = infos(tb.parallel_tempering, bounded_prior, [1.0, 0.3, 1e-6], 2000)
    evidence = tb.parallel_tempering.log_evidence(info)
    exact = np.log(integrate.quad(lambda t: np.exp(-(t**2)) / 2, 0, 2)[0])
    assert abs(evidence.log_value - exact) < 3 * evidence.log_error


def test_transitions_count_nans():
    bad, good = (infos(tb.tempered_transition, f, LADDER, 300) for f in (unguarded, guarded))
    assert bad.num_nans.sum() > 10 and not good.num_nans.any()
    assert len(bad) == 9  # as released; programs unpack it
