"""From the shift through richer families of contours, for as long as each saves time."""

import math
from collections.abc import Callable, Collection

import jax
import numpy as np

from thimble_blackjax.adaptation.clock import is_past
from thimble_blackjax.adaptation.density import sensitivities
from thimble_blackjax.adaptation.pilot import PilotChains
from thimble_blackjax.adaptation.summary import average_phase
from thimble_blackjax.adaptation.training import Newton, Observer, Training, newton_step, train
from thimble_blackjax.contours import Plane
from thimble_blackjax.contours.coupling import Coupling
from thimble_blackjax.contours.layer import Layer
from thimble_blackjax.contours.linear import Linear
from thimble_blackjax.contours.shift import Shift
from thimble_blackjax.contours.sitewise import Sitewise
from thimble_blackjax.contours.trained import Trained
from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.geometry.lattice import Lattice, find_lattice
from thimble_blackjax.geometry.work import work

RICHER: tuple[type[Layer], ...] = (Linear, Sitewise, Coupling)
EASY_PHASE = 0.6  # above it no richer family could save much more than its own compilation
_LEAST_SAVING = 0.3  # of log(time to a given error), for a family to be kept
_USEFUL_OFFSET = 0.02  # of log(average phase)
_NUM_DRAWS = 32
_STEP_WORK = 2000  # of a leapfrog step and its share of a draw, beside the log-density


def as_training(chains: PilotChains) -> Training:
    """Chains on a plane or on a trained contour, ready to train."""
    model, contour = chains.model, chains.contour
    if isinstance(contour, Trained):
        return Training(contour, chains)
    assert isinstance(contour, Plane)
    lattice = find_lattice(model)
    shared = contour.shift[lattice.indices()]
    if not np.allclose(shared, shared[:, :1], rtol=1e-6, atol=0):
        lattice = Lattice((model.size,), ())
    layer = Shift.identity(model, lattice, chains.state.position)
    weights = contour.shift[lattice.indices()[:, 0]] / layer.scale
    return Training(Trained((layer.with_weights(weights),)), chains)


def log_cost(chains: PilotChains) -> float:
    """The logarithm of a draw's work. It is counted and not timed, so a seed fixes the choice."""
    model = chains.model
    jaxpr = jax.make_jaxpr(chains.contour.logdensity)(model.start, model).jaxpr
    return math.log(
        (work(jaxpr) + _STEP_WORK + 4 * model.size) * (chains.num_integration_steps + 2)
    )


def _useful_offsets(contour: Trained, weights: np.ndarray, newton: Newton) -> Trained | None:
    """The contour without those offsets of its linear layer whose ``weights`` gain too little."""
    ends = np.cumsum([layer.weights.size for layer in contour.layers])
    for layer, end in zip(contour.layers, ends, strict=True):
        if isinstance(layer, Linear):
            own = np.s_[end - layer.weights.size : end]
            gains = (
                (weights[own] ** 2 * newton.metric[own] / 2).reshape(len(layer.offsets), -1).sum(1)
            )
            is_useful = gains > _USEFUL_OFFSET + 2 * newton.noise / len(gains)
            return contour.with_layer(layer.keeping(is_useful)) if is_useful.any() else None
    return contour


def _with_family(
    training: Training, family: type[Layer], guard: Guard, observe: Observer, least_phase: float
) -> Training | None:
    """The contour with one more layer, trained; None if that promises or gives nothing."""
    chains, lattice = training.chains, training.contour.layers[-1].lattice
    draws = chains.run(_NUM_DRAWS)
    if average_phase(draws.action)[0] > least_phase:
        return None
    rows = np.asarray(
        chains.contour.wrap(draws.position.reshape(-1, chains.model.size), chains.model.period)
    )
    if (layer := family.identity(chains.model, lattice, rows)) is None:
        return None
    wider = training.contour.with_layer(layer)
    newton = newton_step(sensitivities(chains.model, wider, draws))
    # One step of Newton's often reaches only a part of the final gain.
    if newton.gain < (_LEAST_SAVING / 8 if least_phase < 1 else 0):
        return None
    contour = _useful_offsets(wider, newton.step, newton) if family is Linear else wider
    if contour is None:
        return None
    return train(training._replace(contour=contour, chains=chains.on(contour)), guard, observe)


def climb(
    training: Training,
    guard: Guard,
    observe: Observer,
    families: Collection[type[Layer]] | None = None,
    save: Callable[[Training, int], None] | None = None,
    first: int = 0,
) -> Training:
    """Add the families in turn. Those that are given are kept if they gain anything at all."""
    for index, family in list(enumerate(RICHER))[first:]:
        is_there = any(isinstance(layer, family) for layer in training.contour.layers)
        if (
            is_there
            or is_past(training.chains.deadline)
            or family not in (RICHER if families is None else families)
        ):
            continue
        richer = _with_family(
            training, family, guard, observe, EASY_PHASE if families is None else 1.0
        )
        if richer is not None:
            gain = 2 * (richer.log_gain - training.log_gain)
            price = log_cost(richer.chains) - log_cost(training.chains) + _LEAST_SAVING
            if gain > (price if families is None else 0):
                training = richer
        if save and richer is not None:
            save(training, index + 1)
    return training
