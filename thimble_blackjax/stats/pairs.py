"""Complex arrays as real ones with a last axis of two, as files and JSON need them."""

import numpy as np
from numpy.typing import ArrayLike


def from_pairs(pairs: ArrayLike) -> np.ndarray:
    """The complex array whose parts lie along the last axis of ``pairs``."""
    return np.ascontiguousarray(pairs, dtype=float).view(complex)[..., 0]


def to_pairs(values: ArrayLike) -> np.ndarray:
    """The inverse of `from_pairs`. Both keep infinities, and copy only if they must."""
    return np.asarray(values, dtype=complex, order="C")[..., None].view(float)
