"""The saved file: netCDF, with a format version. docs/files.md describes it."""

import hashlib
import io
import json
from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from apcstan.arrays import Array, frozen
from apcstan.errors import InputError
from apcstan.files import PathLike, atomic
from apcstan.models.run import from_json

if TYPE_CHECKING:
    import xarray

FORMAT_VERSION = 3

# A file ends with this and the SHA-256 of all before it. netCDF readers ignore the tail, and it
# can be checked before HDF5, which may hang or crash on damaged bytes, has read any.
_SEAL = b"\napcstan sha256 "
_SEAL_SIZE = len(_SEAL) + 64  # hexadecimal digits


@dataclass(frozen=True, eq=False)
class Contents:
    details: dict[str, Any]
    draws: dict[str, Array]
    statistics: dict[str, Array]
    data: dict[str, Array]


def serialise(
    details: Mapping[str, Any], groups: Mapping[str, "xarray.Dataset"], data: Mapping[str, Array]
) -> memoryview:
    """A file's bytes. They are made in memory because HDF5 crashes on a full disk."""
    import h5netcdf
    import xarray

    attributes = {"format": "apcstan", "format_version": FORMAT_VERSION}
    root = xarray.Dataset(attrs=attributes | {"details": json.dumps(details)})
    arrays = {
        name: ([f"{name}_dim_{axis}" for axis in range(values.ndim)], values)
        for name, values in data.items()
    }
    datasets = {"": root, **groups, "data": xarray.Dataset(arrays)}

    buffer = io.BytesIO()
    with h5netcdf.File(buffer, "w") as file:
        for name, dataset in datasets.items():
            # `to_netcdf` would ask a Dask scheduler for a lock, which fails inside its workers.
            group = file.create_group(name) if name else file
            dataset.dump_to_store(xarray.backends.H5NetCDFStore(group, mode="w"))
    digest = hashlib.sha256(buffer.getbuffer()).hexdigest()
    buffer.seek(0, io.SEEK_END)
    buffer.write(_SEAL + digest.encode())
    return buffer.getbuffer()


def write(path: PathLike, content: memoryview, overwrite: bool | None) -> None:
    with atomic(path, overwrite, _is_ours) as temporary:
        temporary.write_bytes(content)


def read(path: PathLike) -> Contents:
    import xarray

    path = Path(path).expanduser()
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    _check_readable(path)
    with xarray.open_datatree(path, engine="h5netcdf") as tree:
        return Contents(
            details=from_json(json.loads(tree.attrs["details"])),
            draws=_arrays(tree["posterior"].data_vars),
            statistics=_arrays(tree["sample_stats"].data_vars),
            data=_arrays(tree["data"].data_vars),
        )


def _arrays(variables: Mapping[Hashable, "xarray.DataArray"]) -> dict[str, Array]:
    return {str(name): frozen(values.to_numpy()) for name, values in variables.items()}


def _check_readable(path: Path) -> None:
    """Refuse a file that is too new, not ours, or damaged."""
    version = _version(path)
    if version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this apcstan reads up to "
            f"{FORMAT_VERSION}. Upgrade apcstan."
        )
    seal = _seal(path)
    if not version and not seal:
        raise InputError(f"{path} is not a fit saved by apcstan, or it is damaged.")
    if version == 1 and not seal:  # format 1 has no seal
        return
    if seal != _digest(path):
        raise InputError(
            f"{path} is damaged: it has changed since it was saved, so its checksum does not "
            "match. Use a copy, or fit again."
        )


def _seal(path: Path) -> str:
    """The checksum that the file ends with, if any."""
    with path.open("rb") as file:
        file.seek(max(path.stat().st_size - _SEAL_SIZE, 0))
        tail = file.read()
    if not tail.startswith(_SEAL):
        return ""
    return tail.removeprefix(_SEAL).decode("latin-1")


def _digest(path: Path) -> str:
    """The checksum of all that comes before the seal."""
    return hashlib.sha256(memoryview(path.read_bytes())[:-_SEAL_SIZE]).hexdigest()


def _version(path: Path) -> int:
    """The format version, or 0 for a file that is not ours.

    It reads no text, which HDF5 keeps with no checksum.
    """
    import h5py

    try:
        with h5py.File(path, "r") as file:
            if not {"format", "details"} <= set(file.attrs):
                return 0
            return int(np.ravel(file.attrs["format_version"])[0])
    except (KeyError, OSError, RuntimeError, ValueError):
        return 0


def _is_ours(path: Path) -> bool:
    return bool(_seal(path) or _version(path))
