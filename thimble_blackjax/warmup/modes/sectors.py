"""Sectors: minima that lie in rows, each a translation of the last, as those of a winding number.

The differences of such minima form a lattice. Its shortest vectors lead to the neighbouring
sectors, and Euclid's algorithm finds them from any few minima, however far apart those are.
"""

import numpy as np
import scipy

from thimble_blackjax._core.types import Positions, Reals
from thimble_blackjax.samplers.moves import Translations
from thimble_blackjax.warmup.clock import check_time
from thimble_blackjax.warmup.modes.basins import are_copies, downhill
from thimble_blackjax.warmup.notes import Note, note
from thimble_blackjax.warmup.pilot.chains import FAST, PilotChains
from thimble_blackjax.warmup.pilot.density import Evaluation, evaluate

# Windings need many angles, each tied to the others within a small share of its period.
_FEWEST_ANGLES, _WIDTHS_PER_PERIOD = 8, 12.0
_SAME = 0.01  # two values of Re S_eff that count as one
_HIGHEST = 14.0  # of a sector above the lowest, if a run of a million draws should visit it
_BARRIER = 2.0
_MAX_VECTORS, _MAX_REDUCTIONS, _MAX_STRIDE = 8, 256, 12
# Acceptances above which a translation is worth proposing, and twice that translation too.
_USEFUL, _EASY = 0.1, 0.4
_TRIAL_DRAWS, _ESCAPED = 64, 0.1  # sectors are frozen if a smaller share of chains leaves them

FROZEN = note(
    "frozen_sectors",
    "The weight has sectors, such as those of a winding number, that the chains do not move "
    "between, so their shares may be wrong.",
    "Pass a move that leads from one to the next, as in tb.sample(model, moves=[move]).",
)


def _heights(chains: PilotChains, positions: Positions) -> Reals:
    return evaluate(chains.model, chains.contour, positions).action.real


def _scouts(chains: PilotChains, positions: Positions) -> PilotChains:
    """Chains with the same tuning, whose random numbers are their own."""
    scouts = chains.on(chains.contour)
    scouts.select(np.zeros(len(positions), int))
    scouts.state = evaluate(chains.model, chains.contour, positions)
    scouts.random = chains.random.spawn(1)[0]
    return scouts


def _draws_near(chains: PilotChains, minimum: Reals) -> Evaluation:
    scouts = _scouts(chains, np.tile(minimum, (chains.count(chains.model) // 2, 1)))
    scouts.moves = ()
    scouts.run(12, FAST)
    return scouts.state


def _acceptance(chains: PilotChains, draws: Evaluation, vector: Reals) -> float:
    rises = _heights(chains, draws.position + vector) - draws.action.real
    return float(np.mean(np.exp(-np.maximum(rises, 0))))


def _widths(chains: PilotChains) -> Reals:
    """Of each variable, with the others held fixed."""
    return np.fmin(np.mean(chains.state.slope**2, axis=0) ** -0.5, np.sqrt(chains.variances[0]))


def _bottoms(chains: PilotChains, starts: Positions) -> Positions:
    """The minima below ``starts``, to many digits.

    A winding is the softest mode there is, and a plain descent takes N² steps for it. L-BFGS on
    the sum of all the actions takes about N.
    """
    widths = np.sqrt(chains.variances[0])

    def total(offsets: Reals) -> tuple[float, Reals]:
        check_time(chains.deadline)
        found = evaluate(
            chains.model, chains.contour, starts + offsets.reshape(starts.shape) * widths
        )
        return float(found.action.real.sum()), (found.slope * widths).ravel()

    options = {"maxiter": min(200 + 3 * len(widths), 4000), "ftol": 0, "gtol": 1e-5, "maxcor": 4}
    end = scipy.optimize.minimize(
        total, np.zeros(starts.size), jac=True, method="L-BFGS-B", options=options
    )
    return starts + end.x.reshape(starts.shape) * widths


@np.errstate(all="ignore")
def quenched_minima(chains: PilotChains) -> Positions:
    """The chains' own minimum, then those in which random angles settle; none if all are alike."""
    model, own = chains.model, chains.state.position[0]
    is_stiff = model.space.is_angle & (model.space.turn > _WIDTHS_PER_PERIOD * _widths(chains))
    if is_stiff.sum() < _FEWEST_ANGLES:
        return np.empty((0, model.size))
    shares = chains.random.spawn(1)[0].uniform(size=(chains.count(model) // 2, model.size))
    shares[0] = 0
    lows = downhill(chains, own + shares * is_stiff * model.space.turn, chains.variances[0])
    lows = lows.take(np.isfinite(lows.action))
    if np.ptp(lows.action.real) < 10 * _SAME:
        return np.empty((0, model.size))
    scouts = _scouts(chains, lows.position)
    scouts.moves = ()
    scouts.run(12, FAST)  # which melts the shallow defects that a quench leaves
    return _bottoms(chains, downhill(chains, scouts.state.position, chains.variances[0]).position)


class _Lattice:
    """Vectors from one minimum to others. A vector's cost is the mean rise at its two ends."""

    def __init__(self, chains: PilotChains, minima: Positions) -> None:
        heights = _heights(chains, minima)
        self.chains, self.home, self.level = chains, minima[np.argmin(heights)], heights.min()

    def costs(self, vectors: Positions) -> Reals:
        ends = _heights(self.chains, self.home + np.vstack([vectors, -vectors]))
        return ends.reshape(2, -1).mean(axis=0) - self.level

    def reduced(self, vector: Reals, basis: list[Reals]) -> tuple[Reals, float]:
        """What is left of ``vector`` after all the steps along ``basis`` that lower its cost."""
        steps = np.array([0 * vector, *basis, *(-x for x in basis)])
        for _ in range(_MAX_REDUCTIONS):
            costs = self.costs(vector + steps)
            if not costs[best := np.argmin(costs)] < costs[0] - _SAME:
                break
            vector = vector + steps[best]
        return vector, costs[0]

    def shortest(self, vectors: Positions) -> list[Reals]:
        """Few and cheap vectors that add up to all these, but for those that cost nothing."""
        waiting = list(vectors[np.argsort(-self.costs(vectors))])
        basis: list[tuple[Reals, float]] = []
        for _ in range(_MAX_REDUCTIONS):
            if not waiting:
                break
            check_time(self.chains.deadline)
            vector, cost = self.reduced(waiting.pop(), [x for x, _ in basis])
            if _SAME < cost < np.inf:  # it may shorten the dearer ones in turn
                waiting += [x for x, own in basis if own > cost + _SAME]
                basis = [*(x for x in basis if x[1] <= cost + _SAME), (vector, cost)][:_MAX_VECTORS]
        return [vector for vector, cost in basis if cost < _HIGHEST]

    def leaving(self, vectors: list[Reals]) -> list[Reals]:
        """Without those that only cut across a curved valley, and so end above the same level."""
        if not vectors:
            return []
        ends = _bottoms(self.chains, self.home + np.vstack([vectors, np.negative(vectors)]))
        rises = abs(_heights(self.chains, ends) - self.level).reshape(2, -1).max(axis=0)
        return [vector for vector, rise in zip(vectors, rises, strict=True) if rise > _SAME]

    def between(self, vectors: Positions) -> Positions:
        """Of each vector's whole fractions the cheapest, since a search may step over minima."""
        parts = vectors[:, None] / np.arange(1, _MAX_STRIDE + 1)[:, None]
        rows = parts.reshape(-1, vectors.shape[1])
        costs = self.costs(rows).reshape(len(vectors), -1)
        # One that is cheap only because it is short leads to no other minimum.
        has_barrier = self.costs(rows / 2).reshape(costs.shape) > costs + _BARRIER
        return parts[np.arange(len(parts)), np.argmin(np.where(has_barrier, costs, np.inf), axis=1)]

    def symmetries(self, vectors: Positions) -> list[Reals]:
        """The nearest of the vectors that cost nothing, but lead over a barrier."""
        vectors = np.asarray(self.chains.model.space.nearest(vectors))
        vectors = vectors[(abs(self.costs(vectors)) < _SAME) & (self.costs(vectors / 2) > _BARRIER)]
        lengths = np.sum(vectors**2 / self.chains.variances[0], axis=1)
        return list(vectors[np.argsort(lengths)[: _MAX_VECTORS // 2]])


def translations_of(chains: PilotChains) -> Positions:
    """Those that the chains have, as rows."""
    found = [move.vectors for move in chains.moves if isinstance(move, Translations)]
    return np.vstack([np.empty((0, chains.model.size)), *found])


@np.errstate(all="ignore")
def add_translations(chains: PilotChains, minima: Positions, are_rough: bool = False) -> bool:
    """Give the chains the translations between these minima; False if there are none.

    Minima that ``are_rough`` come from the search for modes, which has found that they differ.
    """
    lattice = _Lattice(chains, minima)
    if are_rough:
        minima = np.vstack([minima, lattice.home + lattice.between(minima - lattice.home)])
        costs = lattice.costs(minima - lattice.home)
        cheapest = np.argsort(costs)[
            : min(np.count_nonzero(costs < 4 * _HIGHEST), 2 * _MAX_VECTORS)
        ]
        if np.count_nonzero(lattice.costs((minima[cheapest] - lattice.home) / 2) > _BARRIER) == 0:
            return False
        lattice = _Lattice(chains, minima := _bottoms(chains, minima[cheapest]))
    vectors = lattice.leaving(lattice.shortest(minima - lattice.home))
    vectors += lattice.symmetries(minima - lattice.home) if are_rough else []
    if not vectors:
        return False
    kept = []
    for vector in vectors:
        # The way up may rightly be rare, so the way down tells whether the sectors have one shape.
        draws = _draws_near(chains, lattice.home + vector)
        if _acceptance(chains, draws, -vector) > _USEFUL:
            kept.append(vector)
    draws = _draws_near(chains, lattice.home) if kept else draws
    for vector in list(kept):
        for factor in (1, 2, 4):
            if not _EASY < _acceptance(chains, draws, factor * vector) < 0.99:
                break
            kept.append(2 * factor * vector)
    if kept:
        others = (move for move in chains.moves if not isinstance(move, Translations))
        chains.moves = (*others, Translations(np.array(kept)))
        mix(chains)
    return bool(kept)


def mix(chains: PilotChains) -> None:
    """Share the chains among the sectors."""
    for move in [move for move in chains.moves if isinstance(move, Translations)] * _TRIAL_DRAWS:
        chains.attempt(move)


def fold(chains: PilotChains) -> None:
    """Translate each chain to its lowest sector, so that the sectors count as one mode."""
    steps = [sign * vector for vector in translations_of(chains) for sign in (1, -1)]
    for _ in range(_MAX_REDUCTIONS):
        before = chains.state.action.real
        for step in steps:
            there = evaluate(chains.model, chains.contour, chains.state.position + step)
            chains.state = there.where(
                there.action.real < chains.state.action.real - _SAME, chains.state
            )
        if np.array_equal(before, chains.state.action.real):
            break


@np.errstate(all="ignore")
def are_one_mode(chains: PilotChains, centers: Positions) -> bool:
    """Whether these rough minima are all the same but for translations and symmetries."""
    if not len(translations_of(chains)) or len(centers) > chains.count(chains.model):
        return False
    fold(scouts := _scouts(chains, _bottoms(chains, centers)))
    lows = scouts.state
    scouts.state, scouts.moves = chains.state.take(np.arange(len(centers))), ()
    return bool(are_copies(scouts, lows).all())


@np.errstate(all="ignore")
def frozen_notes(chains: PilotChains, minima: Positions) -> list[Note]:
    """A note if some of these minima matter, and none of the chains' moves leads out of them."""
    if chains.heating is not None:
        return []
    lattice = _Lattice(chains, minima)
    basis = [*translations_of(chains)]
    left = np.array([lattice.reduced(x, basis)[0] for x in minima - lattice.home]) + lattice.home
    rises = _heights(chains, left) - lattice.level
    is_apart = (rises > _SAME) & (rises < _HIGHEST)
    is_apart &= lattice.costs(left - lattice.home) > _SAME
    if not is_apart.any():
        return []
    starts = _bottoms(chains, np.resize(left[is_apart], minima.shape))
    if np.ptp(np.append(before := _heights(chains, starts), lattice.level)) < _SAME:
        return []
    scouts = _scouts(chains, starts)
    scouts.moves = tuple(move for move in chains.moves if not isinstance(move, Translations))
    scouts.run(4, FAST)
    scouts.run(_TRIAL_DRAWS)
    after = _heights(chains, _bottoms(chains, scouts.state.position))
    return [FROZEN] * bool(np.mean(abs(after - before) > 10 * _SAME) < _ESCAPED)
