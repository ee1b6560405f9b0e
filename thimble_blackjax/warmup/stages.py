"""The stages of one warm-up, from which `policy.choose` puts a run together."""

import math

import numpy as np

from thimble_blackjax._core.labels import override
from thimble_blackjax._core.types import Json
from thimble_blackjax.contours import Contour, Plane, Trained
from thimble_blackjax.geometry import far_field
from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.geometry.markers import sites
from thimble_blackjax.geometry.obstacle import Cause, Obstacle
from thimble_blackjax.geometry.operations import equations
from thimble_blackjax.geometry.widths import units_for
from thimble_blackjax.geometry.zero_modes import fix_zero_modes
from thimble_blackjax.model.model import Model
from thimble_blackjax.samplers.base import Setup
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup import score
from thimble_blackjax.warmup.flows import (
    flow_times,
    oscillatory,
    preconditioned,
    tempered,
    worldvolume,
)
from thimble_blackjax.warmup.hooks import Hooks
from thimble_blackjax.warmup.modes.join import join_modes
from thimble_blackjax.warmup.modes.search import Unbounded
from thimble_blackjax.warmup.notes import Note
from thimble_blackjax.warmup.outcome import PilotRun, Tuned
from thimble_blackjax.warmup.pilot.chains import PilotChains
from thimble_blackjax.warmup.pilot.density import Evaluation, evaluate
from thimble_blackjax.warmup.pilot.start import (
    candidates,
    near_start,
    obstacle_to,
    refuse_if_unsound,
    search_notes,
    settled_chains,
)
from thimble_blackjax.warmup.pilot.summary import cross_checks, summarise
from thimble_blackjax.warmup.presets import Start
from thimble_blackjax.warmup.settings import Settings
from thimble_blackjax.warmup.training.climb import EASY_PHASE, as_training, climb
from thimble_blackjax.warmup.training.necks import clear_of_necks
from thimble_blackjax.warmup.training.retreat import lower_errors
from thimble_blackjax.warmup.training.trainer import Training, train

_MANY_OPERATIONS = 200
_REDUCTIONS = (0.7, 0.4, 0.2, 0.0)  # of an automatic shift that proves unsound


def _is_slow_to_compile(model: FlatModel) -> bool:
    return sum(1 for _ in equations(model.action_code.code.jaxpr)) > _MANY_OPERATIONS


def work_left(pilot: PilotRun) -> float:
    """Without a flow. A phase that is lost in noise counts as half its error."""
    if pilot.hmc is None:
        return math.inf
    work = score.draw_work(pilot.model, pilot.contour, float(pilot.hmc.num_integration_steps))
    return score.work_left(work, pilot.average_phase or pilot.phase_error / 2)


class Stages:
    """Holds what the stages share: the model, the random numbers, and what has been learnt."""

    def __init__(
        self,
        model: Model,
        settings: Settings,
        random: np.random.Generator,
        deadline: float | None = None,
        hooks: Hooks | None = None,
    ) -> None:
        self._given, self.model = model, model.flat
        if "convergent" not in model.assume:
            far_field.check_periods(model.flat)
            self.model = fix_zero_modes(model.flat)
        self.settings, self.random, self.deadline = settings, random, deadline
        self._announce, self._foresee, self._snapshots = hooks or Hooks()
        self.guard, self.kink = Guard(self.model, model.assume), model._kink
        self._flow_guard = self.guard
        self.training: Training | None = None
        self.history: list[Json] = []
        self._obstacle: Obstacle | None = self.kink
        self._notes: list[Note] = []
        self._origin: Training | None = None
        self._plane_chains: PilotChains | None = None
        self._is_pinned = False
        self._plane_gain = self._best_gain = 0.0

    @property
    def may_deform(self) -> bool:
        return self.kink is None

    def check_movable(self) -> None:
        if self.kink and not self.guard.trusts:
            raise ValueError(
                f"model must leave the real plane, for this call or for its weight to decay, but "
                f"{self.kink}; make that function analytic, or sample a decaying weight as it is."
                + override("contour")
            )

    def start(self, tunes_shift: bool) -> PilotRun:
        """A pilot run on the contour that was given, or on the first plane whose weight decays."""
        settings, start = self.settings, self.settings.start
        if settings.contour is not None or isinstance(start, Plane):
            given = settings.contour or start.for_model(self._given)  # type: ignore[union-attr]
            contours, chains = [given], self.chains_on_given(given)
        else:
            contours, chains = self._first_that_decays(start, tunes_shift)
        if chains is None:
            if not isinstance(contours[0], Plane):
                raise ValueError(
                    "contour gives a weight that does not decay, so it cannot be sampled; bend it "
                    "to where the real part of the action grows, or leave it out."
                )
            self._announce("stationary points")
            return oscillatory.oscillatory_run(self.model, contours[0], self.random)
        if not settings.fixed_flow_time and _is_slow_to_compile(self.model):
            self._compile_ahead(chains)
        if tunes_shift and self.may_deform and settings.contour is None:
            self.training = self._finished(self._trained(as_training(chains)))
            chains, self._plane_gain = self.training.chains, self.training.log_gain
        else:
            self._join_modes(chains)
        self._plane_chains = None if self._notes else chains
        return summarise(chains, self._notes)

    def _compile_ahead(self, chains: PilotChains) -> None:
        """Have the draws on this contour compiled while the pilot goes on."""
        hmc = chains.on(chains.contour).freeze()
        states = self._states(hmc, chains.contour, chains.state.position)
        self._foresee(Setup(self.model, chains.contour, hmc), states)

    def chains_on_given(self, contour: Contour) -> PilotChains | None:
        """Chains on a contour of the user's, which is refused if it changes the integral."""
        refuse_if_unsound(
            self.guard, self.kink, contour, near_start(self.model, np.random.default_rng(0))
        )
        chains = settled_chains(self.model, contour, self.random, self.deadline)
        if chains is not None:
            refuse_if_unsound(self.guard, self.kink, contour, chains.state.position)
        return chains

    def _first_that_decays(
        self, start: Start, is_real_first: bool
    ) -> tuple[list, PilotChains | None]:
        tried: list[Plane] = []
        planes = candidates(self._given, start, self.guard, is_real_first)
        if not self.may_deform:
            if start is Start.TANGENT:
                refuse_if_unsound(self.guard, self.kink, next(planes), np.empty(0))
            planes = iter([Plane(np.zeros(self.model.size))])
        for plane in planes:
            tried.append(plane)
            chains = settled_chains(self.model, plane, self.random, self.deadline)
            # The first check saw only the surroundings of a critical point.
            for fraction in _REDUCTIONS:
                if chains and (
                    obstacle := obstacle_to(self.guard, chains.contour, chains.state.position)
                ):
                    self._obstacle, reduced = obstacle, Plane(fraction * plane.shift)
                    chains = settled_chains(self.model, reduced, self.random, self.deadline)
                else:
                    break
            if chains:
                return tried, chains
        # A flow starts from the critical point's plane, which comes second if the real one leads.
        if start is Start.BEST and is_real_first and self.may_deform:
            return [Plane(np.asarray(self._given.ravel(self._given.shift)))], None
        return tried, None

    def observe(self, training: Training, draws: Evaluation) -> None:
        """Note one step of training."""
        phase, label = float(abs(np.exp(1j * draws.action.imag).mean())), training.contour.label
        self.history.append(
            {"contour": label, "log_gain": training.log_gain, "average_phase": phase}
        )
        self._announce(f"training {label}, phase {phase:.2f}")

    def first_training(self, start: Trained | None) -> Training:
        """``start``, or else the best shift, trained for this model."""
        self.check_movable()
        chains = None
        # A contour that was sound for another model may be too bold for this one.
        for fraction in (1.0, *_REDUCTIONS[:-1]) if start else ():
            contour = start.with_weights(fraction * start.weights)  # type: ignore[union-attr]
            typical = near_start(self.model, self.random)
            if not obstacle_to(self.guard, contour.simplified(), typical):
                chains = settled_chains(self.model, contour.simplified(), self.random, None)
            if chains and not obstacle_to(self.guard, chains.contour, chains.state.position):
                return self._trained(Training(contour, chains))
        if (chains := self._first_that_decays(Start.BEST, True)[1]) is None:
            raise ValueError(
                "model has a weight that decays on no shifted plane, so training has no start; "
                "call tb.sample, which flows such a model."
            )
        return self.with_modes(self._trained(as_training(chains)))

    def _train(self, training: Training) -> Training:
        return clear_of_necks(train(training, self.guard, self.observe), self.guard)

    def _trained(self, training: Training) -> Training:
        self.observe(training, training.chains.run(8))
        self._origin = training._replace(chains=training.chains.on(training.chains.contour))
        return self._train(training)

    def _join_modes(self, chains: PilotChains) -> None:
        """On a contour that is not ours to change."""
        if self.kink and self.kink.diverges:  # the chains would only fall into the pole, slowly
            return
        self._announce("modes")
        try:
            self._notes = join_modes(chains)
        except Unbounded as place:
            if not isinstance(chains.contour, Plane):
                name, remedy = "contour", "deform less"
            elif chains.contour.shift.any():
                name, remedy = "plane", "deform less"
            else:
                name, remedy = "action", "check the action's signs"
            raise ValueError(
                f"{name} gives an integral that diverges, since the weight grows "
                f"without bound towards {place}; {remedy}."
            ) from None

    def with_modes(self, training: Training) -> Training:
        """The training with the weight's modes found, and continued on all of them."""
        self._announce("modes")
        try:
            self._notes = join_modes(training.chains)
            if training.chains.modes is not None or training.chains.heating is not None:
                retrained = self._train(training)
                if retrained.chains is not training.chains:
                    training, self._notes = retrained, join_modes(retrained.chains)
        except Unbounded:
            # The rays missed a narrow valley, so go back to where the training began, and stay.
            assert self._origin is not None
            training, self._is_pinned = self._origin, True
            self._join_modes(training.chains)
        return training

    def _finished(self, training: Training) -> Training:
        training = self.with_modes(training)
        self._obstacle, self._best_gain = training.obstacle or self._obstacle, training.log_gain
        return training if self._is_pinned else lower_errors(training, self.guard)

    def climb(self, plane: PilotRun) -> PilotRun:
        """A pilot run on the best of the richer families, or ``plane`` if none pays."""
        if self.training is None or self._is_pinned:
            return plane
        # The phase that was given up for smaller errors is not worth winning back.
        if plane.average_phase * math.exp(self._best_gain - self._plane_gain) > EASY_PHASE:
            return plane
        training, first, save = self.training, 0, None
        if self._snapshots is not None:
            training, first = self._snapshots.restore(training, self.history)
            save = self._snapshots.saver(self.history)
        training = climb(training, self.guard, self.observe, None, save, first)
        if len(training.contour.layers) == 1:
            return plane
        self._compile_ahead(training.chains)
        self.training = self._finished(training)
        return summarise(self.training.chains, self._notes)

    def _states(self, hmc: HMC, contour: Contour, positions: np.ndarray) -> dict[str, np.ndarray]:
        starts = np.resize(positions, (self.settings.num_chains, self.model.size))
        _, action, slopes, _ = evaluate(self.model, contour, starts)
        return hmc.first_states(starts, -action.real, slopes)

    def without_flow(self, pilot: PilotRun) -> Tuned:
        if pilot.hmc is None:
            raise ValueError(
                "flow_time=0 samples the start plane, where this weight does not decay; use "
                'flow_time="auto" and plane="auto", or declare the period of its variables.'
            )
        states = self._states(pilot.hmc, pilot.contour, pilot.positions)
        report = {"flow_time": 0.0, "notes": list(pilot.notes), "warmup_flow_evaluations": 0}
        if self.training is not None:
            report["log_gain"] = self.training.log_gain
        return Tuned(Setup(pilot.model, pilot.contour, pilot.hmc), states, report)

    def is_one_region(self, pilot: PilotRun) -> bool:
        """Whether one chain reaches every stationary point of a weight that only oscillates."""
        return oscillatory.are_joined(pilot, flow_times.lowest_time(pilot))

    def _in_flow_units(self, pilot: PilotRun) -> tuple[PilotRun, Settings, Guard]:
        """The pilot run in variables of like widths, since a flow is stiff in any others."""
        self.check_movable()
        self._announce("flow")
        settings = self.settings
        is_given = settings.fixed_flow_time is not None or isinstance(settings.speed_limit, float)
        widths = self.model.widths if pilot.hmc is None else np.sqrt(pilot.hmc.inverse_mass_matrix)
        units = units_for(np.asarray(widths), is_given or type(pilot.contour) is not Plane)
        if units is None:
            return pilot, settings, self.guard
        pilot = pilot.rescaled(units)
        self._flow_guard = Guard(pilot.model, self._given.assume)
        return pilot, settings.rescaled(math.sqrt(pilot.model.time_unit)), self._flow_guard

    def cross_checks(self) -> list[Json]:
        """Estimates on the start plane, with which a flowed run must agree."""
        return cross_checks(self._plane_chains) if self._plane_chains else []

    def _flowed(self, tuned: Tuned | Obstacle | None, pilot: PilotRun) -> Tuned | None:
        if not isinstance(tuned, Tuned):
            self._obstacle = tuned or self._obstacle
            return None
        tuned.report["flow_time"] *= tuned.setup.model.time_unit
        tuned.report["notes"] = [*pilot.notes, *tuned.report["notes"]]
        tuned.report["cross_checks"] = self.cross_checks()
        return tuned

    def flow(self, plane: PilotRun, rival: PilotRun | None = None) -> Tuned | None:
        """Tempering over flow time; None if ``rival``, which does not flow, does better."""
        pilot, settings, guard = self._in_flow_units(plane)
        to_beat = work_left(rival) if rival else math.inf
        return self._flowed(
            tempered.tune(
                pilot, settings, guard, self.random, self.deadline, self._foresee, to_beat
            ),
            plane,
        )

    def preconditioned_flow(self, pilot: PilotRun) -> Tuned | None:
        """A few steps of a flow from any contour; None if that is unsafe, or does not pay."""
        if pilot.hmc is not None:
            # Nothing would carry chains between the thimbles that modes, angles and zeros make.
            has_modes = pilot.notes or pilot.hmc.modes is not None or pilot.hmc.heating is not None
            if has_modes or np.isfinite(self.model.period).any() or sites(self.model):
                return None
        self._announce("preconditioned flow")
        tuned = preconditioned.tune(
            pilot,
            self.guard,
            self.random,
            self.deadline,
            self.settings.num_chains,
            self._foresee,
            work_left(pilot),
        )
        if tuned is not None:
            tuned.report["cross_checks"] = self.cross_checks()
        return tuned

    def worldvolume(self, plane: PilotRun, to_beat: float = math.inf) -> Tuned:
        pilot, settings, guard = self._in_flow_units(plane)
        return self._flowed(
            worldvolume.tune(pilot, settings, guard, self.random, self.deadline, to_beat), plane
        )  # type: ignore[return-value]

    def worldvolume_if_better(self, plane: PilotRun, rival: PilotRun) -> Tuned | None:
        """The worldvolume, if its gain over the plane repays its cost beside ``rival``'s."""
        gain = self.training.log_gain - self._plane_gain if self.training else 0.0
        return self.worldvolume(plane, work_left(rival._replace(average_phase=math.exp(gain))))

    def reported(self, tuned: Tuned) -> Tuned:
        """The result, with a report that says what ran and what stood in the way."""
        _, contour, sampler = tuned.setup
        report = tuned.report | {"contour": contour.label, "sampler": sampler.label}
        if len(self.history) > 1:
            report["training"] = self.history
        if self._obstacle and self._obstacle.cause is not Cause.GROWTH:
            report.setdefault("obstacle", str(self._obstacle))
        if self.kink:
            report["is_piecewise"] = True
        guard = self._flow_guard if self._flow_guard.doubt else self.guard
        report["notes"] = [*report["notes"], *search_notes(guard, self.kink, contour)]
        return tuned._replace(report=report)
