"""Which valley of the action each chain is in."""

from typing import Any

import numpy as np
from scipy.sparse.csgraph import connected_components

from thimble_blackjax._core.types import Positions, Reals
from thimble_blackjax.warmup.clock import check_time
from thimble_blackjax.warmup.modes.agreement import beyond_gap
from thimble_blackjax.warmup.pilot.chains import PilotChains
from thimble_blackjax.warmup.pilot.density import Evaluation
from thimble_blackjax.warmup.pilot.descent import descend, is_sloping
from thimble_blackjax.warmup.pilot.summary import observables_at

_BARRIER = 2.0  # of Re S_eff between two minima, above the higher, that makes them two modes
DESCENT_STEPS = 40
_COPY = 0.2  # of a result's standard deviation, within which two minima count as one
_SHARES = np.linspace(0, 1, 11)[1:-1, None]  # of the way between two minima, where it is tested
_FLAT = 1e-4  # a slope, in widths, that a descent reaches only at a minimum


def downhill(
    chains: PilotChains,
    starts: Positions,
    variances: Reals,
    max_steps: int = DESCENT_STEPS,
    **options: Any,
) -> Evaluation:
    model, contour, deadline = chains.model, chains.contour, chains.deadline
    return descend(model, contour, starts, variances, max_steps, deadline=deadline, **options)


@np.errstate(all="ignore")
def basins(chains: PilotChains, joins_copies: bool) -> np.ndarray:
    """A label for each chain. Two have the same if no barrier parts them."""
    model, variances = chains.model, chains.variances
    lows = downhill(chains, chains.state.position, variances, 4 * DESCENT_STEPS, flat_enough=_FLAT)
    heights, has_stalled = lows.action.real, is_sloping(lows.slope, variances, _FLAT)
    labels = np.arange(len(heights))
    if joins_copies:
        labels = connected_components(are_copies(chains, lows))[1]

    def link(chain: int, may_slide: bool) -> None:
        """Join the chain's group to each lower one to which it finds a low pass."""
        moves = np.asarray(model.space.nearest(lows.position - lows.position[chain]))
        order = np.argsort(np.sum(moves**2 / variances[chain], axis=1))
        order = order[(labels[order] != labels[chain]) & (heights[order] <= heights[chain])]
        if not len(order):
            return
        check_time(chains.deadline)
        # The likeliest passes lead to the nearest and to the lowest minimum of each group.
        rankings = order, order[np.argsort(heights[order])]
        likeliest = [x[np.unique(labels[x], return_index=True)[1]] for x in rankings]
        others = order[:1] if may_slide else np.unique(likeliest)
        points = (lows.position[chain] + _SHARES * moves[others, None]).reshape(-1, model.size)
        sliding = (
            {"max_steps": 3 * DESCENT_STEPS, "across": moves[others]}
            if may_slide
            else {"max_steps": 0}
        )
        path = downhill(chains, points, variances[chain], **sliding).action.real
        passes = path.reshape(len(others), -1).max(axis=1, initial=heights[chain])
        for top, other in sorted(zip(passes, others, strict=True)):
            # Measured from the bottoms, so that a plateau does not join the pits in it.
            own, theirs = labels == labels[chain], labels == labels[other]
            if top < max(heights[own].min(), heights[theirs].min()) + _BARRIER:
                labels[own] = labels[other]

    for chain in np.argsort(heights):
        link(chain, may_slide=False)
    # A descent stalls in a curved valley, such as a funnel, and straight lines cross its walls.
    for chain in np.argsort(heights):
        if has_stalled[chain] and heights[chain] == heights[labels == labels[chain]].min():
            link(chain, may_slide=True)
    # A barrier may also be one of volume, as round a pit in a plateau or between two phases. Those
    # leave a gap in the action. So does a funnel, but that has no bottom.
    series, labels = chains.run(24).action.real[..., None], 2 * labels
    for own in [labels == label for label in np.unique(labels)]:
        is_plateau = ~has_stalled[own] & (heights[own] > heights[own].min() + 4 * _BARRIER)
        labels[own] += is_plateau | beyond_gap(series[own]) & ~has_stalled[own].any()
    return np.unique(labels, return_inverse=True)[1]


def are_copies(chains: PilotChains, lows: Evaluation) -> np.ndarray:
    """Which pairs of minima have the same weight and observables, as a symmetry's copies do."""

    def results(points: Evaluation) -> np.ndarray:
        weights = np.stack([points.action.real, np.exp(1j * points.action.imag)], axis=-1)
        return np.concatenate([weights, *observables_at(chains, points)], axis=-1)

    values, spreads = results(lows.take(np.s_[:, None])), results(chains.run(8)).std(axis=1)
    allowed = _COPY * np.maximum(spreads, np.median(spreads, axis=0))[:, None] + 1e-12 * abs(values)
    return np.all(
        abs(values - values.swapaxes(0, 1)) <= np.minimum(allowed, allowed.swapaxes(0, 1)), axis=2
    )
