"""How the integrand behaves far out along the variables that have no period."""

from collections.abc import Callable, Iterator

import numpy as np

from thimble_blackjax._core.labels import override
from thimble_blackjax._core.types import Complexes, Fields, Positions, Reals
from thimble_blackjax.geometry.obstacle import Cause, Obstacle, Paths, show, subject
from thimble_blackjax.geometry.probe import MAX_ELEMENTS, inspect, observable_sizes, probe
from thimble_blackjax.geometry.work import affordable
from thimble_blackjax.tracing.flat import FlatModel

_RADII = np.append(0, 4.0 ** np.arange(1, 12))  # in widths
_FEW_RADII = np.array([0, 8, 64, 2.0**12])  # for a large model
_STAGES = np.array([0, 0.043, 0.17, 0.31, 0.48, 0.67, 0.84, 1])  # irregular, against aliasing
_LARGE = 256  # variables
_FEW, _PARALLEL = 4, 6
_MAX_AXES = 16
_FEWEST_RAYS, _FEWEST_GUARDING_RAYS = 8, 40  # however dear the action is
_MARGIN = 3.0  # of log |integrand|
_POWER_MARGIN = 1e-4
_MAX_NUMBERS = 2**21  # evaluated at once


def _rays(
    model: FlatModel, center: Reals, radii: Reals, fewest: int = _FEWEST_RAYS
) -> Iterator[Positions]:
    """Groups of rays, (ray, radius, N). Bad directions are often local, so most are sparse."""
    is_open, random = model.space.is_open, np.random.default_rng(0)
    if not is_open.any():
        return
    axes = random.permutation(np.flatnonzero(is_open))[: _MAX_AXES // (1 + (model.size > _LARGE))]
    directions = np.zeros((len(axes), model.size))
    directions[np.arange(len(axes)), axes] = 1
    if is_open.sum() > 1:
        pairs = directions + np.roll(directions, 1, axis=1) * random.normal(size=(len(axes), 1))
        dense = random.normal(size=(_MAX_AXES if model.size <= _MAX_AXES else 3, model.size))
        directions = is_open * np.vstack([directions, pairs, dense, np.ones(model.size)])
    # A valley that leads to infinity may be narrow, so a small model gets many parallel rays.
    directions = np.vstack([directions, -directions] * (_PARALLEL if 1 < model.size <= _FEW else 1))
    # Off the centre, where a symmetry could make a ray atypical.
    reaches = model.widths * random.uniform(0.1, 1, (len(directions), 1))
    bases = np.asarray(
        model.space.retracted(center + reaches * random.normal(size=directions.shape))
    )
    count = affordable(model.action_code, len(_RADII), fewest, len(directions))
    if count < len(directions):
        # Each way along the diagonal, and evenly from the other kinds.
        half = len(directions) // (2 * _PARALLEL if 1 < model.size <= _FEW else 2)
        lines = np.linspace(0, half - 1, min(count // 2, half)).round().astype(int)
        directions, bases = (x[np.append(lines, half + lines)] for x in (directions, bases))
    numbers = model.size + sum(min(size, MAX_ELEMENTS) for size in observable_sizes(model))
    step = max(1, _MAX_NUMBERS // (len(radii) * len(_STAGES) * numbers))
    for first in range(0, len(directions), step):
        offsets = radii[:, None] * (model.widths * directions[first : first + step])[:, None]
        yield bases[first : first + step, None] + offsets


def _radii(model: FlatModel) -> Reals:
    return _FEW_RADII if model.size > _LARGE else _RADII


def _is_reliable(action: Complexes) -> np.ndarray:
    """Where Re S has neither overflowed nor drowned in the rounding of Im S."""
    rise = action - action[:, :1]
    return np.isfinite(rise) & (abs(rise.real) + 1e-2 > 1e-12 * abs(rise.imag))


def _farthest(is_reliable: np.ndarray) -> np.ndarray:
    """The index along axis 1 of the last reliable value."""
    return is_reliable.shape[1] - 1 - np.argmax(is_reliable[:, ::-1], axis=1, keepdims=True)


def along(corners: Fields, stages: Reals) -> Fields:
    """Points at these shares of each path, by linear interpolation between its corners."""
    if corners.shape[-2] == 2:  # in two passes over the memory, and not five
        points = stages[:, None] * np.diff(corners, axis=-2)
        return np.add(points, corners[..., :1, :], out=points)
    places = stages * (corners.shape[-2] - 1)
    lower = np.minimum(places.astype(int), corners.shape[-2] - 2)
    start, stop = corners[..., lower, :], corners[..., lower + 1, :]
    return start + (places - lower)[:, None] * (stop - start)


@np.errstate(all="ignore")
def growth(model: FlatModel, paths: Paths, typical: Positions) -> Obstacle | None:
    """A direction in which the move makes the far integrand outweigh the bulk.

    What the real domain itself does there is no obstacle: a weight may only oscillate on it.
    """
    for rays in _rays(model, typical[0], _radii(model), _FEWEST_GUARDING_RAYS):
        corners = paths(rays.reshape(-1, model.size))
        fields = along(corners, _STAGES).reshape(*rays.shape[:2], len(_STAGES), model.size)
        action = probe(model, fields).action
        sizes = [abs(x).max(axis=-1, initial=0.0) for x in inspect(model, fields).observables]
        change, is_reliable = (action - action[:, :1]).real, _is_reliable(action)
        for column, size in enumerate([np.ones(action.shape), *sizes]):
            bulk = np.max(size[:, :2], axis=(1, 2), keepdims=True)
            rise = change - np.log(np.maximum(size / bulk, 1))
            last = _farthest(is_reliable & np.isfinite(rise))
            there, real = (np.take_along_axis(x, last, 1)[:, 0] for x in (rise, rise[..., :1]))
            grows = there < np.fmin(real, 0) - _MARGIN
            if grows.any():
                ray, stage = np.argwhere(grows)[0]
                point = fields[ray, last[ray, 0, stage], stage]
                order = np.argsort(-abs(rays[ray, -1] - rays[ray, 0]) / model.widths)
                place = f"towards {show(model, point, order)}"
                return Obstacle(Cause.GROWTH, subject(model, column), place)
    return None


@np.errstate(all="ignore")
def decays(model: FlatModel, transform: Callable[[Positions], Fields]) -> bool:
    """Whether the weight's modulus on a contour falls faster than 1/|x| along every ray."""
    radii = _radii(model)
    for rays in _rays(model, np.asarray(model.start), radii):
        action = probe(model, transform(rays.reshape(-1, model.size)).reshape(rays.shape)).action
        last = _farthest(_is_reliable(action))
        rise = np.take_along_axis((action - action[:, :1]).real - np.log1p(radii), last, 1)
        vanishes = (action.real[:, -1:] == np.inf) | (last == 0)
        if np.any((rise < 0) & ~vanishes):
            return False
    return True


@np.errstate(all="ignore")
def _real_rises(model: FlatModel) -> Iterator[tuple[Positions, Complexes]]:
    """Rays of the real domain that go very far, with the change of the action along them."""
    radii = np.append(0, 16.0 ** np.arange(0, 10, 1 + (model.size > _LARGE)) * 1.37)
    for rays in _rays(model, np.asarray(model.start), radii):
        action = probe(model, rays).action
        for ray, rises in zip(rays, action - action[:, :1], strict=True):
            if np.isfinite(rises).sum() > 2 and not np.any(rises.real == np.inf):
                yield ray[np.isfinite(rises)], rises[np.isfinite(rises)]


def _has_collapsed(model: FlatModel, ray: Positions) -> bool:
    """Whether the action rises far along a ray and then falls back.

    It does so where high powers cancel and round the rest away, as in real time, where the two
    branches of a closed path meet.
    """
    shares = np.append(0, 2.0 ** np.arange(-30, 1))[:, None]
    action = probe(model, ray[0] + shares * (ray[-1] - ray[0])).action
    rises = abs(action - action[0])
    return bool(np.nanmax(rises) > 100 + 10 * np.median(rises[-6:]))


def _has_digits(model: FlatModel, ray: Positions) -> bool:
    """Whether the action at a ray's end is more than the rounding of terms that cancel."""
    nudges = np.array([0, 1e-7, -1.7e-7, 2.9e-7])[:, None]
    values = probe(model, ray[-1] + nudges * (ray[-1] - ray[0])).action.real
    return bool(np.ptp(values) < 1e-2 * (1 + abs(values[0])))


def _turns_back(model: FlatModel, ray: Positions) -> bool:
    """Whether Re S rises again beyond a ray that a NaN cut short: it only passed the mode."""
    points = ray[0] + 1.3 ** np.arange(11)[:, None] * (ray[-1] - ray[0])
    action = probe(model, points).action.real
    action = action[np.isfinite(action)]
    return len(ray) < 5 and bool(np.any(np.diff(action) > 1))


def _keeps_rising(rises: Complexes) -> bool:
    """Whether Re S goes on rising far out, however high it has jumped before."""
    steps = np.diff(rises.real)[-4:]
    return bool(np.all(steps > 1) and np.all(steps[1:] > steps[:-1] / 2))


@np.errstate(all="ignore")
def check_convergence(model: FlatModel) -> None:
    """Refuse an action whose weight grows or levels off, with no oscillation to make up for it."""
    for ray, rises in _real_rises(model):
        last, before = rises[-1], rises[-2]
        if last.real < min(-100, 2 * before.real) and abs(last.imag) < 1e4 * abs(last.real):
            seen, mistake = "grows without bound", "a log-density, pass minus that"
        elif (
            abs(last - before) < 1e-9 * abs(rises).max()
            and abs(rises).max() > 1e-6
            and last.real < 30
            and not _has_collapsed(model, ray)
        ):
            seen, mistake = "levels off", "the weight itself, pass minus its logarithm"
        else:
            continue
        if not _has_digits(model, ray) or _turns_back(model, ray):
            continue
        order = np.argsort(-abs(ray[-1] - ray[0]) / model.widths)
        raise ValueError(
            f"action gives an integral that diverges: the weight exp(-action) {seen} towards "
            f"{show(model, ray[2], order)} and beyond; if you passed {mistake} as the action."
            + override("convergent")
        )


def _power(model: FlatModel, ray: Positions, rises: Complexes) -> float | None:
    """Re p, if far along a ray the weight falls as the distance to the power -p."""
    distances = np.linalg.norm((ray[1:] - ray[0]) / model.widths, axis=1)
    powers = (np.diff(rises[1:]) / np.diff(np.log(distances)))[-2:]
    is_steady = len(powers) == 2 and abs(powers[1] - powers[0]) < 1e-4 * abs(powers[1])
    return float(powers[1].real) if is_steady else None


def _is_wave(ray: Positions, rises: Complexes) -> bool:
    """Whether far along a ray the weight keeps its modulus and its wavelength."""
    near, far = (np.diff(rises) / np.linalg.norm(np.diff(ray, axis=0), axis=1))[-2:]
    return abs(far - near) < 1e-6 * abs(far) and abs(rises[-1].real - rises[-2].real) < 1e-3


@np.errstate(all="ignore")
def check_periods(model: FlatModel) -> None:
    """Refuse a weight that stays bounded along an open variable, or falls too slowly."""
    powers, is_wave = [], []
    for ray, rises in _real_rises(model):
        half, index = len(rises) // 2, np.argmax(abs(ray[-1] - ray[0]) / model.widths)
        powers.append(power := _power(model, ray, rises))
        is_wave.append(_is_wave(ray, rises))
        is_bounded = 1e-6 < abs(rises[half:]).max() < 10 * abs(rises[:half]).max()
        is_level = is_bounded and power is None and not _keeps_rising(rises)
        if is_level and not _has_collapsed(model, ray):
            raise ValueError(
                f"action stays bounded along variable {index}, so its weight does not decay and "
                "the integral diverges; if that variable is an angle, declare its period."
                + override("convergent")
            )
        if power is not None and power < 1 + _POWER_MARGIN:
            raise _too_slow(power, f"along variable {index}")
    num_open, rays = model.space.is_open.sum(), _rays(model, np.asarray(model.start), np.ones(1))
    if not powers or len(powers) < sum(map(len, rays)):
        return
    # In all directions at once, the weight must outrun the volume.
    known = [power for power in powers if power is not None]
    if len(known) == len(powers) and max(known) < num_open + _POWER_MARGIN:
        raise _too_slow(max(known), f"in {num_open} dimensions")
    if all(is_wave):
        raise ValueError(
            "action gives an integral that diverges: far away the weight is a plane wave, which "
            "neither decays nor speeds up; pass bounds or a period, or add a damping term."
            + override("convergent")
        )


def _too_slow(power: float, place: str) -> ValueError:
    return ValueError(
        f"action gives an integral that diverges: the weight goes like the distance to the power "
        f"{-power:.3g} {place}; pass bounds, or add a term that makes it fall faster."
        + override("convergent")
    )
