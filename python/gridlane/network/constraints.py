"""MATPOWER's matrices with a column per variable of the optimal power flow."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from gridlane._base.arguments import floats
from gridlane._base.errors import InputError
from gridlane._base.types import Ints

BY_VARIABLE = ("A", "N")


def with_moved_columns(key: str, matrix: Any, buses: int, generators: int, moves: Mapping[Any, Ints]) -> Any:
    """The matrix after rows of `bus` or `gen` were added, removed or reordered.

    Its columns are Va, Vm, Pg and Qg, or only Va and Pg if it is narrower, and then the case's own variables.
    """
    from scipy import sparse

    old = sparse.coo_array(
        matrix if sparse.issparse(matrix) else np.atleast_2d(floats(f"mpc.{key}", matrix)), copy=True
    )
    if 0 in old.shape:
        return matrix
    if old.shape[1] < buses + generators:
        raise InputError(
            f"mpc.{key} has {old.shape[1]} columns, too few for {buses} buses and {generators} generators, "
            "so it cannot follow an edit of their rows"
        )
    repeats = 2 if old.shape[1] >= 2 * (buses + generators) else 1
    sources, first = [], 0
    for element, count in [("bus", buses)] * repeats + [("gen", generators)] * repeats:
        rows = moves.get(element, np.arange(count))
        sources.append(np.where(rows < 0, -1, first + rows))
        first += count
    source = np.concatenate([*sources, np.arange(first, old.shape[1])])
    target = np.full(old.shape[1], -1)
    target[source[source >= 0]] = np.flatnonzero(source >= 0)
    old.eliminate_zeros()
    if (lost := target[old.col] < 0).any():
        raise InputError(
            f"row {old.row[lost.argmax()]} of mpc.{key} uses a bus or a generator that this edit removes; "
            "switch it off instead, or give other extra_fields too"
        )
    new = sparse.csr_array((old.data, (old.row, target[old.col])), shape=(old.shape[0], len(source)))
    return type(matrix)(new) if sparse.issparse(matrix) else new.toarray()
