"""Zarr stores that many workers fill, and that appear whole or not at all."""

from __future__ import annotations

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.signals import exit_on_sigterm
from gridlane._base.types import FilePath
from gridlane._study.scenarios import label_columns
from gridlane.network import Network

if TYPE_CHECKING:
    import pandas as pd

_METADATA = "zarr.json"


class Array(NamedTuple):
    """Its shape and the names of its dimensions leave out the axis of the rows."""

    dtype: str
    shape: tuple[int, ...]
    dimensions: tuple[str, ...]


@contextmanager
def new_store(
    path: FilePath,
    net: Network,
    arrays: Mapping[str, Array],
    rows: int,
    block_rows: int,
    overwrite: bool,
    labels: pd.Index | None = None,
) -> Iterator[Path]:
    """Give a scratch store with these arrays, which becomes `path` if the block ends well.

    Each level of the rows' `labels` becomes an array of its name.
    """
    try:
        import zarr
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            "to_zarr needs Zarr: in gridlane's folder, pip install '.[cluster]'"
        ) from error

    target = _target(path, overwrite)
    scratch = target.with_name(f".{secrets.token_hex(6)}.partial")
    replaced = scratch.with_suffix(".replaced")
    with exit_on_sigterm():
        try:
            scratch.mkdir()
            if target.exists():
                shutil.copymode(target, scratch)
            group = zarr.create_group(str(scratch), zarr_format=3, attributes={"network": net.name})
            buses = group.create_array("bus", shape=net.bus_ids.shape, dtype="i8", dimension_names=("bus",))
            buses[:] = net.bus_ids
            for name, values in label_columns(labels, ("bus", *arrays)).items():
                _write_labels(group, name.replace("/", "_"), values)
            for name, array in arrays.items():
                # One chunk per task, so that no two workers write the same file.
                group.create_array(
                    name,
                    shape=(rows, *array.shape),
                    chunks=tuple(max(length, 1) for length in (block_rows, *array.shape)),
                    dtype=array.dtype,
                    compressors=None,  # voltages hardly compress, and trying costs more than solving them
                    dimension_names=("row", *array.dimensions),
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


def _write_labels(group: Any, name: str, labels: pd.Index) -> None:
    """Numbers stay numbers. Anything else becomes text, and times ISO 8601, which every Zarr reader knows."""
    is_number = isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biuf"
    values = labels.to_numpy() if is_number else np.array([str(label) for label in labels], object)
    dtype = values.dtype if is_number else str
    group.create_array(name, shape=values.shape, dtype=dtype, dimension_names=("row",))[:] = values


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
