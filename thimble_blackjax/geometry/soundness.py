"""The checks that a model passes when it is made."""

import math

import jax
import numpy as np

from thimble_blackjax._core.labels import override
from thimble_blackjax._core.types import Reals
from thimble_blackjax.geometry import far_field, holomorphy, operations
from thimble_blackjax.geometry.holomorphy import Unusable
from thimble_blackjax.geometry.obstacle import show
from thimble_blackjax.geometry.probe import compile_both, probe
from thimble_blackjax.geometry.widths import find_widths, near_the_weight
from thimble_blackjax.geometry.work import affordable
from thimble_blackjax.tracing import callbacks
from thimble_blackjax.tracing.bounds import Bounds
from thimble_blackjax.tracing.flat import FlatModel

_MAX_VARIABLES = 32  # that are followed to their edges
_RESOLUTION = 1e-13  # of an edge's own size: the nearest distance that keeps three digits
_NEAREST = 1e-100  # to an edge at zero
_NUM_POINTS = 16
_NUM_BASES = 3  # from all of which a fault must show
_LEAST_POWER = 1e-3  # of the distance, by which the weight times the distance must fall
_WILD_PHASE = 1e4  # a phase that turns this far on the last step may make up for the modulus
_MAX_LOST = 1e-3  # of the integral, nearer to an edge than can be resolved


def checked(model: FlatModel, assume: tuple[str, ...]) -> FlatModel:
    """The model with the widths of its variables, once it has passed the checks."""
    if jax.config.values.get("jax_scan3"):
        raise ValueError(
            "jax_scan3 is on, with which JAX drops loops from compiled code and gives wrong "
            'numbers; call jax.config.update("jax_scan3", False).'
        )
    check_derivatives(model)
    at_start = probe(model, np.asarray(model.start)[None]).action[0]
    if not np.isfinite(at_start):
        raise Unusable(
            f"action must be finite at initial_position, got {complex(at_start)}; "
            "start where the weight is not zero."
        )
    model = model.replace(widths=find_widths(model, model.start))
    _check_gradient(model, at_start.real)
    model = near_the_weight(model)
    check_guesses(model, assume)
    return model


def check_guesses(model: FlatModel, assume: tuple[str, ...]) -> None:
    """The checks that rest on a numerical guess, but for those that ``assume`` overrules."""
    holomorphy.check(model, assume)
    if "convergent" not in assume:
        _check_edges(model)
        far_field.check_convergence(model)


def _check_gradient(model: FlatModel, at_start: float) -> None:
    """Refuse a gradient that is not finite where there is weight. One such point does no harm."""
    spreads = np.array([1e-3, 0.1, 0.3, 0.3, 1, 1, 1, 2])[:, None]
    offsets = spreads * model.widths * np.random.default_rng(0).normal(size=(8, model.size))
    points = np.asarray(model.space.retracted(model.start + offsets))
    action, gradient = probe(model, points)
    has_weight = np.isfinite(action) & (action.real < at_start + 10)
    if model.bounds is not None:
        has_weight &= ~model.bounds.is_rounded(points) & (abs(points).max(axis=1) < 100)
    if (bad := np.argwhere(has_weight[:, None] & ~np.isfinite(gradient))).size:
        point, variable = bad[0]
        raise Unusable(
            f"action has a gradient of {gradient[point, variable].real} at "
            f"{show(model, points[point], np.array([variable]))}, near initial_position. Usually "
            "nansum or where hides a NaN or an infinity from the value but not from the gradient, "
            "or a root is taken of an exact zero; drop such terms from the data beforehand."
        )


def check_derivatives(model: FlatModel) -> None:
    """Compile the gradient, and name the operation if JAX cannot differentiate the action."""
    jaxpr = model.action_code.code.jaxpr
    used = {equation.primitive.name for equation, _ in operations.equations(jaxpr)}
    if "eig" in used and 0 not in model.real_only:
        raise Unusable("action uses eig, which JAX cannot differentiate twice, as a flow must.")
    # A backward rule is traced too late for its callbacks to be made precise.
    is_too_late = any(
        equation.primitive.name == "custom_vjp_call" and callbacks.has_callback(equation)
        for equation, _ in operations.equations(jaxpr)
    )
    if is_too_late and not callbacks.has_global_float64():
        raise ValueError(
            "action uses pure_callback within custom_vjp, where JAX would round it to float32; use "
            'custom_jvp, or call jax.config.update("jax_enable_x64", True) first.'
        )
    try:
        compile_both(model)
    except (TypeError, ValueError, NotImplementedError) as error:
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        remedy = "write it with jax.numpy functions"
        if _has_gradient(model):
            columns = {*range(1, len(model.names) + 1)} - {*model.real_only} or {1}
            raise Unusable(
                f"observables cannot be compiled ({cause}); {remedy}.", columns
            ) from error
        if "pure_callback" in used:
            remedy = "it uses pure_callback, so give that a custom_jvp rule"
        raise Unusable(f"action has no gradient in JAX ({cause}); {remedy}.") from error


def _has_gradient(model: FlatModel) -> bool:
    try:
        probe(model, np.asarray(model.start)[None])
    except (TypeError, ValueError, NotImplementedError):
        return False
    return True


@np.errstate(all="ignore")
def _check_edges(model: FlatModel) -> None:
    """Refuse a weight that is not integrable at an edge, or too steep there for float64."""
    if (bounds := model.bounds) is None:
        return
    # The start itself may be special: where a group's effects all equal their mean, the weight
    # grows without bound as their scale vanishes, although its integral does not.
    offsets = np.random.default_rng(0).normal(size=(_NUM_BASES, model.size)) / 2
    offsets *= np.where(bounds.is_bounded, np.minimum(model.widths, 1), model.widths)
    members = np.flatnonzero(bounds.is_bounded)
    count = affordable(model.action_code, 2 * _NUM_POINTS, 2, _MAX_VARIABLES)
    for index in members[:: math.ceil(len(members) / count)].tolist():
        bases = np.asarray(model.start) + offsets * (np.arange(model.size) != index)
        for edge, sign in ((float(bounds.low[index]), 1), (float(bounds.high[index]), -1)):
            if math.isinf(edge):
                continue
            faults = (_edge_fault(model, bounds, base, index, edge, sign) for base in bases)
            if (fault := next(faults)) and all(faults):
                raise ValueError(fault + override("convergent"))


def _edge_fault(
    model: FlatModel, bounds: Bounds, base: Reals, index: int, edge: float, sign: int
) -> str | None:
    """What is wrong on the way from ``base`` to an edge that has the domain on side ``sign``."""
    # An interval's upper edge is reached from its lower one, with that rounding.
    low = float(bounds.low[index])
    size = max(abs(edge), abs(low) if math.isfinite(low) else 0)
    nearest, end = np.array(bounds.bounded(base)), base.copy()
    nearest[index] = edge + sign * max(_RESOLUTION * size, _NEAREST)
    end[index] = bounds.free(nearest)[index]
    path = np.linspace(base, end, _NUM_POINTS)
    action = probe(model, path).action
    step, rise = sign * (path[0, index] - path[1, index]), action[-1] - action[-2]
    if not np.isfinite(rise) or abs(rise.imag) > _WILD_PHASE or step < 0.5:
        return None
    place, power = f"the bound {edge:g} of variable {index}", rise.real / step
    if power < _LEAST_POWER:
        return (
            f"action gives an integral that diverges at {place}, where the weight grows like the "
            f"distance to the power {power - 1:.2g}; move the bound, or subtract that singularity."
        )
    if np.exp(np.nanmin(action.real) - action[-1].real) / power > _MAX_LOST:
        # A start close to the edge sees little of the weight, which may well lie farther in.
        farther = base + np.arange(_NUM_POINTS)[:, None] * 2 * np.sign(base - end)
        lowest = np.nanmin(np.append(action, probe(model, farther).action).real)
        if np.exp(lowest - action[-1].real) / power > _MAX_LOST:
            return (
                f"action has too much of its weight nearer to {place} than float64 can resolve; "
                "measure the variable from that bound, or change to a power of it."
            )
    return None
