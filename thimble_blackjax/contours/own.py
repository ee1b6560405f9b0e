"""The family for one observable, which breaks the symmetry that the weight's layers share."""

import functools
from collections.abc import Callable
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from thimble_blackjax._core.types import Array, ComplexScalar, Field, Position, Positions
from thimble_blackjax._core.value import static, stored
from thimble_blackjax.contours.base import Contour
from thimble_blackjax.domains.space import Space
from thimble_blackjax.geometry.charges import earlier_neighbours
from thimble_blackjax.tracing.flat import FlatModel

_MAX_WEIGHTS = 512  # kinds are added, the most useful first, while they fit
_MAX_TURNS = 48  # with more, only the multipliers that commute are taken
_ALWAYS = ("rise", "grow")
_MAX_GROWTH = 12.0  # of a logarithm
_NUM_BENDS, _BEND_REACH = 3, 3.0  # the reach is in spreads of a variable


@stored("own")
class Own(Contour):
    """A holomorphic map, so it may follow any contour. Its weights are those of ``kinds`` in turn.

    A variable may bend into the complex plane, stretch, slide along the real axis and rise above
    it. A pair of them is a charged field φ. That and φ* each mix with their earlier neighbours and
    then grow by a real factor, which can carry a charge from one site to another. An element of a
    group or a sphere gets constant multipliers of its own.
    """

    weights: np.ndarray
    center: np.ndarray
    scale: np.ndarray
    is_open: np.ndarray
    ties: np.ndarray  # variables with the same number here share their weights
    pairs: np.ndarray  # (2, pair): the real and the imaginary part of each φ
    sources: np.ndarray  # (k, pair): the pairs that each mixes with, padded with itself
    kinds: tuple[tuple[str, int], ...] = static()  # each with its number of weights

    @classmethod
    def identity(
        cls, model: FlatModel, draws: Positions, ties: np.ndarray, pairs: np.ndarray, is_real: bool
    ) -> Self:
        """Before training. An observable that ``is_real`` can gain only by the real kinds."""
        space, count = model.space, int(ties.max()) + 1
        is_open, sources = space.is_open, earlier_neighbours(model, pairs)
        spread = np.fmax(draws.std(axis=0), model.widths / 10)
        center, spread = (np.bincount(ties, x) / np.bincount(ties) for x in (draws.mean(0), spread))
        scale = np.where(is_open, spread[ties], space.extent / (2 * np.pi))
        wanted = {"slide": count, "stretch": count * bool(is_open.any())}
        if pairs.size and not is_real:
            wanted = {"rise": count, "grow": pairs.size, "mix": 2 * sources.size}
        elif not is_real:
            wanted = {"rise": count, "bend": _NUM_BENDS * count} | wanted
        kinds: dict[str, int] = {}
        for kind, length in wanted.items():
            if length and (sum(kinds.values()) + length <= _MAX_WEIGHTS or kind in _ALWAYS):
                kinds[kind] = length
        if space.parts:  # the other kinds would lead off the domain
            sizes = (
                sum(x.num_elements * x.domain.multiplier_counts[k] for x in space.parts)
                for k in (0, 1)
            )
            commuting, everything = sizes
            kinds = {"turn": everything} if everything <= _MAX_TURNS else {"tilt": commuting}
            kinds |= {} if space.is_curved.all() else {"slide" if is_real else "rise": count}
        kinds = kinds or {"slide": count}
        fields = is_open * center[ties], scale, is_open, ties, pairs, sources
        return cls(np.zeros(sum(kinds.values())), *fields, tuple(kinds.items()))

    def with_weights(self, weights: Array) -> Self:
        return self.replace(weights=weights)

    def is_too_steep(self) -> bool:
        """Whether φ and φ*, or U and 1/U, grow so unlike that rounding would hide their product."""
        logs = (self._parts(np.split).get(kind, 0.0) for kind in ("grow", "turn", "tilt"))
        return any(np.abs(x).max(initial=0.0) > _MAX_GROWTH for x in logs)

    def _parts(self, split: Callable) -> dict[str, jax.Array]:
        names, lengths = zip(*self.kinds, strict=True)
        return dict(zip(names, split(self.weights, np.cumsum(lengths)[:-1]), strict=True))

    def _lift(self, weights: jax.Array, field: Field) -> jax.Array:
        """Waves for an angle, and otherwise powers under a Gaussian, so that the ends stay."""
        x = (field - self.center) * (1 / self.scale)
        square = x * x
        factor = jnp.exp(jnp.where(self.is_open, square * (-0.5 / _BEND_REACH**2), 1j * x))
        inverse = 1 / jnp.where(self.is_open, 1.0, factor)
        cosine, sine = (factor + inverse) * 0.5, (factor - inverse) * -0.5j
        powers, waves = (x, square - 1, x * (square - 3) * 0.5), (sine, cosine, 2 * sine * cosine)
        terms = zip(weights, powers, waves, strict=True)
        return self.scale * sum(w * jnp.where(self.is_open, factor * p, q) for w, p, q in terms)

    def _charged(self, field: jax.Array, logs: jax.Array, mix: jax.Array | None) -> jax.Array:
        real, imaginary = field[self.pairs]
        both = jnp.stack([real + 1j * imaginary, real - 1j * imaginary])
        if mix is not None:  # triangular, so its determinant is 1
            is_other = self.sources != jnp.arange(both.shape[1])
            factors = mix.reshape(2, *self.sources.shape) * is_other
            both += jnp.sum(factors * both[:, self.sources], axis=1)
        phi, bar = both * jnp.exp(logs.reshape(2, -1))
        # A gather and no scatter, which XLA could not fuse.
        places = (
            jnp.arange(field.size).at[self.pairs.ravel()].set(field.size + np.arange(logs.size))
        )
        return jnp.concatenate([field, (phi + bar) * 0.5, (phi - bar) * -0.5j])[places]

    def _multiplied(
        self, space: Space, field: Field, weights: jax.Array, is_full: bool
    ) -> jax.Array:
        pieces = []
        for part in space.parts:
            count = part.domain.multiplier_counts[is_full]
            own, weights = jnp.split(weights, [count * part.num_elements])
            piece = jnp.asarray(part.of(field))
            pieces.append(part.domain.multiplied(piece, own.reshape(count, -1)) if count else piece)
        return jnp.asarray(space.joined(field, pieces))

    def transform_and_log_det(
        self, position: Position, model: FlatModel
    ) -> tuple[Field, ComplexScalar]:
        parts = self._parts(jnp.split)
        field, log_det = jnp.asarray(position, complex), jnp.zeros((), complex)
        if "bend" in parts:
            bends = parts["bend"].reshape(_NUM_BENDS, -1)[:, self.ties]
            lift_fn = functools.partial(self._lift, bends)
            lift, slope = jax.jvp(lift_fn, (field,), (jnp.ones_like(field),))
            field, log_det = field + 1j * lift, jnp.sum(jnp.log(1 + 1j * slope))
        if "stretch" in parts:
            logs = self.is_open * parts["stretch"][self.ties]
            field, log_det = field + (field - self.center) * jnp.expm1(logs), log_det + logs.sum()
        scale = self.scale * ~model.space.is_curved if model.curved else self.scale
        for kind, direction in (("slide", 1), ("rise", 1j)):
            field += direction * scale * parts[kind][self.ties] if kind in parts else 0
        for kind in parts.keys() & {"turn", "tilt"}:
            field = self._multiplied(model.space, field, parts[kind], kind == "turn")
        if "grow" in parts:
            field = self._charged(field, parts["grow"], parts.get("mix"))
            log_det += parts["grow"].sum()
        return field, log_det
