"""NumPyro's maps to simplexes and correlation factors, computed in logarithms.

Its own clip their values. Far out their Jacobians then level off, as if the integral diverged.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.distributions import transforms


class _Simplex(transforms.StickBreakingTransform):
    def _logs(self, x: jax.Array) -> jax.Array:
        odds = x - np.log(np.arange(x.shape[-1], 0, -1))  # of each piece against the rest
        rest = -jnp.cumsum(jax.nn.softplus(odds), axis=-1)
        return jnp.concatenate([odds + rest, rest[..., -1:]], axis=-1)

    def __call__(self, x: Any) -> Any:
        return jnp.exp(self._logs(x))

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: object = None) -> Any:
        return self._logs(x).sum(axis=-1)


class _CorrelationFactor(transforms.CorrCholeskyTransform):
    """Each entry of a row takes the share tanh(x) of the length that those before it have left."""

    def _parts(self, x: jax.Array) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The shares, then log(1 - share**2), then the logarithm of the length that is left."""
        size = self.forward_shape(x.shape)[-1]
        rows, columns = np.tril_indices(size, -1)
        logs = 2 * (np.log(2) + x - jax.nn.softplus(2 * x))
        empty = jnp.zeros((*x.shape[:-1], size, size))
        shares, spent = (empty.at[..., rows, columns].set(part) for part in (jnp.tanh(x), logs))
        return shares + np.eye(size), logs, spent @ np.triu(np.full((size, size), 0.5), 1)

    def __call__(self, x: Any) -> Any:
        shares, _, left = self._parts(x)
        return shares * jnp.exp(left)

    def log_abs_det_jacobian(self, x: Any, y: Any, intermediates: object = None) -> Any:
        _, logs, left = self._parts(x)
        return logs.sum(axis=-1) + (left * np.tri(left.shape[-1], k=-1)).sum(axis=(-2, -1))


def without_clips(transform: transforms.Transform) -> transforms.Transform:
    """The same map, with these two in place of NumPyro's."""
    if type(transform) is transforms.IndependentTransform:
        base = without_clips(transform.base_transform)
        return transforms.IndependentTransform(base, transform.reinterpreted_batch_ndims)
    if type(transform) is transforms.ComposeTransform:
        return transforms.ComposeTransform([without_clips(part) for part in transform.parts])
    if type(transform) is transforms.StickBreakingTransform:
        return _Simplex()
    is_factor = type(transform) is transforms.CorrCholeskyTransform
    return _CorrelationFactor() if is_factor else transform
