"""The stage of warm-up that only an integral needs: pilot draws, and a bridge tuned on them."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import jax
import numpy as np

from thimble_blackjax._core.labels import override, plain
from thimble_blackjax._core.precision import float64
from thimble_blackjax._core.types import Json, PRNGKey
from thimble_blackjax.geometry.zero_modes import fix_zero_modes
from thimble_blackjax.measure.base import Measurement
from thimble_blackjax.measure.integral.annealing import Jumping
from thimble_blackjax.measure.integral.bridge import Bridge
from thimble_blackjax.measure.integral.reading import INTEGRAL, LOG_INTEGRAL, IntegralReading
from thimble_blackjax.measure.integral.tuning import stand_in, tune_bridge
from thimble_blackjax.model.model import Model
from thimble_blackjax.samplers.base import Setup
from thimble_blackjax.samplers.chains import Arrays, Chains, segments
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.outcome import Tuned

# Enough to show a part of the domain that the few chains of a run would all miss.
_NUM_CHAINS, _NUM_FLOW_CHAINS = 32, 16
# Draws of each chain: without a flow, for each variable, with a flow, and when time is short.
_PLANE_DRAWS, _DRAWS_PER_VARIABLE, _FLOW_DRAWS, _FEWEST_DRAWS = 96, 2, 40, 8
_MAX_NUMBERS, _MAX_SOLVES = 2**22, 2**19
_SETTLING = 0.2  # the share of the draws that is left out
_KEPT = ("point", "phase", "log_weight", "flow_evaluations")


def _pilot(chains: Chains, setup: Setup, deadline: float | None) -> tuple[Arrays, Arrays]:
    """The records of a short run, without its start; and the states at its end."""
    parts, size = [chains.submit(0, 1)()], setup.model.size
    if isinstance(setup.sampler, HMC):
        wanted = max(_PLANE_DRAWS, _DRAWS_PER_VARIABLE * size)
        count = max(min(wanted, _MAX_NUMBERS // (_NUM_CHAINS * size)), _FLOW_DRAWS)
    else:
        affordable = _MAX_SOLVES // max(parts[0].records["flow_evaluations"].sum(), 1)
        wanted = max(_FLOW_DRAWS, _DRAWS_PER_VARIABLE * size)
        count = int(np.clip(affordable, _FEWEST_DRAWS, wanted))
    done = 1
    for segment in segments(chains, done, count, lambda _: count):
        parts.append(segment._replace(records={key: segment.records[key] for key in _KEPT}))
        done += segment.num_draws
        if done >= _FEWEST_DRAWS and is_past(deadline):
            break
    records = {key: np.concatenate([part.records[key] for part in parts], axis=1) for key in _KEPT}
    return {key: x[:, int(_SETTLING * done) :] for key, x in records.items()}, parts[-1].states


class Integration(Measurement):
    stage, reading, num_chains, time_share = "bridge", IntegralReading(), _NUM_CHAINS, 0.3

    @float64()
    def described(self, model: Model, description: Json) -> Json:
        remedy = "for a ratio of two integrals, sample the observable exp(action - other_action)."
        model.flat.space.refuse_curved("integrate", remedy)
        if taken := sorted(set(model.observables) & set(self.reading.names(model.observables))):
            raise ValueError(
                f"observables may not hold {taken[0]!r}, which is reported; rename it."
            )
        # An open zero mode cancels in ratios, but not here.
        directions = None if "convergent" in model.assume else fix_zero_modes(model.flat).zero_modes
        if directions is not None:
            index = np.argmax(abs(directions[0] * model.flat.widths))
            raise ValueError(
                f"action gives an integral that diverges: the weight does not fall along a "
                f"direction that moves variable {index}; give that variable a period or bounds, or "
                "fix the gauge." + override("convergent")
            )
        known = model.exact_log_integral
        return description | {
            "settings": description["settings"] | {INTEGRAL: True},
            "exact": description["exact"] | ({} if known is None else {LOG_INTEGRAL: plain(known)}),
        }

    def fit(self, tuned: Tuned, rng_key: PRNGKey, deadline: float | None) -> tuple[Bridge, Tuned]:
        draw_key, bridge_key = (jax.random.fold_in(rng_key, index) for index in (1, 2))
        setup, is_hmc = tuned.setup, isinstance(tuned.setup.sampler, HMC)
        count = _NUM_CHAINS if is_hmc else _NUM_FLOW_CHAINS
        drawing, starts, likely = setup, tuned.states, stand_in(setup)
        if likely is not None and is_hmc:
            # The run will jump. A pilot that could, but never does, shares its compiled code.
            jumping = Jumping(setup.sampler, likely.annealing, np.float64(0))
            drawing, starts = setup._replace(sampler=jumping), {"position": starts["position"]}
        with ThreadPoolExecutor(1) as pool:
            if likely is not None:  # to compile the passes meanwhile
                point = np.zeros((1, len(likely.windows.period)))
                pool.submit(
                    float64()(likely.log_weights), setup, bridge_key, 0, np.arange(1), point
                )
            chains = Chains(
                drawing,
                starts,
                draw_key,
                range(count),
                lambda _, __, raw: {"point": raw.point.copy()},
            )
            with closing(chains):
                pilot, ends = _pilot(chains, setup, deadline)
        bridge, overlap = tune_bridge(setup, pilot, bridge_key, deadline)
        states = {
            name: np.concatenate([values, tuned.states[name][count:]])
            for name, values in ends.items()
            if name == "position" or not bridge.jump_share  # a jump outdates what HMC keeps of it
        }
        report = {"bridge": {"num_steps": int(bridge.schedule.num_steps), "overlap": overlap}}
        return bridge, tuned._replace(states=states, report=tuned.report | report)
