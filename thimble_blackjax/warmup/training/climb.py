"""From the shift through richer families of contours, for as long as each saves time."""

import math
from collections.abc import Callable, Collection

import numpy as np

from thimble_blackjax._core.types import Complexes
from thimble_blackjax.contours import Contour, Plane
from thimble_blackjax.contours.coupling import Coupling
from thimble_blackjax.contours.layer import Layer
from thimble_blackjax.contours.linear import Linear
from thimble_blackjax.contours.shift import Shift
from thimble_blackjax.contours.sitewise import Sitewise
from thimble_blackjax.contours.trained import Trained
from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.geometry.lattice import Lattice
from thimble_blackjax.geometry.work import work
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.pilot.chains import PilotChains
from thimble_blackjax.warmup.pilot.density import sensitivities
from thimble_blackjax.warmup.pilot.summary import average_phase
from thimble_blackjax.warmup.training.trainer import Observer, Training, newton_step, train

RICHER: tuple[type[Layer], ...] = (Linear, Sitewise, Coupling)
EASY_PHASE = 0.6  # above it no richer family could save much more than its own compilation
_LEAST_SAVING = 0.3  # of log(time to a given error), for a family to be kept
_USEFUL_OFFSET, _USEFUL_SHARE = 0.03, 0.02  # of log(average phase), and of the gain so far
_CHANCE = 6.0  # a useless weight seems to add up to this share of the gain, over the draws
_MAX_ROUNDS = 3
_HOPE = 2.0  # how many times its first step's promise a family may gain
_NUM_DRAWS = 32
_STEP_WORK = 2000  # of a leapfrog step and its share of a draw, beside the log-density


def as_training(chains: PilotChains) -> Training:
    """Chains on a plane or on a trained contour, ready to train."""
    model, contour = chains.model, chains.contour
    if isinstance(contour, Trained):
        return Training(contour, chains)
    assert isinstance(contour, Plane)
    lattice = chains.lattice
    shared = contour.shift[lattice.indices()]
    if not np.allclose(shared, shared[:, :1], rtol=1e-6, atol=0):
        lattice = Lattice((model.size,), ())
    layer = Shift.identity(model, lattice, chains.state.position)
    weights = contour.shift[lattice.indices()[:, 0]] / layer.scale
    return Training(Trained((layer.with_weights(weights),)), chains)


def _log_work(model: FlatModel, contour: Contour) -> float:
    return math.log(work(contour.logdensity, model.start, model) + _STEP_WORK + 4 * model.size)


def log_cost(chains: PilotChains) -> float:
    """The logarithm of a draw's work. It is counted and not timed, so a seed fixes the choice."""
    return _log_work(chains.model, chains.contour) + math.log(chains.num_integration_steps + 2)


def _useful_offsets(contour: Trained, slopes: Complexes, deadline: float | None) -> Trained | None:
    """The contour with only those new offsets of its linear layer that repay their time.

    They are chosen one by one, by the gain of a Newton's step. None if there are none.
    """
    kinds = [type(layer) for layer in contour.layers]
    layer = contour.layers[kinds.index(Linear)]
    assert isinstance(layer, Linear)
    first = sum(each.weights.size for each in contour.layers[: kinds.index(Linear)])
    columns = first + np.arange(layer.weights.size).reshape(len(layer.offsets), -1)
    is_kept = np.any(layer.weights, axis=(1, 2))
    count = is_kept.sum()
    share = max(_USEFUL_SHARE, _CHANCE * columns.shape[1] / slopes[..., 0].size)

    def gain(*added: int) -> float:
        others = np.setdiff1d(np.arange(slopes.shape[2]), columns)
        chosen = np.concatenate([others, *columns[is_kept], *columns[list(added)]])
        return newton_step(slopes[..., chosen]).gain

    while not (is_kept.all() or is_past(deadline)):
        gains = [0.0 if flag else gain(index) for index, flag in enumerate(is_kept)]
        # The first steps gain so much that the noise in their gain hides a small one.
        if max(gains) < gain() * (1 + share) + _USEFUL_OFFSET:
            break
        is_kept[np.argmax(gains)] = True
    return contour.with_layer(layer.keeping(is_kept)) if is_kept.sum() > count else None


def _with_family(
    training: Training, family: type[Layer], guard: Guard, observe: Observer, is_forced: bool
) -> Training | None:
    """The contour with one more layer, trained; None if that promises nothing."""
    chains, lattice = training.chains, training.contour.layers[-1].lattice
    model, draws = chains.model, chains.run(_NUM_DRAWS)
    if is_past(chains.deadline) or (not is_forced and average_phase(draws.action)[0] > EASY_PHASE):
        return None
    rows = np.asarray(chains.contour.wrap(draws.position.reshape(-1, model.size), model.period))
    if (layer := family.identity(model, lattice, rows)) is None:
        return None
    wider = training.contour.with_layer(layer)
    slopes = sensitivities(model, wider, draws)
    # One step of Newton's reaches most of the final gain, and the layer will cost at least this.
    price = (
        _log_work(model, wider) - _log_work(model, chains.contour) if family is not Linear else 0
    )
    if not is_forced and 2 * _HOPE * newton_step(slopes).gain < price + _LEAST_SAVING:
        return None
    if not isinstance(layer, Linear):
        return train(training._replace(contour=wider, chains=chains.on(wider)), guard, observe)
    trained = None
    for _ in range(_MAX_ROUNDS):  # each time smaller gains show
        if (contour := _useful_offsets(wider, slopes, chains.deadline)) is None:
            break
        start = trained or training
        trained = train(
            start._replace(contour=contour, chains=start.chains.on(contour)), guard, observe
        )
        draws = trained.chains.run(_NUM_DRAWS)
        if is_past(chains.deadline) or average_phase(draws.action)[0] > EASY_PHASE:
            break
        wider = trained.contour.with_layer(layer.holding(trained.contour.layers[-2]))
        slopes = sensitivities(model, wider, draws)
    return trained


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
        richer = _with_family(training, family, guard, observe, families is not None)
        if richer is not None:
            gain = 2 * (richer.log_gain - training.log_gain)
            price = log_cost(richer.chains) - log_cost(training.chains) + _LEAST_SAVING
            if gain > (price if families is None else 0):
                training = richer
        if save and richer is not None:
            save(training, index + 1)
    return training
