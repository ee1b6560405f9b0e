"""Determinants and Green's functions for fermions: holomorphic, stable and fast."""

from thimble_blackjax.linalg.matrices import inverse, log_det
from thimble_blackjax.linalg.slices import fermion_log_det, greens_functions

__all__ = ["fermion_log_det", "greens_functions", "inverse", "log_det"]
