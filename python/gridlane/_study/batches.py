"""What the studies of many scenarios share: when they are lazy, and how they use the caller's `out`."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from threading import Lock
from typing import TYPE_CHECKING, Any, Generic, NoReturn, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from gridlane._base.errors import InputError
from gridlane._base.memory import ALWAYS_FITS, require_memory
from gridlane._base.types import Complexes, Progress
from gridlane._study.result import Result
from gridlane._study.run import Found, Job, run
from gridlane._study.scenarios import Scenarios

if TYPE_CHECKING:
    import pandas as pd
    from distributed import Client

Solved = TypeVar("Solved", bound=Result)

_HOLDERS: WeakKeyDictionary[Result, Complexes] = WeakKeyDictionary()
"""The results whose voltages stand in an array of the caller's."""
_HOLDERS_LOCK = Lock()


@dataclass
class BatchStudy(Generic[Found, Solved]):
    job: Job[Scenarios, Found]
    result: Callable[[Found, pd.Index | None], Solved]
    """Makes the result of what was found for all the rows or for some, and of their labels."""
    kept: str
    """For a refusal, such as 'the voltages of 14 buses'."""
    row_bytes: int
    """Of the result, beside its voltages."""
    stored: tuple[str, ...]
    """The fields that `to_zarr` writes by default."""
    voltage_shape: tuple[int, ...] | None = None
    """Of a row, if the field `voltage` is kept. The job takes its array from `Call.output`."""

    def voltages(self, rows: int, out: Complexes | None = None) -> dict[str, Complexes]:
        """Where the voltages go, once it is clear that memory can hold the result."""
        own = self.voltage_shape is not None and out is None
        size = rows * (self.row_bytes + 16 * own * math.prod(self.voltage_shape or ()))
        if size > ALWAYS_FITS:  # writing the message would show in a small batch's time
            require_memory(
                f"keeping {self.kept} in {rows:,} scenarios",
                size,
                'pass keep="summary" or a memory map as out, ' * own
                + "solve fewer rows at a time, or give the inputs as Dask arrays and use to_zarr",
            )
        if self.voltage_shape is None:
            return {}
        shape = rows, *self.voltage_shape
        if out is None:
            return {"voltage": np.empty(shape, np.complex128)}
        if not (isinstance(out, np.ndarray) and out.dtype.kind == "c" and out.shape == shape):
            raise InputError(f"out must be a writable complex NumPy array of shape {shape}")
        if not out.flags.writeable:
            raise InputError("out must be a writable complex NumPy array, and is read-only")
        return {"voltage": out}


def run_batch(
    study: BatchStudy[Any, Solved],
    scenarios: Scenarios,
    *,
    threads: int | None,
    progress: Progress | None = None,
    client: Client | None = None,
    out: Complexes | None = None,
) -> Solved:
    """The study's result; or, if an input is a Dask array, a `LazyBatch` that stands for it."""
    if scenarios.lazy:
        from gridlane._study.lazy import LazyBatch

        if out is not None or progress is not None:
            raise InputError(
                "Dask arrays take neither out nor progress: see to_zarr, and Dask's progress bars"
            )
        return LazyBatch(study, scenarios, threads, client)  # type: ignore[return-value]
    voltages = study.voltages(len(scenarios), out)
    if out is not None:
        _take_back(out)
    found = run(study.job, scenarios, threads=threads, progress=progress, client=client, out=voltages)
    result = study.result(found, scenarios.labels)
    if out is not None:
        with _HOLDERS_LOCK:
            _HOLDERS[result] = out
    return result


def _take_back(out: Complexes) -> None:
    """An earlier result must not pass off the new voltages as its own."""
    with _HOLDERS_LOCK:
        for result, array in list(_HOLDERS.items()):
            if np.shares_memory(array, out) or _share_a_file(array, out):
                vars(result)["voltage"] = _Overwritten()
                del _HOLDERS[result]


def _share_a_file(*arrays: Any) -> bool:
    """Whether two memory maps that were opened apart cover some of the same bytes."""
    if not all(getattr(array, "filename", None) == getattr(arrays[0], "filename", "") for array in arrays):
        return False
    starts, ends = [], []
    for array in arrays:
        opened = array.base if isinstance(array.base, np.memmap) else array
        starts.append(opened.offset + array.ctypes.data - opened.ctypes.data)
        ends.append(starts[-1] + array.nbytes)
    return bool(max(starts) < min(ends))


class _Overwritten:
    """Stands for voltages that are gone, and says so at any use."""

    def _refuse(self, *_: object, **__: object) -> NoReturn:
        raise InputError(
            "this result's voltages were overwritten when its out= array was used again; "
            "read or copy them first, or give each batch an array of its own"
        )

    __array__ = __getitem__ = __len__ = __abs__ = __eq__ = __mul__ = __sub__ = _refuse

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)
        self._refuse()
