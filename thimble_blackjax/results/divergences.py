"""Trajectories that diverged, and so mark a region which the chains cannot enter."""

from collections.abc import Iterator

from thimble_blackjax.results.container import Groups
from thimble_blackjax.results.findings import Finding


def divergence_findings(groups: Groups) -> Iterator[Finding]:
    stats = groups["sample_stats"]
    if "diverging" in stats and (count := int(stats["diverging"].sum())):
        yield Finding(
            "divergences",
            f"{count} trajectories diverged, so the chains may miss a narrow part of the weight.",
            "Change variables so that the weight is about as wide everywhere.",
        )
