"""The warm-up of `sample` and its tuned kernel, for a sampling loop of one's own."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from blackjax.adaptation.base import AdaptationResults
from blackjax.base import AdaptationAlgorithm

from thimble_blackjax import _checks
from thimble_blackjax._blas import single_threaded
from thimble_blackjax._precision import float64, require_float64
from thimble_blackjax.methods import Settings, draw_function, make_plan
from thimble_blackjax.model import Model, check_model

_PER_RUNG = ("ladder", "step_sizes")


def warm_up(model: Model, *, num_chains: int | None = None, **options: Any) -> AdaptationAlgorithm:
    """Tune a sampler for ``model``, in the manner of BlackJAX's adaptations.

    Parameters
    ----------
    model
        The integral to sample.
    num_chains
        If given, every array of the state has a first axis with this many starts.
    **options
        Any of ``method``, ``flow_time``, ``ladder``, ``num_rungs``, ``num_rung_steps``,
        ``num_local_steps``, ``plane`` and ``speed_limit``, as in `sample`.

    Returns
    -------
    AdaptationAlgorithm
        ``(state, parameters), info = warm_up(model).run(rng_key)``. ``parameters`` is a dict for
        `tuned_step`. It holds ``"flow_time"`` and ``"shift"``, and where there is a ladder
        ``"ladder"`` and ``"step_sizes"``. ``info["notes"]`` lists what the warm-up found amiss.
        ``run`` makes decisions as it goes, so it cannot be jitted.
    """
    check_model(model)
    for name in options:
        _checks.choice("option", name, [field.name for field in dataclasses.fields(Settings)])
    settings = Settings(num_chains=1 if num_chains is None else num_chains, **options)
    settings.size_limit.check("model", model.size)

    def run(rng_key: jax.Array) -> tuple[AdaptationResults, dict[str, Any]]:
        with single_threaded():
            kernel, tuning, state, report = make_plan(model, rng_key, settings)
        if num_chains is None:
            state = {name: values[0] for name, values in state.items()}
        tuning |= {
            name: tuning[name][: tuning["num_rungs"]] for name in _PER_RUNG if name in tuning
        }
        extra = {"kernel": kernel, "flow_time": np.float64(report["flow_time"])}
        return AdaptationResults(state, tuning | extra), report

    return AdaptationAlgorithm(run)  # type: ignore[arg-type]


def tuned_step(model: Model, parameters: Mapping[str, Any]) -> Callable[..., Any]:
    """The transition that `warm_up` tuned, for ``jit`` and ``scan``.

    Returns
    -------
    Callable
        ``step(rng_key, state) -> (state, info)``. ``info`` is a dict with the draw's ``"field"``,
        ``"observable/<name>"``, ``"phase"`` and ``"log_weight"``, and the statistics that `sample`
        stores. The draw's weight is ``exp(log_weight - 1j * phase)``.
    """
    check_model(model)
    if not isinstance(parameters, Mapping) or "kernel" not in parameters:
        raise ValueError("parameters must be the dict that warm_up(model).run(rng_key) returns.")
    draw = jax.jit(draw_function(parameters["kernel"]))
    tuning = {name: value for name, value in parameters.items() if name != "kernel"}

    def step(rng_key: jax.Array, state: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
        require_float64("tuned_step", rng_key, state)
        with float64():
            return draw(rng_key, state, model.flat, tuning)

    return step
