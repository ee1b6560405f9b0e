"""The warm-up of `sample` and its tuned kernel, for a sampling loop of one's own."""

import dataclasses
from collections.abc import Callable, Mapping

import jax
import numpy as np
from blackjax.adaptation.base import AdaptationResults
from blackjax.base import AdaptationAlgorithm

from thimble_blackjax._core import checks
from thimble_blackjax._core.blas import single_threaded
from thimble_blackjax._core.precision import float64, require_float64
from thimble_blackjax._core.types import Json, PRNGKey, PyTree
from thimble_blackjax.compose.handover import for_nuts
from thimble_blackjax.compose.history import as_written
from thimble_blackjax.measure.identities import identities
from thimble_blackjax.model.model import Model, check_model
from thimble_blackjax.samplers.base import Record, Setup, State
from thimble_blackjax.samplers.guided import GuidedHMC
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.storage.flat_view import from_parameters, to_parameters
from thimble_blackjax.storage.tuning import Tuning
from thimble_blackjax.warmup.policy import make_plan
from thimble_blackjax.warmup.settings import Settings

_OPTIONS = [field.name for field in dataclasses.fields(Settings) if field.name != "units"]
_FEWEST_STARTS = 8  # from which the masses for another sampler are estimated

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
        Any of ``contour``, ``moves``, ``method``, ``flow_time``, ``ladder``, ``num_rungs``,
        ``num_rung_steps``, ``num_local_steps``, ``plane`` and ``speed_limit``, as in `sample`.

    Returns
    -------
    AdaptationAlgorithm
        ``(state, parameters), info = warm_up(model).run(rng_key)``. ``parameters`` is a dict for
        `tuned_step`. It holds ``"flow_time"`` and ``"shift"``, and where there is a ladder
        ``"ladder"`` and ``"step_sizes"``. For another sampler it holds the ``"contour"``, which
        `logdensity` and `to_inference_data` take, and ``"step_size"``, ``"inverse_mass_matrix"``
        and ``"initial_position"`` for BlackJAX's NUTS, all in the model's own variables; the last
        has the state's axis of chains. ``info["notes"]`` lists what the warm-up found amiss.
        ``run`` makes decisions as it goes, so it cannot be jitted.

    Examples
    --------
    >>> import blackjax
    >>> model = tb.models.one_link()
    >>> (_, found), info = tb.warm_up(model).run(jax.random.key(0))
    >>> logdensity_fn = tb.logdensity(model, found["contour"])
    >>> nuts = blackjax.nuts(logdensity_fn, found["step_size"], found["inverse_mass_matrix"])
    >>> with jax.enable_x64(True):
    ...     state = nuts.init(found["initial_position"])
    """
    check_model(model)
    for name in options:
        checks.choice("option", name, _OPTIONS)
    count = 1 if num_chains is None else checks.integer("num_chains", num_chains)
    contour, moves = options.pop("contour", None), options.pop("moves", None)
    settings = Settings(num_chains=max(count, _FEWEST_STARTS), **options).on(contour, model, moves)
    settings.size_limit.check("model", model.size)

    def run(rng_key: PRNGKey) -> tuple[AdaptationResults, Json]:
        with single_threaded(), float64():
            setup, state, report = tuned = make_plan(model, rng_key, settings)
            parameters = to_parameters(Tuning.of(setup), report["flow_time"], settings.contour)
            parameters |= for_nuts(model, tuned, parameters.get("step_size"))
        parameters |= {"moves": settings.moves} if settings.moves else {}
        # Without what HMC keeps of the position, since a loop of the user's may replace that.
        if isinstance(setup.sampler, HMC | GuidedHMC):
            state = {"position": state["position"]}
        chains = 0 if num_chains is None else slice(count)
        starts = state, parameters["initial_position"]
        state, parameters["initial_position"] = jax.tree.map(lambda x: x[chains], starts)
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
        stores. The draw's weight is ``exp(log_weight - 1j * phase)``. `to_inference_data` takes
        the stacked draws.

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
        tuning = from_parameters(parameters)
        setup = tuning.setup(model.flat, parameters.get("contour"), parameters.get("moves", ()))
    ladder = {"ladder": np.asarray(parameters["ladder"])} if "ladder" in parameters else {}

    def step(rng_key: PRNGKey, state: State) -> tuple[State, Record]:
        require_float64("tuned_step", rng_key, state)
        with float64():
            state, record = _draw(setup, rng_key, state)
            residuals = identities(setup.model, record["field"], record["raw/gradient"])
            return state, as_written(setup.model, record) | {"identities": residuals} | ladder

    return step
