"""The checks that a model passes when it is made."""

import jax
import numpy as np

from thimble_blackjax.geometry import edges, far_field, holomorphy, operations, probe
from thimble_blackjax.geometry.obstacle import show
from thimble_blackjax.geometry.widths import find_widths, near_the_weight
from thimble_blackjax.tracing import callbacks
from thimble_blackjax.tracing.flat import FlatModel

_NO_GRADIENT = {
    "while": "it uses while_loop, so use scan, or fori_loop with fixed bounds",
    "pure_callback": "it uses pure_callback, so give that a custom_jvp rule",
}


def checked(model: FlatModel, assume: tuple[str, ...]) -> FlatModel:
    """The model with the widths of its variables, once it has passed the checks."""
    if jax.config.values.get("jax_scan3"):
        raise ValueError(
            "jax_scan3 is on, with which JAX drops loops from compiled code and gives wrong "
            'numbers; call jax.config.update("jax_scan3", False).'
        )
    _check_derivatives(model)
    at_start = probe.probe(model, np.asarray(model.start)[None]).action[0]
    if not np.isfinite(at_start):
        raise ValueError(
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
        edges.check_edges(model)
        far_field.check_convergence(model)


def _check_gradient(model: FlatModel, at_start: float) -> None:
    """Refuse a gradient that is not finite where there is weight. One such point does no harm."""
    spreads = np.array([1e-3, 0.1, 0.3, 0.3, 1, 1, 1, 2])[:, None]
    offsets = spreads * model.widths * np.random.default_rng(0).normal(size=(8, model.size))
    points = np.asarray(model.start + offsets)
    action, gradient = probe.probe(model, points)
    has_weight = np.isfinite(action) & (action.real < at_start + 10)
    if model.bounds is not None:
        has_weight &= ~model.bounds.is_rounded(points) & (abs(points).max(axis=1) < 100)
    if (bad := np.argwhere(has_weight[:, None] & ~np.isfinite(gradient))).size:
        point, variable = bad[0]
        raise ValueError(
            f"action has a gradient of {gradient[point, variable].real} at "
            f"{show(model, points[point], np.array([variable]))}, near initial_position. Usually "
            "nansum or where hides a NaN or an infinity from the value but not from the gradient, "
            "or a root is taken of an exact zero; drop such terms from the data beforehand."
        )


def _check_derivatives(model: FlatModel) -> None:
    """Compile the gradient, and name the operation if JAX cannot differentiate the action."""
    jaxpr = model.action_code.code.jaxpr
    used = {equation.primitive.name: scope for equation, scope in operations.equations(jaxpr)}
    if "eig" in used:
        raise ValueError(
            f"action uses {used['eig'] or 'eig'}, which JAX cannot differentiate twice, as a flow "
            "must; write it with slogdet, solve or the trace of a power."
        )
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
        probe.compile_both(model)
    except (TypeError, ValueError, NotImplementedError) as error:
        named = [_NO_GRADIENT[name] for name in used if name in _NO_GRADIENT]
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        if culprits := [] if named else operations.non_holomorphic(jaxpr):
            raise holomorphy.not_holomorphic("action", culprits) from error
        remedy = named[0] if named else "write it with jax.numpy functions"
        raise ValueError(f"action has no gradient in JAX ({cause}); {remedy}.") from error
