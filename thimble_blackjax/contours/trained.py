"""A stack of trained layers as one contour, and its file."""

import json
import os
from pathlib import Path
from typing import Self

import numpy as np

from thimble_blackjax._core.files import checked_path, write_file
from thimble_blackjax._core.types import ComplexScalar, Field, Position, Reals
from thimble_blackjax._core.value import stored
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.contours.coupling import Coupling
from thimble_blackjax.contours.curved import Bend, Multipliers
from thimble_blackjax.contours.differences import Differences
from thimble_blackjax.contours.layer import Layer
from thimble_blackjax.contours.layer_file import DERIVED, read_layer
from thimble_blackjax.contours.linear import Linear
from thimble_blackjax.contours.plane import Plane
from thimble_blackjax.contours.shift import Shift
from thimble_blackjax.contours.sitewise import Sitewise
from thimble_blackjax.model.model import Model
from thimble_blackjax.tracing.flat import FlatModel

# In the order in which they are applied. The nonlinear ones come first, where the input is real.
FAMILIES: dict[str, type[Layer]] = {
    "sitewise": Sitewise,
    "coupling": Coupling,
    "differences": Differences,
    "bend": Bend,
    "multipliers": Multipliers,
    "linear": Linear,
    "shift": Shift,
}
_FORMAT, _VERSION = "thimble_blackjax contour", 1


@stored("trained")
class Trained(Contour):
    """What `optimize_contour` finds: layers of several families, applied in turn.

    It also fits the same model on a larger lattice, since all sites share its weights.

    Examples
    --------
    >>> contour, _ = tb.optimize_contour(tb.models.quartic(), seed=0)
    >>> contour.save("quartic.json")
    >>> tb.contours.Trained.load("quartic.json").label == contour.label
    True
    """

    layers: tuple[Layer, ...]

    def transform_and_log_det(
        self, position: Position, model: FlatModel
    ) -> tuple[Field, ComplexScalar]:
        total: ComplexScalar = 0.0
        for layer in self.layers:
            position, log_det = layer.transform_and_log_det(position, model)
            total = total + log_det
        return position, total

    def for_model(self, model: Model) -> Self:
        return self.replace(layers=tuple(layer.for_model(model) for layer in self.layers))

    @property
    def label(self) -> str:
        if len(self.layers) == 1:
            return self.simplified().label
        return " + ".join(layer.label for layer in self.layers[::-1] if np.any(layer.weights))

    @property
    def weights(self) -> Reals:
        """Those of all layers, end to end."""
        return np.concatenate([np.ravel(layer.weights) for layer in self.layers])

    def with_weights(self, weights: Reals) -> Self:
        parts = np.split(weights, np.cumsum([layer.weights.size for layer in self.layers])[:-1])
        return self.replace(layers=tuple(map(lambda a, w: a.with_weights(w), self.layers, parts)))  # noqa: C417

    def with_layer(self, layer: Layer) -> Self:
        """The stack with ``layer`` in the place of its family."""
        layers = {type(each): each for each in (*self.layers, layer)}
        return self.replace(layers=tuple(layers[k] for k in FAMILIES.values() if k in layers))

    def simplified(self) -> Contour:
        """A `Plane` if there is only a shift, since a flow can start from that."""
        first = self.layers[0]
        return Plane(np.asarray(first.vector())) if isinstance(first, Shift) else self

    def to_json(self) -> str:
        names = {kind: name for name, kind in FAMILIES.items()}
        layers = [
            {"family": names[type(layer)]}
            | {name: value for name, value in layer.fields.items() if name not in DERIVED}
            for layer in self.layers
        ]
        content = {"format": _FORMAT, "format_version": _VERSION, "layers": layers}
        return json.dumps(content, default=lambda array: np.asarray(array).tolist())

    @classmethod
    def from_json(cls, text: str | bytes, source: str = "contour") -> Self:
        try:
            content = json.loads(text.removeprefix("\ufeff") if isinstance(text, str) else text)
            version = _version(content)
            layers = _layers(content.get("layers")) if version <= _VERSION else ()
        except (ValueError, RecursionError) as error:
            raise ValueError(
                f"{source} is no saved contour, or is damaged ({error}); pass what save wrote."
            ) from None
        if not layers:
            raise ValueError(f"{source} has a newer format than this release reads; upgrade it.")
        return cls(layers)

    def save(self, path: str | os.PathLike[str], overwrite: bool = False) -> None:
        """Write the contour to a JSON file."""
        write_file(path, self.to_json(), overwrite=overwrite)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Read a contour that `save` wrote. No code in the file is run."""
        return cls.from_json(Path(checked_path(path)).read_bytes(), f"path {os.fspath(path)!r}")


def _version(content: object) -> float:
    if not isinstance(content, dict) or content.get("format") != _FORMAT:
        raise ValueError(f"'format' must be {_FORMAT!r}")
    if type(version := content.get("format_version", 0)) not in (int, float) or not version >= 1:
        raise ValueError("'format_version' must be a number from 1 on")
    return version


def _layers(entries: object) -> tuple[Layer, ...]:
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise ValueError("'layers' must be a list of objects")
    names = [entry.pop("family", None) for entry in entries]
    if names != [name for name in FAMILIES if name in names] or "shift" not in names:
        raise ValueError(
            f"each layer's 'family' must be one of {', '.join(FAMILIES)}, in this order and with "
            "the last present"
        )
    layers = []
    for name, entry in zip(names, entries, strict=True):
        try:
            layers.append(read_layer(FAMILIES[name], entry))
        except ValueError as error:
            raise ValueError(f"in the layer {name!r}, {error}") from None
    return tuple(layers)
