"""Two Schwinger-Dyson identities that test every run: <f dS - df> = 0 for any function f."""

import numpy as np

from thimble_blackjax._core.types import Complexes, Fields
from thimble_blackjax.tracing.flat import FlatModel


@np.errstate(all="ignore")
def identities(model: FlatModel, fields: Fields, gradients: Fields) -> Complexes:
    """Their residuals, for fields in the user's units and gradients in the model's.

    Unlike NumPy's other products, einsum rounds each draw alike however many it is given.
    """
    widths, period = np.asarray(model.widths), np.asarray(model.period)
    tests = (fields if model.units is None else fields / model.units) - np.asarray(model.start)
    slopes = np.isinf(period).sum()
    if (is_angle := np.isfinite(period)).any():
        rates = 2 * np.pi / period[is_angle]
        turns = np.ascontiguousarray(rates * tests[..., is_angle])
        tests[..., is_angle] = np.sin(turns) * widths[is_angle]
        slopes = slopes + np.einsum("...i,i", np.cos(turns), rates * widths[is_angle] + 0j)
    scaling = (np.einsum("...i,...i", tests, gradients) - slopes) / model.size
    shift = np.einsum("...i,i", gradients, widths / model.size + 0j)
    # Adding the second to the first keeps a gradient that sums to zero by symmetry from being
    # tested on its rounding errors.
    return np.stack([shift + 1e-6 * scaling, scaling], axis=-1)
