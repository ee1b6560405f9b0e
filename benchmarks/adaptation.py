"""The pilot's tuning beside BlackJAX's: python benchmarks/adaptation.py

The first table starts each chain's step size off by a factor of 3, as a step of training may leave
it, and gives the root mean square of log(step / best step) after some trajectories. The second
gives the CPU seconds to tune on one more contour, compilation included.
"""

import time

import blackjax
import fresh
import jax
import lattice_actions as lattices
import numpy as np
from blackjax.adaptation.step_size import dual_averaging_adaptation

import thimble_blackjax as tb
from thimble_blackjax.warmup.pilot.chains import MEDIUM, SLOW, TARGET_ACCEPTANCE
from thimble_blackjax.warmup.pilot.start import settled_chains

MODELS = {
    "one_link": tb.models.one_link,
    "thirring": tb.models.thirring,
    "gas-8x8": lambda: lattices.bose_gas((8, 8), 1.5),
}
LENGTHS = (5, 15, 45)


def ours(chains, steps, count):
    chains.step_sizes = steps
    chains.run(2 * count // 3, MEDIUM)
    chains.run(count - 2 * count // 3, SLOW)
    return chains.step_sizes


def dual_averaging(chains, steps, count):
    init, update, final = map(jax.vmap, dual_averaging_adaptation(TARGET_ACCEPTANCE))
    state = init(steps)
    for _ in range(count):
        state = update(state, chains.trajectory(np.exp(state.log_step_size)))
    return np.asarray(final(state))


def settled(model, shift):
    plane = tb.contours.Plane(np.full(model.size, shift))
    return settled_chains(model.flat, plane, np.random.default_rng(0), None)


def seconds(function, *arguments):
    start = time.process_time()
    jax.block_until_ready(function(*arguments))
    return f"{time.process_time() - start:.1f}"


def window(model):
    logdensity = tb.logdensity(model, tb.contours.Plane(0.05))
    adaptation = blackjax.window_adaptation(blackjax.hmc, logdensity, num_integration_steps=4)
    return adaptation.run(jax.random.key(0), model.initial_position, 200)


def main():
    jax.config.update("jax_enable_x64", True)
    models = {name: make() for name, make in MODELS.items()}
    fresh.row("model", "rule", *(f"after {count}" for count in LENGTHS))
    for name, model in models.items():
        chains = settled(model, 0.0)
        chains.run(100, SLOW)
        best = np.median(chains.step_sizes)
        steps = best * np.resize([3, 1 / 3], len(chains.step_sizes))
        for rule in (ours, dual_averaging):
            misses = (np.log(rule(chains, steps, count) / best) for count in LENGTHS)
            fresh.row(name, rule.__name__, *(f"{np.sqrt(np.mean(x**2)):.2f}" for x in misses))
    fresh.row("model", "the pilot's chains", "one chain of window_adaptation")
    for name, model in models.items():
        fresh.row(name, seconds(settled, model, 0.05), seconds(window, model))


if __name__ == "__main__":
    main()
