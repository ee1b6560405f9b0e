"""A run kept on disk.

``path`` holds the description, the plan and the draws of the last finished call. Later draws go
to pieces in ``path.parts``, each with the chains' states at its end. A save replaces the last
piece atomically, until that is full: so its cost is bounded however long the run is, and a slow
run leaves few files to read.
"""

import gc
import hashlib
import os
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from thimble_blackjax._core import lazy_xarray as xr
from thimble_blackjax._core.files import write_file
from thimble_blackjax._core.types import Json
from thimble_blackjax.results.container import (
    Groups,
    batch_size_of,
    description_of,
    tuning_group,
    with_description,
)
from thimble_blackjax.results.description import Description, differences
from thimble_blackjax.results.edits import has_labels, is_settled
from thimble_blackjax.results.findings import SamplingWarning
from thimble_blackjax.results.names import BATCHES, DRAWS, EVERY_DRAW, RESUME
from thimble_blackjax.results.seals import is_resume_broken, with_resume_sealed
from thimble_blackjax.storage.draws import PIECE_BYTES, Draws, resume_data
from thimble_blackjax.storage.lock import locked
from thimble_blackjax.storage.packing import pack, unpack
from thimble_blackjax.storage.plans import Plan
from thimble_blackjax.storage.runs import parts_folder, read_groups, write_groups
from thimble_blackjax.warmup.training.snapshots import Snapshots

# Saves are a fifth of the time so far apart, within these bounds in seconds.
_SAVE_INTERVAL = (2.0, 60.0)
_PART = f"draws-{'[0-9]' * 12}.nc"
_OUR_FILES = ("draws-*", ".*.tmp", ".head", "training")
_WARM_UP_AGAIN = (
    "Raise max_seconds and pass overwrite=True (--overwrite) or another checkpoint, since a run "
    "that goes on from a checkpoint keeps its warm-up."
)
_DIGEST_BYTES = 32
_AFRESH = "choose another path, or pass overwrite=True to replace it."


class ConflictError(ValueError):
    """The path holds something other than this run."""


def checked_path(value: object) -> Path:
    """``value`` as the absolute path of a checkpoint."""
    if not isinstance(value, str | os.PathLike) or not os.fspath(value) or "\0" in str(value):
        raise ValueError(f"checkpoint must be a path, got {value!r}; pass one such as 'run.nc'.")
    # Two names of one file must meet at one lock.
    return Path(os.path.realpath(os.path.expanduser(value)))


def _first_draw(part: Path) -> int:
    return int(part.stem.removeprefix("draws-"))


def _release(file: Path) -> None:
    """Free a large piece just read or written: xarray's trees hold it in a reference cycle."""
    if file.stat().st_size > PIECE_BYTES / 4:
        gc.collect()


def _with_checkpoint_remedies(report: Json) -> Json:
    """A warm-up's report as it applies to a run whose warm-up is stored."""
    notes = [
        note | {"remedy": _WARM_UP_AGAIN} if note["code"] == "warm_up_cut_short" else note
        for note in report["notes"]
    ]
    return report | {"notes": notes}


def _fitting(description: Description) -> Json:
    """The exact values that have their observable's shape, which earlier releases did not check."""
    fitting = {}
    for name, pairs in description.get("exact", {}).items():
        with suppress(ValueError):
            np.broadcast_to(pairs, [*description["observables"].get(name, ()), 2])
            fitting[name] = pairs
    return fitting


class Checkpoint(Draws):
    """`Draws` that survive their process. Use it through `open_checkpoint`."""

    def __init__(self, description: Description, path: Path) -> None:
        super().__init__(description)
        self.path, self._folder = path, parts_folder(path)
        self.label = f"checkpoint {str(path)!r}"
        self.earlier_seconds = 0.0  # spent by the calls that this one resumes
        self._opened = self._saved = time.monotonic()
        self._num_in_head = self._num_saved = self._draws_saved = 0
        self.least_seconds = 0.0  # to record as spent, once a budget has ended the run

    @property
    def is_saved(self) -> bool:
        return self._num_saved == self.num_rows

    def restore(self) -> None:
        """Go on from the last sound save, if there is one."""
        if not self.path.exists():
            if self._parts():
                raise FileExistsError(
                    f"{self.label} is gone, but its draws in {self._folder.name!r} remain; put it "
                    "back, or pass overwrite=True to start afresh."
                )
            return
        plan, damaged = self._restore_head(), False
        for part in self._parts():
            if _first_draw(part) < self._num_in_head:  # a call died after joining it
                part.unlink()
                continue
            piece = self._continuation(part)
            if piece and batch_size_of(piece) != self.batch_size:  # likewise, as its batches grew
                part.unlink()
                continue
            if piece is None:
                damaged = True
                part.replace(part.with_suffix(".unused"))
                piece = self._continuation(part.with_suffix(".previous"))
                if piece := piece if piece and batch_size_of(piece) == self.batch_size else None:
                    part.with_suffix(".previous").replace(part)
            if piece:
                plan = plan._replace(states=self._restore_from(piece)["states"])
                _release(part)
        if damaged:
            warnings.warn(
                f"{self.label} has a truncated, damaged or missing piece; the draws from "
                f"{self.num_draws} on are made again.",
                SamplingWarning,
                stacklevel=2,
            )
        self._draws_saved = self.num_draws
        self.plan, self._num_kept, self._num_saved = plan, self.num_rows, self.num_rows

    def snapshots(self) -> Snapshots:
        """Where the warm-up keeps its training. A damaged or foreign snapshot is ignored."""
        file = self._folder / "training"

        def read() -> Json | None:
            with suppress(OSError):
                content = file.read_bytes()
                if hashlib.sha256(content[_DIGEST_BYTES:]).digest() == content[:_DIGEST_BYTES]:
                    saved = unpack(content[_DIGEST_BYTES:])
                    if not differences(saved["run"], self.description):
                        return saved["training"]
            return None

        def write(training: Json) -> None:
            content = pack({"run": self.description, "training": training})
            with suppress(OSError):  # it would only have saved time
                write_file(file, hashlib.sha256(content).digest() + content)

        return Snapshots(read, write)

    def _continuation(self, part: Path) -> Groups | None:
        """The piece in ``part``, if it is sound and either comes next or has outdated batches."""
        with suppress(ValueError, FileNotFoundError):
            piece = read_groups(part)
            is_next = _first_draw(part) == self.num_rows or batch_size_of(piece) != self.batch_size
            is_ours = RESUME in piece and not differences(description_of(piece), self.description)
            return piece if is_next and is_ours else None
        return None

    def _restore_head(self) -> Plan:
        try:
            head = read_groups(self.path)
        except ValueError as error:
            problem = str(error).removeprefix("path ").rpartition(";")[0]
            remedy = str(error).rpartition("; ")[2].rstrip(".")
            keep = "" if remedy.startswith("pass") else f"{remedy}, "
            raise ConflictError(f"checkpoint {problem}; {keep}{_AFRESH}") from None
        stored = description_of(head)
        if found := differences(stored, self.description):
            raise ConflictError(f"{self.label} holds another run: {', '.join(found)}; {_AFRESH}")
        plan = self._restore_from(head) if "packed" in head.get(RESUME, ()) else None
        if not plan or is_resume_broken(head) or not self._is_as_made(head):
            raise ConflictError(
                f"{self.label} holds a cut or merged run, or an edited one, which cannot go on; "
                f"{_AFRESH}"
            )
        self.stop_reason = stored.pop("stop_reason", None)
        # What an older run did not note, such as its signature, it takes from the model that
        # extends it; likewise exact values and labels, which may have been corrected since.
        ours = self.description
        self.description = ours | stored | {k: ours[k] for k in ("dims", "coords") if k in ours}
        self.description["exact"] = _fitting(stored) | ours["exact"]
        self.description["assume"] = sorted({*stored.get("assume", ()), *ours.get("assume", ())})
        self.description["report"] = _with_checkpoint_remedies(stored["report"])
        self._num_in_head = self.num_rows
        try:
            return Plan.from_stored(plan)
        except (KeyError, TypeError, ValueError):
            raise ConflictError(
                f"{self.label} holds a contour, a sampler or a measurement that this release does "
                f"not know; upgrade thimble-blackjax, {_AFRESH}"
            ) from None

    def _is_as_made(self, head: Groups) -> bool:
        """Whether every draw and element of ``head`` is in the place where a run puts it."""
        if not self.num_rows:
            return "draw" not in head["sample_stats"].dims
        if not is_settled(head):
            return False
        chains = range(self.description["settings"]["num_chains"])
        for name, group in head.items():
            draws = range(0, self.num_rows, 1 if name in EVERY_DRAW else self.thin or 1)
            labels = {dim: range(n) for dim, n in group.sizes.items() if dim != "part"}
            labels |= {"chain": chains, "draw": draws}
            if set(DRAWS) & set(group.dims) and not (
                all(has_labels(group, *entry) for entry in labels.items())
                and all(x.dims[:2] == DRAWS for x in group.data_vars.variables.values())
            ):
                return False
        return "draw" in head["sample_stats"].dims and (BATCHES in head) == (self.batch_size > 1)

    def _restore_from(self, piece: Groups) -> Json:
        data = resume_data(piece)
        self.num_draws, self.thin = data["num_draws"], data["thin"]
        self._unpaired = data.get("unpaired", [])
        self.num_rows = self.num_draws // self.batch_size
        self.earlier_seconds = float(piece[RESUME].attrs.get("seconds", 0.0))
        return data["plan"]

    def begin(self, plan: Plan) -> None:
        """Store the warm-up's result. Only now is a file that is to be overwritten given up."""
        super().begin(plan._replace(report=_with_checkpoint_remedies(plan.report)))
        groups = {
            "posterior": xr.Dataset(),
            "sample_stats": xr.Dataset(),
            **tuning_group(self._view),
        }
        groups[RESUME] = self._resume_group(whole_plan=True)
        self._remove_parts()
        self._write_head(with_description(groups, self.description))
        self._saved = time.monotonic()

    def rehearse(self, num_rows: int) -> Groups:
        """Do the work of `finish` on the first rows, and change nothing."""
        groups = super().rehearse(num_rows)
        with suppress(OSError):  # the next save will report it
            write_groups(groups, self._folder / ".head")
            (self._folder / ".head").unlink()
        return groups

    def finish(self, reason: str, num_draws: int | None = None) -> Groups:
        """The result. If it holds every draw, it replaces the pieces."""
        groups = super().finish(reason, num_draws)
        if RESUME in groups:
            if self.num_rows > self._num_in_head or reason != self.stop_reason:
                self._write_head(groups)
            self._remove_parts()
            self._clear_pending()
        return groups

    def _parts(self) -> list[Path]:
        return sorted(self._folder.glob(_PART))

    def _remove_parts(self) -> None:
        for pattern in _OUR_FILES:
            for file in self._folder.glob(pattern):
                file.unlink()

    def _write(self, groups: Groups, path: Path) -> None:
        seconds = max(self.earlier_seconds + time.monotonic() - self._opened, self.least_seconds)
        stamped = {**groups, RESUME: groups[RESUME].assign_attrs(seconds=seconds)}
        try:
            # By way of the folder, where the remains of a killed write are cleared away.
            write_groups(stamped, path, scratch=self._folder)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else error
            raise OSError(
                f"{self.label} cannot be written ({cause}); its {self._draws_saved} saved draws a "
                "chain are safe, so make room and repeat the call."
            ) from None

    def _write_head(self, groups: Groups) -> None:
        self._write(with_resume_sealed(groups), self.path)
        self._num_in_head = self._num_saved = self.num_rows
        self._draws_saved = self.num_draws

    def save(self, *, if_due: bool = False) -> None:
        """Write the growing piece; ``if_due``, only if the last save is long enough ago."""
        shortest, longest = _SAVE_INTERVAL
        interval = min(max((self._saved - self._opened) / 5, shortest), longest) if if_due else 0
        if self.num_rows > self._num_saved and time.monotonic() - self._saved >= interval:
            self._keep(self._pending_piece())

    def _keep(self, piece: Groups) -> None:
        part = self._folder / f"draws-{self._num_kept:012d}.nc"
        # The save before stays under a second name, in case this one is found damaged.
        previous, link = part.with_suffix(".previous"), part.with_suffix(".link")
        with suppress(OSError):
            link.unlink(missing_ok=True)
            os.link(part, link)
            link.replace(previous)  # in one step, or a kill could leave no second name
        self._write({**piece, RESUME: self._resume_group(whole_plan=False)}, part)
        self._saved, self._num_saved = time.monotonic(), self.num_rows
        self._draws_saved = self.num_draws
        _release(part)
        if self._pending_bytes > PIECE_BYTES:
            previous.unlink(missing_ok=True)

    def _replace_pieces(self, groups: Groups) -> None:
        groups = with_description(groups, {**self.description, "stop_reason": "unfinished"})
        self._write_head({**groups, RESUME: self._resume_group(whole_plan=True)})
        self._remove_parts()
        self.stop_reason = "unfinished"

    def _kept(self) -> Iterator[Groups]:
        sealed = [part for part in self._parts() if _first_draw(part) < self._num_kept]
        for file in [self.path] * bool(self._num_in_head) + sealed:
            yield read_groups(file)
            _release(file)

    def _thin_to(self, thin: int) -> None:
        moves_position, self.thin = self.thin == 1, thin
        # Once in a run the position leaves the posterior, and the pieces must agree on its place.
        if moves_position:
            self.finish("unfinished")


@contextmanager
def open_checkpoint(description: Description, path: Path, overwrite: bool) -> Iterator[Checkpoint]:
    """Lock ``path`` and read what it holds of this run."""
    checkpoint = Checkpoint(description, path)
    if path.exists() and not path.is_file():
        raise ValueError(f"{checkpoint.label} is a folder or a device; pass the name of a file.")
    with locked(parts_folder(path), checkpoint.label):
        if not overwrite:
            checkpoint.restore()
        yield checkpoint
