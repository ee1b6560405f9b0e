"""ArviZ 0.23, whose import writes a file in the user's cache folder and fails if it cannot."""

import importlib
import os
import tempfile
import warnings
from importlib.metadata import version
from types import ModuleType

_CACHE = "XDG_CACHE_HOME"


def _imported() -> ModuleType:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # its daily notice of version 1
        return importlib.import_module("arviz")


def _imported_with_a_private_cache() -> ModuleType:
    before = os.environ.get(_CACHE)
    with tempfile.TemporaryDirectory() as folder:
        os.environ[_CACHE] = folder
        try:
            return _imported()
        finally:
            del os.environ[_CACHE]
            if before is not None:
                os.environ[_CACHE] = before


def old_arviz() -> ModuleType | None:
    """ArviZ if it is older than version 1. Later ones use xarray's own container."""
    if not version("arviz").startswith("0."):
        return None
    try:
        return _imported()
    except OSError:  # the folder is read-only, or another process moved the file first
        try:
            return _imported_with_a_private_cache()
        except OSError as error:
            raise OSError(
                f"ArviZ cannot be imported, as it must write to a cache folder ({error}); "
                f"set {_CACHE} to a writable one."
            ) from error
