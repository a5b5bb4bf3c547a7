"""Rows of loads and outputs, as the studies of many scenarios take them."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._arguments import floats
from gridlane._labels import aligned, has_default_labels, is_pandas
from gridlane._memory import ALWAYS_FITS, require_memory
from gridlane._summaries import without_summary_rows
from gridlane._types import Complexes
from gridlane.errors import InputError, listed
from gridlane.network import columns as col
from gridlane.network.model import Network

if TYPE_CHECKING:
    import pandas as pd
    from numpy.typing import NDArray

INPUTS = ("load_p_mw", "load_q_mvar", "gen_p_mw", "gen_q_mvar")
SUMMARY_ROW_BYTES = 150  # a row's figures, twice over while the chunks are joined


@dataclass(frozen=True, eq=False)
class Scenarios:
    """What the core takes. Each array is (rows, columns) or (1, columns); None keeps the network's values."""

    rows: int
    load_p_mw: NDArray[Any] | None = None
    load_q_mvar: NDArray[Any] | None = None
    gen_p_mw: NDArray[Any] | None = None
    gen_q_mvar: NDArray[Any] | None = None

    @property
    def arrays(self) -> tuple[NDArray[Any] | None, ...]:
        return self.load_p_mw, self.load_q_mvar, self.gen_p_mw, self.gen_q_mvar

    def split(self, size: int) -> list[Scenarios]:
        """Consecutive parts of `size` rows; at least one, even if it is empty."""
        if self.rows <= size:
            return [self]
        return [
            Scenarios(
                min(size, self.rows - first),
                *(a if a is None or len(a) == 1 else a[first : first + size] for a in self.arrays),
            )
            for first in range(0, self.rows, size)
        ]

    def __len__(self) -> int:
        return self.rows


def read_scenarios(net: Network, given: Mapping[str, Any]) -> tuple[Scenarios, pd.Index | None]:
    """The checked inputs, and the labels of their rows."""
    given, labels = labelled_scenarios(net, given)
    arrays, rows = scenario_arrays(net, **{name: given.get(name) for name in INPUTS})
    return Scenarios(rows, *arrays), labels


def labelled_scenarios(net: Network, given: Mapping[str, Any]) -> tuple[dict[str, Any], pd.Index | None]:
    """The inputs in the network's order, and what the DataFrames among them call their rows.

    A bus or a generator that a labelled input leaves out keeps the network's own value.
    """
    inputs = dict(given)
    if all(value is None or type(value) is np.ndarray for value in inputs.values()):
        return inputs, None
    frames = {name: without_summary_rows(name, x) for name, x in inputs.items() if is_pandas(x, "DataFrame")}
    index = _common_rows(frames)
    own = net.load_p_mw, net.load_q_mvar, net.gen_p_mw, net.gen[:, col.QG]
    for name, fill in zip(INPUTS, own, strict=True):
        if name in inputs:
            labels = net._bus_labels if name.startswith("load") else net._gen_labels
            inputs[name] = aligned(name, frames.get(name, inputs[name]), labels, fill=fill)
    return inputs, None if index is None or has_default_labels(index) else index


def _common_rows(frames: dict[str, pd.DataFrame]) -> pd.Index | None:
    """Puts the rows of the frames into the order of the first, and returns its labels."""
    rows = max(map(len, frames.values()), default=0)
    first, index = "", None
    for name, frame in frames.items():
        if len(frame) != rows or (index is not None and frame.index.equals(index)):
            continue
        if index is not None and index.is_unique and frame.index.is_unique and frame.index.isin(index).all():
            frames[name] = frame.reindex(index)
        elif index is None or has_default_labels(index):
            first, index = name, frame.index
        elif not has_default_labels(frame.index):
            strange = frame.index[~frame.index.isin(index)]
            cause = f"{first} lacks {listed(strange, 3)}" if len(strange) else "they repeat, in another order"
            raise InputError(
                f"the row labels of {name} do not match those of {first}: {cause}; "
                "to go by position instead, pass .to_numpy()"
            )
    return index


def label_columns(index: pd.Index | None, taken: Collection[str] = ()) -> dict[str, Any]:
    """The labels of the scenarios as a table's columns, under headings that are not `taken`."""
    columns: dict[str, Any] = {}
    for level in range(0 if index is None else index.nlevels):
        values = index.get_level_values(level)  # type: ignore[union-attr]
        name = str(values.name or ("time" if values.dtype.kind in "mM" else "scenario"))
        while name in ("row", *taken, *columns):
            name += "_label"
        columns[name] = values
    return columns


def scenario_arrays(net: Network, **given: Any) -> tuple[list[NDArray[Any] | None], int]:
    """Each input as (rows, columns) or (1, columns), not yet converted; and the number of rows."""
    arrays: dict[str, Any] = {}
    for name, value in labelled_scenarios(net, given)[0].items():
        if value is None:
            continue
        numeric = isinstance(value, np.ndarray) and value.dtype.kind in "fiu" and not hasattr(value, "mask")
        array = np.asarray(value) if numeric else floats(name, value)
        columns, element = (
            (len(net.bus), "buses") if name.startswith("load") else (len(net.gen), "generators")
        )
        if array.ndim not in (1, 2) or array.shape[-1] != columns:
            raise InputError(
                f"{name} must have shape (rows, {columns}) for {columns} {element}, not {array.shape}"
            )
        arrays[name] = np.atleast_2d(array)
    if not arrays:
        raise InputError(f"a batch needs at least one of {', '.join(given)}")
    lengths = {len(array) for array in arrays.values()} - {1}
    if len(lengths) > 1:
        raise InputError(
            "the rows do not match: " + ", ".join(f"{name} has {len(a)}" for name, a in arrays.items())
        )
    rows = lengths.pop() if lengths else 1
    # A broadcast array repeats one row, which need not be copied.
    arrays = {
        name: array[:1] if array.strides[0] == 0 and len(array) else array for name, array in arrays.items()
    }
    return [arrays.get(name) for name in given], rows


def require_batch_memory(net: Network, rows: int, keep: str, *, voltages_elsewhere: bool = False) -> None:
    """For the result of so many scenarios."""
    row_bytes = SUMMARY_ROW_BYTES + 32 * len(net.branch) * (keep == "flows")
    row_bytes += 16 * len(net.bus) * (keep != "summary" and not voltages_elsewhere)
    if rows * row_bytes > ALWAYS_FITS:  # writing the message would show in a small batch's time
        smaller = (
            "solve fewer rows at a time"
            if keep == "summary"
            else 'pass keep="summary" or a memory map as out'
        )
        require_memory(
            f"keeping the {keep} of {rows:,} scenarios of {len(net.bus):,} buses",
            rows * row_bytes,
            f"{smaller}, or give the inputs as Dask arrays and use to_zarr",
        )


def output_array(out: Complexes | None, shape: tuple[int, ...], keep: str) -> Complexes | None:
    """Where the voltages go: the caller's array, a new one, or nowhere."""
    if out is None:
        return None if keep == "summary" else np.empty(shape, np.complex128)
    if (
        not isinstance(out, np.ndarray)
        or out.dtype.kind != "c"
        or out.shape != shape
        or not out.flags.writeable
    ):
        raise InputError(f"out must be a writable complex NumPy array of shape {shape}")
    return out
