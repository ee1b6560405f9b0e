"""Matplotlib figures. Each function draws on ``ax``, or on a new figure, and returns the axes."""

from thimble_blackjax.plots.comparison import against_exact
from thimble_blackjax.plots.draws import ladder, phase, proposals, thimbles
from thimble_blackjax.plots.gains import phase_against_volume, training
from thimble_blackjax.plots.running import trace
from thimble_blackjax.plots.signal import signal
from thimble_blackjax.plots.surface import action_slice, contour

__all__ = [
    "action_slice",
    "against_exact",
    "contour",
    "ladder",
    "phase",
    "phase_against_volume",
    "proposals",
    "signal",
    "thimbles",
    "trace",
    "training",
]
