"""Keep LAPACK on the calling thread while a run lasts.

XLA's solves and determinants call SciPy's OpenBLAS. From about 100 rows its threads change the
rounding, and so the draws, with the number of cores; and they compete with the chains for them.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

import scipy.linalg  # noqa: F401  (only a library that is loaded can be limited)

if TYPE_CHECKING:
    from threadpoolctl import LibController

_lock = threading.Lock()
_shared_limits = ExitStack()
_num_users = 0


@contextmanager
def single_threaded() -> Iterator[None]:
    """A limit on the whole process is restored by the last of several runs at once."""
    from threadpoolctl import ThreadpoolController  # importing it sets an environment variable

    global _num_users
    with ExitStack() as own_limits:
        with _lock:
            _num_users += 1
            own_limits.callback(_leave)
            for pool in ThreadpoolController().select(user_api="blas").lib_controllers:
                if (count := pool.num_threads) not in (None, 1):
                    limits = own_limits if _is_per_thread(pool) else _shared_limits
                    limits.callback(_set_threads, pool, count)
                    _set_threads(pool, 1)
        yield


def _leave() -> None:
    global _num_users
    with _lock:
        _num_users -= 1
        if not _num_users:
            _shared_limits.close()


def _is_per_thread(pool: "LibController") -> bool:
    """OpenMP keeps a limit for each thread, so only OMP_NUM_THREADS reaches those of XLA."""
    return pool.internal_api == "openblas" and pool.threading_layer == "openmp"


def _set_threads(pool: "LibController", count: int) -> None:
    """From any thread, and for all of them, which `threadpool_limits` 3.8 does not offer."""
    if pool.internal_api == "mkl":  # threadpoolctl would limit the calling thread only
        pool.dynlib.MKL_Set_Num_Threads(count)
        return
    # It silently ignores all threads but the first that set OpenBLAS's limit, until that lets go.
    let_go = getattr(pool, "clear_controlling_thread", lambda force: None)
    let_go(force=True)
    pool.set_num_threads(count)
    let_go(force=True)
