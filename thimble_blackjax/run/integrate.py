"""The one call that takes a model to its integral."""

import os
from collections.abc import Mapping, Sequence

from thimble_blackjax._core.types import Levels, PyTree
from thimble_blackjax.contours.binding import ContourLike
from thimble_blackjax.measure.integral.measurement import Integration
from thimble_blackjax.model.model import Model
from thimble_blackjax.results.integral import Integral
from thimble_blackjax.run.sample import Ends, Output, finished, make_job
from thimble_blackjax.run.stopping import Targets
from thimble_blackjax.samplers.user_moves import MoveLike
from thimble_blackjax.warmup.settings import Settings


def integrate(
    model: Model,
    *,
    seed: int,
    contour: ContourLike | None = None,
    moves: Sequence[MoveLike] | None = None,
    flow_time: float | str = "auto",
    num_chains: int = 4,
    num_draws: int | None = None,
    method: str = "auto",
    target_error: Targets | None = None,
    max_seconds: float | None = None,
    ladder: Levels | None = None,
    num_rungs: int | None = None,
    num_rung_steps: int | None = None,
    num_local_steps: int | None = None,
    plane: str | float | PyTree = "auto",
    speed_limit: float | str | None = "auto",
    control_variates: bool = True,
    observable_contours: bool | Mapping[str, ContourLike] = True,
    checkpoint: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    thin_fields: int | str | None = "auto",
    progress_bar: bool = True,
) -> Integral:
    """The integral of ``exp(-action)`` itself, and that of each observable times it.

    It runs as `sample` does, with the same arguments, and also measures the integral of the
    weight's modulus. With no goal it ends when the integral and the observables' means are known to
    1%, when the integral is zero to a thousandth of that of the modulus, or after 10 minutes.

    Parameters
    ----------
    model
        The action, its observables and its domain.
    seed
        A whole number. It fixes the result, whatever the cores, processes and interruptions.
    target_error
        The relative error wanted on the integral, which is the error of its logarithm. A dict asks
        for absolute errors on rows of `estimate`, as ``{"integral": 1e-3}`` does.

    Returns
    -------
    An `Integral`, with ``value``, ``error``, ``log_value``, ``log_error``, ``observables`` and
    ``run``. `diagnose`, `estimate`, `save` and `merge` take it in place of a run.

    Raises
    ------
    ValueError
        If the integral diverges.

    Warns
    -----
    SamplingWarning
        If the run ends short of its goal, or `diagnose` has a finding.

    Examples
    --------
    >>> model = tb.Model(lambda x: (1 - 30j) * x, 1.0, bounds=(0, np.inf))
    >>> result = tb.integrate(model, seed=0)
    >>> abs(result.value - 1 / (1 - 30j)) < 4 * abs(result.error)
    True
    """
    settings = Settings(
        method=method,
        flow_time=flow_time,
        num_chains=num_chains,
        ladder=ladder,
        num_rungs=num_rungs,
        num_rung_steps=num_rung_steps,
        num_local_steps=num_local_steps,
        plane=plane,
        speed_limit=speed_limit,
        control_variates=control_variates,
        observable_contours=observable_contours,
    )
    ends = Ends(num_draws, target_error, max_seconds)
    output = Output(checkpoint, overwrite, thin_fields, progress_bar)
    job = make_job(model, seed, contour, moves, settings, ends, output, (Integration(),))
    return finished(job, Integral.of)
