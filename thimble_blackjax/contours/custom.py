"""A contour that a user writes as a plain function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core import sizes
from thimble_blackjax._core.types import ComplexScalar, Field, Position, PyTree
from thimble_blackjax.contours.base import Contour, log_det
from thimble_blackjax.geometry.dependence import jacobian_pattern
from thimble_blackjax.linalg.banded import Band
from thimble_blackjax.model.model import Model
from thimble_blackjax.tracing import layout
from thimble_blackjax.tracing.flat import FlatModel
from thimble_blackjax.tracing.functions import Program, trace

_SPREADS = np.tile(np.geomspace(0.1, 100, 16), 8)[:, None]  # in widths


def _seems_diagonal(code: Program, model: FlatModel) -> bool:
    """For code that cannot be read. A diagonal matrix acts on any vector as its row sums do."""
    offsets, factors = np.random.default_rng(0).normal(size=(2, len(_SPREADS), model.size))
    positions = model.start + _SPREADS * model.widths * offsets
    push = jax.jit(jax.vmap(lambda x, v: jax.jvp(code, (x,), (v * model.widths,))[1][0]))
    sums, products = np.asarray(push(positions, 1 + 0 * factors)), push(positions, factors)
    return not np.any(abs(products - sums * factors) > 1e-12 * (abs(sums) + model.widths))


class Custom(Contour):
    """A function from a real position to a complex one. Its Jacobian comes from autodiff."""

    code: Program
    band: Band | None = None  # if the code shows that each variable reads only a few others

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
        code = trace("contour", lambda x: [jnp.asarray(transform(x.real))], model.size, order=1)
        if bounds is not None:
            bounds.check_ends(flat_function, model.flat.start)
        pattern = jacobian_pattern(code, model.size)
        band = None if pattern is None else Band.of(pattern)
        if band is None and _seems_diagonal(code, model.flat):
            band = Band(np.ones((1, model.size)), np.arange(model.size))
        if band is None:
            sizes.DENSE_CONTOUR.check("model", model.size)
        return cls(code, band)

    def transform(self, position: Position, model: FlatModel) -> Field:
        return self.code(position)[0]

    def transform_and_log_det(
        self, position: Position, model: FlatModel
    ) -> tuple[Field, ComplexScalar]:
        field, push = jax.linearize(lambda x: self.transform(x, model), position)
        # Without the barrier XLA computes the map's slopes again for each vector.
        push = jax.vmap(jax.lax.optimization_barrier(push))
        if self.band is None:
            return field, log_det(push(jnp.eye(model.size)))
        return field, self.band.log_det(push(self.band.seeds))

    @property
    def label(self) -> str:
        return "function"
