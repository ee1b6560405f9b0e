"""Set JAX up for a command. The library leaves such global choices to the program."""

import os
import sys
import tempfile
import warnings
from argparse import Namespace
from pathlib import Path

import jax

from thimble_blackjax.run import distributed


def prepare(arguments: Namespace) -> None:
    """Choose precision, cache and processes, before a model file can start JAX's backend."""
    jax.config.update("jax_enable_x64", True)
    _use_cache(not arguments.no_cache)
    address = (arguments.coordinator, arguments.num_processes, arguments.process_id)
    if arguments.distributed or address != (None, None, None):
        distributed.initialize_distributed(*address)


def _cache_folder() -> Path:
    if base := os.environ.get("LOCALAPPDATA" if os.name == "nt" else "XDG_CACHE_HOME"):
        return Path(base, "thimble_blackjax")
    base = "Library/Caches" if sys.platform == "darwin" else ".cache"
    return Path.home() / base / "thimble_blackjax"


def _use_cache(enabled: bool) -> None:
    """Let later commands reuse this one's compiled code. A cache that fails only costs time."""
    if not enabled:
        jax.config.update("jax_enable_compilation_cache", False)
        return
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")
    if jax.config.values["jax_compilation_cache_dir"]:  # the user's own, with their settings
        return
    try:
        folder = _cache_folder()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)  # private: it holds machine code
        tempfile.TemporaryFile(dir=folder).close()
    except (OSError, RuntimeError):  # the latter if there is no home folder
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
