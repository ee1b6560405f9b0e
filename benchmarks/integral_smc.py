"""The bridge of `tb.integrate` beside BlackJAX's tempered SMC, on weights with no sign problem.

Both start from the Gaussian that the warm-up fitted. The figure is the number of gradients for an
error of 0.01 in log Z, without warm-up; SMC gets the best of several settings, and its error from
independent replicas.

Run: python benchmarks/integral_smc.py
"""

import itertools

import blackjax
import fresh
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import resampling

import thimble_blackjax as tb

NUM_PARTICLES, NUM_REPLICAS, NUM_LEAPFROGS = 64, 24, 3
CASES = {
    "quartic": (lambda x: jnp.sum(x**2 / 2 + x**4 / 4), 64),
    "skewed": (lambda x: jnp.sum(jnp.exp(x) - x / 2), 64),
    "double wells": (lambda x: jnp.sum(2 * (x**2 - 1) ** 2), 20),
}


def smc_gradients(action, center, scale):
    def log_prior(noise):
        return jax.scipy.stats.norm.logpdf(noise).sum()

    def log_likelihood(noise):
        return -action(center + scale @ noise) - log_prior(noise)

    @jax.jit
    def replica(key, num_levels, step_size):
        parameters = {
            "step_size": step_size,
            "inverse_mass_matrix": jnp.ones(len(center)),
            "num_integration_steps": NUM_LEAPFROGS,
        }
        inner = (
            blackjax.hmc.build_kernel(),
            blackjax.hmc.init,
            blackjax.smc.extend_params(parameters),
        )
        smc = blackjax.tempered_smc(log_prior, log_likelihood, *inner, resampling.systematic, 1)

        def step(level, carry):
            power = ((level + 1) / num_levels) ** 1.5
            state, info = smc.step(jax.random.fold_in(key, level + 1), carry[0], power)
            return state, carry[1] + info.log_likelihood_increment

        start = smc.init(
            jax.random.normal(jax.random.fold_in(key, 0), (NUM_PARTICLES, len(center)))
        )
        return jax.lax.fori_loop(0, num_levels, step, (start, 0.0))[1]

    costs, keys = [], jax.random.split(jax.random.key(0), NUM_REPLICAS)
    for num_levels, step_size in itertools.product((8, 48), (0.12, 0.35)):
        variance = np.var([replica(key, num_levels, step_size) for key in keys], ddof=1)
        # The replicas are averaged as integrals, and their logarithms are about normal.
        costs.append(np.expm1(min(variance, 50)) * NUM_PARTICLES * num_levels * NUM_LEAPFROGS)
    return min(costs) / 0.01**2


def main():
    jax.config.update("jax_enable_x64", True)
    fresh.heading("weight", "variables", "steps in a pass", "bridge", "tempered SMC")
    for name, (action, size) in CASES.items():
        model = tb.Model(action, np.full(size, 0.5))
        result = tb.integrate(model, seed=0, num_draws=1000, progress_bar=False)
        tuning = {key: x.values for key, x in result.run.tuning.data_vars.items()}
        steps = int(tuning["bridge_schedule_num_steps"])
        passes = 1 / tuning["bridge_stride"] + tuning["bridge_jump_share"]
        gradients = 4 * 1000 * (tuning["plane_num_steps"] + 2 + 2 * (steps + 1) * passes)
        main_one = np.argmax(tuning["bridge_mixture_log_shares"])
        center, scale = (tuning[f"bridge_mixture_{key}"][main_one] for key in ("centers", "scales"))
        theirs = smc_gradients(action, center, scale if scale.ndim == 2 else np.diag(scale))
        ours = gradients * (result.log_error.real / 0.01) ** 2
        fresh.row(name, size, steps, f"{ours:.1e}", f"{theirs:.1e}")


if __name__ == "__main__":
    main()
