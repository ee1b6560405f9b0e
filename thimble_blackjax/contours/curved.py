"""The families for variables on groups and spheres. All sites of a lattice share their weights."""

import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.types import ComplexScalar, Field, Position, Positions
from thimble_blackjax.contours.layer import Layer
from thimble_blackjax.domains.base import Curved
from thimble_blackjax.domains.space import Part
from thimble_blackjax.geometry.lattice import Lattice
from thimble_blackjax.model.model import Model
from thimble_blackjax.tracing.flat import FlatModel

_MAX_WEIGHTS = 256  # of one part; beyond, the elements at a site share theirs too


class CurvedLayer(Layer):
    """Its weights are those of the model's curved parts in turn, each as (weight, element)."""

    keeps_domains = True

    @staticmethod
    def _count(domain: Curved, lattice: Lattice) -> int:
        """The weights of one element."""
        raise NotImplementedError

    def _moved(
        self, domain: Curved, fields: jax.Array, weights: jax.Array
    ) -> tuple[jax.Array, ComplexScalar]:
        """For arrays (coordinate or weight, element, *sites): the image and its log-determinant."""
        raise NotImplementedError

    @classmethod
    def _shapes(cls, model: FlatModel, lattice: Lattice) -> dict[Part, tuple[int, int]]:
        shapes = {}
        for part in model.space.within(lattice.indices()[:, 0]).parts:
            if 0 < (count := cls._count(part.domain, lattice)) <= _MAX_WEIGHTS:
                is_shared = count * part.num_elements > _MAX_WEIGHTS
                shapes[part] = count, 1 if is_shared else part.num_elements
        return shapes

    @classmethod
    def _size(cls, model: FlatModel, lattice: Lattice) -> int:
        return sum(map(math.prod, cls._shapes(model, lattice).values()))

    @classmethod
    def suits(cls, model: FlatModel) -> bool:
        return bool(model.curved)

    @classmethod
    def identity(cls, model: FlatModel, lattice: Lattice, draws: Positions) -> Self | None:
        size = cls._size(model, lattice)
        return cls(np.zeros(size), *cls.frame(model, lattice, draws)) if size else None

    def for_model(self, model: Model) -> Self:
        layer = super().for_model(model)
        labels = model.flat.space.labels[layer.lattice.indices()]
        are_alike = np.all(labels == labels[:, :1])
        if layer.weights.size != self._size(model.flat, layer.lattice) or not are_alike:
            raise ValueError(
                "contour was trained for other groups or spheres than the model has; train one "
                "for this model with tb.optimize_contour."
            )
        return layer

    def transform_and_log_det(
        self, position: Position, model: FlatModel
    ) -> tuple[Field, ComplexScalar]:
        sites, shape = jnp.asarray(self.lattice.split(position), complex), self.lattice.shape
        total: ComplexScalar = jnp.zeros((), complex)
        rest = jnp.asarray(self.weights)
        for part, own in self._shapes(model, self.lattice).items():
            weights, rest = jnp.split(rest, [math.prod(own)])
            fields = sites[part.span].reshape(part.num_elements, -1, *shape).swapaxes(0, 1)
            fields, log_det = self._moved(
                part.domain, fields, weights.reshape(own + (1,) * len(shape))
            )
            sites = sites.at[part.span].set(fields.swapaxes(0, 1).reshape(-1, *shape))
            total += log_det
        return self.lattice.join(sites), total


class Multipliers(CurvedLayer):
    """A U B with constant A and B, or a rotation by imaginary angles. Its determinant is 1."""

    @staticmethod
    def _count(domain: Curved, lattice: Lattice) -> int:
        commuting, everything = domain.multiplier_counts
        return everything if everything <= _MAX_WEIGHTS else commuting

    def _moved(
        self, domain: Curved, fields: jax.Array, weights: jax.Array
    ) -> tuple[jax.Array, ComplexScalar]:
        return domain.multiplied(fields, weights), 0.0


def _num_neighbours(domain: Curved, lattice: Lattice) -> int:
    """Those along the lattice's axes, if the domain's bend follows them and can afford to."""
    count = 2 * len(lattice.axes)
    return count * (domain.num_bends(0) < domain.num_bends(count) <= _MAX_WEIGHTS // 2)


class Bend(CurvedLayer):
    """Each element moves by a function of itself, and a unit vector also of its neighbours.

    Then the even sites move first and the odd ones after, so the Jacobian is triangular in blocks.
    """

    @staticmethod
    def _count(domain: Curved, lattice: Lattice) -> int:
        count = _num_neighbours(domain, lattice)
        return domain.num_bends(count) * (2 if count else 1)

    def _moved(
        self, domain: Curved, fields: jax.Array, weights: jax.Array
    ) -> tuple[jax.Array, ComplexScalar]:
        if not _num_neighbours(domain, self.lattice):
            fields, log_dets = domain.bent(fields, weights, ())
            return fields, log_dets.sum()
        shape = self.lattice.shape
        steps = [(step, axis - len(shape)) for axis in range(len(shape)) for step in (1, -1)]

        def sweep(fields: jax.Array, turn: tuple) -> tuple[jax.Array, jax.Array]:
            is_moved, own = turn
            # Across the seam of an odd length a neighbour moves too, and is left out.
            held = jnp.where(is_moved, 0, fields)
            ends, log_dets = domain.bent(fields, own, [jnp.roll(held, *step) for step in steps])
            return jnp.where(is_moved, ends, fields), jnp.where(is_moved, log_dets, 0).sum()

        is_odd = np.indices(shape).sum(axis=0) % 2 == 1
        turns = np.stack([~is_odd, is_odd]), weights.reshape(2, -1, *weights.shape[1:])
        fields, log_dets = jax.lax.scan(sweep, fields, turns)
        return fields, log_dets.sum()
