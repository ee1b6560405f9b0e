"""The draws of a run so far: gathered in pieces, thinned as they grow, joined at the end."""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from thimble_blackjax.presets import Plan
from thimble_blackjax.results.container import (
    Groups,
    to_datasets,
    with_description,
    with_position_apart,
)
from thimble_blackjax.run import limits
from thimble_blackjax.run.chains import Arrays, Segment, num_bytes
from thimble_blackjax.run.packing import pack, unpack

RESUME = "resume"
_FIELDS = ("position", "field", "proposal")
_UNTHINNED = ("posterior", "sample_stats", "checks")
PIECE_BYTES = 2**24


def plan_as_dict(plan: Plan) -> dict[str, Any]:
    """The fields of a plan, for ``pack``."""
    return {name: getattr(plan, name) for name in ("kernel", "tuning", "states", "report")}


def resume_data(groups: Groups) -> dict[str, Any]:
    """What a run needs to go on from the end of this piece."""
    return unpack(groups[RESUME]["packed"].values.tobytes())


def thinned(piece: Groups, thin: int) -> Groups:
    """The groups with draws, with the fields of every ``thin``-th draw only (0: of none)."""
    groups = {name: group for name, group in piece.items() if "draw" in group.dims}
    if thin == 1 or not groups:
        return groups
    groups = with_position_apart(groups)
    return {
        name: group if name in _UNTHINNED else group.isel(draw=group["draw"].values % thin == 0)
        for name, group in groups.items()
        if thin or name in _UNTHINNED
    }


def _essentials(piece: Groups) -> Groups:
    groups = thinned(piece, 0)
    stats = groups["sample_stats"][["phase", "log_weight"]]
    return {"posterior": groups["posterior"], "sample_stats": stats}


def _concatenate(pieces: Iterable[Groups], num_draws: int, thin: int) -> Groups:
    """Like ``storage.join``, but holding one piece at a time, which halves the peak memory."""
    joined: Groups = {}
    for piece in pieces:
        for name, group in piece.items():
            step = 1 if name in _UNTHINNED else thin
            if name not in joined:
                draws = np.arange(0, num_draws, step)
                variables = {
                    key: (x.dims, np.empty((x.shape[0], len(draws), *x.shape[2:]), x.dtype))
                    for key, x in group.data_vars.items()
                }
                coords = {key: draws if key == "draw" else x for key, x in group.coords.items()}
                joined[name] = xr.Dataset(variables, coords)
            rows = group["draw"].values[group["draw"].values < num_draws] // step
            for key, variable in group.data_vars.items():
                joined[name][key].values[:, rows] = variable.values[:, : len(rows)]
    return joined


class Draws:
    """A run kept in memory. `Checkpoint` keeps its pieces on disk instead."""

    def __init__(self, description: dict[str, Any]) -> None:
        self.description = description
        self.plan: Plan | None = None  # its states are those after the last draw
        self.num_draws = 0
        self.num_bytes = 0.0
        self.thin = 1 if description["thin_fields"] == "auto" else description["thin_fields"]
        self._pending: list[Arrays] = []
        self._pending_bytes = 0
        self._num_kept = 0
        self._pieces: list[Groups] = []
        self._essentials: list[Groups] | None = None

    def begin(self, plan: Plan) -> None:
        """Start from the end of a warm-up."""
        self.plan = plan
        self.description = {**self.description, "report": plan.report}

    def add(self, segment: Segment) -> None:
        """Take the next draws."""
        assert self.plan is not None
        records, total = dict(segment.records), self.num_draws + segment.num_draws
        fields = {key: records.pop(key) for key in _FIELDS if key in records}
        other_bytes, field_bytes = (
            num_bytes(arrays) // segment.num_draws * total for arrays in (records, fields)
        )
        # Doubling keeps a subset of the fields kept before, so the result is that of a run which
        # had known its length from the start.
        thin, is_auto = self.thin, self.description["thin_fields"] == "auto"
        while is_auto and field_bytes > thin * limits.AUTO_FIELD_BYTES:
            thin *= 2
        if self.thin:
            kept = slice(-self.num_draws % self.thin, None, self.thin)
            records |= {key: values[:, kept].copy() for key, values in fields.items()}
        self._pending.append(records)
        self._pending_bytes += num_bytes(records)
        self.plan = Plan(**{**plan_as_dict(self.plan), "states": segment.states})
        self.num_draws, self.num_bytes = total, other_bytes + (thin and field_bytes / thin)
        if thin != self.thin:
            self._seal()
            self._thin_to(thin)
        elif self._pending_bytes > PIECE_BYTES:
            self._seal()

    def save(self, *, if_due: bool = False) -> None:
        """Make the draws survive this process, where that is possible."""

    def _seal(self) -> None:
        """Close the growing piece; the next draws begin another."""
        piece = self._pending_piece()
        self._keep(piece)
        self._clear_pending()
        if self._essentials is not None:
            self._essentials.append(_essentials(piece))

    def _clear_pending(self) -> None:
        self._pending, self._pending_bytes, self._num_kept = [], 0, self.num_draws

    def for_estimate(self) -> Groups:
        """The weights and observables of all draws. Once asked for, they stay in memory."""
        if self._essentials is None:
            self._essentials = [_essentials(piece) for piece in self._kept(release=False)]
        latest = [_essentials(self._pending_piece())] if self._pending else []
        groups = _concatenate(self._essentials + latest, self.num_draws, 0)
        return with_description(groups, self.description)

    def finish(self, reason: str, num_draws: int | None = None) -> Groups:
        """The result, or its first ``num_draws``."""
        count, self._essentials = min(num_draws or self.num_draws, self.num_draws), None
        latest = [self._pending_piece()] if self._pending else []
        every = itertools.chain(self._kept(release=True), latest)
        pieces = (thinned(piece, self.thin) for piece in every)
        groups = _concatenate(pieces, count, self.thin) | self._tuning_group()
        if count == self.num_draws:
            groups[RESUME] = self._resume_group(whole_plan=True)
        return with_description(groups, {**self.description, "stop_reason": reason})

    def _pending_piece(self) -> Groups:
        assert self.plan is not None
        records = {
            key: np.concatenate([records[key] for records in self._pending], axis=1)
            for key in self._pending[0]
        }
        self._pending = [records]
        groups = to_datasets(
            records,
            self.description,
            self.plan.tuning,
            first_draw=self._num_kept,
            thin_fields=self.thin or 1,
        )
        groups.pop("tuning", None)
        return groups

    def _tuning_group(self) -> Groups:
        assert self.plan is not None
        groups = to_datasets({"phase": np.empty((0, 0))}, self.description, self.plan.tuning)
        return {name: group for name, group in groups.items() if name == "tuning"}

    def _resume_group(self, *, whole_plan: bool) -> xr.Dataset:
        assert self.plan is not None
        plan = plan_as_dict(self.plan) if whole_plan else {"states": self.plan.states}
        data = pack({"plan": plan, "num_draws": self.num_draws, "thin": self.thin})
        return xr.Dataset({"packed": ("byte", np.frombuffer(data, np.uint8))})

    # What follows depends on where the pieces are kept.

    def _keep(self, piece: Groups) -> None:
        self._pieces.append(piece)

    def _kept(self, *, release: bool) -> Iterator[Groups]:
        for index in range(len(self._pieces)):
            yield self._pieces.pop(0) if release else self._pieces[index]

    def _thin_to(self, thin: int) -> None:
        self.thin = thin
        for index, piece in enumerate(self._pieces):
            self._pieces[index] = thinned(piece, thin)
