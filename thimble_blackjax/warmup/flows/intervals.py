"""Chains on a worldvolume, which tune its step size and its weight over flow time."""

import math
from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.types import Positions, Reals
from thimble_blackjax.contours.worldvolume import Worldvolume
from thimble_blackjax.geometry.probe import probe
from thimble_blackjax.mcmc.worldvolume_hmc import WorldvolumeInfo
from thimble_blackjax.samplers.worldvolume import MAX_INTEGRATION_STEPS, trajectories
from thimble_blackjax.warmup import score
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.flows import potential, rounds
from thimble_blackjax.warmup.flows.flow_times import thimble_width
from thimble_blackjax.warmup.outcome import PilotRun
from thimble_blackjax.warmup.task import Task

MAX_FAILED_SHARE = 0.1  # of trajectories, on an interval that is chosen automatically
_TARGET_ACCEPTANCE = 0.75  # lower than elsewhere, since no step is short enough for a rim


class Interval(NamedTuple):
    """Chains on one worldvolume, and how they fared."""

    volume: Worldvolume
    positions: Positions  # (chain, draw, coordinate)
    step_size: float
    length: float  # of a trajectory
    slopes: Reals = np.empty((0, 2))  # flow times of draws, and their estimates of dW/dt
    phases: Reals = np.empty(0)  # of the draws on this interval, not reduced to one turn
    failed_share: float = 0.0
    is_spread: bool = False  # whether the chains came near both walls
    gain: float = 1.0  # of the average phase, over that at the lower wall
    work_left: float = math.inf  # if the latter were 1

    @property
    def is_sound(self) -> bool:
        return self.is_spread and self.failed_share <= MAX_FAILED_SHARE

    @property
    def average_phase(self) -> float:
        """Its modulus; zero unless the draws show it clearly."""
        size = float(abs(np.nanmean(np.exp(1j * self.phases))))
        return size if size**2 * len(self.phases) > rounds.CLEAR_PHASE**2 else 0.0

    @property
    def phase_variance(self) -> float:
        """Near the upper wall. It shows how far away a phase is that is too small to measure."""
        # Between neighbours in flow time, over which the mean drifts by whole turns.
        order = np.argsort(self.slopes[-len(self.phases) :, 0])
        changes = np.diff(self.phases[order[len(order) // 2 :]])
        return 0.0 if self.average_phase else float(np.nanmean(changes**2) / 2)


class Intervals:
    """Runs the chains, from the pilot's draws on the start plane, and counts the flowed vectors."""

    def __init__(self, task: Task, start: PilotRun) -> None:
        self.start, self.deadline, self.solves = start, task.deadline, 0
        self._rounds = rounds.Rounds(trajectories, 32, task.random)
        self._step_work = score.step_work(start.model, start.plane)
        self.width, limit, acceleration_limit = _scales(start)
        limit = given if isinstance(given := task.settings.speed_limit, float) else limit
        model, shift, blank = start.model, np.asarray(start.plane.shift), np.zeros(2)
        volume = Worldvolume(model, shift, blank, np.ones(1), limit, 1.0, blank, acceleration_limit)
        positions = np.insert(start.positions[: rounds.NUM_CHAINS, None], model.size, 0.1, axis=2)
        step_size = self.width / model.size**0.25
        self.first = Interval(volume, positions, step_size, self._length(start.positions))

    def _length(self, coordinates: Positions) -> float:
        """A trajectory that crosses the widest variable, within reason."""
        return float(np.clip(1.2 * coordinates.std(axis=0).max(), self.width, 6 * self.width))

    def widened(
        self, old: Interval, low: float, high: float, num_steps: int, may_give_up: bool = False
    ) -> Interval:
        """Move the chains, at the flow times they have, to another interval, and settle them."""
        walls, positions = np.array([low, high]), old.positions[:, -1:].copy()
        # Small enough to cross quickly, large enough that the turn at a wall is gentle.
        speed = math.sqrt(self.start.model.size) / self.width
        radius = np.float64(max(self.width, speed * (high - low) / 4))
        shares = (old.volume.flow_time(positions[..., -1]) - low) / (high - low)
        positions[..., -1] = radius * np.arccos(np.clip(1 - 2 * shares, -1, 0.99))
        volume = old.volume._replace(
            walls=walls,
            flow_steps=np.full(num_steps, 1 / num_steps),
            radius=radius,
            potential=potential.fit(old.slopes[:, 0], old.slopes[:, 1], walls),
        )
        # On other surfaces the old slopes were only a first guess.
        slopes = old.slopes if num_steps == len(old.volume.flow_steps) else old.slopes[:0]
        return self.settled(
            Interval(volume, positions, old.step_size, old.length, slopes), may_give_up
        )

    def settled(self, interval: Interval, may_give_up: bool = False) -> Interval:
        """Adjust the step size and the potential until the chains cover the interval."""
        volume, positions, step, length, slopes, phases = interval[:6]
        step_size, size = rounds.StepSize(step, _TARGET_ACCEPTANCE), volume.flat.size
        done: list[tuple[Positions, WorldvolumeInfo]] = []
        while len(done) < rounds.MAX_ROUNDS:
            states, info = self._rounds.run(positions, volume, step, length)
            done.append((states.position, info))
            # A slope needs two Jacobians: a large model can afford few of them.
            probes = np.vstack(states.position[:, :: -np.clip(size // 16, 2, 16)])
            pairs = zip(probes[:, :-1], volume.flow_time(probes[:, -1]).tolist(), strict=True)
            found = np.array([(t, *potential.slope_and_phase(volume, x, t)) for x, t in pairs])
            slopes, phases = np.vstack([slopes, found[:, :2]]), np.append(phases, found[:, 2])
            self.solves += int(info.flow_evaluations.sum()) + 2 * len(probes) * (size + 2)
            volume = volume._replace(
                potential=potential.fit(slopes[:, 0], slopes[:, 1], volume.walls)
            )
            if not self.start.is_normalisable:  # the start plane had no widths to offer
                length = (length + self._length(np.vstack(states.position)[:, :-1])) / 2
            step = step_size.update_from_round(info.acceptance_rate)
            step = float(np.clip(step, length / MAX_INTEGRATION_STEPS / 8, length))

            positions, info = rounds.joined(done[len(done) // 3 :])
            angles = abs(positions[..., -1]) / volume.radius
            acceptance = float(info.acceptance_rate.mean())
            failed_share = float(np.mean(info.is_unsolved | info.is_irreversible))
            is_spread = bool(min(np.mean(angles < 1), np.mean(angles > np.pi - 1)) > 0.1)
            is_over = is_spread and abs(acceptance - _TARGET_ACCEPTANCE) < 0.15
            if may_give_up and failed_share > MAX_FAILED_SHARE:  # a near miss may be chance
                is_over = failed_share > 1.5 * MAX_FAILED_SHARE
            if is_past(self.deadline) or (is_over and len(done) >= rounds.MIN_ROUNDS):
                break
        steps = info.flow_evaluations.mean() * (len(volume.flow_steps) + 1) / max(acceptance, 1e-9)
        gain = potential.gain(volume.potential)
        outcome = failed_share, is_spread, gain, score.work_left(steps * self._step_work, gain)
        return Interval(volume, positions, step, length, slopes, phases, *outcome)


@np.errstate(all="ignore")
def _scales(start: PilotRun) -> tuple[float, float, float | None]:
    """A typical variable's width, and the speed and acceleration that keep a coarse flow smooth."""
    model, root = start.model, math.sqrt(start.model.size)
    if not start.is_normalisable:  # such a weight falls only as far as the flow lasts
        width = float(thimble_width(start))
        return width, 10 * (2 * root + 3) / width, None
    fields = np.asarray(start.plane.embed(start.positions))
    gradients = probe(model, fields).gradient
    # By equipartition, a typical squared gradient is the sum of the action's curvatures.
    width = root / (float(np.nanmedian(np.linalg.norm(gradients, axis=1))) or 1.0)
    time = 1e-6 * width**2
    changes = probe(model, fields + time * gradients.conj()).gradient - gradients
    accelerations = np.linalg.norm(changes, axis=1) / time
    # Among many variables a zero shows in the gradient's norm only once a step would jump it and
    # fold the surface. It shows much earlier in the acceleration, which then has a long tail.
    limit = float(np.nanmedian(accelerations)) * (1.5 + 3 / root)
    is_worthwhile = model.size <= 32 or np.nanquantile(accelerations, 0.995) > 2 * limit
    return width, (2 * root + 3) / width, limit if is_worthwhile and limit else None
