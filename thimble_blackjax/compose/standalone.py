"""The warm-up of `sample` and its tuned kernel, for a sampling loop of one's own."""

import dataclasses
from collections.abc import Callable, Mapping

import jax
from blackjax.adaptation.base import AdaptationResults
from blackjax.base import AdaptationAlgorithm

from thimble_blackjax._core import checks
from thimble_blackjax._core.blas import single_threaded
from thimble_blackjax._core.precision import float64, require_float64
from thimble_blackjax._core.types import Json, PRNGKey, PyTree
from thimble_blackjax.model.model import Model, check_model
from thimble_blackjax.samplers.base import Record, Setup, State
from thimble_blackjax.samplers.guided import GuidedHMC
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.storage.flat_view import from_parameters, to_parameters
from thimble_blackjax.storage.tuning import Tuning
from thimble_blackjax.warmup.policy import make_plan
from thimble_blackjax.warmup.settings import Settings

_draw = jax.jit(Setup.draw)


def warm_up(
    model: Model, *, num_chains: int | None = None, **options: PyTree
) -> AdaptationAlgorithm:
    """Tune a sampler for ``model``, in the manner of BlackJAX's adaptations.

    Parameters
    ----------
    model
        The integral to sample.
    num_chains
        If given, every array of the state has a first axis with this many starts.
    **options
        Any of ``contour``, ``method``, ``flow_time``, ``ladder``, ``num_rungs``,
        ``num_rung_steps``, ``num_local_steps``, ``plane`` and ``speed_limit``, as in `sample`.

    Returns
    -------
    AdaptationAlgorithm
        ``(state, parameters), info = warm_up(model).run(rng_key)``. ``parameters`` is a dict for
        `tuned_step`. It holds ``"flow_time"`` and ``"shift"``, and where there is a ladder
        ``"ladder"`` and ``"step_sizes"``. ``info["notes"]`` lists what the warm-up found amiss.
        ``run`` makes decisions as it goes, so it cannot be jitted.

    Examples
    --------
    >>> (state, parameters), info = tb.warm_up(tb.models.one_link()).run(jax.random.key(0))
    >>> info["sampler"]
    'hmc'
    """
    check_model(model)
    for name in options:
        checks.choice("option", name, [field.name for field in dataclasses.fields(Settings)])
    count = 1 if num_chains is None else num_chains
    contour = options.pop("contour", None)
    settings = Settings(num_chains=count, **options).on(contour, model)
    settings.size_limit.check("model", model.size)

    def run(rng_key: PRNGKey) -> tuple[AdaptationResults, Json]:
        with single_threaded():
            setup, state, report = make_plan(model, rng_key, settings)
        # Without what HMC keeps of the position, since a loop of the user's may replace that.
        if isinstance(setup.sampler, HMC | GuidedHMC):
            state = {"position": state["position"]}
        if num_chains is None:
            state = {name: values[0] for name, values in state.items()}
        parameters = to_parameters(Tuning.of(setup), report["flow_time"], settings.contour)
        return AdaptationResults(state, parameters), report

    return AdaptationAlgorithm(run)  # type: ignore[arg-type]


def tuned_step(
    model: Model, parameters: Mapping[str, PyTree]
) -> Callable[[PRNGKey, State], tuple[State, Record]]:
    """The transition that `warm_up` tuned, for ``jit`` and ``scan``.

    Returns
    -------
    Callable
        ``step(rng_key, state) -> (state, info)``. ``info`` is a dict with the draw's ``"field"``,
        ``"observable/<name>"``, ``"phase"`` and ``"log_weight"``, and the statistics that `sample`
        stores. The draw's weight is ``exp(log_weight - 1j * phase)``.

    Examples
    --------
    >>> model = tb.models.one_link()
    >>> (state, parameters), _ = tb.warm_up(model).run(jax.random.key(0))
    >>> state, draw = tb.tuned_step(model, parameters)(jax.random.key(1), state)
    >>> draw["observable/plaquette"].dtype
    dtype('complex128')
    """
    check_model(model)
    with float64():
        setup = from_parameters(parameters).setup(model.flat, parameters.get("contour"))

    def step(rng_key: PRNGKey, state: State) -> tuple[State, Record]:
        require_float64("tuned_step", rng_key, state)
        with float64():
            state, record = _draw(setup, rng_key, state)
            return state, setup.model.record_within_bounds(record)

    return step
