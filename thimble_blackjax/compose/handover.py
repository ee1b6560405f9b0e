"""What a warm-up or a run has found, in the form that another sampler needs."""

import functools

import jax
import numpy as np

from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.precision import float64
from thimble_blackjax._core.types import Positions, PyTree, Reals
from thimble_blackjax.contours import Contour
from thimble_blackjax.model.model import Model
from thimble_blackjax.results.container import Run, datasets, description_of
from thimble_blackjax.samplers.base import Setup
from thimble_blackjax.samplers.guided import GuidedHMC
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.samplers.local import Local
from thimble_blackjax.samplers.tempered import LadderSampler, ParallelTempered
from thimble_blackjax.samplers.worldvolume import WorldvolumeHMC
from thimble_blackjax.stats.pairs import from_pairs
from thimble_blackjax.storage.flat_view import contour_in
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup.outcome import Tuned

# Of our own step, for NUTS. Ours vary, and refine themselves or follow the surface's metric.
_PLAIN_SHARE, _FLOW_SHARE = 0.8, 0.4


@float64()
def contour_of(idata: Run) -> Contour:
    """The contour on which a run's draws lie, for `logdensity`, `sample` or `plots.contour`.

    For the worldvolume it is the surface of the longest flow time.

    Parameters
    ----------
    idata
        The result of `sample`, `integrate`, `load` or `to_inference_data`.

    Examples
    --------
    >>> model = tb.models.one_link()
    >>> contour = tb.contour_of(tb.sample(model, seed=0, num_draws=500))
    >>> bool(jnp.isfinite(tb.logdensity(model, contour)(0.5)))
    True
    """
    description, tuning = description_of(idata), datasets(idata).get("tuning")
    if "runs" in description:
        raise ValueError("idata merges runs, each with a contour of its own; pass one of them.")
    variables = {} if tuning is None else tuning.data_vars.variables
    flat = {
        str(name): from_pairs(x.values) if "part" in x.dims else x.values
        for name, x in variables.items()
    }
    if contour := contour_in(flat, (description.get("report") or {}).get("flow_time", 0.0)):
        return contour
    raise ValueError(
        "idata does not hold its contour, since that was a function or a class of yours, or its "
        "group 'tuning' was dropped; use the contour that you passed."
    )


@jit
def _jacobians(contour: Contour, model: FlatModel, positions: jax.Array) -> jax.Array:
    return jax.lax.map(jax.jacfwd(functools.partial(contour.transform, model=model)), positions)


def _leapfrog(setup: Setup, states: dict[str, np.ndarray]) -> tuple[float, Reals]:
    """A step size and an inverse mass matrix, in the sampler's variables."""
    model, contour, sampler = setup
    if isinstance(sampler, HMC):
        stiffest = 1.0 if sampler.stretch is None else min(np.min(sampler.stretch.variances), 1.0)
        step_size = _PLAIN_SHARE * sampler.step_size * np.sqrt(stiffest)
        return float(step_size), np.asarray(sampler.inverse_mass_matrix)
    if isinstance(sampler, GuidedHMC):
        return _PLAIN_SHARE * float(sampler.step_size), np.asarray(sampler.root @ sampler.root.T)
    assert isinstance(sampler, LadderSampler | Local | WorldvolumeHMC)
    step_size = (
        sampler.ladder.step_sizes[0] if isinstance(sampler, LadderSampler) else sampler.step_size
    )
    if (jacobians := states.get("jacobian")) is None:
        jacobians = np.asarray(_jacobians(contour, model, states["position"][:, :-1]))
    metric = np.mean(jacobians.conj().swapaxes(1, 2) @ jacobians, axis=0).real
    return _FLOW_SHARE * float(step_size), np.linalg.inv(metric + np.eye(model.size))


def _slopes(model: FlatModel, positions: Positions) -> Reals:
    """The derivative of each of the user's variables by the sampler's, near its bound if any."""
    ends = [model.within_bounds(model.in_user_units(positions) + x) for x in (-1e-4, 1e-4)]
    is_bounded = False if model.bounds is None else model.bounds.is_bounded
    slopes = np.where(is_bounded, np.min(ends[1] - ends[0], axis=0) / 2e-4, 1.0)
    return np.asarray(model.in_user_units(slopes))


def for_nuts(model: Model, tuned: Tuned, step_size: float | None) -> dict[str, PyTree]:
    """A step size, masses and one start a chain, in the user's own variables.

    If the sampler has a ``step_size`` of its own under that name, the masses make up for it.
    """
    setup, states, _ = tuned
    if isinstance(setup.sampler, ParallelTempered):
        states = {name: values[:, 0] for name, values in states.items()}
    best, inverse_masses = _leapfrog(setup, states)
    positions = np.asarray(states["position"][:, : model.size])
    step_size = np.float64(best) if step_size is None else step_size
    scales = _slopes(setup.model, positions) * best / step_size
    factors = scales**2 if inverse_masses.ndim == 1 else np.outer(scales, scales)
    starts = setup.model.within_bounds(setup.model.in_user_units(positions))
    return {
        "step_size": step_size,
        "inverse_mass_matrix": inverse_masses * factors,
        "initial_position": model.unravel(np.asarray(starts)),
    }
