"""Limits that the shipped models share. A sampler may refuse a model well within them."""

from collections.abc import Sequence

import numpy as np

from thimble_blackjax._core import checks, sizes

MAX_VARIABLES = sizes.PLANE.variables
MAX_SITES = 1024  # of a graph
MAX_MATRIX_ENTRIES = 2**22  # in all the matrices of one fermion


def variables(count: int, arguments: str) -> None:
    """Refuse a lattice of ``count`` real variables if it is too large to build."""
    if count > MAX_VARIABLES:
        raise ValueError(
            f"{arguments} give {count} variables, past the limit of {MAX_VARIABLES}; "
            "pass a smaller lattice."
        )


def matrix_entries(count: int, arguments: str) -> None:
    """Refuse a fermion whose matrices, with their derivatives, would not fit in memory."""
    if count > MAX_MATRIX_ENTRIES:
        raise ValueError(
            f"{arguments} would need matrices of {count} entries in all, past the limit of "
            f"{MAX_MATRIX_ENTRIES}; pass a smaller lattice."
        )


def lattice_shape(shape: Sequence[int], lengths: tuple[int, ...], example: str) -> tuple[int, ...]:
    """Return ``shape`` as whole numbers of at least 2, as many as one of ``lengths``, or raise."""
    is_listed = isinstance(shape, list | tuple) or getattr(shape, "ndim", 0) == 1
    if not is_listed or len(shape) not in lengths:
        raise ValueError(
            f"shape must be {' or '.join(map(str, lengths))} whole numbers, got {shape!r}; pass "
            f"{example}, say."
        )
    return tuple(checks.integer("each size in shape", size, 2) for size in shape)


def complex_number(name: str, value: complex) -> complex:
    """Return ``value`` as a finite complex number, or raise."""
    if not np.iscomplexobj(value) or np.ndim(value):
        return complex(checks.number(name, value))
    if not np.isfinite(value):
        raise ValueError(f"{name} must be finite, got {value!r}; pass a number such as 1+1j.")
    return complex(value)


def check_size(name: str, value: complex) -> None:
    """Refuse a parameter whose powers would overflow."""
    if max(abs(value.real), abs(value.imag)) > 1e50:
        raise ValueError(f"{name} must be at most 1e50 in size, got {value!r}; use other units.")


def chemical_potential(mu: float) -> float:
    """Return ``mu`` as a float whose exponential is far from overflow, or raise."""
    mu = checks.number("mu", mu)
    if abs(mu) > 100:
        raise ValueError(f"mu must lie between -100 and 100, got {mu!r}; pass it in lattice units.")
    return mu
