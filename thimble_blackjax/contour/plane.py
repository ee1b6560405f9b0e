"""The plane in complex space from which the flow starts."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp


class Plane(NamedTuple):
    """The real plane moved by ``1j * shift`` and, optionally, turned about ``center``."""

    shift: Any
    rotation: Any = None  # unitary
    center: Any = None

    @classmethod
    def of(cls, tuning: Mapping[str, Any]) -> "Plane":
        return cls(*(tuning.get(name) for name in cls._fields))

    def as_tuning(self) -> dict[str, Any]:
        return {name: value for name, value in self._asdict().items() if value is not None}

    def embed(self, position: Any) -> Any:
        """The complex point with these real coordinates."""
        if self.rotation is not None:
            position = self.center + (position - self.center) @ self.rotation.T
        return position + 1j * self.shift

    def tangents(self) -> Any:
        """The derivative of `embed`."""
        size = self.shift.shape[0]
        return jnp.eye(size, dtype=complex) if self.rotation is None else self.rotation

    def along(self, vectors: Any) -> Any:
        """The components along the plane of complex vectors, given as columns."""
        return (vectors if self.rotation is None else self.rotation.conj().T @ vectors).real

    def project(self, field: Any) -> Any:
        """The coordinates of the point of the plane that is nearest to ``field``."""
        if self.rotation is None:
            return field.real
        return self.center + self.along(field - self.center - 1j * self.shift)

    def wrap(self, position: Any, period: Any) -> Any:
        """The same point with each periodic coordinate within half a period of zero."""
        if self.rotation is not None:
            return position
        length = jnp.where(jnp.isfinite(period), period, 0.0)
        return position - length * jnp.round(position / period)
