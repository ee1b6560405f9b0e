"""What a run says about itself: the model, the settings, the seed and the format version."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from thimble_blackjax import __version__
from thimble_blackjax._core import lazy_xarray as xr
from thimble_blackjax._core.deferred import at_hand
from thimble_blackjax._core.labels import plain
from thimble_blackjax._core.types import Json
from thimble_blackjax.model.signature import changes, same_model, signature_of
from thimble_blackjax.results.names import leaf_name
from thimble_blackjax.stats.pairs import to_pairs

if TYPE_CHECKING:
    from thimble_blackjax.model.model import Model

Description = Json  # in JSON's types; docs/reference.md lists the keys

FORMAT_VERSION = 3
LIBRARY = "thimble_blackjax"


def describe(model: Model, **extra: object) -> Description:
    """A JSON-able account of ``model``, with ``extra`` (seed, settings, report...) added."""
    import jax  # not needed to read a run

    from thimble_blackjax._core.precision import float64
    from thimble_blackjax.geometry.constancy import constant_observables

    with float64():
        point = jax.ShapeDtypeStruct((model.size,), np.complex128)
        shapes = jax.eval_shape(lambda z: model.flat.observables(z), point)
        signature = signature_of(model.flat)
        constant = constant_observables(model.flat)
    return plain(
        {
            "name": model.name,
            "parameters": model.parameters or {},
            "layout": model.layout,
            "observables": {name: shapes[name].shape for name in model.observables or shapes},
            "exact": {name: to_pairs(value) for name, value in at_hand(model.exact or {}).items()},
            "fingerprint": model.fingerprint,
            "signature": signature,
            "constant": constant,
            "assume": model.assume,
            **_labels(model),
            **extra,
        }
    )


def _labels(model: Model) -> Description:
    """The entries that only some models have: the stored variables, and the names of axes."""
    from thimble_blackjax.model.dims import fitting  # reading a run needs no JAX

    entries: Description = {} if model._shown is None else {"shown": model._shown.layout}
    arrays = {"variables": dict(entries.get("shown", model.layout)), "observables": model._shapes}
    dims, coords = model._labels
    if used := {dim for own in dims.values() for dim in own if dim}:
        entries["dims"] = {
            kind: {k: [d and leaf_name(d) for d in own] for k, own in fitting(dims, shapes).items()}
            for kind, shapes in arrays.items()
        }
        entries["coords"] = {leaf_name(dim): x for dim, x in coords.items() if dim in used}
    return entries


def shown_layout(description: Description) -> Sequence[tuple[str, Sequence[int]]]:
    """The name and shape of each variable that is stored as the position."""
    return description.get("shown") or description["layout"]


def differences(stored: Description, asked: Description) -> list[str]:
    """How a stored run differs from the one asked for, in words."""

    def options(run: Description) -> dict[str, object]:
        keys = ("seed", "thin_fields", "shown")
        return {key: run.get(key) for key in keys} | (run.get("settings") or {})

    return same_model(stored, asked) + changes(options(stored), options(asked))


def to_attributes(description: Description) -> dict[str, str | float]:
    """netCDF attributes: the whole description as JSON, and its main entries in the open."""
    description = plain(description)
    shown = {"model": description.get("name"), "seed": description.get("seed")}
    shown |= description.get("settings") or {}
    report = description.get("report") or {}
    shown |= {key: report.get(key) for key in ("flow_time", "contour", "sampler")}
    return {
        **{key: value for key, value in shown.items() if _fits_attribute(value)},
        "inference_library": LIBRARY,
        "inference_library_version": __version__,
        "format_version": FORMAT_VERSION,
        "description": json.dumps(description),
    }


def with_description(
    groups: Mapping[str, xr.Dataset], description: Description
) -> dict[str, xr.Dataset]:
    """``groups`` with their description replaced."""
    described, attributes = dict(groups), to_attributes(description)
    for name in {"posterior", "sample_stats"} & set(groups):
        described[name] = groups[name].copy()
        described[name].attrs = dict(attributes)
    return described


def stored_description(groups: Mapping[str, xr.Dataset]) -> Description:
    """That of ``groups``; empty if they have none, which their readers will say."""
    with suppress(KeyError, ValueError):
        return from_attributes(groups["sample_stats"].attrs)
    return {}


def _fits_attribute(value: object) -> bool:
    if isinstance(value, str):
        return value.isprintable()
    return type(value) is float or (type(value) is int and abs(value) < 2**63)


def from_attributes(attributes: Mapping[Any, Any], source: str = "idata") -> Description:
    """The description held in ``attributes``; ``source`` names their origin in errors."""
    version = attributes.get("format_version")
    if str(attributes.get("inference_library")) != LIBRARY or version is None:
        raise ValueError(
            f"{source} is not a run of thimble_blackjax; pass what tb.sample, "
            "tb.to_inference_data or tb.save made."
        )
    if str(version) not in map(str, range(1, FORMAT_VERSION + 1)):
        raise ValueError(
            f"{source} has format version {version}, newer than the version {FORMAT_VERSION} that "
            "this release reads; upgrade thimble-blackjax."
        )
    try:
        return dict(json.loads(attributes["description"]))
    except (KeyError, TypeError, ValueError):
        raise ValueError(f"{source} has a damaged description; restore it from a copy.") from None
