"""The saved file: netCDF, with a format version. docs/files.md describes it."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from apcstan.arrays import Array, frozen
from apcstan.errors import InputError
from apcstan.files import PathLike, atomic
from apcstan.models.specification import from_json

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class Contents:
    details: dict[str, Any]
    draws: dict[str, Array]
    statistics: dict[str, Array]
    data: dict[str, Array]


def write(
    path: PathLike,
    details: Mapping[str, Any],
    groups: Mapping[str, "xarray.Dataset"],
    data: Mapping[str, Array],
    overwrite: bool | None,
) -> None:
    import xarray

    attributes = {"format": "apcstan", "format_version": FORMAT_VERSION}
    root = xarray.Dataset(attrs=attributes | {"details": json.dumps(details)})
    arrays = {n: ([f"{n}_dim_{i}" for i in range(v.ndim)], v) for n, v in data.items()}
    tree = xarray.DataTree.from_dict({"/": root, **groups, "data": xarray.Dataset(arrays)})
    with atomic(path, overwrite, _is_ours) as temporary:
        tree.to_netcdf(temporary, engine="h5netcdf")


def read(path: PathLike) -> Contents:
    import xarray

    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    if not _is_ours(path):
        raise InputError(f"{path} is not a fit saved by apcstan, or it is damaged.")
    with xarray.open_datatree(path, engine="h5netcdf") as tree:
        if tree.attrs["format_version"] > FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {tree.attrs['format_version']}, and this apcstan "
                f"reads up to {FORMAT_VERSION}. Upgrade apcstan."
            )
        groups = (
            {str(name): frozen(v.to_numpy()) for name, v in tree[group].data_vars.items()}
            for group in ("posterior", "sample_stats", "data")
        )
        return Contents(from_json(json.loads(tree.attrs["details"])), *groups)


def _is_ours(path: Path) -> bool:
    import h5netcdf

    try:
        with h5netcdf.File(path, "r") as file:
            return bool(file.attrs.get("format") == "apcstan")
    except OSError:
        return False
