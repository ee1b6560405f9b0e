"""Models with known answers. Each is a function that returns a `Model`."""

from collections.abc import Callable

from thimble_blackjax.model import Model
from thimble_blackjax.models.airy import airy
from thimble_blackjax.models.bose_gas import bose_gas
from thimble_blackjax.models.one_link import one_link
from thimble_blackjax.models.oscillator import oscillator
from thimble_blackjax.models.quartic import quartic
from thimble_blackjax.models.stephanov import stephanov
from thimble_blackjax.models.thirring import thirring

SHIPPED: dict[str, Callable[..., Model]] = {
    "thirring": thirring,
    "airy": airy,
    "quartic": quartic,
    "one_link": one_link,
    "stephanov": stephanov,
    "oscillator": oscillator,
    "bose_gas": bose_gas,
}

__all__ = [
    "SHIPPED",
    "airy",
    "bose_gas",
    "one_link",
    "oscillator",
    "quartic",
    "stephanov",
    "thirring",
]
