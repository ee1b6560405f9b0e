"""Is a default run ever wrong without saying so? Hundreds of generated integrands ask it.

Run: python benchmarks/integrands.py [--family few] [--first 0] [--kinds cut] [--indices 3 40]
It exits with status 1 on a crash, or on a wrong value without a finding. It does so too if under
90% of the cases of finite variance are right with no finding, or 2 sigma do not cover 92 to 98%.
"""

import argparse
import dataclasses
import functools
import itertools
import multiprocessing
import os
import sys
import time
import traceback
import warnings

import integrand_family
import integrand_frames
import numpy as np

import thimble_blackjax as tb
from thimble_blackjax.run import stopping

FAMILIES = {"many": integrand_frames, "few": integrand_family}
# Faults are mended on the indices below the first reported one.
FIRST_REPORTED, SIZE = 1000, 300
VERDICTS = RIGHT, ALARM, FLAGGED, REFUSED, WRONG, CRASH = (
    "right",
    "right, with a finding",
    "flagged",
    "refused",
    "wrong, no finding",
    "crash",
)
SECONDS = 20.0  # of drawing, in place of the default call's ten minutes
MAX_PULL = 4
LEAST_RIGHT, COVERAGE = 0.9, (0.92, 0.98)
REFERENCE_ACCURACY = 1e-6
NO_VALUE = complex(np.nan, np.nan)


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What a run gave. The note holds its findings' codes, or its exception."""

    index: int
    kind: str
    size: int
    label: str
    has_finite_variance: bool
    reference: complex
    verdict: str
    note: str
    seconds: float
    value: complex = NO_VALUE
    error: complex = NO_VALUE


def pulls(value, error, reference):
    """The deviations of the parts that have noise, in errors; infinite without an error."""
    if not (np.isfinite(value) and np.isfinite(error)):
        return np.full(2, np.inf)
    deviations = np.abs([(value - reference).real, (value - reference).imag])
    # A perfect contour leaves a part with no noise, and the reference's accuracy then decides.
    errors, floor = np.array([error.real, error.imag]), REFERENCE_ACCURACY * abs(reference)
    return (deviations / np.hypot(errors, floor))[np.maximum(errors, deviations) > floor]


def judge(case, seed_offset=0):
    """Run one case with the default call, and class the result."""
    start, idata = time.perf_counter(), None
    facts = (getattr(case, field.name) for field in dataclasses.fields(Outcome)[:6])
    outcome = functools.partial(Outcome, *facts)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The findings go into the table.
            seed = case.index + seed_offset
            idata = tb.sample(case.model(), seed=seed, progress_bar=False, thin_fields=0)
            entry = tb.estimate(idata)["observable"]
            codes = sorted({finding.code for finding in tb.diagnose(idata).findings})
    except Exception as exception:
        # A subclass such as LinAlgError is an accident, and so is a failure to read a finished run.
        is_refusal = idata is None and _is_refusal(exception)
        if not is_refusal:
            traceback.print_exc()
        note = f"{type(exception).__name__}: {exception}"
        return outcome(REFUSED if is_refusal else CRASH, note, time.perf_counter() - start)
    value, error = complex(entry.value), complex(entry.error)
    if pulls(value, error, case.reference).max(initial=0) <= MAX_PULL:
        verdict = ALARM if codes else RIGHT
    else:
        verdict = FLAGGED if codes else WRONG
    return outcome(verdict, ", ".join(codes), time.perf_counter() - start, value, error)


def _is_refusal(exception):
    home = type(exception).__module__.partition(".")[0]
    return isinstance(exception, ValueError) and home in ("builtins", tb.__name__)


def _table(names, rows):
    print("\n| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|")
    for cells in rows:
        texts = (" ".join(str(cell).split()).replace("|", r"\|") for cell in cells)
        print("| " + " | ".join(texts) + " |")


def _coverage(outcomes):
    """The share within 2 sigma, of the real and imaginary parts of the runs without a finding."""
    found = [pulls(o.value, o.error, o.reference) for o in outcomes if o.verdict in (RIGHT, WRONG)]
    return np.mean(np.concatenate(found) <= 2) if sum(map(len, found)) else np.nan


def _summary(label, outcomes):
    counts = [sum(outcome.verdict == verdict for outcome in outcomes) for verdict in VERDICTS]
    seconds = sum(outcome.seconds for outcome in outcomes)
    return label, len(outcomes), *counts, f"{_coverage(outcomes):.1%}", f"{seconds:.0f}"


def _show(number, digits=5):
    return f"{number:.{digits}g}".replace("j", "i") if np.isfinite(number) else "-"


def _details(outcome):
    return (
        *(outcome.index, outcome.kind, outcome.verdict, outcome.label),
        *(_show(outcome.value), _show(outcome.error, 2), _show(outcome.reference)),
        *(outcome.note or "none", f"{outcome.seconds:.1f}"),
    )


def report(outcomes):
    """Print the tables, and return a sentence for each target that was missed."""
    groups = {}
    for label in (lambda o: o.kind, lambda o: f"{o.size} variables"):
        for outcome in sorted(outcomes, key=lambda o: (o.size, o.kind)):
            groups.setdefault(label(outcome), []).append(outcome)
    groups["finite variance"] = finite = [o for o in outcomes if o.has_finite_variance]
    groups["infinite variance"] = [o for o in outcomes if not o.has_finite_variance]
    groups["**total**"] = outcomes
    _table(
        ("kind", "cases", *VERDICTS, "within 2σ", "seconds"),
        [_summary(label, group) for label, group in groups.items() if group],
    )
    if others := [outcome for outcome in outcomes if outcome.verdict != RIGHT]:
        names = "index", "kind", "verdict", "parameters", "value", "error", "reference"
        _table((*names, "findings", "seconds"), map(_details, others))

    indices = {v: [o.index for o in outcomes if o.verdict == v] for v in VERDICTS}
    misses = [f"integrands {indices[v]}: {v}" for v in (WRONG, CRASH) if indices[v]]
    if (right := sum(o.verdict == RIGHT for o in finite)) < LEAST_RIGHT * len(finite):
        misses.append(f"only {right} of {len(finite)} integrands are right with no finding")
    if len(outcomes) >= SIZE and not COVERAGE[0] <= _coverage(finite) <= COVERAGE[1]:
        misses.append(f"2 sigma cover {_coverage(finite):.1%} of the integrands")
    return misses


def _judge_all(family, seed_offset, indices):
    stopping.DEFAULT_SECONDS, outcomes = SECONDS, []
    for index in indices:
        if (case := FAMILIES[family].generate(index)) is None:
            print(f"Case {index} is dropped, because its quadrature does not converge.")
            continue
        outcomes.append(judge(case, seed_offset))
        print(*_details(outcomes[-1]), sep=" | ", file=sys.stderr, flush=True)
    return outcomes


def validate(family="many", indices=None, seed_offset=0, jobs=None):
    """Run these cases, print the tables, and return the targets that were missed."""
    indices = indices or range(FIRST_REPORTED, FIRST_REPORTED + SIZE)
    shape_of = FAMILIES[family].shape_of
    groups = [
        list(group) for _, group in itertools.groupby(sorted(indices, key=shape_of), shape_of)
    ]
    with multiprocessing.get_context("spawn").Pool(jobs or os.cpu_count()) as pool:
        parts = pool.map(functools.partial(_judge_all, family, seed_offset), groups, chunksize=1)
    return report(sorted(itertools.chain(*parts), key=lambda outcome: outcome.index))


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument(
        "--family", choices=FAMILIES, default="many", help="of 1 to 200 variables, or of 1 or 2"
    )
    parser.add_argument("--first", type=int, default=FIRST_REPORTED, help="the first index")
    parser.add_argument("--count", type=int, default=SIZE, help="how many indices from there")
    parser.add_argument("--indices", nargs="+", type=int, help="these in place of those")
    parser.add_argument("--kinds", nargs="+", help="only the cases of these kinds")
    parser.add_argument("--seed-offset", type=int, default=0, help="add this to each run's seed")
    parser.add_argument("--jobs", type=int, help="processes; by default one for each core")
    options = parser.parse_args(arguments)
    family = FAMILIES[options.family]
    indices = options.indices or range(options.first, options.first + options.count)
    indices = [i for i in indices if family.kind_of(i) in (options.kinds or family.RECIPES)]
    if not indices:
        parser.error(f"none of these indices is of these kinds; there are {list(family.RECIPES)}")
    if min(*indices, options.seed_offset) < 0:
        parser.error("the indices and the offset may not be negative")
    misses = validate(options.family, indices, options.seed_offset, options.jobs)
    sys.exit(f"Missed: {'; '.join(misses)}" if misses else 0)


if __name__ == "__main__":
    main()
