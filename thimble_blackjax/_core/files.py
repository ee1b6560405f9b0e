"""The package's one way to write a file: in one step, through links, keeping its permissions."""

import errno
import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path

PathLike = str | os.PathLike[str]


def checked_path(path: PathLike) -> str:
    """``path`` with the home folder spelled out."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path):
        raise TypeError(
            f"path must name a file, got {type(path).__name__}; pass one like 'run.nc'."
        )
    return os.path.expanduser(path)


def check_free(path: PathLike) -> None:
    """Refuse a name that is taken."""
    if os.path.lexists(path):
        raise FileExistsError(
            f"path {os.fspath(path)!r} exists; choose another name or pass overwrite=True."
        )


def write_file(
    path: PathLike,
    content: str | bytes | memoryview,
    *,
    overwrite: bool = True,
    scratch: Path | None = None,
) -> None:
    """Whatever happens, ``path`` holds its old content or the new. Text is written in UTF-8.

    The content is gathered beside the file, or in the folder ``scratch`` on the same file system,
    where a killed write leaves a ``.*.tmp`` behind.
    """
    path = checked_path(path)
    if not overwrite:
        check_free(path)
    data = content.encode() if isinstance(content, str) else content
    try:
        if isinstance(content, str) and (Path(path).is_fifo() or Path(path).is_char_device()):
            Path(path).write_bytes(data)  # a pipe or a terminal has no old content to lose
        else:
            _replace(Path(os.path.realpath(path)), data, overwrite, scratch)
    except OSError as error:
        if isinstance(error, FileExistsError):
            check_free(path)
        raise OSError(
            error.errno,
            f"path {path!r} cannot be written ({error.strerror}); "
            "choose a file in a writable folder with free space.",
        ) from None


def _replace(target: Path, data: bytes | memoryview, overwrite: bool, scratch: Path | None) -> None:
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "it is a folder or a device")
    temporary = (scratch or target.parent) / f".{secrets.token_hex(8)}.tmp"
    try:
        with open(temporary, "xb") as file:
            _inherit_permissions(temporary, target)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        if overwrite or not _claimed(temporary, target):
            os.replace(temporary, target)
    finally:
        if temporary.exists():
            temporary.unlink()
    # The new name must be on disk before the caller removes what the file makes redundant.
    with suppress(OSError):
        descriptor = os.open(target.parent, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _claimed(temporary: Path, target: Path) -> bool:
    """Take the name, unless another process has meanwhile. False on a system without links."""
    try:
        os.link(temporary, target)
    except FileExistsError:
        raise
    except OSError:
        return False
    return True


def _inherit_permissions(new: Path, old: Path) -> None:
    with suppress(OSError, AttributeError):  # the latter on Windows
        os.chown(new, -1, old.stat().st_gid)
    with suppress(OSError):
        shutil.copymode(old, new)
