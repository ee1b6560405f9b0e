"""When control variates are worth fitting, and the draws that they are fitted on.

A run takes them up on its way, once it has shown that it is long. So a short run pays nothing, and
one that goes on from a checkpoint still gains. Work is counted and never timed.
"""

import math
from collections.abc import Callable
from contextlib import closing

import jax
import numpy as np

from thimble_blackjax._core.types import Fields, Json, PRNGKey
from thimble_blackjax.geometry import probe
from thimble_blackjax.geometry.markers import sites
from thimble_blackjax.geometry.obstacle import Cause
from thimble_blackjax.measure.batches import CONTROLS, OBSERVABLE, Arrays, Rows
from thimble_blackjax.measure.controls.curvature import Function
from thimble_blackjax.measure.controls.fit import Pilot, Stakes, fitted
from thimble_blackjax.measure.controls.reading import weight_mark
from thimble_blackjax.measure.controls.residuals import Controls, in_users_units
from thimble_blackjax.model.model import Model
from thimble_blackjax.samplers.base import Setup
from thimble_blackjax.samplers.chains import Chains, Raw, segments
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup import score

_MAX_ELEMENTS = 1024  # of all corrected observables together
_PILOT_DRAWS, _PILOT_NUMBERS = (512, 2**13), 2**20  # of all chains together
_FIRST_DRAW = 128
_PRICE = 0.2  # of the fit, as a share of the work of compiling the draws
_SEARCH = 3  # the factor on that if the model must be searched for kinks
# As shares of that price: the work that a run does before the fit, and the work from which a run of
# fixed length, which the fit cannot shorten, gets it for the sake of its errors.
_PATIENCE, _WORTH = 0.02, 0.4
_PILOT_PRICE, _PILOT_SHARE = 0.06, 0.003  # its draws get this much of that, or of a far goal's work
_LEAD = 2.5  # the pilot's draws and all their residuals take so many times the work of plain ones
_TIME_SHARE = 0.04  # of max_seconds counts as work, lest the fit overrun a short limit
_SURE_GAIN = 2.0  # in the error that a given work buys
_FLOW_STEPS = 256  # a flowed draw takes at least the work of so many leapfrog steps
_MAX_COST = 4  # of the residuals that are tried, in draws; more as far as the price allows
_FOREIGN_STEPS, _FOREIGN_WORK = 100, 2 * score.SECOND  # of another sampler's draw; of all residuals
_BREAKS_IDENTITIES = {"holomorphic", "periodic", "convergent"}


def layout_of(model: Model, report: Json) -> Json:
    """The first place in a record's entry, and the shape, of each observable to be corrected.

    There are none if a kink, an edge or a doubt of the warm-up's could give a residual a mean.
    """
    is_doubted = any("spoils" not in note for note in report.get("notes") or ())
    has_kink = model._kink and model._kink.cause is not Cause.UNSEARCHED  # see `is_smooth`
    if has_kink or is_doubted or _BREAKS_IDENTITIES & set(model.assume):
        return {}
    layout, start = {}, 0
    for name, shape in model.flat.observable_shapes.items():
        if 0 < (size := math.prod(shape)) <= min(probe.MAX_ELEMENTS, _MAX_ELEMENTS - start):
            layout[name], start = [start, list(shape)], start + size
    return layout


def is_smooth(model: Model) -> bool:
    """A posterior may not have been searched for kinks yet. That is slow, so it comes last."""
    return not (model._kink and model._barrier)


def described(layout: Json, *fits: Controls) -> Json:
    """What they add to a run's description."""
    return {CONTROLS: {"places": layout, "precision": max(one.precision for one in fits)}}


def _pilot(model: FlatModel, layout: Json, records: Arrays) -> Pilot:
    """From records with the entries of `Raw`."""
    values = [records[OBSERVABLE + name].reshape(*records["phase"].shape, -1) for name in layout]
    elements = np.repeat(np.isin(model.names, list(layout)), probe.observable_sizes(model))
    gradients: np.ndarray = records["gradient"] / (
        1 if model.units is None else np.asarray(model.units)
    )
    weights = Rows(records).singles
    return Pilot(records["field"], gradients, weights, np.dstack(values), np.flatnonzero(elements))


def _pilot_length(model: FlatModel, num_chains: int) -> int:
    return -(-int(np.clip(_PILOT_NUMBERS // model.size, *_PILOT_DRAWS)) // num_chains)


def eased(errors: score.Errors, model: Model) -> score.Errors:
    """The goal as a warm-up should see it, which a cheaper contour may then be enough for.

    Only an action without angles or singular operations is nearly sure to gain.
    """
    flat = model.flat
    if model._kink or not flat.space.is_open.all() or sites(flat) or not layout_of(model, {}):
        return errors
    return {name: error and type(error)(_SURE_GAIN * error) for name, error in errors.items()}


class ControlVariates:
    """The decision of one run."""

    def __init__(self, given: Model, setup: Setup, layout: Json, num_chains: int) -> None:
        self._given = given
        self._setup, self.layout, self._num_chains = setup, layout, num_chains
        model, sampler = setup.model, setup.sampler
        steps = sampler.num_integration_steps + 2 if isinstance(sampler, HMC) else _FLOW_STEPS
        # Without the contour's share, which only a trace would tell.
        self._draw_work = float(steps) * Function(model, np.asarray(model.widths)).work
        self._draw_work += float(steps) * score.glide_work(model) * bool(model.curved)
        self._price = _PRICE * score.compile_work(model) * (_SEARCH if given._kink else 1)

    def next_chance(self, num_draws: int) -> int:
        """The first count of draws a chain, from this one on, at which they may be taken up."""
        least = max(_PILOT_DRAWS[0], _PATIENCE * self._price / self._draw_work) / self._num_chains
        return 2 ** math.ceil(math.log2(max(num_draws, least, _FIRST_DRAW)))

    def pilot_length(self, num_draws: int, needed: float, last: int, seconds: float) -> int:
        """The draws a chain to fit them on; 0 if the run is too short for them.

        Its errors would be reached at the draw ``needed``; ``last`` and ``seconds`` limit it.
        """
        each = self._num_chains * self._draw_work
        allowed, price = min(last, _TIME_SHARE * seconds * score.SECOND / each), self._price / each
        far = min(needed, allowed) if needed < math.inf else 0
        length = max(num_draws, _PILOT_PRICE * price, _PILOT_SHARE * far)
        length = int(min(length, _pilot_length(self._setup.model, self._num_chains)))
        # The draws so far go uncorrected, so few more of them would gain little.
        least = num_draws + max(_LEAD * length, num_draws / 2)
        return length * (needed > least + price and allowed > max(least, _WORTH * price))

    def fit(
        self,
        states: Arrays,
        rng_key: PRNGKey,
        length: int,
        errors: score.Errors,
        look: Callable[[], None],
    ) -> Controls | None:
        """From draws of its own, which branch off the run's ``states``. None if none would pay.

        ``look`` is called as they come in, and may raise to end the fit.
        """
        model, contour, sampler = self._setup
        key = jax.random.fold_in(rng_key, 2**31)  # of no chain
        indices, parts = range(self._num_chains), []
        kept = (*Raw._fields[1:], *(OBSERVABLE + name for name in self.layout))
        chains = Chains(self._setup, states, key, indices, lambda _, __, raw: raw._asdict())
        with closing(chains):
            for segment in segments(chains, 0, length, lambda _: length):
                parts.append({name: segment.records[name] for name in kept})
                look()
        records = {name: np.concatenate([part[name] for part in parts], axis=1) for name in kept}
        del parts
        pilot = _pilot(model, self.layout, records)
        draw_work = self._draw_work
        if isinstance(sampler, HMC):
            steps = float(sampler.num_integration_steps)
            draw_work = max(draw_work, score.draw_work(model, contour, steps))
        max_work = _MAX_COST * draw_work + self._price / pilot.weights.size
        stakes = Stakes(draw_work, max_work, self._targets(pilot, errors), may_thin=True)
        controls = fitted(in_users_units(model), pilot, stakes)
        return controls if controls is not None and is_smooth(self._given) else None

    def _targets(self, pilot: Pilot, errors: score.Errors) -> np.ndarray | None:
        if not errors:
            return None
        default = np.maximum(
            score.RELATIVE_ERROR * abs(pilot.values.mean(axis=(0, 1))),
            score.NEGLIGIBLE_ERROR * pilot.values.std(axis=(0, 1)),
        )
        sizes = [math.prod(shape) for _, shape in self.layout.values()]
        given = np.repeat([errors.get(name, np.inf) or np.nan for name in self.layout], sizes)
        is_relative = [isinstance(errors.get(name), score.Relative) for name in self.layout]
        means = np.maximum(abs(pilot.values.mean(axis=(0, 1))), default)
        given *= np.where(np.repeat(is_relative, sizes), means, 1)
        return np.where(np.isnan(given), default, given)


def cross_fitted(
    model: Model, fields: Fields, gradients: Fields, records: Arrays, report: Json
) -> tuple[Arrays, Json]:
    """Control variates for finished draws: the entries for their records and their description.

    The arrays are (chain, draw, ...), in the free variables. Each half of the draws gets those that
    were fitted on the other half.
    """
    layout, flat, (num_chains, num_draws) = layout_of(model, report), model.flat, fields.shape[:2]
    if not layout or num_chains * num_draws < _PILOT_DRAWS[0] or num_draws < _FIRST_DRAW // 4:
        return {}, {}
    flat = flat if fields.imag.any() else flat.on_real_plane()
    raw = Raw(fields.real, fields, gradients, records["phase"], records["log_weight"])
    whole = _pilot(flat, layout, records | raw._asdict())
    draw_work = _FOREIGN_STEPS * Function(flat, np.asarray(flat.widths)).work
    stakes = Stakes(draw_work, max(draw_work, _FOREIGN_WORK / whole.weights.size))
    halves, length = np.array_split(np.arange(num_draws), 2), _pilot_length(flat, num_chains)
    entries = np.dstack([np.zeros_like(whole.values), weight_mark(raw.log_weight, raw.phase)])
    fits = []
    for own, other in (halves, halves[::-1]):
        some = other[:: -(-len(other) // length)]
        pilot = Pilot._make([*(x[:, some] for x in whole[:-1]), whole.elements])
        if (controls := fitted(flat, pilot, stakes)) is None:
            return {}, {}
        fits.append(controls)
        rows = Raw(*(x[:, own].reshape(-1, *x.shape[2:]) for x in raw))
        entries[:, own] = controls.entry(flat, rows).reshape(num_chains, len(own), -1)
    return ({CONTROLS: entries}, described(layout, *fits)) if is_smooth(model) else ({}, {})
