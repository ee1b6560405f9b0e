"""Warm-up of Worldvolume HMC: the step size, the weight over flow time, and the interval."""

import math
from typing import NamedTuple

import jax
import numpy as np

from thimble_blackjax._core.compiling import jit
from thimble_blackjax.contours import Plane
from thimble_blackjax.contours.binding import fields_on
from thimble_blackjax.contours.worldvolume import MAX_FLOW_STEPS, Worldvolume
from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.geometry.obstacle import Obstacle, Paths
from thimble_blackjax.mcmc.worldvolume_hmc import WorldvolumeInfo
from thimble_blackjax.samplers.base import Setup
from thimble_blackjax.samplers.worldvolume import (
    MAX_INTEGRATION_STEPS,
    WorldvolumeHMC,
    trajectories,
)
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup import score
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.flows import worldvolume_potential
from thimble_blackjax.warmup.flows.flow_paths import FlowLimit
from thimble_blackjax.warmup.flows.flow_times import thimble_width
from thimble_blackjax.warmup.flows.oscillatory import are_joined, unjoined
from thimble_blackjax.warmup.flows.worldvolume_scales import scales_of
from thimble_blackjax.warmup.notes import Note, note
from thimble_blackjax.warmup.outcome import PilotRun, Tuned
from thimble_blackjax.warmup.settings import Settings

_MAX_FAILED_SHARE = 0.1  # of trajectories, on an interval that is chosen automatically
_TARGET_ACCEPTANCE = 0.75
_MAX_FAILED_FIXED_SHARE = 0.2  # on one that the user chose, before it is reported
_NUM_CHAINS = 4
_ROUND = 32  # trajectories of one chain between two adjustments
_MIN_ROUNDS, _MAX_ROUNDS = 4, 12
_MAX_STAGES = 12
# Flow times in units of the inverse curvature of the action.
_FIRST_TIMES = (0.1, 0.02, 0.004)  # the first that is sound
_FIRST_OSCILLATORY_TIME = 0.8
_EULER_STEP = 0.2
_GOOD_PHASE = 0.7  # a longer flow could gain too little
_CLEAR_PHASE = 6.0  # errors from zero, were the draws independent
_LOWER_WALL = 0.25  # of the upper one, when the start plane cannot be sampled


class Pilot(NamedTuple):
    """Chains on a worldvolume, and how they fared."""

    volume: Worldvolume
    positions: np.ndarray
    step_size: float
    trajectory_length: float
    times: np.ndarray = np.empty(0)  # flow times of draws, and their estimates of dW/dt
    slopes: np.ndarray = np.empty(0)
    phases: np.ndarray = np.empty(0)  # exp(i phase) of the draws on this interval
    acceptance: float = 0.0
    failed_share: float = 0.0
    cost: float = math.inf  # gradients for each accepted trajectory
    is_spread: bool = False  # whether the chains came near both walls

    @property
    def is_sound(self) -> bool:
        return self.is_spread and self.failed_share <= _MAX_FAILED_SHARE

    @property
    def average_phase(self) -> float:
        """Its modulus; zero unless the draws show it clearly."""
        size = abs(np.nanmean(self.phases)) if len(self.phases) else 0.0
        return float(size) if size**2 * len(self.phases) > _CLEAR_PHASE**2 else 0.0

    @property
    def log_gain(self) -> float:
        return worldvolume_potential.log_gain(self.volume.potential)

    @property
    def log_efficiency(self) -> float:
        """Inverse variance for a given cost, up to a constant."""
        return 2 * self.log_gain - math.log(self.cost)


_trajectories = jit(trajectories)


class Tuner:
    """Runs pilot chains from ``coordinates`` (draws on the start plane), and counts their cost."""

    def __init__(
        self,
        rng_key: jax.Array,
        model: FlatModel,
        shift: np.ndarray,
        coordinates: np.ndarray,
        *,
        oscillatory_width: float | None,
        speed_limit: float | None = None,
        deadline: float | None = None,
    ) -> None:
        self.flow_evaluations = 0
        self._rng_key, self._deadline = rng_key, deadline
        self._normalisable = oscillatory_width is None
        scales = scales_of(model, coordinates + 1j * shift, oscillatory_width)
        self._speed, self._width = scales.speed, scales.width
        limit = scales.speed_limit if speed_limit is None else speed_limit
        volume = Worldvolume(
            model,
            shift,
            np.zeros(2),
            np.ones(1),
            limit,
            1.0,
            np.zeros(1),
            scales.acceleration_limit,
        )
        self.latest = volume
        self._start = Pilot(
            volume,
            np.pad(
                np.resize(coordinates, (_NUM_CHAINS, model.size)),
                ((0, 0), (0, 1)),
                constant_values=0.1,
            ),
            step_size=self._width / model.size**0.25,
            trajectory_length=self._length(coordinates),
        )

    def reach(self, flow_time: float) -> Pilot:
        """Tune for a given upper wall, widening the interval gradually."""
        needed = flow_time / self._width**2 / _EULER_STEP
        num_steps = min(math.ceil(needed), MAX_FLOW_STEPS)
        low = 0.0 if self._normalisable else _LOWER_WALL * flow_time
        pilot = self._start
        for left in range(min(int(math.log2(max(needed, 1))), _MAX_STAGES), -1, -1):
            high = low + (flow_time - low) / 2**left
            pilot = self._settle(self._widen(pilot, low, high, num_steps))
        return self._settle(pilot)

    def choose(self, average_phase: float) -> Pilot:
        """Double the upper wall, with more Euler steps if need be, for as long as that pays.

        ``average_phase`` is that of the start plane, or 0 if it is too small to tell.
        """
        if self._normalisable:
            for time_scale in _FIRST_TIMES:
                best = self._widen(self._start, 0.0, time_scale * self._width**2, 1)
                best = self._settle(best, may_give_up=True)
                if best.is_sound or is_past(self._deadline):
                    break
        else:
            best = self.reach(_FIRST_OSCILLATORY_TIME * self._width**2)
        for _ in range(_MAX_STAGES):
            (low, high), num_steps = np.asarray(best.volume.walls), len(best.volume.flow_steps)
            # The phase cannot exceed 1, which bounds the gain; more steps must repay their cost.
            room = -math.log(average_phase) - best.log_gain if average_phase else math.inf
            if best.average_phase:
                room = math.log(_GOOD_PHASE / best.average_phase)
            for steps, needed in ((num_steps, 0.05), (2 * num_steps, 0.7)):
                if is_past(self._deadline) or steps > MAX_FLOW_STEPS or room < needed:
                    return self._settle(best)
                trial = self._settle(self._widen(best, low, 2 * high, steps), may_give_up=True)
                if trial.is_sound and trial.log_efficiency > best.log_efficiency:
                    best = trial
                    break
                if trial.is_sound:  # nothing that shorter steps would mend
                    return self._settle(best)
            else:
                break
        return self._settle(best)

    def starts(self, pilot: Pilot, num_chains: int) -> np.ndarray:
        """Positions for any number of chains, a round apart on the pilot chains."""
        found = [pilot.positions]
        while len(found) * len(pilot.positions) < num_chains:
            found.append(self._run(pilot._replace(positions=found[-1]))[0][:, -1])
        return np.concatenate(found)[:num_chains]

    def _length(self, coordinates: np.ndarray) -> float:
        """A trajectory that crosses the widest variable, within reason."""
        return float(np.clip(1.2 * coordinates.std(axis=0).max(), self._width, 6 * self._width))

    def _widen(self, pilot: Pilot, low: float, high: float, num_steps: int) -> Pilot:
        """Move the chains, at the flow times they have, to another interval."""
        old, walls = pilot.volume, np.array([low, high])
        # Small enough to cross quickly, large enough that the turn at a wall is gentle.
        radius = np.float64(max(self._width, self._speed * (high - low) / 4))
        times = np.asarray(old.flow_time(pilot.positions[:, -1]))
        cosines = np.clip(1 - 2 * (times - low) / (high - low), -1, 0.99)
        volume = old._replace(
            walls=walls,
            flow_steps=np.full(num_steps, 1 / num_steps),
            radius=radius,
            potential=worldvolume_potential.fit(pilot.times, pilot.slopes, walls),
        )
        positions = np.column_stack([pilot.positions[:, :-1], radius * np.arccos(cosines)])
        pilot = pilot._replace(volume=volume, positions=positions, phases=np.empty(0))
        if num_steps != len(old.flow_steps):  # other surfaces: their slopes were a first guess
            pilot = pilot._replace(times=np.empty(0), slopes=np.empty(0))
        return pilot

    def _settle(self, pilot: Pilot, may_give_up: bool = False) -> Pilot:
        """Adjust the step size and the potential until the chains cover the interval."""
        rounds: list[tuple[np.ndarray, WorldvolumeInfo]] = []
        while len(rounds) < _MAX_ROUNDS:
            visited, info = self._run(pilot)
            rounds.append((visited, info))
            pilot = self._adjust(pilot, visited, info, gain=2 / math.sqrt(len(rounds)))
            recent = rounds[len(rounds) // 3 :]
            visited, info = jax.tree.map(lambda *parts: np.concatenate(parts), *recent)
            angles = np.abs(visited[..., -1]) / pilot.volume.radius
            acceptance = float(info.acceptance_rate.mean())
            gradients = info.flow_evaluations.mean() * (len(pilot.volume.flow_steps) + 1)
            pilot = pilot._replace(
                acceptance=acceptance,
                failed_share=float(np.mean(info.is_unsolved | info.is_irreversible)),
                cost=gradients / max(acceptance, 1e-9),
                is_spread=min(np.mean(angles < 1), np.mean(angles > np.pi - 1)) > 0.1,
            )
            settled = pilot.is_spread and abs(acceptance - _TARGET_ACCEPTANCE) < 0.15
            hopeless = may_give_up and pilot.failed_share > 1.5 * _MAX_FAILED_SHARE
            if is_past(self._deadline) or ((settled or hopeless) and len(rounds) >= _MIN_ROUNDS):
                break
        return pilot

    def _run(self, pilot: Pilot) -> tuple[np.ndarray, WorldvolumeInfo]:
        """One round of every chain: the positions visited, and the infos."""
        self._rng_key, round_key = jax.random.split(self._rng_key)
        keys = jax.random.split(round_key, (len(pilot.positions), _ROUND))
        arguments = (pilot.volume, np.float64(pilot.step_size), pilot.trajectory_length)
        chains = [
            _trajectories(own, position, *arguments)
            for own, position in zip(keys, pilot.positions, strict=True)
        ]
        states, info = jax.tree.map(lambda *parts: np.stack(parts), *chains)
        self.flow_evaluations += int(info.flow_evaluations.sum())
        return states.position, info

    def _adjust(
        self, pilot: Pilot, visited: np.ndarray, info: WorldvolumeInfo, gain: float
    ) -> Pilot:
        volume, size = pilot.volume, pilot.volume.flat.size
        # A slope needs two Jacobians: a large model can afford few of them.
        stride = int(np.clip(size // 16, 2, _ROUND // 2))
        probes = visited[:, stride - 1 :: stride].reshape(-1, size + 1)
        times = np.asarray(volume.flow_time(probes[:, -1]))
        pairs = zip(probes[:, :-1], times, strict=True)
        latest, phases = zip(
            *(worldvolume_potential.slope_and_phase(volume, *pair) for pair in pairs), strict=True
        )
        self.flow_evaluations += 2 * len(probes) * (size + 2)
        times, slopes = np.append(pilot.times, times), np.append(pilot.slopes, latest)
        # The median, so that one chain in a tight corner does not slow all the others.
        acceptance = np.median(info.acceptance_rate.mean(axis=1))
        step_size = pilot.step_size * math.exp(gain * (acceptance - _TARGET_ACCEPTANCE))
        length = pilot.trajectory_length
        if not self._normalisable:  # the start plane had no widths to offer
            length = (length + self._length(visited[..., :-1].reshape(-1, size))) / 2
        return pilot._replace(
            volume=volume._replace(
                potential=worldvolume_potential.fit(times, slopes, volume.walls)
            ),
            positions=visited[:, -1],
            step_size=float(np.clip(step_size, length / MAX_INTEGRATION_STEPS / 8, length)),
            trajectory_length=length,
            times=times,
            slopes=slopes,
            phases=np.append(pilot.phases, phases),
        )


class _EulerLimit(FlowLimit):
    """The limit for the worldvolume's own surfaces, which only resemble the flow's."""

    def __init__(self, guard: Guard, start: PilotRun, tuner: Tuner) -> None:
        super().__init__(guard, start, None)
        self._tuner = tuner

    def paths(self, flow_time: float) -> Paths:
        volume = self._tuner.latest

        def corners(positions: np.ndarray) -> np.ndarray:
            surfaces = (volume.surface(np.float64(time)) for time in np.linspace(0, flow_time, 5))
            return np.stack([fields_on(s, volume.flat, positions) for s in surfaces], axis=1)

        return corners


def draw_work(pilot: PilotRun) -> float:
    """Of one independent draw, roughly: some 400 flowed vectors, and a Jacobian."""
    model = pilot.model
    return (400 + model.size) * score.step_work(model, Plane(np.zeros(model.size)))


def tune(
    start: PilotRun,
    settings: Settings,
    guard: Guard,
    random: np.random.Generator,
    deadline: float | None,
    to_beat: float = math.inf,
) -> Tuned | Obstacle | None:
    """Tune the interval (if flow_time is "auto"), its weight and the step size.

    If it leaves more work than ``to_beat``, return what limited it, or None. The start plane's
    phase may be too small to measure, so both scores take it for 1.
    """
    speed_limit, flow_time = settings.speed_limit, settings.fixed_flow_time
    least_efficiency = None
    if to_beat < math.inf:
        least_efficiency = math.log(score.step_work(start.model, start.plane) / to_beat)
    tuner = Tuner(
        jax.random.key(random.integers(2**62)),
        start.model,
        np.asarray(start.plane.shift),
        start.positions,
        oscillatory_width=None if start.is_normalisable else thimble_width(start),
        speed_limit=None if isinstance(speed_limit, str) else speed_limit,
        deadline=deadline,
    )
    pilot = tuner.choose(start.average_phase) if flow_time is None else tuner.reach(flow_time)
    tuner.latest, limit = pilot.volume, _EulerLimit(guard, start, tuner)
    if flow_time is not None:
        limit.check(flow_time)
    while (
        flow_time is None
        and (safe := limit.shortened(float(pilot.volume.walls[1]))) < pilot.volume.walls[1]
    ):
        if not safe and least_efficiency is not None:
            return limit.obstacle
        limit.check(safe or float(pilot.volume.walls[1]))
        pilot = tuner.reach(safe)
        tuner.latest = pilot.volume
    if least_efficiency is not None and not (
        pilot.is_sound and pilot.log_efficiency > least_efficiency
    ):
        return limit.obstacle
    volume = pilot.volume
    low, high = np.asarray(volume.walls)
    sampler = WorldvolumeHMC(
        low, volume.radius, volume.potential, pilot.step_size, pilot.trajectory_length
    )
    states = {"position": tuner.starts(pilot, settings.num_chains)}
    report = {
        "flow_time": float(high),
        "notes": _notes(pilot) + ([] if are_joined(start, low) else [unjoined(start, low)]),
        "warmup_flow_evaluations": tuner.flow_evaluations,
    }
    return Tuned(Setup(start.model, volume.surface(high), sampler), states, report)


def _notes(pilot: Pilot) -> list[Note]:
    notes = []
    if not pilot.is_spread:
        message = (
            "The pilot chains did not cross the interval of flow time, so they may be trapped."
        )
        remedy = 'Lower flow_time, allow the warm-up more time, or use method="tempered".'
        notes.append(note("flow_time_not_crossed", message, remedy))
    if pilot.failed_share > _MAX_FAILED_FIXED_SHARE:
        message = (
            f"Constraint solves failed in {pilot.failed_share:.0%} of pilot trajectories. Each is "
            "a rejection, but so many can keep the chains from the rims of thimbles."
        )
        remedy = 'Lower flow_time, or pass flow_time="auto".'
        notes.append(note("failed_solves", message, remedy))
    return notes
