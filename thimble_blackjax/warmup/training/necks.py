"""Keeping a shift from pointing across the neck of a funnel.

A shift by s multiplies the modulus by about exp(s H s / 2), with H the Hessian. In a neck H has no
bound, so the mere noise of the training makes the integral diverge there, out of the draws' sight.
"""

import numpy as np

from thimble_blackjax._core.types import Reals
from thimble_blackjax.contours import Plane
from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.pilot.descent import descend
from thimble_blackjax.warmup.training.trainer import Training, moved

_NUM_DESCENTS, _DESCENT_STEPS = 8, 200
_RANK = 12  # of the Krylov space in which the stiff directions are sought
_STIFF = 20.0  # a curvature, in the widths of the bulk
_NOISE = 0.15  # in widths; a longer part of the shift is there for a reason
_TINY = 1e-8


def _stiff_part(model: FlatModel, point: Reals, widths: Reals, vector: Reals) -> Reals:
    """The part of ``vector``, in widths, along the stiff directions of Re S at ``point``."""
    basis, images = np.empty((2, 0, model.size))
    image = vector
    for _ in range(min(_RANK, model.size)):
        direction = np.linalg.qr(np.vstack([basis, image]).T)[0][:, -1]
        gradients = probe(model, point + _TINY * np.outer([1j, 0], widths * direction)).gradient
        image = widths * (gradients[0] - gradients[1]).imag / _TINY
        basis, images = np.vstack([basis, direction]), np.vstack([images, image])
    if not np.isfinite(images).all():
        return np.zeros(model.size)
    curvatures, mixtures = np.linalg.eigh(basis @ images.T)
    stiff = mixtures[:, curvatures > _STIFF].T @ basis
    return stiff @ vector @ stiff


def clear_of_necks(training: Training, guard: Guard) -> Training:
    """The training without the noise of its shift across the narrowest place that it can find."""
    chains, (layer, *others) = training.chains, training.contour.layers
    model, widths = chains.model, np.sqrt(chains.variances[0])
    is_free = not others and layer.weights.size == model.size  # a lattice shares one shift
    if not is_free or model.curved or not layer.weights.any() or is_past(chains.deadline):
        return training
    starts = chains.state.position[np.argsort(chains.state.action.real)[:_NUM_DESCENTS]]
    lows = descend(model, Plane(np.zeros(model.size)), starts, widths**2, _DESCENT_STEPS, 1e-3)
    channels = layer.lattice.indices()[:, 0]
    shift = np.empty(model.size)
    shift[channels] = layer.weights * layer.scale
    part = _stiff_part(model, lows.position[lows.action.real.argmin()], widths, shift / widths)
    if not 0 < np.linalg.norm(part) < _NOISE:
        return training
    trial = moved(training, -(widths * part)[channels] / np.asarray(layer.scale), guard)
    return trial if isinstance(trial, Training) else training
