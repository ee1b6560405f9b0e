"""Estimates as a Dataset that can be saved."""

from typing import Any

import xarray as xr


class ComplexDataset(xr.Dataset):
    """A Dataset that is written by h5netcdf, since xarray's first choice refuses complex values."""

    __slots__ = ()

    def to_netcdf(self, *arguments: Any, **options: Any) -> Any:
        if not options.keys() & {"engine", "format", "auto_complex"} and len(arguments) < 3:
            options["engine"] = "h5netcdf"
        return super().to_netcdf(*arguments, **options)
