"""Models with known answers. Each is a function that returns a `Model`, or a graph for one."""

from collections.abc import Callable

from thimble_blackjax.model.model import Model
from thimble_blackjax.models.airy import airy
from thimble_blackjax.models.bose_gas import bose_gas
from thimble_blackjax.models.graph_file import read_graph
from thimble_blackjax.models.graphs import honeycomb, ring, square, triangular
from thimble_blackjax.models.hubbard import hubbard
from thimble_blackjax.models.o3_chain import o3_chain
from thimble_blackjax.models.one_link import one_link
from thimble_blackjax.models.oscillator import oscillator
from thimble_blackjax.models.polyakov_ring import polyakov_ring
from thimble_blackjax.models.quartic import quartic
from thimble_blackjax.models.staggered_thirring import staggered_thirring
from thimble_blackjax.models.stephanov import stephanov
from thimble_blackjax.models.su3_one_link import su3_one_link
from thimble_blackjax.models.thirring import thirring
from thimble_blackjax.models.u1_gauge import u1_gauge

SHIPPED: dict[str, Callable[..., Model]] = {
    "thirring": thirring,
    "airy": airy,
    "quartic": quartic,
    "one_link": one_link,
    "stephanov": stephanov,
    "oscillator": oscillator,
    "bose_gas": bose_gas,
    "hubbard": hubbard,
    "staggered_thirring": staggered_thirring,
    "u1_gauge": u1_gauge,
    "su3_one_link": su3_one_link,
    "polyakov_ring": polyakov_ring,
    "o3_chain": o3_chain,
}

__all__ = [
    "SHIPPED",
    "airy",
    "bose_gas",
    "honeycomb",
    "hubbard",
    "o3_chain",
    "one_link",
    "oscillator",
    "polyakov_ring",
    "quartic",
    "read_graph",
    "ring",
    "square",
    "staggered_thirring",
    "stephanov",
    "su3_one_link",
    "thirring",
    "triangular",
    "u1_gauge",
]
