"""Replace a file in one step, as an editor would: through links, and keeping its permissions."""

import errno
import os
import secrets
import shutil
from contextlib import suppress
from pathlib import Path


def inherit_permissions(new: Path, old: Path) -> None:
    """Give ``new`` the mode and the group of ``old``, if that exists and the system allows."""
    with suppress(OSError, AttributeError):  # the latter on Windows
        os.chown(new, -1, old.stat().st_gid)
    with suppress(OSError):
        shutil.copymode(old, new)


def replace_file(path: str | os.PathLike[str], content: bytes | memoryview) -> None:
    """Whatever happens, ``path`` holds its old content or the new."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        raise OSError(errno.EINVAL, "it is a folder or a device")
    temporary = target.with_name(f".{secrets.token_hex(8)}.tmp")
    try:
        with open(temporary, "xb") as file:
            inherit_permissions(temporary, target)
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        os.replace(temporary, target)
    finally:
        if temporary.exists():
            temporary.unlink()
