"""Batches of Dask arrays."""

# Much of Dask has no type annotations.
# mypy: allow-untyped-calls

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any
from uuid import uuid4

import dask.array as da
import numpy as np
from dask.base import compute
from dask.delayed import Delayed, delayed

from gridlane._arguments import choice, task_threads
from gridlane._types import FilePath
from gridlane.errors import InputError
from gridlane.flow import store
from gridlane.flow.batch import Batch, Block, join_batches
from gridlane.flow.rows import solve_block
from gridlane.network import Network
from gridlane.options import SolveOptions
from gridlane.scenarios import labelled_scenarios, require_batch_memory, scenario_arrays

_BLOCK_VALUES = 1 << 21  # 32 MB of voltages per task
_LEAST_BLOCK_ROWS = 64

_OUTCOMES = {"status": "i1", "converged": "?", "iterations": "i4", "mismatch_pu": "f8"}
_ON_REQUEST = {"left_lanes": "?", "p_excess_mw": "f8", "p_excess_generator": "i4"}
_SUMMARIES = {
    **dict.fromkeys(("loss_mw", "min_vm_pu", "max_vm_pu", "max_loading"), "f8"),
    **dict.fromkeys(("min_vm_bus", "worst_branch"), "i8"),
}
_PER_BUS = {"voltage": "c16", "vm_pu": "f8", "va_deg": "f8", "vm_kv": "f8", "shunt_mvar": "f8"}
_PER_BRANCH = dict.fromkeys(("p_from_mw", "q_from_mvar", "p_to_mw", "q_to_mvar", "loading"), "f8")
_FLOWS = tuple(_PER_BRANCH)
_PER_BRANCH |= dict.fromkeys(("i_from_ka", "i_to_ka", "tap_ratio", "shift_deg"), "f8")
_TYPES = _OUTCOMES | _ON_REQUEST | _SUMMARIES | _PER_BUS | _PER_BRANCH
_STORED = {
    "summary": (*_OUTCOMES, *_SUMMARIES),
    "voltages": (*_OUTCOMES, *_SUMMARIES, "voltage"),
    "flows": (*_OUTCOMES, *_SUMMARIES, "voltage", *_FLOWS),
}


def lazy_batch(
    net: Network, given: dict[str, Any], *, keep: str, threads: int | None, options: SolveOptions
) -> Any:
    """`power_flow_batch` where some of the `given` inputs are Dask arrays."""
    given, labels = labelled_scenarios(net, {name: x for name, x in given.items() if x is not None})
    checked, rows = scenario_arrays(net, **{name: _stand_in(name, value) for name, value in given.items()})
    lazy = {name: da.atleast_2d(value) for name, value in given.items() if isinstance(value, da.Array)}
    size = _block_rows(net, rows, [array for array in lazy.values() if len(array) == rows])

    inputs: list[Any] = []
    for name, array in zip(given, checked, strict=True):
        source = lazy[name] if name in lazy else da.from_array(array, (size, -1), name=False)
        if len(source) == rows:
            inputs += [source.rechunk((size, -1)), ("row", name)]
        else:
            inputs += [source.rechunk(-1).to_delayed().item(), None]
    # The row numbers give the blocks their lengths, even if every input repeats a single row.
    numbers = da.arange(rows, chunks=size)
    shared = delayed(net, name=f"network-{uuid4().hex}", traverse=False)
    blocks = da.blockwise(
        *(_solve, ("row",), shared, None, numbers, ("row",), *inputs),
        names=tuple(given),
        settings={
            "options": options,
            "keep": "summary" if keep == "summary" else "voltages",
            "threads": task_threads(threads),
        },
        concatenate=True,
        align_arrays=False,
        meta=np.empty(0, object),
        name=f"power-flow-{uuid4().hex}",
    )
    return LazyBatch(net, keep, shared, blocks, numbers, labels)


def _stand_in(name: str, value: Any) -> Any:
    """For a Dask array, one of its shape that takes no memory, so that the usual checks apply."""
    if not isinstance(value, da.Array):
        return value
    if value.dtype.kind not in "fiu":
        raise InputError(f"{name} must be an array of real numbers (its type is {value.dtype})")
    if any(map(math.isnan, value.shape)):
        raise InputError(f"{name} has chunks of unknown size: call its compute_chunk_sizes() first")
    return np.broadcast_to(0.0, value.shape)


def _block_rows(net: Network, rows: int, arrays: list[Any]) -> int:
    """The inputs' own chunk length, cut into equal pieces if a task would take too much memory."""
    given = max(min((max(array.chunks[0]) for array in arrays), default=rows), 1)
    most = max(_BLOCK_VALUES // len(net.bus), _LEAST_BLOCK_ROWS)
    return math.ceil(given / math.ceil(given / most))


def _solve(net: Network, numbers: Any, *arrays: Any, names: tuple[str, ...], settings: Any) -> Block:
    inputs = {
        name: array if len(array) == len(numbers) else np.broadcast_to(array, (len(numbers), array.shape[1]))
        for name, array in zip(names, arrays, strict=True)
    }
    return solve_block(net, inputs, **settings)


def _field(net: Network, block: Block, field: str) -> Any:
    return getattr(Batch(net, *block), field)


def _write(net: Network, block: Block, numbers: Any, folder: str, fields: tuple[str, ...]) -> Any:
    if len(numbers):
        batch = Batch(net, *block)
        store.write_rows(folder, int(numbers[0]), ((name, getattr(batch, name)) for name in fields))
    return np.zeros(1, np.bool_)


@dataclass(frozen=True, eq=False, repr=False)
class LazyBatch:
    """A batch that is not solved yet. It has the array fields of `Batch`, each as a Dask array.

    Every computation solves the rows anew, so ask for several fields at once: `dask.compute(a, b)`.
    """

    network: Network
    _keep: str
    _shared: Delayed
    _blocks: da.Array
    _numbers: da.Array
    _labels: Any = None

    def __getattr__(self, name: str) -> Any:
        if name not in _TYPES:
            raise AttributeError(f"a lazy batch has no {name!r}; compute() gives the whole result")
        if name == "voltage" and self._keep == "summary":
            return None
        columns = self._columns(name)
        return da.blockwise(
            *(_field, "ij" if columns else "i", self._shared, None, self._blocks, "i"),
            field=name,
            new_axes={"j": columns[0]} if columns else None,
            meta=np.empty((0, *columns), _TYPES[name]),
            name=f"{name}-{self._blocks.name}",
        )

    def compute(self, **options: Any) -> Batch:
        """Solve every row into this process's memory. The options are those of `dask.compute`."""
        require_batch_memory(self.network, len(self), "summary" if self._keep == "summary" else "voltages")
        blocks = compute(*self._blocks.to_delayed(), **options)
        return replace(join_batches([Batch(self.network, *block) for block in blocks]), labels=self._labels)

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
        wanted = _STORED[self._keep] if fields is None else [fields] if isinstance(fields, str) else fields
        names = tuple(dict.fromkeys(choice("each field", name, _TYPES) for name in wanted))
        if not names:
            raise InputError("fields is empty; leave it out to write all that the batch keeps")
        arrays = {name: store.Array(_TYPES[name], self._columns(name), name in _PER_BUS) for name in names}
        block_rows = max(self._numbers.chunks[0])
        with store.new_store(path, self.network, arrays, len(self), block_rows, overwrite) as folder:
            written = da.blockwise(
                *(_write, "i", self._shared, None, self._blocks, "i", self._numbers, "i"),
                folder=str(folder),
                fields=names,
                adjust_chunks={"i": 1},
                meta=np.empty(0, np.bool_),
                name=f"to-zarr-{uuid4().hex}",
            )
            written.compute(**options)

    def _columns(self, name: str) -> tuple[int, ...]:
        if name not in _PER_BUS and name not in _PER_BRANCH:
            return ()
        if self._keep == "summary":
            raise InputError(f'this batch keeps only its summary; solve it with keep="voltages" for {name}')
        return (len(self.network.bus if name in _PER_BUS else self.network.branch),)

    def __len__(self) -> int:
        return len(self._numbers)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *_TYPES]

    def __repr__(self) -> str:
        blocks = self._numbers.npartitions
        return (
            f"<LazyBatch {self.network.name}: {len(self):,} scenarios in {blocks:,} blocks, not solved yet>"
        )
