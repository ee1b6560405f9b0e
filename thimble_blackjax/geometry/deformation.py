"""Whether moving from the real domain to a contour changes the integral.

By Cauchy's theorem it does only if the move sweeps over a singularity of the weight, or of an
observable times the weight, or if the far ends pass where the integrand grows.
"""

from collections.abc import Callable, Collection

import numpy as np

from thimble_blackjax._core.types import Fields, Positions
from thimble_blackjax.geometry import far_field, holomorphy, soundness
from thimble_blackjax.geometry.obstacle import Cause, Obstacle, Paths, subject
from thimble_blackjax.geometry.singularities import Search
from thimble_blackjax.tracing.flat import FlatModel

_NUM_STAGES = 5
_STRIP = 1e-9  # in widths: a singularity nearer than this to the real domain lies on it


def straight(transform: Callable[[Positions], Fields], stretch: float = 1.0) -> Paths:
    """Each position moves straight to its image, or ``stretch`` times as far."""
    return lambda x: np.stack([x, x + stretch * (transform(x) - x)], axis=1)


def in_stages(
    model: FlatModel, at_share: Callable[[float, Positions], Fields], stretch: float = 1.0
) -> Paths:
    """Through growing shares of a contour's weights, if a line would leave the domain."""
    shares = np.linspace(0, stretch, _NUM_STAGES if model.curved else 2)
    return lambda x: np.stack([at_share(share, x) for share in shares], axis=1)


class Guard:
    """Checks deformations of one model, and remembers which operations have proved harmless.

    If it ``trusts``, a contour that the user asks for is not checked; automatic ones still are.
    """

    def __init__(self, model: FlatModel, assume: Collection[str] = ()) -> None:
        self.model, self._search, self.trusts = model, Search(model), "contour" in assume

    @property
    def doubt(self) -> str | None:
        """An operation that the search could not finish with, on a deformation that it passed."""
        return self._search.doubt

    def barrier(self, known: Obstacle | None) -> Obstacle | None:
        """A model's kink, searched for now if that has been put off."""
        return searched(self.model, known)

    def obstacle(self, paths: Paths, typical: Positions) -> Obstacle | None:
        """What stands in the way of ``paths``. The search spreads from ``typical`` positions."""
        return far_field.growth(self.model, paths, typical) or self.singularity(paths, typical)

    def singularity(self, paths: Paths, typical: Positions) -> Obstacle | None:
        """The same for paths that hardly move the far ends of the domain."""
        return self._search.along(paths, typical)

    def obstacle_to_flow(self, paths: Paths, typical: Positions) -> Obstacle | None:
        """The same for a flow. The weight only falls along it, so it cannot grow or meet a pole."""
        return self._search.along(paths, typical, weight_has_poles=False)


def searched(model: FlatModel, known: Obstacle | None) -> Obstacle | None:
    """What keeps a model on the real plane, with the checks that a real weight has been spared."""
    if model.real_codes is None or (known and known.cause is not Cause.UNSEARCHED):
        return known
    try:
        soundness.check_derivatives(model)
        holomorphy.check(model, ["periodic"])
    except holomorphy.Unusable as refusal:
        return Obstacle(Cause.REAL, subject(model, min(refusal.columns)), "that passes its check")
    return known and kink(model)


def kink(model: FlatModel) -> Obstacle | None:
    """A place on the real domain itself at which the model is not analytic."""
    random = np.random.default_rng(0)
    lift = 1j * _STRIP * model.widths * random.uniform(0.5, 1, model.size)
    typical = np.asarray(model.start + model.widths * random.normal(size=(32, model.size)) / 2)
    typical[0] = model.start
    search = Search(model, has_reserve=False)  # a deformation's own check takes up what is left
    return search.along(lambda x: np.stack([x - lift, x + lift], axis=1), typical)
