"""What the trainable families of contours share."""

from typing import Self

import numpy as np

from thimble_blackjax._core.types import ComplexMatrix, Positions, Reals, RealVector
from thimble_blackjax._core.value import static
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.geometry.lattice import Lattice, find_lattice
from thimble_blackjax.model.model import Model
from thimble_blackjax.tracing.flat import FlatModel


def _in_words(lattice: Lattice) -> str:
    count, plural = lattice.num_channels, "s" * (lattice.num_channels > 1)
    if not lattice.axes:
        return f"{count} variable{plural} and no lattice"
    return f"{count} field{plural} a site on a {len(lattice.axes)}-dimensional lattice"


class Layer(Contour):
    """A map that is the identity when its weights are zero, and the same at every lattice site.

    It is holomorphic, so it may be applied to the output of another layer: the determinant of the
    two is then the product of theirs.

    Attributes
    ----------
    center, scale, frequency
        For each channel: where its values lie, how widely, and 2 pi over its period or zero.
    """

    weights: RealVector
    center: RealVector
    scale: RealVector
    frequency: RealVector
    lattice: Lattice = static()

    keeps_domains = False  # whether it may meet variables on groups and spheres

    @classmethod
    def suits(cls, model: FlatModel) -> bool:
        """Whether the action's form leaves this family anything to gain."""
        return not model.curved

    @classmethod
    def identity(cls, model: FlatModel, lattice: Lattice, draws: Positions) -> Self | None:
        """The layer before training, fitted to some draws; None if it does not suit the model."""
        raise NotImplementedError

    @staticmethod
    def frame(model: FlatModel, lattice: Lattice, draws: Positions) -> tuple:
        """The fields from ``center`` to ``lattice``."""
        channels, space = draws[:, lattice.indices()], model.space.within(lattice.indices()[:, 0])
        frequency, is_open = space.frequency, space.is_open
        low, center, high = np.quantile(channels, [0.16, 0.5, 0.84], axis=(0, 2))
        spread: np.ndarray = (high - low) / 2
        widths = np.asarray(model.widths)[lattice.indices()[:, 0]]
        scale = np.maximum(spread, 0.1 * widths)
        return (
            is_open * center,
            np.where(is_open, scale, space.extent / (2 * np.pi)),
            frequency,
            lattice,
        )

    def with_weights(self, weights: Reals) -> Self:
        return self.replace(weights=weights.reshape(self.weights.shape))

    def per_channel(self, values: RealVector) -> ComplexMatrix:
        """One number a channel, shaped to broadcast against the sites."""
        return values.reshape(-1, *[1] * len(self.lattice.axes))

    def standardised(self, sites: ComplexMatrix) -> ComplexMatrix:
        return (sites - self.per_channel(self.center)) / self.per_channel(self.scale)

    def for_model(self, model: Model) -> Self:
        """The same layer on the model's lattice, which may be larger than the one it knew."""
        if not self.keeps_domains:
            remedy = "train one for this model with tb.optimize_contour."
            model.flat.space.refuse_curved(f"a contour that is {self.label}", remedy)
        lattice = self.lattice
        if np.prod(lattice.dims) != model.size:
            lattice = find_lattice(model.flat)
        if (lattice.num_channels, len(lattice.axes)) != (
            self.lattice.num_channels,
            len(self.lattice.axes),
        ):
            raise ValueError(
                f"contour was trained for {_in_words(self.lattice)}, but the model has "
                f"{_in_words(lattice)}; train one for this model with tb.optimize_contour."
            )
        frequency = model.flat.space.frequency[lattice.indices()]
        for channel, site in np.argwhere(~np.isclose(frequency, self.frequency[:, None], atol=0)):
            ours, theirs = (
                f"the period {2 * np.pi / number:.6g}" if number else "no period"
                for number in (self.frequency[channel], frequency[channel, site])
            )
            raise ValueError(
                f"contour was trained for a variable with {ours}, but in the model it has "
                f"{theirs}; train one for this model with tb.optimize_contour."
            )
        return self.replace(lattice=lattice).with_weights(np.asarray(self.weights))
