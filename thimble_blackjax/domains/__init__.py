"""Where a model's variables lie: pass these to `Model` as ``domain=``."""

from thimble_blackjax.domains.flat import Circle, Interval, Line
from thimble_blackjax.domains.groups import SU, U
from thimble_blackjax.domains.spheres import Sphere

__all__ = ["SU", "Circle", "Interval", "Line", "Sphere", "U"]
