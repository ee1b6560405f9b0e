"""The ``thimble`` command."""

from thimble_blackjax.cli.program import main

__all__ = ["main"]
