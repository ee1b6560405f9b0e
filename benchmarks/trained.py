"""Trained contours: their error bars, their cost, and how far each family carries the phase.

Run: python benchmarks/trained.py [coverage] [cost] [volume] [--out FOLDER]   (default: all three)
"""

import argparse
import time
import warnings
from pathlib import Path

import jax
import lattice_actions as lattices
import matplotlib.pyplot as plt
import numpy as np

import thimble_blackjax as tb
from thimble_blackjax._compile import jit

NUM_SEEDS = 100


def sample(model, seed=0, **options):
    return tb.sample(model, seed=seed, progress_bar=False, thin_fields=0, **options)


def coverage(_):
    """Every seed trains its own contour, and stops at its target."""
    model, pulls, flagged, contours = tb.models.bose_gas(n_time=16, mu=1.2), [], [], set()
    for seed in range(NUM_SEEDS):
        idata = sample(model, seed, target_error={"phi2": 0.004})
        entry = tb.estimate(idata)["phi2"]
        pulls.append((entry.value.real - model.exact["phi2"]) / entry.error.real)
        flagged.append(not tb.diagnose(idata).ok)
        contours.add(idata.attrs["contour"])
    print(
        f"Bose gas, 16 sites, {NUM_SEEDS} seeds: covered {np.mean(np.abs(pulls) <= 2):.0%}, "
        f"mean pull {np.mean(pulls):+.2f}, flagged {np.mean(flagged):.0%}; "
        f"contours: {sorted(contours)}"
    )


def cpu_seconds(step, start, count):
    """Of one step, once it is compiled."""
    run = jit(lambda start, count: jax.lax.fori_loop(0, count, step, start))
    jax.block_until_ready(run(start, 1))
    begun = time.process_time()
    jax.block_until_ready(run(start, count))
    return (time.process_time() - begun) / count


def cost(_):
    """A contour trained on 8 by 8 sites, carried to larger lattices."""
    contour, _ = tb.optimize_contour(
        lattices.bose_gas((8, 8), 1.0), seed=0, families=["linear"], progress_bar=False
    )
    sizes, draws = [], []
    print(
        "| variables | bare gradient, µs | gradient on the contour, µs | ratio | draw, µs |\n"
        + "|---" * 5
        + "|"
    )
    for length in (8, 16, 32, 64):
        model = lattices.bose_gas((length, length), 1.0)
        (state, parameters), _ = tb.warm_up(model, contour=contour).run(jax.random.key(0))
        step, slope = tb.tuned_step(model, parameters), jax.grad(tb.logdensity(model, contour))
        bare_slope = jax.grad(model.action, holomorphic=True)
        position, count = model.unravel(state["position"]), 2_000_000 // model.size
        bare = cpu_seconds(lambda _, z, f=bare_slope: z - 1e-6 * f(z), position + 0.1j, count)
        trained = cpu_seconds(lambda _, x, f=slope: x + 1e-6 * f(x), position, count)
        draw = cpu_seconds(lambda i, s, f=step: f(jax.random.key(i), s)[0], state, count // 8)
        print(
            f"| {model.size} | {bare * 1e6:.1f} | {trained * 1e6:.1f} | {trained / bare:.1f} "
            f"| {draw * 1e6:.0f} |",
            flush=True,
        )
        sizes.append(model.size)
        draws.append(draw)
    print(f"A draw grows as N^{np.polyfit(np.log(sizes), np.log(draws), 1)[0]:.2f}.")


def volume(folder):
    """The one-dimensional gas, with each contour trained once on 32 sites."""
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
    tb.plots.phase_against_volume(runs).figure.savefig(folder / "phase-volume.png", dpi=110)
    tb.plots.training(history).figure.savefig(folder / "training.png", dpi=110)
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
