"""One draw of one chain, for each kernel that moves on the plane or on flowed surfaces."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from thimble_blackjax.contour.measure import record_field, record_point
from thimble_blackjax.contour.plane import Plane
from thimble_blackjax.contour.surface import Point, Surfaces
from thimble_blackjax.contour.transport import transport
from thimble_blackjax.mcmc import parallel_tempering, plane_hmc, surface_steps, tempered_sweep
from thimble_blackjax.mcmc.surface_steps import StepInfo
from thimble_blackjax.model import FlatModel

Arrays = dict[str, Any]

_FREE_MOVES = 3  # on the plane, in place of one step that would cost a solve


class _InnerState(NamedTuple):
    position: Point


def _logdensity(point: Point, flow_time: Any) -> jax.Array:
    return point.logdensity  # the transport has solved for this flow time


def _moves(surfaces: Surfaces, tuning: Arrays, step_fn: Callable) -> tuple[Callable, ...]:
    """The inner kernel's step and init, and the transport, on `Point`s."""

    def on_plane(rng_key: Any, point: Point) -> tuple[Point, StepInfo]:
        def move(position: Any, key: Any) -> Any:
            return plane_hmc.step(key, position, surfaces.flat, tuning)

        position, rates = jax.lax.scan(move, point.position, jax.random.split(rng_key, _FREE_MOVES))
        none = jnp.zeros((), int)
        return surfaces.unflowed(position), StepInfo(rates.mean(), none, none)

    def step(rng_key: Any, state: _InnerState, _: Any, flow_time: Any, step_size: Any) -> Any:
        def on_surface(rng_key: Any, point: Point) -> tuple[Point, StepInfo]:
            point, info = step_fn(rng_key, point, lambda x: surfaces.point(x, flow_time), step_size)
            return point, info._replace(num_evaluations=(flow_time > 0).astype(int))

        if "plane_step_size" in tuning:
            point, info = jax.lax.cond(flow_time > 0, on_surface, on_plane, rng_key, state.position)
        else:
            point, info = on_surface(rng_key, state.position)
        return _InnerState(point), info

    carry = functools.partial(transport, surfaces, tuning["width"], tuning["keep_start"])
    return step, lambda point, _: _InnerState(point), carry


def _ladder(tuning: Arrays) -> tuple[Any, ...]:
    parameters = {"flow_time": tuning["ladder"], "step_size": tuning["step_sizes"]}
    return _logdensity, tuning["ladder"], parameters, tuning["num_rung_steps"], tuning["num_rungs"]


def _statistics(info: Any) -> Arrays:
    return {
        "acceptance_rate": info.acceptance_rate,
        "failed_solves": info.num_failures,
        "flow_evaluations": info.num_evaluations,
    }


def plane(rng_key: Any, state: Arrays, flat: FlatModel, tuning: Arrays) -> tuple[Arrays, Arrays]:
    """One HMC trajectory on the start plane."""
    start = Plane.of(tuning)
    position, acceptance = plane_hmc.step(rng_key, state["position"], flat, tuning)
    position = start.wrap(position, flat.period)
    field = start.embed(position)
    action = flat.action(field)
    none = jnp.zeros((), int)
    record = record_field(flat, position, field, -action.real, action.imag)
    return {"position": position}, record | _statistics(StepInfo(acceptance, none, none))


def local(rng_key: Any, state: Arrays, flat: FlatModel, tuning: Arrays) -> tuple[Arrays, Arrays]:
    """Steps at the target only."""
    surfaces = Surfaces.of(flat, tuning)
    point_fn = functools.partial(surfaces.point, flow_time=tuning["flow_time"])

    def step(index: Any, carry: Any) -> Any:
        key = jax.random.fold_in(rng_key, index)
        point, info = surface_steps.langevin(key, carry[0], point_fn, tuning["step_size"])
        return point, jax.tree.map(jnp.add, carry[1], info)

    count = tuning["num_local_steps"]
    point, sums = jax.lax.fori_loop(0, count, step, (Point(**state), StepInfo(0.0, 0, 0)))
    point = surfaces.wrap(point)
    info = sums._replace(acceptance_rate=sums.acceptance_rate / count)
    return point._asdict(), record_point(flat, point) | _statistics(info)


def _sweep(
    step_fn: Callable, rng_key: Any, state: Arrays, flat: FlatModel, tuning: Arrays
) -> tuple[Arrays, Arrays]:
    """Local steps and one tempered transition."""
    surfaces = Surfaces.of(flat, tuning)
    kernel = tempered_sweep.build_kernel(*_moves(surfaces, tuning, step_fn))
    start = tempered_sweep.init(Point(**state), _logdensity, tuning["ladder"])
    end, info = kernel(rng_key, start, *_ladder(tuning), tuning["num_local_steps"])
    point = surfaces.wrap(end.position)
    return point._asdict(), record_point(flat, point) | _statistics(info) | {
        "proposal": jnp.where(info.is_valid, surfaces.wrap(info.proposal).field, jnp.nan),
        "rung_acceptance": info.rung_acceptance,
        # With a fixed start, a walk that ends on a zero is an ordinary rejection.
        "transition_failed": (~info.is_valid & ~tuning["keep_start"]).astype(int),
    }


tempered = functools.partial(_sweep, surface_steps.langevin)
paper = functools.partial(_sweep, surface_steps.random_walk)


def parallel(rng_key: Any, state: Arrays, flat: FlatModel, tuning: Arrays) -> tuple[Arrays, Arrays]:
    """Steps on every rung, and one attempt to swap across every gap."""
    surfaces = Surfaces.of(flat, tuning)
    kernel = parallel_tempering.build_kernel(*_moves(surfaces, tuning, surface_steps.langevin))
    replicas = Point(*(state[name] for name in Point._fields))
    start = parallel_tempering.init_replicas(replicas, _logdensity, tuning["ladder"])
    end, info = kernel(rng_key, start._replace(headings=state["headings"]), *_ladder(tuning))
    replicas = jax.vmap(surfaces.wrap)(end.replicas)
    record = record_point(flat, surfaces.wrap(end.position)) | _statistics(info)
    return replicas._asdict() | {"headings": end.headings}, record | {
        "rung_acceptance": info.rung_acceptance,
        "round_trips": info.round_trips,
        "barrier": info.barrier,
    }
