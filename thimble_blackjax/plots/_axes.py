"""What all the plots share."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from thimble_blackjax._core.formatting import printable

if TYPE_CHECKING:  # Matplotlib is loaded only to draw
    from matplotlib.axes import Axes

# Okabe and Ito's colours, which stay apart in colour-blind eyes; without their faint yellow.
_COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def axes(ax: "Axes | None") -> "Axes":
    """``ax``, or the axes of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(layout="constrained")[1]
    if not hasattr(ax, "plot"):
        raise TypeError(
            f"ax must be one Matplotlib Axes, got {type(ax).__name__}; pass one or None."
        )
    return ax


def color(index: int) -> str:
    """The colour of a figure's series of this number."""
    return _COLORS[index % len(_COLORS)]


def marker(index: int) -> str:
    """Its marker, so that series differ in print too."""
    return "osD^P"[index % 5]


def ordered_colors(values: Sequence[float]) -> list[str]:
    """Colours that darken as the values rise, and keep that order in grey."""
    from matplotlib import colormaps, colors

    ranks = np.unique(values, return_inverse=True)[1]
    if not ranks.any():
        return [color(0)] * len(ranks)
    return [colors.to_hex(colormaps["viridis"](0.8 * (1 - rank / ranks.max()))) for rank in ranks]


def literal(text: object) -> str:
    """A user's text, which Matplotlib must not read as mathematics, or hide from a legend."""
    shown = printable(str(text)).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown
