"""The weight over flow time that spreads worldvolume draws evenly: W(t) = log ∫ |e^(-S) dz|.

The integral without the modulus is the same on every surface, so exp(-W) is proportional to the
average phase, and shows what flowing gains even where that phase is too small to measure.
"""

import jax
import jax.numpy as jnp
import numpy as np
import scipy  # its subpackages load on first use, and most runs need few of them

from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.types import RealVector
from thimble_blackjax.contours.base import effective_action, log_det
from thimble_blackjax.contours.worldvolume import Worldvolume

_ANGLES = np.linspace(0, np.pi, 129)
_BASIS = np.cos(np.outer(_ANGLES, np.arange(8)))
_NUDGE = 1e-6  # of a finite difference, in units of the interval of flow time


@jit
def _phase_and_drift(
    volume: Worldvolume, coordinates: jax.Array, flow_time: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Im S_eff, and the part of the flow that leaves the surface, in coordinates."""
    field, push = jax.linearize(volume.field, coordinates, flow_time)
    units = jnp.eye(coordinates.size + 1)
    tangents = jax.vmap(push)(units[:, :-1], units[:, -1])
    action = effective_action(volume.flat.action(field), log_det(tangents[:-1].T))
    drift = jnp.linalg.solve(tangents[:-1].T, tangents[-1]).imag
    return action.imag, drift


def slope_and_phase(
    volume: Worldvolume, coordinates: np.ndarray, flow_time: float
) -> tuple[float, float]:
    """One draw's estimate of dW/dt, the derivative of its phase along the drift; and that phase.

    Motion within the surface only relabels points. Leaving it out removes most of the variance.
    """
    phase, drift = jax.device_get(_phase_and_drift(volume, coordinates, flow_time))
    nudge = _NUDGE * float(volume.walls[1])
    nudged = jax.device_get(_phase_and_drift(volume, coordinates + nudge * drift, flow_time))[0]
    return float(np.angle(np.exp(1j * (nudged - phase))) / nudge), float(phase)


def fit(times: np.ndarray, slopes: np.ndarray, walls: RealVector) -> np.ndarray:
    """The coefficients of W between ``walls``, with least value 0. Unvisited slopes stay level."""
    order = [index for index in np.argsort(times) if np.isfinite(slopes[index])]
    if not order:
        return np.zeros(_BASIS.shape[1])
    groups = np.array_split(order, np.clip(len(order) // 12, 1, 10))
    # The phase winds around a zero of the weight, where one draw can outweigh all others.
    means = [np.clip(slopes[g], *np.quantile(slopes[g], [0.02, 0.98])).mean() for g in groups]
    grid = walls[0] + (walls[1] - walls[0]) * (1 - np.cos(_ANGLES)) / 2
    curve = np.interp(grid, [times[group].mean() for group in groups], means)
    values = scipy.integrate.cumulative_trapezoid(curve, grid, initial=0)
    return np.linalg.lstsq(_BASIS, values - values.min())[0]


def gain(potential: RealVector) -> float:
    """The average phase, in root mean square, over that at the lower wall; short of overflow."""
    values = _BASIS @ potential
    return float(np.sqrt(np.mean(np.exp(2 * np.minimum(values[0] - values, 300)))))
