"""Keep LAPACK on the calling thread while a run lasts.

XLA's solves and determinants call SciPy's OpenBLAS. From about 100 rows its threads change the
rounding, and so the draws, with the number of cores; and they compete with the chains for them.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import scipy.linalg  # noqa: F401  (only a library that is loaded can be limited)

_lock = threading.Lock()
_limit = ExitStack()
_num_users = 0


@contextmanager
def single_threaded() -> Iterator[None]:
    """The setting is the whole process's, so the last of several runs at once restores it."""
    from threadpoolctl import threadpool_limits  # importing it sets an environment variable

    global _num_users
    with _lock:
        if not _num_users:
            _limit.enter_context(threadpool_limits(1, user_api="blas"))
        _num_users += 1
    try:
        yield
    finally:
        with _lock:
            _num_users -= 1
            if not _num_users:
                _limit.close()
