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
from thimble_blackjax.compose.history import Arrays, as_written, read_history
from thimble_blackjax.contours import Contour, Flow
from thimble_blackjax.contours.binding import ContourLike, bound
from thimble_blackjax.contours.rescaled import Rescaled, RescaledFlow
from thimble_blackjax.contours.worldvolume import Worldvolume
from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.measure.controls.measurement import cross_fitted
from thimble_blackjax.measure.identities import identities
from thimble_blackjax.model.model import Model, check_model
from thimble_blackjax.results.container import Run, from_datasets, to_datasets
from thimble_blackjax.results.description import describe
from thimble_blackjax.samplers.base import Record
from thimble_blackjax.samplers.records import record_field, record_point, record_position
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


@jit
def _record(model: FlatModel, contour: Contour | Worldvolume, position: jax.Array) -> Record:
    if isinstance(contour, RescaledFlow):
        position, model = position / contour.units, model.rescaled(contour.units)
        contour = contour.in_own_units()
    if isinstance(contour, Worldvolume):
        field, flow_time, phase, log_weight = contour.measure(position)
        height = contour.logdensity(contour.embed(position))
        record = record_field(model, position[:-1], field, height, phase)
        record |= {"log_weight": log_weight, "flow_time": flow_time}
    elif isinstance(contour, Flow):
        record = record_point(model, contour.surfaces(model).point(position, contour.time))
    else:
        record = record_position(model, contour, position)[0]
    record |= {key: model.in_user_units(record[key]) for key in ("position", "field")}
    failed = ~jnp.isfinite(record["lp"])
    return as_written(model, record) | {
        "log_weight": jnp.where(failed, -jnp.inf, record["log_weight"]),
        "failed_solves": failed.astype(int),
    }


def _records(model: FlatModel, contour: Contour | Worldvolume, positions: np.ndarray) -> Arrays:
    """The records of draws (chain, draw, variable)."""
    model, contour = jax.device_put((model, contour))
    # A rejected proposal repeats a draw, and one measurement serves both.
    unique, where = np.unique(
        positions.reshape(-1, positions.shape[-1]), axis=0, return_inverse=True
    )
    rows = [jax.device_get(_record(model, contour, position)) for position in unique]
    index = where.reshape(positions.shape[:-1])
    return {key: np.stack([row[key] for row in rows])[index] for key in rows[0]}


def _measured(
    model: FlatModel, contour: Contour | Worldvolume, positions: np.ndarray, given: Arrays
) -> Arrays:
    """The records of these draws, with the statistics that were given or can be guessed."""
    moved = np.diff(positions, axis=1, prepend=np.nan).astype(bool).any(axis=2)
    has_flow = isinstance(contour, Flow) and contour.time > 0
    proposals, given = given.get("proposal"), dict(given)
    if proposals is None:
        records = _records(model, contour, positions)
    else:
        assert isinstance(contour, Contour)
        is_valid = np.isfinite(proposals).all(axis=2, keepdims=True)
        both = np.stack([positions, np.where(is_valid, proposals, positions)])
        found = _records(model, contour, np.asarray(contour.wrapped(both, model)))
        records = {key: values[0] for key, values in found.items()}
        given["proposal"] = np.where(is_valid, found["field"][1], np.nan)
    # Where no trajectory has given an energy, it is the potential alone, as after `sample`.
    energy = given.pop("energy", -records["lp"])
    kinetic = np.median(np.nan_to_num(energy + records["lp"]))
    records["energy"] = np.where(np.isfinite(energy), energy, kinetic - records["lp"])
    records["failed_solves"] += given.pop("failed_solves", 0)
    guesses = {"acceptance_rate": moved * 1.0, "flow_evaluations": moved * int(has_flow)}
    return records | guesses | given


def _tuning(contour: Contour, ladders: np.ndarray | None) -> Arrays:
    """The contour, for `contour_of`, and the ladder of the last draw."""
    own, units = contour, None
    if isinstance(contour, RescaledFlow | Rescaled):
        own = contour.in_own_units() if isinstance(contour, Flow) else contour.contour
        units = contour.units
    tuning = flattened(own, units)
    if ladders is None:
        return tuning
    ladder = ladders[0, -1][np.isfinite(ladders[0, -1])]
    return tuning | {"ladder": ladder, "num_rungs": np.array(len(ladder))}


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
    pilot, guard = best.pilot, task.guard
    if isinstance(contour, RescaledFlow):
        pilot, contour = pilot.rescaled(np.asarray(contour.units)), contour.in_own_units()
        guard = Guard(pilot.model, model.assume)
    FlowLimit.of_flow(guard, pilot, contour.speed_limit).check(float(contour.time))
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
    contour: ContourLike | Worldvolume | None = None,
    info: PyTree = None,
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
        The draws after warm-up, stacked along (chain, draw) or (draw,): the states of a kernel of
        ours or of BlackJAX's, the pair of states and infos, the draws of `tuned_step`, or bare
        positions. A ``scan`` over a ``vmap`` gives (draw, chain): states are then swapped, and
        bare positions refused. Particles of SMC count as one chain, once they are resampled to
        equal weights.
    flow_time, contour
        Whichever of the two was given to the log-density; for `worldvolume_hmc`, its volume.
    info
        The stacked infos, or a tuple or dict of those of several kernels. They give the acceptance
        rates, divergences, energies and steps, and a tempering kernel's ladder and proposals.
    sample_stats
        Further numbers for each draw, or one for all, such as ``{"step_size": 0.3}``. By default
        ``acceptance_rate`` says whether the chain moved, and ``flow_evaluations`` counts only the
        solves made here.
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
    volume = contour if isinstance(contour, Worldvolume) else None
    surface = volume.surface(volume.walls[1]) if volume else contour
    laid_out = bound(Flow(flow_time) if surface is None else surface, model)  # type: ignore[arg-type]
    time = float(laid_out.time) if isinstance(laid_out, Flow) else 0.0
    vectors, given, is_measured = read_history(model, positions, info, sample_stats)
    if vectors.shape[2] != model.size + (volume is not None and not is_measured):
        raise ValueError(
            "contour must be the worldvolume if, and only if, the states are those of "
            "worldvolume_hmc; pass what the kernel was given."
        )
    report = {"flow_time": time, "notes": [], "contour": laid_out.label, "sampler": "external"}
    report |= _pilot_report(model, laid_out, vectors[:, :, : model.size])
    tuning = _tuning(laid_out, given.pop("ladder", None))
    records = given if is_measured else _measured(model.flat, volume or laid_out, vectors, given)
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
    return from_datasets(to_datasets(records | entries, description, tuning))
