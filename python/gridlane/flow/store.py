"""Zarr stores that many workers fill, and that appear whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from gridlane._types import FilePath
from gridlane.errors import InputError
from gridlane.network import Network

_METADATA = "zarr.json"


class Array(NamedTuple):
    dtype: str
    columns: tuple[int, ...]
    per_bus: bool

    @property
    def dimensions(self) -> tuple[str, ...]:
        return ("row", "bus" if self.per_bus else "branch") if self.columns else ("row",)


@contextmanager
def new_store(
    path: FilePath, net: Network, arrays: Mapping[str, Array], rows: int, block_rows: int, overwrite: bool
) -> Iterator[Path]:
    """Give a scratch store with these arrays, which becomes `path` if the block ends well."""
    try:
        import zarr
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "to_zarr needs Zarr: in gridlane's folder, pip install '.[cluster]'"
        ) from error

    target = _target(path, overwrite)
    scratch = target.with_name(f".{secrets.token_hex(6)}.partial")
    replaced = scratch.with_suffix(".replaced")
    try:
        scratch.mkdir()
        group = zarr.create_group(str(scratch), zarr_format=3, attributes={"network": net.name})
        buses = group.create_array("bus", shape=net.bus_ids.shape, dtype="i8", dimension_names=("bus",))
        buses[:] = net.bus_ids
        for name, array in arrays.items():
            # One chunk per task, so that no two workers write the same file.
            group.create_array(
                name,
                shape=(rows, *array.columns),
                chunks=tuple(max(length, 1) for length in (block_rows, *array.columns)),
                dtype=array.dtype,
                compressors=None,  # solved voltages hardly compress, and trying costs more than solving them
                dimension_names=array.dimensions,
            )
        yield scratch
        if _target(path, overwrite).exists():
            target.rename(replaced)
        scratch.rename(target)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error
    finally:
        if replaced.exists() and not target.exists():
            replaced.rename(target)
        if scratch.exists():
            (scratch / _METADATA).unlink(missing_ok=True)  # tells tasks that still run to clear up
        for leftover in (scratch, replaced):
            shutil.rmtree(leftover, ignore_errors=True)


def write_rows(folder: str, first: int, arrays: Iterable[tuple[str, Any]]) -> None:
    """On a worker: put these values at the rows from `first` on."""
    import zarr

    metadata = Path(folder, _METADATA)
    if not metadata.exists():
        raise InputError(f"a worker cannot see {Path(folder).parent}: to_zarr needs a folder that all share")
    try:
        for name, values in arrays:
            stored = zarr.open_array(folder, path=name, mode="r+")
            stored[first : first + len(values)] = values
    finally:
        if not metadata.exists():  # the run was given up meanwhile, and writing made the folder again
            shutil.rmtree(folder, ignore_errors=True)


def _target(path: FilePath, overwrite: bool) -> Path:
    if "://" in os.fspath(path):
        raise InputError(f"cannot write {path}: give a folder; each field's own to_zarr() takes a URL")
    target = Path(os.path.realpath(path))
    if target.exists():
        if not any((target / name).is_file() for name in (_METADATA, ".zgroup", ".zarray")):
            raise InputError(f"cannot write {path}: it exists, and is not a Zarr store")
        if not overwrite:
            raise InputError(f"cannot write {path}: it exists; overwrite=True replaces it")
    return target
