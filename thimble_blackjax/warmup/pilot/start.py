"""The first stage of every warm-up: a contour on which the weight decays, and chains on it."""

import functools
from collections.abc import Iterator

import numpy as np

from thimble_blackjax._core.labels import override
from thimble_blackjax.contours import Contour, Plane, Trained
from thimble_blackjax.contours.binding import transform_many
from thimble_blackjax.contours.plane import RotatedPlane
from thimble_blackjax.geometry import far_field, newton
from thimble_blackjax.geometry.deformation import Guard, in_stages, straight
from thimble_blackjax.geometry.obstacle import Obstacle
from thimble_blackjax.geometry.widths import find_widths
from thimble_blackjax.geometry.zero_modes import has_flat_modulus
from thimble_blackjax.model.model import Model
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.warmup.notes import Note, note
from thimble_blackjax.warmup.pilot.chains import PilotChains
from thimble_blackjax.warmup.pilot.density import evaluate
from thimble_blackjax.warmup.pilot.descent import descend
from thimble_blackjax.warmup.presets import Start

_TRIAL_HEIGHTS = (0.5, -0.5, 0.1, -0.1)  # in widths
_FAR_SLOPE, _NEAR_SLOPE = 10.0, 2.0  # in widths: a start this steep first goes downhill to that
_ISOLATED = 1e-8  # least ratio of the Hessian's singular values


def _at_share(
    contour: Trained, model: FlatModel, share: float, positions: np.ndarray
) -> np.ndarray:
    return transform_many(contour.with_weights(share * contour.weights), model, positions)[0]


def obstacle_to(
    guard: Guard, contour: Contour, typical: np.ndarray, stretch: float = 1.0
) -> Obstacle | None:
    """What lies between the real domain and ``contour``, or ``stretch`` times as far."""
    if isinstance(contour, Plane) and (
        isinstance(contour, RotatedPlane) or not np.any(contour.shift)
    ):
        return None  # a tangent plane is the user's own risk
    paths = straight(lambda x: transform_many(contour, guard.model, x)[0], stretch)
    if guard.model.curved and isinstance(contour, Trained):
        paths = in_stages(guard.model, functools.partial(_at_share, contour, guard.model), stretch)
    return guard.obstacle(paths, np.asarray(contour.wrapped(typical, guard.model)))


def obstacle_under(guard: Guard, chains: PilotChains) -> Obstacle | None:
    """The same for the contour of these chains, searched from where they are."""
    return obstacle_to(guard, chains.contour, chains.state.position)


def is_real(contour: Contour) -> bool:
    return type(contour) is Plane and not np.any(contour.shift)


def refuse_if_unsound(
    guard: Guard, kink: Obstacle | None, contour: Contour, typical: np.ndarray, name: str = ""
) -> None:
    """Raise if a contour of the user's would change the integral."""
    if is_real(contour):
        return
    name = name or ("plane" if isinstance(contour, Plane) else "contour")
    kink = guard.barrier(kink)
    if kink and not kink.may_be_overruled:
        raise ValueError(f"{name} cannot be used, since {kink}; leave {name} out.")
    if guard.trusts:
        return
    if obstacle := kink or obstacle_to(guard, contour, typical):
        raise ValueError(
            f"{name} would change the integral, since on the way to it {obstacle}; "
            f"deform less, or leave {name} out." + override("contour")
        )


def search_notes(guard: Guard, kink: Obstacle | None, contour: Contour) -> Iterator[Note]:
    """What the search for singularities leaves for the user to judge."""
    if kink and kink.diverges:
        yield note(
            "singularity",
            f"On the real domain {kink}, so the integral may not exist.",
            "Move the pole off the real axis, as in 1 / (x + 1e-6j). To invert a transform, "
            "move the line instead: write c + 1j * u for 1j * u, with c > 0.",
        )
    if guard.doubt and not is_real(contour) and not guard.trusts:
        yield note(
            "unchecked",
            f"The contour passes more places where {guard.doubt} may be singular than the search "
            "could test. Those that it tested are harmless.",
            'Compare with a run on another contour, such as plane="real".' + override("contour"),
        )


def near_start(model: FlatModel, random: np.random.Generator) -> np.ndarray:
    offsets = model.widths * random.normal(size=(32, model.size)) / 2
    return np.asarray(model.space.retracted(model.start + offsets))


def candidates(model: Model, start: Start, guard: Guard, is_real_first: bool) -> Iterator[Plane]:
    """The planes that a rule allows, best first."""
    real, widths = Plane(np.zeros(model.size)), guard.model.widths * ~guard.model.space.is_curved
    if start is Start.TANGENT:
        yield _tangent(guard.model)
        return
    if is_real_first := is_real_first and start is Start.BEST:
        yield real
    critical = Plane(np.asarray(model.ravel(model.shift)))
    if critical.shift.any() or not is_real_first:
        yield critical
    if start is Start.BEST:
        if critical.shift.any() and not is_real_first:
            yield real
        # Airy's weight, for one, only oscillates on the real line but decays above it.
        typical = near_start(guard.model, np.random.default_rng(0))
        trials = (Plane(height * widths) for height in _TRIAL_HEIGHTS)
        yield from (plane for plane in trials if not obstacle_to(guard, plane, typical))


def _tangent(model: FlatModel) -> Plane:
    """The plane that touches the thimble of a critical point (by Takagi's factorisation)."""
    point, remedy = (
        newton.find_critical(model),
        'move initial_position nearer to one, or use plane="auto".',
    )
    if point is None:
        raise ValueError(f'plane="tangent" needs a critical point, but none was found; {remedy}')
    matrix = newton.hessian(model, point) / np.outer(model.widths, model.widths)
    rates, vectors = np.linalg.eigh(
        np.block([[matrix.real, -matrix.imag], [-matrix.imag, -matrix.real]])
    )
    if rates[model.size] <= _ISOLATED * rates[-1]:
        raise ValueError(f'plane="tangent" needs a critical point that is isolated; {remedy}')
    basis = vectors[: model.size, model.size :] + 1j * vectors[model.size :, model.size :]
    left, _, right = np.linalg.svd(basis.real)
    rotation = basis @ (left @ right).T  # of the same plane's bases, the nearest to the axes
    if abs(rotation.imag).max() < 1e-6:
        return Plane(point.imag)
    if model.space.is_angle.any():
        raise ValueError('plane="tangent" would turn a periodic variable; use plane="auto".')
    return RotatedPlane(point.imag, rotation, point.real, np.angle(np.linalg.slogdet(rotation)[0]))


def settled_chains(
    model: FlatModel, contour: Contour, random: np.random.Generator, deadline: float | None
) -> PilotChains | None:
    """Chains in equilibrium on ``contour``; None if its weight does not decay."""
    if not far_field.decays(model, lambda x: transform_many(contour, model, x)[0]):
        return None
    if has_flat_modulus(model, lambda x: _complex_slopes(model, contour, x)):
        return None
    center, widths = (
        np.asarray(getattr(contour, "center", model.start))[None],
        np.asarray(model.widths),
    )
    if np.sqrt(np.mean((evaluate(model, contour, center).slope * widths) ** 2)) > _FAR_SLOPE:
        center = descend(model, contour, center, widths**2, 200, _NEAR_SLOPE).position
        widths = find_widths(model, transform_many(contour, model, center)[0][0])
    positions = center + widths * random.normal(size=(PilotChains.count(model), model.size)) / 2
    positions[0] = center
    chains = PilotChains(model, contour, positions, widths, random, deadline)
    return chains if chains.settle() else None


def _complex_slopes(model: FlatModel, contour: Contour, positions: np.ndarray) -> np.ndarray:
    """The slopes of Re S_eff, with the gradient's size as an imaginary part to measure them by."""
    found = evaluate(model, contour, positions)
    return found.slope + 1j * abs(found.gradient)
