"""The DC program on HiGHS.

Few of a network's limits bind, so HiGHS gets the outputs alone, and a dense row for each limit that an
earlier round broke.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from gridlane._types import Floats
from gridlane.opf.dc_program import DcProgram

_FIRST_ROWS = 50  # a round adds this many rows, or as many as there are already
_MOST_ENTRIES = 100_000  # with the limit on iterations, this keeps HiGHS, deaf to Ctrl-C, under a second
_OPTIONS = {
    "qp_iteration_limit": 1000,
    "qp_regularization_value": 1e-10,
    "presolve": "off",
    "output_flag": False,
}
_BROKEN = 1e-7  # of a row's size


class Optimum(NamedTuple):
    x: Floats
    row_savings: Floats
    """What raising the limit at which each row stands takes off the objective."""
    bound_savings: Floats
    """The same for each output."""


def _highs(program: DcProgram) -> Any:
    """With the outputs and the objective, in units of the program's size and price."""
    import highspy

    untyped: Any = highspy
    outputs, highs = program.outputs, untyped.Highs()
    for option, value in _OPTIONS.items():
        highs.setOptionValue(option, value)
    linear, quadratic = outputs.costs.T[:2] / program.price
    count, empty = len(linear), np.zeros(len(linear), np.int32)
    highs.addCols(
        count,
        linear,
        outputs.low / program.size,
        outputs.high / program.size,
        0,
        empty,
        empty[:0],
        linear[:0],
    )
    if (curved := np.flatnonzero(quadratic)).size:
        starts, values = np.searchsorted(curved, np.arange(count + 1)), 2 * quadratic[curved] * program.size
        highs.passHessian(count, len(curved), highspy.HessianFormat.kTriangular, starts, curved, values)
    return highs


def solve_in_rounds(program: DcProgram) -> Optimum | None:
    """None if there is no optimum, if very many limits bind, or if the quadratic solver cycles."""
    highs, (low, high), size = _highs(program), program.limits, program.row_size
    at_zero, units = program.values(np.zeros(len(program.outputs.bus))), program.injection.nnz
    held, new = np.empty(0, np.int64), np.arange(program.equations)
    while highs.getNumNz() + len(program.dense(new)) * units <= _MOST_ENTRIES:
        rows = sparse.csr_array(sparse.diags_array(program.size / size[new]) @ program.gradients(new))
        bounds = (((side - at_zero) / size)[new] for side in (low, high))
        highs.addRows(len(new), *bounds, rows.nnz, rows.indptr[:-1], rows.indices, rows.data)
        held = np.r_[held, new]
        highs.run()
        if highs.getModelStatus().name != "kOptimal":
            break
        found = highs.getSolution()
        x = np.array(found.col_value) * program.size
        values = program.values(x)
        excess = np.maximum(low - values, values - high) / size
        if not excess[held].max() < 10 * _BROKEN:
            break
        excess[held] = 0
        if not (broken := np.flatnonzero(excess > _BROKEN)).size:
            of_rows, of_bounds = (
                -_significant(np.array(d)) * program.price for d in (found.row_dual, found.col_dual)
            )
            savings = np.zeros(len(values))
            savings[held] = of_rows * program.size / size[held]
            return Optimum(x, savings, of_bounds)
        new = broken[np.argsort(-excess[broken])[: max(_FIRST_ROWS, len(held) - program.equations)]]
    return None


def _significant(duals: Floats) -> Floats:
    return np.where(np.abs(duals) > 1e-9, duals, 0)
