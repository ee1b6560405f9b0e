"""A ladder of powers of the weight, for a start plane whose modes HMC cannot cross."""

import numpy as np

from thimble_blackjax.adaptation.ladder import equalize
from thimble_blackjax.adaptation.scouts import Scouts, is_past

_MAX_POWERS = 128
_MAX_HALVINGS = 16


def is_split(scouts: Scouts) -> bool:
    """Whether the scouts keep apart, in a short run and again in a long one."""
    return all(scouts.r_hat(scouts.run(rounds)) > limit for rounds, limit in ((2, 1.15), (16, 1.1)))


def add_ladder(scouts: Scouts) -> bool:
    """Heat the scouts until they mix, and give them that ladder; False if they never do."""
    positions, step_sizes = scouts.positions, scouts.step_sizes
    steps: list[float] = []
    spreads, mixed = [], False
    while not mixed and len(steps) <= _MAX_HALVINGS:
        power = 0.5 ** len(steps)
        scouts.run(1, gain=1.0, power=power)
        draws = scouts.run(4, gain=0.1, power=power)
        steps.append(np.quantile(scouts.step_sizes, 0.3))
        spreads.append(power * np.median(draws.action.real.std(axis=1)))
        mixed = len(steps) > 1 and (scouts.r_hat(draws) < 1.06 or is_past(scouts.deadline))
    levels = -np.log(2) * np.arange(len(steps))
    lengths = np.log(2) * np.nan_to_num(np.add(spreads[1:], spreads[:-1]) / 2, posinf=0.0)
    # The log-weight of a walk out and back has a variance near 2 length^2 / gaps.
    count = int(np.clip(2 * lengths.sum() ** 2 + 2, 3, _MAX_POWERS))
    ladder = np.pad(equalize(levels, lengths, count), (0, _MAX_POWERS - count), mode="edge")
    scouts.positions, scouts.step_sizes = positions, step_sizes
    scouts.tuning |= {
        "plane_powers": np.exp(ladder),
        "plane_num_powers": np.int64(count),
        "plane_step_sizes": np.exp(np.interp(-ladder, -levels, np.log(steps))),
    }
    return mixed and scouts.r_hat(scouts.run(24)) < 1.5
