"""Training a contour's weights for the largest average phase.

The integral does not depend on the contour, so the phase is largest where Z_Q, the integral of the
weight's modulus, is smallest. With D the derivative of S_eff by the weights, log Z_Q has the
gradient -<Re D>, which has no sign problem. Its Hessian is Cov(Re D) + Cov(Im D), exactly for a
shift and nearly so otherwise. Newton's steps therefore need no learning rate. Another `Objective`
brings a D and chains of its own.
"""

from collections import deque
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.types import Complexes, Reals
from thimble_blackjax.contours import Plane
from thimble_blackjax.contours.linear import Linear
from thimble_blackjax.contours.shift import Shift
from thimble_blackjax.contours.trained import Trained
from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.geometry.lattice import Lattice
from thimble_blackjax.geometry.obstacle import Cause, Obstacle
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.pilot.chains import FAST, MEDIUM, PilotChains
from thimble_blackjax.warmup.pilot.density import Evaluation
from thimble_blackjax.warmup.pilot.summary import raw_phase
from thimble_blackjax.warmup.training.objective import Objective
from thimble_blackjax.warmup.training.walls import Wall, slide, wall_before

_MAX_STEPS = 40
_MAX_FAILURES = 4  # in a row; each quarters the trust in the next step
_LEAST_GAIN = 0.01  # of log(average phase), for a step to be taken
_SMALL_GAIN = 0.05
_NOTHING_LEFT = 4e-4  # between the average phase and 1
_TELLING_DRAWS = 20_000  # with fewer, the rare draws that spoil such a phase are missed
_FIRST_DRAWS, _MAX_DRAWS_PER_WEIGHT = 12, 60
_FIRST_DRAWS_PER_WEIGHT, _HESSIAN_DRAWS_PER_WEIGHT = 6, 24
_RIDGE, _PRIOR = 1e-3, 0.02
_MAX_GROUPS = 12  # of weights, that are tried alone when a singularity is in the way
_MAX_SLIDES = 4  # in a row, before a step that meets a wall is shortened instead
_GROWTH = Obstacle(Cause.GROWTH, "the weight", "far out on a steeper contour")


class Newton(NamedTuple):
    """A step for the weights, shrunk by its noise."""

    step: Reals
    gain: float  # of log(average phase), that it promises
    noise: float  # the gain that the draws would promise by chance
    hessian: Reals | None = None  # unless there are too many weights for it


class Training(NamedTuple):
    """A contour with chains on it, and how it was reached."""

    contour: Trained
    chains: PilotChains
    log_gain: float = 0.0  # of the average phase, over the first contour
    obstacle: Obstacle | None = None  # what kept it from going further
    precision: float = 1.0  # the least factor on the gains that are too small to pursue
    origin: "Training | None" = None  # to go back to, if the weight proves unbounded
    forgone: float = 1.0  # the factor of the average phase that was given up for smaller errors
    objective: Objective = Objective()


Observer = Callable[[Training, float], None]  # gets each step, and its average phase


def as_training(chains: PilotChains) -> Training:
    """Chains on a plane, ready to train its shift."""
    model, plane, lattice = chains.model, chains.contour, chains.lattice
    assert isinstance(plane, Plane)
    shared = plane.shift[lattice.indices()]
    if not np.allclose(shared, shared[:, :1], rtol=1e-6, atol=0):
        lattice = Lattice((model.size,), ())
    layer = Shift.identity(model, lattice, chains.state.position)
    weights = plane.shift[lattice.indices()[:, 0]] / np.where(layer.scale, layer.scale, 1)
    return Training(Trained((layer.with_weights(weights),)), chains)


@np.errstate(all="ignore")
def newton_step(
    slopes: Complexes,
    is_free: np.ndarray | bool = True,
    earlier: Sequence[Complexes] = (),
    ridge: Reals | float = 0.0,
) -> Newton:
    """From the sensitivities (chain, draw, weight). The scatter between chains gives the noise.

    A Hessian from too few draws makes the steps overshoot. A large model has few chains, so the
    latest of the ``earlier`` sensitivities make up the number.
    """
    size = slopes.shape[2]
    rows: list[Complexes] = []
    for each in (slopes, *reversed(earlier)):
        if sum(map(len, rows)) < _HESSIAN_DRAWS_PER_WEIGHT * size:
            rows.append(np.nan_to_num(each, posinf=0.0, neginf=0.0).reshape(-1, size) * is_free)
    means = rows[0].real.reshape(slopes.shape).mean(axis=1)
    centred = np.concatenate([own - own.mean(axis=0) for own in rows])
    diagonal = np.mean(abs(centred) ** 2, axis=0)
    if len(centred) > size and size <= 1024:
        matrix = (centred.conj().T @ centred).real / len(centred)
        shrinkage = (_RIDGE + (size / len(centred)) ** 2) * diagonal
        hessian = matrix + np.diag(shrinkage + _PRIOR + ridge)
        steps = np.linalg.solve(hessian, means.T).T
    else:
        hessian, steps = None, means / (diagonal + _PRIOR + ridge)
    step, mean = steps.mean(axis=0), means.mean(axis=0)
    total = float(step @ mean) / 2
    noise = float(np.sum((steps - step) * (means - mean))) / (2 * len(steps) * (len(steps) - 1))
    if not total > noise * (1 + 3 / np.sqrt(size)):
        return Newton(0 * step, 0.0, noise)
    return Newton(step * (1 - noise / total), total - noise, noise, hessian)


def _within(walls: Sequence[Wall], newton: Newton, weights: Reals) -> Newton:
    """The best step that crosses none of the walls."""
    if not walls or newton.hessian is None:
        return newton
    step = slide(newton.step, newton.hessian, weights, walls)
    loss = (step - newton.step) @ newton.hessian @ (step - newton.step) / 2
    return newton._replace(step=step, gain=newton.gain - float(loss))


def log_gain_between(before: Complexes, after: Complexes, step: Reals) -> float:
    """The rise of log(average phase) over a step, by the trapezoid rule."""
    first, last = (np.nanmean(slopes.real, axis=(0, 1)) for slopes in (before, after))
    return float((first + last) @ step / 2)


def moved(
    training: Training, step: Reals, guard: Guard | None
) -> Training | Obstacle | Wall | None:
    """The contour after a step, with settled chains; else what is in the way, if that is known.

    Without a ``guard`` the step must lead back along a way that has been checked.
    """
    contour, old = training.contour.with_weights(training.contour.weights + step), training.chains
    if guard is not None:
        if wall := wall_before(old, contour):
            return wall
        if obstacle := training.objective.obstacle(guard, old, contour):
            return obstacle
    chains = training.objective.on(old, contour)
    if not np.isfinite(chains.state.action).all():
        return None
    chains.run(3, FAST / 2)
    if chains.has_run_away(np.median(old.state.action.real)):
        return None
    return training._replace(contour=contour, chains=chains)


def measure(training: Training, count: int) -> tuple[Evaluation, Complexes]:
    """Draws, on which the chains are also retuned, and their sensitivities."""
    chains = training.chains
    draws = chains.run(count, MEDIUM / 2 if chains.modes is None else 0.0)
    if chains.modes is None:
        chains.rescale(draws)
    return draws, training.objective.sensitivities(chains, training.contour, draws)


def _most_draws(training: Training, precision: float) -> int:
    """Of each chain. The noise in a gain falls as one over the draws."""
    chains, needed = training.chains, _MAX_DRAWS_PER_WEIGHT * training.contour.weights.size
    count = needed / precision // len(chains.step_sizes)
    return int(np.clip(count, 4 * _FIRST_DRAWS, chains.max_draws))


def _unblocked(training: Training, step: Reals, guard: Guard) -> np.ndarray:
    """The weights that can take their part of a step which a singularity blocks as a whole."""
    contour = training.contour
    is_free, groups = np.zeros(len(step), bool), deque(np.array_split(np.arange(len(step)), 2))
    for _ in range(_MAX_GROUPS):
        if not groups or is_past(training.chains.deadline):
            break
        group = groups.popleft()
        is_free[group] = True
        trial = contour.with_weights(contour.weights + step * is_free)
        if training.objective.obstacle(guard, training.chains, trial):
            is_free[group] = False
            groups += np.array_split(group, 2) if len(group) > 1 else []
    return is_free


def train(training: Training, guard: Guard, observe: Observer) -> Training:
    """Take Newton's steps while they gain. One that is unsound, or loses, is rolled back."""
    layers, chains = training.contour.layers, training.chains
    if is_past(chains.deadline):
        return training
    is_linear = np.concatenate([np.full(x.weights.size, isinstance(x, Linear)) for x in layers])
    is_free, failures = np.full(len(is_linear), True), 0
    trust = training.objective.first_trust(
        training.contour, chains.model
    )  # the gain that one step may aim at
    count = _FIRST_DRAWS_PER_WEIGHT * len(is_free) // len(chains.step_sizes)
    count = min(max(count, _FIRST_DRAWS), _most_draws(training, training.precision))
    draws, slopes = measure(training, count)
    earlier: deque[Complexes] = deque(maxlen=_HESSIAN_DRAWS_PER_WEIGHT // _FIRST_DRAWS_PER_WEIGHT)
    walls: list[Wall] = []
    slides, may_split = 0, len(layers) == 1 and len(is_free) > 1
    for _ in range(_MAX_STEPS):
        # A small gain is worth its many draws only beside what is left to gain.
        left = 1 - raw_phase(draws)
        if left < _NOTHING_LEFT and draws.action.size >= _TELLING_DRAWS:
            break
        precision = max(left, training.precision)
        least, small = precision * _LEAST_GAIN, precision * _SMALL_GAIN
        most = _most_draws(training, precision)
        ridge = training.objective.ridge(training.contour, np.nanmean(slopes.real, axis=(0, 1)))
        newton = newton_step(slopes, is_free, earlier, ridge)
        newton = _within(walls, newton, training.contour.weights)
        if is_past(chains.deadline) or (
            newton.gain < least and (newton.noise <= least or count >= most)
        ):
            break
        if newton.noise > max(newton.gain / 4, least):
            count = min(2 * count, most)
        if newton.gain < least:
            earlier.append(slopes)
            draws, slopes = measure(training, count)
            continue
        step = newton.step * min(training.objective.stride, np.sqrt(trust / newton.gain))
        trial = moved(training, step, guard)
        if isinstance(trial, Wall):
            if slides < _MAX_SLIDES and is_free.all():
                walls, slides = [*walls, trial], slides + 1
                continue
            trial = _GROWTH
        if isinstance(trial, Training):
            earlier.append(slopes)
            slides = 0
            new_draws, new_slopes = measure(trial, count)
            gain = log_gain_between(slopes, new_slopes, step)
            if gain > -newton.noise and not trial.chains.has_run_away(np.median(draws.action.real)):
                training, draws, slopes = (
                    trial._replace(log_gain=trial.log_gain + gain),
                    new_draws,
                    new_slopes,
                )
                observe(training, raw_phase(draws))
                if gain < small and (newton.gain < small or failures):
                    break
                trust, failures = trust * (1 if failures else 3 if gain > trust else 1.5), 0
                continue
            draws, slopes = measure(training, count)
        elif trial:
            training = training._replace(obstacle=trial)
            if may_split and trial.cause is not Cause.GROWTH:
                may_split, unblocked = False, _unblocked(training, step, guard)
                if newton_step(slopes, unblocked, earlier, ridge).gain > max(
                    newton.gain / 4, least
                ):
                    is_free = unblocked
                    continue
        trust, failures = min(trust, newton.gain) / 4, failures + 1
        if (
            failures >= 2
            and isinstance(trial, Obstacle)
            and trial.cause is Cause.GROWTH
            and (is_free & is_linear).any()
            and len(layers) > 2
        ):
            # The bounded layers can go on.
            is_free, failures, trust, walls = ~is_linear, 0, 16 * trust, []
        if failures >= _MAX_FAILURES:
            break
    return training
