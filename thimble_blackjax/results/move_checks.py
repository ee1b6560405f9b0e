"""Whether the moves that were made between draws ever took a chain anywhere."""

from __future__ import annotations

import re
from collections.abc import Iterator

from thimble_blackjax._core import lazy_xarray as xr
from thimble_blackjax._core.findings import Finding

_MOVE = re.compile(r"move_(\d+)_acceptance_rate")
_TRANSLATION = "translation_acceptance_rate"
_FEWEST_CHANGES = 10  # of sector, in the whole run


def move_findings(stats: xr.Dataset, batch_size: int) -> Iterator[Finding]:
    """The rates are probabilities, so their sum is the number of acceptances to expect."""
    total = stats["phase"].size * batch_size
    for name, rates in stats.data_vars.items():
        if (match := _MOVE.fullmatch(str(name))) and rates.sum() * batch_size < 1:
            yield Finding(
                "move_never_accepted",
                f"moves[{match[1]}] was never accepted in {total:,} draws, so whatever only it can "
                "reach is missing.",
                "Check its log_ratio, and that it stays within the bounds; take shorter steps, "
                "lower flow_time, or leave it out.",
            )
    # Without a flow, warm-up has seen the translations work: a low rate is a sector's low weight.
    has_flowed = _TRANSLATION in stats and stats["flow_evaluations"].any()
    if has_flowed and (count := float(stats[_TRANSLATION].sum()) * batch_size) < _FEWEST_CHANGES:
        yield Finding(
            "frozen_sectors",
            f"The weight has sectors that no small step connects, and the chains changed sector "
            f"about {count:.0f} times in {total:,} draws, so their shares may be wrong.",
            "Lower flow_time or leave it to the warm-up, or draw more.",
        )
