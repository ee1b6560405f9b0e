"""Trajectories that diverged, and so mark a region which the chains cannot enter."""

from collections.abc import Iterator

import numpy as np

from thimble_blackjax._core.findings import Finding
from thimble_blackjax.measure.batches import OBSERVABLE
from thimble_blackjax.measure.readings import LOGS
from thimble_blackjax.results.container import BATCHES, Groups, batch_size_of
from thimble_blackjax.results.estimate import AVERAGE_PHASE, Analysis

# The bias, in standard deviations of an observable, over the share of draws that diverged. The
# region that is missed weighs more than its rim, which is all that the chains see.
_BIAS_PER_SHARE = 20.0
# The worldvolume never shortens its steps, so its trajectories also diverge at harmless walls.
_WORLDVOLUME_BIAS_PER_SHARE = 2.0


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


def divergence_findings(groups: Groups, analysis: Analysis) -> Iterator[Finding]:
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
