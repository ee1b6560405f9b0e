"""What training minimises: the logarithm of an integral over the density of its own chains."""

from collections.abc import Callable
from typing import ClassVar, cast

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.types import Complexes, Field, Fields, Positions, Reals
from thimble_blackjax._core.value import Value
from thimble_blackjax.contours.base import Contour, effective_action
from thimble_blackjax.contours.binding import transform_many
from thimble_blackjax.contours.layer import Layer
from thimble_blackjax.contours.own import Own
from thimble_blackjax.contours.trained import Trained
from thimble_blackjax.geometry.deformation import Guard, in_stages
from thimble_blackjax.geometry.obstacle import Cause, Obstacle
from thimble_blackjax.geometry.probe import Values, in_batches, over_rows
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup.pilot.chains import PilotChains
from thimble_blackjax.warmup.pilot.density import Evaluation, sensitivities
from thimble_blackjax.warmup.pilot.start import obstacle_to
from thimble_blackjax.warmup.training.walls import MARGIN


class Objective:
    """The integral of the weight's modulus, which is least where the average phase is largest."""

    stride: ClassVar[float] = 1.0  # the share of Newton's step that is taken

    def first_trust(self, contour: Trained, model: FlatModel) -> float:
        """The gain that the first step may aim at."""
        return 2.0 + 0.02 * model.size

    def ridge(self, contour: Trained, gradient: Reals) -> Reals | float:
        """The curvature by each weight that the draws' covariances leave out."""
        return 0.0

    def on(self, chains: PilotChains, contour: Trained) -> PilotChains:
        """A copy of the chains that samples the density which goes with ``contour``."""
        return chains.on(contour.simplified())

    def sensitivities(self, chains: PilotChains, contour: Trained, draws: Evaluation) -> Complexes:
        return sensitivities(chains.model, contour, draws)

    def obstacle(self, guard: Guard, chains: PilotChains, contour: Trained) -> Obstacle | None:
        return obstacle_to(guard, contour.simplified(), chains.state.position, MARGIN)


def element_of(model: FlatModel, field: Field, element: jax.Array) -> jax.Array:
    """One of all the observables' elements, counted end to end."""
    return jnp.concatenate([x.ravel() for x in model.observables(field).values()])[element]


@jit
def _tilted(
    model: FlatModel, own: Own, element: jax.Array, knee: jax.Array, fields: jax.Array
) -> tuple:
    """Minus the logarithm of weight × loss, its gradient, and half of that by the weights."""

    def numerator(field: jax.Array, weights: jax.Array) -> jax.Array:
        moved, log_det = own.with_weights(weights).transform_and_log_det(field, model)
        action = model.action(moved) - jnp.log(element_of(model, moved, element))
        return effective_action(action, log_det)

    def one(field: jax.Array) -> tuple:
        both = jax.value_and_grad(numerator, (0, 1), holomorphic=True)
        above, (gradient, slopes) = both(field, own.weights + 0j)
        below, base = jax.value_and_grad(model.action, holomorphic=True)(field)
        excess = (below - above).real - jnp.log(knee)
        share = jax.nn.sigmoid(excess)
        action = 2 * above - below + jax.nn.softplus(excess)
        return action, (2 - share) * gradient - (1 - share) * base, (1 - share / 2) * slopes

    return over_rows(one, fields)


def as_trained(own: Own) -> Trained:
    """The trainer takes a stack of layers, and asks of each only its weights."""
    return Trained((cast(Layer, own),))


def _own(contour: Trained) -> Own:
    return cast(Own, contour.layers[0])


class SecondMoment(Objective, Value):
    """The root of <|Q|²>, where Q is one element of an observable on a contour of its own.

    Rare draws of the weight make up that mean, so the chains sample weight × |Q|² itself. They stay
    on the weight's contour, and the observable's follows that one.

    Past the ``knee`` the loss, |Q|² / (1 + |Q| / knee), grows only as |Q|. The square may have an
    infinite mean from fields that no run meets, and the chains would leave for those. What they
    add to the mean of |Q|, which bounds the bias of a run that misses them, still counts.
    """

    element: int
    knee: float
    stride = 0.7  # its Hessian is up to twice the trainer's estimate

    def first_trust(self, contour: Trained, model: FlatModel) -> float:
        # A charged field's factor is an exponential, so long steps overshoot.
        return 0.25 if _own(contour).pairs.size else super().first_trust(contour, model)

    def ridge(self, contour: Trained, gradient: Reals) -> Reals | float:
        # Far below the noise, a stretch seems to cancel the phase that a rise brings, and so to
        # make any rise free. It does that only to first order.
        names, lengths = zip(*_own(contour).kinds, strict=True)
        kinds = np.repeat(names, lengths)
        steepest = np.abs(gradient[kinds == "rise"]).max(initial=0.0)
        return np.isin(kinds, ("stretch", "bend")) * steepest**2

    def _program(self, model: FlatModel, contour: Trained) -> Callable[[Fields], list[np.ndarray]]:
        choice = np.int64(self.element), np.float64(self.knee)
        fixed = jax.device_put((model, _own(contour), *choice))
        return lambda fields: in_batches(lambda rows: _tilted(*fixed, rows), fields + 0j)

    def on(self, chains: PilotChains, contour: Trained) -> PilotChains:
        program = self._program(chains.model, contour)
        return chains.on(chains.contour, lambda _, fields: Values(*program(fields)[:2]))

    def sensitivities(self, chains: PilotChains, contour: Trained, draws: Evaluation) -> Complexes:
        rows = draws.position.reshape(-1, chains.model.size)
        fields = transform_many(chains.contour, chains.model, rows)[0]
        return self._program(chains.model, contour)(fields)[2].reshape(*draws.action.shape, -1)

    def obstacle(self, guard: Guard, chains: PilotChains, contour: Trained) -> Obstacle | None:
        if (own := _own(contour)).is_too_steep():
            return Obstacle(Cause.GROWTH, "the rounding", "on a steeper contour")
        return obstacle_between(guard, chains.contour, own, chains.state.position)


def obstacle_between(guard: Guard, base: Contour, own: Own, typical: Positions) -> Obstacle | None:
    """What lies between the weight's contour, which has been checked, and an observable's."""

    def at_share(share: float, positions: Positions) -> Fields:
        fields = transform_many(base, guard.model, positions)[0]
        if not share:
            return fields
        return transform_many(own.with_weights(share * own.weights), guard.model, fields)[0]

    paths = in_stages(guard.model, at_share)
    return guard.obstacle(paths, np.asarray(base.wrapped(typical, guard.model)))
