"""From a start that nobody chose to one near the weight.

Beside data of size 10**4, the origin is so far out that its widths are wrong by powers of ten, and
the weight seems to grow for ever.
"""

import numpy as np

from thimble_blackjax._core.types import Reals
from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.geometry.widths import find_widths
from thimble_blackjax.tracing.flat import FlatModel

# Slopes in widths, which are near 1 at a typical point. Going on to the peak could enter a funnel.
_FAR, _NEAR = 30.0, 2.0
_MAX_ROUNDS, _NUM_STEPS = 40, 25  # each round measures the widths anew


@np.errstate(all="ignore")
def approached(model: FlatModel) -> FlatModel:
    """The model with its start moved downhill if that is far out, and a way to the weight is found.

    The start that was given stays its origin, so that rounding on the way cannot change its name.
    """
    real, point, widths = model.on_real_plane(), np.asarray(model.start), np.asarray(model.widths)

    def steepness() -> float:
        return float(np.max(abs(probe(real, point[None]).gradient[0].real * widths)))

    if not steepness() > _FAR:
        return model
    for _ in range(_MAX_ROUNDS):
        point = _descended(real, point, widths)
        widths = find_widths(real, point)
        if steepness() < _NEAR:
            return model.replace(start=point, given_start=model.origin, widths=widths)
    return model


def _descended(model: FlatModel, start: Reals, widths: Reals) -> Reals:
    from scipy.optimize import minimize  # slow to import, and most starts are near enough

    first = probe(model, start[None]).action[0].real
    ceiling = first + abs(first) + 1  # stands for a point without weight

    def action(step: Reals) -> tuple[float, Reals]:
        value, slope = (x[0].real for x in probe(model, (start + widths * step)[None]))
        is_usable = value < ceiling and np.isfinite(slope).all() and np.isfinite(value)
        return (value, slope * widths) if is_usable else (ceiling, np.zeros(start.size))

    options = {"maxiter": _NUM_STEPS, "gtol": _NEAR / 2, "ftol": 0.0}
    found = minimize(action, np.zeros(start.size), jac=True, method="L-BFGS-B", options=options)
    return start + widths * found.x
