"""A ladder of inverse temperatures, for a weight whose modes HMC cannot cross."""

import numpy as np

from thimble_blackjax.samplers.hmc import HOTTEST_STEPS, Heating
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.flows.ladder import equalize
from thimble_blackjax.warmup.modes.agreement import compare
from thimble_blackjax.warmup.pilot.chains import FAST, SLOW, PilotChains
from thimble_blackjax.warmup.pilot.density import Evaluation

_MAX_RUNGS = 128
_MAX_HALVINGS = 16
_MIXED, _JOINED = 1.08, 1.5  # R-hat on the hottest rung, and at the target with the ladder
_NUM_TRIALS = 48  # tempered transitions that test the ladder; fewer for a long one
_MAX_TRIAL_TRAJECTORIES = 2400


def add_heating(chains: PilotChains) -> bool:
    """Heat the chains until they mix, and give them that ladder; False if it does not join them."""
    hot = chains.on(chains.contour)
    steps: list[float] = []
    spreads, is_mixed = [], False
    while not is_mixed and len(steps) <= _MAX_HALVINGS:
        level = 0.5 ** len(steps)
        hot.run(12, FAST, level)
        draws = hot.run(48, SLOW, level)
        if steps and hot.has_run_away(np.median(chains.state.action.real)):
            break  # a heavy tail cannot be normalised when heated
        steps.append(np.quantile(hot.step_sizes, 0.3))
        spreads.append(level * np.median(draws.action.real.std(axis=1)))
        is_mixed = len(steps) > 1 and (compare(hot, draws).r_hat < _MIXED or is_past(hot.deadline))
    if not is_mixed:
        return False
    levels = -np.log(2) * np.arange(len(steps))
    lengths = np.log(2) * np.nan_to_num(np.add(spreads[1:], spreads[:-1]) / 2, posinf=0.0)
    # The log-weight of a walk out and back has a variance near 2 length^2 / gaps.
    count = int(np.clip(2 * lengths.sum() ** 2 + 2, 3, _MAX_RUNGS))
    ladder = np.pad(equalize(levels, lengths, count), (0, _MAX_RUNGS - count), mode="edge")
    step_sizes = np.exp(np.interp(-ladder, -levels, np.log(steps)))
    chains.heating = Heating(np.exp(ladder), np.int64(count), step_sizes)
    trials = min(_NUM_TRIALS, _MAX_TRIAL_TRAJECTORIES // (2 * count))
    states = [
        _transition(chains, chains.heating) for _ in range(trials) if not is_past(chains.deadline)
    ]
    if len(states) < 4:
        return False
    draws = Evaluation(*(np.stack(parts, axis=1) for parts in zip(*states, strict=True)))
    return compare(chains, draws).r_hat < _JOINED


@np.errstate(all="ignore")
def _transition(chains: PilotChains, heating: Heating) -> Evaluation:
    """A trajectory and one tempered transition of every chain, as `HMC` makes them."""
    chains.run(1)
    start, far = chains.state, int(heating.num_rungs) - 1
    ladder, log_weights, previous = heating.inverse_temperatures, np.zeros(len(start.action)), 0
    for rung in [*range(1, far), far, *range(far - 1, -1, -1)]:
        log_weights += (ladder[previous] - ladder[rung]) * chains.state.action.real
        for _ in range(2 * HOTTEST_STEPS if rung == far else rung > 0):
            chains.trajectory(
                np.full(len(log_weights), heating.step_sizes[rung]), float(ladder[rung])
            )
        previous = rung
    end, chains.state = chains.state, start
    chains.accept(end, log_weights)
    return chains.state
