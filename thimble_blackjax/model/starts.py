"""The further starts that a user gives, from which the warm-up looks for modes."""

import contextlib

import jax
import numpy as np

from thimble_blackjax._core.types import Position, Positions, PyTree
from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.model.domain import on_domain
from thimble_blackjax.tracing.flat import FlatModel


def checked_starts(starts: object, like: PyTree, domain: PyTree) -> tuple[PyTree, ...]:
    """``other_starts`` as positions with the structure of ``like``, or an error."""
    if starts is None:
        return ()
    if not (isinstance(starts, list | tuple) or getattr(starts, "shape", None)):
        raise ValueError(
            f"other_starts must be a list of positions, got {type(starts).__name__}; pass "
            "[position] for a single one."
        )
    positions = []
    for index, start in enumerate(starts):  # type: ignore[arg-type, var-annotated]
        position = on_domain(start, domain, f"other_starts[{index}]")
        with contextlib.suppress(TypeError, ValueError):  # a tuple may stand for an array
            position = jax.tree.map(lambda own, part: np.array(part, own.dtype), like, position)
        positions.append(position)
        got, wanted = (jax.tree.map(np.shape, tree) for tree in (position, like))
        if got != wanted:
            raise ValueError(
                f"other_starts[{index}] must have the shapes of initial_position, {wanted}, got "
                f"{got}; pass a list of whole positions, as in [position]."
            )
    return tuple(positions)


def with_starts(model: FlatModel, starts: list[Position]) -> FlatModel:
    """The model with these starts in its free variables; an error if one has no weight."""
    if not starts:
        return model
    rows: Positions = np.array(starts)
    if (bounds := model.bounds) is not None:
        for index, variable in np.argwhere((rows < bounds.low) | (rows > bounds.high)).tolist():
            raise ValueError(
                f"other_starts[{index}] must lie within bounds, but variable {variable} is "
                f"{rows[index, variable]:g}, outside ({bounds.low[variable]:g}, "
                f"{bounds.high[variable]:g}); start inside."
            )
        rows = np.array([bounds.free(bounds.inner_start(row)) for row in rows])
    for index, action in enumerate(probe(model, rows).action):
        if not np.isfinite(action):
            raise ValueError(
                f"action must be finite at other_starts[{index}], got {complex(action)}; start "
                "where the weight is not zero."
            )
    return model.replace(other_starts=rows)
