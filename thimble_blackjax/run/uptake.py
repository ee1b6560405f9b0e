"""What a run takes up on its way: control variates, and observables' contours."""

import functools
import math
from collections.abc import Callable

import numpy as np

from thimble_blackjax._core.types import Json
from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.measure.base import drawing
from thimble_blackjax.measure.batches import CONTROLS, OWN, Rows
from thimble_blackjax.measure.controls import measurement as controls
from thimble_blackjax.measure.controls.residuals import Controls
from thimble_blackjax.measure.own.measurement import Faint, OwnContours
from thimble_blackjax.measure.own.recorder import TrainedContours, described, layout_of
from thimble_blackjax.model.model import Model
from thimble_blackjax.results.estimate import Analysis
from thimble_blackjax.run.stopping import MAX_DRAWS, Checks, Goal
from thimble_blackjax.samplers.chains import seed_keys
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.storage.checkpoint import Checkpoint
from thimble_blackjax.storage.draws import Draws
from thimble_blackjax.storage.plans import Plan
from thimble_blackjax.warmup.pilot.start import near_start, refuse_if_unsound
from thimble_blackjax.warmup.score import SECOND, absolute
from thimble_blackjax.warmup.settings import Settings

Observer = Callable[[str], None]  # gets each stage of a fit, and may raise to end it

_FAR_DRAWS = 10**6
_LEAD = 3  # of the goal's draws over those that the phase needs anyway, for control variates to pay


def check_given(model: Model, settings: Settings, typical: np.ndarray | None = None) -> None:
    """Refuse a contour of the user's that would change its observable's mean."""
    for name, contour in settings.given_contours.items():
        if name not in layout_of(model.flat):
            raise ValueError(
                f"observable_contours names {name!r}, which is too large: such an observable may "
                "have 256 elements, and 1,024 with those before it; split it."
            )
        rows = near_start(model.flat, np.random.default_rng(0)) if typical is None else typical
        guard, argument = Guard(model.flat, model.assume), f"observable_contours[{name!r}]"
        refuse_if_unsound(guard, model._kink, contour, rows, argument)


class Uptake:
    """A run asks itself whenever its draws have doubled. The answer depends on those alone."""

    def __init__(
        self, model: Model, settings: Settings, goal: Goal, draws: Draws, seed: int
    ) -> None:
        self._model, self._settings, self._goal = model, settings, goal
        self._draws, self._seed, self._last = draws, seed, goal.num_draws or MAX_DRAWS
        tuning, report = self._plan.tuning, self._plan.report
        setup = functools.partial(tuning.setup, model.flat, settings.contour, settings.moves)
        is_wanted = not goal.errors or goal.errors.keys() & model.observables.keys()
        layout = (
            controls.layout_of(model, report) if settings.control_variates and is_wanted else {}
        )
        self._controls = controls.ControlVariates(
            model, drawing(setup(), tuning.measurements), layout, settings.num_chains
        )
        self._contours = OwnContours(setup(needs_complex=True), goal.errors, model.assume)
        # What the warm-up doubts, such as frozen sectors, a small error would only hide.
        is_doubted = any("spoils" not in note for note in report.get("notes") or ())
        self._may_train = settings.observable_contours is True and isinstance(tuning.sampler, HMC)
        self._may_train &= any(goal.errors.values()) and not is_doubted

    @property
    def _plan(self) -> Plan:
        assert self._draws.plan is not None
        return self._draws.plan

    def next_chance(self, count: int, checks: Checks) -> int:
        """For control variates, from this count of draws on. Contours wait for the ``checks``."""
        if not self._controls.layout or CONTROLS in self._draws.description:
            return self._last
        return self._controls.next_chance(max(count, checks.first * bool(self._goal.errors)))

    def due(self, checks: Checks) -> Callable[[Observer], None] | None:
        """The fit that should come before the next draw, if there is one."""
        count, goal, length = self._draws.num_draws, self._goal, 0
        chosen, chance = self._faint(checks.first), self.next_chance(count, checks)
        if count != chance and not chosen:
            return None
        needed = count * checks.shortfall(count) if goal.errors else math.inf
        if count == chance and (needed < math.inf or not goal.errors) and not self._sets_the_pace():
            seconds = math.inf if goal.is_default else goal.seconds or math.inf
            length = self._controls.pilot_length(count, needed, self._last, seconds)
            if length and goal.errors and needed < _LEAD * count * checks.phase_shortfall(count):
                length = 0
        # Means that are clear of zero gain more from control variates, and for less.
        if chosen and all(one.is_clear for one in chosen):
            if fit := self._draws.description.get(CONTROLS):
                is_turn = count > fit["since"] and needed * self._settings.num_chains > _FAR_DRAWS
            else:
                is_turn = not (length or count < chance < self._last)
            chosen = chosen if is_turn else []
        if chosen:
            return functools.partial(self._train, chosen)
        return functools.partial(self._fit_controls, needed, length) if length else None

    def _faint(self, first: int) -> list[Faint]:
        draws, count = self._draws, self._draws.num_draws
        if not self._may_train or OWN in draws.description or count < first or count & (count - 1):
            return []
        chains, rows = self._settings.num_chains, Rows(draws.for_estimate(count))
        most = chains * (self._last - count), (self._goal.seconds or math.inf) * SECOND
        faint = self._contours.faint(rows, chains * count, *most)
        return [] if faint and self._model._barrier else faint

    def _sets_the_pace(self) -> bool:
        """Whether the goal waits for elements on their own contours, so that nothing else helps."""
        draws, errors = self._draws, self._goal.errors
        if not (known := draws.description.get(OWN)) or 2 * known["since"] > draws.num_draws:
            return bool(known)  # their errors are not known yet
        analysis, factors = (
            Analysis(draws.for_estimate(draws.num_draws), draws.description),
            np.zeros(2),
        )
        for name in (name for name in analysis.on_own if errors.get(name)):
            entry, is_on_own = analysis.estimates[name], analysis.is_on_own(name)
            with np.errstate(all="ignore"):
                shares = np.nan_to_num(abs(entry.error) / absolute(errors[name] or 0, entry.value))
            factors = np.fmax(factors, [np.max(shares * mask) for mask in (is_on_own, ~is_on_own)])
        return bool(factors[0] > max(factors[1] / 2, 1))

    def _add(self, recorder: Controls | TrainedContours, report: Json, notes: Json) -> None:
        plan = self._plan._replace(
            tuning=self._plan.tuning.with_measurement(recorder), report=report
        )
        blanks = recorder.blanks(self._settings.num_chains, self._draws.num_rows)
        self._draws.amend(plan, notes | {"report": report}, blanks)

    def _fit_controls(self, needed: float, length: int, observe: Observer) -> None:
        """Without them the goal would be met at the draw ``needed``."""
        count, key = self._draws.num_draws, seed_keys(self._seed)[1]
        look = functools.partial(observe, "control variates")
        recorder = self._controls.fit(self._plan.states, key, length, self._goal.errors, look)
        if recorder is None:  # noted, so that a resumed run does not try again
            return self._draws.amend(self._plan, {CONTROLS: {}}, {})
        notes = controls.described(self._controls.layout, recorder)
        earliest = min(count + recorder.least_draws / self._settings.num_chains, needed)
        notes[CONTROLS] |= {"since": count, "earliest_stop": int(earliest)}
        return self._add(recorder, self._plan.report, notes)

    def _train(self, chosen: list[Faint], observe: Observer) -> None:
        draws, plan = self._draws, self._plan
        draws.save()
        snapshots = draws.snapshots() if isinstance(draws, Checkpoint) else None
        seeds = [self._seed, draws.num_draws]
        fit = self._contours.fit(chosen, plan.states["position"], seeds, snapshots, observe)
        if fit is None:
            return draws.amend(plan, {OWN: {}}, {})
        recorder, report = fit
        report = plan.report | report | {"notes": [*plan.report["notes"], *report["notes"]]}
        return self._add(recorder, report, described(self._model.flat, draws.num_draws))
