"""The form in which each of a model's functions is evaluated at complex positions.

A function that is holomorphic as it is written is simply called there. Any other is traced on real
positions and continued. What cannot be continued keeps the model on the real plane.
"""

import enum
import functools
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from numpy.typing import ArrayLike

from thimble_blackjax._core.jaxprs import opened
from thimble_blackjax._core.types import PyTree
from thimble_blackjax.geometry import markers, operations
from thimble_blackjax.geometry.continuation import Continued, continued
from thimble_blackjax.geometry.obstacle import Cause, Obstacle, subject
from thimble_blackjax.geometry.primitives import is_complex
from thimble_blackjax.geometry.ranges import FINITE, Range, between
from thimble_blackjax.geometry.rules import Doubt, NoRule
from thimble_blackjax.linalg.sealing import SEALED
from thimble_blackjax.tracing import layout
from thimble_blackjax.tracing.bounds import Bounds
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.tracing.functions import MANY_RESULTS, Program, program
from thimble_blackjax.tracing.small_products import summed_out

_Function = Callable[[jax.Array], jax.Array]
_MAX_PROOF = 2000  # equations; a longer function that is used as written is searched instead


class Form(enum.IntEnum):
    AS_WRITTEN = 0
    CONTINUED = 1
    REAL = 2


class _Real(NamedTuple):
    """A function traced on the leaves of a real position."""

    jaxpr: core.ClosedJaxpr
    continuation: Continued | None
    culprit: str  # the operation, if there is no continuation
    warned: list[warnings.WarningMessage]


class Reading:
    """The action, then the observables, by label. On leaving, it gives their forms' warnings."""

    def __init__(
        self,
        functions: Mapping[str, Callable[[PyTree], ArrayLike]],
        position: PyTree,
        bounds: Bounds | None,
        forms: Sequence[Form] = (),
        is_posterior: bool = False,
    ) -> None:
        self._labels, self._functions = list(functions), list(functions.values())
        self._position, self._bounds = position, bounds
        self.forms = tuple(forms) or (Form.AS_WRITTEN,) * len(functions)
        # Whether the action is real and takes only real positions, so that it needs no contour.
        self.is_posterior = is_posterior
        self._real = functools.cache(self._traced_on_reals)
        self._traces: dict[tuple, core.ClosedJaxpr] = {}
        self._programs: dict[tuple, Program] = {}
        self._warned: dict[tuple[int, Form], list[warnings.WarningMessage]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for index, form in enumerate(self.forms):
            for each in self._warned.get((index, form), []):
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)

    def choose(self, keeps_complex: bool) -> None:
        """Continue each function that plainly needs it. The checks find any others."""
        traces = [self._trace(group) for group in self._groups]
        self.is_posterior = self.forms[0] is not Form.AS_WRITTEN and self._is_real
        are_apart = [flag for x in traces for flag in operations.takes_apart(opened(x))]
        for index in np.flatnonzero(are_apart).tolist() if not keeps_complex else ():
            # Parts may be put together again. If so, a smooth continuation is the same function.
            if self.forms[index] is Form.AS_WRITTEN and self._doubt(index) is Doubt.NONE:
                self._set(index, Form.CONTINUED)

    def fall_back(self, columns: Collection[int]) -> bool:
        """Take the next form of these functions, if there is one."""
        if any(self.forms[index] is Form.REAL for index in columns):
            return False
        for index in columns:
            self._set(index, Form(self.forms[index] + 1))
        return True

    def programs(self) -> tuple[Program, ...]:
        """For the action and the observables; for a posterior, then again in real arithmetic."""
        found, forms = self._both(), self.forms
        if self.is_posterior:
            self.forms = tuple(form and Form.REAL for form in forms)
            found, self.forms = (*found, *self._both()), forms
        return found

    def _both(self) -> tuple[Program, ...]:
        found = []
        for name, order, group in zip(("action", "observables"), (1, 0), self._groups, strict=True):
            closed, key = self._trace(group), self._key(group)
            if key not in self._programs:
                self._programs[key] = program(name, closed, order)
            found.append(self._programs[key])
        return tuple(found)

    @property
    def real_only(self) -> tuple[int, ...]:
        return tuple(index for index, form in enumerate(self.forms) if form is Form.REAL)

    @property
    def read_as_real(self) -> tuple[int, ...]:
        """The same in the programs that are checked, which for a posterior are the real ones."""
        least = Form.CONTINUED if self.is_posterior else Form.REAL
        return tuple(index for index, form in enumerate(self.forms) if form >= least)

    @property
    def _is_real(self) -> bool:
        return not is_complex(self._real(0).jaxpr.out_avals[0])

    def obstacle(self, model: FlatModel) -> Obstacle | None:
        """The first function that has no continuation."""
        for index in self.real_only:
            culprit = self._real(index).culprit
            place = "to complex positions" if culprit else "that passes its check"
            return Obstacle(Cause.REAL, subject(model, index), place, culprit)
        return None

    def is_smooth(self, model: FlatModel) -> bool:
        """Whether ranges prove that nothing on the real domain is singular, so none need search."""
        for code, group in zip(
            (model.action_code, model.observable_code), self._groups, strict=True
        ):
            written = [index for index in group if self.forms[index] is Form.AS_WRITTEN]
            scopes = (
                [scope for _, scope in operations.equations(code.code.jaxpr)] if written else []
            )
            if written and not markers.code_sites(code, model.size):
                continue
            if len(written) > MANY_RESULTS or len(scopes) > _MAX_PROOF or SEALED in scopes:
                return False
            for doubt in map(self._doubt, group):
                # A real weight is deformed only on request, and that contour is then searched.
                if doubt is Doubt.ANY or (doubt is Doubt.FACTOR and not self.is_posterior):
                    return False
        return True

    def _doubt(self, index: int) -> Doubt:
        try:
            real = self._real(index)
        except Exception:  # a function for complex positions need not take real ones
            return Doubt.ANY
        is_changed = bool(real.warned) and self.forms[index] is Form.AS_WRITTEN
        return Doubt.ANY if real.continuation is None or is_changed else real.continuation.doubt

    def _set(self, index: int, form: Form) -> None:
        form = form if self._real(index).continuation else Form.REAL
        self.forms = (*self.forms[:index], form, *self.forms[index + 1 :])

    @property
    def _groups(self) -> tuple[range, range]:
        return range(1), range(1, len(self.forms))

    def _key(self, group: range) -> tuple:
        return group.start, *self.forms[group.start : group.stop]

    def _trace(self, group: range) -> core.ClosedJaxpr:
        """A function that fails on complex positions is traced again, on real ones."""
        while (key := self._key(group)) not in self._traces:
            failed: list[int] = []
            function = self._observables if group.start else self._action
            size = sum(map(np.size, jax.tree.leaves(self._position)))
            example = jax.ShapeDtypeStruct((size,), np.complex128)
            closed = jax.make_jaxpr(functools.partial(function, failed))(example)
            for index in failed:
                self._set(index, Form.CONTINUED)
            if not failed:
                self._traces[key] = closed
        return self._traces[key]

    def _unravel(self, field: jax.Array) -> PyTree:
        inside = field if self._bounds is None else self._bounds.bounded(field)
        return layout.unravel(inside, self._position)

    def _action(self, failed: list[int], field: jax.Array) -> list[jax.Array]:
        def action(field: jax.Array) -> jax.Array:
            value = self._call(0, self._unravel(field), failed)
            if value.size != 1:
                raise ValueError(f"action must return a scalar, got shape {value.shape}; sum it.")
            value = value.reshape(())
            return value if self._bounds is None else value - self._bounds.log_det(field)

        if (form := self.forms[0]) is Form.AS_WRITTEN:
            return [action(field)]
        if _needs_forward_mode(action, self._real(0).jaxpr, field):
            return [_in_forward_mode(action, form is Form.REAL)(field)]
        return [(action if form is Form.CONTINUED or self._is_real else _by_parts(action))(field)]

    def _observables(self, failed: list[int], field: jax.Array) -> list[jax.Array]:
        shared = self._unravel(field) if len(self._groups[1]) > MANY_RESULTS else None

        def position() -> PyTree:  # in containers of its own, which a function may empty
            return self._unravel(field) if shared is None else jax.tree.map(lambda x: x, shared)

        return [self._call(index, position(), failed) for index in self._groups[1]]

    def _call(self, index: int, position: PyTree, failed: list[int]) -> jax.Array:
        if (form := self.forms[index]) is not Form.AS_WRITTEN:
            real, leaves = self._real(index), jax.tree.leaves(position)
            self._warned[index, form] = real.warned
            if form is Form.CONTINUED and real.continuation:
                return real.continuation.function(*leaves)
            return jnp.asarray(core.jaxpr_as_fun(real.jaxpr)(*map(jnp.real, leaves))[0], complex)
        with warnings.catch_warnings(record=True) as self._warned[index, form]:
            warnings.simplefilter("always")
            try:
                return jnp.asarray(self._functions[index](position)).astype(complex)
            except Exception:  # if it is the user's mistake, the real trace will meet it too
                failed.append(index)
                return jnp.zeros((), complex)

    def _traced_on_reals(self, index: int) -> _Real:
        leaves, structure = jax.tree.flatten(self._position)

        def function(*leaves: jax.Array) -> jax.Array:
            return jnp.asarray(self._functions[index](jax.tree.unflatten(structure, leaves)))

        with warnings.catch_warnings(record=True) as warned:
            warnings.simplefilter("always")
            try:
                closed = summed_out(jax.make_jaxpr(function)(*leaves))
            except (TypeError, ValueError, NotImplementedError) as error:
                cause = (str(error).splitlines() or [type(error).__name__])[0]
                raise ValueError(
                    f"{self._labels[index]} must map a position to an array, but failed ({cause}); "
                    "write it with jax.numpy, without NumPy calls or `if` on the position."
                ) from error
        try:
            return _Real(closed, continued(closed, self._domain), "", warned)
        except NoRule as culprit:
            return _Real(closed, None, str(culprit), warned)

    @functools.cached_property
    def _domain(self) -> list[Range]:
        if self._bounds is None:
            return [FINITE] * len(jax.tree.leaves(self._position))
        ends = (np.asarray(x) for x in (self._bounds.low, self._bounds.high))
        lows, highs = (jax.tree.leaves(layout.unravel(x, self._position)) for x in ends)
        return [
            between(float(low.min()), float(high.max())) if low.size else FINITE
            for low, high in zip(lows, highs, strict=True)
        ]


def _with_slope(function: _Function, slope: _Function) -> _Function:
    whole = jax.custom_jvp(function)
    whole.defjvp(lambda z, change: (function(*z), slope(*z) @ change[0]))
    return whole


def _by_parts(action: _Function) -> _Function:
    """With the gradient of its imaginary part too, which JAX's own would drop at ``real``."""

    def slope(z: jax.Array) -> jax.Array:
        _, pull = jax.vjp(lambda x: action(x + 0j), z.real)
        return pull(1 + 0j)[0] + 1j * pull(-1j)[0]

    return _with_slope(action, slope)


def _needs_forward_mode(action: _Function, real: core.ClosedJaxpr, field: jax.Array) -> bool:
    if not any(x.primitive.name == "while" for x, _ in operations.equations(opened(real))):
        return False
    try:
        jax.eval_shape(jax.grad(action, holomorphic=True), field)
    except ValueError:
        return True
    return False


def _in_forward_mode(function: _Function, is_real: bool) -> _Function:
    """JAX cannot go back through a while_loop, so each variable takes a pass of its own."""

    def jacobian(z: jax.Array) -> jax.Array:
        if is_real:
            return jax.jacfwd(lambda x: function(x + 0j))(z.real)
        return jax.jacfwd(function, holomorphic=True)(z)

    whole = jax.custom_jvp(function)
    whole.defjvp(lambda z, change: (whole(*z), _in_forward_mode(jacobian, is_real)(*z) @ change[0]))
    return whole
