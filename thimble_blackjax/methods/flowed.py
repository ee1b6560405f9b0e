"""The warm-up of each method that carries the flow's Jacobian."""

from typing import Any

import jax
import numpy as np

from thimble_blackjax import _sizes
from thimble_blackjax.adaptation import flow_time, rungs
from thimble_blackjax.adaptation.census import census, is_one_thimble
from thimble_blackjax.adaptation.population import Level, Member, Population
from thimble_blackjax.adaptation.survey import Survey, note
from thimble_blackjax.mcmc import surface_steps
from thimble_blackjax.methods.plan import Plan
from thimble_blackjax.methods.settings import Settings
from thimble_blackjax.model import FlatModel

# The protocol of arXiv:1703.02414.
_PAPER_RUNGS, _PAPER_RUNG_STEPS, _PAPER_LOCAL_STEPS = 1600, 10, 1000

_FALLBACK = note(
    "transport_fallback",
    "The flowed surface is not a graph over the start plane, so the tempering keeps each point's "
    "start fixed instead. That is valid, but moves between thimbles are far rarer.",
    'Lower flow_time, or pass flow_time="auto".',
)


def warm_up(
    flat: FlatModel,
    random: np.random.Generator,
    settings: Settings,
    survey: Survey,
    deadline: float | None,
) -> Plan | None:
    """Tune ``settings.method``; None if flow_time is "auto" and the plane is the better choice."""
    _sizes.FLOW.check("model", flat.size)
    is_classic = settings.method in ("paper", "local")
    limit = None if is_classic and settings.speed_limit == "auto" else settings.speed_limit
    step_fn = surface_steps.random_walk if settings.method == "paper" else surface_steps.langevin
    tuning = flow_time.flow_tuning(flat, survey, limit)
    if settings.speed_limit is None and not is_classic:
        tuning["tolerance"] = np.float64(1e-8)  # for the transport to reach most of each rim
    population = Population(flat, tuning, step_fn, random, deadline)

    if settings.flow_time == "auto":
        levels = flow_time.climb_to_best(population, survey)
        if not levels:
            return None
    elif settings.method == "local":
        levels = []
    else:
        levels = flow_time.climb_to(population, survey, settings.flow_time)
    target = levels[-1].flow_time if levels else settings.flow_time
    notes = [_FALLBACK] if tuning["keep_start"] and not is_classic else []
    if settings.method == "tempered" and settings.ladder is None and survey.normalisable:
        # A long way to the plane is wasted if there is no other thimble to move to.
        is_long = rungs.length(levels) > rungs.SHORT_LENGTH and settings.num_rungs is None
        if is_long and is_one_thimble(flat, survey, levels[-1], tuning["width"]):
            levels = levels[min(1, len(levels) - 2) :]
    if settings.method == "local":
        states = _local(population, settings, target)
    elif settings.method == "parallel":
        states = _parallel(population, settings, levels)
    else:
        states = _tempered(population, settings, levels)

    report = {"flow_time": target, "notes": notes, "warmup_flow_evaluations": population.num_solves}
    if survey.normalisable and tuning["keep_start"]:  # else the cheap transitions meet them all
        report["thimbles"] = census(flat, survey)
    if is_classic:  # neither takes HMC steps on the plane
        tuning = {name: value for name, value in tuning.items() if not name.startswith("plane_")}
    return Plan(settings.method, tuning, states, report)


def _stack(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _starts(level: Level, count: int) -> list[Member]:
    return [level.members[index % len(level.members)] for index in range(count)]


def _ladder(settings: Settings, levels: list[Level]) -> np.ndarray:
    floor, target = levels[0].flow_time, levels[-1].flow_time
    if settings.ladder is not None:
        if settings.ladder[-1] == 0 < floor:
            raise ValueError(
                "ladder ends at 0, where this weight does not decay and cannot be sampled; end "
                f"it near {floor:.2g}, or leave it out."
            )
        return np.array(settings.ladder)
    if settings.method == "paper":
        return np.linspace(target, floor, settings.num_rungs or _PAPER_RUNGS)
    return rungs.space(levels, settings.num_rungs, for_swaps=settings.method == "parallel")


def _tempered(population: Population, settings: Settings, levels: list[Level]) -> dict[str, Any]:
    ladder, tuning = _ladder(settings, levels), population.tuning
    if settings.method == "paper":
        rung_steps, local_steps = _PAPER_RUNG_STEPS, _PAPER_LOCAL_STEPS
        tuning["keep_start"] = np.True_
    else:
        rung_steps = 1 if len(ladder) == 2 and ladder[-1] == 0 else 4
        local_steps = rungs.num_local_steps(levels, ladder)
    tuning |= rungs.rung_tuning(levels, ladder, settings.num_rung_steps or rung_steps)
    tuning["num_local_steps"] = np.int64(settings.num_local_steps or local_steps)
    return _stack([member.point._asdict() for member in _starts(levels[-1], settings.num_chains)])


def _parallel(population: Population, settings: Settings, levels: list[Level]) -> dict[str, Any]:
    ladder = _ladder(settings, levels)
    num_steps = settings.num_rung_steps or settings.num_local_steps or 3
    population.tuning |= rungs.rung_tuning(levels, ladder, num_steps, padded=False)

    def replica(chain: int, time: float, step_size: float) -> Any:
        nearest = min(levels, key=lambda level: abs(level.flow_time - time))
        for member in _starts(nearest, chain + len(nearest.members))[chain:]:
            start, height, _, _ = population.advance(member.base, time, step_size, 5)
            if np.isfinite(height):
                return start.point
        raise ValueError(f"ladder holds {time:g}, where every flow diverges; lower that rung.")

    pairs = list(zip(ladder, population.tuning["step_sizes"], strict=True))
    chains = [_stack([replica(c, *pair) for pair in pairs]) for c in range(settings.num_chains)]
    return _stack(chains)._asdict() | {"headings": np.zeros((len(chains), len(ladder)), int)}


def _local(population: Population, settings: Settings, target: float) -> dict[str, Any]:
    """Every chain starts at the initial position, and so on its thimble."""
    population.tuning["keep_start"] = np.True_
    level: Any = population.on_plane(np.tile(population.flat.start, (32, 1)))
    for num_steps in (10, 30):
        level = level and population.climb(level, target, num_steps, reweight=False)
    if level is None:
        raise ValueError(
            f'initial_position diverges before flow_time={target:g}, and method="local" starts '
            "there; move it nearer to a critical point, or lower flow_time."
        )
    population.tuning |= {
        "flow_time": np.float64(target),
        "step_size": np.float64(level.step_size),
        "num_local_steps": np.int64(settings.num_local_steps or 10),
    }
    return _stack([member.point._asdict() for member in _starts(level, settings.num_chains)])
