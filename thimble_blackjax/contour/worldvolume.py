"""The worldvolume: the flowed surfaces of an interval of flow times, as one manifold.

A surface is *defined* by a few Euler steps of a flow that brakes at zeros. That map is smooth, so
by Cauchy's theorem it keeps every integral, however coarse the steps are.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax import _checks, _sizes
from thimble_blackjax._precision import float64, require_float64
from thimble_blackjax.contour.integrator import squared_norm
from thimble_blackjax.model import FlatModel, Model, check_model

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
    shift: Any
    walls: Any  # the lowest and the highest flow time
    flow_steps: Any  # each Euler step's share of the flow time
    speed_limit: Any
    radius: Any
    potential: Any  # W(t), as coefficients of cos(k u / radius) for k = 0, 1, ...
    acceleration_limit: Any = None  # None spares a Hessian-vector product in every step

    @classmethod
    def of(cls, flat: FlatModel, tuning: Mapping[str, Any]) -> "Worldvolume":
        return cls(flat, *(tuning.get(name) for name in cls._fields[1:]))

    def as_tuning(self) -> dict[str, Any]:
        entries = zip(self._fields[1:], self[1:], strict=True)
        return {name: value for name, value in entries if value is not None}

    def flow_time(self, arc: Any) -> jax.Array:
        """The flow time at the last coordinate of a position."""
        low, high = self.walls
        return low + (high - low) * (1 - jnp.cos(arc / self.radius)) / 2

    def field(self, coordinates: jax.Array, flow_time: jax.Array) -> jax.Array:
        """Where the flow takes a point of the start plane."""

        def advance(field: jax.Array, duration: jax.Array) -> tuple[jax.Array, None]:
            gradient, hessian_times = jax.linearize(self.flat.gradient, field)
            brake = 1 + (squared_norm(gradient) / self.speed_limit**2) ** 2
            if self.acceleration_limit is not None:
                brake += squared_norm(hessian_times(gradient.conj())) / self.acceleration_limit**2
            return field + duration / brake * gradient.conj(), None

        start = coordinates + 1j * self.shift
        return jax.lax.scan(advance, start, flow_time * self.flow_steps)[0]

    def embed(self, position: jax.Array) -> jax.Array:
        """The point of a position."""
        field = self.field(position[:-1], self.flow_time(position[-1]))
        return jnp.concatenate([field.real, field.imag, position[-1:]])

    def logdensity(self, point: jax.Array) -> jax.Array:
        """``-Re S - W(t)``: the density per unit volume of the manifold. It has no Jacobian."""
        return -self.flat.action(_complex(point)).real - self._potential(point[-1])

    def wrap(self, position: jax.Array) -> jax.Array:
        """The same position within one period of the start."""
        period = jnp.append(self.flat.period, 2 * jnp.pi * self.radius)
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
            sign, log_jacobian = jnp.linalg.slogdet(jax.vmap(_complex)(tangents[:-1]))
            log_volume = jnp.linalg.slogdet(tangents @ tangents.T)[1] / 2
            field = _complex(point)
            phase = jnp.angle(jnp.exp(1j * self.flat.action(field).imag) * sign.conj())
            log_weight = log_jacobian - log_volume - self._potential(position[-1])
            return Measurement(field, self.flow_time(position[-1]), phase, log_weight)

    def _potential(self, arc: jax.Array) -> jax.Array:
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
    potential: Any = (0.0,),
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
    """
    check_model(model)
    _sizes.WORLDVOLUME.check("model", model.size)
    low = _checks.number("min_flow_time", min_flow_time, 0.0)
    high = _checks.number("flow_time", flow_time, low)
    num_flow_steps = _checks.integer("num_flow_steps", num_flow_steps, 1, MAX_FLOW_STEPS)
    if acceleration_limit is not None:
        acceleration_limit = _checks.number(
            "acceleration_limit", acceleration_limit, 0.0, strict=True
        )
    return Worldvolume(
        model.flat,
        np.asarray(model.ravel(model.shift)),
        np.array([low, high]),
        np.full(num_flow_steps, 1 / num_flow_steps),
        _checks.number("speed_limit", speed_limit, 0.0, strict=True),
        _checks.number("radius", radius, 0.0, strict=True),
        np.array([_checks.number("potential", value) for value in np.ravel(potential)]),
        acceleration_limit,
    )
