"""The table that ``scan --out`` writes, and the folder of runs beside it."""

import json
import os
import tempfile
from pathlib import Path

import xarray as xr

from thimble_blackjax._core.files import write_file
from thimble_blackjax.run.table import to_csv


class ScanFile:
    """A destination checked before any sampling.

    An existing table is replaced unasked only by the scan that wrote it, resumed or extended:
    one with the same ``identity``.
    """

    def __init__(self, name: str, identity: dict[str, object], overwrite: bool) -> None:
        self.path = Path(os.path.expanduser(name))
        self.points = Path(f"{self.path}.points")
        self._record = self.points / "scan.json"
        self._identity = json.dumps(identity, sort_keys=True, default=str)
        if self.path.suffix.lower() not in (".csv", ".nc") or self.path.is_dir():
            raise ValueError(
                f"--out must be a file ending in .csv or .nc, got {name!r}; rename it."
            )
        try:
            tempfile.TemporaryFile(dir=self.path.parent).close()
        except OSError as error:
            raise OSError(
                f"--out {name!r} cannot be written ({error.strerror}); "
                "choose a path in an existing, writable folder."
            ) from None
        ours = self._record.is_file() and self._record.read_text() == self._identity
        if os.path.lexists(self.path) and not (ours or overwrite):
            raise FileExistsError(
                f"--out {name!r} exists and is not of this scan; choose another name or pass "
                "--overwrite."
            )

    def write(self, table: xr.Dataset) -> None:
        """Replace the file in one step."""
        is_csv = self.path.suffix.lower() == ".csv"
        content = to_csv(table).encode() if is_csv else table.to_netcdf(engine="h5netcdf")
        try:
            write_file(self._record, self._identity)
            write_file(self.path, content)
        except OSError as error:
            cause = os.strerror(error.errno) if error.errno else error
            raise OSError(
                f"--out {str(self.path)!r} cannot be written ({cause}); the runs are "
                "saved, so make room and repeat the command without --overwrite."
            ) from None
