"""Short HMC chains that run side by side on the host, and tune the sampler as they go.

The leapfrog is NumPy's and not BlackJAX's, so that the action is compiled once for every contour
and temperature tried. `window_adaptation` takes 3 to 6 s for each, and these chains under half a
second. Step sizes follow the acceptance at a fixed gain, which after 45 trajectories leaves half
the scatter of dual averaging, and needs no restart when the contour moves. `adaptation.py` among
the benchmarks measures both.
"""

import copy
import math

import jax
import numpy as np

from thimble_blackjax._core.compiling import jit
from thimble_blackjax._core.types import Positions, Reals
from thimble_blackjax.contours import Contour
from thimble_blackjax.domains.space import Space
from thimble_blackjax.geometry.lattice import Lattice, find_lattice
from thimble_blackjax.geometry.probe import batch_size, probe
from thimble_blackjax.mcmc.refined_hmc import MAX_REFINEMENTS
from thimble_blackjax.samplers.hmc import HMC, Heating, Stretch, jitter
from thimble_blackjax.samplers.jumps import Modes
from thimble_blackjax.samplers.moves import Move
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup import score
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.pilot.density import (
    ActionFn,
    Evaluation,
    evaluate,
    evaluate_at,
    on_rows,
)

TARGET_ACCEPTANCE = 0.8
# How fast a step size follows the acceptance: from scratch, while settling, and once settled.
FAST, MEDIUM, SLOW = 1.5, 0.4, 0.1
_MAX_INTEGRATION_STEPS = 128
_FIRST_INTEGRATION_STEPS = 4.0
_TRAJECTORY = 1.5  # in standard deviations of the widest direction
_SMALL = 32  # variables
_LEAST_SITES, _MAX_CHANNELS = 8, 8
_MAX_STEP = 10.0  # under a pure phase every step is accepted
_MAX_RESCALING = 1e4  # of a variance, in one round
_MAX_ROUNDS = 24
_ROUND = 10  # trajectories from which scales are estimated
_SETTLED_CHANGE = 2.0  # of any variance
_RUNAWAY = 1e12  # in widths, or in the action
_MAX_NUMBERS = 2**22  # positions' coordinates that one run keeps


@jit
def _propose(modes: Modes, space: Space, noises: jax.Array, positions: jax.Array) -> tuple:
    return jax.vmap(modes.propose, (0, 0, None))(noises, positions, space)


class PilotChains:
    """The chains' positions and tuning. Each chain has a step size and variances of its own."""

    def __init__(
        self,
        model: FlatModel,
        contour: Contour,
        positions: Positions,
        widths: Reals,
        random: np.random.Generator,
        deadline: float | None,
    ) -> None:
        self.model, self.contour, self.random, self.deadline = model, contour, random, deadline
        self.action_fn: ActionFn = probe
        self.state = self._at(positions)
        self.variances = np.tile(widths**2, (len(positions), 1))
        self.step_sizes = np.full(len(positions), 0.7 * model.size**-0.25)
        self.num_integration_steps = _FIRST_INTEGRATION_STEPS
        self.modes: Modes | None = None
        self.heating: Heating | None = None
        self.moves: tuple[Move, ...] = ()
        self.lattice = find_lattice(model)
        self.stretch = _constant_fields(self.lattice) if not model.curved else None

    @property
    def is_lattice(self) -> bool:
        """Whether there are many sites, all alike."""
        has_sites = math.prod(self.lattice.shape) >= _LEAST_SITES
        return self.stretch is not None or (has_sites and bool(self.model.curved))

    @staticmethod
    def count(model: FlatModel) -> int:
        return 2 * batch_size(model.size)

    @property
    def max_draws(self) -> int:
        """The longest run whose draws fit in a few hundred megabytes."""
        return max(16, _MAX_NUMBERS // self.variances.size)

    def draw_work(self) -> float:
        return score.draw_work(self.model, self.contour, self.num_integration_steps)

    def _at(self, positions: Positions) -> Evaluation:
        return evaluate(self.model, self.contour, positions, self.action_fn)

    def on(self, contour: Contour, action_fn: ActionFn | None = None) -> "PilotChains":
        """A copy of the chains on another contour, or under another action."""
        moved = copy.copy(self)
        moved.contour, moved.action_fn = contour, action_fn or self.action_fn
        moved.state = moved._at(self.state.position)
        return moved

    def keep(self, chosen: np.ndarray) -> None:
        """Replace the chains by as many copies of the chosen ones."""
        self.select(np.resize(chosen, len(self.step_sizes)))

    def select(self, chosen: np.ndarray) -> None:
        """Replace the chains by the chosen ones, however many those are."""
        self.state = self.state.take(chosen)
        self.step_sizes, self.variances = self.step_sizes[chosen], self.variances[chosen]

    def accept(self, proposal: Evaluation, log_ratios: Reals) -> Reals:
        """The Metropolis test of every chain; returns the probabilities."""
        chances = np.exp(np.minimum(np.nan_to_num(log_ratios, nan=-np.inf), 0))
        self.state = proposal.where(self.random.uniform(size=len(chances)) < chances, self.state)
        return chances

    def _stretched(self, vectors: Reals, power: float = 0.5) -> Reals:
        if self.stretch is None:
            return vectors
        directions, variances = map(np.asarray, self.stretch)
        return vectors + (vectors @ directions * (variances**power - 1)) @ directions.T

    @np.errstate(all="ignore")
    def trajectory(self, step_sizes: Reals, inverse_temperature: float = 1.0) -> Reals:
        """One trajectory of every chain; returns the acceptance probabilities."""
        size, length = jitter(
            self.random.uniform(size=len(step_sizes)), self.random.uniform(size=1)
        )
        # In the chains' own units, in which the mass matrix is 1.
        steps = np.asarray(step_sizes * size)[:, None] * np.sqrt(self.variances)
        kicks = inverse_temperature * steps
        model, end = self.model, self.state
        (first,) = on_rows(Space.tangent, model, end.position, self.random.normal(size=steps.shape))
        momentum = first + self._stretched(kicks / 2 * end.slope)
        for _ in range(math.ceil(self.num_integration_steps * length[0])):
            momentum -= self._stretched(kicks * end.slope)
            velocity = self._stretched(momentum)
            position, carried = on_rows(Space.glided, model, end.position, velocity, steps)
            momentum = carried if model.curved else momentum  # which has no stretch
            end = evaluate_at(model, self.contour, position, self.action_fn)
        momentum -= self._stretched(kicks / 2 * end.slope)
        change = inverse_temperature * (end.action - self.state.action).real
        return self.accept(end, np.sum(first**2 - momentum**2, axis=1) / 2 - change)

    @np.errstate(all="ignore")
    def jump(self, modes: Modes) -> Reals:
        """One jump of every chain between the modes; returns the acceptance probabilities."""
        noises = self.random.normal(size=(len(self.step_sizes), modes.noise_size))
        arguments = self.model.space, noises, self.state.position
        positions, log_bias = jax.device_get(_propose(modes, *arguments))
        proposal = self._at(positions)
        return self.accept(proposal, (self.state.action - proposal.action).real + log_bias)

    @np.errstate(all="ignore")
    def attempt(self, move: Move) -> None:
        """One move of every chain, if it is of a kind that pilot chains make."""
        if proposed := move.propose_rows(self.random, self.state.position, self.model):
            proposal = self._at(proposed[0])
            self.accept(proposal, (self.state.action - proposal.action).real + proposed[1])

    def run(
        self, count: int, gain: float = 0.0, inverse_temperature: float = 1.0, stride: int = 1
    ) -> Evaluation:
        """Draws as (chain, draw, ...). With a ``gain``, each chain adapts its step on the way."""
        draws: list[Evaluation] = []
        while len(draws) < min(count, self.max_draws) and not (
            len(draws) >= 4 and is_past(self.deadline)
        ):
            # The scatter within a run that tunes must be that of the trajectories alone.
            if inverse_temperature == 1 and (gain <= SLOW or not draws):
                for move in self.moves:
                    self.attempt(move)
            for _ in range(stride):
                acceptance = self.trajectory(self.step_sizes, inverse_temperature)
                step_sizes = self.step_sizes * np.exp(gain * (acceptance - TARGET_ACCEPTANCE))
                self.step_sizes = np.minimum(step_sizes, _MAX_STEP / inverse_temperature)
            if self.modes is not None and inverse_temperature == 1:
                self.jump(self.modes)
            draws.append(self.state)
        return Evaluation(*(np.stack(parts, axis=1) for parts in zip(*draws, strict=True)))

    def has_run_away(self, level: float) -> bool:
        """Whether a chain has left for infinity, given an earlier value of Re S_eff."""
        distances = abs(self.state.position - self.model.start) / self.model.widths
        heights = self.state.action.real - level
        return not (np.all(distances < _RUNAWAY) and np.all(abs(heights) < _RUNAWAY**1.5))

    def settle(self, max_rounds: int = _MAX_ROUNDS, groups: np.ndarray | None = None) -> bool:
        """Adapt until the scales stop changing; False if the chains run off instead.

        Chains with the same number in ``groups`` share their variances.
        """
        if not np.isfinite(self.state.action).any():
            return False
        if groups is None:
            self.keep(np.flatnonzero(np.isfinite(self.state.action)))
        first = level = float(np.median(self.state.action.real))
        for _ in range(max_rounds):
            self.run(_ROUND // 2, FAST)
            draws = self.run(_ROUND, MEDIUM)
            if self.has_run_away(first):
                return False
            change = self.rescale(draws, groups) if self.modes is None else 1.0
            heights = draws.action.real
            is_level = abs(np.median(heights) - level) < 0.2 + 0.3 * heights.std()
            if (change < _SETTLED_CHANGE and is_level) or is_past(self.deadline):
                break
            level = np.median(heights)
        return True

    @np.errstate(all="ignore")
    def rescale(self, draws: Evaluation, groups: np.ndarray | None = None) -> float:
        """Fit the mass matrix and the trajectory's length; return the largest change of scale."""
        # Each chain's own scatter, so that separate modes do not count as one wide one. With the
        # slopes' scatter it gives a Gaussian's variance from a few draws.
        offsets = draws.position - draws.position.mean(axis=1, keepdims=True)
        space = self.model.space
        offsets = np.clip(offsets, -space.extent / 2, space.extent / 2)
        old, scatter = self.variances, np.sum(offsets**2, axis=1) / (offsets.shape[1] - 1)
        logs = np.log(space.pooled(scatter) / space.pooled(np.mean(draws.slope**2, axis=1))) / 2
        bound = np.log(_MAX_RESCALING)
        logs = np.clip(np.nan_to_num(logs - np.log(old)), -bound, bound) + np.log(old)
        groups = np.zeros(len(old), int) if groups is None else groups
        self.variances, step_sizes = old.copy(), self.step_sizes.copy()
        for own in (groups == group for group in np.unique(groups)):
            pooled, indices = _pooled(logs[own]), self.lattice.indices()
            if self.is_lattice:
                pooled[indices] = pooled[indices].mean(axis=1, keepdims=True)
            variances = np.minimum(np.exp(pooled), (space.extent / 4) ** 2)
            step_sizes[own] = np.median(
                step_sizes[own] / np.sqrt(np.median(variances / old[own], axis=1))
            )
            self.variances[own] = variances
        self.step_sizes = step_sizes
        widths = np.sqrt(self.variances)[:, None]
        if self.stretch is not None:
            directions, previous = self.stretch
            spreads = [
                np.mean((x @ directions) ** 2, axis=1)
                for x in (offsets / widths, draws.slope * widths)
            ]
            ratios = np.nan_to_num(np.sqrt(np.median(spreads[0] / spreads[1], axis=0)), nan=1.0)
            self.stretch = Stretch(directions, np.sqrt(previous * np.clip(ratios, 1e-2, 1e3)))
        width = _widest(self._stretched(offsets / widths, -0.5))
        # On a lattice the widest direction is often a symmetry's, which no observable feels.
        width = width if self.model.size <= _SMALL else math.sqrt(width)
        steps = _TRAJECTORY * width / np.median(self.step_sizes)
        self.num_integration_steps = float(np.clip(steps, 1, _MAX_INTEGRATION_STEPS))
        return float(np.exp(np.quantile(abs(np.log(self.variances / old)), 0.999)))

    def freeze(self) -> HMC:
        """Give all chains one step size, and return the sampler with this tuning."""
        # A low one, which suits the narrower modes and the steeper corners as well.
        step_size = np.quantile(self.step_sizes, 0.35)
        self.step_sizes = np.full(len(self.step_sizes), step_size)
        steps = np.float64(self.num_integration_steps)
        parts = self.heating, self.modes, self.stretch
        return HMC(step_size, self.variances[0], steps, *parts, MAX_REFINEMENTS, moves=self.moves)


def _constant_fields(lattice: Lattice) -> Stretch | None:
    """A lattice's constant field is its slowest or stiffest mode, and gets its own mass."""
    indices = lattice.indices()
    if indices.shape[1] < _LEAST_SITES or len(indices) > _MAX_CHANNELS:
        return None
    directions = np.zeros((indices.size, len(indices)))
    directions[indices, np.arange(len(indices))[:, None]] = indices.shape[1] ** -0.5
    return Stretch(directions, np.ones(len(indices)))


def _pooled(logs: Reals) -> Reals:
    """Each variable's median over chains, drawn towards the common value as far as it is noise."""
    medians = np.median(logs, axis=0)
    noise = 1.6 * np.median(logs.var(axis=0)) / max(len(logs) - 1, 1)
    offsets = medians - np.median(medians)
    # Variables far from the rest are of another kind, and stay as they are.
    is_usual = offsets**2 < 16 * noise
    signal = (
        max(0.0, 1 - 1.3 * noise / (np.mean(offsets[is_usual] ** 2) + 1e-300))
        if is_usual.sum() > 8
        else 1.0
    )
    return medians - is_usual * (1 - signal) * offsets


def _widest(offsets: Reals) -> float:
    """The spread along the widest direction, found on half the chains and measured on the rest."""
    found, measured = offsets[::2].reshape(-1, offsets.shape[2]), offsets[1::2]
    direction = np.cos(np.arange(found.shape[1]))
    for _ in range(12):
        direction = (found @ direction) @ found + 1e-30
        direction /= np.linalg.norm(direction)
    return max(1.0, float(np.median(np.sqrt(np.mean((measured @ direction) ** 2, axis=1)))))


@np.errstate(all="ignore")
def r_hat(series: np.ndarray) -> float:
    """The chains' largest disagreement on any column of (chain, draw, column)."""
    within = series.var(axis=1).mean(axis=0) + 1e-24 * np.mean(abs(series) ** 2, axis=(0, 1))
    return float(np.sqrt(1 + np.nan_to_num(series.mean(axis=1).var(axis=0) / within)).max())
