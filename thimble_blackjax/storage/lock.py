"""One run to a checkpoint: a lock of the operating system, which ends with its process."""

import errno
import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_NO_LOCKS_HERE = (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP)


@contextmanager
def locked(folder: Path, label: str) -> Iterator[None]:
    """Create ``folder`` and hold its lock; afterwards remove it if it is empty.

    By hand, because a lock file that vanishes with its folder needs the check below.
    """
    try:
        import fcntl
    except ImportError:  # on Windows, where runs without a checkpoint still work
        raise OSError(
            f"{label} needs file locks (fcntl), which this system lacks; run without a "
            "checkpoint or --out, and keep the result with tb.save."
        ) from None

    path = folder / ".lock"
    while True:
        descriptor = None
        try:
            folder.mkdir(exist_ok=True)
            descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # The last holder may have removed the file between our opening and our locking it.
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                break
            os.close(descriptor)
        except OSError as error:
            if descriptor is not None:
                os.close(descriptor)
            if not (isinstance(error, FileNotFoundError) and folder.parent.is_dir() and descriptor):
                raise _explained(error, label) from None
    try:
        yield
    finally:
        with suppress(OSError):
            path.unlink()
            folder.rmdir()
        os.close(descriptor)


def _explained(error: OSError, label: str) -> OSError:
    if isinstance(error, BlockingIOError):
        problem = "is in use by another run; wait for it to end, or choose another path"
    elif error.errno in _NO_LOCKS_HERE:
        problem = "is on a file system without locks; choose a path on another"
    else:
        problem = (
            f"cannot be written ({error.strerror}); choose a path in an existing, writable folder"
        )
    return type(error)(f"{label} {problem}.")
