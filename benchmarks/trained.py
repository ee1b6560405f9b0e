"""Trained contours: their error bars, their cost, and how far each family carries the phase.

Run: python benchmarks/trained.py [coverage] [cost] [volume] [--out FOLDER]   (default: all three)
"""

import argparse
import timeit
import warnings
from functools import partial
from pathlib import Path

import jax
import lattice_actions as lattices
import matplotlib.pyplot as plt
import numpy as np

import thimble_blackjax as tb
from thimble_blackjax._core.compiling import jit
from thimble_blackjax.samplers.hmc import jitter
from thimble_blackjax.storage.flat_view import from_parameters

NUM_SEEDS = 400
GOAL = 0.001  # one that the first check meets would not test the rule for stopping


def sample(model, seed=0, **options):
    return tb.sample(model, seed=seed, progress_bar=False, thin_fields=0, **options)


def coverage(_):
    """Every seed trains its own contour, and stops at its target."""
    model, pulls, flagged, contours = tb.models.bose_gas(n_time=16, mu=1.0), [], [], set()
    lengths = []
    for seed in range(NUM_SEEDS):
        idata = sample(model, seed, target_error={"phi2": GOAL})
        entry = tb.estimate(idata)["phi2"]
        pulls.append((entry.value.real - model.exact["phi2"]) / entry.error.real)
        flagged.append(not tb.diagnose(idata).ok)
        contours.add(idata.attrs["contour"])
        lengths.append(idata.sample_stats.sizes["draw"])
    print(
        f"Bose gas, 16 sites, {NUM_SEEDS} seeds: covered {np.mean(np.abs(pulls) <= 2):.0%}, "
        f"mean pull {np.mean(pulls):+.2f}, flagged {np.mean(flagged):.0%}; "
        f"stopped after {min(lengths)} to {max(lengths)} stored draws a chain; "
        f"contours: {sorted(contours)}"
    )


def seconds(step, start, data, count):
    """Of one step, once it is compiled; the least of several timings."""
    run = jit(lambda *given: jax.lax.fori_loop(0, count, partial(step, given[1]), given[0]))
    jax.block_until_ready(run(start, data))
    once = partial(timeit.timeit, lambda: jax.block_until_ready(run(start, data)), number=1)
    return min(once() for _ in range(5)) / count


def draw_seconds(setup, state, num_steps, count):
    """Of a draw with this many leapfrog steps, as a run makes it."""
    setup = setup._replace(sampler=setup.sampler.replace(num_integration_steps=num_steps))
    return seconds(lambda setup, i, x: setup.draw(jax.random.key(i), x)[0], state, setup, count)


def cost(_):
    """A leapfrog step and a draw; run it on one core. One contour serves all the lattices."""
    contour, _ = tb.optimize_contour(
        lattices.bose_gas((8, 8), 1.0), seed=0, families=["linear"], progress_bar=False
    )
    sizes, draws = [], []
    print("| variables | bare gradient, µs | step, µs | ratio | draw, µs |\n" + "|---" * 5 + "|")
    for length in (8, 16, 32, 64):
        model = lattices.bose_gas((length, length), 1.0)
        (state, parameters), _ = tb.warm_up(model, contour=contour).run(jax.random.key(0))
        setup, count = from_parameters(parameters).setup(model.flat, contour), 2**17 // model.size
        field = state["position"] + 0.1j
        bare = seconds(lambda flat, _, z: z - 1e-6 * flat.gradient(z), field, model.flat, 8 * count)
        tuned = setup.sampler.num_integration_steps
        draw, longer = (draw_seconds(setup, state, tuned + more, count) for more in (0.0, 40.0))
        step = (longer - draw) / (40 * np.mean(jitter(0.5, np.linspace(0, 1))[1]))
        print(
            f"| {model.size} | {bare * 1e6:.1f} | {step * 1e6:.1f} | {step / bare:.1f} "
            f"| {draw * 1e6:.0f} |",
            flush=True,
        )
        sizes.append(model.size)
        draws.append(draw)
    print(f"A draw grows as N^{np.polyfit(np.log(sizes), np.log(draws), 1)[0]:.2f}.")


def volume(folder):
    """The one-dimensional gas, with each contour trained once on 32 sites."""
    plt.style.use("thimble_blackjax.plots.style")
    small, options = lattices.bose_gas((32,), 1.0), {"seed": 0, "progress_bar": False}
    linear, _ = tb.optimize_contour(small, families=["linear"], **options)
    local, history = tb.optimize_contour(small, families=["linear", "coupling"], **options)
    contours = {
        "real plane, and any shift": tb.contours.Plane(),
        "linear": linear,
        local.label.removeprefix("shift + "): local,
    }
    models = [lattices.bose_gas((length,), 1.0) for length in (16, 32, 64, 256, 700)]
    runs = {
        label: [sample(model, contour=c, num_draws=2500) for model in models]
        for label, c in contours.items()
    }
    tb.plots.phase_against_volume(runs).figure.savefig(folder / "phase-volume.png")
    tb.plots.training(history).figure.savefig(folder / "training.png")
    plt.close("all")


if __name__ == "__main__":
    parts = {part.__name__: part for part in (coverage, cost, volume)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--out", type=Path, default=Path("."), help="where the figures go")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"{unknown.pop()!r} is no part; choose from {', '.join(parts)}.")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    for name in arguments.parts or parts:
        parts[name](arguments.out)
