"""What is recorded of each draw."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._compile import jit
from thimble_blackjax._precision import float64
from thimble_blackjax.contour.critical import find_thimble
from thimble_blackjax.contour.plane import Plane
from thimble_blackjax.contour.surface import Point, Surfaces
from thimble_blackjax.model import FlatModel, Model


def measurements(flat: FlatModel, field: Any) -> dict[str, jax.Array]:
    """The observables, and residuals of Schwinger-Dyson identities: <f dS - df> = 0 for any f."""
    gradient = flat.gradient(field)
    frequency = 2 * jnp.pi / flat.period
    offset = field - flat.start
    is_periodic = frequency > 0
    turn = jnp.exp(1j * frequency * jnp.where(is_periodic, offset, 0.0))
    test = jnp.where(is_periodic, (turn - 1 / turn) / 2j, offset)
    slope = jnp.where(is_periodic, frequency * (turn + 1 / turn) / 2, 1.0)
    # Adding the second to the first keeps a gradient that sums to zero by symmetry from being
    # tested on its rounding errors.
    scaling = jnp.mean(test * gradient - slope)
    identities = jnp.stack([jnp.mean(gradient) + 1e-6 * scaling, scaling])
    observables = {f"observable/{name}": value for name, value in flat.observables(field).items()}
    return observables | {"identities": identities}


def record_field(
    flat: FlatModel, position: Any, field: Any, logdensity: Any, phase: Any
) -> dict[str, jax.Array]:
    """The entries that every record has, apart from the kernel's statistics."""
    return measurements(flat, field) | {
        "position": position,
        "field": field,
        "lp": logdensity,
        "phase": phase - 2 * jnp.pi * jnp.round(phase / (2 * jnp.pi)),
        "log_weight": jnp.zeros(()),
    }


def record_point(flat: FlatModel, point: Point) -> dict[str, jax.Array]:
    """The record of a point on a flowed surface, with the label of its thimble."""
    record = record_field(flat, point.position, point.field, point.logdensity, point.phase)
    return record | {"critical_action": find_thimble(flat, point.field, point.jacobian)[1]}


@jit
def _record_position(flat: FlatModel, shift: Any, position: Any, flow_time: Any) -> Any:
    point = Surfaces(flat, Plane(shift)).point(position, flow_time)
    failed = point.logdensity == -jnp.inf
    return record_point(flat, point) | {
        "log_weight": jnp.where(failed, -jnp.inf, 0.0),
        "failed_solves": failed.astype(int),
    }


@float64()
def measure_positions(model: Model, positions: Any, flow_time: float) -> dict[str, np.ndarray]:
    """The records of draws (chain, draw, variable) made on `flowed_logdensity`."""
    positions = np.asarray(positions, float)
    flat, shift = jax.device_put((model.flat, model.ravel(model.shift)))
    # A rejected proposal repeats a draw, and one solve serves both.
    unique, where = np.unique(positions.reshape(-1, model.size), axis=0, return_inverse=True)
    rows = [jax.device_get(_record_position(flat, shift, x, float(flow_time))) for x in unique]
    index = where.reshape(positions.shape[:-1])
    records = {key: np.stack([row[key] for row in rows])[index] for key in rows[0]}
    if flow_time == 0:
        del records["critical_action"]
    return records
