"""The admittance matrix and the Jacobian as SciPy matrices, labelled by bus number."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from gridlane import _core
from gridlane._base.types import Floats
from gridlane._study.access import engine_of
from gridlane.network.model import Network, require_network

if TYPE_CHECKING:
    from scipy.sparse import csr_array

ANGLE_HELD, MAGNITUDE_HELD = 1, 2  # the bits of `OperatingPoint.held()`


class LabelledMatrix(NamedTuple):
    """A sparse matrix with a label per row and column: a bus number, or a quantity and a bus number."""

    matrix: csr_array
    rows: list[Any]
    columns: list[Any]


def admittance_matrix(net: Network) -> LabelledMatrix:
    """Ybus in p.u., in the file's order. The rows and columns of dead buses are empty."""
    from scipy.sparse import csr_array

    require_network(net)
    at = engine_of(net).coordinates()
    matrix = csr_array((engine_of(net).admittances(), (at.rows, at.columns)), shape=(len(net.bus),) * 2)
    matrix.eliminate_zeros()
    return LabelledMatrix(matrix, net.bus_ids.tolist(), net.bus_ids.tolist())


def jacobian(net: Network, point: _core.OperatingPoint, vm_pu: Floats, reduced: bool) -> LabelledMatrix:
    from scipy.sparse import csr_array

    size = len(net.bus)
    places = engine_of(net).coordinates()
    rows, columns = places.rows, places.columns
    entries = point.jacobian()
    entries[:, 2:] /= np.nan_to_num(vm_pu, nan=1.0)[columns, None]
    at = (rows[:, None] + [0, size, 0, size]).ravel(), (columns[:, None] + [0, 0, size, size]).ravel()
    matrix = csr_array((entries.ravel(), at), shape=(2 * size, 2 * size))

    held = point.held() if reduced else np.zeros(size, np.uint8)
    free = [np.flatnonzero(held & bit == 0) for bit in (ANGLE_HELD, MAGNITUDE_HELD)]
    kept = np.r_[free[0], size + free[1]]

    def labels(*quantities: str) -> list[tuple[str, int]]:
        return [
            (name, bus)
            for name, buses in zip(quantities, free, strict=True)
            for bus in net.bus_ids[buses].tolist()
        ]

    return LabelledMatrix(matrix[kept][:, kept], labels("p", "q"), labels("va", "vm"))
