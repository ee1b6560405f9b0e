"""Training a contour by itself, to keep, to look at, or to carry to a larger lattice."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from thimble_blackjax._core import checks, sizes
from thimble_blackjax._core.blas import single_threaded
from thimble_blackjax._core.precision import float64
from thimble_blackjax.contours import Trained
from thimble_blackjax.contours.trained import FAMILIES
from thimble_blackjax.model.model import Model, check_model
from thimble_blackjax.run.progress import progress
from thimble_blackjax.run.sample import checked_seed
from thimble_blackjax.warmup.candidates.trained import best_contour
from thimble_blackjax.warmup.settings import Settings
from thimble_blackjax.warmup.task import Hooks, Task

_SMALL = 16  # variables


@float64()
@single_threaded()
def optimize_contour(
    model: Model,
    *,
    seed: int,
    families: Sequence[str] | None = None,
    start: Trained | None = None,
    progress_bar: bool = True,
) -> tuple[Trained, xr.Dataset]:
    """Train a contour with a cheap Jacobian for the largest average phase.

    `sample` does this by itself. Call it to reuse a contour: pass the result as ``contour=``, for
    this model or for the same one on a larger lattice.

    Parameters
    ----------
    model
        The integral. Its weight must decay on the real plane or on a shifted one.
    seed
        A whole number, which fixes the result.
    families
        Those to use beside the shift, from ``"linear"``, ``"sitewise"``, ``"coupling"`` and
        ``"differences"``; on groups and spheres, from ``"bend"`` and ``"multipliers"``. By default
        each that suits the action is tried, and kept if it shortens the time to a given error;
        with up to 16 variables, if it raises the phase at all.
    start
        A contour to go on from, such as that of a smaller lattice or of a nearby parameter.
    progress_bar
        Whether to show progress on standard error.

    Returns
    -------
    contour, history
        ``history`` has the ``contour``, ``log_gain`` and ``average_phase`` after each ``step``.
        The gain in the logarithm of the phase is known even where the phase is lost in noise.

    Examples
    --------
    >>> model = tb.models.one_link()
    >>> contour, history = tb.optimize_contour(model, seed=0, families=["sitewise"])
    >>> contour.label
    'shift + site by site'
    """
    check_model(model)
    sizes.PLANE.check("model", model.size)
    random = np.random.default_rng(checked_seed(seed))
    if isinstance(families, str):
        raise ValueError(f"families must be a list of names; pass [{families!r}].")
    chosen = None
    if families is not None:
        chosen = [FAMILIES[checks.choice("family", name, FAMILIES)] for name in families]
    if not isinstance(start, Trained | None):
        raise ValueError(
            f"start must be a trained contour, got {type(start).__name__}; pass one from here."
        )
    with progress(progress_bar, desc="training", unit="step") as bar:

        def announce(stage: str) -> None:
            bar.set_description_str(stage, refresh=False)
            bar.update(len(task.history) - bar.n)

        task = Task.of(model, Settings(), random)._replace(hooks=Hooks(announce))
        precision = 1.0
        if model.size <= _SMALL:  # training is cheap, and the user has asked for the best
            precision, chosen = 0.002, [*FAMILIES.values()] if chosen is None else chosen
        contour = best_contour(task, start and start.for_model(model), chosen, precision)
    columns = ("contour", "log_gain", "average_phase")
    history = {name: ("step", [entry[name] for entry in task.history]) for name in columns}
    return contour, xr.Dataset(history, {"step": np.arange(len(task.history))})
