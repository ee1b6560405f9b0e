"""Recover the weights of a 20-dimensional mixture, with every sampler at the same cost.

    python benchmarks/mixture.py [--runs 16] [--budget 1000000]

Cost is the number of evaluations of the log-density, with or without its gradient, warm-up
included. All the tempered samplers follow the same path from the prior, with the same HMC step.
"""

import argparse

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import resampling
from blackjax.util import run_inference_algorithm

import thimble_blackjax as tb

DIMENSION = 20
WEIGHTS = np.array([0.6, 0.3, 0.1])
SCALES = np.array([0.9, 1.0, 1.1])
MEANS = 2.5 * np.array([[1, 1] * 10, [-1, -1] * 10, [1, -1] * 10])  # 16 to 22 apart
PRIOR_SCALE = 3.0
START = MEANS[2]  # in the lightest mode
LEAPFROGS = 3
HMC = blackjax.hmc.build_kernel(), blackjax.hmc.init
RUNG_COST = LEAPFROGS + 3  # the trajectory, the inner state, and the two sides of a hop


def log_components(x):
    distances = jnp.sum((x[None] - MEANS) ** 2, axis=1) / SCALES**2
    return np.log(WEIGHTS / SCALES**DIMENSION) - distances / 2


def log_prior(x):
    return -jnp.sum(x**2) / (2 * PRIOR_SCALE**2)


def log_likelihood(x):
    return jax.nn.logsumexp(log_components(x)) - log_prior(x)


def logdensity(x, beta):
    return log_prior(x) + beta * log_likelihood(x)


def occupancy(positions):
    """One row a draw, with a 1 in the column of its mode."""
    return jax.nn.one_hot(jax.vmap(log_components)(positions).argmax(axis=1), len(WEIGHTS))


def make_ladder(num_rungs):
    """Powers of the likelihood from 1 to 0, between which a mode widens by equal factors."""
    return (np.geomspace(PRIOR_SCALE**2, 1, num_rungs) - 1) / (PRIOR_SCALE**2 - 1)


def hmc_parameters(ladder):
    width = (ladder + (1 - ladder) / PRIOR_SCALE**2) ** -0.5
    return {
        "step_size": 0.55 * width,
        "inverse_mass_matrix": np.ones((1, DIMENSION)),
        "num_integration_steps": LEAPFROGS,
    }


def draw(key, algorithm, num_steps):
    state = algorithm.init(jnp.asarray(START))
    return run_inference_algorithm(
        key, algorithm, num_steps, initial_state=state, transform=lambda state, _: state.position
    )[1]


def tempered_transitions(budget, num_rungs=100):
    ladder = make_ladder(num_rungs)
    algorithm = tb.tempered_transition(logdensity, ladder, *HMC, hmc_parameters(ladder))
    num_steps = budget // (2 * (num_rungs - 1) * RUNG_COST)

    def run(key):
        positions = draw(key, algorithm, num_steps)
        return occupancy(positions[num_steps // 20 :]).mean(axis=0)

    return jax.jit(run)


def parallel_tempering(budget, num_rungs=12):
    ladder = make_ladder(num_rungs)
    warm_up = tb.parallel_tempering_adaptation(logdensity, ladder, *HMC, hmc_parameters(ladder))
    kernel = tb.parallel_tempering.build_kernel(*HMC)
    num_steps = budget // (2 * num_rungs * RUNG_COST)

    @jax.jit
    def sample(key, state, ladder):
        def step(state, key):
            state, _ = kernel(key, state, logdensity, ladder, hmc_parameters(ladder))
            return state, state.position

        keys = jax.random.split(key, num_steps - num_steps // 10)
        return occupancy(jax.lax.scan(step, state, keys)[1]).mean(axis=0)

    def run(key):
        warm_key, key = jax.random.split(key)
        (state, parameters), _ = warm_up.run(warm_key, START, num_steps // 10)
        return sample(key, state, parameters["ladder"])

    return run


def tempered_smc(budget, num_rungs):
    ladder = make_ladder(num_rungs)[-2::-1]
    # A particle's weight takes one evaluation, not a hop's two.
    num_particles = budget // (len(ladder) * (RUNG_COST - 1))

    def step(state, inputs):
        key, beta = inputs
        parameters = hmc_parameters(beta[None]) | {"num_integration_steps": jnp.array([LEAPFROGS])}
        algorithm = blackjax.tempered_smc(
            log_prior, log_likelihood, *HMC, parameters, resampling.systematic, num_mcmc_steps=1
        )
        return algorithm.step(key, state, beta)[0], None

    def run(key):
        start_key, key = jax.random.split(key)
        particles = PRIOR_SCALE * jax.random.normal(start_key, (num_particles, DIMENSION))
        inputs = jax.random.split(key, len(ladder)), ladder
        state, _ = jax.lax.scan(step, blackjax.tempered_smc.init(particles), inputs)
        return state.weights @ occupancy(state.particles)

    return jax.jit(run)


def nuts(budget):
    # Trees of depth 3 take at most 7 gradients, and reach across a mode at this step size.
    algorithm = blackjax.nuts(
        lambda x: logdensity(x, 1.0), 0.55, jnp.ones(DIMENSION), max_num_doublings=3
    )
    return jax.jit(lambda key: occupancy(draw(key, algorithm, budget // 7)).mean(axis=0))


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--runs", type=int, default=16)
    parser.add_argument("--budget", type=int, default=1_000_000, help="evaluations in each run")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    samplers = {
        "NUTS": nuts(options.budget),
        "tempered_transition, 100 rungs": tempered_transitions(options.budget),
        "parallel_tempering, 12 rungs": parallel_tempering(options.budget),
        "tempered SMC, 30 rungs": tempered_smc(options.budget, 30),
        "tempered SMC, 100 rungs": tempered_smc(options.budget, 100),
    }
    print("| sampler | mean weights | RMS error of a run |\n|---|---|---|")
    print(f"| exact | {', '.join(map(str, WEIGHTS))} | |")
    for name, run in samplers.items():
        found = np.array([run(key) for key in jax.random.split(jax.random.key(0), options.runs)])
        errors = found.std(axis=0, ddof=1) / np.sqrt(options.runs)
        means = (f"{m:.3f}({1000 * e:.0f})" for m, e in zip(found.mean(0), errors, strict=True))
        rms = np.sqrt(np.mean((found - WEIGHTS) ** 2))
        print(f"| {name} | {', '.join(means)} | {rms:.3f} |", flush=True)


if __name__ == "__main__":
    main()
