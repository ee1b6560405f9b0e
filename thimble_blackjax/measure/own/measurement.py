"""Which elements of the observables are worth a contour of their own, and the training of those.

A run decides on its way, from its own plain errors. So one that reaches its goal pays nothing.
"""

import math
from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.types import Complexes, Fields, Json, Reals
from thimble_blackjax.contours.binding import transform_many
from thimble_blackjax.contours.own import Own
from thimble_blackjax.geometry.charges import charged_pairs
from thimble_blackjax.geometry.deformation import Guard
from thimble_blackjax.geometry.probe import observable_sizes
from thimble_blackjax.measure.batches import OBSERVABLE, OWN, Rows
from thimble_blackjax.measure.own.recorder import TrainedContours, layout_of, num_columns, values_on
from thimble_blackjax.samplers.base import Setup
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.stats.ratio import reweight
from thimble_blackjax.warmup import score
from thimble_blackjax.warmup.pilot.chains import PilotChains
from thimble_blackjax.warmup.pilot.start import search_notes
from thimble_blackjax.warmup.training.objective import SecondMoment, as_trained
from thimble_blackjax.warmup.training.snapshots import Snapshots
from thimble_blackjax.warmup.training.trainer import Training, train

_FAINT = 0.5  # a mean over the root of the second moment, below which a contour may help
_CLEAR_SIGMAS = 10
_PRICE, _LEAD = 1.5, 2.0  # in compilations of the draws; and the saving over it that is worth a try
_TRAINING_DRAWS = 60_000  # of the run's own kind, that take as long as training one element
_ROUGH = 4.0  # the first training's `precision`; a finer one follows where the goal is still far
_FINE_DRAWS = 1000  # for each weight, from which a goal is that far
_TRIAL_DRAWS = 64  # of each pilot chain, on which contours are compared
_KNEE = 1e5  # in means of |Q|: less than one draw in so many lies past it
_REACH = 0.1  # of the second moment lies below the size of Q that a run must have met


class Faint(NamedTuple):
    """An element that the plain mean would take too long for."""

    name: str
    place: int  # in the flattened observable
    target: float
    is_real: bool
    is_clear: bool  # whether the plain mean is well away from zero


@np.errstate(all="ignore")
def _draws_needed(values: Complexes, target: float) -> float:
    """Independent ones, for the goal on the mean of these."""
    mean, variance = abs(values.mean()), np.var(values) / 2
    wanted = score.absolute(target, max(mean - math.sqrt(variance / len(values)), 0.0))
    return float(np.nan_to_num(variance / np.float64(wanted) ** 2, nan=0.0))


class OwnContours:
    """The decision of one run, whose sampler needs no flow."""

    def __init__(self, setup: Setup, errors: score.Errors, assume: Collection[str]) -> None:
        self._setup, self._errors, self._assume = setup, errors, assume

    @np.errstate(all="ignore")
    def faint(self, rows: Rows, num_draws: int, most: float, most_work: float) -> list[Faint]:
        """The elements to train for after so many draws, if the limits leave the run ``most``."""
        model, contour, hmc = self._setup
        found: list[tuple[Faint, float]] = []
        for name, size in zip(model.names, observable_sizes(model), strict=True):
            if not (target := self._errors.get(name)) or name not in layout_of(model):
                continue
            values = rows[OBSERVABLE + name].reshape(-1, size)
            mean, error, _, _ = map(np.ravel, reweight(rows.weighted(name), rows.weights))
            wanted = score.absolute(target, np.maximum(abs(mean) - 2 * abs(error), 0))
            needed = num_draws * (np.maximum(error.real, error.imag) / wanted) ** 2
            is_faint = abs(mean) < _FAINT * np.sqrt(np.mean(abs(values) ** 2, axis=0))
            # No contour cancels a real sign: it would shrink one half and swell the other.
            turned = values / values[abs(values).argmax(axis=0), np.arange(size)]
            is_real = abs(turned.imag).max(axis=0) < 1e-9
            is_faint &= ~is_real | (turned.real.min(axis=0) >= 0)
            is_clear = abs(mean) > _CLEAR_SIGMAS * abs(error)
            for index in np.flatnonzero(is_faint & (needed > num_draws + _TRAINING_DRAWS)):
                found.append(
                    (
                        Faint(name, int(index), target, is_real[index], is_clear[index]),
                        needed[index],
                    )
                )
        if not found:
            return []
        assert isinstance(hmc, HMC)
        work = score.draw_work(model, contour, float(hmc.num_integration_steps))
        price = _PRICE * score.compile_work(model) / work + _TRAINING_DRAWS * len(found)
        can_pay = max(needed for _, needed in found) > _LEAD * price
        can_pay &= most > num_draws and most_work > price * work / _LEAD
        return [faint for faint, _ in found if can_pay]

    def _chains(self, positions: Reals, random: np.random.Generator) -> PilotChains:
        """With the run's own tuning, and apart from the places that they share at first."""
        model, contour, hmc = self._setup
        assert isinstance(hmc, HMC)
        starts = np.resize(positions, (PilotChains.count(model), model.size))
        chains = PilotChains(model, contour, starts, np.sqrt(hmc.inverse_mass_matrix), random, None)
        chains.step_sizes = np.full(len(starts), float(hmc.step_size))
        chains.num_integration_steps = float(hmc.num_integration_steps)
        chains.modes, chains.stretch, chains.moves = hmc.modes, hmc.stretch, hmc.moves
        chains.run(_TRIAL_DRAWS // 4)
        return chains

    def _family(self, chains: PilotChains, fields: Fields, faint: Mapping[int, Faint]) -> Own:
        """The sites share their weights if the observables are the same at all of them."""
        model, lattice, own = chains.model, chains.lattice, np.arange(chains.model.size)
        is_real = all(one.is_real for one in faint.values())
        pairs = np.empty((2, 0), int) if is_real else charged_pairs(model, lattice)
        family = Own.identity(model, fields.real, own, pairs, is_real)
        rolled = [np.roll(fields[0].reshape(lattice.dims), 1, axis) for axis in lattice.axes]
        rows = np.vstack([fields[0], *map(np.ravel, rolled)])
        values = [
            values_on(model, family, family.weights[None], np.array([k]), rows) for k in faint
        ]
        if (
            model.curved
            or not rolled
            or not all(np.allclose(x, x[0], rtol=1e-9, atol=0) for x in values)
        ):
            return family
        own[lattice.indices()] = np.arange(lattice.num_channels)[:, None]
        return Own.identity(model, fields.real, own, pairs[:, :0], is_real)

    @np.errstate(all="ignore")
    def fit(
        self,
        chosen: list[Faint],
        positions: Reals,
        seed: list[int],
        snapshots: Snapshots | None,
        observe: Callable[[str], None],
    ) -> tuple[TrainedContours, Json] | None:
        """The recorder and its report; None if no element gains.

        Each element's training depends only on the seed and on the weights of those before it, so
        a snapshot of these lets a run that is killed go on. ``observe`` may raise to end it.
        """
        model, guard = self._setup.model, Guard(self._setup.model, self._assume)
        firsts = dict(zip(model.names, np.cumsum([0, *observable_sizes(model)]), strict=False))
        faint = {int(firsts[one.name] + one.place): one for one in chosen}
        base = self._chains(positions, np.random.default_rng(seed))
        rows = base.run(_TRIAL_DRAWS).position.reshape(-1, model.size)
        rows = np.asarray(base.contour.wrapped(rows, model))
        fields = transform_many(base.contour, model, rows)[0]
        family, mark = self._family(base, fields, faint), [*seed, *faint]
        if not family.weights.size:
            return None

        def values(weights: Reals, element: int, at: Fields = fields) -> Complexes:
            return values_on(model, family, weights[None], np.array([element]), at)[:, 0]

        saved = (snapshots and snapshots.read()) or {}
        done = saved["done"] if list(saved.get("own", ())) == mark else []
        for element, one in list(faint.items())[len(done) :]:
            observe(stage := f"contour {len(done) + 1} of {len(faint)}, for {one.name}")
            starts = [family.weights, *(x["weights"] for x in done[-2:])]
            sizes = [np.nan_to_num(abs(values(x, element)).mean(), nan=np.inf) for x in starts]
            contour = as_trained(family.with_weights(starts[np.argmin(sizes)]))
            objective = SecondMoment(element, _KNEE * float(min(sizes)) or math.inf)
            base.random = np.random.default_rng([*seed, element])
            if not (chains := objective.on(base, contour)).settle(3):
                done.append({"weights": family.weights, "reach": 0.0})
                continue
            training = Training(contour, chains, objective=objective)
            for precision in (_ROUGH, 1.0):
                begun = training._replace(precision=precision)
                training = train(begun, guard, lambda *_, stage=stage: observe(stage))
                weights = training.contour.weights
                least = max(_TRAINING_DRAWS, _FINE_DRAWS * weights.size)
                if not weights.any() or _draws_needed(values(weights, element), one.target) < least:
                    break
            tilted = training.chains.run(_TRIAL_DRAWS // 4).position.reshape(-1, model.size)
            far = abs(values(weights, element, transform_many(base.contour, model, tilted)[0]))
            done.append({"weights": weights, "reach": float(np.quantile(far, _REACH))})
            if snapshots:
                snapshots.write({"own": mark, "done": done})
        kept = {element: x for element, x in zip(faint, done, strict=True) if x["weights"].any()}
        if not kept:
            return None
        layout = layout_of(model)
        columns = [layout[faint[element].name][0] + faint[element].place for element in kept]
        weights = np.array([x["weights"] for x in kept.values()])
        recorder = TrainedContours(
            family, weights, np.array([*kept]), np.array(columns), num_columns(layout)
        )
        report = {"columns": columns, "reach": [x["reach"] for x in kept.values()]}
        return recorder, {OWN: report, "notes": [*search_notes(guard, None, family)]}
