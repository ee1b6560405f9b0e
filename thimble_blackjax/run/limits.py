"""The largest jobs that are accepted; a larger one is refused with the memory it would need."""

import contextlib
import math
import os
from pathlib import Path

from thimble_blackjax._core.sizes import PLANE, gigabytes
from thimble_blackjax.results.description import Description
from thimble_blackjax.samplers.chains import available_cores
from thimble_blackjax.stats.ratio import MIN_DRAWS
from thimble_blackjax.storage.draws import AUTO_FIELD_BYTES, STATS_BYTES, num_elements
from thimble_blackjax.warmup.settings import Settings

MAX_RUNGS = 10_000
MAX_CHAINS = 1024
MAX_STORED_BYTES = 16 * 10**9

# Joining the pieces, writing the file and estimating each need the result about once more.
_COPIES_AT_THE_END = 4
# The warm-up holds this many bytes of observables at a time, and those of this many draws.
_WARM_UP_BYTES, _WARM_UP_DRAWS = 64 * 10**6, 64
_FIELD_BYTES = 8 + 16 + 16  # position, field and proposal of one variable


def available_memory() -> float:
    """Bytes of the machine, or of this job's control group under a scheduler or in a container."""
    sizes = [math.inf]
    with contextlib.suppress(AttributeError, ValueError, OSError):
        sizes.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError):
        own = Path(Path("/proc/self/cgroup").read_text().rpartition("::")[2].strip())
        for group in (own, *own.parents):
            with contextlib.suppress(OSError, ValueError):  # absent, or "max"
                sizes.append(int(Path(f"/sys/fs/cgroup{group}/memory.max").read_text()))
    return min(sizes)


def stored_limit() -> float:
    """The largest result, in bytes."""
    return min(MAX_STORED_BYTES, available_memory() / _COPIES_AT_THE_END)


def check_work(size: int, settings: Settings) -> None:
    """Refuse a model, a ladder or a number of chains that is too large."""
    limit = settings.size_limit
    limit.check("model", size)
    threads = min(settings.num_chains, available_cores())
    rungs = len(settings.ladder) if settings.ladder is not None else settings.num_rungs or 0
    # On the plane only the warm-up, which runs once, holds many fields.
    needed = limit.bytes_for(size) * (1 if limit is PLANE else threads)
    needed += settings.num_chains * (size + 16) * (rungs + 1) * _FIELD_BYTES
    need = f"would need about {gigabytes(needed)}"
    if rungs > MAX_RUNGS:
        raise ValueError(
            f"ladder has {rungs} rungs, above the limit of {MAX_RUNGS}, and {need}; use fewer."
        )
    if settings.num_chains > MAX_CHAINS:
        raise ValueError(
            f"num_chains is {settings.num_chains}, above the limit of {MAX_CHAINS}, and {need}; "
            "run fewer chains for longer."
        )
    if needed > available_memory():
        raise ValueError(
            f"model has {size} variables and {need} on {threads} threads, but this job has "
            f"{gigabytes(available_memory())}; {limit.remedy}, or run fewer chains."
        )


def check_observables(description: Description) -> None:
    """Refuse observables too large for the warm-up, or for the shortest run with an error bar."""
    elements, chains = num_elements(description), description["settings"]["num_chains"]
    warm_up = _WARM_UP_BYTES + _WARM_UP_DRAWS * 16 * elements
    needed = max(warm_up, _COPIES_AT_THE_END * MIN_DRAWS * chains * 16 * elements)
    if needed > available_memory():
        raise ValueError(
            f"observables hold {elements:,} numbers a draw and would need about "
            f"{gigabytes(needed)}, but this job has {gigabytes(available_memory())}; measure "
            "fewer, by averaging over symmetries for instance."
        )


def check_stored(description: Description, num_draws: int) -> None:
    """Refuse a number of draws whose result would be too large."""
    draws = description["settings"]["num_chains"] * num_draws
    size = sum(math.prod(shape) for _, shape in description["layout"])
    elements = num_elements(description)
    thin, fields = description["thin_fields"], draws * size * _FIELD_BYTES
    fields = min(fields, AUTO_FIELD_BYTES) if thin == "auto" else thin and fields / thin
    stored = draws * (STATS_BYTES + 16 * elements) + fields
    if stored > stored_limit():
        remedy = "raise thin_fields" if fields > stored / 2 else "lower it"
        raise ValueError(
            f"num_draws={num_draws} would store about {gigabytes(stored)} and need "
            f"{gigabytes(_COPIES_AT_THE_END * stored)} of memory, above the limit here of "
            f"{gigabytes(stored_limit())} stored; {remedy}."
        )
