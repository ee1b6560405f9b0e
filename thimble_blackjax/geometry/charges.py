"""Pairs of real variables that make up a charged field, found by turning them."""

import itertools

import numpy as np

from thimble_blackjax.geometry.lattice import Lattice
from thimble_blackjax.geometry.probe import MAX_DENSE_SEARCH, probe
from thimble_blackjax.tracing.flat import FlatModel

_FAR, _NEARLY = 1e4, 1e-2  # in widths; and the action's change there, in shares of one variable's
_MAX_CHANNELS, _MAX_NEIGHBOURS = 8, 3
_NUDGE = 1e-4  # in widths


@np.errstate(all="ignore")
def charged_pairs(model: FlatModel, lattice: Lattice) -> np.ndarray:
    """The variables (2, pair) whose common rotation keeps the action's highest power; perhaps none.

    They are looked for at one distance in the flat vector, and among a site's fields.
    """
    own, size = np.arange(model.size), model.size
    strides = [n for n in range(size // 2, 0, -1) if size % (2 * n) == 0]
    trials = [own.reshape(-1, 2, n).swapaxes(0, 1).reshape(2, -1) for n in strides]
    if lattice.num_channels <= _MAX_CHANNELS:
        trials += map(np.stack, itertools.combinations(lattice.indices(), 2))
    is_open = model.space.is_open & (model.bounds is None)
    point = model.widths * np.where(is_open, _FAR, 1) * np.random.default_rng(0).normal(size=size)
    for pairs in (pairs for pairs in trials if is_open[pairs].all()):
        turned = np.array(point)
        turned[pairs] = np.array([[0.8, 0.6], [-0.6, 0.8]]) @ point[pairs]
        before, after = probe(model, np.stack([point, turned])).action
        if abs(after - before) < _NEARLY * abs(before) / size:
            return pairs
    return np.empty((2, 0), int)


@np.errstate(all="ignore")
def earlier_neighbours(model: FlatModel, pairs: np.ndarray) -> np.ndarray:
    """For each pair the nearest earlier ones, counted in the action's couplings, as (k, pair).

    A pair with too few of them is listed itself.
    """
    own = np.arange(pairs.shape[1])
    if not 1 < len(own) <= MAX_DENSE_SEARCH // 4:
        return np.empty((0, len(own)), int)
    nudges = np.zeros((1 + len(own), model.size))
    nudges[1 + own, pairs[0]] = _NUDGE
    gradients = (
        probe(model, np.asarray(model.start + nudges * model.widths)).gradient * model.widths
    )
    ties = np.nan_to_num(abs(gradients[1:] - gradients[0]))[:, pairs].max(axis=1) > 1e-2 * _NUDGE
    steps = ties | np.eye(len(own), dtype=bool)
    powers = (np.linalg.matrix_power(steps, n + 1).astype(int) for n in range(_MAX_NEIGHBOURS))
    nearness = np.tril(sum(powers), -1)
    order = np.argsort(-nearness, axis=1, kind="stable")[:, :_MAX_NEIGHBOURS]
    found = np.where(np.take_along_axis(nearness, order, 1), order, own[:, None]).T
    return found[(found != own).any(axis=1)]
