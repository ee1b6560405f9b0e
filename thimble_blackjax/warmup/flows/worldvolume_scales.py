"""The scales of an action on the start plane, and the limits that keep a coarse flow smooth."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.compiling import jit
from thimble_blackjax.tracing.flat import FlatModel

_SMALL = 32  # variables; up to here the acceleration limit costs too little to leave out


class Scales(NamedTuple):
    """A typical gradient's norm, a typical variable's width, and the flow's two limits."""

    speed: float
    width: float
    speed_limit: float
    acceleration_limit: float | None


@jit
def _norms(model: FlatModel, fields: jax.Array) -> jax.Array:
    def norms(field: jax.Array) -> jax.Array:
        gradient, hessian_times = jax.linearize(model.gradient, field)
        return jnp.linalg.norm(jnp.stack([gradient, hessian_times(gradient.conj())]), axis=1)

    return jax.lax.map(norms, fields).T


def scales_of(model: FlatModel, fields: np.ndarray, oscillatory_width: float | None) -> Scales:
    """Read the scales from ``fields``, which are draws on the start plane if it has any."""
    speeds, accelerations = np.asarray(_norms(model, fields))
    # By equipartition, a typical squared gradient is the sum of the action's curvatures.
    speed = float(np.nanmedian(speeds)) or 1.0
    if oscillatory_width is not None:  # there are no draws, and nothing is in equilibrium
        speed = math.sqrt(model.size) / oscillatory_width
    width = math.sqrt(model.size) / speed
    speed_limit = 2 * speed + 3 / width
    if oscillatory_width is not None:  # an oscillatory weight falls only as far as the flow lasts
        return Scales(speed, width, 10 * speed_limit, None)
    # Among many variables a zero shows in the gradient's norm only once a step would jump it and
    # fold the surface. It shows much earlier in the acceleration, which then has a long tail.
    limit = float(np.nanmedian(accelerations)) * (1.5 + 3 / math.sqrt(model.size))
    is_needed = model.size <= _SMALL or np.nanquantile(accelerations, 0.995) > 2 * limit
    return Scales(speed, width, speed_limit, limit if is_needed and limit else None)
