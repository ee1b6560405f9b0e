"""Training a layer on only those of its terms that repay their time."""

from collections.abc import Callable

import numpy as np

from thimble_blackjax._core.types import Complexes, Fields, Positions
from thimble_blackjax.contours.binding import transform_many
from thimble_blackjax.contours.differences import Differences
from thimble_blackjax.contours.linear import Linear
from thimble_blackjax.contours.shift import Shift
from thimble_blackjax.contours.trained import Trained
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.pilot.density import Evaluation, sensitivities
from thimble_blackjax.warmup.pilot.summary import GLANCE_DRAWS, likely_phase
from thimble_blackjax.warmup.training.trainer import Training, newton_step

_USEFUL_OFFSET, _USEFUL_SHARE = 0.03, 0.02  # of log(average phase), and of the gain so far
_CHANCE = 6.0  # a useless weight seems to add up to this share of the gain, over the draws
_MAX_ROUNDS = 3  # each time smaller gains show
_USEFUL_TERM = 0.002  # of the whole gain, for a term that every variable has
_SIGNIFICANT = 3.0  # times the gain that a useless term shows by chance
_TERM_DRAWS, _DRAWS_PER_TERM = 96, 8  # of each chain, and of all together


def _useful_offsets(contour: Trained, slopes: Complexes, deadline: float | None) -> Trained | None:
    """The contour with the new offsets chosen one by one, by the gain of a Newton's step."""
    *before, layer, _ = contour.layers
    assert isinstance(layer, Linear)
    first = sum(each.weights.size for each in before)
    columns = first + np.arange(layer.weights.size).reshape(len(layer.offsets), -1)
    others = np.setdiff1d(np.arange(slopes.shape[2]), columns)
    is_kept = np.any(layer.weights, axis=(1, 2))
    count = is_kept.sum()
    share = max(_USEFUL_SHARE, _CHANCE * columns.shape[1] / slopes[..., 0].size)

    def gain(*added: int) -> float:
        chosen = np.concatenate([others, *columns[is_kept], *columns[list(added)]])
        return newton_step(slopes[..., chosen]).gain

    while not (is_kept.all() or is_past(deadline)):
        gains = [0.0 if flag else gain(index) for index, flag in enumerate(is_kept)]
        # The first steps gain so much that the noise in their gain hides a small one.
        if max(gains) < gain() * (1 + share) + _USEFUL_OFFSET:
            break
        is_kept[np.argmax(gains)] = True
    return contour.with_layer(layer.keeping(is_kept)) if is_kept.sum() > count else None


def train_stencil(
    training: Training,
    layer: Linear,
    slopes: Complexes,
    train: Callable[[Training], Training],
    ample_phase: float,
) -> Training:
    """``layer`` holds all offsets, and ``slopes`` are the sensitivities with it."""
    wider, deadline = training.contour.with_layer(layer), training.chains.deadline
    for _ in range(_MAX_ROUNDS):
        if (contour := _useful_offsets(wider, slopes, deadline)) is None:
            break
        begun = training._replace(contour=contour, chains=training.chains.on(contour))
        training = train(begun)
        draws = training.chains.run(GLANCE_DRAWS)
        if is_past(deadline) or likely_phase(draws) > ample_phase:
            break
        wider = training.contour.with_layer(layer.holding(training.contour.layers[-2]))
        slopes = sensitivities(training.chains.model, wider, draws)
    return training


def useful_terms(
    layer: Differences, training: Training, draws: Evaluation
) -> tuple[Differences, Complexes]:
    """The layer with only the terms that Newton's step needs, and their sensitivities."""
    chains, shift = training.chains, training.contour.layers[-1]
    assert isinstance(shift, Shift)

    def of_chain(positions: Positions, gradients: Fields) -> Complexes:
        # Of the layers that follow this one, only the shift touches an angle.
        fields = transform_many(chains.contour, chains.model, positions)[0]
        return layer.first_sensitivities(fields - 1j * shift.vector(), gradients)

    slopes = np.stack([*map(of_chain, draws.position, draws.gradient)])
    if (newton := newton_step(slopes)).gain > _USEFUL_OFFSET:  # small terms need more draws to show
        more = chains.run(max(_TERM_DRAWS, _DRAWS_PER_TERM * len(layer.terms) // len(slopes)))
        slopes = np.hstack([slopes, [*map(of_chain, more.position, more.gradient)]])
        newton = newton_step(slopes)
    is_kept = np.full(len(layer.terms), newton.hessian is not None)
    if newton.hessian is not None:
        step, inverse = newton.step, np.linalg.inv(newton.hessian)
        least = _USEFUL_TERM * newton.gain / layer.lattice.num_channels
        least += _SIGNIFICANT * newton.noise / len(step)
        # The weakest term goes, and the others make up for it as well as they can.
        while len(kept := np.flatnonzero(is_kept)):
            losses = step[kept] ** 2 / inverse[kept, kept] / 2
            if losses.min() > least:
                break
            weakest = kept[np.argmin(losses)]
            shares = inverse[weakest] / inverse[weakest, weakest]
            step, inverse = (
                step - shares * step[weakest],
                inverse - np.outer(shares, inverse[weakest]),
            )
            is_kept[weakest] = False
    return layer.keeping(is_kept), slopes[..., is_kept]
