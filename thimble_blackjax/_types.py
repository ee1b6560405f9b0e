"""Names for the arrays that the package passes around. N is the number of real variables."""

from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray

# Inside compiled code, one point at a time. Outside it these may be NumPy arrays.
_Array: TypeAlias = jax.Array | np.ndarray
Position: TypeAlias = _Array  # real, (N,): the coordinates that a sampler moves
Field: TypeAlias = _Array  # complex, (N,): the point of a contour at which the action is evaluated
RealVector: TypeAlias = _Array
RealMatrix: TypeAlias = _Array
ComplexMatrix: TypeAlias = _Array
RealScalar: TypeAlias = float | _Array
ComplexScalar: TypeAlias = complex | _Array
Count: TypeAlias = int | np.integer | _Array
Flag: TypeAlias = bool | np.bool_ | _Array
PRNGKey: TypeAlias = jax.Array

# On the host, many points at a time.
Reals: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Positions: TypeAlias = Reals  # (..., N)
Fields: TypeAlias = Complexes  # (..., N)

# A user's own structure: a number, an array, or a dict or tuple of them. Only JAX knows its type.
PyTree: TypeAlias = Any
# What JSON holds, such as a run's description or the warm-up's report.
Json: TypeAlias = dict[str, Any]
