"""Models with known answers. Each is a function that returns a `Model`."""

from collections.abc import Callable

from thimble_blackjax.model import Model
from thimble_blackjax.models.stephanov import stephanov
from thimble_blackjax.models.thirring import thirring

SHIPPED: dict[str, Callable[..., Model]] = {
    "thirring": thirring,
    "stephanov": stephanov,
}

__all__ = ["SHIPPED", "stephanov", "thirring"]
