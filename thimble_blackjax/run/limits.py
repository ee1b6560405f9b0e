"""The largest jobs that are accepted; a larger one is refused with the memory it would need."""

import contextlib
import math
import os
from pathlib import Path
from typing import Any

from thimble_blackjax._checks import MAX_JACOBIAN_SIZE
from thimble_blackjax.run.chains import available_cores

MAX_VARIABLES = 16_384
MAX_RUNGS = 10_000
MAX_CHAINS = 1024
MAX_STORED_BYTES = 16 * 10**9
AUTO_FIELD_BYTES = 256 * 10**6

# The stages of the flow's integrator, the Hessian and the factorisations, with room to spare.
_MATRICES_PER_FLOW = 32
_MATRICES_PER_PLANE = 4
# Joining the pieces, writing the file and estimating each need the result about once more.
_COPIES_AT_THE_END = 4
_STATS_BYTES = 200  # of one draw, besides its observables and fields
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


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if size >= 1e10 else f"{size / 1e9:.2g} GB"


def check_work(size: int, settings: Any) -> None:
    """Refuse a model, a ladder or a number of chains that is too large."""
    # Left to choose, the warm-up keeps a large model on the plane.
    dense = settings.method != "worldvolume" and settings.flow_time not in ("auto", 0)
    threads = min(settings.num_chains, available_cores())
    matrix = 16 * size**2
    rungs = len(settings.ladder) if settings.ladder is not None else settings.num_rungs or 0
    matrices = threads * _MATRICES_PER_FLOW if dense else _MATRICES_PER_PLANE
    needed = matrices * matrix + settings.num_chains * (size + 16) * (rungs + 1) * _FIELD_BYTES
    need = f"would need about {_gigabytes(needed)}"
    smaller = 'use method="worldvolume" or flow_time=0' if dense else "use fewer variables"
    if size > MAX_VARIABLES:
        raise ValueError(
            f"model has {size} variables, above the limit of {MAX_VARIABLES}, and {need}; "
            "use fewer variables."
        )
    if dense and size > MAX_JACOBIAN_SIZE:
        raise ValueError(
            f"model has {size} variables, above the limit of {MAX_JACOBIAN_SIZE} for "
            f"method={settings.method!r}, and {need}; {smaller}."
        )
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
            f"{_gigabytes(available_memory())}; {smaller}, or run fewer chains."
        )


def check_stored(description: dict[str, Any], num_draws: int) -> None:
    """Refuse a number of draws whose result would be too large."""
    draws = description["settings"]["num_chains"] * num_draws
    size = sum(math.prod(shape) for _, shape in description["layout"])
    elements = sum(math.prod(shape) for shape in description["observables"].values())
    thin, fields = description["thin_fields"], draws * size * _FIELD_BYTES
    fields = min(fields, AUTO_FIELD_BYTES) if thin == "auto" else thin and fields / thin
    stored = draws * (_STATS_BYTES + 16 * elements) + fields
    if stored > stored_limit():
        remedy = "raise thin_fields" if fields > stored / 2 else "lower it"
        raise ValueError(
            f"num_draws={num_draws} would store about {_gigabytes(stored)} and need "
            f"{_gigabytes(_COPIES_AT_THE_END * stored)} of memory, above the limit here of "
            f"{_gigabytes(stored_limit())} stored; {remedy}."
        )
