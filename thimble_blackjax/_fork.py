"""A quick error in a process that was forked after JAX had started, where JAX would hang."""

import os
import sys

_has_lost_threads = False


def _note_fork() -> None:
    global _has_lost_threads
    # JAX's own way to ask takes a lock, which the fork may have copied while it was held.
    _has_lost_threads = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def refuse_if_forked() -> None:
    if _has_lost_threads:
        raise RuntimeError(
            "this process was forked after JAX had started, so JAX would hang in it; start "
            'workers with spawn, as in multiprocessing.get_context("spawn").Pool().'
        )
