"""The parts of the thimble sampler, for a tempering kernel that the user puts together."""

import jax
import numpy as np

from thimble_blackjax._core.blas import single_threaded
from thimble_blackjax._core.precision import float64, require_float64
from thimble_blackjax._core.types import PRNGKey, PyTree, RealScalar
from thimble_blackjax.compose.densities import flat_position
from thimble_blackjax.contours import Flow
from thimble_blackjax.contours.surface import Point
from thimble_blackjax.mcmc.transport import TransportInfo
from thimble_blackjax.model.model import Model, check_model
from thimble_blackjax.samplers.family import InnerState, SurfaceMoves
from thimble_blackjax.samplers.records import StepInfo
from thimble_blackjax.warmup.candidates.plane import first
from thimble_blackjax.warmup.flows import flow_times, tempered
from thimble_blackjax.warmup.flows.flow_paths import FlowLimit
from thimble_blackjax.warmup.settings import Settings
from thimble_blackjax.warmup.task import Task


class FlowFamily:
    """The regularised flow at every flow time, with its step and its transport.

    A kernel's position is a *point*, which holds its one flow solve: ``point.position`` is the flat
    real vector, and ``point.field``, ``point.logdensity`` and ``point.phase`` are what it led to.

    Attributes
    ----------
    contour
        The `contours.Flow` at the target, for `to_inference_data`.
    step_size
        A good one for `step`, on every rung.
    """

    def __init__(self, model: Model, contour: Flow, moves: SurfaceMoves) -> None:
        self.contour, self._model, self._moves = contour, model, moves
        self.step_size = float(moves.width) * model.size**-0.25

    def point(self, position: PyTree) -> Point:
        """The point at the target that a real position flows to; pass it to a kernel's ``init``."""
        require_float64("flow_family", position)
        with float64():
            return _point(
                self._moves.surfaces, flat_position(self._model, position), self.contour.time
            )

    def logdensity(self, point: Point, flow_time: RealScalar) -> RealScalar:
        """The family of log-densities."""
        return self._moves.logdensity(point, flow_time)

    def init(self, point: Point, logdensity_fn: object) -> InnerState:
        """The inner kernel's init function."""
        return self._moves.init(point)

    def step(
        self,
        rng_key: PRNGKey,
        state: InnerState,
        logdensity_fn: object,
        flow_time: RealScalar,
        step_size: RealScalar,
    ) -> tuple[InnerState, StepInfo]:
        """The inner kernel: a Langevin step along the surface, or HMC at flow time zero."""
        require_float64("flow_family", rng_key, state)
        return self._moves.step(rng_key, state, logdensity_fn, flow_time, step_size)

    def transport(
        self, point: Point, from_time: RealScalar, to_time: RealScalar
    ) -> tuple[Point, TransportInfo]:
        """Carry a point to another flow time, keeping the real part of its field."""
        return self._moves.transport(point, from_time, to_time)


_point = jax.jit(lambda surfaces, position, flow_time: surfaces.point(position, flow_time))


@float64()
@single_threaded()
def flow_family(
    model: Model,
    flow_time: float,
    *,
    plane: PyTree = "auto",
    speed_limit: float | str | None = "auto",
) -> FlowFamily:
    """The parts from which `sample` builds its tempered sampler.

    A short pilot run on the start plane sets the scales, and checks the flow for singularities.

    Parameters
    ----------
    model
        The integral.
    flow_time
        The target, which is the first rung of the ladder.
    plane, speed_limit
        As for `sample`.

    Examples
    --------
    >>> family = tb.flow_family(tb.models.one_link(), 0.2)
    >>> ladder = np.array([0.2, 0.0])
    >>> parameters = {"flow_time": ladder, "step_size": family.step_size}
    >>> kernel = tb.tempered_transition(
    ...     family.logdensity, ladder, family.step, family.init, parameters,
    ...     transport_fn=family.transport,
    ... )
    >>> state = kernel.init(family.point(0.1))
    """
    check_model(model)
    settings = Settings(flow_time=flow_time, plane=plane, speed_limit=speed_limit)
    if not (target := settings.fixed_flow_time):
        raise ValueError(f"flow_time must be a number above 0, got {flow_time!r}; pass the target.")
    settings.size_limit.check("model", model.size)
    task = Task.of(model, settings, np.random.default_rng(0))
    task.check_movable()
    pilot = first(task, tunes_shift=False).pilot
    surfaces = tempered.surfaces_of(pilot, settings)
    FlowLimit.of_flow(task.guard, pilot, surfaces.speed_limit).check(target)
    moves = SurfaceMoves(surfaces, flow_times.thimble_width(pilot), np.False_, pilot.hmc)
    return FlowFamily(model, Flow(target, *surfaces[1:]), moves)
