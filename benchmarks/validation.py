"""Is the number right, is its error bar honest, and are wrong runs flagged?

Run: python benchmarks/validation.py [models] [paper] [coverage] [flags] [family]   (default: all)
It prints the tables of docs/benchmarks.md, and exits with status 1 if a row is wrong or flagged.
"""

import sys
import time
import warnings

import integrands
import jax.numpy as jnp
import numpy as np
from scipy import stats

import thimble_blackjax as tb

NUM_SEEDS = 200
misses = []


def sample(model, seed=0, **options):
    start = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the findings go into the tables
        idata = tb.sample(model, seed=seed, progress_bar=False, thin_fields=0, **options)
    codes = sorted({finding.code for finding in tb.diagnose(idata).findings})
    return idata, tb.estimate(idata), codes, time.process_time() - start


def pulls(entry, exact):
    """Deviations in errors, of the real parts and then of the imaginary ones."""
    difference = np.ravel(entry.value - exact)
    error = np.ravel(entry.error)
    return np.append(difference.real / (error.real + 1e-12), difference.imag / (error.imag + 1e-12))


def largest_by_chance(count):
    """The pull that the largest of ``count`` passes as rarely as a single one passes 3."""
    return stats.norm.isf(stats.norm.sf(3) / count)


def header(*names):
    print("\n| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|")


def row(is_sound, *cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)
    if not is_sound:
        misses.append(cells[0])


def show(number):
    number = complex(number)
    return f"{number.real:.5g}" if number.imag == 0 else f"{number:.5g}".replace("j", "i")


def models():
    """`tb.sample(model, seed=0)`. The pull is the largest of all observables' parts."""
    cases = [(name, {}, 0.02) for name in tb.models.SHIPPED if name != "thirring"]
    cases += [("thirring", {"mu": mu}, 0.02) for mu in (0.8, 0.9, 1.0, 1.1, 1.2, 1.3, 1.4)]
    cases += [("thirring", {"g2": 0.5, "mu": 1.7}, 0.05)]
    header(
        *("model", "phase, real plane", "phase", "contour", "first observable", "exact"),
        *("error", "largest pull", "limit", "findings", "CPU s"),
    )
    for name, parameters, target in cases:
        model = tb.models.SHIPPED[name](**parameters)
        idata, estimates, codes, seconds = sample(model)
        first = next(iter(model.exact))
        entry, exact = estimates[first], np.ravel(model.exact[first])
        error = np.ravel(entry.error)
        relative = np.max(np.maximum(error.real, error.imag) / abs(exact))
        found = np.concatenate([pulls(estimates[key], value) for key, value in model.exact.items()])
        pull, limit = abs(found).max(), largest_by_chance(found.size)
        row(
            pull <= limit and relative <= target and not codes,
            name + "".join(f", {key} = {value}" for key, value in parameters.items()),
            real_plane_phase(model),
            f"{abs(estimates['average_phase'].value):.2f}",
            idata.attrs["contour"],
            f"{first} = {entry}" if exact.size == 1 else f"{first}[0] = {show(entry.value[0])}",
            *(show(exact[0]), f"{relative:.1%}", f"{pull:.1f}σ", f"{limit:.1f}σ"),
            *(", ".join(codes) or "none", f"{seconds:.0f}"),
        )


def real_plane_phase(model):
    try:
        phase = sample(model, flow_time=0, plane="real", num_draws=10_000)[1]["average_phase"]
    except ValueError:
        return "no decay"
    size, noise = abs(phase.value), 4 * abs(phase.error)
    return f"{size:.2f}" if size > noise else f"< {size + noise:.2f}"


def paper():
    """The paper's point at flow time 0.5, at an error that would show a bias from the rims."""
    model = tb.models.thirring()
    header("condensate", "exact", "pull", "R-hat", "findings", "CPU s")
    options = {"flow_time": 0.5, "method": "tempered", "target_error": {"condensate": 0.002}}
    idata, estimates, codes, seconds = sample(model, **options)
    entry = estimates["condensate"]
    pull = abs(pulls(entry, entry.exact)).max()
    row(
        pull <= 3 and entry.error.real <= 0.002 and not codes,
        *(entry, show(entry.exact), f"{pull:.1f}σ", f"{entry.r_hat:.2f}"),
        *(", ".join(codes) or "none", f"{seconds:.0f}"),
    )
    stats = idata.sample_stats
    cost = entry.error.real**2 * float(stats["flow_evaluations"].sum())
    print(
        f"\nTempered: error² × solves = {cost:.1f}, acceptance "
        f"{float(stats['acceptance_rate'].mean()):.0%}, "
        f"failed transitions {float(stats['transition_failed'].mean()):.2%}."
    )


def several_thimbles():
    def determinant(x):
        return 1 + 3 * jnp.exp(1j * x)

    return tb.Model(
        lambda x: 0.1 * x**2 - jnp.log(determinant(x)),
        0.0,
        {"inverse": lambda x: 1 / determinant(x)},
        exact={"inverse": 1 / (1 + 3 * np.exp(-2.5))},
    )


def coverage():
    """How often two errors cover the truth, and how often a sound run is flagged."""
    header("model", "options", "seeds", "covered", "mean pull", "flagged", "CPU s")
    for name, model, options in (
        ("one_link", tb.models.one_link(), {}),
        ("thirring, n_sites = 4", tb.models.thirring(n_sites=4, g2=0.5), {"num_draws": 500}),
        ("several thimbles", several_thimbles(), {"flow_time": 2.0, "num_draws": 250}),
    ):
        first = next(iter(model.exact))
        found, flagged, total = [], [], 0.0
        for seed in range(NUM_SEEDS):
            _, estimates, codes, seconds = sample(model, seed, **options)
            found.append(pulls(estimates[first], model.exact[first])[0])
            flagged.append(bool(codes))
            total += seconds
        covered = np.mean(np.abs(found) <= 2)
        row(
            0.92 <= covered <= 0.98 and np.mean(flagged) <= 0.05,
            *(name, ", ".join(f"`{key}={value}`" for key, value in options.items()) or "defaults"),
            *(NUM_SEEDS, f"{covered:.1%}", f"{np.mean(found):+.2f}", f"{np.mean(flagged):.1%}"),
            f"{total:.0f}",
        )


def flags():
    """Hopeless sign problems must be flagged, and give no ratio."""
    header("run", "average phase", "condensate", "findings")
    for name, n_sites, options in (
        ("16 sites, real plane", 16, {"flow_time": 0, "plane": "real", "num_draws": 20_000}),
        ("96 sites, best shift", 96, {"flow_time": 0, "num_draws": 5000}),
    ):
        _, estimates, codes, _ = sample(tb.models.thirring(n_sites, g2=0.5, mu=1.7), **options)
        cells = estimates["average_phase"], estimates["condensate"], ", ".join(codes) or "none"
        row("sign_problem" in codes, f"thirring, g2 = 0.5, mu = 1.7, {name}", *cells)


def family():
    """Hundreds of generated integrands, each with a value by quadrature."""
    misses.extend(integrands.validate())


if __name__ == "__main__":
    parts = {part.__name__: part for part in (models, paper, coverage, flags, family)}
    if unknown := set(sys.argv[1:]) - set(parts):
        sys.exit(f"{unknown.pop()!r} is no part of the validation; choose from {', '.join(parts)}.")
    for name in sys.argv[1:] or parts:
        parts[name]()
    sys.exit(f"Missed: {'; '.join(misses)}" if misses else 0)
