"""The default call beside NumPyro's NUTS, from process start to the same error.

Run on an idle machine: python benchmarks/numpyro_nuts.py [MODEL ...] [--seeds 0 1 2] [--plain]
A long run of NUTS, which is not timed, gives the reference and the errors of a shorter one. NUTS
is then timed with just the draws that make its worst element as good as ours, each error being
taken over the larger of that element's mean and spread. It has its own defaults, float32 and
1,000 steps of warm-up, and runs as four parallel chains and as one; the faster counts. If it
needs over 50,000 draws it gets only those, and the ratio is an upper limit.
``--plain`` adds a row without control variates. The status is 1 if a model misses the reference
by more than chance allows, has a finding, or takes over twice as long.
"""

import argparse
import math
import sys
import time
import warnings

import fresh
import numpy as np
import numpyro
from numpyro_models import MODELS

REFERENCE_DRAWS = 25_000  # of each of four chains
MOST_DRAWS = 50_000  # that are timed; control variates can leave NUTS in need of millions
FALSE_ALARM = 0.0027  # that of three sigma, for all of a model's elements together


def joined(arrays):
    return np.concatenate([np.ravel(arrays[name]) for name in sorted(arrays)]).tolist()


def nuts(name, seed, num_chains, num_draws, is_reference=False):
    numpyro.set_host_device_count(num_chains)
    numpyro.enable_x64(is_reference)
    import jax
    from numpyro.diagnostics import effective_sample_size
    from numpyro.infer import MCMC, NUTS

    model, arguments = MODELS[name]()
    options = {"num_samples": num_draws, "num_chains": num_chains, "progress_bar": False}
    mcmc = MCMC(NUTS(model), num_warmup=1000, **options)
    mcmc.run(jax.random.key(seed), *arguments)
    draws = {k: np.asarray(x, float) for k, x in mcmc.get_samples(group_by_chain=True).items()}
    spread = {k: x.std(axis=(0, 1)) for k, x in draws.items()}
    return {
        "value": joined({k: x.mean(axis=(0, 1)) for k, x in draws.items()}),
        "error": joined({k: spread[k] / effective_sample_size(draws[k]) ** 0.5 for k in draws}),
        "spread": joined(spread),
    }


def ours(name, seed, **options):
    import thimble_blackjax as tb

    warnings.simplefilter("ignore", tb.SamplingWarning)  # the findings go into the table
    model = tb.Model.from_numpyro(*MODELS[name]())
    run = tb.sample(model, seed=seed, progress_bar=False, **options)
    estimates = tb.estimate(run)
    return {
        "value": joined({k: np.real(estimates[k].value) for k in model.observables}),
        "error": joined({k: np.real(estimates[k].error) for k in model.observables}),
        "findings": sorted({finding.code for finding in tb.diagnose(run).findings}),
    }


def measure(side, name, *numbers):
    sides = {
        "default": ours,
        "plain": lambda *given: ours(*given, control_variates=False),
        "nuts": nuts,
        "reference": lambda *given: nuts(*given, is_reference=True),
    }
    return sides[side](name, *map(int, numbers)) | {"cpu": time.process_time()}


def compare(name, side, seed, reference):
    """A row of the table, and whether it meets the targets."""
    from scipy.stats import norm

    def worst(result):
        return np.max(result["error"] / np.maximum(np.abs(reference["value"]), reference["spread"]))

    own = fresh.timed(__file__, side, name, seed)
    needed = 4 * REFERENCE_DRAWS * (worst(reference) / worst(own)) ** 2
    total, bound = min(needed, MOST_DRAWS), "< " * int(needed > MOST_DRAWS)
    rivals = [fresh.timed(__file__, "nuts", name, seed, n, math.ceil(total / n)) for n in (4, 1)]
    misses = np.subtract(own["value"], reference["value"])
    pulls = abs(misses) / np.hypot(own["error"], reference["error"])
    wall, cpu = (own[key] / min(rival[key] for rival in rivals) for key in ("seconds", "cpu"))
    fresh.row(
        *(name + ", no control variates" * (side == "plain"), seed),
        f"{pulls.max():.1f}σ of {len(pulls)}",
        " / ".join(f"{worst(result):.2%}" for result in (own, *rivals)),
        *(" / ".join(f"{x[key]:.1f}" for x in (own, *rivals)) for key in ("seconds", "cpu")),
        *(f"{bound}{wall:.2f}", f"{bound}{cpu:.2f}", ", ".join(own["findings"]) or "none"),
    )
    agrees = pulls.max() < norm.isf(FALSE_ALARM / 2 / len(pulls)) and not own["findings"]
    return agrees and (wall <= 2 or side == "plain")


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("models", nargs="*", help=", ".join(MODELS))
    parser.add_argument("--seeds", nargs="+", type=int, default=[0])
    parser.add_argument("--plain", action="store_true")
    arguments, misses = parser.parse_args(), []
    if unknown := set(arguments.models) - set(MODELS):
        parser.error(f"{unknown.pop()!r} is no model; choose from {', '.join(MODELS)}.")
    fresh.heading(
        *("model", "seed", "largest pull", "worst error: ours / 4 chains / 1 chain"),
        *("seconds", "CPU seconds", "ratio", "ratio of CPU", "findings"),
    )
    for name in arguments.models or MODELS:
        reference = fresh.timed(__file__, "reference", name, 10**6, 4, REFERENCE_DRAWS)
        for side in ["default", *["plain"] * arguments.plain]:
            misses += [name for seed in arguments.seeds if not compare(name, side, seed, reference)]
    sys.exit(f"Missed: {', '.join(dict.fromkeys(misses))}" if misses else 0)


if __name__ == "__main__":
    fresh.serve(measure, main)
