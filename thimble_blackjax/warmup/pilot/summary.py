"""What the pilot chains show once their tuning is frozen."""

import numpy as np

from thimble_blackjax._core.types import Complexes, Json
from thimble_blackjax.contours.binding import transform_many
from thimble_blackjax.geometry.probe import MAX_ELEMENTS, inspect, observable_sizes
from thimble_blackjax.stats.pairs import to_pairs
from thimble_blackjax.stats.ratio import is_resolved, reweight, weigh
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.notes import Note
from thimble_blackjax.warmup.outcome import PilotRun
from thimble_blackjax.warmup.pilot.chains import MEDIUM, SLOW, PilotChains
from thimble_blackjax.warmup.pilot.density import Evaluation

_NUM_DRAWS = 2048  # of all chains together, in one run
_MAX_PHASE_DRAWS = 2**15  # for a phase that is slow to show; fewer for a large model
_SOUND_PHASE = 10.0  # errors from zero, for the pilot's estimates to judge another run
_SOUND_R_HAT = 1.1
_CHECK_DRAWS = 256  # of each chain
# A distance's 99th percentile over its median is 3.8 for a Gaussian, and 6.6 for an exponential.
_WIDE_OUTSKIRTS, _LONG_SHARE = 7.0, 0.25
_NUM_AXES = 8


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


def _run_length(chains: PilotChains) -> int:
    return int(
        np.clip(_NUM_DRAWS // len(chains.step_sizes) * 64 // max(chains.model.size, 64), 24, 64)
    )


@np.errstate(all="ignore")
def _outskirts(chains: PilotChains, draws: Evaluation) -> float:
    """How far the farthest draws lie beyond the usual ones, along the worst of the widest axes."""
    is_open = np.isinf(chains.model.period)
    rows = (draws.position / np.sqrt(chains.variances[0])).reshape(-1, len(is_open))[:, is_open]
    rows = np.nan_to_num(rows - np.median(rows, axis=0))
    axes = np.cos(np.outer(np.arange(rows.shape[1]), np.arange(_NUM_AXES)))
    for _ in range(4):
        axes = np.linalg.qr(rows.T @ (rows @ axes))[0]
    usual, far = np.quantile(abs(rows @ axes), [0.5, 0.99], axis=0)
    return float(np.nan_to_num(far / usual).max(initial=0.0))


def summarise(chains: PilotChains, notes: list[Note]) -> PilotRun:
    """Freeze the tuning and draw, longer if the average phase is slow to show."""
    model = chains.model
    if chains.modes is None:
        chains.run(8, MEDIUM)
        chains.run(16, SLOW)
    hmc = chains.freeze()
    draws = chains.run(_run_length(chains))
    if chains.heating is None and _outskirts(chains, draws) > _WIDE_OUTSKIRTS:
        hmc = hmc.replace(long_share=np.float64(_LONG_SHARE))
    action = draws.action
    while not average_phase(action)[0] and not is_past(chains.deadline):
        if action.size * max(1, model.size / 32) >= _MAX_PHASE_DRAWS:
            break
        action = np.hstack([action, chains.run(4 * _run_length(chains)).action])
    # Each chain's last draw comes first, so that a run's few chains start from different ones.
    order = chains.random.permutation(len(action))
    latest = draws.take(np.s_[order, ::-4])
    positions, gradients = (
        x.swapaxes(0, 1).reshape(-1, model.size) for x in (latest.position, latest.gradient)
    )
    wrapped = np.array(chains.contour.wrap(positions, model.period))
    return PilotRun(
        model,
        chains.contour,
        wrapped,
        hmc,
        *average_phase(action),
        tuple(notes),
        gradients,
    )


def cross_checks(chains: PilotChains) -> list[Json]:
    """The pilot's estimates, if they are sound enough to judge a flowed run by."""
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
