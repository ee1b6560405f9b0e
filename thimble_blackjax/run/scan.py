"""One run at each point of a grid of parameters."""

import inspect
import json
import math
import os
import sys
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import xarray as xr

from thimble_blackjax import __version__
from thimble_blackjax._core import checks
from thimble_blackjax._core.labels import plain
from thimble_blackjax.measure.integral.measurement import Integration
from thimble_blackjax.model.model import Model
from thimble_blackjax.results.findings import SamplingWarning
from thimble_blackjax.run import grid as grids
from thimble_blackjax.run import interrupts, rescue, table
from thimble_blackjax.run.distributed import Team, current_team, error_message, raise_if_error
from thimble_blackjax.run.job import Job, run
from thimble_blackjax.run.progress import progress
from thimble_blackjax.run.sample import Ends, Output, checked_seed, make_job, sample
from thimble_blackjax.storage.checkpoint import ConflictError, checked_path
from thimble_blackjax.warmup.settings import Settings

_POINTS_TRIED = 16
_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(sample).parameters.items()
    if name not in ("model", "seed", "checkpoint")
}
_SETTINGS = _DEFAULTS.keys() & inspect.signature(Settings).parameters.keys() - {"contour", "moves"}


def scan(
    model_fn: Callable[..., Model],
    grid: Mapping[str, Any],
    *,
    seed: int,
    fixed: Mapping[str, object] | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    integral: bool = False,
    **sample_options: Any,
) -> xr.Dataset:
    """Run `sample` at every combination of the values in ``grid``.

    A point that fails is recorded as such, and the others go on.

    Parameters
    ----------
    model_fn
        A function from keyword arguments to a `Model`, such as ``models.thirring``.
    grid
        The values of each argument to vary. An option of `sample`, such as ``flow_time``, may be
        among them.
    seed
        Each point's own seed follows from it and from the point's values.
    fixed
        Arguments of ``model_fn`` that are the same at every point.
    checkpoint
        A folder, which gets one checkpoint for each point. The same call again resumes the scan.
    integral
        Whether to run `integrate` instead, which adds ``"integral"``, ``"log_integral"`` and
        ``"integral of <name>"`` to the observables.
    **sample_options
        Options of `sample`, which apply to each point.

    Returns
    -------
    Values, errors, exact answers and findings over the grid's dimensions and ``observable``.

    Examples
    --------
    >>> import thimble_blackjax as tb
    >>> options = dict(seed=0, flow_time=0, num_draws=500, progress_bar=False)
    >>> table = tb.scan(tb.models.one_link, {"mu": [2.5, 3.0]}, **options)
    >>> table["value_re"].sel(observable="plaquette").dims
    ('mu',)
    """
    axes, seed = grids.checked_axes(grid), checked_seed(seed)
    fixed = {} if fixed is None else fixed
    varied = _check_names(model_fn, axes, fixed, sample_options)
    options = {**_DEFAULTS, **sample_options}
    measurements = (Integration(),) if checks.flag("integral", integral) else ()
    folder = None if checkpoint is None else checked_path(checkpoint)

    def job_at(point: grids.Point) -> Job:
        arguments = {name: value for name, value in point.items() if name not in varied}
        model, own = model_fn(**fixed, **arguments), options | {key: point[key] for key in varied}
        settings = Settings(**{name: own[name] for name in _SETTINGS})
        ends = Ends(*(own[name] for name in Ends._fields))
        path = folder and folder / grids.file_name(point)
        output = Output(path, own["overwrite"], own["thin_fields"], progress_bar=False)
        own_seed = grids.point_seed(seed, point)
        given = own["contour"], own["moves"]
        return make_job(model, own_seed, *given, settings, ends, output, measurements)

    call = json.dumps(plain({"fixed": fixed, "options": sample_options}))
    points, team = grids.points(axes), current_team()
    _check_some_point(job_at, points)
    try:
        _make_folder(folder)
        own = _run_points(job_at, points, team, options["progress_bar"], folder is not None)
    except BaseException as error:
        team.send(team.others, error_message(error))
        raise
    shares = [raise_if_error(share)["rows"] for share in team.exchange({"rows": own})]
    rows = [shares[index % team.size][index // team.size] for index in range(len(points))]

    with interrupts.deferred(terminate=False):  # nothing is left to cut short
        result = table.to_dataset(axes, rows)
        result.attrs.update(seed=seed, call=call, inference_library_version=__version__)
    troubled = [(p, row) for p, row in zip(points, rows, strict=True) if row.get("findings", True)]
    if troubled and team.rank == 0:
        point, row = troubled[0]
        warning = SamplingWarning(
            f"{len(troubled)} of {len(points)} points need a look; read the result's `findings`. "
            f"At {grids.label(point)}: {row.get('findings', 'not run')}"
        )
        vars(warning)["table"] = result  # in case warnings are errors
        warnings.warn(warning, stacklevel=2)
    return result


def _check_names(
    model_fn: Callable[..., Model],
    axes: Mapping[str, object],
    fixed: Mapping[str, object],
    options: Mapping[str, object],
) -> list[str]:
    """Refuse names that nothing takes; return those of the grid that are options of `sample`."""
    if not callable(model_fn):
        raise TypeError(
            "model_fn must be a function that returns a tb.Model; pass tb.models.thirring, say, "
            "without calling it."
        )
    if not isinstance(fixed, Mapping):
        raise ValueError('fixed must map parameter names to values; pass {"n_sites": 16}, say.')
    parameters = inspect.signature(model_fn).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    varied = [name for name in axes if name in _DEFAULTS and name not in parameters]
    for name in options:
        if name in parameters and name not in _DEFAULTS:
            raise ValueError(f"{name} is a parameter of the model; pass fixed={{{name!r}: ...}}.")
        checks.choice("option", name, _DEFAULTS)
    for name in (*axes, *fixed):
        if name not in varied and not takes_any:
            checks.choice("parameter", name, parameters)
    for name in axes:
        if name in (options if name in varied else fixed):
            raise ValueError(f"{name} is both in the grid and fixed; give it once.")
        if name in table.RESERVED or not name.isidentifier():
            raise ValueError(f"grid cannot have a dimension named {name!r}; choose another.")
    return varied


def _check_some_point(job_at: Callable[[grids.Point], Job], points: list[grids.Point]) -> None:
    """Raise before any work if points from all over the grid fail alike: the call is wrong."""
    errors = []
    for point in points[:: math.ceil(len(points) / _POINTS_TRIED)] + points[-1:]:
        try:
            job_at(point)
        except Exception as error:
            errors.append(error)
        else:
            return
    raise errors[0]


def _make_folder(folder: Path | None) -> None:
    try:
        if folder is not None:
            folder.mkdir(exist_ok=True)
    except OSError as error:
        raise type(error)(
            f"checkpoint {str(folder)!r} cannot be made a folder ({error.strerror}); a scan keeps "
            "one file for each point, so pass a folder's name in an existing, writable one."
        ) from None


def _run_points(
    job_at: Callable[[grids.Point], Job],
    points: list[grids.Point],
    team: Team,
    progress_bar: bool,
    checkpointed: bool,
) -> list[table.Row]:
    """The rows of this process's points; empty for those that Ctrl-C kept it from."""
    own = points[team.rank :: team.size]
    rows: list[table.Row] = [{} for _ in own]
    with progress(progress_bar and team.rank == 0, total=len(own), unit="point") as bar:
        try:
            for index, point in enumerate(own):
                bar.set_description_str(grids.label(point), refresh=index == 0)
                rows[index], number = _run_point(job_at, point, checkpointed)
                if number is not None:
                    interrupts.resume(number)
                bar.update()
        except KeyboardInterrupt as interrupt:
            if checkpointed:
                raise
            for note in getattr(interrupt, "__notes__", ()):  # on the point that was cut short
                print(note, file=sys.stderr)
    return rows


def _run_point(
    job_at: Callable[[grids.Point], Job], point: grids.Point, checkpointed: bool
) -> tuple[table.Row, int | None]:
    """A point's row, and the signal that came meanwhile, if any."""
    job, number = None, None
    try:
        job = job_at(point)
        groups, complaint, number = run(job, Team())
        if number is not None and checkpointed:
            print(complaint, file=sys.stderr)
            return {}, number
        # Ctrl-C waits for the row, which without a checkpoint is all that remains of the draws.
        with (
            rescue.keeping(groups, are_saved=checkpointed),
            interrupts.deferred(terminate=False) as signals,
        ):
            row = table.summary_row(groups, complaint)
        return row, number or next(iter(signals), None)
    except Exception as error:
        # A fault of the checkpoints is no property of the point, and would recur at the next.
        if job is not None and checkpointed and isinstance(error, ConflictError | OSError):
            raise
        return table.failure_row(error), number
