"""Is a default run ever wrong without saying so? Hundreds of generated integrands ask it.

Run: python benchmarks/integrands.py [--kinds cut wells] [--indices 3 40] [--stride 10]
It exits with status 1 on a crash, on a wrong value without a finding, or if more than 5% of the
right values carry a finding.
"""

import argparse
import dataclasses
import sys
import time
import traceback
import warnings

import numpy as np
from integrand_family import RECIPES, SIZE, Case, generate, kind_of

import thimble_blackjax as tb

VERDICTS = RIGHT, ALARM, FLAGGED, REFUSED, WRONG, CRASH = (
    "right",
    "right, with a finding",
    "flagged",
    "refused",
    "wrong, no finding",
    "crash",
)
NUM_DRAWS, NUM_OSCILLATING_DRAWS = 4000, 1000
MAX_PULL = 4
MAX_ALARM_SHARE = 0.05
REFERENCE_ACCURACY = 1e-6
NO_VALUE = complex(np.nan, np.nan)


@dataclasses.dataclass(frozen=True)
class Outcome:
    """What a run gave. The note holds its findings' codes, or its exception."""

    case: Case
    verdict: str
    note: str
    seconds: float
    value: complex = NO_VALUE
    error: complex = NO_VALUE


def pulls(value, error, reference):
    """The deviations of the real and the imaginary part in errors; infinite without an error."""
    if not (np.isfinite(value) and np.isfinite(error)):
        return np.full(2, np.inf)
    difference = value - reference
    # A perfect contour leaves a part with no noise, and the reference's accuracy then decides.
    errors = np.hypot([error.real, error.imag], REFERENCE_ACCURACY * abs(reference))
    return np.abs([difference.real, difference.imag]) / errors


def judge(case, seed_offset=0):
    """Run one case with the default call, and class the result."""
    start = time.perf_counter()
    num_draws = NUM_OSCILLATING_DRAWS if case.kind == "oscillating" else NUM_DRAWS
    options = {"progress_bar": False, "thin_fields": 0, "num_draws": num_draws}
    idata = None
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # The findings go into the table.
            idata = tb.sample(case.model(), seed=case.index + seed_offset, **options)
            entry = tb.estimate(idata)["observable"]
            codes = sorted({finding.code for finding in tb.diagnose(idata).findings})
    except Exception as exception:
        # A subclass such as LinAlgError is an accident, and so is a failure to read a finished run.
        is_refusal = idata is None and _is_refusal(exception)
        if not is_refusal:
            traceback.print_exc()
        note = f"{type(exception).__name__}: {exception}"
        return Outcome(case, REFUSED if is_refusal else CRASH, note, time.perf_counter() - start)
    value, error = complex(entry.value), complex(entry.error)
    if pulls(value, error, case.reference).max() <= MAX_PULL:
        verdict = ALARM if codes else RIGHT
    else:
        verdict = FLAGGED if codes else WRONG
    return Outcome(case, verdict, ", ".join(codes), time.perf_counter() - start, value, error)


def _is_refusal(exception):
    home = type(exception).__module__.partition(".")[0]
    return isinstance(exception, ValueError) and home in ("builtins", tb.__name__)


def _table(names, rows):
    print("\n| " + " | ".join(names) + " |\n" + "|---" * len(names) + "|")
    for cells in rows:
        texts = (" ".join(str(cell).split()).replace("|", r"\|") for cell in cells)
        print("| " + " | ".join(texts) + " |")


def _summary(label, outcomes):
    counts = [sum(outcome.verdict == verdict for outcome in outcomes) for verdict in VERDICTS]
    figures = ["-"] * 3
    if unflagged := [outcome for outcome in outcomes if outcome.verdict in (RIGHT, WRONG)]:
        covered = [pulls(o.value, o.error, o.case.reference) <= 2 for o in unflagged]
        relative = np.median([abs(o.error) / abs(o.case.reference) for o in unflagged])
        figures = [*(f"{share:.1%}" for share in np.mean(covered, axis=0)), f"{relative:.2%}"]
    return label, len(outcomes), *counts, *figures, f"{sum(o.seconds for o in outcomes):.0f}"


def _show(number, digits=5):
    return f"{number:.{digits}g}".replace("j", "i") if np.isfinite(number) else "-"


def _details(outcome):
    case = outcome.case
    settings = case.parameters | {"start": case.start}
    if case.is_rescaled:
        settings |= {"scales": case.scales, "constant": case.constant}
    arguments = ", ".join(f"{name}={value}" for name, value in settings.items())
    return (
        *(case.index, case.kind, outcome.verdict, f"{case.template.__name__}: {arguments}"),
        *(_show(outcome.value), _show(outcome.error, 2), _show(case.reference)),
        *(outcome.note or "none", f"{outcome.seconds:.1f}"),
    )


def report(outcomes):
    """Print the tables, and return a sentence for each target that was missed."""
    groups = {kind: [o for o in outcomes if o.case.kind == kind] for kind in RECIPES}
    groups["**total**"] = outcomes
    groups["of which rescaled"] = [outcome for outcome in outcomes if outcome.case.is_rescaled]
    _table(
        ("kind", "cases", *VERDICTS, "Re within 2σ", "Im within 2σ", "median error", "seconds"),
        [_summary(label, group) for label, group in groups.items() if group],
    )
    print("\nCoverage and the median relative error are those of the runs without a finding.")
    if others := [outcome for outcome in outcomes if outcome.verdict != RIGHT]:
        names = "index", "kind", "verdict", "parameters", "value", "error", "reference"
        _table((*names, "findings", "seconds"), map(_details, others))

    indices = {v: [o.case.index for o in outcomes if o.verdict == v] for v in VERDICTS}
    misses = [f"integrands {indices[v]}: {v}" for v in (WRONG, CRASH) if indices[v]]
    alarms, right = len(indices[ALARM]), len(indices[ALARM]) + len(indices[RIGHT])
    if alarms > MAX_ALARM_SHARE * right:
        misses.append(f"{alarms} of {right} right integrands carry a finding")
    return misses


def validate(indices=range(SIZE), seed_offset=0, plain_units=False):
    """Run these cases, print the tables, and return the targets that were missed."""
    outcomes = []
    for index in indices:
        if (case := generate(index)) is None:
            print(f"Case {index} is dropped, because its quadrature does not converge.")
            continue
        outcome = judge(case.in_plain_units() if plain_units else case, seed_offset)
        print(f"{index} {case.kind}: {outcome.verdict}, {outcome.seconds:.1f} s", file=sys.stderr)
        outcomes.append(outcome)
    return report(outcomes)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--kinds", nargs="+", choices=RECIPES, default=list(RECIPES))
    parser.add_argument(
        "--indices", nargs="+", type=int, default=range(SIZE), help=f"fresh cases from {SIZE} on"
    )
    parser.add_argument("--stride", type=int, default=1, help="run every so many of those chosen")
    parser.add_argument("--seed-offset", type=int, default=0, help="add this to each run's seed")
    parser.add_argument(
        "--plain-units", action="store_true", help="set the scales to 1 and the constant to 0"
    )
    options = parser.parse_args(arguments)
    if options.stride < 1 or min(*options.indices, options.seed_offset) < 0:
        parser.error("the stride must be positive, and the indices and the offset not negative")
    indices = [index for index in options.indices if kind_of(index) in options.kinds]
    if not indices:
        parser.error("none of these indices is of these kinds")
    misses = validate(indices[:: options.stride], options.seed_offset, options.plain_units)
    sys.exit(f"Missed: {'; '.join(misses)}" if misses else 0)


if __name__ == "__main__":
    main()
