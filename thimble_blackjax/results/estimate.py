"""Reweighted expectation values of a run, and how they are shown."""

from __future__ import annotations

import importlib.util
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from thimble_blackjax._core import checks, formatting
from thimble_blackjax._core import lazy_xarray as xr
from thimble_blackjax._core.labels import plain
from thimble_blackjax._core.types import Json
from thimble_blackjax.measure import batches
from thimble_blackjax.measure.batches import OBSERVABLE, Arrays
from thimble_blackjax.measure.readings import readings_of, rows_of
from thimble_blackjax.results import independence
from thimble_blackjax.results.container import (
    Groups,
    Run,
    batch_means_of,
    datasets,
    description_of,
    records_of,
)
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
    weights_of,
)

AVERAGE_PHASE = "average_phase"
_MAX_ELEMENTS_SHOWN = 32
_UNRESOLVED = (
    "The average phase is compatible with zero, so no ratio is determined; "
    "tb.diagnose says what to change."
)
_UNVARIED = "What is undetermined has hardly varied yet; tb.diagnose says what to change."
_REPEATED = "The run holds its draws {:.2g} times over; the errors count each once."


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """One expectation value. Each number is a scalar, or an array of the observable's shape.

    Attributes
    ----------
    value
        The complex reweighted mean.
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
    """

    value: Any
    error: Any
    r_hat: Any
    ess: Any
    exact: Any = None
    resolved: bool = True
    net_ess: Any = math.nan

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
        """The estimate, the exact value, the distance between them, R-hat and both ESS."""
        numbers = np.broadcast_arrays(self.value, self.error, self.r_hat, self.ess, self.net_ess)
        value, error, r_hat, ess, net_ess = (x[index] for x in numbers)
        known = distance = ""
        if self.exact is not None:
            exact = np.asarray(self.exact)[index]
            known = formatting.complex_number(exact) if np.isfinite(exact) else ""
            if np.isfinite(error) and known:
                pull = pulls(value - exact, error, exact)
                distance = f"{pull:.1f} sigma" if pull < 1000 else ">999 sigma"
        return [self._text(index), known, distance, f"{r_hat:.2f}", f"{ess:.0f}", f"{net_ess:.0f}"]

    def __repr__(self) -> str:
        shape = np.shape(self.value)
        texts = np.array([self._text(index) for index in np.ndindex(shape)]).reshape(shape)
        return np.array2string(texts, separator=", ", formatter={"all": str})


def _finite_or_none(value: object) -> object:
    if isinstance(value, list):
        return [_finite_or_none(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


class Estimates(Mapping[str, Estimate]):
    """An `Estimate` for each observable and for ``"average_phase"``. Prints as a table."""

    def __init__(self, entries: Mapping[str, Estimate], remark: str = "") -> None:
        self._entries, self._remark = dict(entries), remark

    def __getitem__(self, name: str) -> Estimate:
        if name not in self._entries:
            raise KeyError(f"observable {name!r} is unknown; {checks.suggestion(name, self)}")
        return self._entries[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def to_dict(self) -> dict[str, Json]:
        """Strict JSON: a complex number is ``[re, im]``, and one that is not finite is None."""
        return {
            name: {key: _finite_or_none(value) for key, value in plain(vars(entry)).items()}
            for name, entry in self.items()
        }

    def to_xarray(self) -> xr.Dataset:
        """Each attribute of the estimates, along the dimension ``observable``.

        The elements of an array are labelled ``name[i, j]``. An unknown exact value is NaN.
        To read its complex numbers back from a netCDF file, pass ``engine="h5netcdf"``.
        """
        from thimble_blackjax.results._complex_dataset import ComplexDataset  # it needs xarray

        labels = [
            formatting.element_name(name, index)
            for name, entry in self.items()
            for index in np.ndindex(np.shape(entry.value))
        ]

        def column(key: str) -> np.ndarray:
            pieces = []
            for entry in self.values():
                numbers = complex("nan+nanj") if vars(entry)[key] is None else vars(entry)[key]
                pieces.append(np.broadcast_to(numbers, np.shape(entry.value)).ravel())
            return np.concatenate(pieces)

        columns = {key: ("observable", column(key)) for key in vars(next(iter(self.values())))}
        kind = ComplexDataset if importlib.util.find_spec("netCDF4") else xr.Dataset
        return kind(columns, {"observable": labels})

    def _rows(self) -> list[list[str]]:
        rows = [["observable", "estimate", "exact", "off by", "r_hat", "ess", "net_ess"]]
        for name, entry in self.items():
            indices = list(np.ndindex(np.shape(entry.value)))
            for index in indices[:_MAX_ELEMENTS_SHOWN]:
                rows.append([formatting.element_name(name, index), *entry._cells(index)])
            if len(indices) > _MAX_ELEMENTS_SHOWN:
                rest = f"{len(indices) - _MAX_ELEMENTS_SHOWN} more"
                rows.append([f"{name}[...]", rest, "", "", "", "", ""])
        used = [any(column[1:]) for column in zip(*rows, strict=True)]
        return [[cell for cell, keep in zip(row, used, strict=True) if keep] for row in rows]

    def __repr__(self) -> str:
        table = formatting.text_table(self._rows())
        return f"{table}\n{self._remark}" if self._remark else table

    def _repr_html_(self) -> str:
        table = formatting.html_table(self._rows())
        return f"{table}<p>{self._remark}</p>" if self._remark else table


def weights_in(idata: Run, *, single: bool = False) -> np.ndarray:
    """The complex weight of each draw, (chain, draw).

    In a batched run it is the mean over the draw's batch, unless ``single``.
    """
    description_of(idata)
    stats = datasets(idata)["sample_stats"]
    if "phase" not in stats or stats["phase"].size == 0:
        raise ValueError("idata holds no draws yet; wait for the run's first save, or resume it.")
    if stats["phase"].dims != ("chain", "draw"):
        raise ValueError(
            "idata must keep its dimensions chain and draw, in that order; select with lists, as "
            "in chain=[0], and do not transpose it."
        )
    if not single and (means := batch_means_of(idata)):
        return batches.mean_weights(means)[0]
    return weights_of(stats["phase"].values, stats["log_weight"].values)


def checked_groups(idata: Run) -> Groups:
    """The groups of a run that has draws, along the right axes."""
    groups = datasets(idata)
    weights_in(groups, single=True)
    remedy = "give the dimensions chain and draw each other's names"
    independence.check_axes("idata", independence.series_of(groups), remedy)
    return groups


def runs_in(idata: Run) -> list[tuple[np.ndarray, Json]]:
    """For each run merged into ``idata``: which chains are its own, and its warm-up's report."""
    description = description_of(idata)
    chains = datasets(idata)["sample_stats"]["chain"].values
    runs = description.get("runs") or [{**description, "chains": chains}]
    owned = [(np.isin(chains, run["chains"]), run.get("report") or {}) for run in runs]
    return [(mask, report) for mask, report in owned if mask.any()]


def average_phase(idata: Run, weights: np.ndarray) -> Ratio:
    """sum(w) / sum(|w|), over every draw of a batched run."""
    means = batch_means_of(idata)
    weights, moduli = batches.mean_weights(means) if means else (weights, np.abs(weights))
    return _average_phase(weights, moduli, [own for own, _ in runs_in(idata)])


def _average_phase(weights: np.ndarray, moduli: np.ndarray, runs: Sequence[np.ndarray]) -> Ratio:
    centred = weights.copy()
    if len(runs) > 1:
        # Merged runs may lie on different surfaces, whose average phases rightly differ.
        for own in runs:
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


def constant_elements(records: Arrays, description: Json) -> Arrays:
    """For each observable, a mask of its constant elements. Runs of older releases tell of none."""
    return {
        name: np.broadcast_to(known, records[OBSERVABLE + name].shape[2:])
        for name, known in description.get("constant", {}).items()
        if OBSERVABLE + name in records
    }


@np.errstate(all="ignore")
def unvaried_elements(records: Arrays, constant: Arrays) -> Arrays:
    """Masks of the elements that could vary and hardly have, for the observables with any."""
    weights, moduli = batches.row_weights(records)
    shares, masks = abs(weights) / moduli, {}
    for name, is_constant in constant.items():
        values = batches.values_of(records, OBSERVABLE + name)
        if (mask := variation.is_unvaried(values, shares, is_constant)).any():
            masks[name] = mask & np.isfinite(weigh(values, weights)).all(axis=(0, 1))
    return {name: mask for name, mask in masks.items() if mask.any()}


def _with_error(entry: Estimate, error: np.ndarray) -> Estimate:
    return replace(entry, error=error if error.shape else error.item())


def _counted_once(entry: Estimate, redundancy: float) -> Estimate:
    """``entry`` for a run that holds each of its draws so many times."""
    entry = _with_error(entry, times(entry.error, math.sqrt(redundancy)))
    return replace(entry, ess=entry.ess / redundancy, net_ess=entry.net_ess / redundancy)


def estimate_records(
    records: Arrays,
    exact: Json,
    runs: Sequence[np.ndarray] = (),
    unvaried: Arrays | None = None,
    redundancy: float = 1.0,
) -> Estimates:
    """`estimate` on plain arrays; ``runs`` marks the chains of each merged run."""
    is_batched, (weights, moduli) = batches.is_batched(records), batches.row_weights(records)
    singles = weights_of(records["phase"], records["log_weight"]) if is_batched else weights
    phase = _average_phase(weights, moduli, runs)
    resolved = is_resolved(phase.value / math.sqrt(redundancy), phase.error)
    if is_batched:
        phase = _in_single_draws(phase, singles, np.abs(singles), np.abs(singles).mean())
    entries, mean = {}, complex(phase.value) * np.abs(singles).mean()
    share = _net_share(mean, singles)
    for name in batches.observables_in(records):
        ratio = reweight(weigh(batches.values_of(records, OBSERVABLE + name), weights), weights)
        if is_batched:
            weighted = weigh(records[OBSERVABLE + name], singles)
            ratio = _in_single_draws(ratio, weighted, singles, mean)
        entries[name] = entry_of(ratio, share, exact.get(name), resolved)
    entries[AVERAGE_PHASE] = entry_of(phase, share)
    unresolved, row_share = _UNRESOLVED, _net_share(weights.mean(), weights)
    for reading in readings_of(records):
        for name, (ratio, known, is_clear) in reading.rows(records, exact).items():
            entries[name] = entry_of(ratio, row_share, known, is_clear)
        if all(np.isfinite(entries[name].error) for name in reading.watched):
            unresolved = reading.zero_remark or unresolved
    sources = {name: source for name, (_, source) in rows_of(records).items() if source is not None}
    for name, entry in entries.items():
        if (mask := (unvaried or {}).get(sources.get(name, name))) is not None:
            error = np.where(mask, complex(math.inf, math.inf), entry.error)
            entries[name] = _with_error(entry, error)
    remarks = [_UNVARIED] * bool(unvaried)
    if redundancy > 1:
        entries = {name: _counted_once(entry, redundancy) for name, entry in entries.items()}
        remarks.append(_REPEATED.format(redundancy))
    is_clear = all(entry.resolved for entry in entries.values())
    return Estimates(entries, " ".join(remarks) if is_clear else unresolved)


@np.errstate(all="ignore")
def residuals_of(records: Arrays, elements: Arrays) -> tuple[np.ndarray, float]:
    """Series (chain, draw, element) whose means are the errors of some estimates, to first order.

    ``elements`` maps names to flat indices. Also the share of the ESS that the phase leaves.
    """
    weights, moduli = batches.row_weights(records)

    def weighted(name: str, chosen: np.ndarray) -> np.ndarray:
        values = batches.values_of(records, OBSERVABLE + name)
        return weigh(values.reshape(*weights.shape, -1)[:, :, chosen], weights)

    def of_ratio(above: np.ndarray, below: np.ndarray) -> np.ndarray:
        ratio = above.mean(axis=(0, 1)) / below.mean()
        return (above - np.multiply.outer(below, ratio)) / below.mean()

    def residual(name: str, chosen: np.ndarray) -> np.ndarray:
        if name == AVERAGE_PHASE:
            return of_ratio(weights, moduli)
        if OBSERVABLE + name in records:
            return of_ratio(weighted(name, chosen), weights)
        reading, source = rows_of(records)[name]
        above = weights if source is None else weighted(source, chosen)
        return reading.residuals(records, name, above)

    columns = [residual(*item).reshape(*weights.shape, -1) for item in elements.items()]
    return np.concatenate(columns, axis=2), _net_share(weights.mean(), weights)


def estimate(idata: Run) -> Estimates:
    """Reweight a run's observables by its phase: the physical expectation values.

    Errors allow for autocorrelation, for the noise of the denominator and for chains that
    disagree, and count repeated draws once. They cannot allow for what no chain has seen, so read
    `diagnose` too.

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
    groups = checked_groups(idata)
    description, records = description_of(groups), records_of(groups)
    return estimate_records(
        records,
        description.get("exact", {}),
        [own for own, _ in runs_in(groups)],
        unvaried_elements(records, constant_elements(records, description)),
        independence.redundancy(independence.series_of(groups)),
    )
