"""What the pilot chains show once their tuning is frozen."""

from collections.abc import Sequence

import numpy as np

from thimble_blackjax._core.types import Complexes, Json
from thimble_blackjax.contours.binding import transform_many
from thimble_blackjax.geometry.probe import MAX_ELEMENTS, inspect, observable_sizes
from thimble_blackjax.stats.pairs import to_pairs
from thimble_blackjax.stats.ratio import MAX_PHASE_ERROR, is_resolved, reweight, weigh
from thimble_blackjax.warmup import score
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.notes import Note
from thimble_blackjax.warmup.outcome import PilotRun
from thimble_blackjax.warmup.pilot.chains import MEDIUM, SLOW, PilotChains
from thimble_blackjax.warmup.pilot.density import Evaluation

EASY_PHASE = 0.6  # above it no richer family could save much more than its own compilation
GLANCE_DRAWS = 32  # of each chain
_NOISY_PHASE = 0.1
_NUM_DRAWS = 2048  # of all chains together, in one run
_MAX_PHASE_DRAWS = 2**15  # for a phase that is slow to show; fewer for a large model
_SOUND_PHASE = 10.0  # errors from zero, for the pilot's estimates to judge another run
_SHOWN_PHASE = 6.0  # errors from zero
_SOUND_R_HAT = 1.1
_CHECK_DRAWS = 256  # of each chain
# A distance's 99th percentile over its median is 3.8 for a Gaussian, and 6.6 for an exponential.
_WIDE_OUTSKIRTS, _LONG_SHARE = 7.0, 0.25
_NUM_AXES, _FEW = 8, 32


def observables_at(chains: PilotChains, draws: Evaluation) -> list[Complexes]:
    """Each observable, or the summary of a large one, as (chain, draw, element)."""
    rows = draws.position.reshape(-1, chains.model.size)
    fields = transform_many(chains.contour, chains.model, rows)[0]
    values = [
        inspect(chains.model, part).observables for part in np.split(fields, len(draws.action))
    ]
    return [np.stack(parts) for parts in zip(*values, strict=True)]


def average_phase(action: Complexes) -> tuple[float, float]:
    """Its modulus, or zero if it cannot be told from that; and its error."""
    weights = np.exp(-1j * action.imag)
    value, error, _, _ = reweight(weights, abs(weights))
    return float(abs(value)) * is_resolved(value, error), float(abs(error))


def raw_phase(draws: Evaluation) -> float:
    """The average phase's modulus, noise and all."""
    return float(abs(np.exp(1j * draws.action.imag).mean()))


def rough_phase(draws: Evaluation) -> float:
    """The average phase if Im S_eff were Gaussian: no measurement, but it needs few draws."""
    return float(np.exp(-np.var(draws.action.imag) / 2))


def likely_phase(draws: Evaluation) -> float:
    """The measured phase, or while noise hides that, the rough one as far as the draws allow it."""
    phase, error = average_phase(draws.action)
    return phase or min(rough_phase(draws), raw_phase(draws) + 2 * error)


def centres(weights: Complexes, values: list[Complexes]) -> list[Complexes]:
    """Rough means of the observables, which do without the phase if that is too noisy."""
    usable = weights if abs(weights.mean()) > _NOISY_PHASE else abs(weights)
    return [reweight(weigh(own, usable), usable).value for own in values]


def numerator_error(weights: Complexes, values: Complexes, centre: Complexes) -> Complexes:
    """The error of an observable's elements, times the average phase."""
    return reweight(weigh(values - centre, weights), abs(weights)).error


@np.errstate(all="ignore")
def _draws_needed(chains: PilotChains, draws: Evaluation, errors: score.Errors | None) -> float:
    """For the goal, if the average phase were 1. In doubt it is taken to be many."""
    if errors is None or not set(errors) <= set(chains.model.names):
        return score.OPEN_ENDED
    weights, values = np.exp(-1j * draws.action.imag), observables_at(chains, draws)
    phase = average_phase(draws.action)
    factors = [(phase[1] / MAX_PHASE_ERROR) ** 2]
    for name, own, centre in zip(chains.model.names, values, centres(weights, values), strict=True):
        error = numerator_error(weights, own, centre)
        least = np.nan_to_num(abs(centre) - 2 * abs(error) / phase[0])
        default = np.maximum(
            score.RELATIVE_ERROR * least, score.NEGLIGIBLE_ERROR * own.std(axis=(0, 1))
        )
        target = errors.get(name, np.inf)
        wanted = score.absolute(target, least.clip(0)) if target else default
        shortfall = np.maximum(error.real, error.imag) / wanted
        factors.append(np.max(np.where(error == 0, 0, shortfall), initial=0) ** 2)
    return float(np.fmin(np.max(factors) * weights.size, score.OPEN_ENDED))


def _run_length(chains: PilotChains) -> int:
    return int(
        np.clip(_NUM_DRAWS // len(chains.step_sizes) * 64 // max(chains.model.size, 64), 24, 64)
    )


@np.errstate(all="ignore")
def _outskirts(chains: PilotChains, draws: Evaluation) -> float:
    """How far the farthest draws lie beyond the usual ones, along the worst of the widest axes."""
    is_open = chains.model.space.is_open
    rows = (draws.position / np.sqrt(chains.variances[0])).reshape(-1, len(is_open))[:, is_open]
    rows = np.nan_to_num(rows - np.median(rows, axis=0))
    # Among many variables, some axis always points at the very draws that it was fitted to.
    found, measured = np.array_split(rows, 2) if rows.shape[1] > _FEW else (rows, rows)
    axes = np.cos(np.outer(np.arange(rows.shape[1]), np.arange(_NUM_AXES)))
    for _ in range(4):
        axes = np.linalg.qr(found.T @ (found @ axes))[0]
    usual, far = np.quantile(abs(measured @ axes), [0.5, 0.99], axis=0)
    return float(np.nan_to_num(far / usual).max(initial=0.0))


def summarise(
    chains: PilotChains, notes: Sequence[Note], errors: score.Errors | None = None
) -> PilotRun:
    """Finish the tuning, freeze it, and draw."""
    if chains.modes is None:
        chains.run(8, MEDIUM)
        chains.run(16, SLOW)
    return glance(chains, notes, errors)


def glance(chains: PilotChains, notes: Sequence[Note], errors: score.Errors | None) -> PilotRun:
    """The summary with the tuning as it stands."""
    model, hmc = chains.model, chains.freeze()
    draws = chains.run(_run_length(chains))
    if chains.heating is None and _outskirts(chains, draws) > _WIDE_OUTSKIRTS:
        hmc = hmc.replace(long_share=np.float64(_LONG_SHARE))
    # Each chain's last draw comes first, so that a run's few chains start from different ones.
    order = chains.random.permutation(len(draws.action))
    latest = draws.take(np.s_[order, ::-4])
    positions, gradients = (
        x.swapaxes(0, 1).reshape(-1, model.size) for x in (latest.position, latest.gradient)
    )
    wrapped = np.array(chains.contour.wrapped(positions, model))
    return PilotRun(
        model,
        chains.contour,
        wrapped,
        hmc,
        *average_phase(draws.action),
        tuple(notes),
        gradients,
        rough_phase=likely_phase(draws),
        draw_work=chains.draw_work(),
        num_draws=_draws_needed(chains, draws, errors),
    )


def with_phase_resolved(pilot: PilotRun, chains: PilotChains, is_brief: bool) -> PilotRun:
    """The summary after as many further runs as the average phase needs and is worth.

    A brief look ends when the rough phase should have shown, at a tenth of the draws of a run.
    """
    length, parts = _run_length(chains), []
    most = _MAX_PHASE_DRAWS / max(1, chains.model.size / 32) / len(chains.step_sizes)
    if is_brief:
        most = length * (2 + (_SHOWN_PHASE * pilot.phase_error / pilot.rough_phase) ** 2)
    for _ in range(length, int(most), 4 * length):
        if pilot.average_phase or is_past(chains.deadline):
            break
        parts.append(chains.run(4 * length).action)
        phase, error = average_phase(np.hstack(parts))
        pilot = pilot._replace(average_phase=phase, phase_error=error)
    return pilot


def cross_checks(chains: PilotChains | None) -> list[Json]:
    """The pilot's estimates, if they are sound enough to judge a flowed run by."""
    if chains is None:
        return []
    draws = chains.run(_CHECK_DRAWS)
    phase, error = average_phase(draws.action)
    # These chains make no tempered transitions, so they would not weigh such modes rightly.
    if phase < _SOUND_PHASE * error or chains.heating is not None:
        return []
    weights, estimates = np.exp(-1j * draws.action.imag), {}
    model = chains.model
    for name, size, values in zip(
        model.names, observable_sizes(model), observables_at(chains, draws), strict=True
    ):
        ratio = reweight(weigh(values, weights), weights)
        is_sound = (
            np.isfinite(ratio.value + ratio.error).all() and (ratio.r_hat < _SOUND_R_HAT).all()
        )
        if is_sound and size <= MAX_ELEMENTS:
            estimates[name] = {
                key: to_pairs(getattr(ratio, key)).tolist() for key in ("value", "error")
            }
    return [{"flow_time": 0.0, "estimates": estimates}]
