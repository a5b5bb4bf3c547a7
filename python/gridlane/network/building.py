"""MATPOWER's tables from named columns, for the converters of other tools' networks."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridlane._base.types import Floats, Ints
from gridlane.network import columns as col

BASE_MVA = 100.0
USUAL_VM_LIMITS = 0.9, 1.1
"""For a bus to which the source gives none."""


def table(count: int, width: int, columns: Mapping[int, Any]) -> Floats:
    """Zero but for these columns, each of which has one value or one per row."""
    values = np.zeros((count, width))
    for column, value in columns.items():
        values[:, column] = value
    return values


def branch_table(from_rows: Ints, to_rows: Ints, columns: Mapping[int, Any]) -> Floats:
    """Buses are numbered by their rows, from 1."""
    usual = {col.F_BUS: from_rows + 1, col.T_BUS: to_rows + 1, col.ANGMIN: -360, col.ANGMAX: 360}
    return table(len(from_rows), col.ANGMAX + 1, {**usual, **columns})


def connected_parts(buses: int, branch: Floats) -> Ints:
    """For each bus of `branch_table`, a number that it shares with those that closed branches join it to."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    ends = branch[branch[:, col.BR_STATUS] > 0, : col.T_BUS + 1].astype(np.int64) - 1
    return connected_components(coo_array((np.ones(len(ends)), ends.T), (buses, buses)), directed=False)[1]
