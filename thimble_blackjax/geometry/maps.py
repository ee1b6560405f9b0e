"""Whether a user's map can be a contour: finite, unbroken, closed and with the right ends."""

from collections.abc import Callable

import numpy as np

from thimble_blackjax._core.types import Fields, Positions, Reals
from thimble_blackjax.geometry.obstacle import show
from thimble_blackjax.tracing.flat import FlatModel

Map = Callable[[Positions], Fields]

_TOLERANCE = 1e-7  # in widths
_NUM_LINES = 4
_MAX_NUMBERS = 2**18  # on one line
_NEAR, _FAR = 1e3, 1e7  # in widths
_NUM_GAPS, _NUM_HALVINGS = 8, 45


@np.errstate(all="ignore")
def check_map(transform: Map, model: FlatModel) -> None:
    """Raise unless ``transform`` deforms the real domain. `Guard` checks what it sweeps over."""
    random = np.random.default_rng(0)
    bases, directions = model.widths * random.normal(size=(2, _NUM_LINES, model.size))
    bases = np.asarray(model.start + bases / 2)
    fields = transform(bases)
    if not np.isfinite(fields).all():
        raise ValueError(
            "contour is not finite near initial_position; write it as x + 1j * (a smooth real "
            "function of x)."
        )
    turns = model.space.turn
    turns = turns * random.choice([-2, -1, 1, 3], bases.shape)
    misses = abs(transform(bases + turns) - fields - turns)
    if not np.all(misses <= _TOLERANCE * (model.widths + abs(fields))):
        raise ValueError(
            "contour does not close round a periodic variable, so it would change the integral; "
            "write it as x + 1j * (a function of cos and sin of that variable)."
        )
    _check_ends(transform, model, bases[0])
    for base, direction in zip(bases, directions, strict=True):
        _check_continuity(transform, model, base, np.asarray(direction))


def _check_ends(transform: Map, model: FlatModel, base: Reals) -> None:
    """Each open variable must still run to infinity, and not the opposite way."""
    axes = np.flatnonzero(model.space.is_open)[:: 1 + model.size // 32]
    for axis, sign in ((axis, sign) for axis in axes for sign in (1, -1)):
        direction = sign * model.widths * (np.arange(model.size) == axis)
        points = base + np.array([[0], [_NEAR], [_FAR]]) * direction
        start, near, far = sign * transform(points)[:, axis] / model.widths[axis]
        if abs(far - near) < 1 or (far - start).real < -abs(far - start) / 2:
            raise ValueError(
                f"contour would change the integral, since it ends or turns back as variable "
                f"{axis} goes to infinity; write it as x + 1j * (a real function of x)."
            )


def _check_continuity(transform: Map, model: FlatModel, base: Reals, direction: Reals) -> None:
    """Halve the steepest gaps along a line: a smooth change vanishes, and a jump stays."""

    def moves(steps: Reals) -> Fields:
        points = base + steps[:, None] * direction
        return (transform(points) - points) / model.widths

    def sizes(changes: Fields) -> Reals:
        return np.nan_to_num(abs(changes).max(axis=1))

    steps = np.sinh(np.linspace(-4, 4, int(np.clip(_MAX_NUMBERS // model.size, 32, 1024))))
    kinks = sizes(np.diff(moves(steps), 3, axis=0))
    gaps = 1 + np.argsort(-kinks)[:_NUM_GAPS]
    low, high = steps[gaps], steps[gaps + 1]
    for _ in range(_NUM_HALVINGS):
        middle = (low + high) / 2
        left, center, right = np.split(moves(np.concatenate([low, middle, high])), 3)
        is_left = sizes(center - left) > sizes(right - center)
        low, high = np.where(is_left, low, middle), np.where(is_left, middle, high)
    jumps = sizes(right - left)
    if jumps.max() > 100 * _TOLERANCE:
        place = show(model, base + low[np.argmax(jumps)] * direction)
        raise ValueError(
            f"contour would change the integral, since it jumps at {place}; make it continuous."
        )
