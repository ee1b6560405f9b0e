"""Chains spread over a team. Process 0 warms up, decides and saves; the others only draw."""

from collections.abc import Callable
from contextlib import ExitStack, closing, suppress

import jax
import numpy as np

from thimble_blackjax._core.types import Json
from thimble_blackjax.measure.base import measuring_chains
from thimble_blackjax.measure.own.recorder import GivenContours, TrainedContours
from thimble_blackjax.model.model import Model
from thimble_blackjax.results.description import describe, differences
from thimble_blackjax.run import interrupts
from thimble_blackjax.run.distributed import Team, error_message, raise_if_error
from thimble_blackjax.samplers.chains import Chains, Segment, seed_keys
from thimble_blackjax.storage.plans import Plan
from thimble_blackjax.warmup.settings import Settings


def _share(plan: Plan, rank: int, size: int) -> np.ndarray:
    """The chains of one process: consecutive ones, so that results join end to end."""
    num_chains = len(next(iter(plan.states.values())))
    return np.array_split(np.arange(num_chains), size)[rank]


def _own_chains(team: Team, model: Model, settings: Settings, plan: Plan, seed: int) -> Chains:
    indices, recorders = _share(plan, team.rank, team.size).tolist(), plan.tuning.measurements
    if given := settings.given_contours:
        recorders += (GivenContours(tuple(given.values()), tuple(given)),)
    needs_complex = any(isinstance(x, GivenContours | TrainedContours) for x in recorders)
    setup = plan.tuning.setup(model.flat, settings.contour, settings.moves, needs_complex)
    return measuring_chains(setup, recorders, plan.states, seed_keys(seed)[1], indices)


class TeamChains:
    """Process 0's view of all the chains. Signals that reach the others go into ``signals``."""

    def __init__(
        self,
        team: Team,
        model: Model,
        settings: Settings,
        plan: Plan,
        seed: int,
        signals: list[int],
    ) -> None:
        self._team, self._signals = team, signals
        self._helpers = [rank for rank in team.others if _share(plan, rank, team.size).size]
        self._unread = dict.fromkeys(self._helpers, 0)
        if self._helpers:
            team.send(self._helpers, {"plan": plan.to_stored(), "run": describe(model, seed=seed)})
        self._own = _own_chains(team, model, settings, plan, seed)
        self.capacity = self._own.capacity

    def _reply(self, rank: int) -> Json:
        self._unread[rank] -= 1
        return self._team.receive(rank)

    def submit(self, first: int, count: int) -> Callable[[], Segment]:
        """Queue the next ``count`` draws of every chain; the function returned waits for them."""
        self._team.send(self._helpers, {"draws": [first, count]})
        for rank in self._helpers:
            self._unread[rank] += 1
        own = self._own.submit(first, count)

        def collect() -> Segment:
            shares = [own()]
            for rank in self._helpers:
                reply = raise_if_error(self._reply(rank))
                self._signals.extend(reply["signals"])
                shares.append(Segment(*reply["segment"]))
            records, states = jax.tree.map(
                lambda *rows: np.concatenate(rows), *(share[:2] for share in shares)
            )
            return Segment(records, states, max(share.seconds for share in shares))

        return collect if self._helpers else own

    def close(self) -> None:
        """Stop, and read the replies still owed, which the next run would mistake for its own."""
        self._own.close()
        with suppress(ConnectionError):
            for rank in self._helpers:
                while self._unread[rank]:
                    self._reply(rank)


def serve(team: Team, model: Model, settings: Settings, seed: int, *, checkpointed: bool) -> Json:
    """Draw what process 0 asks for, and return its last message."""
    failure = None
    with ExitStack() as stack:
        while "outcome" not in (order := raise_if_error(team.receive(0))):
            try:
                if "plan" in order:
                    signals = stack.enter_context(interrupts.deferred(terminate=checkpointed))
                    if differences(order["run"], describe(model, seed=seed)):
                        raise ValueError(
                            f"Process {team.rank} has another model or seed than process 0; "
                            "make the same call in every process."
                        )
                    plan = Plan.from_stored(order["plan"])
                    chains = _own_chains(team, model, settings, plan, seed)
                    stack.enter_context(closing(chains))
                elif failure is None:
                    segment = chains.submit(*order["draws"])()
                    team.send([0], {"segment": segment, "signals": signals})
            except Exception as error:  # process 0 saves what it has, then tells everyone
                failure = error
            if failure is not None and "draws" in order:
                team.send([0], error_message(failure))
    return order
