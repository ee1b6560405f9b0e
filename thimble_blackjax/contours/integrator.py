"""Adaptive Dormand-Prince 5(4) steps for the flow and its Jacobian.

Written by hand, because a general ODE solver lacks the two rules that keep a chain from living
on numerical errors next to a zero of the weight (see `_judge`), and because one loop over the
stages compiles the action's Hessian once and not seven times.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.arrays import select, squared_norm
from thimble_blackjax._core.jaxprs import opened
from thimble_blackjax._core.types import (
    Array,
    ComplexMatrix,
    Count,
    Field,
    Flag,
    PyTree,
    RealScalar,
)

MAX_STEPS = 400

_STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
    ]
)
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])


class Frame(NamedTuple):
    """A point with its tangent vectors as columns, or the rate of change of both."""

    field: Field
    jacobian: ComplexMatrix


Hold = Callable[[Callable[[], PyTree]], PyTree]
_Weights = list[tuple[int, RealScalar]]  # stages, each with its weight
Tape = tuple[Frame, jax.Array]  # each step's start and length
Rate = Callable[[Frame, Hold], Frame]


class Solution(NamedTuple):
    end: Frame
    start_rate: Frame
    end_rate: Frame
    diverged: Flag
    num_steps: jax.Array  # accepted ones
    tape: Tape | None  # if asked for


class _Loop(NamedTuple):
    frame: Frame
    rate: Frame  # at `frame`
    slopes: Frame  # room for the seven stages' rates
    start_rate: Frame
    time: jax.Array
    step: jax.Array
    attempts: jax.Array
    num_steps: jax.Array
    diverged: Flag
    tape: Tape | None


def _holder(true: Flag) -> Hold:
    """A way to make XLA compute a value once and keep it.

    Left alone, it recomputes a vector's sines and cosines for each column of the Jacobian, which
    is four times slower. It ignores optimisation barriers on a CPU, but not a branch.
    """

    def hold(function: Callable[[], PyTree]) -> PyTree:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)()
        leaves = jax.lax.cond(
            true,
            lambda: jax.core.eval_jaxpr(opened(closed), closed.consts),
            lambda: [jnp.zeros(leaf.shape, leaf.dtype) for leaf in jax.tree.leaves(shapes)],
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), leaves)

    return hold


def _combine(weights: _Weights, slopes: Array) -> jax.Array:
    """A real combination of complex arrays, without promoting the weights to complex."""
    terms = [(weight, slopes[j]) for j, weight in weights]
    return jax.lax.complex(
        sum((w * slope.real for w, slope in terms), 0.0),
        sum((w * slope.imag for w, slope in terms), 0.0),
    )


def _used(weights: np.ndarray, step: RealScalar = 1.0) -> _Weights:
    """The stages that have a weight. The others may hold a rejected step's NaN."""
    return [(j, step * weight) for j, weight in enumerate(weights) if weight]


def _advance(frame: Frame, slopes: Frame, weights: _Weights) -> Frame:
    return jax.tree.map(lambda y, k: y + _combine(weights, k), frame, slopes)


def _stages(
    rate: Rate, frame: Frame, slopes: Frame, step: RealScalar, bounds: tuple[Count, Count]
) -> tuple[Frame, Frame]:
    """Fill in the slopes within ``bounds``; return the last stage's frame, and them."""

    def stage(index: jax.Array, carry: tuple[Frame, Frame]) -> tuple[Frame, Frame]:
        slopes = carry[1]
        rows = [functools.partial(_advance, frame, slopes, _used(row, step)) for row in _STAGES]
        at = jax.lax.switch(index, rows)
        return at, _put(slopes, rate(at, _holder(index >= 0)), index)

    return jax.lax.fori_loop(bounds[0], bounds[1], stage, (frame, slopes))


def _put(stacks: PyTree, entries: PyTree, index: Count) -> PyTree:
    update = jax.lax.dynamic_update_index_in_dim
    return jax.tree.map(lambda stack, entry: update(stack, entry, index, 0), stacks, entries)


def _no_slopes(frame: Frame) -> Frame:
    return jax.tree.map(lambda y: jnp.zeros((7, *y.shape), y.dtype), frame)


def fixed_step(rate: Rate, frame: Frame, step: RealScalar) -> Frame:
    """One step of given length, in a form that reverse-mode autodiff accepts."""

    def stage(index: jax.Array, slopes: Frame) -> Frame:
        at = _advance(frame, slopes, list(enumerate(step * jnp.asarray(_STAGES)[index])))
        return _put(slopes, rate(at, lambda function: function()), index)

    slopes = jax.lax.fori_loop(0, 6, stage, _no_slopes(frame))
    return _advance(frame, slopes, _used(_STAGES[6], step))


def _judge(loop: _Loop, slopes: Frame, tolerance: RealScalar) -> tuple[jax.Array, jax.Array]:
    """The step's error in units of the allowed one, and the growth of log(speed^2) over it."""
    size = loop.frame.field.size
    field_error = squared_norm(_combine(_used(_ERROR), slopes.field))
    jacobian_error = squared_norm(_combine(_used(_ERROR), slopes.jacobian))
    jacobian_error *= size / squared_norm(loop.frame.jacobian)
    error = loop.step * jnp.sqrt(jnp.maximum(field_error, jacobian_error)) / tolerance
    # A step that jumps a zero can pass the error estimate, but its velocity turns around.
    speed = squared_norm(slopes.field[0]) + 1e-20
    turn = jnp.max(jax.vmap(squared_norm)(slopes.field - slopes.field[0]))
    turn /= speed + (tolerance / loop.step) ** 2
    error = jnp.maximum(error, (1.5 * turn) ** 2)
    growth = jnp.log((squared_norm(slopes.field[6]) + 1e-20) / speed)
    return jnp.where(jnp.isfinite(error), error, jnp.inf), growth


def integrate(
    rate: Rate, start: Frame, duration: RealScalar, tolerance: RealScalar, *, record: bool = False
) -> Solution:
    """Carry ``start`` for ``duration``; with ``record``, keep what an adjoint pass needs."""

    def attempt(loop: _Loop) -> _Loop:
        # The first pass finds only the first slope, and from it a first step.
        is_first = loop.attempts == 0
        bounds = jnp.where(is_first, 0, 1), jnp.where(is_first, 1, 7)
        slopes = _put(loop.slopes, loop.rate, 0)
        end, slopes = _stages(rate, loop.frame, slopes, loop.step, bounds)
        error, growth = _judge(loop, slopes, tolerance)
        accepted = ~is_first & (error <= 1)
        time = jnp.where(accepted, loop.time + loop.step, loop.time)
        left = duration - time

        stiffness = jnp.sqrt(squared_norm(slopes.jacobian[0]))
        step = loop.step * jnp.clip(0.9 * error**-0.2, 0.2, 5.0)
        step = jnp.where(is_first, 4 * tolerance**0.2 / (stiffness + 1e-300), step)
        # At this growth the speed would overflow before the end: the point is falling into a
        # zero or running to infinity, and would spend hundreds of steps on the way.
        doomed = accepted & (growth * left > 600 * loop.step)
        stalled = (loop.attempts >= MAX_STEPS) | ~(step > 1e-14 * duration)

        following = jax.tree.map(lambda k: k[jnp.where(accepted, 6, 0)], slopes)
        tape = _put(loop.tape, (loop.frame, loop.step), loop.num_steps) if record else None
        return _Loop(
            select(accepted, end, loop.frame),
            following,
            slopes,
            select(is_first, following, loop.start_rate),
            time,
            jnp.minimum(step, left),
            loop.attempts + 1,
            loop.num_steps + accepted,
            (left > 1e-14 * duration) & (doomed | stalled),
            tape,
        )

    def unfinished(loop: _Loop) -> Flag:
        return (loop.attempts == 0) | (
            jnp.logical_not(loop.diverged) & (duration - loop.time > 1e-14 * duration)
        )

    zero, count = jnp.zeros((), float), jnp.zeros((), int)
    tape = None
    if record:
        tape = jax.tree.map(lambda y: jnp.zeros((MAX_STEPS + 1, *y.shape), y.dtype), (start, zero))
    loop = _Loop(
        start, start, _no_slopes(start), start, zero, zero, count, count, jnp.array(False), tape
    )
    loop = jax.lax.while_loop(unfinished, attempt, loop)
    return Solution(
        loop.frame, loop.start_rate, loop.rate, loop.diverged, loop.num_steps, loop.tape
    )
