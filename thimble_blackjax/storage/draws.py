"""The draws of a run so far: gathered in pieces, thinned as they grow, joined at the end.

A row is a stored draw. It stands for itself, or for a batch that it is the first draw of.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from thimble_blackjax._core import lazy_xarray as xr
from thimble_blackjax._core.types import Json
from thimble_blackjax.measure import batches, readings
from thimble_blackjax.model.dims import Shown
from thimble_blackjax.results.container import (
    EVERY_DRAW,
    Groups,
    batch_size_of,
    in_batches_of,
    records_of,
    to_datasets,
    tuning_group,
    with_description,
    with_position_apart,
)
from thimble_blackjax.results.description import Description
from thimble_blackjax.results.names import BATCHES, RESUME
from thimble_blackjax.results.seals import with_marks, with_resume_sealed, without_marks
from thimble_blackjax.samplers.chains import Arrays, Segment, num_bytes
from thimble_blackjax.stats.pairs import to_pairs
from thimble_blackjax.storage.flat_view import flattened
from thimble_blackjax.storage.packing import pack, unpack
from thimble_blackjax.storage.plans import Plan

_FIELDS = ("position", "field", "proposal")
PIECE_BYTES = 2**24
AUTO_FIELD_BYTES = 256 * 10**6
# A run without num_draws doubles its batches whenever its rows, a power of two, fill this much.
ROW_BYTES = 128 * 10**6
MIN_ROWS, MAX_ROWS = 2**10, 2**16
STATS_BYTES = 200  # of one draw, besides its observables and fields


def num_elements(description: Description) -> int:
    """The complex numbers that the observables of one draw hold."""
    return sum(math.prod(shape) for shape in description["observables"].values())


def _max_rows(description: Description) -> int:
    """The stored draws a chain at which a run's batches double."""
    row = description["settings"]["num_chains"] * (STATS_BYTES + 32 * num_elements(description))
    return min(max(2 ** math.floor(math.log2(ROW_BYTES / row)), MIN_ROWS), MAX_ROWS)


def resume_data(groups: Groups) -> Json:
    """What a run needs to go on from the end of this piece."""
    return unpack(groups[RESUME]["packed"].values.tobytes())


def thinned(piece: Groups, thin: int) -> Groups:
    """The groups with draws, with the fields of every ``thin``-th draw only (0: of none)."""
    groups = {name: group for name, group in piece.items() if "draw" in group.dims}
    if thin == 1 or not groups:
        return groups
    groups = with_position_apart(groups)
    return {
        name: group if name in EVERY_DRAW else group.isel(draw=group["draw"].values % thin == 0)
        for name, group in groups.items()
        if thin or name in EVERY_DRAW
    }


def _essentials(records: Arrays) -> Arrays:
    prefixes: tuple[str, ...] = (
        "phase",
        "log_weight",
        batches.OBSERVABLE,
        batches.BATCH,
        *batches.IMPROVED,
    )
    prefixes += readings.KEYS
    return {key: values for key, values in records.items() if key.startswith(prefixes)}


def _end_to_end(parts: list[Arrays]) -> Arrays:
    if len(parts) == 1:
        return parts[0]
    return {key: np.concatenate([part[key] for part in parts], axis=1) for key in parts[0]}


def _blank(name: str, like: xr.Variable) -> float:
    """What stands for an entry that some draws lack, as those of an older checkpoint may."""
    return np.nan if like.dtype.kind == "f" and name != batches.DIVERGING else 0


def _copy_into(joined: Groups, piece: Groups, num_draws: int, thin: int) -> Groups:
    """Put a piece's draws in their places in ``joined``, and return those places as a piece.

    Unlike ``storage.join`` this needs one piece at a time, which halves the peak memory.
    """
    places = {}
    for name, group in piece.items():
        step, labels = 1 if name in EVERY_DRAW else thin, group.variables["draw"].values
        draws, arrays = np.arange(0, num_draws, step), group.data_vars.variables
        if name not in joined:
            joined[name] = group.drop_vars(list(arrays)).drop_attrs().assign_coords(draw=draws)
        start = int(labels[0]) // step if len(labels) else 0
        rows = slice(start, start + np.count_nonzero(labels < num_draws))
        new = {
            key: (x.dims, np.empty((x.shape[0], len(draws), *x.shape[2:]), x.dtype))
            for key, x in arrays.items()
            if key not in joined[name]
        }
        joined[name] = joined[name].assign(new) if new else joined[name]
        for key, whole in joined[name].data_vars.variables.items():
            if key in new:
                whole.values[:, :start] = _blank(str(key), whole)
            own = arrays[key].values[:, : rows.stop - start] if key in arrays else None
            whole.values[:, rows] = _blank(str(key), whole) if own is None else own
        places[name] = joined[name].isel(draw=rows).assign_attrs(group.attrs)
    return places


class Draws:
    """A run kept in memory. `Checkpoint` keeps its pieces on disk instead."""

    def __init__(self, description: Description) -> None:
        self.description = description
        self.plan: Plan | None = None  # its states are those after the last draw
        self.num_draws = self.num_rows = 0
        self.stop_reason: str | None = None  # of the stored run that this one goes on from
        self._unpaired: list[Arrays | None] = []  # see `complete_batches`
        self.num_bytes = 0.0
        self.thin = 1 if description["thin_fields"] == "auto" else description["thin_fields"]
        self._pending: list[Arrays] = []
        self._pending_bytes = 0
        self._num_kept = 0
        self._pieces: list[Groups] = []
        self._essentials: list[Arrays] | None = None

    @property
    def batch_size(self) -> int:
        return 2 ** len(self._unpaired)

    @functools.cached_property
    def _view(self) -> Arrays:
        assert self.plan is not None
        return flattened(self.plan.tuning)

    @property
    def is_saved(self) -> bool:
        """Whether every row would survive this process."""
        return False

    def begin(self, plan: Plan) -> None:
        """Start from the end of a warm-up."""
        self.plan = plan
        self.description = {**self.description, "report": plan.report}

    def add(self, segment: Segment, shown: Shown | None = None) -> None:
        """Take the next draws, with their positions as the model shows them."""
        assert self.plan is not None
        with self._whole():
            self.plan = self.plan._replace(states=segment.states)
            self.num_draws += segment.num_draws
            records = dict(segment.records)
            if self.batch_size > 1:
                records = batches.complete_batches(records, self._unpaired, readings.BY_MODULUS)
            if count := records["phase"].shape[1]:
                if shown and self.thin:
                    records["position"] = shown(records["position"])
                self._add_rows(records, count)

    @contextmanager
    def _whole(self) -> Iterator[None]:
        """Undo a change that fails or is interrupted, so that the draws before it can be kept."""
        before = {name: list(x) if type(x) is list else x for name, x in vars(self).items()}
        try:
            yield
        except BaseException:
            vars(self).update(before)
            raise

    def _add_rows(self, records: Arrays, count: int) -> None:
        total = self.num_rows + count
        fields = {key: records.pop(key) for key in _FIELDS if key in records}
        other_bytes, field_bytes = (
            num_bytes(arrays) // count * total for arrays in (records, fields)
        )
        # Doubling keeps a subset of the fields kept before, so the result is that of a run which
        # had known its length from the start.
        thin, is_auto = self.thin, self.description["thin_fields"] == "auto"
        while is_auto and field_bytes > thin * AUTO_FIELD_BYTES:
            thin *= 2
        if self.thin:
            kept = slice(-self.num_rows % self.thin, None, self.thin)
            records |= {key: values[:, kept].copy() for key, values in fields.items()}
        self._pending.append(records)
        self._pending_bytes += num_bytes(records)
        self.num_rows, self.num_bytes = total, other_bytes + (thin and field_bytes / thin)
        if thin != self.thin:
            self._seal()
            self._thin_to(thin)
        elif self._pending_bytes > PIECE_BYTES:
            self._seal()

    def due_batch_size(self) -> int:
        """The batch size that a run of this length has, if the draws so far fill whole batches."""
        size = 2 ** (self.num_draws // _max_rows(self.description)).bit_length()
        return self.batch_size if self.num_draws % size else max(size, self.batch_size)

    def grow_batches(self, size: int) -> None:
        """Join the rows into batches of ``size`` draws."""
        factor, self._essentials = size // self.batch_size, None
        groups = in_batches_of(size, self._joined(self.num_rows, release=True), self.thin or 1)
        with self._whole():
            self.description = {**self.description, "batch_size": size}
            self.num_rows, self.num_bytes = self.num_rows // factor, self.num_bytes / factor
            self._unpaired = [None] * (size.bit_length() - 1)
            self._replace_pieces(groups)
            self._clear_pending()

    def amend(self, plan: Plan, notes: Json, blanks: Arrays) -> None:
        """Go on with a plan that measures more. The rows so far get the entries ``blanks``."""
        self._essentials = None
        groups = self._joined(self.num_rows, release=True)
        if self.batch_size > 1:
            blanks = blanks | {batches.BATCH + key: to_pairs(x) for key, x in blanks.items()}
        phases = {"phase": groups["sample_stats"]["phase"].values}
        added = to_datasets(blanks | phases, self.description, {})
        for name in added.keys() & {"checks", BATCHES}:
            groups[name] = groups[name].assign(added[name].data_vars)
        with self._whole():
            self.plan, self.description = plan, self.description | notes
            self._replace_pieces(with_description(groups, self.description))
            self._clear_pending()

    def save(self, *, if_due: bool = False) -> None:
        """Make the draws survive this process, where that is possible."""

    def _seal(self) -> None:
        """Close the growing piece; the next draws begin another."""
        self._keep(self._pending_piece())
        if self._essentials is not None:
            self._essentials += map(_essentials, self._pending)
        self._clear_pending()

    def _clear_pending(self) -> None:
        self._pending, self._pending_bytes, self._num_kept = [], 0, self.num_rows

    def for_estimate(self, num_draws: int) -> Arrays:
        """The weights and observables of the first draws. Once asked for, they stay in memory."""
        if self._essentials is None:
            self._essentials = [records_of(piece) for piece in self._kept()]
        parts, rows = [], num_draws // self.batch_size
        for records in (*self._essentials, *map(_essentials, self._pending)):
            if rows > 0:
                parts.append({key: values[:, :rows] for key, values in records.items()})
                rows -= records["phase"].shape[1]
        return _end_to_end(parts)

    def _joined(self, num_rows: int, *, release: bool) -> Groups:
        latest = [self._pending_piece()] if self._pending else []
        joined: Groups = {}
        reached = 0
        for index, piece in enumerate(itertools.chain(self._kept(), latest)):
            draws = piece["sample_stats"]["draw"].values
            if draws[0] != reached or batch_size_of(piece) != self.batch_size:
                break
            arrays = thinned(without_marks(piece), self.thin)
            places = _copy_into(joined, arrays, num_rows, self.thin)
            # A piece lives on as a view of the whole, so a failure from here on loses nothing.
            if release and num_rows == self.num_rows and index < len(self._pieces):
                self._pieces[index] = places
            if (reached := reached + len(draws)) >= num_rows:
                break
        if reached < num_rows:
            raise OSError(
                "checkpoint was changed or lost a piece while its run went on; repeat the call, "
                "which makes the missing draws again."
            )
        groups = {"posterior": xr.Dataset()} | joined | tuning_group(self._view)
        return with_description(groups, self.description)

    def rehearse(self, num_rows: int) -> Groups:
        """Do the work of `finish` on the first rows, and change nothing."""
        return self._joined(num_rows, release=False)

    def finish(self, reason: str, num_draws: int | None = None) -> Groups:
        """End the run with its `result`."""
        return self.result(reason, num_draws)

    def result(self, reason: str, num_draws: int | None = None) -> Groups:
        """The draws as a run, or the first ``num_draws``."""
        count = min(max((num_draws or self.num_draws) // self.batch_size, 1), self.num_rows)
        self._essentials = None
        groups = self._joined(count, release=True)
        if count == self.num_rows:
            groups[RESUME] = self._resume_group(whole_plan=True)
        groups = with_description(groups, {**self.description, "stop_reason": reason})
        return with_resume_sealed(with_marks(groups))

    def _pending_piece(self) -> Groups:
        records = _end_to_end(self._pending)
        self._pending = [records]
        groups = to_datasets(
            records,
            self.description,
            self._view,
            first_draw=self._num_kept,
            thin_fields=self.thin or 1,
        )
        groups.pop("tuning", None)
        return groups

    def _resume_group(self, *, whole_plan: bool) -> xr.Dataset:
        assert self.plan is not None
        plan = self.plan.to_stored() if whole_plan else {"states": self.plan.states}
        progress = {"num_draws": self.num_draws, "thin": self.thin, "unpaired": self._unpaired}
        data = pack({"plan": plan, **progress})
        return xr.Dataset({"packed": ("byte", np.frombuffer(data, np.uint8))})

    # What follows depends on where the pieces are kept.

    def _keep(self, piece: Groups) -> None:
        self._pieces.append(piece)

    def _replace_pieces(self, groups: Groups) -> None:
        self._pieces = [groups]

    def _kept(self) -> Iterator[Groups]:
        return iter(self._pieces)

    def _thin_to(self, thin: int) -> None:
        self.thin = thin
        for index, piece in enumerate(self._pieces):
            self._pieces[index] = thinned(piece, thin)
