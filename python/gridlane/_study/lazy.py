"""A batch study whose inputs are Dask arrays."""

# Much of Dask has no type annotations.
# mypy: allow-untyped-calls

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import fields as dataclass_fields
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeAlias
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.base import compute
from dask.delayed import delayed

from gridlane._base.arguments import task_threads
from gridlane._base.errors import InputError
from gridlane._base.types import FilePath
from gridlane._study import store
from gridlane._study.quantities import dimensions
from gridlane._study.run import Call, join
from gridlane._study.scenarios import Scenarios, is_dask_array

if TYPE_CHECKING:
    from distributed import Client

_BLOCK_VALUES = 1 << 21  # 32 MB of voltages per task
_Study: TypeAlias = Any  # a BatchStudy, whose module imports this one


class LazyBatch:
    """A batch that is not solved yet. Each array of the ordinary result with a line per row is a Dask array.

    Every computation solves the rows anew, so ask for several fields at once: `dask.compute(a, b)`. What
    needs all the rows, such as `table` or `summary()`, solves them into this process's memory, once.
    """

    def __init__(
        self, study: _Study, scenarios: Scenarios, threads: int | None, client: Client | None
    ) -> None:
        if client is not None:
            from gridlane._study.cluster import require_client

            require_client(client)
        self._study, self._labels = study, scenarios.labels
        self._scheduler = {} if client is None else {"scheduler": client}
        # The result of no rows has the type and the width of every field.
        nothing = {name: np.empty((0, a.shape[1]), a.dtype) for name, a in scenarios.arrays.items()}
        self._empty = study.result(study.job.solve(Scenarios(0, **nothing), Call(1)), scenarios.labels)

        size, inputs = _block_rows(study, scenarios), []
        for name, array in scenarios.arrays.items():
            source = array if is_dask_array(array) else da.from_array(array, (size, -1), name=False)
            if len(source) == len(scenarios):
                inputs += [source.rechunk((size, -1)), ("row", name)]
            else:
                inputs += [source.rechunk(-1).to_delayed().item(), None]
        # The row numbers give the blocks their lengths, even if every input repeats a single row.
        self._numbers = da.arange(len(scenarios), chunks=size)
        self._shared = delayed(study, name=f"network-{uuid4().hex}", traverse=False)
        self._blocks = da.blockwise(
            *(_solve, ("row",), self._shared, None, self._numbers, ("row",), *inputs),
            template=Scenarios(0, **nothing, named_units=scenarios.named_units),
            threads=task_threads(threads),
            concatenate=True,
            align_arrays=False,
            meta=np.empty(0, object),
            name=f"batch-{uuid4().hex}",
        )

    def __getattr__(self, name: str) -> Any:
        if name not in self._names():
            raise AttributeError(f"this batch has no {name!r}")
        empty = getattr(self._empty, name)
        if _has_rows(empty):
            axes = "ijk"[: empty.ndim]
            return da.blockwise(
                *(_field, axes, self._shared, None, self._blocks, "i"),
                field=name,
                new_axes=dict(zip(axes[1:], empty.shape[1:], strict=True)),
                meta=empty,
                name=f"{name}-{self._blocks.name}",
            )
        is_setting = empty is None or any(each.name == name for each in dataclass_fields(self._empty))
        return empty if is_setting and not isinstance(empty, np.ndarray) else getattr(self._computed, name)

    def compute(self, **options: Any) -> Any:
        """Solve every row into this process's memory. The options are those of `dask.compute`."""
        voltages = self._study.voltages(len(self))
        blocks = compute(*self._blocks.to_delayed(), **self._scheduler | options)
        firsts = np.cumsum([0, *self._numbers.chunks[0]]).tolist()
        found = join(self._study.job, zip(firsts, blocks, strict=False), len(self), voltages)
        return self._study.result(found, self._labels)

    def to_zarr(
        self, path: FilePath, *, fields: Iterable[str] | None = None, overwrite: bool = False, **options: Any
    ) -> None:
        """Solve block by block into a Zarr group, which appears whole or not at all.

        Args:
            path: a folder that every worker sees under the same name.
            fields: the arrays to write; by default, those that `keep` names.
            overwrite: replace a Zarr store that is there.
            options: those of `dask.compute`.
        """
        wanted = self._study.stored if fields is None else [fields] if isinstance(fields, str) else fields
        arrays = {name: self._stored_array(name) for name in wanted}
        if not arrays:
            raise InputError("fields is empty; leave it out to write all that the batch keeps")
        net, block_rows = self._empty.network, max(self._numbers.chunks[0])
        with store.new_store(path, net, arrays, len(self), block_rows, overwrite, self._labels) as folder:
            written = da.blockwise(
                *(_write, "i", self._shared, None, self._blocks, "i", self._numbers, "i"),
                folder=str(folder),
                fields=tuple(arrays),
                adjust_chunks={"i": 1},
                meta=np.empty(0, np.bool_),
                name=f"to-zarr-{uuid4().hex}",
            )
            written.compute(**self._scheduler | options)

    def _stored_array(self, name: str) -> store.Array:
        empty: Any = getattr(self._empty, name) if name in self._names() else None
        if not _has_rows(empty) or empty.dtype == object:
            raise InputError(f"each field must be an array of numbers that this batch keeps, not {name!r}")
        axes = dimensions(self._empty.network, name, empty.shape[1:], hasattr(self._empty, "outages"))
        return store.Array(empty.dtype.str, empty.shape[1:], axes)

    def _names(self) -> list[str]:
        return [name for name in dir(vars(self).get("_empty")) if not name.startswith("_")]

    @cached_property
    def _computed(self) -> Any:
        return self.compute()

    def __len__(self) -> int:
        return len(self._numbers)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._names()]

    def __repr__(self) -> str:
        name, blocks = self._empty.network.name, self._numbers.npartitions
        return f"<LazyBatch {name}: {len(self):,} scenarios in {blocks:,} blocks, not solved yet>"


def _has_rows(empty: Any) -> bool:
    return isinstance(empty, np.ndarray) and empty.shape[:1] == (0,) and empty.dtype.names is None


def _block_rows(study: _Study, scenarios: Scenarios) -> int:
    """The inputs' own chunk length, cut into equal pieces if a task would take too much memory or time."""
    rows = len(scenarios)
    chunks = [max(a.chunks[0]) for a in scenarios.arrays.values() if is_dask_array(a) and len(a) == rows]
    given = max(min(chunks, default=rows), 1)
    held = _BLOCK_VALUES // max(math.prod(study.voltage_shape or ()), 1)
    most = min(study.job.task_rows(given), max(held, study.job.least))
    return math.ceil(given / math.ceil(given / most))


def _solve(study: _Study, numbers: Any, *arrays: Any, template: Scenarios, threads: int) -> Any:
    part = replace(template, rows=len(numbers), **dict(zip(template.arrays, arrays, strict=True)))
    return study.job.solve(part, Call(threads))


def _field(study: _Study, found: Any, field: str) -> Any:
    return getattr(study.result(found, None), field)


def _write(study: _Study, found: Any, numbers: Any, folder: str, fields: tuple[str, ...]) -> Any:
    if len(numbers):
        batch = study.result(found, None)
        store.write_rows(folder, int(numbers[0]), ((name, getattr(batch, name)) for name in fields))
    return np.zeros(1, np.bool_)
