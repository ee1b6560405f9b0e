"""What all the plots share."""

from typing import Any

from thimble_blackjax.results.formatting import printable


def axes(ax: Any) -> Any:
    """``ax``, or the axes of a new figure."""
    if ax is None:
        import matplotlib.pyplot as plt

        return plt.subplots(layout="constrained")[1]
    if not hasattr(ax, "plot"):
        raise TypeError(
            f"ax must be one Matplotlib Axes, got {type(ax).__name__}; pass one or None."
        )
    return ax


def literal(text: Any) -> str:
    """A user's text, which Matplotlib must not read as mathematics."""
    return printable(str(text)).replace("$", r"\$")
