"""Rows of loads and outputs, as the studies of many scenarios take them."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from gridlane._arguments import floats
from gridlane.errors import InputError
from gridlane.network.model import Network

if TYPE_CHECKING:
    from numpy.typing import NDArray

INPUTS = ("load_p_mw", "load_q_mvar", "gen_p_mw", "gen_q_mvar")


def scenario_arrays(net: Network, **given: Any) -> tuple[list[NDArray[Any] | None], int]:
    """Each input as (rows, columns) or (1, columns), not yet converted; and the number of rows."""
    arrays: dict[str, Any] = {}
    for name, value in given.items():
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
