"""What is recorded of each draw."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from thimble_blackjax._core.types import Count, Field, Flag, Position, RealScalar
from thimble_blackjax.contours.base import Contour, effective_action
from thimble_blackjax.contours.surface import Point
from thimble_blackjax.geometry.critical import find_thimble
from thimble_blackjax.samplers.base import Record
from thimble_blackjax.tracing.flat import FlatModel


class StepInfo(NamedTuple):
    """How a step went, under the names that the tempering kernels add up."""

    acceptance_rate: RealScalar
    num_evaluations: Count  # flow solves
    num_failures: Count

    @classmethod
    def without_flow(cls, acceptance_rate: RealScalar) -> "StepInfo":
        return cls(acceptance_rate, jnp.zeros((), int), jnp.zeros((), int))


def statistics(acceptance_rate: RealScalar, num_evaluations: Count, num_failures: Count) -> Record:
    """The statistics that every sampler stores."""
    return {
        "acceptance_rate": jnp.asarray(acceptance_rate),
        "failed_solves": jnp.asarray(num_failures),
        "flow_evaluations": jnp.asarray(num_evaluations),
    }


def trajectory_statistics(acceptance_rate: RealScalar, is_divergent: Flag) -> Record:
    """Those of HMC without flow solves."""
    counts = statistics(*StepInfo.without_flow(acceptance_rate))
    return counts | {"diverging": jnp.asarray(is_divergent)}


def record_field(
    model: FlatModel,
    position: Position,
    field: Field,
    logdensity: RealScalar,
    phase: RealScalar,
    gradient: Field | None = None,
) -> Record:
    """The entries that every record has, apart from the sampler's statistics."""
    gradient = model.gradient(field) if gradient is None else gradient
    return {f"observable/{name}": value for name, value in model.observables(field).items()} | {
        "raw/gradient": jnp.asarray(model.space.force(field, gradient)),
        "position": jnp.asarray(position),
        "field": jnp.asarray(field),
        "lp": jnp.asarray(logdensity),
        "phase": phase - 2 * jnp.pi * jnp.round(phase / (2 * jnp.pi)),
        "log_weight": jnp.zeros(()),
    }


def record_position(
    model: FlatModel, contour: Contour, position: Position
) -> tuple[Record, jax.Array]:
    """The record of a position on any contour, and the gradient of Re S_eff there."""
    (field, log_det), pull = jax.vjp(lambda x: contour.transform_and_log_det(x, model), position)
    action, gradient = jax.value_and_grad(model.action, holomorphic=True)(field)
    effective = effective_action(action, log_det)
    (slope,) = pull((gradient, -jnp.ones_like(log_det)))
    return record_field(model, position, field, -effective.real, effective.imag, gradient), slope


def record_point(model: FlatModel, point: Point) -> Record:
    """The record of a point on a flowed surface, with the label of its thimble."""
    record = record_field(model, point.position, point.field, point.logdensity, point.phase)
    return record | {"critical_action": find_thimble(model, point.field, point.jacobian)[1]}
