"""xarray, imported on first use. A run loads it after warm-up, while XLA compiles the draws."""

import importlib
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from xarray import *  # noqa: F403
else:

    def __getattr__(name: str) -> object:
        if name.startswith("__"):  # as Python's own tools ask of any module
            raise AttributeError(name)
        return getattr(importlib.import_module("xarray"), name)
