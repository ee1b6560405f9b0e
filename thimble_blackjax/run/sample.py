"""The one call that takes a model to a result."""

import os
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from typing import Any, NamedTuple, TypeVar

from thimble_blackjax._core import checks
from thimble_blackjax._core.types import InferenceData, Levels, PyTree
from thimble_blackjax.contours.binding import ContourLike
from thimble_blackjax.measure.base import Measurement
from thimble_blackjax.measure.own.recorder import described
from thimble_blackjax.model.model import Model, check_model
from thimble_blackjax.results._arviz import old_arviz
from thimble_blackjax.results.container import from_datasets
from thimble_blackjax.results.description import describe
from thimble_blackjax.results.diagnose import diagnose
from thimble_blackjax.results.findings import SamplingWarning
from thimble_blackjax.run import interrupts, limits, rescue
from thimble_blackjax.run.distributed import current_team
from thimble_blackjax.run.job import Job, run
from thimble_blackjax.run.stopping import MAX_DRAWS, Targets, make_goal
from thimble_blackjax.run.uptake import check_given
from thimble_blackjax.samplers.user_moves import MoveLike
from thimble_blackjax.storage.checkpoint import checked_path
from thimble_blackjax.warmup.settings import Settings

MAX_SEED = 2**63 - 1
_Result = TypeVar("_Result")


class Ends(NamedTuple):
    """The arguments of `sample` that end a run, as they were given."""

    num_draws: int | None
    target_error: Targets | None
    max_seconds: float | None


class Output(NamedTuple):
    """Those that say what it keeps and shows."""

    checkpoint: str | os.PathLike[str] | None
    overwrite: bool
    thin_fields: int | str | None
    progress_bar: bool


def sample(
    model: Model,
    *,
    seed: int,
    contour: ContourLike | None = None,
    moves: Sequence[MoveLike] | None = None,
    flow_time: float | str = "auto",
    num_chains: int = 4,
    num_draws: int | None = None,
    method: str = "auto",
    target_error: Targets | None = None,
    max_seconds: float | None = None,
    ladder: Levels | None = None,
    num_rungs: int | None = None,
    num_rung_steps: int | None = None,
    num_local_steps: int | None = None,
    plane: str | float | PyTree = "auto",
    speed_limit: float | str | None = "auto",
    control_variates: bool = True,
    observable_contours: bool | Mapping[str, ContourLike] = True,
    checkpoint: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    thin_fields: int | str | None = "auto",
    progress_bar: bool = True,
) -> InferenceData:
    """Warm up, run the chains, and return their draws for `estimate` and `diagnose`.

    The run ends at the first of ``num_draws``, ``target_error`` and ``max_seconds``. With none of
    them it ends at an error of 1%, or after 10 minutes. A run with no limit of yours on time or
    draws gives up if the average phase stays lost in noise.

    Parameters
    ----------
    model
        The action and its observables.
    seed
        A whole number. With the other arguments it fixes the draws, whatever the cores, processes
        and interruptions.
    contour
        The contour to sample on: one of `contours`, or a function from a real position to a
        complex one, such as ``lambda x: x + 0.3j * jnp.cos(x)``. It is checked, and refused if it
        changes the integral. It excludes ``flow_time``, ``plane`` and ``speed_limit``; a ``Plane``
        or a ``Flow`` means the same as those options.
    moves
        Moves of your own, made in turn before each draw. ``move(rng_key, position)`` returns a
        real position and the log of the reverse over the forward proposal density, both in the
        model's own variables; it is accepted or rejected on the contour. An exact BlackJAX kernel
        is given as ``lambda logdensity_fn: blackjax.mala(logdensity_fn, 0.1)``, or as its step
        function, init function and parameters. ``sample_stats`` holds each one's acceptance rate.
    flow_time
        How far to flow. ``"auto"`` aims at the least time to a given error, and may choose 0.
    num_chains
        Independent chains; they run on one thread for each core.
    num_draws
        Draws of each chain, after warm-up; all are stored. Without it, a long run stores means
        over batches of draws, which give the same estimates, and the first draw of each batch.
    method
        ``"auto"`` trains contours of ever richer families while that saves time, and may then take
        a flow or the worldvolume. The other methods keep to a shifted plane or to their own flow:
        ``"tempered"`` transitions, ``"parallel"`` tempering, ``"worldvolume"`` HMC, the
        ``"paper"``'s own protocol, or ``"local"`` steps from the initial position with no
        tempering. At flow time 0, which ``"worldvolume"`` refuses, all are HMC on the plane.
    target_error
        The absolute error wanted on the real and imaginary part of every observable, or a dict
        of errors for some of them. A percentage, such as ``"2%"``, is relative to each element.
    max_seconds
        A limit on wall time, saving and diagnosis included, of which warm-up gets up to half.
    ladder, num_rungs
        The flow times of the rungs, or their number; tuned if left out.
    num_rung_steps, num_local_steps
        Steps on each rung of a tempered transition, and between transitions.
    plane
        The plane that the flow starts from. ``"shifted"`` passes through a critical point, as far
        as that is safe; ``"auto"`` also tunes the shift unless a flow time above 0 is given;
        ``"real"`` has no shift; a number or a position is an imaginary shift of your own.
        ``"tangent"`` turns the plane to touch a thimble, which can change the integral.
    speed_limit
        The size of the gradient above which the flow slows down, as it does beside zeros of the
        weight; None for the paper's own flow, the default of ``"paper"`` and ``"local"``.
    control_variates
        Whether the run may lower its errors with Schwinger-Dyson residuals, where those save time.
    observable_contours
        Whether an observable that lies far below its noise may get a contour of its own, trained
        for ``target_error``. Or a dict of your own for some observables, each like ``contour``.
    checkpoint
        A file to save to as the run goes. The same call again resumes it; a call that asks for
        more extends it.
    overwrite
        Whether to start afresh and replace what ``checkpoint`` holds.
    thin_fields
        Keep the positions and fields of every so many draws; 0 or None keeps none. ``"auto"``
        keeps all until they fill 256 MB. Weights and observables are always kept.
    progress_bar
        Whether to show progress on standard error.

    Returns
    -------
    ArviZ's native container. Its posterior is not reweighted: `estimate` gives the answer.

    Raises
    ------
    Exception
        Whatever fails once draws are made, such as an observable's callback, has them in its
        attribute ``run``. Without a checkpoint, a note on it names a file that holds them too.

    Warns
    -----
    SamplingWarning
        If the run ends short of its goal, or `diagnose` has a finding.

    Examples
    --------
    >>> idata = tb.sample(tb.models.one_link(), seed=0, flow_time=0, num_draws=500)
    >>> plaquette = tb.estimate(idata)["plaquette"]
    >>> abs(plaquette.value - plaquette.exact) < 4 * abs(plaquette.error)
    True
    """
    settings = Settings(
        method=method,
        flow_time=flow_time,
        num_chains=num_chains,
        ladder=ladder,
        num_rungs=num_rungs,
        num_rung_steps=num_rung_steps,
        num_local_steps=num_local_steps,
        plane=plane,
        speed_limit=speed_limit,
        control_variates=control_variates,
        observable_contours=observable_contours,
    )
    ends = Ends(num_draws, target_error, max_seconds)
    output = Output(checkpoint, overwrite, thin_fields, progress_bar)
    return finished(make_job(model, seed, contour, moves, settings, ends, output), lambda run: run)


def finished(job: Job, present: Callable[[InferenceData], _Result]) -> _Result:
    """Run a job and ``present`` its draws; warn the caller's caller of whatever is amiss."""
    old_arviz()  # now, since a failure to import it later would lose the draws
    team, on_disk = current_team(), job.checkpoint is not None
    outcome = run(job, team)
    if outcome.signal is not None and on_disk:
        if team.rank == 0:
            print(outcome.complaint, file=sys.stderr)
        interrupts.resume(outcome.signal)
    with rescue.keeping(outcome.groups, are_saved=on_disk or team.rank > 0):
        complaints = [outcome.complaint]
        try:
            if team.rank == 0 and not (diagnosis := diagnose(outcome.groups)).ok:
                complaints.append(str(diagnosis))
        except KeyboardInterrupt:
            if on_disk:
                raise
            complaints.append("Ctrl-C cut the diagnosis short; call tb.diagnose on the result.")
        # Without a checkpoint Ctrl-C asks for the draws, and they are about to be returned.
        with nullcontext() if on_disk else interrupts.deferred(terminate=False):
            for complaint in filter(None, complaints) if team.rank == 0 else ():
                warnings.warn(complaint, SamplingWarning, stacklevel=3)
            return present(from_datasets(outcome.groups))


def make_job(
    model: Model,
    seed: int,
    contour: ContourLike | None,
    moves: Sequence[MoveLike] | None,
    settings: Settings,
    ends: Ends,
    output: Output,
    measurements: tuple[Measurement, ...] = (),
) -> Job:
    """Check every argument of `sample`, and the job's size."""
    check_model(model)
    seed = checked_seed(seed)
    settings = settings.on(contour, model, moves)
    goal = make_goal(model.observables, *ends, [one.reading for one in measurements])
    checkpoint, overwrite, thin_fields, progress_bar = output
    path = None if checkpoint is None else checked_path(checkpoint)
    overwrite = checks.flag("overwrite", overwrite)
    progress_bar = checks.flag("progress_bar", progress_bar)
    if isinstance(thin_fields, str):
        checks.choice("thin_fields", thin_fields, ["auto"])
    elif thin_fields is None or isinstance(thin_fields, bool):
        thin_fields = int(bool(thin_fields))
    else:
        thin_fields = checks.integer("thin_fields", thin_fields, 0, MAX_DRAWS)
    limits.check_work(model.size, settings)
    description = describe(
        model, seed=seed, settings=settings.as_dict(model), thin_fields=thin_fields
    )
    check_given(model, settings)
    description |= described(model.flat) if settings.given_contours else {}
    for measurement in measurements:
        description = measurement.described(model, description)
    limits.check_observables(description)
    # Beside another goal, num_draws is only a cap, and the run stops if it fills the memory.
    only_draws = not goal.errors and goal.seconds is None
    limits.check_stored(description, goal.num_draws if goal.num_draws and only_draws else 1)
    return Job(
        model, seed, settings, goal, description, path, overwrite, progress_bar, measurements
    )


def checked_seed(seed: Any) -> int:
    """``seed`` as an int, or a one-line error."""
    if hasattr(seed, "dtype") and (seed.shape or not str(seed.dtype).startswith(("int", "uint"))):
        raise ValueError("seed must be a whole number, not a key or an array; pass seed=0, say.")
    return checks.integer("seed", seed, 0, MAX_SEED)
