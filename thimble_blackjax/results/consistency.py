"""Checks of a run against exact theorems, which need no known answer."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from thimble_blackjax._core import formatting
from thimble_blackjax._core.findings import Finding
from thimble_blackjax._core.types import Json
from thimble_blackjax.measure.own.reading import DOUBTS
from thimble_blackjax.measure.readings import LOGS
from thimble_blackjax.results.estimate import AVERAGE_PHASE, Analysis, Estimates
from thimble_blackjax.stats.pairs import from_pairs
from thimble_blackjax.stats.ratio import pulls, reweight, threshold, weigh


class Surface(NamedTuple):
    """Estimates made at one flow time: flat complex values and errors by observable."""

    flow_time: float | None
    estimates: dict[str, tuple[np.ndarray, np.ndarray]]

    @classmethod
    def of_run(cls, estimates: Estimates, report: Json) -> "Surface":
        entries = {name: (np.ravel(e.value), np.ravel(e.error)) for name, e in estimates.items()}
        return cls(report.get("flow_time"), entries)

    @classmethod
    def of_pilot(cls, pilot: Json) -> "Surface":
        entries = {
            name: (from_pairs(entry["value"]).ravel(), from_pairs(entry["error"]).ravel())
            for name, entry in pilot["estimates"].items()
            if len(entry["value"])
        }
        return cls(pilot["flow_time"], entries)

    def quote(self, name: str, index: int) -> str:
        value, error = (complex(numbers[index]) for numbers in self.estimates[name])
        place = f"at flow time {self.flow_time:g}" if self.flow_time else "without a flow"
        place = "in another run" if self.flow_time is None else place
        return f"{formatting.complex_with_error(value, error)} {place}"


@np.errstate(all="ignore")
def cauchy_findings(pairs: list[tuple[Surface, Surface]]) -> Iterator[Finding]:
    """By Cauchy's theorem no expectation value depends on the surface."""
    worst, count = [], 0
    for first, second in pairs:
        for name in sorted(first.estimates.keys() & second.estimates.keys() - {AVERAGE_PHASE}):
            (a, a_error), (b, b_error) = first.estimates[name], second.estimates[name]
            if name in LOGS:  # on one branch
                b = b + 2j * np.pi * np.round((a - b).imag / (2 * np.pi))
            parts = np.hypot(a_error.real, b_error.real), np.hypot(a_error.imag, b_error.imag)
            distances = np.nan_to_num(pulls(a - b, from_pairs(np.stack(parts, -1)), np.abs(a)))
            count += distances.size
            if distances.size:
                worst.append((distances.max(), name, int(distances.argmax()), first, second))
    if not worst:
        return
    distance, name, index, first, second = max(worst, key=lambda entry: entry[0])
    if distance > threshold(2 * count):
        element = f" (element {index})" if len(first.estimates[name][0]) > 1 else ""
        yield Finding(
            "flow_time_disagreement",
            f"{name!r}{element} is {first.quote(name, index)} but {second.quote(name, index)}, "
            f"{distance:.3g} sigma apart; by Cauchy's theorem they must agree.",
        )


def identity_findings(identities: np.ndarray, weights: np.ndarray) -> Iterator[Finding]:
    """The integral of a total derivative vanishes, unless part of the surface is missing."""
    if identities.size == 0:
        return
    # The numerator alone is tested: it stays normal however small the average phase is.
    weighted = weigh(identities, weights)
    value, error, _, _ = reweight(weighted, np.abs(weights))
    # A symmetry makes some residuals pure rounding noise, which need not average to zero.
    moduli = abs(weighted[:, :: 1 + weighted.shape[1] // 256])
    size = 1 + np.nanmedian(moduli, axis=(0, 1)).max()
    distances = np.nan_to_num(pulls(value, error, size))
    if distances.max() > threshold(2 * distances.size, least=4.5):
        yield Finding(
            "schwinger_dyson",
            f"Schwinger-Dyson identity {distances.argmax()}, whose mean is exactly zero, is off "
            f"by {distances.max():.3g} sigma: the chains miss part of the surface.",
        )


def control_findings(analysis: Analysis) -> Iterator[Finding]:
    """A control variate is a sum of such identities, so it moves a mean only within its error."""
    distances = {name: found.distance for name, found in analysis.corrected.items()}
    name = max(distances, key=lambda name: distances[name].max(), default=None)
    if name is not None and (distance := distances[name]).any():
        index = list(map(int, np.unravel_index(distance.argmax(), distance.shape)))
        yield Finding(
            "schwinger_dyson",
            f"The control variate of {analysis.plain._elements.name(name, index)!r}, whose mean is "
            f"exactly zero, is off by {distance.max():.3g} sigma, and is not used: the chains miss "
            "part of the surface.",
        )


def own_findings(analysis: Analysis) -> Iterator[Finding]:
    """For each reason to set an observable's own contour aside, the first element that has it."""
    for column, (code, seen) in enumerate(DOUBTS):
        places = ((n, np.argwhere(x.doubts[..., column])) for n, x in analysis.on_own.items())
        for name, indices in itertools.islice((x for x in places if len(x[1])), 1):
            element = analysis.plain._elements.name(name, indices[0].tolist())
            yield Finding(
                code,
                f"On its own contour {element!r} {seen}, so its estimate is the plain one.",
                "Draw more, or pass another contour for it in observable_contours. A smaller "
                "loop or a shorter time has a stronger signal.",
            )
