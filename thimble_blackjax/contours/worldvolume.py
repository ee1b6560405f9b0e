"""The worldvolume: the flowed surfaces of an interval of flow times, as one manifold."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core import checks, sizes
from thimble_blackjax._core.precision import float64, require_float64
from thimble_blackjax._core.types import RealScalar, RealVector
from thimble_blackjax.contours.base import effective_action, log_det
from thimble_blackjax.contours.euler_flow import EulerFlow
from thimble_blackjax.contours.flow import refuse_flow
from thimble_blackjax.model.model import Model, check_model
from thimble_blackjax.tracing.flat import FlatModel

MAX_FLOW_STEPS = 64


class Measurement(NamedTuple):
    """A draw on the worldvolume. Its weight in an average is ``exp(log_weight - 1j * phase)``."""

    field: jax.Array
    flow_time: jax.Array
    phase: jax.Array
    log_weight: jax.Array


class Worldvolume(NamedTuple):
    """A manifold of dimension ``N + 1`` in a real space of dimension ``2 N + 1``; a JAX pytree.

    A *position* is the ``N`` start-plane coordinates followed by an arc ``u``. The flow time swings
    between its walls as ``cos(u / radius)``, so a trajectory turns there smoothly, with no
    reflection. The *point* of a position is ``(Re field, Im field, u)``.
    """

    flat: FlatModel
    shift: RealVector
    walls: RealVector  # the lowest and the highest flow time
    flow_steps: RealVector  # each Euler step's share of the flow time
    speed_limit: RealScalar
    radius: RealScalar
    potential: RealVector  # W(t), as coefficients of cos(k u / radius) for k = 0, 1, ...
    acceleration_limit: RealScalar | None = None  # None spares a Hessian-vector product a step

    def flow_time(self, arc: RealScalar) -> jax.Array:
        """The flow time at the last coordinate of a position."""
        low, high = self.walls
        return low + (high - low) * (1 - jnp.cos(arc / self.radius)) / 2

    def surface(self, flow_time: RealScalar) -> EulerFlow:
        """The contour at one flow time."""
        limits = self.speed_limit, self.acceleration_limit
        return EulerFlow(flow_time, self.shift, self.flow_steps, *limits)

    def field(self, coordinates: jax.Array, flow_time: jax.Array) -> jax.Array:
        """Where the flow takes a point of the start plane."""
        return jnp.asarray(self.surface(flow_time).transform(coordinates, self.flat))

    def embed(self, position: jax.Array) -> jax.Array:
        """The point of a position."""
        field = self.field(position[:-1], self.flow_time(position[-1]))
        return jnp.concatenate([field.real, field.imag, position[-1:]])

    def logdensity(self, point: jax.Array) -> jax.Array:
        """``-Re S - W(t)``: the density per unit volume of the manifold. It has no Jacobian."""
        return -self.flat.action(_complex(point)).real - self._potential(point[-1])

    def wrap(self, position: jax.Array) -> jax.Array:
        """The same position within one period of the start."""
        period = jnp.append(self.flat.space.extent, 2 * jnp.pi * self.radius)
        turns = jnp.round((position - jnp.append(self.flat.start, 0.0)) / period)
        return position - turns * jnp.where(jnp.isfinite(period), period, 0.0)

    def measure(self, position: jax.Array) -> Measurement:
        """The field and the complex weight of a draw; the only place that forms a Jacobian.

        Every surface gives the same integral, so the flow times may be mixed in any proportion.
        A draw gets the factor ``exp(-W)``: once ``W`` spreads the draws evenly, that is
        proportional to the average phase of its surface, which gives the least variance.
        """
        require_float64("worldvolume", position)
        with float64():
            position = jnp.asarray(position)
            point, push = jax.linearize(self.embed, position)
            tangents = jax.vmap(push)(jnp.eye(position.size))
            log_jacobian = log_det(jax.vmap(_complex)(tangents[:-1]))
            log_volume = jnp.linalg.slogdet(tangents @ tangents.T)[1] / 2
            field = _complex(point)
            phase = jnp.angle(
                jnp.exp(1j * effective_action(self.flat.action(field), log_jacobian).imag)
            )
            log_weight = log_jacobian.real - log_volume - self._potential(position[-1])
            return Measurement(field, self.flow_time(position[-1]), phase, log_weight)

    def _potential(self, arc: jax.Array) -> RealScalar:
        return self.potential @ jnp.cos(jnp.arange(len(self.potential)) * arc / self.radius)


def _complex(point: jax.Array) -> jax.Array:
    return jax.lax.complex(*point[:-1].reshape(2, -1))


@float64()
def worldvolume(
    model: Model,
    flow_time: float,
    *,
    min_flow_time: float = 0.0,
    num_flow_steps: int = 4,
    speed_limit: float = 10.0,
    acceleration_limit: float | None = None,
    radius: float = 1.0,
    potential: Sequence[float] | RealVector = (0.0,),
) -> Worldvolume:
    """The manifold that ``worldvolume_hmc`` samples. No parameter changes an expectation value.

    Parameters
    ----------
    model
        The action; the flow starts from its shifted plane.
    flow_time, min_flow_time
        The walls. The lower one must be above 0 for a purely oscillatory weight.
    num_flow_steps
        Euler steps in a flow. A step should be shorter than the inverse of the Hessian's norm.
    speed_limit
        The flow dies away where the gradient's norm exceeds this: at zeros and at blow-ups.
    acceleration_limit
        Likewise for the Hessian times the velocity, which warns of a zero from further away.
    radius
        The arc from wall to wall is ``pi * radius`` long.
    potential
        The weight over flow time, ``exp(-W)``, as coefficients of ``cos(k * arc / radius)`` in W.

    Returns
    -------
    Worldvolume
        Its positions are ``model.size`` coordinates and the arc, which is 0 at the lower wall.
        ``.measure(position)`` gives the ``field``, ``flow_time``, ``phase`` and ``log_weight``.

    Examples
    --------
    >>> volume = tb.worldvolume(tb.models.one_link(), flow_time=0.1)
    >>> float(volume.measure(np.zeros(2)).flow_time)
    0.0
    """
    check_model(model)
    refuse_flow(model.flat, "the worldvolume")
    sizes.WORLDVOLUME.check("model", model.size)
    low = checks.number("min_flow_time", min_flow_time, 0.0)
    high = checks.number("flow_time", flow_time, low)
    num_flow_steps = checks.integer("num_flow_steps", num_flow_steps, 1, MAX_FLOW_STEPS)
    if acceleration_limit is not None:
        acceleration_limit = checks.number(
            "acceleration_limit", acceleration_limit, 0.0, strict=True
        )
    return Worldvolume(
        model.flat,
        np.asarray(model.ravel(model.shift)),
        np.array([low, high]),
        np.full(num_flow_steps, 1 / num_flow_steps),
        checks.number("speed_limit", speed_limit, 0.0, strict=True),
        checks.number("radius", radius, 0.0, strict=True),
        np.array([checks.number("potential", value) for value in np.ravel(potential)]),
        acceleration_limit,
    )
