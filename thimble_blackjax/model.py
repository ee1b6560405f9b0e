"""What a user supplies: an action, a start, periods and observables."""

import functools
from collections.abc import Callable, Mapping
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp

from thimble_blackjax import holomorphy, layout
from thimble_blackjax._precision import float64
from thimble_blackjax.flat import FlatModel
from thimble_blackjax.geometry.shift import critical_shift
from thimble_blackjax.tracing import trace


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
    exact
        Known expectation values by name. They are printed beside the estimates, never sampled on.
    name, parameters
        A label and a dict of plain numbers, stored with each result.

    Raises
    ------
    ValueError
        If the action or an observable is not holomorphic, or lacks the declared period.
    """

    @float64()
    def __init__(
        self,
        action: Callable[[Any], Any],
        initial_position: Any,
        observables: Mapping[str, Callable[[Any], Any]] | None = None,
        period: Any = None,
        *,
        exact: Mapping[str, Any] | None = None,
        name: str = "model",
        parameters: Mapping[str, Any] | None = None,
    ) -> None:
        if not callable(action):
            raise ValueError(f"action must be a function of the position, got {action!r}.")
        self.action = action
        self.initial_position = layout.real_position(initial_position)
        self.observables = _checked_observables(observables)
        self.period = period
        self.exact = dict(exact or {})
        self.name = str(name)
        self.parameters = dict(parameters or {})
        self.layout = layout.leaf_shapes(self.initial_position)

        start = layout.ravel(self.initial_position)
        self.size = int(start.size)
        self.flat = FlatModel(
            trace("action", self._flat_action, self.size, order=1),
            trace("observables", self._flat_observables, self.size, order=0),
            start,
            layout.flat_period(period, self.initial_position),
            0 * start + 1,
            tuple(self.observables),
        )
        holomorphy.check(self.flat)

    def ravel(self, position: Any) -> Any:
        """Join a position's leaves into one vector."""
        return layout.ravel(position)

    def unravel(self, vector: Any) -> Any:
        """Give the last axis of ``vector`` the structure of a position."""
        return layout.unravel(vector, self.initial_position)

    @functools.cached_property
    def shift(self) -> Any:
        """The imaginary part of the plane that `flowed_logdensity` starts from, as a position.

        It is that of a critical point near ``initial_position``, reduced if need be so that the
        plane has the same integral as the real one.
        """

        def search() -> Any:
            with float64():
                return self.unravel(critical_shift(self.flat))

        # The first use may come while the caller is tracing; another thread is outside that trace.
        with ThreadPoolExecutor(1) as pool:
            return pool.submit(search).result()

    @functools.cached_property
    def fingerprint(self) -> str:
        """A digest that tells this model from others, the same in every process."""
        with float64():
            return holomorphy.fingerprint(self.flat)

    def __repr__(self) -> str:
        parameters = "".join(f", {name}={value!r}" for name, value in self.parameters.items())
        return f"Model({self.name!r}{parameters}; {self.size} variables; {list(self.observables)})"

    def _flat_action(self, field: Any) -> list[jax.Array]:
        value = _call("action", self.action, self.unravel(field))
        if value.size != 1:
            raise ValueError(f"action must return a scalar, got shape {value.shape}; sum it.")
        return [value.reshape(())]

    def _flat_observables(self, field: Any) -> list[jax.Array]:
        return [
            _call(f"observable {name!r}", function, self.unravel(field))
            for name, function in self.observables.items()
        ]


def check_model(model: Any) -> None:
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a tb.Model, got {type(model).__name__}; make one with "
            "tb.Model(action, initial_position) or by calling a function of tb.models."
        )


def _call(label: str, function: Callable[[Any], Any], position: Any) -> jax.Array:
    try:
        return jnp.asarray(function(position)).astype(complex)
    except (TypeError, ValueError, NotImplementedError) as error:
        cause = (str(error).splitlines() or [type(error).__name__])[0]
        raise ValueError(
            f"{label} must map a complex position to an array, but failed ({cause}); write it "
            "with holomorphic jax.numpy functions, without NumPy calls or `if` on the position."
        ) from error


def _checked_observables(observables: Any) -> dict[str, Callable[[Any], Any]]:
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
