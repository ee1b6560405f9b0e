"""A model as the samplers see it: functions of one flat vector, in a pytree."""

from collections.abc import Mapping, Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.types import Array, Field, Position, RealMatrix, RealScalar, RealVector
from thimble_blackjax._core.value import Value, static
from thimble_blackjax.domains.space import Part, Space
from thimble_blackjax.tracing.bounds import Bounds
from thimble_blackjax.tracing.functions import Program

_POINTS = ("position", "field", "proposal")


def time_unit(units: RealVector) -> RealScalar:
    """A flow time is a squared length. This one is exact in floating point, as the units are."""
    library = jnp if isinstance(units, jax.Array) else np
    return library.ldexp(1.0, 2 * library.round(library.log2(units).mean()).astype(int))


class FlatModel(Value):
    """The action and the observables on complex vectors. Compiled functions take it as data.

    Attributes
    ----------
    start, period, widths
        For each variable: its initial value, its period (infinite if it has none), and the
        distance over which the action changes by about one.
    zero_modes
        Rows are directions that the user's action leaves free. A Gaussian fixes each of them.
    units
        If given, the variables here are the user's divided by these.
    bounds
        If given, the variables here are free ones, and the action includes the map's Jacobian.
    given_start
        The user's start, if ``start`` has been moved towards the weight.
    other_starts
        Rows are further places that the searches for modes begin from.
    real_only
        The functions that have no continuation and read only real parts: 0 is the action, and the
        observables follow.
    real_codes
        For a real weight that was continued: both programs in real arithmetic, which is quicker
        to compile and to run.
    curved
        The variables that lie on groups and spheres.
    """

    action_code: Program
    observable_code: Program
    start: Position
    period: RealVector
    widths: RealVector
    names: tuple[str, ...] = static()
    zero_modes: RealMatrix | None = None
    units: RealVector | None = None
    bounds: Bounds | None = None
    given_start: Position | None = None
    other_starts: RealMatrix | None = None
    real_only: tuple[int, ...] = static(default=())
    real_codes: tuple[Program, Program] | None = None
    curved: tuple[Part, ...] = static(default=())

    @property
    def space(self) -> Space:
        """The variables' domains, which is how everything else asks about them."""
        return Space(self.period, self.curved)

    @property
    def size(self) -> int:
        return int(self.start.shape[-1])

    @property
    def origin(self) -> np.ndarray:
        """The point round which two models are compared."""
        return np.asarray(self.start if self.given_start is None else self.given_start)

    @property
    def starts(self) -> np.ndarray:
        """``start`` and the other ones, as rows."""
        return np.vstack([x for x in (self.start, self.other_starts) if x is not None])

    def on_real_plane(self) -> "FlatModel":
        """The same model for real positions only, if that is any cheaper."""
        if self.real_codes is None:
            return self
        action, observables = self.real_codes
        return self.replace(action_code=action, observable_code=observables, real_codes=None)

    @property
    def programs(self) -> tuple[Program, ...]:
        return self.action_code, self.observable_code, *(self.real_codes or ())

    def with_programs(self, programs: Sequence[Program | None]) -> "FlatModel":
        action, observables, *real = programs
        return self.replace(
            action_code=action, observable_code=observables, real_codes=tuple(real) or None
        )

    def action(self, field: Field) -> jax.Array:
        action = self.action_code(self.in_user_units(field))[0]
        if self.zero_modes is None:
            return action
        return action + jnp.sum((self.zero_modes @ (field - self.start)) ** 2) / 2

    def gradient(self, field: Field) -> jax.Array:
        return jax.grad(self.action, holomorphic=True)(jnp.asarray(field, complex))

    def observables(self, field: Field) -> dict[str, jax.Array]:
        values = self.observable_code(self.in_user_units(field))
        return dict(zip(self.names, values, strict=True))

    @property
    def observable_shapes(self) -> dict[str, tuple[int, ...]]:
        outputs = (
            cast(jax.core.ShapedArray, x.aval) for x in self.observable_code.code.jaxpr.outvars
        )
        return {name: output.shape for name, output in zip(self.names, outputs, strict=True)}

    def in_user_units(self, field: Field) -> Field:
        return field if self.units is None else field * self.units

    def within_bounds(self, field: Field) -> Field:
        """A point, already in the user's units, in the variables that the user wrote."""
        return field if self.bounds is None else self.bounds.bounded(field)

    def record_within_bounds(self, record: Mapping[str, Array]) -> dict[str, Array]:
        """A draw's record with `within_bounds` applied to its points."""
        return {key: self.within_bounds(x) if key in _POINTS else x for key, x in record.items()}

    @property
    def time_unit(self) -> float:
        """The user's flow time for one of ours."""
        return 1.0 if self.units is None else time_unit(self.units)  # type: ignore[return-value]

    def rescaled(self, units: RealVector | None) -> "FlatModel":
        """The same model in the variables ``x / units``."""
        if units is None:
            return self
        return self.replace(
            start=self.start / units,
            period=self.period / units,
            widths=self.widths / units,
            zero_modes=None if self.zero_modes is None else self.zero_modes * units,
            units=units,
            other_starts=None if self.other_starts is None else self.other_starts / units,
        )
