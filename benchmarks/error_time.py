"""The error that a wait buys, for four ways to the condensate at the paper's point.

Run on an idle machine: python benchmarks/error_time.py [--out error-time.png]
Each point is a run of its own, with its own seed, timed from process start with no compilation
cache.
"""

import argparse
import warnings
from concurrent.futures import ThreadPoolExecutor

from fresh import heading, row, serve, timed

import thimble_blackjax as tb

# The draws a chain of each run.
WAYS = {
    "tb.sample, default": (1000, 16_000, 250_000, 2_000_000),
    "NUTS, shifted plane": (1000, 16_000, 250_000, 1_000_000),
    "NUTS, real plane": (4000, 32_000, 250_000, 1_000_000),
    "tb.sample, flow_time=0.5": (250, 1500, 6000),
}
# The baseline's best. On periodic variables a fast trajectory never turns, so the default depth of
# 10 costs ten times as much or more.
NUTS_DEPTH = 3


def nuts(model, shift, seed, num_draws):
    """Four chains of BlackJAX's NUTS on two threads, reweighted."""
    import blackjax
    import jax
    import jax.numpy as jnp
    import numpy as np

    from thimble_blackjax.stats.ratio import reweight

    def logdensity(x):
        return -model.action(x + 1j * shift).real

    @jax.jit
    def chain(key):
        warm_key, key = jax.random.split(key)
        adaptation = blackjax.window_adaptation(
            blackjax.nuts, logdensity, max_num_doublings=NUTS_DEPTH
        )
        (state, parameters), _ = adaptation.run(warm_key, jnp.zeros(model.size), 500)

        def draw(state, key):
            state, _ = blackjax.nuts(logdensity, **parameters).step(key, state)
            field = state.position + 1j * shift
            weight = jnp.exp(-1j * model.action(field).imag)
            return state, (weight * model.observables["condensate"](field), weight)

        return jax.lax.scan(draw, state, jax.random.split(key, num_draws))[1]

    jax.config.update("jax_enable_x64", True)
    keys = jax.random.split(jax.random.key(seed), 4)
    compiled = chain.lower(keys[0]).compile()
    with ThreadPoolExecutor(2) as pool:
        draws = list(pool.map(lambda key: np.array(compiled(key)), keys))
    return reweight(*np.swapaxes(draws, 0, 1))


def measure(way, seed, num_draws):
    model, seed, num_draws = tb.models.thirring(), int(seed), int(num_draws)
    if way.startswith("NUTS"):
        entry = nuts(model, model.shift if "shifted" in way else 0.0, seed, num_draws)
    else:
        warnings.simplefilter("ignore", tb.SamplingWarning)
        options = {"flow_time": 0.5} if "flow_time" in way else {}
        idata = tb.sample(
            model, seed=seed, num_draws=num_draws, thin_fields=0, progress_bar=False, **options
        )
        entry = tb.estimate(idata)["condensate"]
    error = float(entry.error.real)
    return {"error": error, "pull": float(entry.value.real - model.exact["condensate"]) / error}


def plot(curves, path):
    import matplotlib.pyplot as plt

    plt.style.use("thimble_blackjax.plots.style")
    figure, ax = plt.subplots()
    for (way, points), marker in zip(curves.items(), "osD^", strict=True):
        ax.loglog(*zip(*points, strict=True), f"{marker}-", label=way)
    ticks = [5, 10, 20, 50, 100, 200]
    ax.set_xticks(ticks, map(str, ticks))
    ax.tick_params(axis="x", which="minor", labelbottom=False)
    ax.set(xlabel="seconds from process start", ylabel="error of the condensate")
    figure.legend(loc="outside upper center", ncols=2)
    figure.savefig(path)


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", default="error-time.png")
    out, curves = parser.parse_args().out, {way: [] for way in WAYS}
    heading("way", "draws a chain", "seconds", "error", "pull")
    for way, lengths in WAYS.items():
        for seed, length in enumerate(lengths):
            run = timed(__file__, way, seed, length)
            curves[way].append((run["seconds"], run["error"]))
            row(way, length, f"{run['seconds']:.1f}", f"{run['error']:.2g}", f"{run['pull']:+.1f}σ")
    plot(curves, out)


if __name__ == "__main__":
    serve(measure, main)
