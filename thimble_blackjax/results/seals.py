"""Marks on what is derived from a run's draws, by which a later edit of those draws shows.

A batch's means cannot follow an edit of its first draw, and a run cannot go on from edited draws.
"""

import hashlib
import json
from collections.abc import Iterator, Sequence

import numpy as np

from thimble_blackjax._core import lazy_xarray as xr
from thimble_blackjax.measure.batches import OBSERVABLE
from thimble_blackjax.measure.readings import BY_MODULUS
from thimble_blackjax.results.description import from_attributes
from thimble_blackjax.results.names import BATCHES, RESUME, Groups, batch_name, part_names

MARK = "mark_"  # before the name of the batches' variable that it guards
_WEIGHT = ("phase", "log_weight", *BY_MODULUS)
_DRAWS_DIGEST = "draws_digest"
_BLOCK = 2**18  # numbers handled at once
_MIXER = np.uint64(0x9E3779B97F4A7C15)


def _marks(arrays: Sequence[np.ndarray]) -> np.ndarray:
    """Sixteen bits for each element, so that they can be selected along with it."""
    state = np.zeros(arrays[0].shape, np.uint64)
    for values in arrays:
        # Neither the bits of a NaN nor the sign of a zero survive every library.
        state ^= (np.where(np.isnan(values), np.inf, values) + np.float64(0)).view(np.uint64)
        for _ in range(2):
            state ^= state >> np.uint64(32)
            state *= _MIXER
    return (state >> np.uint64(48)).astype(np.uint16)


def _guarded(groups: Groups) -> Iterator[tuple[str, str, list[np.ndarray]]]:
    """Each variable of the batches, what a user calls it, and its first draws."""
    stats = groups["sample_stats"]
    yield "weight", "weights", [stats.variables[key].values for key in _WEIGHT if key in stats]
    for text in from_attributes(stats.attrs)["observables"]:
        parts = [groups["posterior"].variables[name].values for name in part_names(text)]
        yield batch_name(OBSERVABLE + text), f"observable {text!r}", parts


def without_marks(groups: Groups) -> Groups:
    if BATCHES not in groups:
        return groups
    marks = [name for name in groups[BATCHES].data_vars if str(name).startswith(MARK)]
    return groups | {BATCHES: groups[BATCHES].drop_vars(marks)}


def with_marks(groups: Groups) -> Groups:
    """``groups`` with the first draws of their batches, as they are now, taken for right."""
    if BATCHES not in groups:
        return groups
    means = groups[BATCHES].variables
    marks = {
        MARK + name: (means[name].dims[:-1], _marks(firsts)) for name, _, firsts in _guarded(groups)
    }
    return groups | {BATCHES: groups[BATCHES].assign(marks)}


def edit_of_batches(what: str) -> ValueError:
    return ValueError(
        f"idata is stored in batches, whose means cannot follow the edit of its {what}; undo it "
        "and apply tb.derive to the estimates, or sample with num_draws, which stores every draw."
    )


def check_marks(groups: Groups) -> None:
    """Refuse batches whose first draws have changed since their means were formed."""
    for name, what, firsts in _guarded(groups) if BATCHES in groups else ():
        marks = groups[BATCHES].variables.get(MARK + name)
        if marks is not None and not np.array_equal(marks.values, _marks(firsts)):
            raise edit_of_batches(what)


def digest_of(values: np.ndarray) -> str:
    digest = hashlib.sha256()
    if values.dtype.kind not in "biuf":
        digest.update(json.dumps([str(value) for value in values.ravel()]).encode())
        return digest.hexdigest()[:16]
    numbers = values.reshape(-1)
    for start in range(0, numbers.size, _BLOCK):
        block = numbers[start : start + _BLOCK]
        if block.dtype.kind == "f" and np.isnan(block).any():  # libraries rewrite a NaN's bits
            block = np.where(np.isnan(block), np.nan, block)
        digest.update(np.ascontiguousarray(block, block.dtype.newbyteorder("<")).data)
    return digest.hexdigest()[:16]


def _draws_digest(groups: Groups) -> str:
    entries = [
        (name, str(key), variable.dims, digest_of(variable.values))
        for name, group in without_marks(groups).items()
        for key, variable in group.data_vars.variables.items()
        if name != RESUME
    ]
    return hashlib.sha256(ascii(sorted(entries)).encode()).hexdigest()[:16]


def with_resume_sealed(groups: Groups) -> Groups:
    """``groups`` with their states tied to the present draws, unless they are tied already."""
    if _DRAWS_DIGEST in groups.get(RESUME, xr.Dataset(attrs={_DRAWS_DIGEST: ""})).attrs:
        return groups
    return groups | {RESUME: groups[RESUME].assign_attrs({_DRAWS_DIGEST: _draws_digest(groups)})}


def is_resume_broken(groups: Groups) -> bool:
    """Whether the draws are no longer those that led to the stored states."""
    digest = groups[RESUME].attrs.get(_DRAWS_DIGEST)
    return digest is not None and digest != _draws_digest(groups)
