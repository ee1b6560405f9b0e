"""Draws of a user's own sampling loop as a run."""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from thimble_blackjax._core import checks
from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.precision import float64
from thimble_blackjax._core.types import Json, PyTree
from thimble_blackjax.contours import Contour, Flow
from thimble_blackjax.contours.binding import ContourLike, bound
from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.measure.controls.measurement import cross_fitted
from thimble_blackjax.measure.identities import identities
from thimble_blackjax.model.model import Model, check_model
from thimble_blackjax.results.container import Run, from_datasets, to_datasets
from thimble_blackjax.results.description import describe
from thimble_blackjax.results.independence import check_axes
from thimble_blackjax.samplers.base import Record
from thimble_blackjax.samplers.records import record_point, record_position
from thimble_blackjax.storage.flat_view import flattened
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup.candidates.plane import first
from thimble_blackjax.warmup.flows import oscillatory
from thimble_blackjax.warmup.flows.census import census
from thimble_blackjax.warmup.flows.flow_paths import FlowLimit
from thimble_blackjax.warmup.pilot.start import refuse_if_unsound, search_notes
from thimble_blackjax.warmup.pilot.summary import cross_checks
from thimble_blackjax.warmup.settings import Settings
from thimble_blackjax.warmup.task import Task

_RESERVED = (
    *("chain", "draw", "lp", "phase", "log_weight", "position", "field", "proposal"),
    *("identities", "controls", "critical_action", "rung_acceptance"),
)
_SWAP = "pass jax.tree.map(lambda x: x.swapaxes(0, 1), positions), and sample_stats likewise"


def _flat_positions(model: Model, positions: PyTree) -> np.ndarray:
    """``positions`` as (chain, draw, variable)."""
    structure: PyTree = jax.tree.structure(model.initial_position)
    shapes = [shape for _, shape in model.layout]
    try:
        leaves = [np.asarray(leaf) for leaf in structure.flatten_up_to(positions)]
        leading = leaves[0].shape[: leaves[0].ndim - len(shapes[0])]
        fits = [leaf.shape for leaf in leaves] == [leading + shape for shape in shapes]
    except (TypeError, ValueError):
        fits = False
    if not fits or len(leading) not in (1, 2) or 0 in leading:
        raise ValueError(
            f"positions must be shaped like the model's position, {dict(model.layout)}, after the "
            "axes (chain, draw) or (draw,); pass states.position."
        )
    if any(leaf.dtype.kind == "f" and leaf.dtype.itemsize < 8 for leaf in leaves):
        raise ValueError(
            "positions must be float64, or they were drawn in single precision; call "
            'jax.config.update("jax_enable_x64", True) at the top of the program.'
        )
    if not all(leaf.dtype.kind in "fiu" and np.isfinite(leaf).all() for leaf in leaves):
        raise ValueError("positions must be finite real numbers; pass the points before the flow.")
    return np.concatenate([leaf.reshape(*(1, *leading)[-2:], -1) for leaf in leaves], axis=2)


def _statistics(
    sample_stats: Mapping[str, ArrayLike], shape: tuple[int, ...]
) -> dict[str, np.ndarray]:
    statistics = {}
    for name, values in sample_stats.items():
        if not isinstance(name, str) or not name.isidentifier() or name in _RESERVED:
            raise ValueError(f"sample_stats may not hold the name {name!r}; rename it.")
        statistics[name] = np.atleast_2d(values)
        if statistics[name].shape != shape or statistics[name].dtype.kind not in "fiub":
            raise ValueError(
                f"sample_stats[{name!r}] must hold one real number a draw, shape {shape}; "
                f"got shape {np.shape(values)}."
            )
    return statistics


@jit
def _record(model: FlatModel, contour: Contour, position: jax.Array) -> Record:
    if isinstance(contour, Flow):
        record = record_point(model, contour.surfaces(model).point(position, contour.time))
    else:
        record = record_position(model, contour, position)[0]
    failed = ~jnp.isfinite(record["lp"])
    return model.record_within_bounds(record) | {
        "raw/field": record["field"],
        "log_weight": jnp.where(failed, -jnp.inf, 0.0),
        "failed_solves": failed.astype(int),
    }


def _records(model: FlatModel, contour: Contour, positions: np.ndarray) -> dict[str, np.ndarray]:
    """The records of draws (chain, draw, variable)."""
    model, contour = jax.device_put((model, contour))
    # A rejected proposal repeats a draw, and one measurement serves both.
    unique, where = np.unique(positions.reshape(-1, model.size), axis=0, return_inverse=True)
    rows = [jax.device_get(_record(model, contour, position)) for position in unique]
    index = where.reshape(positions.shape[:-1])
    return {key: np.stack([row[key] for row in rows])[index] for key in rows[0]}


def _pilot_report(model: Model, contour: Contour, positions: np.ndarray) -> Json:
    """What a warm-up would have checked and learnt. Without it a trapped loop would pass."""
    typical = np.random.default_rng(0).permutation(positions.reshape(-1, model.size))[:32]
    if not (isinstance(contour, Flow) and contour.time):
        plain = contour.plane if isinstance(contour, Flow) else contour
        refuse_if_unsound(guard := Guard(model.flat, model.assume), model._kink, plain, typical)
        notes = list(search_notes(guard, model._kink, plain))
        return {"notes": notes} | ({"is_piecewise": True} if model._kink else {})
    settings = Settings(flow_time=float(contour.time), plane=contour.plane.shift)
    task = Task.of(model, settings, np.random.default_rng(0))
    best = first(task, tunes_shift=False)
    pilot = best.pilot
    FlowLimit.of_flow(task.guard, pilot, contour.speed_limit).check(float(contour.time))
    if pilot.is_normalisable:
        return {"thimbles": census(pilot), "cross_checks": cross_checks(best.plane_chains)}
    is_joined = oscillatory.are_joined(pilot, float(contour.time))
    return {} if is_joined else {"thimbles": oscillatory.census(pilot)}


@float64()
def to_inference_data(
    model: Model,
    positions: PyTree,
    flow_time: float | None = None,
    *,
    contour: ContourLike | None = None,
    sample_stats: Mapping[str, ArrayLike] | None = None,
    control_variates: bool = True,
) -> Run:
    """Turn draws from `logdensity` or `flowed_logdensity` into a run.

    Each distinct draw is mapped once more, to measure its phase and observables. For a flow a short
    pilot runs on the start plane, so that `diagnose` can tell a trapped chain.

    Parameters
    ----------
    model
        The integral.
    positions
        The draws after warm-up: the model's position with leading axes (chain, draw), or (draw,).
        A ``scan`` over a ``vmap`` gives (draw, chain), which must be swapped first.
        Particles of SMC count as one chain, once they are resampled to equal weights.
    flow_time, contour
        Whichever of the two was given to the log-density.
    sample_stats
        Further numbers for each draw, such as ``{"acceptance_rate": info.acceptance_rate}``. By
        default ``acceptance_rate`` says whether the chain moved, and ``flow_evaluations`` counts
        only the solves made here. Pass ``{"diverging": info.is_divergent}`` for `diagnose` to
        report divergences.
    control_variates
        Whether to lower the errors of the means with control variates, given 512 draws or more.
        Each half of the draws gets those that were fitted on the other half.

    Returns
    -------
    ArviZ's native container, which `estimate`, `diagnose`, `save` and the plots read.

    Examples
    --------
    >>> model = tb.Model(lambda x: x**2 / 2 - 2j * x, 0.0, {"x": lambda x: x})
    >>> draws = np.random.default_rng(0).normal(size=(2, 200))
    >>> idata = tb.to_inference_data(model, draws, contour=lambda x: x + 2j)
    >>> round(tb.estimate(idata)["x"].value.imag, 6)
    2.0
    """
    check_model(model)
    control_variates = checks.flag("control_variates", control_variates)
    if (flow_time is None) == (contour is None):
        raise ValueError("flow_time or contour must say where the draws lie; pass exactly one.")
    laid_out = bound(Flow(flow_time) if contour is None else contour, model)  # type: ignore[arg-type]
    time = float(laid_out.time) if isinstance(laid_out, Flow) else 0.0
    vectors = _flat_positions(model, positions).astype(float)
    if (bounds := model.flat.bounds) is not None:
        if not bounds.contains(vectors).all():
            raise ValueError("positions must lie within the model's bounds; pass states.position.")
        vectors = np.asarray(bounds.free(vectors))
    check_axes("positions", np.moveaxis(vectors[:, :, :: 1 + model.size // 16], 2, 0), _SWAP)
    given = _statistics(sample_stats or {}, vectors.shape[:2])
    report = {"flow_time": time, "notes": [], "contour": laid_out.label, "sampler": "external"}
    report |= _pilot_report(model, laid_out, vectors)
    moved = np.diff(vectors, axis=1, prepend=np.nan).astype(bool).any(axis=2)
    defaults = {"acceptance_rate": moved * 1.0, "flow_evaluations": moved * int(time > 0)}
    records: dict[str, np.ndarray] = _records(model.flat, laid_out, vectors) | defaults | given
    fields, gradients = records.pop("raw/field"), records.pop("raw/gradient")
    records["identities"] = identities(model.flat, fields, gradients)
    entries, notes = (
        cross_fitted(model, fields, gradients, records, report) if control_variates else ({}, {})
    )
    if model._shown:
        records["position"] = model._shown(records["position"])
    if not time:
        records.pop("critical_action", None)
    settings = {"method": "external", "flow_time": time, "num_chains": len(vectors)}
    description = describe(model, seed=None, settings=settings, report=report, **notes)
    plane = laid_out.plane if isinstance(laid_out, Flow) else laid_out
    return from_datasets(to_datasets(records | entries, description, flattened(plane)))
