"""Carrying a point between flow times while its real part stays fixed.

Seen from the start plane, the density collapses as the flow time grows; seen from the surface, it
hardly changes. So a tempering move keeps the flowed field's projection on the plane, and finds
the start that leads there. That needs the surface to be a graph over the plane.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from thimble_blackjax._core.arrays import select
from thimble_blackjax._core.types import Count, Flag, Position, RealScalar, RealVector
from thimble_blackjax.contours.integrator import Solution
from thimble_blackjax.contours.surface import Point, Surfaces
from thimble_blackjax.mcmc.transport import TransportInfo

MAX_SOLVES = 120
_CONVERGED = 1e-4  # residual, in units of the density's width on the surface
_SAME_POINT = 3e-2
_TRUST = 0.35  # how far a step in flow time may miss, in the same units
_SLACK = 0.05  # the same for any Newton step, which would else creep along a rim's curved valley
# Until the residual is near, solves may err this many times more. At the point of arXiv:1703.02414
# that saves a third of the integrator's steps.
_ROUGH, _NEAR = 100, 0.1


class _Lift(NamedTuple):
    """A continuation in flow time, from the last good solve (the anchor) to the next trial."""

    anchor: Position
    anchor_time: RealScalar
    solution: Solution  # the anchor's
    residual: RealVector
    trial: Position
    trial_time: RealScalar
    damping: RealScalar  # the share of the anchor's residual that the trial means to remove
    span: RealScalar  # of flow time, in one step
    allowed: RealScalar  # how far the trial's residual may be from the one predicted
    is_rough: Flag  # whether the trial is solved roughly
    was_rough: Flag  # and the anchor
    num_solves: Count
    done: Flag


def _correction(
    surfaces: Surfaces, solution: Solution, residual: RealVector, span: RealScalar
) -> tuple[jax.Array, jax.Array]:
    """The move of the start that cancels ``residual``, and the flow over a further ``span``.

    As the flow time grows, the start settles exponentially, at rates that the Hessian on the plane
    gives well. That at the end would not: beside a zero it is huge, yet the surface is at rest.
    """
    along = surfaces.plane.along
    matrix, start = along(solution.end.jacobian), solution.start_rate.jacobian
    newton, drift = jnp.linalg.solve(
        matrix, jnp.stack([residual, along(solution.end_rate.field)], axis=1)
    ).T

    def settle() -> jax.Array:
        squares, basis = jnp.linalg.eigh((start.conj().T @ start).real)
        rates = jnp.sqrt(jnp.maximum(squares, 1e-30))
        return basis @ (-jnp.expm1(-rates * span) / rates * (drift @ basis))

    move = newton + jax.lax.cond(span > 0, settle, lambda: jnp.zeros_like(drift))
    return move, jnp.linalg.norm(matrix @ move)


def lift(
    surfaces: Surfaces,
    base: Position,
    flow_time: RealScalar,
    width: RealScalar,
    keep_start: Flag = False,
) -> tuple[Point, Count]:
    """The point of the flowed surface above ``base``, and the solves that it took.

    Its log-density is -inf if none is found. With ``keep_start``, ``base`` is simply flowed.
    """

    def iterate(lift: _Lift) -> _Lift:
        tolerance = surfaces.tolerance * jnp.where(lift.is_rough, _ROUGH, 1)
        solution = surfaces._replace(tolerance=tolerance).solve(lift.trial, lift.trial_time)
        residual = surfaces.plane.project(solution.end.field) - base
        surprise = jnp.linalg.norm(residual - (1 - lift.damping) * lift.residual) / lift.allowed
        good = ~solution.diverged & (surprise <= 1)
        anchor, time, solution, residual = select(
            good,
            (lift.trial, lift.trial_time, solution, residual),
            (lift.anchor, lift.anchor_time, lift.solution, lift.residual),
        )
        size = jnp.linalg.norm(residual)
        factor = jnp.where(good, jnp.clip(jnp.sqrt(0.4 / surprise), 0.7, 3.0), 0.35)
        damping = jnp.minimum(1.0, lift.damping * jnp.where(good, 2.0, factor))
        taken = lift.trial_time - lift.anchor_time
        span = jnp.where(taken > 0, taken * factor, lift.span)
        trial_time = jnp.where(time + 1.2 * span >= flow_time, flow_time, time + span)
        move, length = _correction(surfaces, solution, damping * residual, trial_time - time)
        allowed = jnp.where(
            trial_time > time, _TRUST * width + 0.05 * length, _SLACK * width + 0.7 * length
        )
        # A rough anchor that no trial agrees with may be at fault itself, and gives way.
        was_rough, is_stuck = jnp.where(good, lift.is_rough, lift.was_rough), damping < 0.05
        allowed = jnp.where(was_rough & is_stuck, jnp.inf, allowed)
        left = jnp.where(time == flow_time, size / width, jnp.inf)
        is_rough = lift.is_rough & (left > _NEAR) & ~is_stuck
        done = good & ~was_rough & (keep_start | (left <= _CONVERGED))
        num_solves = lift.num_solves + (lift.trial_time > 0)
        state = anchor, time, solution, residual, anchor - move, trial_time, damping, span, allowed
        return _Lift(*state, is_rough, was_rough, num_solves, done)

    def unfinished(lift: _Lift) -> Flag:
        hopeless = (lift.damping < 1e-7) | (keep_start & (lift.damping < 1))
        return jnp.logical_not(lift.done | hopeless) & (lift.num_solves < MAX_SOLVES)

    zero, flow_time = jnp.zeros(()), jnp.asarray(flow_time, float)
    first_time = jnp.where(keep_start, flow_time, zero)
    anchor = base, zero, surfaces.unsolved(base), jnp.zeros_like(base)
    trial = base, first_time, zero + 1, flow_time / 4, zero + jnp.inf
    is_rough = jnp.logical_not(keep_start) & (flow_time > 0)
    end = jax.lax.while_loop(unfinished, iterate, _Lift(*anchor, *trial, is_rough, False, 0, False))
    point = surfaces.point_from(
        end.anchor, end.solution._replace(diverged=jnp.logical_not(end.done))
    )
    return point._replace(is_lift=end.done), end.num_solves


def transport(
    surfaces: Surfaces,
    width: RealScalar,
    keep_start: Flag,
    point: Point,
    from_time: RealScalar,
    to_time: RealScalar,
) -> tuple[Point, TransportInfo]:
    """Move ``point`` to another flow time; the last three arguments make a transport function.

    The move can be undone only if ``point`` is itself what `lift` finds, so that is checked first.
    With ``keep_start`` the start stays fixed in place of the projection, which always applies.
    """
    base = jnp.where(keep_start, point.position, surfaces.plane.project(point.field))

    def leg(carry: tuple) -> tuple:
        is_check, _, _, count = carry
        time = jnp.where(is_check, from_time, to_time)
        found, num_solves = lift(surfaces, base, time, width, keep_start)
        distance = jnp.linalg.norm(found.field - point.field)
        distance += jnp.linalg.norm(found.position - point.position)
        returned = (distance < _SAME_POINT * width) & (
            jnp.abs(found.logdensity - point.logdensity) < 0.1
        )
        valid = jnp.where(is_check, returned, found.logdensity > -jnp.inf)
        return jnp.array(False), is_check & valid, (found, valid), count + num_solves

    start = (~(point.is_lift | keep_start), jnp.array(True), (point, jnp.array(False)), 0)
    _, _, (moved, valid), count = jax.lax.while_loop(lambda carry: carry[1], leg, start)
    matrices = jnp.stack([surfaces.plane.along(p.jacobian) for p in (point, moved)])
    before, after = jnp.linalg.slogdet(matrices)[1]
    return moved, TransportInfo(jnp.where(keep_start, 0.0, before - after), valid, count)
