"""Reasons to distrust a run, each with its remedy. docs/results.md gives the thresholds."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator

import numpy as np

from thimble_blackjax._core import lazy_xarray as xr
from thimble_blackjax._core.findings import Finding
from thimble_blackjax._core.types import Json
from thimble_blackjax.measure.batches import OBSERVABLE, Arrays, Rows
from thimble_blackjax.measure.readings import LOGS, readings_of
from thimble_blackjax.model.signature import same_model
from thimble_blackjax.results import consistency
from thimble_blackjax.results.consistency import Surface
from thimble_blackjax.results.container import (
    BATCHES,
    Groups,
    Run,
    batch_size_of,
    check_of,
    description_of,
)
from thimble_blackjax.results.estimate import (
    AVERAGE_PHASE,
    Analysis,
    Estimate,
    Estimates,
    Runs,
    checked_groups,
    runs_in,
)
from thimble_blackjax.results.findings import Diagnosis
from thimble_blackjax.results.move_checks import move_findings
from thimble_blackjax.results.remedies import remedy
from thimble_blackjax.results.tail_checks import tail_findings
from thimble_blackjax.results.thimbles import thimble_findings
from thimble_blackjax.stats.ratio import MAX_PHASE_ERROR, MIN_DRAWS, is_resolved, mean_of

MAX_R_HAT = 1.05
MIN_ESS = 100
# The average phase only has to be told from zero; a ratio's own R-hat and ESS cover its noise.
_PHASE_LIMITS = (1.15, 25)
_LEVEL_LIMIT = 1.3  # R-hat of the log-density, which needs no error bar of its own
# Share of failed transitions above which the rim of a thimble is missed enough to bias a mean.
_MAX_FAILED_TRANSITIONS = 0.02
# A step into a zero of the weight is an ordinary rejection, harmless until most steps are such.
_MAX_FAILED_SOLVES = 0.5

# The bias, in standard deviations of an observable, over the share of draws that diverged. The
# region that is missed weighs more than its rim, which is all that the chains see.
_BIAS_PER_SHARE = 20.0
# The worldvolume never shortens its steps, so its trajectories also diverge at harmless walls.
_WORLDVOLUME_BIAS_PER_SHARE = 2.0


def _extreme(estimates: Estimates, key: str, pick: Callable, default: float) -> tuple[float, str]:
    """The ``min`` or ``max`` of one attribute over all elements, with that element's name."""
    found = []
    for name, entry in estimates.items():
        numbers = np.asarray(getattr(entry, key))
        if np.isnan(numbers).all():
            continue
        number = pick(np.nanmin(numbers), np.nanmax(numbers))
        # Ties go by name. Settling one axis at a time spares naming every element.
        tied = np.argwhere(numbers == number)
        for axis in range(numbers.ndim):
            end = "]" if axis == numbers.ndim - 1 else ","
            _, index = pick((f"{i}{end}", i) for i in np.unique(tied[:, axis]).tolist())
            tied = tied[tied[:, axis] == index]
        found.append((float(number), estimates._elements.name(name, tied[0].tolist())))
    return pick(found, default=(default, ""))


def _least_factor(phase: Estimate) -> float:
    """How many times the draws it takes to know the phase well, were it at its upper limit."""
    noise = max(phase.error.real, phase.error.imag)
    return (noise / (MAX_PHASE_ERROR * (abs(phase.value) + 2 * noise))) ** 2


def _value_findings(estimates: Estimates) -> Iterator[Finding]:
    broken = [name for name, entry in estimates.items() if not np.isfinite(entry.value).all()]
    phase = estimates[AVERAGE_PHASE]
    if broken:
        yield Finding(
            "not_finite",
            f"{', '.join(map(repr, broken))} is NaN or infinite on some draws.",
        )
    if np.isfinite(phase.error) and not is_resolved(phase.value, phase.error):
        yield Finding(
            "sign_problem",
            f"The average phase, {phase}, is compatible with zero, so no ratio is determined. "
            f"An answer would take at least {_least_factor(phase):.0f} times as long as this run.",
        )


def _stuck_findings(stats: xr.Dataset, further: Iterable[np.ndarray]) -> Iterator[Finding]:
    series = [stats["lp"].values, stats["phase"].values, *further]
    stuck = [
        int(chain)
        for row, chain in enumerate(stats["chain"].values)
        if all((values[row] == values[row, 0]).all() for values in series)
    ]
    if stuck:
        yield Finding("stuck", f"Chains {stuck} never moved.")


def _mixing_findings(estimates: Estimates, max_r_hat: float, min_ess: int) -> Iterator[Finding]:
    r_hat, name = _extreme(estimates, "r_hat", max, 1.0)
    if r_hat > max_r_hat:
        yield Finding(
            "r_hat",
            f"The chains disagree on reweighted {name!r}: R-hat is {r_hat:.3f}, above {max_r_hat}.",
        )
    ess, name = _extreme(estimates, "ess", min, math.inf)
    if ess < min_ess:
        yield Finding(
            "low_ess",
            f"Reweighted {name!r} has {ess:.0f} effective draws; below {min_ess} its error is "
            "itself uncertain.",
            f"Draw at least {math.ceil(2 * MIN_ESS / max(ess, 1))} times as many.",
        )


def _unvaried_findings(unvaried: Arrays, estimates: Estimates) -> Iterator[Finding]:
    if unvaried:
        name, mask = next(iter(unvaried.items()))
        others = sum(int(mask.sum()) for mask in unvaried.values()) - 1
        more = f" The same holds for {others} more." * bool(others)
        element = estimates._elements.name(name, np.argwhere(mask)[0].tolist())
        yield Finding(
            "unvaried",
            f"{element!r} depends on the position, but "
            f"has changed too seldom, if at all, to have an error.{more}",
            "Draw more. For a rare event, integrate over its region alone, with bounds and "
            "tb.integrate. If the value is constant, write it as a number.",
        )


def _repeat_findings(factor: float) -> Iterator[Finding]:
    if factor > 1:
        yield Finding(
            "repeated_draws",
            f"The run holds its draws {factor:.2g} times over. The errors of tb.estimate count "
            "each once, but those of ArviZ do not.",
            "Select each chain and draw once, and give every chain a seed of its own.",
        )


def _level_findings(stats: xr.Dataset, runs: Runs) -> Iterator[Finding]:
    """Far out in a funnel's mouth an observable can look settled while the action does not."""
    for own, _ in runs:
        if (r_hat := mean_of(stats["lp"].values[own]).r_hat) > _LEVEL_LIMIT:
            yield Finding(
                "r_hat",
                f"The chains disagree on the action: R-hat is {r_hat:.2f}, above {_LEVEL_LIMIT}.",
            )


def _failed_shares(stats: xr.Dataset) -> tuple[float, float | None]:
    """The shares of flow solves, and of tempered transitions if there are any, that failed."""
    # On the worldvolume, what fails is the solve of a whole trajectory.
    attempts = "num_trajectories" if "num_trajectories" in stats else "flow_evaluations"
    failed, solves = (float(stats[key].sum()) for key in ("failed_solves", attempts))
    transitions = float(stats["transition_failed"].mean()) if "transition_failed" in stats else None
    return failed / max(solves, failed, 1), transitions


def _failure_findings(stats: xr.Dataset) -> Iterator[Finding]:
    limits = {"flow solves": _MAX_FAILED_SOLVES, "tempered transitions": _MAX_FAILED_TRANSITIONS}
    for share, (what, limit) in zip(_failed_shares(stats), limits.items(), strict=True):
        if share is not None and share > limit + 2 * math.sqrt(limit / stats["phase"].size):
            yield Finding(
                "failed_solves",
                f"{share:.1%} of {what} failed. They fail next to zeros of the weight, so the "
                "chains may miss the rims of thimbles, which biases the estimates.",
            )


@np.errstate(all="ignore")
def _finest_precision(analysis: Analysis) -> float:
    """The largest ratio of a quantity's spread over single draws to the error of its mean."""
    estimates, records = analysis.estimates, analysis.rows
    draws = {AVERAGE_PHASE: np.exp(1j * records["phase"])}
    draws |= {name: records[OBSERVABLE + name] for name in records.observables}
    ratios = [np.std(x / np.abs(estimates[name].error), axis=(0, 1)) for name, x in draws.items()]
    ratios += [1 / np.abs(entry.error) for name, entry in estimates.items() if name in LOGS]
    finest = max(np.max(ratio, initial=0.0, where=np.isfinite(ratio)) for ratio in ratios)
    # A sign problem magnifies a bias as it does an error.
    return float(finest / np.abs(estimates[AVERAGE_PHASE].value))


def _divergence_findings(groups: Groups, analysis: Analysis) -> Iterator[Finding]:
    """Our own divergences count if they could bias a mean by its error, another sampler's all."""
    stats = groups["sample_stats"]
    if "diverging" not in stats or not stats["diverging"].any():
        return
    share = float(groups.get(BATCHES, stats).get("diverging", stats["diverging"]).mean())
    is_ours = all("sampler" in report for _, report in analysis.runs)
    bias = _WORLDVOLUME_BIAS_PER_SHARE if "num_trajectories" in stats else _BIAS_PER_SHARE
    if is_ours and bias * share * _finest_precision(analysis) < 1:
        return
    total = stats["diverging"].size * batch_size_of(groups)
    yield Finding(
        "divergences",
        f"In {round(share * total):,} of {total:,} draws a trajectory diverged, so the chains may "
        "miss a narrow part of the weight, such as the neck of a funnel.",
        "Change variables so that the weight is about as wide everywhere: write a variable of "
        "scale s as s times one of scale 1." + " Or take shorter steps." * (not is_ours),
    )


def _surfaces(groups: Groups, estimates: Estimates) -> list[Surface]:
    """The estimates of each run merged into ``groups``."""
    runs, surfaces = runs_in(groups), []
    for own, report in runs:
        if len(runs) > 1:
            run = {name: g.isel(chain=own, missing_dims="ignore") for name, g in groups.items()}
            estimates = Analysis.of(checked_groups(run)).plain
        surfaces.append(Surface.of_run(estimates, report))
    return surfaces


def _cauchy_findings(
    groups: Groups, estimates: Estimates, others: list[Groups]
) -> Iterator[Finding]:
    surfaces = _surfaces(groups, estimates)
    pairs = [
        (surface, Surface.of_pilot(pilot))
        for surface, (_, report) in zip(surfaces, runs_in(groups), strict=True)
        for pilot in report.get("cross_checks") or []
    ]
    for other in others:
        surfaces += _surfaces(other, Analysis.of(other).plain)
    return consistency.cauchy_findings(pairs + list(itertools.combinations(surfaces, 2)))


def _draw_findings(groups: Groups, others: list[Groups]) -> Iterator[Finding]:
    stats, analysis = groups["sample_stats"], Analysis.of(groups)
    rows, runs, estimates = analysis.rows, analysis.runs, analysis.plain
    readings, unvaried = readings_of(rows), analysis.unvaried
    # Only the means: what a measurement adds may overflow, or be zero, and still be right.
    means = estimates._only((*rows.observables, AVERAGE_PHASE))
    may_vanish = any(reading.zero_remark for reading in readings)
    yield from (f for f in _value_findings(means) if not (may_vanish and f.code == "sign_problem"))
    for reading, (own, report) in itertools.product(readings, runs):
        yield from reading.findings(Rows({key: x[own] for key, x in rows.items()}), report)
    series = [rows.values_of(OBSERVABLE + name) for name in rows.observables]
    series += [rows[key] for reading in readings for key in reading.places]
    yield from _stuck_findings(stats, series)
    yield from move_findings(stats, batch_size_of(groups))
    yield from _repeat_findings(analysis.redundancy)
    yield from _unvaried_findings(unvaried, estimates)
    labels, identities = check_of(groups, "critical_action"), check_of(groups, "identities")
    if labels is not None:
        for own, report in runs:
            yield from thimble_findings(labels[own], report)
    yield from _cauchy_findings(groups, estimates, others)
    # A jump in the weight, or an edge, adds a term to the identities.
    if identities is not None and not any(report.get("is_piecewise") for _, report in runs):
        yield from consistency.identity_findings(identities, rows.weights)
    yield from consistency.control_findings(analysis)
    yield from consistency.own_findings(analysis)
    names = [*rows.observables, *(name for reading in readings for name in reading.watched)]
    ratios = estimates._only(names) or estimates
    mixing = list(_mixing_findings(ratios, MAX_R_HAT, MIN_ESS))
    mixing = mixing or list(_mixing_findings(means, *_PHASE_LIMITS))
    yield from mixing or _level_findings(stats, runs)
    skipped = {name: x | unvaried.get(name, False) for name, x in analysis.constant.items()}
    skipped |= {n: skipped.get(n, False) | analysis.is_on_own(n) for n in analysis.on_own}
    yield from tail_findings(rows, means, skipped)
    yield from _divergence_findings(groups, analysis)
    yield from _failure_findings(stats)


def _summary(report: Json) -> str:
    """One sentence on what ran."""
    if "contour" not in report:
        return ""
    time = f" to time {report['flow_time']:.3g}" if report["flow_time"] else ""
    decades = report.get("log_gain", 0.0) / math.log(10)
    factor = f"{10**decades:.2g}" if decades < 2 else f"about 1e{decades:.0f}"
    gain = f", which raised the average phase by a factor of {factor}" if decades > 0.05 else ""
    return f"Contour: {report['contour']}{time}{gain}. Sampler: {report['sampler']}."


def diagnose(idata: Run, *others: Run) -> Diagnosis:
    """Look for reasons to distrust a run's estimates. It never reads a model's exact answer.

    Parameters
    ----------
    idata
        The result of `sample`, `load`, `merge` or `to_inference_data`.
    *others
        Runs of the same model, at other flow times for instance, with which it must agree.

    Returns
    -------
    A `Diagnosis`: ``.ok``, and ``.findings`` with a code, a message and a remedy each.

    Examples
    --------
    >>> idata = tb.sample(tb.models.one_link(), seed=0, num_draws=1000)
    >>> tb.diagnose(idata).ok
    True
    """
    groups, rivals = checked_groups(idata), [checked_groups(other) for other in others]
    descriptions = map(description_of, [groups, *rivals])
    if any(same_model(*pair) for pair in itertools.combinations(descriptions, 2)):
        raise ValueError("others must be runs of the same model as idata; diagnose them apart.")
    num_draws = groups["sample_stats"].sizes["draw"]
    if num_draws < MIN_DRAWS:
        findings = [
            Finding("low_ess", f"{num_draws} draws a chain give no error.", "Draw hundreds.")
        ]
    else:
        findings = list(_draw_findings(groups, rivals))
    reports = [report for _, report in runs_in(groups)]
    flows = [bool(run["sample_stats"]["flow_evaluations"].any()) for run in (groups, *rivals)]
    has_flowed = flows[0]
    for index, (code, message, given) in enumerate(findings):
        is_about_flows = any(flows) if code == "flow_time_disagreement" else has_flowed
        findings[index] = Finding(code, message, given or remedy(code, is_about_flows, reports[0]))
    for report in reports:
        notes = [n for n in report.get("notes") or [] if "spoils" not in n or "bridge" in report]
        findings += [Finding(*map(note.get, Finding._fields)) for note in notes]
    shares = _failed_shares(groups["sample_stats"])
    sentences = list(dict.fromkeys(map(_summary, reports)))
    if assumed := description_of(groups).get("assume"):
        sentences.append(f"Assumed, and not checked: {', '.join(map(repr, assumed))}.")
    summary = " ".join(filter(None, sentences))
    return Diagnosis(tuple(dict.fromkeys(findings)), *shares, summary, has_flowed)
