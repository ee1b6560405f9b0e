"""Jumps between separate modes, which no small step connects."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from blackjax.mcmc.proposal import static_binomial_sampling

from thimble_blackjax._core.types import (
    Count,
    Position,
    PRNGKey,
    RealMatrix,
    RealScalar,
    RealVector,
)
from thimble_blackjax._core.value import Value, stored
from thimble_blackjax.domains.space import Space

Place = TypeVar("Place")  # a position, or a point that holds one

_TAIL = 4  # degrees of freedom of a fresh draw, whose tails should be wider than the mode's


@stored("modes")
class Modes(Value):
    """The place, shape and share of each mode, as far as the warm-up could tell.

    They only guide the proposals: the Metropolis test makes the shares exact.
    """

    centers: RealMatrix  # (mode, N)
    scales: RealMatrix  # (mode, N, N), a root of each covariance; or (mode, N), its diagonal
    inverse_scales: RealMatrix
    log_volumes: RealVector  # log |det scales|
    log_shares: RealVector  # of the proposals

    def rescaled(self, units: RealVector) -> "Modes":
        """The same modes in the variables ``x / units``."""
        return self.replace(
            centers=self.centers / units,
            scales=self.scales / (units[:, None] if self.scales.ndim == 3 else units),
            inverse_scales=self.inverse_scales * units,
        )

    def locate(self, position: Position, space: Space) -> tuple[Count, RealVector]:
        """The mode that a position belongs to, and its standardised offset from that centre."""
        offsets = space.nearest(position - self.centers)
        standard = jax.vmap(_apply)(self.inverse_scales, offsets)
        mode = jnp.argmax(jax.vmap(_log_student)(standard) - self.log_volumes)
        return mode, standard[mode]

    @property
    def noise_size(self) -> int:
        """How many normal numbers a proposal takes. Each call for random ones compiles slowly."""
        return self.centers.shape[1] + _TAIL + 2

    def propose(
        self, noise: RealVector, position: Position, space: Space
    ) -> tuple[Position, RealScalar]:
        """A position in a random mode, and the log-ratio of the proposal's densities.

        Half of the time the position keeps its offset, stretched to the shape of the new mode.
        That works in any dimension between modes of like form. Otherwise the offset is drawn anew.
        """
        choice, coin, normals = jax.scipy.special.ndtr(noise[0]), noise[1] > 0, noise[2:]
        here = jax.tree.map(jnp.asarray, self)
        source, offset = here.locate(position, space)
        cumulative = jnp.cumsum(jax.nn.softmax(here.log_shares))
        target = jnp.sum(cumulative < choice * cumulative[-1])
        fresh = normals[_TAIL:] / jnp.sqrt(jnp.mean(normals[:_TAIL] ** 2))
        new_offset = jnp.where(coin, offset, fresh)
        move = _apply(here.scales[target], new_offset)
        proposal = here.centers[target] + move
        gains = here.log_volumes - here.log_shares
        log_ratio = gains[target] - gains[source] + _log_student(offset) - _log_student(new_offset)
        # The way back starts from the mode that the proposal belongs to, within one period of it.
        can_return = (here.locate(proposal, space)[0] == target) & jnp.all(
            jnp.abs(move) < space.extent / 2
        )
        return proposal, jnp.where(can_return, log_ratio, -jnp.inf)


def metropolis(
    rng_key: PRNGKey, log_ratio: RealScalar, old: Place, new: Place
) -> tuple[Place, RealScalar]:
    """Accept or reject ``new``; return the outcome and its probability. NaN is rejected."""
    log_ratio = jnp.where(jnp.isnan(log_ratio), -jnp.inf, log_ratio)
    chosen, (_, acceptance, _) = static_binomial_sampling(rng_key, log_ratio, old, new)
    return chosen, acceptance


def _apply(scale: RealMatrix, vector: RealVector) -> RealVector:
    return scale @ vector if scale.ndim == 2 else scale * vector


def _log_student(offset: RealVector) -> jax.Array:
    return -(_TAIL + offset.size) / 2 * jnp.log1p(offset @ offset / _TAIL)
