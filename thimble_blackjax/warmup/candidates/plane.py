"""The first candidate: the contour that was given, or a plane with its shift trained."""

import numpy as np

from thimble_blackjax.contours import Contour, Plane
from thimble_blackjax.geometry.obstacle import Obstacle
from thimble_blackjax.samplers.base import Setup
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.warmup import score
from thimble_blackjax.warmup.flows import oscillatory
from thimble_blackjax.warmup.modes.join import join_modes
from thimble_blackjax.warmup.modes.search import Unbounded
from thimble_blackjax.warmup.notes import Note
from thimble_blackjax.warmup.outcome import Tuned
from thimble_blackjax.warmup.pilot import start, summary
from thimble_blackjax.warmup.pilot.chains import PilotChains
from thimble_blackjax.warmup.pilot.density import evaluate
from thimble_blackjax.warmup.presets import Start
from thimble_blackjax.warmup.search import Best
from thimble_blackjax.warmup.task import Task
from thimble_blackjax.warmup.training import retreat
from thimble_blackjax.warmup.training.necks import clear_of_necks
from thimble_blackjax.warmup.training.trainer import Training, as_training, train

REDUCTIONS = (0.7, 0.4, 0.2, 0.0)  # of an automatic contour that proves unsound
_HOPEFUL_PHASE = 0.08  # above it a plane is likely to do for a goal


def first(task: Task, tunes_shift: bool) -> Best:
    """A pilot run on the contour that was given, or on the first plane whose weight decays."""
    settings, rule, obstacle = task.settings, task.settings.start, task.given._kink
    if isinstance(rule, Start) and settings.contour is None:
        contour, chains, obstacle = first_that_decays(task, rule, tunes_shift)
    else:
        contour = settings.contour or rule.for_model(task.given)  # type: ignore[union-attr]
        chains = _on_given(task, contour)
    if chains is None:
        if not isinstance(contour, Plane):
            raise ValueError(
                "contour gives a weight that does not decay, so it cannot be sampled; bend it "
                "to where the real part of the action grows, or leave it out."
            )
        task.hooks.announce("stationary points")
        pilot = oscillatory.oscillatory_run(task.model, contour, task.random)
        return Best(pilot, pilot, obstacle=obstacle)
    chains.moves = settings.moves
    if settings.fixed_flow_time == 0 or (
        settings.fixed_flow_time is None and score.is_slow_to_compile(task.model)
    ):
        compile_ahead(task, chains)
    if tunes_shift and not task.given._kink and settings.contour is None:
        training = trained(task, as_training(chains))
        phases = summary.rough_phase(training.chains.state), task.history[-1]["average_phase"] / 3
        if max(phases) > (_HOPEFUL_PHASE if task.errors else summary.EASY_PHASE):
            compile_ahead(task, training.chains)
        best = finished(task, training, obstacle)
    else:
        pilot = summary.summarise(chains, _join_modes(task, chains), task.errors)
        best = Best(pilot, pilot, chains, obstacle=obstacle)
    return best._replace(plane_chains=None if best.pilot.notes else best.chains)


def _on_given(task: Task, contour: Contour) -> PilotChains | None:
    """Chains on a contour of the user's, which is refused if it changes the integral."""
    typical = start.near_start(task.model, np.random.default_rng(0))
    start.refuse_if_unsound(task.guard, task.given._kink, contour, typical)
    chains = start.settled_chains(task.model, contour, task.random, task.deadline)
    if chains is not None:
        start.refuse_if_unsound(task.guard, task.given._kink, contour, chains.state.position)
    return chains


def first_that_decays(
    task: Task, rule: Start, is_real_first: bool
) -> tuple[Contour, PilotChains | None, Obstacle | None]:
    """A plane with its chains, and what kept it short; without chains, where a flow would start."""
    model, guard, obstacle = task.model, task.guard, task.given._kink
    planes, tried = start.candidates(task.given, rule, guard, is_real_first), []
    if kink := obstacle:
        if rule is Start.TANGENT:
            start.refuse_if_unsound(guard, kink, next(planes), np.empty(0))
        planes = iter([Plane(np.zeros(model.size))])
    for plane in planes:
        tried.append(plane)
        chains = start.settled_chains(model, plane, task.random, task.deadline)
        # The first check saw only the surroundings of a critical point.
        for fraction in REDUCTIONS:
            if not (found := chains and start.obstacle_under(guard, chains)):
                break
            obstacle, reduced = found, Plane(fraction * plane.shift)
            chains = start.settled_chains(model, reduced, task.random, task.deadline)
        if chains:
            return chains.contour, chains, obstacle
    # A flow starts from the critical point's plane, which comes second if the real one leads.
    if rule is Start.BEST and is_real_first and not kink:
        return Plane(np.asarray(task.given.ravel(task.given.shift))), None, obstacle
    return tried[0], None, obstacle


def trained(task: Task, training: Training) -> Training:
    """The first training, which remembers where it began."""
    task.observe(training, summary.raw_phase(training.chains.run(8)))
    origin = training._replace(chains=training.chains.on(training.chains.contour))
    return _train(task, training._replace(origin=origin))


def _train(task: Task, training: Training) -> Training:
    return clear_of_necks(train(training, task.guard, task.observe), task.guard)


def _join_modes(task: Task, chains: PilotChains) -> list[Note]:
    """On a contour that is not ours to change."""
    if (kink := task.given._kink) and kink.diverges:  # the chains would only fall into the pole
        return []
    task.hooks.announce("modes")
    try:
        return join_modes(chains)
    except Unbounded as place:
        name = "contour" if not isinstance(chains.contour, Plane) else "plane"
        name = "action" if start.is_real(chains.contour) else name
        remedy = "check the action's signs" if name == "action" else "deform less"
        raise ValueError(
            f"{name} gives an integral that diverges, since the weight grows "
            f"without bound towards {place}; {remedy}."
        ) from None


def with_modes(task: Task, training: Training) -> tuple[Training, list[Note]]:
    """The training with the weight's modes found, and continued on all of them.

    If the weight proves unbounded, it is back at its origin and has no origin of its own.
    """
    task.hooks.announce("modes")
    try:
        notes = join_modes(training.chains)
        if training.chains.modes is not None or training.chains.heating is not None:
            retrained = _train(task, training)
            if retrained.chains is not training.chains:
                return retrained, join_modes(retrained.chains)
        return training, notes
    except Unbounded:  # the rays missed a narrow valley
        assert training.origin is not None
        return training.origin, _join_modes(task, training.origin.chains)


def finished(task: Task, training: Training, obstacle: Obstacle | None) -> Best:
    """A trained contour with its modes joined and its errors lowered."""
    training, notes = with_modes(task, training)
    obstacle, pilot = training.obstacle or obstacle, None
    if may_go_on := training.origin is not None:
        if task.errors and (price := retreat.price(training)) > score.SECOND:
            look = summary.summarise(training.chains, notes, task.errors)
            pilot = look if look.work_left < price else None
        training = training if pilot else retreat.lower_errors(training, task.guard)
    pilot = pilot or summary.summarise(training.chains, notes, task.errors)
    pilot = pilot._replace(log_gain=training.log_gain)
    return Best(pilot, pilot, training.chains, None, training if may_go_on else None, obstacle)


def resolve_phase(task: Task, best: Best, is_brief: bool = False) -> Best:
    """A longer pilot run, for a phase that is slow to show."""
    assert best.chains is not None
    pilot = summary.with_phase_resolved(best.pilot, best.chains, is_brief)
    return best._replace(pilot=pilot, plane=pilot if best.plane is best.pilot else best.plane)


def _states(task: Task, hmc: HMC, contour: Contour, positions: np.ndarray) -> dict[str, np.ndarray]:
    starts = np.resize(positions, (task.settings.num_chains, task.model.size))
    _, action, slopes, _ = evaluate(task.model, contour, starts)
    return hmc.first_states(starts, -action.real, slopes)


def compile_ahead(task: Task, chains: PilotChains) -> None:
    """Have the draws on this contour compiled while the pilot goes on."""
    hmc = chains.on(chains.contour).freeze()
    states = _states(task, hmc, chains.contour, chains.state.position)
    task.hooks.foresee(Setup(task.model, chains.contour, hmc), states)


def without_flow(task: Task, best: Best) -> Tuned:
    """HMC on the best contour that needs no flow."""
    pilot = best.pilot
    if pilot.hmc is None:
        raise ValueError(
            "flow_time=0 samples the start plane, where this weight does not decay; use "
            'flow_time="auto" and plane="auto", or declare the period of its variables.'
        )
    states = _states(task, pilot.hmc, pilot.contour, pilot.positions)
    report = {"flow_time": 0.0, "notes": list(pilot.notes), "warmup_flow_evaluations": 0}
    report |= {"log_gain": pilot.log_gain} if task.history else {}
    return Tuned(Setup(pilot.model, pilot.contour, pilot.hmc), states, report)
