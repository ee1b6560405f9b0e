"""What a user's own loop returns, as flat positions and named statistics."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax
import numpy as np
from numpy.typing import ArrayLike

from thimble_blackjax._core.types import PyTree
from thimble_blackjax.contours.surface import Point
from thimble_blackjax.mcmc.tempered_transition import TemperedInfo
from thimble_blackjax.mcmc.worldvolume_hmc import WorldvolumeInfo, WorldvolumeState
from thimble_blackjax.model.model import Model
from thimble_blackjax.results.independence import check_axes
from thimble_blackjax.samplers.base import Record
from thimble_blackjax.tracing import layout
from thimble_blackjax.tracing.flat import FlatModel

Arrays = dict[str, np.ndarray]

_RESERVED = (
    *("chain", "draw", "lp", "phase", "log_weight", "position", "field", "proposal"),
    *("identities", "controls", "on_own_contour", "critical_action"),
)
# An info's fields, and their names in sample_stats.
_NAMES = {
    "is_divergent": "diverging",
    "num_integration_steps": "n_steps",
    "num_trajectory_expansions": "tree_depth",
} | {
    name: name
    for name in ("acceptance_rate", "energy", "rung_acceptance", "round_trips", "barrier", "ladder")
}
_PER_RUNG = ("rung_acceptance", "ladder")
_SWAP = "pass jax.tree.map(lambda x: x.swapaxes(0, 1), positions), and sample_stats likewise"


class History(NamedTuple):
    """Every array has the leading axes (chain, draw)."""

    positions: np.ndarray  # in the free variables; on the worldvolume followed by the arc
    statistics: Arrays  # "proposal" holds positions, NaN where a walk did not end
    is_measured: bool = False  # whether those are whole records, as `tuned_step` makes them


def as_written(model: FlatModel, record: Record) -> Record:
    """A record in the user's variables, with what the checks need in the free ones."""
    gradient = record["raw/gradient"] / (1.0 if model.units is None else model.units)
    raw = {"raw/field": record["field"], "raw/gradient": gradient}
    return model.record_within_bounds(record) | raw


def _items(parts: list[PyTree]) -> list[PyTree]:
    """These, and the first item of each that is a plain sequence."""
    return [*parts, *(x[0] for x in parts if type(x) in (tuple, list) and x)]


def _fits(model: Model, positions: PyTree) -> list[np.ndarray] | None:
    """The leaves as (..., element), if they are the model's after one or two leading axes."""
    structure: PyTree = jax.tree.structure(model.initial_position)
    shapes = [leaf.shape for leaf in jax.tree.leaves(model.initial_position)]
    try:
        parts = structure.flatten_up_to(positions)
        # NumPy would stack the fields of a state, or a state and its info.
        if any(hasattr(x, "_fields") or isinstance(x, Mapping) for x in _items(parts)):
            return None
        leaves = [np.asarray(leaf) for leaf in parts]
        leading = leaves[0].shape[: leaves[0].ndim - len(shapes[0])]
        fits = [leaf.shape for leaf in leaves] == [leading + shape for shape in shapes]
    except (TypeError, ValueError):
        return None
    if not fits or len(leading) not in (1, 2) or 0 in leading:
        return None
    pairs = layout.as_pairs(leaves, jax.tree.leaves(model.initial_position))
    return [leaf.reshape(*leading, -1) for leaf in pairs]


@np.errstate(all="ignore")
def _free(model: Model, positions: PyTree, is_checked: bool = True) -> np.ndarray:
    """``positions``, or the points of `flow_family`, as (..., variable)."""
    if isinstance(positions, Point):
        return np.asarray(positions.position)
    if (leaves := _fits(model, positions)) is None:
        raise ValueError(
            f"positions must be shaped like the model's position, {dict(model.layout)}, after the "
            "axes (chain, draw) or (draw,); pass the stacked states, or their positions."
        )
    if any(leaf.dtype.kind == "f" and leaf.dtype.itemsize < 8 for leaf in leaves):
        raise ValueError(
            "positions must be float64, or they were drawn in single precision; call "
            'jax.config.update("jax_enable_x64", True) at the top of the program.'
        )
    if is_checked and not all(x.dtype.kind in "fiu" and np.isfinite(x).all() for x in leaves):
        raise ValueError("positions must be finite real numbers; pass the points before the flow.")
    vectors, bounds = np.concatenate(leaves, axis=-1).astype(float), model.flat.bounds
    if is_checked and bounds is not None and not bounds.contains(vectors).all():
        raise ValueError("positions must lie within the model's bounds; pass the stacked states.")
    if is_checked and model.flat.curved and not np.all(model.flat.space.distance(vectors) < 1e-8):
        raise ValueError("positions must lie on the model's domain; draw them with tb.tuned_step.")
    return vectors if bounds is None else np.asarray(bounds.free(vectors))


def _is_record(value: object) -> bool:
    return isinstance(value, Mapping) and {"position", "phase", "log_weight"} <= value.keys()


def _infos(info: PyTree) -> Iterator[PyTree]:
    """Each kernel's own, if a step of the loop makes several."""
    if isinstance(info, Mapping) or type(info) in (tuple, list):
        for part in info.values() if isinstance(info, Mapping) else info:
            yield from _infos(part)
    elif hasattr(info, "_fields"):
        yield info
    elif info is not None:
        raise ValueError(
            f"info must be what a kernel's step returns beside its state, got {type(info).__name__}"
            "; pass the stacked infos, and plain numbers as sample_stats."
        )


@np.errstate(all="ignore")
def _of_info(model: Model, info: PyTree, has_points: bool) -> Arrays:
    fields = {name: getattr(info, field, None) for field, name in _NAMES.items()}
    found = {name: np.asarray(x) for name, x in fields.items() if x is not None}
    if hasattr(info, "momentum") and hasattr(info, "is_accepted"):
        # BlackJAX's HMC gives the proposal's energy, and ArviZ expects that of the state kept.
        start = found["energy"] + np.log(found["acceptance_rate"])
        found["energy"] = np.where(info.is_accepted, found["energy"], start)
    if isinstance(info, TemperedInfo):
        is_valid = np.asarray(info.is_valid)
        ends = _free(model, info.proposal, is_checked=False)
        found["proposal"] = np.where(is_valid[..., None], ends, np.nan)
        # Without a transport, a walk that ends on a zero is an ordinary rejection.
        found["transition_failed"] = (~is_valid & has_points).astype(int)
    if has_points and hasattr(info, "num_evaluations"):
        found["flow_evaluations"] = np.asarray(info.num_evaluations)
        found["failed_solves"] = np.asarray(info.num_failures)
    if isinstance(info, WorldvolumeInfo):
        has_failed = np.asarray(info.is_unsolved | info.is_irreversible)
        found["flow_evaluations"] = np.asarray(info.flow_evaluations)
        found["failed_solves"] = has_failed.astype(int)
        found["num_trajectories"] = np.ones_like(has_failed, int)
        found["diverging"] = (found["acceptance_rate"] == 0) & ~has_failed
    return found


def _given(sample_stats: Mapping[str, ArrayLike], shape: tuple[int, ...]) -> Arrays:
    statistics = {}
    for name, values in sample_stats.items():
        if not isinstance(name, str) or not name.isidentifier() or name in _RESERVED:
            raise ValueError(f"sample_stats may not hold the name {name!r}; rename it.")
        array, rank = np.asarray(values), len(shape) + (name in _PER_RUNG)
        if array.ndim == (name in _PER_RUNG):  # the same for all draws, as a step size is
            array = np.broadcast_to(array, (*shape, *array.shape)).copy()
        # One chain may come with its axis or without.
        has_axis = array.ndim > rank and len(array) == 1
        array = array[0] if has_axis else array[None] if array.ndim < rank else array
        if (
            array.ndim != rank
            or array.shape[: len(shape)] != shape
            or array.dtype.kind not in "fiub"
        ):
            raise ValueError(
                f"sample_stats[{name!r}] must hold one real number a draw, shape {shape}; "
                f"got shape {np.shape(values)}."
            )
        statistics[name] = array
    return statistics


def _parsed(model: Model, states: PyTree, info: PyTree, is_bare: bool) -> History:
    """The history of stacked states and infos, with whatever leading axes they have."""
    if _is_record(record := states if info is None else info):
        records = {name: np.asarray(values) for name, values in record.items()}
        return History(_free(model, model.unravel(records["position"])), records, is_measured=True)
    if isinstance(states, WorldvolumeState):
        position, vectors = None, np.asarray(states.position)
    else:
        is_state = hasattr(states, "position") and not (is_bare or isinstance(states, Point))
        vectors = _free(model, position := states.position if is_state else states)
    statistics: Arrays = {}
    # The tempering kernel's acceptance rate comes last, and counts.
    for one in sorted(_infos(info), key=lambda one: hasattr(one, "rung_acceptance")):
        statistics |= _of_info(model, one, isinstance(position, Point))
    for name, values in statistics.items():
        rank = vectors.ndim - (name not in (*_PER_RUNG, "proposal"))
        if values.ndim != rank or values.shape[: vectors.ndim - 1] != vectors.shape[:-1]:
            raise ValueError(
                f"info must have one entry a draw, shape {vectors.shape[:-1]}, but its {name} has "
                f"shape {values.shape}; cut and thin it as you did the states."
            )
    return History(vectors, statistics)


def _check_axes(positions: np.ndarray) -> None:
    some = positions[:, :, :: 1 + positions.shape[2] // 16]
    check_axes("positions", np.moveaxis(some, 2, 0), _SWAP)


def read_history(
    model: Model, states: PyTree, info: PyTree, sample_stats: Mapping[str, ArrayLike] | None
) -> History:
    """The arguments of `to_inference_data`, checked."""
    if sample_stats is not None and not isinstance(sample_stats, Mapping):
        info, sample_stats = [info, sample_stats], None
    is_bare = _fits(model, states) is not None
    if not is_bare and type(states) in (tuple, list) and len(states) == 2 and info is None:
        states, info = states  # as `run_inference_algorithm` returns them
    positions, statistics, is_measured = _parsed(model, states, info, is_bare)
    statistics |= _given(sample_stats or {}, positions.shape[:-1])
    arrays = positions, statistics
    if positions.ndim == 2:
        arrays = jax.tree.map(lambda x: x[None], arrays)
    try:
        _check_axes(arrays[0])
    except ValueError:
        if is_bare:
            raise
        arrays = jax.tree.map(lambda x: x.swapaxes(0, 1), arrays)  # a scan over a vmap
        _check_axes(arrays[0])
    return History(*arrays, is_measured)
