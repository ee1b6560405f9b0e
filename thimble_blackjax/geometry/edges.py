"""How the weight behaves at the edges of a bounded domain."""

import numpy as np

from thimble_blackjax.flat import FlatModel
from thimble_blackjax.geometry.probe import probe

_MAX_VARIABLES = 32  # that are followed to their edges
_RESOLUTION = 1e-13  # of an edge's own size: the nearest distance that keeps three digits
_NEAREST = 1e-100  # to an edge at zero
_NUM_POINTS = 16
_LEAST_POWER = 1e-3  # of the distance, by which the weight times the distance must fall
_WILD_PHASE = 1e4  # a phase that turns this far on the last step may make up for the modulus
_MAX_LOST = 1e-3  # of the integral, nearer to an edge than can be resolved


@np.errstate(all="ignore")
def check_edges(model: FlatModel) -> None:
    """Refuse a weight that is not integrable at an edge, or too steep there for float64."""
    if (bounds := model.bounds) is None:
        return
    start, inside = np.asarray(model.start), bounds.bounded(np.asarray(model.start))
    members = np.flatnonzero(bounds.is_bounded)
    for index in members[:: 1 + len(members) // _MAX_VARIABLES]:
        for edge, sign in ((bounds.low[index], 1), (bounds.high[index], -1)):
            if np.isinf(edge):
                continue
            # An interval's upper edge is reached from its lower one, with that rounding.
            size = max(abs(edge), abs(bounds.low[index]) if np.isfinite(bounds.low[index]) else 0)
            nearest = np.array(inside)
            nearest[index] = edge + sign * max(_RESOLUTION * size, _NEAREST)
            path = np.linspace(start, bounds.free(nearest), _NUM_POINTS)
            action = probe(model, path).action
            step, rise = abs(path[1, index] - path[0, index]), action[-1] - action[-2]
            if not np.isfinite(rise) or abs(rise.imag) > _WILD_PHASE or step < 0.5:
                continue
            place, power = f"the bound {edge:g} of variable {index}", rise.real / step
            if power < _LEAST_POWER:
                raise ValueError(
                    f"action gives an integral that diverges at {place}, where the weight grows "
                    f"like the distance to the power {power - 1:.2g}; move the bound, or subtract "
                    "that singularity."
                )
            if np.exp(np.nanmin(action.real) - action[-1].real) / power > _MAX_LOST:
                raise ValueError(
                    f"action has too much of its weight nearer to {place} than float64 can "
                    "resolve; measure the variable from that bound, or change to a power of it."
                )
