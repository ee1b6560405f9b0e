"""How the weight behaves at the edges of a bounded domain."""

import math

import numpy as np

from thimble_blackjax._core.labels import override
from thimble_blackjax._core.types import Reals
from thimble_blackjax.geometry.budget import affordable
from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.tracing.bounds import Bounds
from thimble_blackjax.tracing.flat import FlatModel

_MAX_VARIABLES = 32  # that are followed to their edges
_RESOLUTION = 1e-13  # of an edge's own size: the nearest distance that keeps three digits
_NEAREST = 1e-100  # to an edge at zero
_NUM_POINTS = 16
_NUM_BASES = 3  # from all of which a fault must show
_LEAST_POWER = 1e-3  # of the distance, by which the weight times the distance must fall
_WILD_PHASE = 1e4  # a phase that turns this far on the last step may make up for the modulus
_MAX_LOST = 1e-3  # of the integral, nearer to an edge than can be resolved


@np.errstate(all="ignore")
def check_edges(model: FlatModel) -> None:
    """Refuse a weight that is not integrable at an edge, or too steep there for float64."""
    if (bounds := model.bounds) is None:
        return
    # The start itself may be special: where a group's effects all equal their mean, the weight
    # grows without bound as their scale vanishes, although its integral does not.
    offsets = np.random.default_rng(0).normal(size=(_NUM_BASES, model.size)) / 2
    offsets *= np.where(bounds.is_bounded, np.minimum(model.widths, 1), model.widths)
    members = np.flatnonzero(bounds.is_bounded)
    count = affordable(model.action_code, 2 * _NUM_POINTS, 2, _MAX_VARIABLES)
    for index in members[:: math.ceil(len(members) / count)]:
        bases = np.asarray(model.start) + offsets * (np.arange(model.size) != index)
        for edge, sign in ((bounds.low[index], 1), (bounds.high[index], -1)):
            if np.isinf(edge):
                continue
            faults = (_fault(model, bounds, base, index, float(edge), sign) for base in bases)
            if (fault := next(faults)) and all(faults):
                raise ValueError(fault + override("convergent"))


def _fault(
    model: FlatModel, bounds: Bounds, base: Reals, index: int, edge: float, sign: int
) -> str | None:
    """What is wrong on the way from ``base`` to an edge that has the domain on side ``sign``."""
    # An interval's upper edge is reached from its lower one, with that rounding.
    size = max(abs(edge), abs(bounds.low[index]) if np.isfinite(bounds.low[index]) else 0)
    nearest, end = np.array(bounds.bounded(base)), base.copy()
    nearest[index] = edge + sign * max(_RESOLUTION * size, _NEAREST)
    end[index] = bounds.free(nearest)[index]
    path = np.linspace(base, end, _NUM_POINTS)
    action = probe(model, path).action
    step, rise = sign * (path[0, index] - path[1, index]), action[-1] - action[-2]
    if not np.isfinite(rise) or abs(rise.imag) > _WILD_PHASE or step < 0.5:
        return None
    place, power = f"the bound {edge:g} of variable {index}", rise.real / step
    if power < _LEAST_POWER:
        return (
            f"action gives an integral that diverges at {place}, where the weight grows like the "
            f"distance to the power {power - 1:.2g}; move the bound, or subtract that singularity."
        )
    if np.exp(np.nanmin(action.real) - action[-1].real) / power > _MAX_LOST:
        # A start close to the edge sees little of the weight, which may well lie farther in.
        farther = base + np.arange(_NUM_POINTS)[:, None] * 2 * np.sign(base - end)
        lowest = np.nanmin(np.append(action, probe(model, farther).action).real)
        if np.exp(lowest - action[-1].real) / power > _MAX_LOST:
            return (
                f"action has too much of its weight nearer to {place} than float64 can resolve; "
                "measure the variable from that bound, or change to a power of it."
            )
    return None
