"""Draws of a user's own sampling loop as a run."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax import _checks, _sizes
from thimble_blackjax._compile import jit
from thimble_blackjax._precision import float64
from thimble_blackjax.adaptation.census import census
from thimble_blackjax.contours import Plane
from thimble_blackjax.contours.surface import Surfaces
from thimble_blackjax.model import Model, check_model
from thimble_blackjax.results.container import describe, from_datasets, to_datasets
from thimble_blackjax.samplers.measure import record_point

_RESERVED = (
    *("chain", "draw", "lp", "phase", "log_weight", "position", "field", "proposal"),
    *("identities", "critical_action", "rung_acceptance"),
)


def _flat_positions(model: Model, positions: Any) -> np.ndarray:
    """``positions`` as (chain, draw, variable)."""
    structure: Any = jax.tree.structure(model.initial_position)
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


def _statistics(sample_stats: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, np.ndarray]:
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


@float64()
def _scout(model: Model) -> dict[str, Any]:
    """What a warm-up would have learnt on the start plane; without it a trapped loop passes."""
    found = survey(model, np.random.default_rng(0), "shifted", False, None)
    if not found.is_normalisable:
        return {}
    thimbles = census(found)
    return {"thimbles": thimbles, "cross_checks": list(found.cross_checks)}


@jit
def _record_position(flat: Any, shift: Any, position: Any, flow_time: Any) -> Any:
    point = Surfaces(flat, Plane(shift)).point(position, flow_time)
    failed = point.logdensity == -jnp.inf
    return record_point(flat, point) | {
        "log_weight": jnp.where(failed, -jnp.inf, 0.0),
        "failed_solves": failed.astype(int),
    }


@float64()
def measure_positions(model: Model, positions: Any, flow_time: float) -> dict[str, np.ndarray]:
    """The records of draws (chain, draw, variable) made on `flowed_logdensity`."""
    positions = np.asarray(positions, float)
    flat, shift = jax.device_put((model.flat, model.ravel(model.shift)))
    # A rejected proposal repeats a draw, and one solve serves both.
    unique, where = np.unique(positions.reshape(-1, model.size), axis=0, return_inverse=True)
    rows = [jax.device_get(_record_position(flat, shift, x, float(flow_time))) for x in unique]
    index = where.reshape(positions.shape[:-1])
    records = {key: np.stack([row[key] for row in rows])[index] for key in rows[0]}
    if flow_time == 0:
        del records["critical_action"]
    return records


def to_inference_data(
    model: Model, positions: Any, flow_time: float, *, sample_stats: Mapping[str, Any] | None = None
) -> Any:
    """Turn draws from ``flowed_logdensity(model, flow_time)`` into a run.

    Each distinct draw is flowed once more, to measure its phase and observables. At a flow time
    above 0 a short pilot runs on the start plane, so that `diagnose` can tell a trapped chain.

    Parameters
    ----------
    model, flow_time
        Those given to `flowed_logdensity`.
    positions
        The draws after warm-up: the model's position with leading axes (chain, draw), or (draw,).
    sample_stats
        Further numbers for each draw, such as ``{"acceptance_rate": info.acceptance_rate}``. By
        default ``acceptance_rate`` says whether the chain moved, and ``flow_evaluations`` counts
        only the solves made here.

    Returns
    -------
    ArviZ's native container, which `estimate`, `diagnose`, `save` and the plots read.
    """
    check_model(model)
    _sizes.FLOW.check("model", model.size)
    flow_time = _checks.number("flow_time", flow_time, 0.0)
    vectors = _flat_positions(model, positions)
    given = _statistics(sample_stats or {}, vectors.shape[:2])
    moved = np.diff(vectors, axis=1, prepend=np.nan).astype(bool).any(axis=2)
    defaults = {"acceptance_rate": moved * 1.0, "flow_evaluations": moved * int(flow_time > 0)}
    records = measure_positions(model, vectors, flow_time) | defaults | given
    settings = {"method": "external", "flow_time": flow_time, "num_chains": len(vectors)}
    report = {"flow_time": flow_time, "notes": [], **(_scout(model) if flow_time else {})}
    description = describe(model, seed=None, settings=settings, report=report)
    return from_datasets(to_datasets(records, description, {"shift": model.ravel(model.shift)}))
