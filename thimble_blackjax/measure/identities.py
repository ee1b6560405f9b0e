"""Two Schwinger-Dyson identities that test every run: <f dS - df> = 0 for any function f."""

import numpy as np

from thimble_blackjax._core.arrays import library_of
from thimble_blackjax._core.types import Array, Complexes
from thimble_blackjax.tracing.flat import FlatModel


@np.errstate(all="ignore")
def identities(model: FlatModel, fields: Array, gradients: Array) -> Complexes:
    """Their residuals, for fields in the user's units and gradients in the model's.

    Unlike NumPy's other products, einsum rounds each draw alike however many it is given.
    """
    library, widths = library_of(fields, gradients), np.asarray(model.widths)
    tests = (fields if model.units is None else fields / model.units) - np.asarray(model.start)
    slopes, rates = model.space.dimension, model.space.frequency
    if rates.any():
        factors = np.where(rates > 0, rates * widths, 1.0) + 0j
        slopes = library.einsum("...i,i", library.cos(rates * tests), factors) + (
            slopes - model.size
        )
        tests = library.where(rates > 0, library.sin(rates * tests) * widths, tests)
    scaling = (library.einsum("...i,...i", tests, gradients) - slopes) / model.size
    shift = library.einsum("...i,i", gradients, widths / model.size + 0j)
    # Adding the second to the first keeps a gradient that sums to zero by symmetry from being
    # tested on its rounding errors.
    return library.stack([shift + 1e-6 * scaling, scaling], axis=-1)
