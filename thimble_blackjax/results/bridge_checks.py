"""Reasons to distrust an integral that would not spoil a ratio."""

from collections.abc import Iterator

from thimble_blackjax._core.types import Json
from thimble_blackjax.results import batches
from thimble_blackjax.results.findings import Finding
from thimble_blackjax.stats import bridge

_MAX_GROWTH = 3.0  # of the modulus's integral since the warm-up
_SOUND_OVERLAP = 0.2  # from which the warm-up's own value is good to a few tens of per cent
_DIVERGES = (
    "Check that the weight falls in every direction, also along valleys; if it does not, the "
    "integral diverges."
)


def bridge_findings(records: batches.Arrays, report: Json) -> Iterator[Finding]:
    """The findings of one run of `integrate`, given its warm-up's report."""
    terms = batches.bridge_terms(records)
    if (growth := terms.growth()) > _MAX_GROWTH and report["bridge"]["overlap"] > _SOUND_OVERLAP:
        yield Finding(
            "growing",
            f"The chains keep finding more weight, by now {growth:.2g} times what the warm-up saw, "
            "as they do if the integral diverges.",
            f"{_DIVERGES} Otherwise draw more.",
        )
    if (passes := terms.num_passes()) < bridge.MIN_PASSES:
        yield Finding(
            "low_overlap",
            f"The integral of the weight's modulus rests on {passes:.0f} effective passes from its "
            f"reference; below {bridge.MIN_PASSES} its error is not to be trusted.",
            "Draw more, and allow the warm-up more time. If the number stays low, change variables "
            "so that the weight is nearer to a Gaussian.",
        )
    if bridge.num_crossings(records[bridge.SIDE]) < bridge.MIN_CROSSINGS:
        yield Finding(
            "partial_domain",
            "The chains rarely or never cross from one part of the domain to another. If a "
            "symmetry relates the parts the means are right, but the integral may lack some.",
            f"Draw more, or fix the symmetry with bounds and count its copies. {_DIVERGES}",
        )
