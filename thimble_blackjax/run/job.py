"""One run from warm-up to result, alone or as a team."""

import dataclasses
import functools
import importlib
import math
import signal
import sys
import time
from contextlib import ExitStack, closing, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from thimble_blackjax._core import lazy_xarray as xr
from thimble_blackjax._core.blas import single_threaded
from thimble_blackjax._core.precision import float64
from thimble_blackjax.measure.base import Measurement
from thimble_blackjax.measure.controls.measurement import eased
from thimble_blackjax.model.model import Model
from thimble_blackjax.results.container import Groups, for_arviz
from thimble_blackjax.results.description import Description
from thimble_blackjax.results.diagnose import diagnose
from thimble_blackjax.run import interrupts, limits, rescue, stopping
from thimble_blackjax.run.clock import Clock
from thimble_blackjax.run.distributed import Team, error_message
from thimble_blackjax.run.progress import progress, restart
from thimble_blackjax.run.remote import TeamChains, serve
from thimble_blackjax.run.uptake import Uptake, check_given
from thimble_blackjax.samplers.chains import Foresight, seed_keys, segments
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.stats.ratio import MIN_DRAWS
from thimble_blackjax.storage.checkpoint import Checkpoint, open_checkpoint
from thimble_blackjax.storage.draws import Draws, num_elements
from thimble_blackjax.storage.plans import Plan
from thimble_blackjax.storage.tuning import Tuning
from thimble_blackjax.warmup.policy import make_plan
from thimble_blackjax.warmup.score import Errors
from thimble_blackjax.warmup.settings import Settings
from thimble_blackjax.warmup.task import Hooks

if TYPE_CHECKING:
    from tqdm import tqdm

_WARMUP_SHARE = 0.5  # of max_seconds, at most


@dataclasses.dataclass(frozen=True)
class Job:
    """The checked arguments of `sample`."""

    model: Model
    seed: int
    settings: Settings
    goal: stopping.Goal
    description: Description
    checkpoint: Path | None
    overwrite: bool
    progress_bar: bool
    measurements: tuple[Measurement, ...] = ()
    start: float = dataclasses.field(default_factory=time.monotonic)


class Outcome(NamedTuple):
    """How a run ended. A checkpointed run that got a signal has no groups: they are on disk."""

    groups: Groups
    complaint: str | None
    signal: int | None


@float64()
@single_threaded()
def run(job: Job, team: Team) -> Outcome:
    """Do the job; every process of the team gets the same outcome."""
    if team.rank:
        message = serve(team, job.model, job.settings, job.seed, checkpointed=bool(job.checkpoint))
        groups, *rest = message["outcome"]
        return Outcome({name: xr.Dataset.from_dict(data) for name, data in groups.items()}, *rest)
    try:
        outcome = _lead(job, team)
    except BaseException as error:
        team.send(team.others, error_message(error))
        raise
    if team.others:
        groups = {name: group.to_dict(data="array") for name, group in outcome.groups.items()}
        team.send(team.others, {"outcome": [groups, *outcome[1:]]})
    return outcome


def _lead(job: Job, team: Team) -> Outcome:
    start, seconds = job.start, job.goal.seconds or math.inf
    # The default limit is on drawing alone, so that the seed alone fixes the draws.
    is_timed = job.goal.seconds is not None and not job.goal.is_default
    with ExitStack() as stack:
        draws = Draws(job.description)
        if job.checkpoint is not None:
            draws = stack.enter_context(
                open_checkpoint(job.description, job.checkpoint, job.overwrite)
            )
            # Where time is the only goal, the same call again finishes the run, not repeats it.
            seconds -= draws.earlier_seconds if job.goal.is_time_only else 0.0
        bar = progress(job.progress_bar, desc="warm-up", total=job.goal.num_draws, unit="draw")
        stack.enter_context(bar)
        if draws.plan is None:
            deadline = start + _WARMUP_SHARE * seconds if is_timed else None
            draws.begin(_warm_up(job, draws, deadline, bar))

        on_disk = isinstance(draws, Checkpoint)
        signals = stack.enter_context(interrupts.deferred(terminate=on_disk))
        try:
            share = (1 - _WARMUP_SHARE) * seconds if is_timed else seconds
            reason, factor, pace = _draw(job, team, draws, start + seconds, share, signals, bar)
            if isinstance(draws, Checkpoint) and reason == "max_seconds" and job.goal.is_time_only:
                draws.least_seconds = job.goal.seconds or 0.0
            if signals and on_disk:
                draws.save()
            else:
                groups = draws.finish(reason, job.goal.num_draws)
                count = draws.num_draws
                complaint = stopping.complaint(job.goal, reason, count, factor, pace * count)
        except BaseException as error:
            _keep_draws(draws, error)
            raise
    # A signal that came during the last write must still end the program.
    number = int(signal.SIGTERM if signal.SIGTERM in signals else signals[0]) if signals else None
    if signals and on_disk:
        saved = f"{draws.num_draws} draws a chain are saved in {str(job.checkpoint)!r}"
        return Outcome({}, f"Interrupted: {saved}; repeat the call to resume.", number)
    if complaint is None and job.goal.num_draws and draws.batch_size > 1:
        complaint = (
            f"The checkpoint holds batches of {draws.batch_size} draws, so the result has one "
            "stored draw for each; to keep every draw, pass num_draws with another checkpoint."
        )
    return Outcome(groups, complaint, number)


def _keep_draws(draws: Draws, error: BaseException) -> None:
    """Save what can be saved of a run that ends in ``error``, and let that carry the draws."""
    with suppress(Exception):  # the first error is the one to report
        draws.save()
    is_interrupt = not isinstance(error, Exception)
    # A second Ctrl-C does not wait for a checkpoint to be read.
    if draws.num_rows and not (is_interrupt and draws.is_saved):
        reason = "interrupted" if is_interrupt else "failed"
        rescue.attach(error, lambda: draws.result(reason), are_saved=draws.is_saved)


def _warm_up(job: Job, draws: Draws, deadline: float | None, bar: "tqdm") -> Plan:
    model, (key, draw_key) = job.model, seed_keys(job.seed)
    foresight = Foresight(draw_key)
    snapshots = draws.snapshots() if isinstance(draws, Checkpoint) else None
    hooks = Hooks(functools.partial(_announce, bar), foresight.begin, snapshots)
    num_chains = max([job.settings.num_chains, *(one.num_chains for one in job.measurements)])
    settings = dataclasses.replace(job.settings, num_chains=num_chains)
    share = sum(one.time_share for one in job.measurements)
    earlier = deadline and deadline - share * (deadline - time.monotonic())
    tuned = make_plan(model, key, settings, earlier, hooks, _errors_to_tune_for(job))
    check_given(model, settings, tuned.states["position"])
    restart(bar, "compiling", 0)
    tuning = Tuning.of(tuned.setup)
    tuned = tuned._replace(setup=tuning.setup(model.flat, settings.contour, settings.moves))
    if "xarray" not in sys.modules and not job.measurements:  # which may change the setup
        foresight.begin(tuned.setup, tuned.states)
    importlib.import_module("xarray")  # it takes half a second, in which the draws compile
    foresight.wait_for(tuned.setup, tuned.states)
    for measurement in job.measurements:
        restart(bar, f"warm-up: {measurement.stage}", 0)
        recorder, tuned = measurement.fit(tuned, key, deadline)
        tuning = tuning.with_measurement(recorder)
    states = {name: values[: job.settings.num_chains] for name, values in tuned.states.items()}
    return Plan(tuning, states, tuned.report)


def _errors_to_tune_for(job: Job) -> Errors | None:
    """None if the run may be extended, or has to do its best with a number of draws."""
    is_open_ended = job.checkpoint or job.measurements or job.goal.num_draws
    if is_open_ended or not job.goal.errors:
        return None
    return eased(job.goal.errors, job.model) if job.settings.control_variates else job.goal.errors


def _announce(bar: "tqdm", stage: str) -> None:
    bar.set_description_str(f"warm-up: {stage}", refresh=False)
    bar.update(0)


def _clock(job: Job, draws: Draws, deadline: float) -> Clock:
    def rehearse(num_rows: int) -> None:
        groups = draws.rehearse(num_rows)
        diagnose(groups)
        for_arviz(groups)
        if job.goal.errors:
            records = draws.for_estimate(num_rows * draws.batch_size)
            stopping.shortfall(job.goal, records, draws.description)

    return Clock(deadline, num_elements(job.description), rehearse)


def _draw(
    job: Job,
    team: Team,
    draws: Draws,
    deadline: float,
    share: float,
    signals: list[int],
    bar: "tqdm",
) -> tuple[str, float | None, float]:
    """Add draws until there is a reason to stop; return it and what predicts the time left.

    That is the last `stopping.shortfall`, and the seconds that a draw took.
    However long warming up and compiling have taken, ``share`` seconds remain after them.
    """
    goal, factor, pace, size_limit = job.goal, None, 0.0, limits.stored_limit()
    last, plan = goal.num_draws or stopping.MAX_DRAWS, draws.plan
    assert plan is not None
    has_flow = not isinstance(plan.tuning.sampler, HMC)
    checks = stopping.Checks(goal, draws.for_estimate, draws.description, has_flow)
    uptake = Uptake(job.model, job.settings, goal, draws, job.seed)
    clock = _clock(job, draws, deadline)
    may_batch = goal.num_draws is None or draws.batch_size > 1

    def next_check(count: int) -> int:
        return stopping.next_check(count, checks.first) if goal.errors or may_batch else last

    def reason_to_stop(is_late: bool, was_finished: bool = False) -> str | None:
        nonlocal factor
        count = draws.num_draws
        endings = {
            "interrupted": signals and count and count < last,
            "num_draws": count >= last,
            "max_seconds": is_late and count >= MIN_DRAWS,
            "size": draws.num_bytes > size_limit,
        }
        reason = next((name for name, holds in endings.items() if holds), None)
        if not goal.errors or not count or reason == "interrupted":
            return reason
        # A run of format 1 reached its target between the checks of this schedule.
        is_due = checks.is_worthwhile(count) if next_check(count - 1) == count else was_finished
        if reason or is_due:
            factor = checks.shortfall(count)
            if not factor > 1:
                return "not_finite" if math.isnan(factor) else "target_error"
            if math.isfinite(factor):
                bar.total = min(next_check(int(min(count * factor, last))), last)
            reason = reason or checks.reason_to_give_up(count, pace * count)
        return reason

    def keep_batches_in_time(under_way: float) -> bool:
        """Let the batches grow if they are due to; False if the time to stop has come."""
        size = draws.due_batch_size() if may_batch else draws.batch_size
        # Growing them is about as much work as finishing.
        reserve = clock.seconds_to_finish(draws.num_rows, draws.num_bytes)
        if clock.seconds_left() <= under_way + reserve * (1 + (size > draws.batch_size)):
            return False
        if size > draws.batch_size:
            draws.grow_batches(size)
        return True

    def observe(stage: str) -> None:
        bar.set_description_str(stage)
        if signals or not keep_batches_in_time(0.0):
            raise TimeoutError

    def next_pause(count: int) -> int:
        return min(next_check(count), uptake.next_chance(count + 1, checks))

    reason = reason_to_stop(share <= 0, draws.stop_reason == "target_error")
    restart(bar, "compiling" if reason is None else "stored", min(draws.num_draws, last))
    while reason is None:
        assert draws.plan is not None
        block = max((one.block for one in draws.plan.tuning.measurements), default=1)
        with closing(
            TeamChains(team, job.model, job.settings, draws.plan, job.seed, signals)
        ) as chains:
            restart(bar, "sampling", draws.num_draws)
            clock.deadline, share = max(deadline, time.monotonic() + share), 0.0
            deadline, fit = clock.deadline, uptake.due(checks)
            for segment in segments(
                chains, last if fit else draws.num_draws, last, next_pause, block
            ):
                draws.add(segment, job.model._shown)
                pace = segment.seconds / segment.num_draws
                bar.update(segment.num_draws)
                # To go on means waiting for the next segment, and for the calls begun after it.
                reason = reason_to_stop(not keep_batches_in_time(2 * segment.seconds))
                if reason or (fit := uptake.due(checks)):
                    break
                draws.save(if_due=True)
            if signals:  # before closing, which waits for the other threads and processes
                draws.save()
        if reason is None:
            try:
                assert fit is not None
                fit(observe)
            except TimeoutError:
                reason = reason_to_stop(not signals)
            checks = stopping.Checks(goal, draws.for_estimate, draws.description, has_flow)
    if reason == "target_error":
        bar.total = draws.num_draws
    return reason, factor, pace
