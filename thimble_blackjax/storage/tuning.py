"""All that a warm-up has chosen, apart from the model's code, which no file holds."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from thimble_blackjax._core.types import RealMatrix, RealVector
from thimble_blackjax._core.value import STORED_NAMES, from_stored, stored, to_stored
from thimble_blackjax.contours import Contour, Plane
from thimble_blackjax.measure.base import Recorder
from thimble_blackjax.samplers.base import Sampler, Setup
from thimble_blackjax.samplers.hmc import HMC
from thimble_blackjax.samplers.moves import Move
from thimble_blackjax.tracing.flat import FlatModel


@stored("tuning")
class Tuning(NamedTuple):
    contour: Contour | None  # None for a user's own kind, which each call brings again
    sampler: Sampler
    units: RealVector | None = None
    zero_modes: RealMatrix | None = None
    measurements: tuple[Recorder, ...] = ()

    @classmethod
    def of(cls, setup: Setup) -> "Tuning":
        """As a file would give it back, so that a run and its resumption make the same draws."""
        model, contour, sampler = setup
        sampler = sampler.with_moves(tuple(x for x in sampler.moves if type(x) in STORED_NAMES))
        own = contour if type(contour) in STORED_NAMES else None
        return from_stored(to_stored(cls(own, sampler, model.units, model.zero_modes)))

    def with_measurement(self, recorder: Recorder) -> "Tuning":
        return self._replace(measurements=(*self.measurements, from_stored(to_stored(recorder))))

    def setup(
        self,
        model: FlatModel,
        given: Contour | None,
        moves: Sequence[Move] = (),
        needs_complex: bool = False,
    ) -> Setup:
        """The inverse of `of`, with the user's own contour and moves.

        On the real plane its model takes real positions only, unless the caller ``needs_complex``.
        """
        if (contour := self.contour or given) is None:
            raise ValueError('parameters has lost its "contour"; pass all that warm_up returned.')
        shift = contour.shift if type(contour) is Plane and not needs_complex else None
        if isinstance(shift, np.ndarray) and not shift.any() and isinstance(self.sampler, HMC):
            model = model.on_real_plane()
        model = model.rescaled(self.units).replace(zero_modes=self.zero_modes)
        return Setup(model, contour, self.sampler.with_moves((*moves, *self.sampler.moves)))
