"""An error that ends a run carries the draws made before it."""

import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from thimble_blackjax.results.container import Groups, batch_size_of, from_datasets
from thimble_blackjax.storage.runs import write_groups


def attach(error: BaseException, draws: Callable[[], Groups], *, are_saved: bool) -> None:
    """Put the draws in ``error.run``, and in a file unless they ``are_saved``; note where.

    The file is for a program that does not catch the error. A failure here must not hide it.
    """
    with suppress(Exception):
        groups = draws()
        count = groups["sample_stats"].sizes["draw"] * batch_size_of(groups)
        vars(error)["run"] = groups  # which `estimate` and `save` take too
        with suppress(Exception):
            vars(error)["run"] = from_datasets(groups)
        file = "" if are_saved else _saved_aside(groups)
        where = f"in {file!r}, which tb.load reads, and " if file else ""
        error.add_note(
            f"The {count} draws a chain made so far are {where}in this error's attribute `run`."
        )


def _saved_aside(groups: Groups) -> str:
    with suppress(OSError):
        folder = Path(tempfile.mkdtemp(prefix="thimble-"))
        with suppress(Exception):
            write_groups(groups, folder / "run.nc")
            return str(folder / "run.nc")
        folder.rmdir()
    return ""


@contextmanager
def keeping(groups: Groups, *, are_saved: bool) -> Iterator[None]:
    """Let any error in the block carry these finished draws."""
    try:
        yield
    except BaseException as error:
        attach(error, lambda: groups, are_saved=are_saved)
        raise
