"""Names for the arrays that the package passes around. N is the number of real variables."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from numpy.typing import NDArray

# Inside compiled code, one point at a time. Outside it these may be NumPy arrays.
Array: TypeAlias = jax.Array | np.ndarray
Position: TypeAlias = Array  # real, (N,): the coordinates that a sampler moves
Field: TypeAlias = Array  # complex, (N,): the point of a contour at which the action is evaluated
RealVector: TypeAlias = Array
RealMatrix: TypeAlias = Array
ComplexMatrix: TypeAlias = Array
RealScalar: TypeAlias = float | Array
ComplexScalar: TypeAlias = complex | Array
Count: TypeAlias = int | np.integer | Array
Flag: TypeAlias = bool | np.bool_ | Array
PRNGKey: TypeAlias = jax.Array
Levels: TypeAlias = Sequence[float] | Array  # real, (rung,): a ladder, its target first
Counts: TypeAlias = Count | Sequence[int]  # one for all rungs, or one for each

# On the host, many points at a time.
Reals: TypeAlias = NDArray[np.float64]
Complexes: TypeAlias = NDArray[np.complex128]
Positions: TypeAlias = Reals  # (..., N)
Fields: TypeAlias = Complexes  # (..., N)

# A user's own structure: a number, an array, or a dict or tuple of them. Only JAX knows its type.
PyTree: TypeAlias = Any
# A run: ArviZ's InferenceData before its version 1 and an xarray.DataTree since, or their groups.
InferenceData: TypeAlias = Any
# What JSON holds, such as a run's description or the warm-up's report.
Json: TypeAlias = dict[str, Any]
