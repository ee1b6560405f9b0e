"""The observables' own contours in a run: the user's from the start, or trained ones on its way."""

from collections.abc import Callable

import numpy as np

from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.measure.batches import OWN, Rows
from thimble_blackjax.measure.own.measurement import Faint, OwnContours
from thimble_blackjax.measure.own.recorder import described, layout_of
from thimble_blackjax.model.model import Model
from thimble_blackjax.results.estimate import Analysis
from thimble_blackjax.run.stopping import Goal
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.storage.checkpoint import Checkpoint
from thimble_blackjax.storage.draws import Draws
from thimble_blackjax.warmup.pilot.start import near_start, refuse_if_unsound
from thimble_blackjax.warmup.score import absolute
from thimble_blackjax.warmup.settings import Settings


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
    """Whether a run trains them, which it asks itself whenever its draws have doubled."""

    def __init__(self, model: Model, settings: Settings, goal: Goal, draws: Draws) -> None:
        plan = draws.plan
        assert plan is not None
        setup = plan.tuning.setup(model.flat, settings.contour, settings.moves, needs_complex=True)
        self._model, self._settings, self._draws, self._goal = model, settings, draws, goal
        self._contours = OwnContours(setup, goal.errors, model.assume)
        self._is_open = settings.observable_contours is True and isinstance(setup.sampler, HMC)
        # What the warm-up doubts, such as frozen sectors, a small error would only hide.
        is_doubted = any("spoils" not in note for note in plan.report.get("notes") or ())
        self._is_open &= any(goal.errors.values()) and not is_doubted

    def chosen(self, first: int, most_work: float) -> list[Faint]:
        """The elements to train for now, if the ``first`` check of the errors is behind."""
        draws, count = self._draws, self._draws.num_draws
        if not self._is_open or OWN in draws.description or count < first or count & (count - 1):
            return []
        chains, rows = self._settings.num_chains, Rows(draws.for_estimate(count))
        most = chains * ((self._goal.num_draws or np.inf) - count)
        faint = self._contours.faint(rows, chains * count, most, most_work)
        return [] if faint and self._model._barrier else faint

    def sets_the_pace(self) -> bool:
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

    def train(self, chosen: list[Faint], seed: int, observe: Callable[[str], None]) -> None:
        """Note the outcome even if none gains, so that a resumed run does not try again."""
        draws = self._draws
        draws.save()
        plan = draws.plan
        assert plan is not None
        snapshots = draws.snapshots() if isinstance(draws, Checkpoint) else None
        seeds = [seed, draws.num_draws]
        if not (
            fit := self._contours.fit(chosen, plan.states["position"], seeds, snapshots, observe)
        ):
            return draws.amend(plan, {OWN: {}}, {})
        recorder, report = fit
        report = plan.report | report | {"notes": [*plan.report["notes"], *report["notes"]]}
        plan = plan._replace(tuning=plan.tuning.with_measurement(recorder), report=report)
        blanks = recorder.blanks(self._settings.num_chains, draws.num_rows)
        return draws.amend(
            plan, described(self._model.flat, draws.num_draws) | {"report": report}, blanks
        )
