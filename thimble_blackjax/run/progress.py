"""What a run tells its user: a progress bar on standard error."""

import sys
import warnings
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm


def progress(enabled: bool, **options: object) -> "tqdm":
    """A tqdm bar: a widget in a notebook that has widgets, otherwise text."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # its advice to install ipywidgets
        from tqdm.auto import tqdm

    # A batch job's log keeps every redrawing.
    live = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    interval = 0.2 if live else 30.0
    return tqdm(disable=not enabled, mininterval=interval, maxinterval=60, miniters=1, **options)


def restart(bar: "tqdm", stage: str, done: int) -> None:
    """Begin a stage with the clock at zero, so that earlier ones do not spoil the time left."""
    bar.set_description_str(stage, refresh=False)
    bar.initial = 0
    bar.reset(bar.total)
    bar.initial = bar.n = bar.last_print_n = done
    bar.refresh()
