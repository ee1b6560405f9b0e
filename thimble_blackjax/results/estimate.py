"""Reweighted expectation values of a run, and how they are shown."""

from __future__ import annotations

import functools
import importlib.util
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from thimble_blackjax._core import checks, formatting
from thimble_blackjax._core import lazy_xarray as xr
from thimble_blackjax._core.labels import plain
from thimble_blackjax._core.types import Json
from thimble_blackjax.measure.batches import OBSERVABLE, Arrays, Rows
from thimble_blackjax.measure.controls.reading import Corrected, Corrections
from thimble_blackjax.measure.own.reading import OwnMeans
from thimble_blackjax.measure.reading import Reading
from thimble_blackjax.measure.readings import readings_of
from thimble_blackjax.results import independence
from thimble_blackjax.results.container import (
    Groups,
    Run,
    datasets,
    description_of,
    records_of,
    weights_in,
)
from thimble_blackjax.results.coords import Elements, observable_axes
from thimble_blackjax.stats import variation
from thimble_blackjax.stats.pairs import from_pairs
from thimble_blackjax.stats.ratio import (
    ROUNDING,
    Ratio,
    is_resolved,
    pulls,
    reweight,
    times,
    unit_of,
    weigh,
)

AVERAGE_PHASE = "average_phase"
Runs = Sequence[tuple[np.ndarray, Json]]  # see `runs_in`
_MAX_ELEMENTS_SHOWN = 32
_UNRESOLVED = (
    "The average phase is compatible with zero, so no ratio is determined; "
    "tb.diagnose says what to change."
)
_UNVARIED = "What is undetermined has hardly varied yet; tb.diagnose says what to change."
_GAINED = "Control variates have lowered the variance by the factor under gain."
_ON_OWN = "Contours of the observables' own have lowered the variance by the factor under gain."
_OF_CONTROLS = ("plain_value", "plain_error", "gain")
_REPEATED = "The run holds its draws {:.2g} times over; the errors count each once."


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """One expectation value. Each number is a scalar, or an array of the observable's shape.

    Attributes
    ----------
    value
        The complex reweighted mean, less that of its control variate or on its own contour.
    error
        Standard errors: ``error.real`` of ``value.real``, ``error.imag`` of ``value.imag``.
        They are infinite for an element that depends on the position but has hardly varied yet.
    r_hat, ess
        Split R-hat and effective sample size of the reweighted quantity, for its worse part.
        That ESS measures autocorrelation alone, and ignores the phase.
    net_ess
        ``ess`` times ``abs(mean(w))**2 / mean(abs(w)**2)`` for the weights ``w``: about how many
        independent draws with no sign problem would give the same error.
    exact
        The model's exact answer, or None.
    resolved
        False if the average phase is compatible with zero. The error is then infinite.
    plain_value, plain_error, gain
        The mean and its errors without either, and the factor by which those have lowered the
        variance; None if there are none. ``r_hat`` and both ESS belong to the plain mean.
    """

    value: Any
    error: Any
    r_hat: Any
    ess: Any
    exact: Any = None
    resolved: bool = True
    net_ess: Any = math.nan
    plain_value: Any = None
    plain_error: Any = None
    gain: Any = None

    def _attributes(self) -> dict[str, Any]:
        return {k: x for k, x in vars(self).items() if x is not None or k not in _OF_CONTROLS}

    def _text(self, index: tuple[int, ...]) -> str:
        if not self.resolved:
            return "undetermined"
        value, error = (complex(np.asarray(x)[index]) for x in (self.value, self.error))
        if np.isinf(value) and not np.isnan(value):
            return "overflows"
        if np.isinf(error) and not np.isnan(error):
            return "undetermined"
        return formatting.complex_with_error(value, error)

    def _cells(self, index: tuple[int, ...]) -> list[str]:
        """The estimate, the exact value, the distance between them, R-hat, both ESS, the gain."""
        numbers = np.broadcast_arrays(self.value, self.error, self.r_hat, self.ess, self.net_ess)
        value, error, r_hat, ess, net_ess = (x[index] for x in numbers)
        known = distance = ""
        if self.exact is not None:
            exact = np.asarray(self.exact)[index]
            known = formatting.complex_number(exact) if np.isfinite(exact) else ""
            if np.isfinite(error) and known:
                pull = pulls(value - exact, error, exact)
                distance = f"{pull:.1f} sigma" if pull < 1000 else ">999 sigma"
        gain = 1.0 if self.gain is None else np.asarray(self.gain)[index]
        factor = "" if gain == 1 else f"{gain:.0f}" if 10 <= gain < 1e6 else f"{gain:.2g}"
        mixing = f"{r_hat:.2f}", f"{ess:.0f}", f"{net_ess:.0f}"
        return [self._text(index), known, distance, *mixing, factor]

    def __repr__(self) -> str:
        shape = np.shape(self.value)
        texts = np.array([self._text(index) for index in np.ndindex(shape)]).reshape(shape)
        return np.array2string(texts, separator=", ", formatter={"all": str})


class Estimates(Mapping[str, Estimate]):
    """An `Estimate` for each observable and for ``"average_phase"``. Prints as a table.

    One element of an array is also found by the name of its row, such as ``"theta[Choate]"``.
    """

    def __init__(
        self, entries: Mapping[str, Estimate], remark: str = "", elements: Elements | None = None
    ) -> None:
        self._entries, self._remark, self._elements = dict(entries), remark, elements or Elements()

    def _only(self, names: Iterable[str]) -> Estimates:
        return Estimates({name: self[name] for name in names}, self._remark, self._elements)

    def _locate(self, text: str) -> tuple[str, tuple[int, ...]]:
        """The entry that ``text`` names, and the index if it names one element."""
        if text in self._entries:
            return text, ()
        for name, entry in self._entries.items():
            if index := self._elements.find(str(text), name, np.shape(entry.value)):
                return name, index
        raise KeyError(f"observable {text!r} is unknown; {checks.suggestion(text, self)}")

    def __getitem__(self, name: str) -> Estimate:
        name, index = self._locate(name)
        entry = self._entries[name]
        arrays = {key: x for key, x in vars(entry).items() if index and np.ndim(x)}
        return replace(entry, **{k: x[index].item() for k, x in arrays.items()}) if index else entry

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def to_dict(self) -> dict[str, Json]:
        """Strict JSON: a complex number is ``[re, im]``, and one that is not finite is None."""
        text = json.dumps(plain({name: entry._attributes() for name, entry in self.items()}))
        return json.loads(text, parse_constant=lambda _: None)

    def to_xarray(self, name: str | None = None) -> xr.Dataset:
        """Each attribute of the estimates, along the dimension ``observable``.

        The elements of an array are labelled ``name[i, j]``. An unknown exact value is NaN.
        Given a ``name``, it holds that estimate alone, along the model's ``dims`` and ``coords``.
        To read its complex numbers back from a netCDF file, pass ``engine="h5netcdf"``.
        """
        from thimble_blackjax.results._complex_dataset import ComplexDataset  # it needs xarray

        entries = self._entries if name is None else {name: self[name]}
        labels = [
            self._elements.name(key, index)
            for key, entry in entries.items()
            for index in np.ndindex(np.shape(entry.value))
        ]

        def column(key: str) -> np.ndarray:
            pieces = []
            for entry in entries.values():
                blanks = (entry.value, entry.error, 1.0, complex("nan+nanj"))
                blank = dict(zip((*_OF_CONTROLS, "exact"), blanks, strict=True)).get(key, math.nan)
                numbers = blank if vars(entry)[key] is None else vars(entry)[key]
                pieces.append(np.broadcast_to(numbers, np.shape(entry.value)).ravel())
            return np.concatenate(pieces)

        keys = dict.fromkeys(key for entry in entries.values() for key in entry._attributes())
        columns = {key: column(key) for key in keys}
        coords = {"observable": labels}
        if name is not None:
            axes = self._elements.axes(name, np.shape(self[name].value))
            coords = {dim + "_" * (dim in columns): list(marks) for dim, marks in axes}
        shape = [len(marks) for marks in coords.values()]
        kind = ComplexDataset if importlib.util.find_spec("netCDF4") else xr.Dataset
        return kind({key: (list(coords), x.reshape(shape)) for key, x in columns.items()}, coords)

    def _rows(self) -> list[list[str]]:
        rows = [["observable", "estimate", "exact", "off by", "r_hat", "ess", "net_ess", "gain"]]
        for name, entry in self.items():
            indices = list(np.ndindex(np.shape(entry.value)))
            for index in indices[:_MAX_ELEMENTS_SHOWN]:
                rows.append([self._elements.name(name, index), *entry._cells(index)])
            if len(indices) > _MAX_ELEMENTS_SHOWN:
                rest = f"{len(indices) - _MAX_ELEMENTS_SHOWN} more"
                rows.append([f"{name}[...]", rest, *[""] * 6])
        used = [any(column[1:]) for column in zip(*rows, strict=True)]
        return [[cell for cell, keep in zip(row, used, strict=True) if keep] for row in rows]

    def __repr__(self) -> str:
        table = formatting.text_table(self._rows())
        return f"{table}\n{self._remark}" if self._remark else table

    def _repr_html_(self) -> str:
        table = formatting.html_table(self._rows())
        return f"{table}<p>{self._remark}</p>" if self._remark else table


def checked_groups(idata: Run) -> Groups:
    """The groups of a run that has draws, along the right axes."""
    groups = datasets(idata)
    weights_in(groups)
    remedy = "give the dimensions chain and draw each other's names"
    independence.check_axes("idata", independence.series_of(groups), remedy)
    return groups


def runs_in(idata: Run) -> Runs:
    """For each run merged into ``idata``: which chains are its own, and its warm-up's report."""
    description = description_of(idata)
    chains = datasets(idata)["sample_stats"]["chain"].values
    runs = description.get("runs") or [{**description, "chains": chains}]
    owned = [(np.isin(chains, run["chains"]), run.get("report") or {}) for run in runs]
    return [(mask, report) for mask, report in owned if mask.any()]


def average_phase(rows: Rows, runs: Runs = ()) -> Ratio:
    """sum(w) / sum(|w|), over every draw of a batched run."""
    weights, moduli = rows.weights, rows.moduli
    centred = weights.copy()
    if len(runs) > 1:
        # Merged runs may lie on different surfaces, whose average phases rightly differ.
        for own, _ in runs:
            offset = weights[own].sum() / moduli[own].sum() - weights.sum() / moduli.sum()
            centred[own] -= offset * moduli[own]
    return reweight(centred, moduli)


@np.errstate(all="ignore")
def _net_share(mean: complex, weights: np.ndarray) -> float:
    """Kish's effective share of the draws, for complex ``weights`` of this mean."""
    return float(np.minimum(abs(mean) ** 2 / np.mean(np.abs(weights) ** 2), 1.0))


def entry_of(ratio: Ratio, share: float, exact: Any = None, resolved: bool = True) -> Estimate:
    """``ratio`` as the user gets it. ``share`` is what the phase leaves of its ESS."""
    shape = ratio.value.shape
    if not resolved:
        ratio = ratio._replace(error=np.full(shape, complex(math.inf, math.inf)))
    value, error, r_hat, ess = (x if shape else x.item() for x in ratio)
    if exact is not None:
        exact = np.broadcast_to(from_pairs(exact), shape) if shape else from_pairs(exact).item()
    return Estimate(value, error, r_hat, ess, exact, resolved, share * ess)


@np.errstate(all="ignore")
def _in_single_draws(
    ratio: Ratio, weighted: np.ndarray, weights: np.ndarray, mean: complex
) -> Ratio:
    """``ratio`` of batches with its ESS counted in draws, by the scatter of the stored ones."""
    unit = unit_of(weighted, (0, 1))
    value, error = ratio.value / unit, ratio.error / unit
    residual = (weighted / unit - np.multiply.outer(weights, value)) / mean
    real, imaginary = (part(residual).var(axis=(0, 1)) for part in (np.real, np.imag))
    least = ROUNDING**2 * (real + imaginary + np.abs(value) ** 2)
    ess = np.fmin(
        np.where(real > least, real / error.real**2, np.nan),
        np.where(imaginary > least, imaginary / error.imag**2, np.nan),
    )
    return ratio._replace(ess=np.where(np.isfinite(ess), np.maximum(ess, ratio.ess), ratio.ess))


def _with_error(entry: Estimate, error: np.ndarray) -> Estimate:
    return replace(entry, error=error if error.shape else error.item())


def _counted_once(entry: Estimate, redundancy: float) -> Estimate:
    """``entry`` for a run that holds each of its draws so many times."""
    entry = _with_error(entry, times(entry.error, math.sqrt(redundancy)))
    return replace(entry, ess=entry.ess / redundancy, net_ess=entry.net_ess / redundancy)


@np.errstate(all="ignore")
def _improved(entry: Estimate, found: Corrected) -> Estimate:
    if not found.factors.any():
        return entry
    if entry.gain is None:
        entry = replace(entry, plain_value=entry.value, plain_error=entry.error, gain=1.0)
    ratio = abs(entry.plain_error) / abs(found.error)
    gain = np.where(found.factors.any(axis=-1), ratio**2, entry.gain)
    value, error, gain = (x if x.shape else x.item() for x in (found.value, found.error, gain))
    return replace(entry, value=value, error=error, gain=gain)


class Analysis:
    """What records say, each part computed once. `estimate`, `diagnose` and stopping share it.

    The ``plain`` estimates are those without control variates, which the checks of a run read.
    """

    def __init__(
        self, records: Arrays, description: Json, runs: Runs = (), redundancy: float = 1.0
    ) -> None:
        self.rows, self.runs, self.redundancy = Rows(records), runs, redundancy
        # Masks of the observables' constant elements. Runs of older releases tell of none.
        self.constant = {
            name: np.broadcast_to(known, records[OBSERVABLE + name].shape[2:])
            for name, known in description.get("constant", {}).items()
            if OBSERVABLE + name in records
        }
        self.unvaried = self._unvaried()
        self.plain = self._estimates(description.get("exact", {}))
        self.plain._elements = Elements(
            {name: observable_axes(description, self.observable_in(name)) for name in self.plain}
        )
        self._corrections = Corrections(self.rows, description, redundancy)
        self.corrected = {
            name: self._corrections.corrected(name, entry.value, entry.error, entry.r_hat)
            for name, entry in self.plain.items()
            if name in self._corrections
        }
        entries = {n: _improved(self.plain[n], x) for n, x in self.corrected.items()}
        remarks = [self.plain._remark, _GAINED * any(x.gain is not None for x in entries.values())]
        self._own, self.on_own = OwnMeans(self.rows, description, redundancy), {}
        runs = runs or [(np.arange(len(records["phase"])), description.get("report", {}))]
        for name in filter(self._own.__contains__, self.plain):
            if (entry := entries.get(name, self.plain[name])).resolved:
                found = self.on_own[name] = self._own.on_own(name, entry.value, entry.error, runs)
                entries[name] = _improved(entry, found.corrected)
        remarks.append(_ON_OWN * any(map(np.any, map(self.is_on_own, self.on_own))))
        remark = " ".join(filter(None, remarks))
        self.estimates = Estimates(dict(self.plain) | entries, remark, self.plain._elements)

    def is_on_own(self, name: str) -> np.ndarray:
        """Which of an estimate's elements come from contours of their own."""
        found = self.on_own.get(name)
        return np.array(False) if found is None else found.corrected.factors.any(axis=-1)

    @classmethod
    def of(cls, groups: Groups) -> Analysis:
        """That of a run's `checked_groups`."""
        redundancy = independence.redundancy(independence.series_of(groups))
        return cls(records_of(groups), description_of(groups), runs_in(groups), redundancy)

    @np.errstate(all="ignore")
    def _unvaried(self) -> Arrays:
        """Masks of the elements that could vary and hardly have, for the observables with any."""
        rows, masks = self.rows, {}
        shares = abs(rows.weights) / rows.moduli
        for name, is_constant in self.constant.items():
            values = rows.values_of(OBSERVABLE + name)
            if (mask := variation.is_unvaried(values, shares, is_constant)).any():
                masks[name] = mask & np.isfinite(rows.weighted(name)).all(axis=(0, 1))
        return {name: mask for name, mask in masks.items() if mask.any()}

    def _means(self, exact: Json) -> dict[str, Estimate]:
        rows, singles = self.rows, self.rows.singles
        phase = average_phase(rows, self.runs)
        resolved = is_resolved(phase.value / math.sqrt(self.redundancy), phase.error)
        if rows.is_batched:
            phase = _in_single_draws(phase, singles, np.abs(singles), np.abs(singles).mean())
        entries, mean = {}, complex(phase.value) * np.abs(singles).mean()
        share = _net_share(mean, singles)
        for name in rows.observables:
            ratio = reweight(rows.weighted(name), rows.weights)
            if rows.is_batched:
                weighted = weigh(rows[OBSERVABLE + name], singles)
                ratio = _in_single_draws(ratio, weighted, singles, mean)
            entries[name] = entry_of(ratio, share, exact.get(name), resolved)
        return entries | {AVERAGE_PHASE: entry_of(phase, share)}

    @property
    def net_share(self) -> float:
        """The share of the rows' ESS that the phase leaves."""
        return _net_share(self.rows.weights.mean(), self.rows.weights)

    def _estimates(self, exact: Json) -> Estimates:
        entries, unresolved = self._means(exact), _UNRESOLVED
        for reading in readings_of(self.rows):
            for name, (ratio, known, is_clear) in reading.entries(self.rows, exact).items():
                entries[name] = entry_of(ratio, self.net_share, known, is_clear)
            if all(np.isfinite(entries[name].error) for name in reading.watched):
                unresolved = reading.zero_remark or unresolved
        for name, entry in entries.items():
            if (mask := self.unvaried.get(self.observable_in(name))) is not None:
                error = np.where(mask, complex(math.inf, math.inf), entry.error)
                entries[name] = _with_error(entry, error)
        remarks = [_UNVARIED] * bool(self.unvaried)
        if self.redundancy > 1:
            entries = {name: _counted_once(x, self.redundancy) for name, x in entries.items()}
            remarks.append(_REPEATED.format(self.redundancy))
        is_clear = all(entry.resolved for entry in entries.values())
        return Estimates(entries, " ".join(remarks) if is_clear else unresolved)

    @functools.cached_property
    def measured(self) -> dict[str, tuple[Reading, str | None]]:
        """For each estimate that a measurement adds: its reading, and the observable in it."""
        return {
            name: (reading, observable)
            for reading in readings_of(self.rows)
            for name, observable in reading.names(self.rows.observables).items()
        }

    def observable_in(self, name: str) -> str:
        """The observable whose draws enter an estimate; the same name if there is no other."""
        source = self.measured[name][1] if name in self.measured else None
        return name if source is None else source

    @np.errstate(all="ignore")
    def residuals(self, name: str, chosen: np.ndarray) -> np.ndarray:
        """Series (chain, draw, element) whose means are the errors of some of an estimate's."""
        rows, key = self.rows, OBSERVABLE + self.observable_in(name)
        above, below = rows.weights[..., None], rows.moduli
        if key in rows:
            values = rows.values_of(key).reshape(*below.shape, -1)[:, :, chosen]
            above, below = weigh(values, rows.weights), rows.weights
        if name in self.measured:
            return self.measured[name][0].residuals(rows, name, above)
        ratio = above.mean(axis=(0, 1)) / below.mean()
        series = (above - np.multiply.outer(below, ratio)) / below.mean()
        if name in self.corrected:
            series = self._corrections.residuals(name, self.corrected[name], chosen, series)
        if name in self.on_own:
            series = self._own.residuals(name, self.on_own[name].corrected, chosen, series)
        return series


def estimate(idata: Run) -> Estimates:
    """Reweight a run's observables by its phase: the physical expectation values.

    Errors allow for autocorrelation, for the noise of the denominator and for chains that
    disagree, and count repeated draws once. They cannot allow for what no chain has seen, so read
    `diagnose` too. Where the run has control variates, they are taken off.

    Parameters
    ----------
    idata
        The result of `sample`, `load`, `merge` or `to_inference_data`.

    Returns
    -------
    A mapping from each observable's name, and ``"average_phase"``, to its `Estimate`. A run of
    `integrate` also has ``"integral"``, ``"log_integral"`` and ``"integral of <name>"``.

    Examples
    --------
    >>> import thimble_blackjax as tb
    >>> model = tb.models.one_link()
    >>> idata = tb.sample(model, seed=0, flow_time=0, num_draws=500, progress_bar=False)
    >>> plaquette = tb.estimate(idata)["plaquette"]
    >>> abs(plaquette.value - plaquette.exact) < 4 * abs(plaquette.error)
    True
    """
    return Analysis.of(checked_groups(idata)).estimates
