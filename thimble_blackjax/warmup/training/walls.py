"""The edge of the region in which a linear layer's integral converges, and steps along it.

The best phase of a large lattice often lies beyond that edge. Shorter steps would only creep up to
it, so each step that crosses it leaves a wall, along which the next ones slide.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy  # its subpackages load on first use, and most runs need few of them

from thimble_blackjax._core.types import Reals
from thimble_blackjax.contours.linear import Linear
from thimble_blackjax.contours.trained import Trained
from thimble_blackjax.warmup.pilot.chains import PilotChains
from thimble_blackjax.warmup.pilot.density import Evaluation, evaluate, sensitivities

MARGIN = 1.1  # the contour must be sound this much further out too, or its tails would be heavy
_RADIUS, _NUM_STEPS = 100.0, 25  # the radius is in widths of each variable
_CAUTION = 1.3  # on the way back to the edge, since a wall is only its tangent


class Wall(NamedTuple):
    """Sound weights have ``normal @ weights >= bound``."""

    normal: Reals
    bound: float


def _lowest_far_out(chains: PilotChains, contour: Trained) -> Evaluation:
    """Where Re S_eff is least on a large sphere, by descent: rays could miss a narrow valley."""
    model, random = chains.model, np.random.default_rng(0)
    widths = model.space.is_open * np.sqrt(chains.variances[0])
    center, radius = chains.state.position[0], _RADIUS * np.sqrt(model.size)

    def at(directions: Reals) -> tuple[Evaluation, Reals]:
        units = directions / np.linalg.norm(directions, axis=1, keepdims=True)
        return evaluate(model, contour, center + radius * widths * units), units

    # The high power lets a few variables dominate.
    here, units = at(random.normal(size=chains.variances.shape) ** 9 * (widths > 0))
    rates = np.full(len(units), 0.7)
    for _ in range(_NUM_STEPS - 1):
        slopes = here.slope * widths
        slopes -= units * np.sum(slopes * units, axis=1, keepdims=True)
        slopes /= np.linalg.norm(slopes, axis=1, keepdims=True) + 1e-300
        found, trials = at(units - rates[:, None] * slopes)
        is_lower = found.action.real < here.action.real
        here, units = found.where(is_lower, here), np.where(is_lower[:, None], trials, units)
        rates = np.where(is_lower, np.minimum(1.5 * rates, 0.7), rates / 3)
    return here.take([np.argmin(here.action.real)])


@np.errstate(all="ignore")
def wall_before(chains: PilotChains, contour: Trained) -> Wall | None:
    """The wall that ``contour`` lies behind, if its weight grows far out under a linear layer."""
    if not any(isinstance(layer, Linear) for layer in contour.layers):
        return None
    stretched = contour.with_weights(MARGIN * contour.weights)
    lowest = _lowest_far_out(chains, stretched)
    bulk = evaluate(chains.model, stretched, chains.state.position[:1])
    depth = (bulk.action - lowest.action).real[0] + _RADIUS
    if not depth > 0:
        return None
    slopes = MARGIN * sensitivities(chains.model, stretched, lowest.take(None))[0, 0].real
    normal = np.nan_to_num(slopes / depth, posinf=0.0, neginf=0.0)
    return Wall(normal, normal @ contour.weights + _CAUTION)


def slide(step: Reals, hessian: Reals, weights: Reals, walls: Sequence[Wall]) -> Reals:
    """The step nearest to ``step``, as the Hessian measures it, that crosses no wall."""
    normals = np.array([wall.normal for wall in walls])
    # The present weights are sound, whatever a tangent says.
    bounds = np.minimum([wall.bound for wall in walls] - normals @ weights, 0)
    root = np.linalg.cholesky(hessian)
    columns = np.linalg.solve(root, normals.T)
    overlaps = columns.T @ columns
    overlaps += np.diag(1e-9 * np.diag(overlaps) + 1e-300)
    # The dual problem, for the force of each wall, is least squares without negative values.
    factor = np.linalg.cholesky(overlaps)
    forces = scipy.optimize.nnls(factor.T, np.linalg.solve(factor, bounds - normals @ step))[0]
    return step + np.linalg.solve(root.T, columns @ forces)
