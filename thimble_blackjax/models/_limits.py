"""Limits that the shipped models share. A sampler may refuse a model well within them."""

from thimble_blackjax import _checks, _sizes

MAX_VARIABLES = _sizes.PLANE.variables


def variables(count: int, arguments: str) -> None:
    """Refuse a lattice of ``count`` real variables if it is too large to build."""
    if count > MAX_VARIABLES:
        raise ValueError(
            f"{arguments} give {count} variables, past the limit of {MAX_VARIABLES}; "
            "pass a smaller lattice."
        )


def check_size(name: str, value: complex) -> None:
    """Refuse a parameter whose powers would overflow."""
    if max(abs(value.real), abs(value.imag)) > 1e50:
        raise ValueError(f"{name} must be at most 1e50 in size, got {value!r}; use other units.")


def chemical_potential(mu: float) -> float:
    """Return ``mu`` as a float whose exponential is far from overflow, or raise."""
    mu = _checks.number("mu", mu)
    if abs(mu) > 100:
        raise ValueError(f"mu must lie between -100 and 100, got {mu!r}; pass it in lattice units.")
    return mu
