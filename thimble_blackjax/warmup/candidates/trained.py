"""The families of trained layers as candidates. Each is added to the contour that went before."""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from thimble_blackjax.contours.coupling import Coupling
from thimble_blackjax.contours.curved import Bend, Multipliers
from thimble_blackjax.contours.differences import Differences
from thimble_blackjax.contours.layer import Layer
from thimble_blackjax.contours.linear import Linear
from thimble_blackjax.contours.sitewise import Sitewise
from thimble_blackjax.contours.trained import Trained
from thimble_blackjax.warmup import score
from thimble_blackjax.warmup.candidates import plane
from thimble_blackjax.warmup.clock import is_past
from thimble_blackjax.warmup.outcome import PilotRun
from thimble_blackjax.warmup.pilot import start, summary
from thimble_blackjax.warmup.pilot.density import sensitivities
from thimble_blackjax.warmup.presets import Start
from thimble_blackjax.warmup.search import Best, Offer
from thimble_blackjax.warmup.task import Task
from thimble_blackjax.warmup.training.stencil import train_stencil, useful_terms
from thimble_blackjax.warmup.training.trainer import Training, as_training, newton_step, train

_LEAST_SAVING = 0.3  # of log(work to a given error), for a family to be kept
_HOPE = 2.0  # how many times its first step's promise a family may gain
_LEFT = 0.1  # of log(average phase), the share that even the best family leaves
_HOPED_PHASE, _TRAINING_DRAWS = 0.9, 10_000


class Family(NamedTuple):
    """A kind of layer, with what it costs."""

    name: str
    kind: type[Layer]
    compile_seconds: float  # for its own programs
    step_work: float  # that it adds to a leapfrog step, for each variable
    discount: float = 1.0  # by which its price is divided

    def offer(self, pilot: PilotRun) -> Offer:
        assert pilot.hmc is not None
        added = self.step_work * pilot.model.size * float(pilot.hmc.num_integration_steps + 2)
        price = self.compile_seconds * score.SECOND + score.compile_work(pilot.model)
        work = pilot.draw_work + added
        return Offer((price + _TRAINING_DRAWS * work) / self.discount, work, _HOPED_PHASE)

    def attempt(self, task: Task, best: Best) -> Best:
        training, snapshots, number = best.training, task.hooks.snapshots, FAMILIES.index(self) + 1
        # The phase that was given up for smaller errors is not worth winning back.
        if training is None or best.pilot.average_phase * training.forgone > summary.EASY_PHASE:
            return best
        saved = snapshots and snapshots.read()
        if snapshots and saved and saved["num_families"] >= number:
            if saved["num_families"] > number:
                return best
            training = snapshots.restored(saved, training, task.history)
        elif (training := self.added(task, training, self._ample_phase(best.pilot))) is None:
            return best
        elif snapshots:
            snapshots.save(training, number, task.history)
        is_last = number == len(FAMILIES) or is_past(task.deadline)
        if is_last and len(training.contour.layers) > 1:  # `recheck` will look
            pilot = best.pilot._replace(contour=training.contour)
        else:
            pilot = summary.glance(training.chains, best.pilot.notes, task.errors)
        pilot = pilot._replace(log_gain=training.log_gain)
        training = training._replace(forgone=1.0)
        return best._replace(pilot=pilot, chains=training.chains, training=training)

    def _ample_phase(self, pilot: PilotRun) -> float:
        """The average phase at which halving the goal's work would not repay more training."""
        share = score.work_left(pilot.draw_work, 1.0, pilot.num_draws) / self.offer(pilot).price
        return min(math.sqrt(share / 2), summary.EASY_PHASE)

    def added(
        self, task: Task, training: Training, ample_phase: float, is_forced: bool = False
    ) -> Training | None:
        """The better of the contour with this layer and without; None if it promises nothing.

        A layer that ``is_forced`` is kept if it gains anything at all.
        """
        chains, model, lattice = training.chains, task.model, training.contour.layers[-1].lattice
        draws = chains.run(summary.GLANCE_DRAWS)
        is_easy = summary.average_phase(draws.action)[0] > summary.EASY_PHASE
        if is_past(task.deadline) or (is_easy and not is_forced):
            return None
        rows = np.asarray(chains.contour.wrapped(draws.position.reshape(-1, model.size), model))
        if (layer := self.kind.identity(model, lattice, rows)) is None:
            return None
        if isinstance(layer, Differences):
            layer, slopes = useful_terms(layer, training, draws)
            if not layer.terms:
                return None
        else:
            slopes = sensitivities(model, training.contour.with_layer(layer), draws)
        wider, price = training.contour.with_layer(layer), _LEAST_SAVING
        if not isinstance(layer, Linear):  # which keeps only the terms that pay
            price += math.log(
                score.step_work(model, wider) / score.step_work(model, chains.contour)
            )
        promise = 2 * newton_step(slopes).gain  # which is most of the final gain
        if not is_forced and _HOPE * promise < price:
            return None
        rough = summary.rough_phase(draws)
        is_likely_last = promise > price and (
            rough > ample_phase * math.exp(-_HOPE * promise / 2) and rough**_LEFT > ample_phase
        )

        def fit(begun: Training) -> Training:
            if is_likely_last and begun.log_gain == training.log_gain:  # on the first stencil only
                plane.compile_ahead(task, begun.chains)
            return train(begun, task.guard, task.observe)

        if isinstance(layer, Linear):
            richer = train_stencil(training, layer, slopes, fit, ample_phase)
        else:
            richer = fit(training._replace(contour=wider, chains=chains.on(wider)))
        price = math.log(richer.chains.draw_work() / chains.draw_work()) + _LEAST_SAVING
        pays = 2 * (richer.log_gain - training.log_gain) > (0 if is_forced else price)
        return richer if pays else training


FAMILIES = (
    Family("linear", Linear, 0.5, 20),
    Family("site by site", Sitewise, 2.0, 80),
    Family("local nonlinear", Coupling, 8.0, 130),
    # Complex cosines take several times their counted work, and this family compiles nothing until
    # it has seen a gain.
    Family("differences", Differences, 1.0, 200, discount=6.0),
    Family("bend", Bend, 3.0, 60),
    Family("multipliers", Multipliers, 2.0, 20),
)


def recheck(task: Task, best: Best) -> Best:
    """The search for modes once more, since the layers have changed the weight's modulus."""
    assert best.training is not None
    plane.compile_ahead(task, best.training.chains)
    checked = plane.finished(task, best.training, best.obstacle)
    return checked._replace(plane=best.plane, plane_chains=best.plane_chains)


def _first_training(task: Task, given: Trained | None) -> Training:
    """``given``, or else the best shift, trained for this model."""
    # A contour that was sound for another model may be too bold for this one.
    for fraction in (1.0, *plane.REDUCTIONS[:-1]) if given else ():
        contour = given.with_weights(fraction * given.weights)  # type: ignore[union-attr]
        typical = start.near_start(task.model, task.random)
        if not start.obstacle_to(task.guard, contour.simplified(), typical):
            chains = start.settled_chains(task.model, contour.simplified(), task.random, None)
            if chains and not start.obstacle_under(task.guard, chains):
                return plane.trained(task, Training(contour, chains))
    if (chains := plane.first_that_decays(task, Start.BEST, True)[1]) is None:
        raise ValueError(
            "model has a weight that decays on no shifted plane, so training has no start; "
            "call tb.sample, which flows such a model."
        )
    return plane.with_modes(task, plane.trained(task, as_training(chains)))[0]


def best_contour(
    task: Task, given: Trained | None, forced: Collection[type[Layer]] | None, precision: float
) -> Trained:
    """Training without a goal: the ``forced`` families, or else each that pays."""
    task.check_movable()
    training = _first_training(task, given)
    training = training._replace(precision=precision, origin=training.origin or training)
    for family in FAMILIES:
        is_there = any(isinstance(layer, family.kind) for layer in training.contour.layers)
        is_wanted = forced is None or family.kind in forced
        if is_wanted and not is_there and family.kind.suits(task.model):
            training = (
                family.added(task, training, summary.EASY_PHASE, forced is not None) or training
            )
    # Chains that keep to one mode would train a contour for that mode alone.
    return plane.with_modes(task, training)[0].contour
