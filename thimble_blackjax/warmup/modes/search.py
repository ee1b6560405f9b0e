"""The search for other valleys of the action, by scouts that join the pilot chains."""

import functools

import numpy as np
from scipy import special

from thimble_blackjax._core.types import Positions, Reals
from thimble_blackjax.geometry.obstacle import show
from thimble_blackjax.geometry.symmetries import images
from thimble_blackjax.warmup.clock import check_time
from thimble_blackjax.warmup.modes.agreement import SMALL
from thimble_blackjax.warmup.modes.basins import DESCENT_STEPS, downhill
from thimble_blackjax.warmup.modes.weights import survivors
from thimble_blackjax.warmup.pilot.chains import FAST, MEDIUM, PilotChains
from thimble_blackjax.warmup.pilot.density import Evaluation, evaluate

MAX_SEARCHES = 4  # each from a mode that the last one found
_SCAN = np.geomspace(1, 3e4, 44)  # in widths; a large model takes every third
_BOX_POINTS = 2048  # on the axes of a box or torus, and as many within it
_DEEP, _STEEP = 30.0, 1e3  # a valley this far below the chains must end in a slope less than that


class Unbounded(Exception):
    """The weight grows without bound along a valley of the contour, which the text names."""


def _dips(chains: PilotChains, center: Reals, widths: Reals) -> list[Positions]:
    """Places in other valleys, lowest first: on lines through ``center``, and all over a box."""
    model, is_lattice = chains.model, chains.is_lattice
    is_angle = is_finite = model.space.is_angle
    if model.bounds is not None:
        is_finite = is_angle | np.isfinite(np.asarray(model.bounds.high - model.bounds.low))

    def offsets(shares: Reals) -> Positions:
        """To these shares of the way across each finite range."""
        inner = np.where(
            is_angle, model.space.turn * (shares - 0.5), special.logit(shares) - center
        )
        return np.where(is_finite, inner, 0.0)

    # A variable unlike the others, such as an order parameter, is the likeliest to have two wells.
    oddity = abs(np.log(widths / np.median(widths))) + abs(center - np.median(center)) / widths
    axes = np.lexsort([-oddity, ~is_finite])[: 4 if is_lattice or model.size > 1024 else 48]
    count = len(_SCAN) if is_lattice else _BOX_POINTS // max(is_finite[axes].sum(), 1)
    grids = offsets(np.linspace(0, 1, count + 2)[1:-1, None]) / widths
    lines = [(widths * (np.arange(model.size) == axis), grids[:, axis]) for axis in axes]
    for direction in (widths, center / np.max(abs(center) / widths + 1e-300)) * (model.size > 1):
        reach = np.min(model.space.extent / abs(direction))
        lines.append((direction, reach * np.linspace(-0.55, 0.55, len(_SCAN) * np.isfinite(reach))))
    scan, dips = _SCAN[:: 1 if model.size <= 16 else 3], []
    for direction, grid in lines:
        check_time(chains.deadline)
        steps = scan[scan < np.min(model.space.extent / abs(direction)) / 2]
        steps = np.unique(np.concatenate([-steps, [0], steps, grid]))
        line = evaluate(model, chains.contour, center + steps[:, None] * direction)
        heights = line.action.real
        is_dip = (heights[1:-1] < heights[:-2]) & (heights[1:-1] <= heights[2:])
        dips.append(line.take(1 + np.flatnonzero(is_dip & (abs(steps[1:-1]) > 1))))
    found = [_joined(*dips)]
    if is_finite.sum() > 1 and not is_lattice and model.size <= 1024:
        moves = offsets(
            chains.random.uniform(size=(_BOX_POINTS // max(model.size // 16, 1), model.size))
        )
        box = evaluate(model, chains.contour, center + moves)
        found.append(box.take(np.sum(box.slope * moves, axis=1) < 0))  # it falls away from us
    return [part.position[np.argsort(part.action.real)] for part in found]


def _joined(*parts: Evaluation) -> Evaluation:
    return Evaluation(*map(np.concatenate, zip(*parts, strict=True)))


def _lows(chains: PilotChains, centers: Positions, limit: int) -> tuple[Evaluation, Positions]:
    """Where descents end that begin at likely places and far out; and the exact images."""
    model, random, total = chains.model, chains.random, chains.count(chains.model)
    variances, center = chains.variances[0], centers[0]
    widths = np.sqrt(variances)
    exact, inexact = images(model, centers, widths, chains.is_lattice, limit)
    inexact = inexact[(abs(model.space.nearest(inexact - center)) > 2 * widths).any(axis=1)]
    dips = [part[: total // 2] for part in _dips(chains, center, widths)]
    # Beside a phase that breaks a symmetry there may be one near the origin, which keeps it.
    starts = np.vstack([model.starts[1:], center / 10, exact, inexact[: total // 8], *dips])
    count = total // 4 + (total // 4 - len(starts)) % (total // 2)  # to fill whole batches
    reach = np.minimum(np.geomspace(2, 100, count)[:, None] * widths, model.space.extent)
    is_moved = random.uniform(size=reach.shape) < random.uniform(0.2, 2, (count, 1))
    starts = np.vstack([starts, center + reach * is_moved * random.normal(size=reach.shape)])
    descent = functools.partial(downhill, chains, variances=variances, flat_enough=1.0)
    lows = descent(starts)
    is_deep = lows.action.real < chains.state.action.real.min() - _DEEP - 2 * model.size
    if is_deep.any():
        deep = descent(lows.position[is_deep], max_steps=10 * DESCENT_STEPS)
        if np.any(is_steep := np.max(abs(deep.slope) * widths, axis=1) > _STEEP):
            raise Unbounded(show(model, deep.position[is_steep][0], digits=1))
        lows = _joined(deep, lows.take(~is_deep))
    return lows.take(np.isfinite(lows.action)), exact


@np.errstate(all="ignore")
def spread(chains: PilotChains, num_known: int, limit: int) -> tuple[Evaluation, bool]:
    """Add scouts in other valleys to the chains, and recall whichever sit where nothing weighs.

    The first ``num_known`` chains stand for the modes known so far. Returns a few draws of those
    that stay, and whether the modes have images that only their coordinates tell apart.
    """
    for _ in range(MAX_SEARCHES):
        total, usual = len(chains.step_sizes), np.median(chains.step_sizes)
        bottoms = downhill(chains, chains.state.position[:num_known], chains.variances[0])
        lows, exact = _lows(chains, bottoms.position, limit)
        scouts = chains.on(chains.contour)
        scouts.select(np.zeros(len(lows.action), int))
        scouts.state, scouts.step_sizes = lows, np.full(len(lows.action), usual)
        scouts.run(16, FAST)
        chains.state = _joined(chains.state, scouts.state)
        chains.step_sizes = np.append(chains.step_sizes, scouts.step_sizes)
        chains.variances = np.vstack([chains.variances, scouts.variances])
        draws = chains.run(12, MEDIUM)
        check_time(chains.deadline)
        chains.select(kept := survivors(chains, draws, total))
        chains.step_sizes, draws = np.minimum(chains.step_sizes, 10 * usual), draws.take(kept)
        if kept[0] < total:
            break
        # The chains were in a valley that weighs nothing, so begin again from the deepest.
        order, num_known = np.argsort(draws.action.real.mean(axis=1)), 1
        chains.select(np.resize(order, max(total, len(order))))
        chains.settle(3, np.zeros(len(chains.step_sizes), int))
        draws = chains.run(12, MEDIUM)
    return draws, len(exact) > 0 and chains.model.size > SMALL and not chains.is_lattice
