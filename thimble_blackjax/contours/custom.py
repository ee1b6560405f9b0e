"""A contour that a user writes as a plain function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.types import ComplexScalar, Field, Position, PyTree
from thimble_blackjax._core.value import static
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.model.model import Model
from thimble_blackjax.tracing import layout
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.tracing.functions import Program, trace

_SPREADS = (0.3, 1.0, 3.0, 10.0, 30.0, 100.0)  # in widths: where the Jacobian's form is tested


class Custom(Contour):
    """A function from a real position to a complex one. Its Jacobian comes from autodiff."""

    code: Program
    is_diagonal: bool = static(default=False)  # each variable moves by a function of itself alone

    @classmethod
    def of(cls, function: Callable[[PyTree], PyTree], model: Model) -> "Custom":
        """Trace ``function``, so that maps which differ only in numbers share compiled code."""

        def flat_function(position: Position) -> Field:
            try:
                field = layout.lists_to_arrays(function(model.unravel(position)))
                shapes = jax.tree.map(jnp.shape, field)
            except (TypeError, ValueError) as error:
                cause = (str(error).splitlines() or [type(error).__name__])[0]
                raise ValueError(
                    f"contour must map a real position to a complex one, but failed ({cause}); "
                    "write it with jax.numpy functions."
                ) from error
            if shapes != (expected := jax.tree.map(jnp.shape, model.initial_position)):
                raise ValueError(
                    f"contour must return a position of shape {expected}, got {shapes}; "
                    "return x + 1j * (something shaped like x)."
                )
            return jnp.asarray(layout.ravel(field), complex)

        bounds = model.flat.bounds
        transform = flat_function if bounds is None else bounds.free_map(flat_function)
        dense = cls(
            trace("contour", lambda x: [jnp.asarray(transform(x.real))], model.size, order=1)
        )
        if bounds is not None:
            bounds.check_ends(flat_function, model.flat.start)
        return dense.replace(is_diagonal=dense._has_diagonal_jacobian(model.flat))

    def transform(self, position: Position, model: FlatModel) -> Field:
        return self.code(position)[0]

    def transform_and_log_det(
        self, position: Position, model: FlatModel
    ) -> tuple[Field, ComplexScalar]:
        if not self.is_diagonal:
            return super().transform_and_log_det(position, model)
        field, diagonal = self._push(position, jnp.ones(model.size), model)
        return field, jnp.sum(jnp.log(diagonal))

    def _push(self, position: Position, tangent: Position, model: FlatModel) -> tuple[Field, Field]:
        return jax.jvp(lambda x: self.transform(x, model), (position,), (tangent,))

    def _has_diagonal_jacobian(self, model: FlatModel) -> bool:
        """A diagonal matrix acts on any vector as its row sums do, element by element."""
        offsets, factors = np.random.default_rng(0).normal(size=(2, 8 * len(_SPREADS), model.size))
        positions = model.start + np.tile(_SPREADS, 8)[:, None] * model.widths * offsets
        push = jax.jit(jax.vmap(lambda x, v: self._push(x, v * model.widths, model)[1]))
        sums, products = np.asarray(push(positions, 1 + 0 * factors)), push(positions, factors)
        return not np.any(abs(products - sums * factors) > 1e-12 * (abs(sums) + model.widths))

    @property
    def label(self) -> str:
        return "function"
