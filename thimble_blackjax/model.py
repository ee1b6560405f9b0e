"""What a user supplies: an action, a start, periods and observables."""

import functools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from thimble_blackjax import _checks, layout
from thimble_blackjax._precision import eagerly, float64
from thimble_blackjax._types import Field, PyTree
from thimble_blackjax.bounds import checked_bounds
from thimble_blackjax.fingerprint import fingerprint
from thimble_blackjax.flat import FlatModel
from thimble_blackjax.geometry import deformation, edges, far_field, holomorphy, operations, probe
from thimble_blackjax.geometry.newton import critical_shift
from thimble_blackjax.geometry.obstacle import Cause, Obstacle
from thimble_blackjax.geometry.widths import find_widths
from thimble_blackjax.tracing import trace

_ASSUMPTIONS = ("holomorphic", "periodic", "convergent", "contour")
_NO_GRADIENT = {
    "while": "it uses while_loop, so use scan, or fori_loop with fixed bounds",
    "pure_callback": "it uses pure_callback, so give that a custom_jvp rule",
}


class Model:
    """The integral of ``observable * exp(-action)`` over real variables.

    Parameters
    ----------
    action
        A holomorphic JAX function from a position to a scalar. It is called with complex values.
    initial_position
        Real values at which the action is finite: an array, or a pytree of arrays.
    observables
        Holomorphic JAX functions of the position by name. Each returns a scalar or an array.
    period
        The period of every variable, or one entry for each leaf; None where there is none.
    bounds
        ``(low, high)`` for all variables, or a pair for each leaf, as in ``{"r": (0, None)}``. An
        end may be an array, and None or infinite if it is open. Every contour keeps the ends.
    exact
        Known expectation values by name. They are printed beside the estimates, never sampled on.
    exact_log_integral
        The known logarithm of the integral of ``exp(-action)``, which is printed beside that of
        `integrate`. If it is dear, pass a function without arguments that returns it, or None.
    name, parameters
        A label and a dict of plain numbers, stored with each result.

    Raises
    ------
    ValueError
        If the action or an observable is not holomorphic, or lacks the declared period; or if the
        integral plainly diverges.

    Warns
    -----
    UserWarning
        If one of them has a jump or a kink on the real domain, which must then stay where it is.

    Examples
    --------
    >>> tb.Model(lambda x: x**2 / 2 - 3j * x, 0.0, {"x": lambda x: x})
    Model('model'; 1 variables; ['x'])
    """

    @float64()
    def __init__(
        self,
        action: Callable[[PyTree], ArrayLike],
        initial_position: PyTree,
        observables: Mapping[str, Callable[[PyTree], ArrayLike]] | None = None,
        period: PyTree = None,
        *,
        bounds: PyTree = None,
        exact: Mapping[str, ArrayLike] | None = None,
        exact_log_integral: complex | Callable[[], complex | None] | None = None,
        name: str = "model",
        parameters: Mapping[str, object] | None = None,
        assume: str | Iterable[str] = (),
    ) -> None:
        if not callable(action):
            raise ValueError(f"action must be a function of the position, got {action!r}.")
        self.action = action
        self.initial_position = layout.real_position(initial_position)
        self.observables = _checked_observables(observables)
        self.period, self.bounds = period, bounds
        self.exact: Mapping[str, ArrayLike] = dict(exact or {})
        self._exact_log_integral = (
            exact_log_integral if callable(exact_log_integral) else _logarithm(exact_log_integral)
        )
        self.name = str(name)
        self.assume = _checked_assumptions(assume)
        self.parameters = dict(parameters or {})
        self.layout = layout.leaf_shapes(self.initial_position)

        start = layout.ravel(self.initial_position)
        self.size = int(start.size)
        periods = layout.flat_period(period, self.initial_position)
        self._bounds = checked_bounds(bounds, self.initial_position, periods)
        if self._bounds is not None:
            inside = self._bounds.inner_start(start)
            self.initial_position, start = self.unravel(inside), self._bounds.free(inside)
        flat = FlatModel(
            trace("action", self._flat_action, self.size, order=1),
            trace("observables", self._flat_observables, self.size, order=0),
            start,
            periods,
            np.ones(self.size),
            tuple(self.observables),
            bounds=self._bounds,
        )
        self.flat = _checked(flat)
        self._kink = deformation.kink(self.flat)
        if self._kink:
            warnings.warn(_kink_warning(self._kink), stacklevel=3)

    def ravel(self, position: PyTree) -> Field:
        """Join a position's leaves into one vector."""
        return layout.ravel(position)

    def unravel(self, vector: Field) -> PyTree:
        """Give the last axis of ``vector`` the structure of a position."""
        return layout.unravel(vector, self.initial_position)

    @functools.cached_property
    def shift(self) -> PyTree:
        """The imaginary part of the plane that `flowed_logdensity` starts from, as a position.

        It is that of a critical point near ``initial_position``, reduced if need be so that the
        plane has the same integral as the real one.
        """
        # The first use may come while the caller is tracing.
        return self.unravel(eagerly(lambda: critical_shift(deformation.Guard(self.flat))))

    @functools.cached_property
    def exact_log_integral(self) -> complex | None:
        """The known logarithm of the integral, computed on first use; None if there is none."""
        known = self._exact_log_integral
        return _logarithm(known()) if callable(known) else known

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest that tells this model from others, the same in every process."""
        with float64():
            return fingerprint(self.flat)

    def __repr__(self) -> str:
        parameters = "".join(f", {name}={value!r}" for name, value in self.parameters.items())
        return f"Model({self.name!r}{parameters}; {self.size} variables; {list(self.observables)})"

    def _position(self, field: jax.Array) -> PyTree:
        return self.unravel(field if self._bounds is None else self._bounds.bounded(field))

    def _flat_action(self, field: jax.Array) -> list[jax.Array]:
        value = _call("action", self.action, self._position(field))
        if value.size != 1:
            raise ValueError(f"action must return a scalar, got shape {value.shape}; sum it.")
        value = value.reshape(())
        return [value if self._bounds is None else value - self._bounds.log_det(field)]

    def _flat_observables(self, field: jax.Array) -> list[jax.Array]:
        return [
            _call(f"observable {name!r}", function, self._position(field))
            for name, function in self.observables.items()
        ]


def _checked(model: FlatModel) -> FlatModel:
    """The model with the widths of its variables, once it has passed the checks."""
    _check_derivatives(model)
    at_start = probe.probe(model, np.asarray(model.start)[None]).action[0]
    if not np.isfinite(at_start):
        raise ValueError(
            f"action must be finite at initial_position, got {complex(at_start)}; "
            "start where the weight is not zero."
        )
    model = model.replace(widths=find_widths(model, model.start))
    holomorphy.check(model)
    edges.check_edges(model)
    far_field.check_convergence(model)
    return model


def _check_derivatives(model: FlatModel) -> None:
    """Compile the gradient, and name the operation if JAX cannot differentiate the action."""
    jaxpr = model.action_code.code.jaxpr
    used = {equation.primitive.name: scope for equation, scope in operations.equations(jaxpr)}
    if "eig" in used:
        raise ValueError(
            f"action uses {used['eig'] or 'eig'}, which JAX cannot differentiate twice, as a flow "
            "must; write it with slogdet, solve or the trace of a power."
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


def _kink_warning(kink: Obstacle) -> str:
    message = f"{str(kink)[0].upper()}{str(kink)[1:]}, so only the real plane will be sampled"
    if kink.cause is Cause.EDGE:
        return f"{message}; to allow a contour, leave the edge out and pass bounds=(low, high)."
    return f"{message}; to allow a contour, use a function that is analytic there."


def check_model(model: object) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a tb.Model, got {type(model).__name__}; make one with "
            "tb.Model(action, initial_position) or by calling a function of tb.models."
        )


def _call(label: str, function: Callable[[PyTree], ArrayLike], position: PyTree) -> jax.Array:
    try:
        return jnp.asarray(function(position)).astype(complex)
    except (TypeError, ValueError, NotImplementedError) as error:
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise ValueError(
            f"{label} must map a complex position to an array, but failed ({cause}); write it "
            "with holomorphic jax.numpy functions, without NumPy calls or `if` on the position."
        ) from error


def _logarithm(value: complex | None) -> complex | None:
    """``exact_log_integral`` as a complex number, with an imaginary part between -pi and pi."""
    if value is None:
        return None
    number = np.asarray(value)
    if number.ndim or number.dtype.kind not in "iufc" or np.isnan(number):
        raise ValueError(
            f"exact_log_integral must be a number, got {value!r}; pass one, a function that "
            "returns one, or None."
        )
    return complex(number.real, math.remainder(number.imag, 2 * math.pi))


def _checked_observables(observables: object) -> dict[str, Callable[[PyTree], ArrayLike]]:
    if observables is None:
        return {}
    if not isinstance(observables, Mapping) or not all(
        isinstance(name, str) and name and callable(function)
        for name, function in observables.items()
    ):
        raise ValueError('observables must map names to functions; pass {"name": function}.')
    if "average_phase" in observables:
        raise ValueError('observables may not hold "average_phase", which is reported; rename it.')
    return dict(observables)


def _checked_assumptions(assume: object) -> tuple[str, ...]:
    given = () if assume is None else assume
    words = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    chosen = {_checks.choice("assume", word, _ASSUMPTIONS) for word in words}
    return tuple(word for word in _ASSUMPTIONS if word in chosen)
