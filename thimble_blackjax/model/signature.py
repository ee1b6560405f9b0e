"""What tells a stored run's model from another: its fingerprint and its signature.

The fingerprint sees eight digits near the start. A signature adds the model's constants, which
decide between models of one structure, and its values far and near, which decide between any two.
Both are compared with a tolerance, so that another processor or JAX still finds the same model.
"""

import base64
import hashlib
import json
import math
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, TypedDict

import numpy as np

if TYPE_CHECKING:
    from thimble_blackjax.tracing.flat import FlatModel

# Distances from the start, closest together where most models have their features.
_RADII = 2.0 ** np.concatenate([np.arange(-26, -1, 2), np.arange(-1, 9.5, 0.5), range(10, 30, 2)])
_NUMBERS_PER_STRIDE, _MAX_STRIDE = 20_000, 13  # a large model is probed at fewer points
_FEWEST_PROBES = 24
_MAX_CONSTANT_SUMS = 64
_MAX_OBSERVABLE_SUMS = 4
_CONSTANT_TOLERANCE = 1e-9
_VALUE_TOLERANCE = 1e-7  # of a value's change from the start
_ROUNDING = 1e-14
_NUDGE = 1e-12  # moving a probe by this share shows how much rounding can change its value

_SPREADS = (0.03, 0.1, 0.3, 0.3, 1.0, 1.0, 2.0)  # of the fingerprint's points


class Signature(TypedDict):
    """Digests in hexadecimal, and arrays of little-endian float64 in base 64."""

    structure: str
    tables: str  # the integer and boolean constants
    constants: str  # pairs of a sum and its tolerance
    probes: str  # triples of a real part, an imaginary part and their tolerance
    columns: int  # triples at each probe: the action, then sums of observables


@np.errstate(all="ignore")
def fingerprint(model: "FlatModel") -> str:
    """A digest of eight digits of values near the start. Stored runs hold it, so it never changes.

    Unlike one of the code, it survives a new JAX or a tidier way to write the same action.
    """
    from thimble_blackjax.geometry.probe import whole_values  # comparing stored runs needs no JAX

    index, fields = np.arange(1, model.size + 1), []
    for count, spread in enumerate(_SPREADS, start=1):
        real, imaginary = np.sin(np.outer([1.7, 2.9], index**1.5 + 7.1 * count))
        fields.append(model.origin + spread * (real + 0.3j * imaginary))
    digest = hashlib.sha256(repr(model.names).encode())
    digest.update(np.concatenate([model.origin, model.period]).astype("<f8").tobytes())
    for domain, first, count in model.curved:
        digest.update(f"{domain} {first} {count}".encode())
    if model.other_starts is not None:  # a stored warm-up has not searched from new ones
        digest.update(np.asarray(model.other_starts, "<f4").tobytes())
    for values in zip(*whole_values(model, np.array(fields)), strict=True):
        for value in values:
            parts = np.nan_to_num(np.stack([value.real, value.imag]), posinf=0.0, neginf=0.0)
            # The odd factors keep round numbers away from the edges of the rounding.
            exponent = np.floor(np.log2(1.2345 * np.max(abs(parts), initial=1e-12)))
            digits = np.floor(parts / 2**exponent * 1e8 + 0.4321)
            digest.update(np.append(digits, exponent).astype("<i8").tobytes())
    return digest.hexdigest()


def _encoded(numbers: np.ndarray) -> str:
    return base64.b64encode(numbers.astype("<f8").tobytes()).decode()


def _decoded(text: str, *shape: int) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), "<f8").reshape(-1, *shape)


def _irregular(count: int, salt: int = 0) -> np.ndarray:
    """Fixed numbers between 1 and 2 without a pattern, from integers and so alike everywhere."""
    mixed = (np.arange(1, count + 1, dtype=np.uint64) + np.uint64(salt << 32)) * 0x9E3779B97F4A7C15
    mixed = (mixed ^ (mixed >> 31)) * 0xBF58476D1CE4E5B9
    return 1 + (mixed >> 32) / 2**32


def _constant_sums(constants: list[np.ndarray]) -> np.ndarray:
    """Sums that move with any constant, in logarithms so that a large one hides no other."""
    sums = np.zeros((min(len(constants), _MAX_CONSTANT_SUMS), 2))
    for index, constant in enumerate(constants):
        parts = np.stack([constant.real, constant.imag]).astype(float).ravel()
        largest = np.abs(parts[np.isfinite(parts)]).max(initial=0.0) or 1.0
        # Linear near zero, where an element may be nothing but the rounding of larger ones.
        terms = np.nan_to_num(np.arcsinh(parts / largest * 1e3), nan=11, posinf=13, neginf=-13)
        terms = np.append(terms, math.log(largest))
        sums[index % len(sums)] += np.sum(terms * _irregular(terms.size, index)), terms.size
    return np.stack([sums[:, 0], _CONSTANT_TOLERANCE * np.sqrt(sums[:, 1])], axis=1)


def _offsets(size: int) -> Iterator[np.ndarray]:
    for index, radius in enumerate(1.0123 * _RADII):
        yield np.full(size, radius)
        yield np.full(size, -radius)
        yield radius * (4 * _irregular(size, index) - 6)


def _probes(flat: "FlatModel") -> np.ndarray:
    """Real part, imaginary part and tolerance, by probe and column."""
    from thimble_blackjax.geometry import probe  # comparing two stored runs needs no JAX
    from thimble_blackjax.geometry.work import affordable

    start, sizes = flat.origin, [1, *probe.observable_sizes(flat)]
    factors = [np.ones(1), *(_irregular(size, salt) for salt, size in enumerate(sizes[1:]))]
    columns = [0, *(1 + index % _MAX_OBSERVABLE_SUMS for index in range(len(sizes) - 1))]
    batch = probe.batch_size(flat.size) if max(sizes) <= _NUMBERS_PER_STRIDE else 1

    def batch_sums(fields: np.ndarray) -> np.ndarray:
        totals = np.zeros((2, len(fields), max(columns) + 1), complex)
        try:
            values = probe.whole_values(flat, fields)
        except (RuntimeError, ValueError):  # a callback may refuse a point so far out
            return totals * np.nan
        for column, factor, value in zip(columns, factors, values, strict=True):
            totals[..., column] += (factor * value).sum(axis=1), np.abs(factor * value).sum(axis=1)
        return totals

    def sums(fields: np.ndarray) -> np.ndarray:
        """Each column's sum, and that of its terms' moduli, at each field."""
        starts = range(0, len(fields), batch)
        return np.concatenate([batch_sums(fields[i : i + batch]) for i in starts], axis=1)

    stride = min(1 + (flat.size + sum(sizes)) // _NUMBERS_PER_STRIDE, _MAX_STRIDE)
    points = start + np.array(list(_offsets(flat.size))[::stride])
    # A dear model skips some. They stay in the table as NaN, which differs from nothing.
    programs = flat.action_code, flat.observable_code
    count = min(affordable(code, 1, _FEWEST_PROBES, len(points)) for code in programs)
    taken = np.linspace(0, len(points) - 1, count).round().astype(int)
    values, moduli, nudged = np.full((3, len(points), max(columns) + 1), np.nan, complex)
    values[taken], moduli[taken] = sums(points[taken])
    nudged[taken] = sums(points[taken] * (1 + _NUDGE))[0]
    change = np.abs(values - np.nan_to_num(sums(start[None])[0], posinf=0.0, neginf=0.0))
    # Where a value dies away, two ways to write it agree only on the scale that it has elsewhere.
    usual = np.nan_to_num(moduli.real[: 2 * len(points) // 5], posinf=0.0).mean(axis=0)
    usual *= len(points) / len(taken)
    tolerance = _VALUE_TOLERANCE * change + 10 * np.abs(nudged - values)
    tolerance += _ROUNDING * (moduli.real + 100 * usual * (np.arange(len(usual)) > 0))
    tolerance[:, 0] += _VALUE_TOLERANCE  # the action counts in absolute terms
    # A sum of exponentials loses its terms one by one as it nears the ends of float64's range.
    tolerance[(np.abs(values[:, 0].real) > 650) & (np.abs(values[:, 0].real) < 750), 0] = np.inf
    return np.stack([values.real, values.imag, tolerance], axis=-1)


@np.errstate(all="ignore")
def signature_of(flat: "FlatModel") -> Signature:
    """The signature of a model; call it in float64."""
    flat = flat.on_real_plane()
    programs = (flat.action_code, flat.observable_code)
    constants = [value for program in programs for value in program.every_constant()]
    tables = hashlib.sha256()
    for value in constants:
        if value.dtype.kind in "biu":
            tables.update(value.astype("<i8").tobytes())
    probes = _probes(flat)
    return Signature(
        structure="".join(program.code.structure[:16] for program in programs),
        tables=tables.hexdigest()[:32],
        constants=_encoded(_constant_sums([c for c in constants if c.dtype.kind not in "biu"])),
        probes=_encoded(probes),
        columns=probes.shape[1],
    )


@np.errstate(all="ignore")
def signature_differences(first: Signature, second: Signature) -> list[str]:
    """How the models of two signatures differ, in words."""
    if first == second:
        return []
    if first["structure"] == second["structure"]:
        ours, theirs = (_decoded(one["constants"], 2) for one in (first, second))
        moves: np.ndarray = ours[:, 0] - theirs[:, 0]
        has_moved = (abs(moves) > ours[:, 1]).any()
        if has_moved or first["tables"] != second["tables"]:
            return ["a constant in the model's action or observables is another"]
    ours, theirs = (_decoded(one["probes"], one["columns"], 3) for one in (first, second))
    if ours.shape != theirs.shape:
        return ["the model's variables or observables are others"]
    real, imaginary = np.moveaxis(ours - theirs, -1, 0)[:2]
    imaginary[:, 0] -= 2 * np.pi * np.round(imaginary[:, 0] / (2 * np.pi))  # the same weight
    distance = np.hypot(real, imaginary)
    # One way to write a function may overflow where another does not.
    differs = np.isfinite(distance) & (distance > ours[..., 2] + theirs[..., 2])
    if differs[:, 0].any():
        return ["the model's action has other values"]
    return ["the model's observables have other values"] if differs.any() else []


def changes(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """The entries that differ, in words. One that is absent counts as None."""

    def differs(key: str) -> bool:  # NaN is unequal to itself, but its text is not
        return old.get(key) != new.get(key) and json.dumps(old.get(key)) != json.dumps(new.get(key))

    changed = filter(differs, {**old, **new})
    return [f"{key} is {old.get(key)!r} there and {new.get(key)!r} here" for key in changed]


def same_model(first: Mapping[str, Any], second: Mapping[str, Any]) -> list[str]:
    """How the models of two descriptions differ, in words; empty if they are the same.

    "There" is ``first``. A model's name is only a label, and a run of format 1 has no signature.
    """

    def compare(*keys: str) -> list[str]:
        return changes(*({key: one.get(key) for key in keys} for one in (first, second)))

    found = changes(first.get("parameters") or {}, second.get("parameters") or {})
    found = found or compare("observables", "layout")
    if not found and first.get("fingerprint") != second.get("fingerprint"):
        found = ["the model's action, observables, period or initial position is another"]
    if not found and first.get("signature") and second.get("signature"):
        found = signature_differences(first["signature"], second["signature"])
    return found and changes({"model": first.get("name")}, {"model": second.get("name")}) + found
