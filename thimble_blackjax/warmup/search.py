"""The search over a table of candidates, which ends when trying costs more than it can save."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from thimble_blackjax.geometry.obstacle import Obstacle
from thimble_blackjax.warmup import score
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.outcome import PilotRun, Tuned
from thimble_blackjax.warmup.pilot.chains import PilotChains
from thimble_blackjax.warmup.settings import Settings
from thimble_blackjax.warmup.task import Task
from thimble_blackjax.warmup.training.trainer import Training


class Best(NamedTuple):
    """Where a search stands."""

    pilot: PilotRun  # on the best contour without a flow
    plane: PilotRun  # on the plane from which flows start
    chains: PilotChains | None = None  # on that contour, if its weight decays
    plane_chains: PilotChains | None = None
    training: Training | None = None  # if that contour may be trained further
    obstacle: Obstacle | None = None  # the last thing that kept a contour short
    flow: Tuned | None = None  # a flow that has won, which ends the search


class Offer(NamedTuple):
    """What is known of a candidate before it is tried."""

    price: float  # the work of trying it, compilation included
    draw_work: float  # of one independent draw on it, at best
    average_phase: float  # at best


class Candidate(NamedTuple):
    """One row of the table. ``attempt`` returns what it was given if the candidate loses."""

    name: str
    applies: Callable[[PilotRun, Settings], bool]
    offer: Callable[[PilotRun], Offer] | None  # None for a step that is never left out
    attempt: Callable[[Task, Best], Best]


def can_pay(offer: Offer, pilot: PilotRun) -> bool:
    """Whether the work that a candidate could save is more than its price."""
    hoped = score.work_left(offer.draw_work, offer.average_phase, pilot.num_draws)
    return pilot.work_left - hoped > offer.price


def search(task: Task, best: Best, table: Iterable[Candidate]) -> Best:
    """Try the candidates in turn, each against the best before it."""
    for _, applies, offer, attempt in table:
        pilot = best.pilot
        if best.flow is not None or not applies(pilot, task.settings):
            continue
        is_needed = offer is None or not pilot.is_normalisable
        if is_needed or (offer and not is_past(task.deadline) and can_pay(offer(pilot), pilot)):
            best = attempt(task, best)
    return best
