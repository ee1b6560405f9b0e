"""An integral from a run's records, and reasons to distrust it that would not spoil a ratio."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from thimble_blackjax._core.findings import Finding
from thimble_blackjax._core.types import Json
from thimble_blackjax.measure.batches import Rows
from thimble_blackjax.measure.reading import Entry, Reading
from thimble_blackjax.stats import bridge, tails
from thimble_blackjax.stats.pairs import from_pairs, to_pairs
from thimble_blackjax.stats.ratio import ROUNDING, Ratio, is_resolved, mean_of

INTEGRAL, LOG_INTEGRAL, INTEGRAL_OF = "integral", "log_integral", "integral of "

_MARGIN = 3.0  # that a run asks for, over the counts at which there is a finding
_MAX_GROWTH = 3.0  # of the modulus's integral since the warm-up
_SOUND_OVERLAP = 0.2  # from which the warm-up's own value is good to a few tens of per cent
_DIVERGES = (
    "Check that the weight falls in every direction, also along valleys; if it does not, the "
    "integral diverges."
)


@np.errstate(all="ignore")
def _scaled(numbers: np.ndarray, log_scale: float) -> np.ndarray:
    """Each part times exp(log_scale), which may overflow where their product does not."""
    parts = to_pairs(numbers)
    return from_pairs(np.sign(parts) * np.exp(np.log(abs(parts)) + log_scale))


def _terms(rows: Rows) -> bridge.Terms:
    forward, reverse = map(rows.by_modulus, (bridge.FORWARD, bridge.REVERSE))
    return bridge.Terms(rows.moduli, forward, reverse, rows[bridge.LOG_SCALE][:, 0])


def _phase_skewness(weights: np.ndarray) -> np.ndarray:
    offsets = (weights / weights.mean()).real - 1
    return np.asarray(np.mean(offsets**3) / offsets.std() ** 3 if offsets.std() > ROUNDING else 0.0)


class IntegralReading(Reading):
    keys, by_modulus = bridge.KEYS, (bridge.FORWARD, bridge.REVERSE)
    places = (bridge.SIDE,)  # the action may be constant
    goals = logs = (LOG_INTEGRAL,)
    watched = (INTEGRAL,)
    zero_remark = (
        "The integral is compatible with zero, within the error shown, so its logarithm and the "
        "observables' means are not determined."
    )
    zero_goal = 'an absolute target_error={"integral": ...}'

    def names(self, observables: Iterable[str]) -> dict[str, str | None]:
        return {INTEGRAL: None, LOG_INTEGRAL: None} | {INTEGRAL_OF + n: n for n in observables}

    @np.errstate(all="ignore")
    def entries(self, rows: Rows, exact: Json) -> dict[str, Entry]:
        terms = _terms(rows)
        known = from_pairs(exact[LOG_INTEGRAL]).item() if LOG_INTEGRAL in exact else None

        def entry(log_scale: float, series: np.ndarray, mean: list | None) -> Entry:
            value, error, r_hat, ess = mean_of(series)
            ratio = Ratio(_scaled(value, log_scale), _scaled(error, log_scale), r_hat, ess)
            if known is None or mean is None:
                return Entry(ratio)
            turned = from_pairs(mean) * np.exp(1j * known.imag)
            return Entry(ratio, to_pairs(_scaled(turned, known.real)))

        log_scale, series = terms.linearised(rows.weights)
        value, error, _, _ = mean_of(series)
        log = mean_of(series / value)._replace(value=np.asarray(np.log(value) + log_scale))
        nearest = None
        if known is not None:  # on the estimate's branch
            turn = math.remainder(known.imag - np.nan_to_num(log.value.imag), 2 * math.pi)
            nearest = [known.real, log.value.imag + turn]
        entries = {
            INTEGRAL: entry(log_scale, series, [1.0, 0.0]),
            LOG_INTEGRAL: Entry(log, nearest, is_resolved(value, error)),
        }
        for name in rows.observables:
            scaled = terms.linearised(rows.weighted(name))
            entries[INTEGRAL_OF + name] = entry(*scaled, exact.get(name))
        return entries

    def residuals(self, rows: Rows, name: str, weighted: np.ndarray) -> np.ndarray:
        log_scale, series = _terms(rows).linearised(weighted)
        mean = series.mean(axis=(0, 1))
        return series / mean - 1 if name == LOG_INTEGRAL else _scaled(series - mean, log_scale)

    def shortfalls(self, rows: Rows, phase_ess: float) -> list[float]:
        """Chains that never cross are reported, and not waited for."""
        passes, crossings = _terms(rows).num_passes(), bridge.num_crossings(rows[bridge.SIDE])
        skewness = _phase_skewness(rows.singles)
        return [
            _MARGIN * bridge.MIN_PASSES / max(passes, 1),
            _MARGIN * bridge.MIN_CROSSINGS / crossings if crossings else 0.0,
            float(tails.skew_shortfall(skewness, phase_ess)),
        ]

    def findings(self, rows: Rows, report: Json) -> Iterator[Finding]:
        terms = _terms(rows)
        growth = terms.growth()
        if growth > _MAX_GROWTH and report["bridge"]["overlap"] > _SOUND_OVERLAP:
            yield Finding(
                "growing",
                f"The chains keep finding more weight, by now {growth:.2g} times what the warm-up "
                "saw, as they do if the integral diverges.",
                f"{_DIVERGES} Otherwise draw more.",
            )
        if (passes := terms.num_passes()) < bridge.MIN_PASSES:
            yield Finding(
                "low_overlap",
                f"The integral of the weight's modulus rests on {passes:.0f} effective passes from "
                f"its reference; below {bridge.MIN_PASSES} its error is not to be trusted.",
                "Draw more, and allow the warm-up more time. If the number stays low, change "
                "variables so that the weight is nearer to a Gaussian.",
            )
        if bridge.num_crossings(rows[bridge.SIDE]) < bridge.MIN_CROSSINGS:
            yield Finding(
                "partial_domain",
                "The chains rarely or never cross from one part of the domain to another. If a "
                "symmetry relates the parts the means are right, but the integral may lack some.",
                f"Draw more, or fix the symmetry with bounds and count its copies. {_DIVERGES}",
            )
