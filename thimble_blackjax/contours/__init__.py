"""Contours: maps from the real domain into complex space that leave the integral as it is."""

from thimble_blackjax.contours.base import Contour
from thimble_blackjax.contours.flow import Flow
from thimble_blackjax.contours.plane import Plane
from thimble_blackjax.contours.trained import Trained

__all__ = ["Contour", "Flow", "Plane", "Trained"]
